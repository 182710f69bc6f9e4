//! What the server's lines say of its tools, and of the calls that it was given.

use super::Id;
use super::headers::{self, Mirror};
use super::message::Message;
use super::object::{Object, elements};
use super::reply::{self, INTERNAL_ERROR};
use super::salvage::IdFinder;

/// How many places are tried for the start of a message that follows other text.
const MAX_STARTS: usize = 8;
pub const GARBLED: Fate = Fate::Unknown("the server's answer was not one JSON value");

/// How a permitted call ended. The text is fixed, so that no tool's output reaches the log.
#[derive(Debug, Clone, PartialEq)]
pub enum Fate {
    Done,
    Failed(&'static str),
    /// The tool may have acted.
    Unknown(&'static str),
    /// The client is to call again with its answers, and with this state.
    AsksForInput(Option<String>),
}

#[derive(Debug, Clone, PartialEq)]
pub struct Outcome {
    pub fate: Fate,
    /// The `result` or the `error`, as the server wrote it.
    pub result: Option<String>,
}

impl From<Fate> for Outcome {
    fn from(fate: Fate) -> Self {
        Self { fate, result: None }
    }
}

#[derive(Debug, PartialEq)]
pub struct Definition {
    pub name: String,
    /// As the server wrote it.
    pub text: String,
    pub mirrors: Vec<Mirror>,
}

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
    Tools(Vec<Definition>),
}

/// None if the line is not JSON.
pub fn read(line: &[u8]) -> Option<Vec<News>> {
    let whole = Message::new(line);
    let (raw, mut news) = (whole.raw()?, Vec::new());
    for raw in elements(raw).unwrap_or_else(|| vec![raw]) {
        let message = match Object::read(raw) {
            Some(message) => message,
            // It has a name that is not Unicode, which a client may read and we cannot.
            None if raw.get().starts_with('{') => return None,
            None => continue,
        };
        let result = message.readable("result")?;
        // Whatever its id, since a client may take it for the answer to `tools/list`.
        if let Some(tools) = result.get("tools").and_then(elements) {
            news.push(News::Tools(definitions(&whole, tools)?));
        }
        // A server's own log may go to its output, as JSON with an `id`.
        if message.get("jsonrpc").is_none() {
            continue;
        }
        match message.text("method").as_deref() {
            Some("notifications/tasks" | "notifications/tasks/status") => {
                news.extend(task_ended(&whole, &message.object("params")));
            }
            Some(_) => {}
            None => {
                let Some(id) = message.get("id").and_then(Id::read) else { continue };
                let fate = match message.get("error") {
                    Some(_) => Fate::Failed("the server answered with a protocol error"),
                    None => fate_of(&result),
                };
                let outcome = outcome(&whole, &message, fate);
                // The handle is the result itself from 2026-07-28, and a member of it before.
                let nested = result.object("task");
                let is_flat = result.text("resultType").is_some_and(|kind| kind == "task");
                let task = if is_flat { &result } else { &nested }.text("taskId");
                news.push(News::Response { id, outcome, task });
                let listed = result.get("tasks").and_then(elements).unwrap_or_default();
                let states = listed.into_iter().filter_map(Object::read).chain([nested, result]);
                news.extend(states.filter_map(|state| task_ended(&whole, &state)));
            }
        }
    }
    Some(news)
}

/// For a line that is not JSON: the request that it seems to answer, and a line that [`read`] takes.
/// That is the answer if it only follows other text, and otherwise an error.
pub fn salvage(line: &[u8]) -> Option<(Id, Vec<u8>)> {
    let starts = (0..line.len()).filter(|&start| line[start] == b'{').take(MAX_STARTS);
    let rests = starts.map(|start| &line[start..]);
    let whole = rests.clone().find_map(|rest| {
        read(rest)?.into_iter().find_map(|news| match news {
            News::Response { id, .. } => Some((id, rest.to_vec())),
            _ => None,
        })
    });
    whole.or_else(|| {
        let mut finder = IdFinder::default();
        finder.feed(rests.clone().next()?);
        let id = finder.of_response()?;
        let error = reply::error(id.clone(), INTERNAL_ERROR, "the server's answer is not JSON");
        Some((Id::of(&id)?, format!("{error}\n").into()))
    })
}

fn definitions(
    whole: &Message<'_>,
    tools: Vec<&serde_json::value::RawValue>,
) -> Option<Vec<Definition>> {
    let mut definitions = Vec::new();
    for raw in tools.into_iter().filter(|raw| raw.get().starts_with('{')) {
        let tool = Object::read(raw)?;
        definitions.extend(tool.text("name").map(|name| Definition {
            name,
            text: whole.original(raw).into(),
            mirrors: headers::mirrors(&tool),
        }));
    }
    Some(definitions)
}

fn outcome(whole: &Message<'_>, holder: &Object<'_>, fate: Fate) -> Outcome {
    let result = holder.get("error").or(holder.get("result"));
    Outcome { fate, result: result.map(|result| whole.original(result).into()) }
}

fn fate_of(result: &Object<'_>) -> Fate {
    if result.get("isError").is_some_and(|flag| flag.get() == "true") {
        Fate::Failed("the tool reported an error")
    } else if result.text("resultType").is_some_and(|kind| kind == "input_required") {
        Fate::AsksForInput(result.text("requestState"))
    } else {
        Fate::Done
    }
}

fn task_ended(whole: &Message<'_>, state: &Object<'_>) -> Option<News> {
    let fate = match state.text("status")?.as_str() {
        "completed" => fate_of(&state.object("result")),
        "failed" => Fate::Failed("the task failed"),
        "cancelled" => Fate::Unknown("the task was cancelled"),
        _ => return None,
    };
    Some(News::TaskEnded { task: state.text("taskId")?, outcome: outcome(whole, state, fate) })
}
