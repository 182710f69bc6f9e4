//! Sorts the client's lines into calls, what may pass, and what may not.

use gec_records::Name;
use serde_json::Value;
use serde_json::value::RawValue;

use super::action::{self, Scope};
use super::message::Message;
use super::object::{Object, elements, skeleton};
use super::reply::{self, INVALID_PARAMS, INVALID_REQUEST, PARSE_ERROR};
use super::salvage::IdFinder;
use super::{Id, arguments, scalar};
use crate::refusals::Cause;

const ENVELOPE: [&str; 4] = ["jsonrpc", "id", "method", "params"];
const PARAMS: [&str; 6] = ["name", "uri", "arguments", "inputResponses", "requestState", "_meta"];
/// What the Python SDK calls itself. It waits for an answer without limit.
const PATIENT_CLIENT: &str = "mcp";

/// The requests that need a permit. Each is a *call*.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Kind {
    Tool,
    Resource,
    Prompt,
}

impl Kind {
    fn governed(scope: &Scope) -> &'static [Self] {
        if scope.is_whole { &[Self::Tool, Self::Resource, Self::Prompt] } else { &[Self::Tool] }
    }

    fn method(self) -> &'static str {
        match self {
            Self::Tool => "tools/call",
            Self::Resource => "resources/read",
            Self::Prompt => "prompts/get",
        }
    }
}

#[derive(Debug, PartialEq)]
#[allow(clippy::large_enum_variant, reason = "it is matched at once, and never stored")]
pub enum Line {
    /// No reader could find a call in it.
    Pass(Vec<Passing>),
    Call(Call),
    Refuse(Refusal),
}

/// Why a line does not go to the server.
#[derive(Debug, PartialEq)]
pub struct Refusal {
    pub cause: Cause,
    /// If the line was read as far as that.
    pub action: Option<Name>,
    /// It quotes nothing of the line, because it is logged.
    pub reason: String,
    /// A notification gets none.
    pub reply: Option<Value>,
}

impl Refusal {
    pub fn new(id: Option<Value>, code: i32, reason: &str) -> Self {
        let reply = id.map(|id| reply::error(id, code, reason));
        Self { cause: Cause::Message, action: None, reason: reason.into(), reply }
    }

    pub fn of_call(cause: Cause, kind: Kind, action: Name, id: Value, reason: String) -> Self {
        Self { cause, action: Some(action), reply: Some(reply::not_run(kind, id, &reason)), reason }
    }
}

/// What the gateway must know of a message that it passes on.
#[derive(Debug, PartialEq)]
pub enum Passing {
    Request(Id, Purpose),
    /// `has_timed_out` if the client's clock ended the request, and not its user.
    Cancellation {
        id: Id,
        has_timed_out: bool,
    },
}

#[derive(Debug, PartialEq)]
pub enum Purpose {
    Initialize {
        is_patient: bool,
    },
    /// For the result of this task.
    TaskResult(String),
    TaskCancellation(String),
    Other,
}

#[derive(Debug, PartialEq)]
pub struct Call {
    pub id: Id,
    /// The id as the client wrote it.
    pub reply_to: Value,
    pub kind: Kind,
    pub action: Name,
    pub metadata: Value,
    pub progress_token: Option<Value>,
    /// What the server gave the client at the end of the call's last round.
    pub request_state: Option<String>,
}

/// Whether a stateless request says that its client has no timeout.
pub fn is_from_patient_client(line: &[u8]) -> bool {
    let message = Message::new(line);
    let meta = message.object().object("params").object("_meta");
    is_patient(&meta.object("io.modelcontextprotocol/clientInfo"))
}

fn is_patient(client: &Object<'_>) -> bool {
    client.text("name").is_some_and(|name| name == PATIENT_CLIENT)
}

pub fn classify(line: &[u8], scope: &Scope) -> Line {
    let line = line.strip_suffix(b"\n").unwrap_or(line);
    let line = line.strip_suffix(b"\r").unwrap_or(line);
    if line.iter().all(|byte| b" \t".contains(byte)) {
        return Line::Pass(Vec::new());
    }
    let Some(raw) = str::from_utf8(line).ok().and_then(|text| serde_json::from_str(text).ok())
    else {
        let mut finder = IdFinder::default();
        finder.feed(line);
        let id = finder.of_request().unwrap_or_default();
        return refuse(Some(id), PARSE_ERROR, "the message is not one JSON value in UTF-8");
    };
    let batch = elements(raw);
    let messages = batch.as_deref().unwrap_or(std::slice::from_ref(&raw));
    let sorted = if line.contains(&b'\r') {
        // JSON takes it for a space, and the Python SDK for the end of a message.
        Err("the line has a carriage return within it".into())
    } else if batch.is_some() {
        sort_batch(messages, scope)
    } else {
        sort(raw, scope).map(|sorted| match sorted {
            Sorted::Call(kind, message) => call(kind, &message, scope),
            Sorted::Other(passing) => Line::Pass(passing.into_iter().collect()),
        })
    };
    sorted.unwrap_or_else(|reason| {
        let ids = messages.iter().filter_map(|message| awaited_id(message));
        let mut errors: Vec<_> = ids.map(|id| reply::error(id, INVALID_REQUEST, &reason)).collect();
        let is_array = batch.is_some() && !errors.is_empty();
        let reply = if is_array { Some(errors.into()) } else { errors.pop() };
        Line::Refuse(Refusal { cause: Cause::Message, action: None, reason, reply })
    })
}

fn refuse(id: Option<Value>, code: i32, reason: &str) -> Line {
    Line::Refuse(Refusal::new(id, code, reason))
}

/// Where an error goes. A response has an id too, but it is one of the server's.
fn awaited_id(message: &RawValue) -> Option<Value> {
    let Some(message) = Object::read(message) else { return Some(Value::Null) };
    let is_request = message.0.iter().any(|(name, _)| skeleton(name) == "method");
    message.get("id").filter(|_| is_request).map(|id| scalar(id).unwrap_or_default())
}

enum Sorted<'a> {
    Call(Kind, Object<'a>),
    Other(Option<Passing>),
}

fn sort_batch(messages: &[&RawValue], scope: &Scope) -> Result<Line, String> {
    let mut passing = Vec::new();
    for message in messages {
        match sort(message, scope)? {
            Sorted::Call(kind, _) => {
                return Err(format!("a batch may not hold a {}; send it alone", kind.method()));
            }
            Sorted::Other(other) => passing.extend(other),
        }
    }
    Ok(Line::Pass(passing))
}

fn sort<'a>(raw: &'a RawValue, scope: &Scope) -> Result<Sorted<'a>, String> {
    let message = Object::read(raw).ok_or("a message must be an object")?;
    message.check_spelling(&ENVELOPE)?;
    if message.get("method").is_none() {
        return Ok(Sorted::Other(None));
    }
    let method = message.text("method").ok_or("`method` must be a string")?;
    for &kind in Kind::governed(scope) {
        if method == kind.method() {
            return Ok(Sorted::Call(kind, message));
        } else if skeleton(&method) == skeleton(kind.method()) {
            return Err(format!("the method must be spelt {}", kind.method()));
        }
    }
    let params = message.object("params");
    let Some(id) = message.get("id") else {
        // Both SDKs have these words in the reason that they give.
        let has_timed_out = params.text("reason").is_some_and(|why| why.contains("timed out"));
        let id = params.get("requestId").filter(|_| method == "notifications/cancelled");
        let cancellation = |id| Passing::Cancellation { id, has_timed_out };
        return Ok(Sorted::Other(id.and_then(Id::read).map(cancellation)));
    };
    let id = Id::read(id).ok_or("`id` must be a string or a number")?;
    let purpose = match (method.as_str(), params.text("taskId")) {
        ("initialize", _) => {
            Purpose::Initialize { is_patient: is_patient(&params.object("clientInfo")) }
        }
        ("tasks/result", Some(task)) => Purpose::TaskResult(task),
        ("tasks/cancel", Some(task)) => Purpose::TaskCancellation(task),
        _ => Purpose::Other,
    };
    Ok(Sorted::Other(Some(Passing::Request(id, purpose))))
}

fn call(kind: Kind, message: &Object<'_>, scope: &Scope) -> Line {
    let raw_id = message.get("id");
    let Some((id, reply_to)) = raw_id.and_then(|id| Id::read(id).zip(scalar(id))) else {
        let reason = format!("a {} needs an `id` that is a string or a number", kind.method());
        return refuse(raw_id.map(|_| Value::Null), INVALID_REQUEST, &reason);
    };
    let params = message.object("params");
    if let Err(reason) = params.check_spelling(&PARAMS) {
        return refuse(Some(reply_to), INVALID_PARAMS, &reason);
    }
    let namespace = scope.namespace.as_ref();
    let named = |kind| action::named(kind, namespace, &params.text("name")?);
    let uri = params.text("uri").filter(|_| kind == Kind::Resource);
    let action = match kind {
        Kind::Tool => named("tool").ok_or("`name` must name a tool"),
        Kind::Prompt => named("prompt").ok_or("`name` must name a prompt"),
        Kind::Resource => {
            let action = action::named("resource", namespace, "read").filter(|_| uri.is_some());
            action.ok_or("`uri` must be a string")
        }
    };
    let action = match action {
        Ok(action) => action,
        Err(reason) => return refuse(Some(reply_to), INVALID_PARAMS, reason),
    };
    match arguments::metadata(params.get("arguments"), uri, params.get("inputResponses")) {
        Ok(metadata) => Line::Call(Call {
            id,
            reply_to,
            kind,
            action,
            metadata,
            progress_token: params.object("_meta").get("progressToken").and_then(scalar),
            request_state: params.text("requestState"),
        }),
        // The model chose the arguments, so it is the one to be told.
        Err(why) => Line::Refuse(Refusal::of_call(
            Cause::Arguments,
            kind,
            action,
            reply_to,
            unchecked(&why),
        )),
    }
}

pub fn unchecked(why: &str) -> String {
    format!("The arguments cannot be checked against policy: {why}.")
}
