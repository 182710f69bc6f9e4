//! The action that stands for a tool. The Python client names its tools in the same way.

use std::fmt::Write;

use gec_records::{Digest, Name, name};

/// The pattern that covers every tool.
pub const TOOL_ACTIONS: Name = name!("tool:*");
const DIGEST_DIGITS: usize = 32;

/// Tells one server's tools from another's.
#[derive(Debug, Clone)]
pub struct Namespace(String);

impl std::str::FromStr for Namespace {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match (1..=32).contains(&text.len()) && text.bytes().all(is_plain) {
            true => Ok(Self(text.to_owned())),
            false => Err("must be 1 to 32 letters, digits or - _ . /"),
        }
    }
}

fn is_plain(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || b"-_./".contains(&byte)
}

/// No two tools get one action: `:`, `+` and `@` are escaped in a tool's name, so they mark only a
/// namespace, an escape and a digest.
pub fn of_tool(namespace: Option<&Namespace>, tool: &str) -> Option<Name> {
    let mut action = namespace.map_or("tool:".into(), |Namespace(name)| format!("tool:{name}:"));
    for byte in tool.bytes().take(Name::MAX) {
        match is_plain(byte) {
            true => action.push(byte.into()),
            false => write!(action, "+{byte:02X}").ok()?,
        }
    }
    if action.len() > Name::MAX {
        action.truncate(Name::MAX - DIGEST_DIGITS - 1);
        write!(action, "@{}", Digest::of(tool.as_bytes()).hex()).ok()?;
        action.truncate(Name::MAX);
    }
    Name::new(&action).filter(|_| !tool.is_empty())
}
