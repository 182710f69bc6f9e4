//! Finds the id of a message that cannot be read, since an error without one reaches no caller.

use serde_json::Value;

use super::object::Object;
use super::{MAX_ID_BYTES, scalar};

/// It keeps one short member at a time, so the line may be of any length.
#[derive(Default)]
pub struct IdFinder {
    depth: usize,
    in_string: bool,
    is_escaped: bool,
    member: Vec<u8>,
    id: Option<Value>,
    has_method: bool,
    has_version: bool,
}

impl IdFinder {
    pub fn feed(&mut self, bytes: &[u8]) {
        for &byte in bytes {
            let was_within = self.depth > 0;
            match byte {
                _ if self.is_escaped => self.is_escaped = false,
                b'\\' if self.in_string => self.is_escaped = true,
                b'"' => self.in_string = !self.in_string,
                _ if self.in_string => {}
                b'{' | b'[' => self.depth += 1,
                b'}' | b']' => self.depth = self.depth.saturating_sub(1),
                b',' if self.depth == 1 => {
                    self.end_member();
                    continue;
                }
                _ => {}
            }
            if was_within && self.depth == 0 {
                self.end_member();
            } else if was_within && self.member.len() < 2 * MAX_ID_BYTES {
                self.member.push(byte);
            }
        }
    }

    fn end_member(&mut self) {
        let member = self.member.trim_ascii_start();
        self.has_method |= member.starts_with(b"\"method\"");
        self.has_version |= member.starts_with(b"\"jsonrpc\"");
        if member.starts_with(b"\"id\"") {
            let alone = [b"{", member, b"}"].concat();
            let object: Object<'_> = serde_json::from_slice(&alone).unwrap_or_default();
            self.id = object.get("id").and_then(scalar);
        }
        self.member.clear();
    }

    pub fn of_request(self) -> Option<Value> {
        self.id.filter(|_| self.has_method)
    }

    pub fn of_response(self) -> Option<Value> {
        self.id.filter(|_| self.has_version && !self.has_method)
    }
}
