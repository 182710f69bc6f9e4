//! What a request looks like to Cedar, as the runtime builds it.

use std::fmt;

use gec_records::event::session::{BasisType, HemUrgency};

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Type {
    Boolean,
    Number,
    String,
    Set,
    Agent,
    Action,
    Object,
    Context,
    /// `context.metadata`, or a record that a policy writes.
    Record,
    /// Within the metadata: whatever the agent sent, which is never an entity or an extension's.
    Data,
    /// Nothing is known, so nothing is a mistake.
    Unknown,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Presence {
    Always,
    IfGiven,
}

impl Type {
    pub fn of_entity(name: &str) -> Option<Self> {
        [Self::Agent, Self::Action, Self::Object].into_iter().find(|t| format!("{t:?}") == name)
    }

    pub fn is_entity(self) -> bool {
        matches!(self, Self::Agent | Self::Action | Self::Object)
    }

    pub fn may_be(self, other: Self) -> bool {
        match (self, other) {
            (Self::Unknown, _) | (_, Self::Unknown) => true,
            (Self::Data, other) | (other, Self::Data) => !other.is_entity(),
            (Self::Context, Self::Record) | (Self::Record, Self::Context) => true,
            _ => self == other,
        }
    }

    /// None if it may have any.
    pub fn attributes(self) -> Option<&'static [(&'static str, Type, Presence)]> {
        use Presence::*;
        match self {
            Self::Record | Self::Data | Self::Unknown => None,
            Self::Object => {
                Some(&[("type", Self::String, Always), ("state", Self::String, Always)])
            }
            Self::Context => Some(&[
                ("action", Self::String, Always),
                ("time", Self::Number, Always),
                ("metadata", Self::Record, Always),
                ("rounded_up", Self::Record, Always),
                ("rounded_down", Self::Record, Always),
                // Every intent has these two. Only a budget transfer is asked about without one.
                ("hem_urgency", Self::String, Always),
                ("step_sequence", Self::Number, Always),
                ("mission_ref", Self::String, IfGiven),
                ("goal", Self::String, IfGiven),
                ("reasoning_type", Self::String, IfGiven),
                ("confidence_percent", Self::Number, IfGiven),
            ]),
            _ => Some(&[]),
        }
    }
}

/// The only values that an attribute takes, if they are few.
pub fn vocabulary(path: &str) -> Option<Vec<&'static str>> {
    match path {
        "context.hem_urgency" => Some(HemUrgency::ALL.iter().map(|word| word.as_str()).collect()),
        "context.reasoning_type" => Some(BasisType::ALL.iter().map(|word| word.as_str()).collect()),
        _ => None,
    }
}

impl fmt::Display for Type {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Boolean => "a boolean",
            Self::Number => "a number",
            Self::String => "a string",
            Self::Set => "a set",
            Self::Agent => "an Agent",
            Self::Action => "an Action",
            Self::Object => "an Object",
            Self::Context => "the context",
            Self::Record => "a record",
            Self::Data => "the agent's metadata",
            Self::Unknown => "a value",
        })
    }
}
