//! Sorts the client's lines into calls, what may pass, and what may not.

use gec_records::Name;
use serde_json::Value;
use serde_json::value::RawValue;

use super::action::{self, Namespace};
use super::object::{Object, elements, skeleton};
use super::reply::{self, INVALID_PARAMS, INVALID_REQUEST, PARSE_ERROR};
use super::{Id, arguments, scalar};

const CALL: &str = "tools/call";
const ENVELOPE: [&str; 4] = ["jsonrpc", "id", "method", "params"];
const PARAMS: [&str; 4] = ["name", "arguments", "inputResponses", "_meta"];

#[derive(Debug, PartialEq)]
#[allow(clippy::large_enum_variant, reason = "it is matched at once, and never stored")]
pub enum Line {
    /// No reader could find a call in it.
    Pass(Vec<Passing>),
    Call(Call),
    /// It does not go to the server. A notification gets no reply.
    Refuse {
        reason: String,
        reply: Option<Value>,
    },
}

/// What the gateway must know of a message that it passes on.
#[derive(Debug, PartialEq)]
pub enum Passing {
    Request(Id),
    /// A request for the result of this task.
    TaskResult(Id, String),
    Cancellation(Id),
}

#[derive(Debug, PartialEq)]
pub struct Call {
    pub id: Id,
    /// The id as the client wrote it.
    pub reply_to: Value,
    pub action: Name,
    pub metadata: Value,
    pub progress_token: Option<Value>,
}

pub fn classify(line: &[u8], namespace: Option<&Namespace>) -> Line {
    let line = line.strip_suffix(b"\n").unwrap_or(line);
    let line = line.strip_suffix(b"\r").unwrap_or(line);
    if line.iter().all(|byte| b" \t".contains(byte)) {
        return Line::Pass(Vec::new());
    }
    let Some(raw) = str::from_utf8(line).ok().and_then(|text| serde_json::from_str(text).ok())
    else {
        return refuse(Some(Value::Null), PARSE_ERROR, "the line is not one JSON value in UTF-8");
    };
    let batch = elements(raw);
    let messages = batch.as_deref().unwrap_or(std::slice::from_ref(&raw));
    let sorted = if line.contains(&b'\r') {
        // JSON takes it for a space, and the Python SDK for the end of a message.
        Err("the line has a carriage return within it".into())
    } else if batch.is_some() {
        sort_batch(messages)
    } else {
        sort(raw).map(|sorted| match sorted {
            Sorted::Call(message) => call(&message, namespace),
            Sorted::Other(passing) => Line::Pass(passing.into_iter().collect()),
        })
    };
    sorted.unwrap_or_else(|reason| {
        let ids = messages.iter().filter_map(|message| awaited_id(message));
        let mut errors: Vec<_> = ids.map(|id| reply::error(id, INVALID_REQUEST, &reason)).collect();
        let is_array = batch.is_some() && !errors.is_empty();
        Line::Refuse { reason, reply: if is_array { Some(errors.into()) } else { errors.pop() } }
    })
}

pub fn refuse(id: Option<Value>, code: i32, reason: &str) -> Line {
    Line::Refuse { reply: id.map(|id| reply::error(id, code, reason)), reason: reason.into() }
}

/// Where an error goes. A response has an id too, but it is one of the server's.
fn awaited_id(message: &RawValue) -> Option<Value> {
    let Some(message) = Object::read(message) else { return Some(Value::Null) };
    let is_request = message.0.iter().any(|(name, _)| skeleton(name) == "method");
    message.get("id").filter(|_| is_request).map(|id| scalar(id).unwrap_or_default())
}

enum Sorted<'a> {
    Call(Object<'a>),
    Other(Option<Passing>),
}

fn sort_batch(messages: &[&RawValue]) -> Result<Line, String> {
    let mut passing = Vec::new();
    for message in messages {
        match sort(message)? {
            Sorted::Call(_) => return Err(format!("a batch may not hold a {CALL}; send it alone")),
            Sorted::Other(other) => passing.extend(other),
        }
    }
    Ok(Line::Pass(passing))
}

fn sort(raw: &RawValue) -> Result<Sorted<'_>, String> {
    let message = Object::read(raw).ok_or("a message must be an object")?;
    message.check_spelling(&ENVELOPE)?;
    if message.get("method").is_none() {
        return Ok(Sorted::Other(None));
    }
    let method = message.text("method").ok_or("`method` must be a string")?;
    if method == CALL {
        return Ok(Sorted::Call(message));
    }
    if skeleton(&method) == skeleton(CALL) {
        return Err(format!("the method must be spelt {CALL}"));
    }
    let id = message.get("id").map(|id| Id::read(id).ok_or("`id` must be a string or a number"));
    let params = || message.object("params");
    Ok(Sorted::Other(match (id.transpose()?, method.as_str()) {
        (None, "notifications/cancelled") => {
            params().get("requestId").and_then(Id::read).map(Passing::Cancellation)
        }
        (Some(id), "tasks/result") if let Some(task) = params().text("taskId") => {
            Some(Passing::TaskResult(id, task))
        }
        (id, _) => id.map(Passing::Request),
    }))
}

fn call(message: &Object<'_>, namespace: Option<&Namespace>) -> Line {
    let raw_id = message.get("id");
    let Some((id, reply_to)) = raw_id.and_then(|id| Id::read(id).zip(scalar(id))) else {
        let reason = "a tools/call needs an `id` that is a string or a number";
        return refuse(raw_id.map(|_| Value::Null), INVALID_REQUEST, reason);
    };
    let params = message.object("params");
    if let Err(reason) = params.check_spelling(&PARAMS) {
        return refuse(Some(reply_to), INVALID_PARAMS, &reason);
    }
    let Some(action) = params.text("name").and_then(|tool| action::of_tool(namespace, &tool))
    else {
        return refuse(Some(reply_to), INVALID_PARAMS, "`name` must name a tool");
    };
    match arguments::metadata(params.get("arguments"), params.get("inputResponses")) {
        Ok(metadata) => {
            let progress_token = params.object("_meta").get("progressToken").and_then(scalar);
            Line::Call(Call { id, reply_to, action, metadata, progress_token })
        }
        // The model chose the arguments, so it is the one to be told.
        Err(why) => {
            let reason = format!("The arguments cannot be checked against policy: {why}.");
            Line::Refuse { reply: Some(reply::not_run(reply_to, &reason)), reason }
        }
    }
}
