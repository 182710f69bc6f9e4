//! Server-sent events, in which Streamable HTTP carries messages (HTML, section 9.2.6).

use std::time::Duration;

use super::unmarked;

pub const MEDIA_TYPE: &str = "text/event-stream";
/// A comment, which keeps an idle stream from being closed.
pub const KEEP_ALIVE: &str = ":\n\n";

pub fn event(message: &str) -> String {
    format!("event: message\ndata: {}\n\n", message.trim_end().replace(['\r', '\n'], " "))
}

#[derive(Default)]
pub struct Parser {
    line: Vec<u8>,
    follows_return: bool,
    data: Vec<u8>,
    is_of_another_type: bool,
    id: Option<String>,
    /// Of the last whole event. A stream is resumed after it.
    pub last_id: Option<String>,
    /// How long the server wants us to wait before that.
    pub retry: Option<Duration>,
}

impl Parser {
    /// Returns the messages that these bytes complete.
    pub fn feed(&mut self, bytes: &[u8]) -> Vec<Vec<u8>> {
        let mut messages = Vec::new();
        for &byte in bytes {
            match (byte, std::mem::replace(&mut self.follows_return, byte == b'\r')) {
                (b'\n', true) => {}
                (b'\n' | b'\r', _) => messages.extend(self.end_line()),
                _ => self.line.push(byte),
            }
        }
        messages
    }

    /// How many bytes it holds of an event that is not whole.
    pub fn held(&self) -> usize {
        self.line.len() + self.data.len()
    }

    /// For the next stream. What the last one left unfinished is dropped.
    pub fn resumed(self) -> Self {
        Self { last_id: self.last_id, retry: self.retry, ..Self::default() }
    }

    fn end_line(&mut self) -> Option<Vec<u8>> {
        let line = std::mem::take(&mut self.line);
        let line = unmarked(&line);
        if line.is_empty() {
            if let Some(id) = self.id.take() {
                self.last_id = Some(id).filter(|id| !id.is_empty());
            }
            let data = std::mem::take(&mut self.data);
            let is_message = !std::mem::take(&mut self.is_of_another_type);
            return (is_message && !data.trim_ascii().is_empty()).then_some(data);
        }
        let mut parts = line.splitn(2, |byte| *byte == b':');
        let (field, value) = (parts.next()?, parts.next().unwrap_or_default());
        let value = value.strip_prefix(b" ").unwrap_or(value);
        match field {
            b"data" => self.data.extend(value.iter().chain(b"\n")),
            b"event" => self.is_of_another_type = !matches!(value, b"" | b"message"),
            b"id" => self.id = Some(String::from_utf8_lossy(value).into()),
            b"retry" if let Ok(millis) = String::from_utf8_lossy(value).parse() => {
                self.retry = Some(Duration::from_millis(millis));
            }
            _ => {}
        }
        None
    }
}
