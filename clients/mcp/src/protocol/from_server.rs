//! What the server's lines say of the calls that it was given. The lines themselves all pass.

use super::Id;
use super::object::{Object, elements};

/// How a permitted call ended. The text is fixed, so that no tool's output reaches the log.
pub type Outcome = gec_client::Ending<'static>;

#[derive(Debug, PartialEq)]
pub enum News {
    /// If the request was a call, it ended so, unless it goes on as `task`.
    Response {
        id: Id,
        outcome: Outcome,
        task: Option<String>,
    },
    TaskEnded {
        task: String,
        outcome: Outcome,
    },
}

pub fn read(line: &[u8]) -> Vec<News> {
    // serde_json refuses a member whose name is its own private one, which a tool's output may have.
    let text = String::from_utf8_lossy(line).replace("::RawValue\":", "\":");
    let mut news = Vec::new();
    let Ok(raw) = serde_json::from_str(&text) else { return news };
    for message in elements(raw).unwrap_or_else(|| vec![raw]).into_iter().filter_map(Object::read) {
        match message.text("method").as_deref() {
            Some("notifications/tasks" | "notifications/tasks/status") => {
                news.extend(task_ended(&message.object("params")));
            }
            Some(_) => {}
            None => {
                let Some(id) = message.get("id").and_then(Id::read) else { continue };
                let result = message.object("result");
                let outcome = match message.get("error") {
                    Some(_) => Outcome::Failed("the server answered with a protocol error"),
                    None => outcome_of(&result),
                };
                // The handle is the result itself from 2026-07-28, and a member of it before.
                let nested = result.object("task");
                let is_flat = result.text("resultType").is_some_and(|kind| kind == "task");
                let task = if is_flat { &result } else { &nested }.text("taskId");
                news.push(News::Response { id, outcome, task });
                let listed = result.get("tasks").and_then(elements).unwrap_or_default();
                let states = listed.into_iter().filter_map(Object::read).chain([nested, result]);
                news.extend(states.filter_map(|state| task_ended(&state)));
            }
        }
    }
    news
}

fn outcome_of(result: &Object<'_>) -> Outcome {
    if result.get("isError").is_some_and(|flag| flag.get() == "true") {
        Outcome::Failed("the tool reported an error")
    } else if result.text("resultType").is_some_and(|kind| kind == "input_required") {
        Outcome::Failed("the tool asked for more input; the next round is a new intent")
    } else {
        Outcome::Done
    }
}

fn task_ended(state: &Object<'_>) -> Option<News> {
    let outcome = match state.text("status")?.as_str() {
        "completed" => outcome_of(&state.object("result")),
        "failed" => Outcome::Failed("the task failed"),
        "cancelled" => Outcome::Failed("the task was cancelled"),
        _ => return None,
    };
    Some(News::TaskEnded { task: state.text("taskId")?, outcome })
}
