//! MCP's messages, with no I/O.
//!
//! The server has its own JSON reader, which may differ from ours. So a line from the client goes
//! on only if it has one reading.

pub mod action;
mod arguments;
pub mod from_client;
pub mod from_server;
mod object;
#[cfg(test)]
mod properties;
pub mod reply;

use serde_json::Value;
use serde_json::value::RawValue;

const MAX_ID_BYTES: usize = 1024;

/// A request's id. The SDKs take `7` and `"7"` for the same one, and so does this.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Id(String);

impl Id {
    fn read(raw: &RawValue) -> Option<Self> {
        let text = match scalar(raw)? {
            Value::String(text) => text,
            number => number.to_string(),
        };
        // Through a float, as a server in JavaScript would echo it.
        let number = text.trim().parse::<f64>().ok().filter(|number| number.is_finite());
        Some(Self(number.map_or(text, |number| (number + 0.0).to_string())))
    }
}

/// A short string or a number, which is what ids and progress tokens are.
fn scalar(raw: &RawValue) -> Option<Value> {
    let text = raw.get();
    let fits =
        text.len() <= MAX_ID_BYTES && text.starts_with(|c| matches!(c, '"' | '-' | '0'..='9'));
    fits.then(|| serde_json::from_str(text).ok())?
}
