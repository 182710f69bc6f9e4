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
    Group,
    Context,
    Histories,
    Zones,
    LocalTime,
    Lists,
    /// It can only be compared with an argument.
    EndUser,
    /// It holds just the arguments that are on the list.
    Listed,
    Datetime,
    Duration,
    Decimal,
    Address,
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
    /// It is there if the policy set or the deployment has any of its kind.
    IfAny,
}

impl Type {
    pub fn of_entity(name: &str) -> Option<Self> {
        [Self::Agent, Self::Action, Self::Object, Self::Group]
            .into_iter()
            .find(|t| format!("{t:?}") == name)
    }

    pub fn is_entity(self) -> bool {
        matches!(self, Self::Agent | Self::Action | Self::Object | Self::Group)
    }

    pub fn may_be(self, other: Self) -> bool {
        match (self, other) {
            (Self::Unknown, _) | (_, Self::Unknown) => true,
            (Self::Data, other) | (other, Self::Data) => {
                !other.is_entity()
                    && !matches!(
                        other,
                        Self::Datetime | Self::Duration | Self::Decimal | Self::Address
                    )
            }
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
                ("end_user", Self::EndUser, IfGiven),
                ("end_user_in_mandate", Self::Boolean, IfGiven),
                ("history", Self::Histories, IfAny),
                ("local", Self::Zones, IfAny),
                ("lists", Self::Lists, IfAny),
            ]),
            Self::LocalTime => Some(&[
                ("date", Self::String, Always),
                ("month", Self::Number, Always),
                ("day", Self::Number, Always),
                ("weekday", Self::Number, Always),
                ("hour", Self::Number, Always),
                ("minute", Self::Number, Always),
            ]),
            _ => Some(&[]),
        }
    }
}

/// What a function of Cedar's extensions takes, and what it gives.
pub fn signature(function: &str) -> Option<(&'static [Type], Type)> {
    use Type::*;
    Some(match function {
        "ip" => (&[String], Address),
        "decimal" => (&[String], Decimal),
        "datetime" => (&[String], Datetime),
        "duration" => (&[String], Duration),
        "lessThan" | "lessThanOrEqual" | "greaterThan" | "greaterThanOrEqual" => {
            (&[Decimal, Decimal], Boolean)
        }
        "isIpv4" | "isIpv6" | "isLoopback" | "isMulticast" => (&[Address], Boolean),
        "isInRange" => (&[Address, Address], Boolean),
        "offset" => (&[Datetime, Duration], Datetime),
        "durationSince" => (&[Datetime, Datetime], Duration),
        "toDate" => (&[Datetime], Datetime),
        "toTime" => (&[Datetime], Duration),
        "toMilliseconds" | "toSeconds" | "toMinutes" | "toHours" | "toDays" => {
            (&[Duration], Number)
        }
        _ => return None,
    })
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
            Self::Group => "a Group",
            Self::Histories => "`context.history`",
            Self::Zones => "`context.local`",
            Self::LocalTime => "a local time",
            Self::Lists => "`context.lists`",
            Self::EndUser => "the end user",
            Self::Listed => "a list",
            Self::Datetime => "a datetime",
            Self::Duration => "a duration",
            Self::Decimal => "a decimal",
            Self::Address => "an IP address",
            Self::Context => "the context",
            Self::Record => "a record",
            Self::Data => "the agent's metadata",
            Self::Unknown => "a value",
        })
    }
}
