//! The action that stands for a call. The Python client names its tools in the same way.

use std::fmt::Write;

use gec_records::{Digest, Name, name};

/// The pattern that covers every tool.
pub const TOOL_ACTIONS: Name = name!("tool:*");
/// The patterns that cover all that the gateway asks for.
pub const ALL_ACTIONS: [Name; 4] =
    [TOOL_ACTIONS, name!("resource:*"), name!("prompt:*"), name!("input:*")];
/// An object type whose id starts so allows [`ALL_ACTIONS`]. Any other is taken to allow only tools.
pub const MCP_TYPES: &str = "gec/mcp/";
const DIGEST_DIGITS: usize = 32;

/// How a server's calls are named, and which of them are governed.
#[derive(Debug, Clone)]
pub struct Scope {
    pub namespace: Option<Namespace>,
    /// Whether resources, prompts and a call's later rounds have actions of their own.
    pub is_whole: bool,
}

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

pub fn of_tool(namespace: Option<&Namespace>, tool: &str) -> Option<Name> {
    named("tool", namespace, tool)
}

/// The action for the answers that a later round of a call gives.
pub fn of_input(call: Name) -> Name {
    fitted(format!("input:{call}"), call.as_str()).expect("a name stays one behind a prefix")
}

/// No two names get one action: `:`, `+` and `@` are escaped in a name, so they mark only a
/// namespace, an escape and a digest.
pub(super) fn named(kind: &str, namespace: Option<&Namespace>, name: &str) -> Option<Name> {
    let mut action = format!("{kind}:");
    if let Some(Namespace(namespace)) = namespace {
        write!(action, "{namespace}:").ok()?;
    }
    for byte in name.bytes().take(Name::MAX) {
        match is_plain(byte) {
            true => action.push(byte.into()),
            false => write!(action, "+{byte:02X}").ok()?,
        }
    }
    fitted(action, name).filter(|_| !name.is_empty())
}

fn fitted(mut action: String, name: &str) -> Option<Name> {
    if action.len() > Name::MAX {
        action.truncate(Name::MAX - DIGEST_DIGITS - 1);
        write!(action, "@{}", Digest::of(name.as_bytes()).hex()).ok()?;
        action.truncate(Name::MAX);
    }
    Name::new(&action)
}
