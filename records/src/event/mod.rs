//! Every type of log entry, with the fields of its record.

/// A vocabulary that JSON holds as numbers.
macro_rules! numbered {
    ($(#[$($meta:tt)*])* enum $name:ident { $($variant:ident = $number:literal),* $(,)? }) => {
        $(#[$($meta)*])*
        #[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
        #[derive(serde::Serialize, serde::Deserialize)]
        pub enum $name { $($variant = $number),* }

        $crate::described!($([$($meta)*])* $name = $crate::json::Schema::Numbers(
            &[$(($number, stringify!($variant))),*]
        ));

        impl core::str::FromStr for $name {
            type Err = $crate::json::DecodeError;

            fn from_str(digits: &str) -> Result<Self, Self::Err> {
                match digits {
                    $(stringify!($number) => Ok(Self::$variant),)*
                    _ => Err(Self::Err::new(concat!("must be one of the numbers", $(" ", $number),*))),
                }
            }
        }

        impl core::fmt::Display for $name {
            fn fmt(&self, f: &mut core::fmt::Formatter<'_>) -> core::fmt::Result {
                (*self as u8).fmt(f)
            }
        }

        impl $crate::json::Encode for $name {
            fn encode(&self, out: &mut dyn $crate::buffer::Write) -> Result<(), $crate::buffer::Full> {
                (*self as u64).encode(out)
            }
        }

        impl $crate::json::Decode<'_> for $name {
            fn decode(json: $crate::json::Json<'_>) -> Result<Self, $crate::json::DecodeError> {
                json.as_str().parse()
            }
        }
    };
}

pub mod access;
pub mod audit;
pub mod escalation;
pub mod history;
pub mod instance;
pub mod lifecycle;
pub mod privacy;
pub mod prohibition;
pub mod registry;
pub mod rules;
pub mod session;
mod table;

pub use table::{Event, EventType};
