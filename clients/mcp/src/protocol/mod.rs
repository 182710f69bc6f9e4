//! MCP's messages, with no I/O.
//!
//! The server has its own JSON reader, which may differ from ours. So a line from the client goes
//! on only if it has one reading.

pub mod action;
pub mod arguments;
pub mod events;
pub mod from_client;
pub mod from_server;
pub mod headers;
pub mod message;
pub mod object;
#[cfg(test)]
mod properties;
pub mod reply;
pub mod salvage;

use serde_json::Value;
use serde_json::value::RawValue;

/// Of a message from the client.
pub const MAX_MESSAGE_BYTES: usize = 32 << 20;
const MAX_ID_BYTES: usize = 1024;
const BYTE_ORDER_MARK: &[u8] = b"\xef\xbb\xbf";

/// Some runtimes put a byte-order mark before their first line, and not every reader skips it.
pub fn unmarked(line: &[u8]) -> &[u8] {
    line.strip_prefix(BYTE_ORDER_MARK).unwrap_or(line)
}

/// An HTTP body as a line. Within JSON, a line's end is only white space.
pub fn as_line(body: &[u8]) -> Vec<u8> {
    let spaced = |byte: &u8| if b"\r\n".contains(byte) { b' ' } else { *byte };
    unmarked(body).trim_ascii().iter().map(spaced).chain(*b"\n").collect()
}

/// A request's id. The SDKs take `7` and `"7"` for the same one, and so does this.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Id(String);

impl Id {
    pub fn read(raw: &RawValue) -> Option<Self> {
        Self::of(&scalar(raw)?)
    }

    pub fn of(id: &Value) -> Option<Self> {
        let text = match id {
            Value::String(text) => text.clone(),
            Value::Number(number) => number.to_string(),
            _ => return None,
        };
        // Through a float, as a server in JavaScript would echo it.
        let number = text.trim().parse::<f64>().ok().filter(|number| number.is_finite());
        Some(Self(number.map_or(text, |number| (number + 0.0).to_string())))
    }
}

impl From<u64> for Id {
    fn from(number: u64) -> Self {
        Self((number as f64).to_string())
    }
}

/// A short string or a number, which is what ids and progress tokens are.
pub fn scalar(raw: &RawValue) -> Option<Value> {
    let text = raw.get();
    let fits =
        text.len() <= MAX_ID_BYTES && text.starts_with(|c| matches!(c, '"' | '-' | '0'..='9'));
    fits.then(|| serde_json::from_str(text).ok())?
}
