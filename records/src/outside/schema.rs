//! What each type says of its own JSON form. The published JSON Schemas are made from it.

use crate::envelope::Padded;
use crate::json::{Json, List, Omit, Ratio, Text};
use crate::key::{Ed25519, Jwk, KeyId, PublicKey};
use crate::{Base64, Bytes, Digest, Name, Time, Uuid};

pub trait Describe {
    const SCHEMA: Schema;
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Schema {
    Any,
    Boolean,
    /// From 0 to 2^53 - 1.
    Integer,
    /// From 0 to 1.
    Ratio,
    Text,
    /// A string that matches a regular expression.
    Pattern(&'static str),
    /// This many bytes, in unpadded base64url.
    Bytes(usize),
    /// It may be null, and as a member it may be missing.
    Nullable(&'static Schema),
    /// As a member it may be missing.
    Omitted(&'static Schema),
    /// As a member it may be missing, and is then empty.
    List(&'static Schema),
    Named {
        name: &'static str,
        doc: &'static str,
        schema: &'static Schema,
    },
    Record {
        open: bool,
        members: &'static [Member],
    },
    /// An object that has exactly one of these members.
    Choice(&'static [Member]),
    /// Each word with its doc comment.
    Words(&'static [(&'static str, &'static str)]),
    /// Each number with its name.
    Numbers(&'static [(u8, &'static str)]),
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Member {
    pub name: &'static str,
    pub doc: &'static str,
    pub schema: &'static Schema,
}

impl Member {
    pub fn is_required(&self) -> bool {
        !matches!(self.schema, Schema::Nullable(_) | Schema::Omitted(_) | Schema::List(_))
    }
}

macro_rules! describe {
    ($($type:ty => $schema:expr;)*) => {$(
        impl Describe for $type {
            const SCHEMA: Schema = $schema;
        }
    )*};
}

macro_rules! named {
    ($name:literal, $doc:literal, $schema:expr) => {
        Schema::Named { name: $name, doc: $doc, schema: &$schema }
    };
}

describe! {
    Json<'_> => Schema::Any;
    bool => Schema::Boolean;
    u64 => Schema::Integer;
    Ratio => Schema::Ratio;
    Text<'_> => Schema::Text;
    &str => Schema::Pattern(r#"^[^"\\\x00-\x1f]*$"#);
    Base64<'_> => Schema::Pattern("^[A-Za-z0-9_-]*$");
    Padded<'_> => Schema::Pattern("^[A-Za-z0-9+/]*={0,2}$");
    crate::Amount => named!("Amount", "A decimal from 0.", Schema::Pattern(r"^[0-9]+(\.[0-9]+)?$"));
    Digest => named!("Digest", "A SHA-256 hash.", Schema::Pattern("^sha256:[0-9a-f]{64}$"));
    KeyId => named!("KeyId", "The SHA-256 of an Ed25519 key.", Schema::Pattern("^[0-9a-f]{64}$"));
    Ed25519 => named!("Ed25519", "A public key, as a JWK's `x`.", Schema::Bytes(32));
    PublicKey => named!("PublicKey", "Ed25519, P-256 or P-384, without `d`.", Jwk::SCHEMA);
    Name => named!(
        "Name",
        "The name of a principal, action, state, policy or the like.",
        Schema::Pattern("^[A-Za-z0-9_.:/@+*-]{1,96}$")
    );
    Uuid => named!(
        "Uuid",
        "A UUID (RFC 9562).",
        Schema::Pattern("^[0-9a-fA-F]{8}(-[0-9a-fA-F]{4}){3}-[0-9a-fA-F]{12}$")
    );
    Time => named!(
        "Time",
        "RFC 3339. The GEC writes it in UTC, to the millisecond.",
        Schema::Pattern(
            r"^[0-9]{4}(-[0-9]{2}){2}[Tt ][0-9]{2}(:[0-9]{2}){2}(\.[0-9]+)?([Zz]|[+-][0-9]{2}:[0-9]{2})$"
        )
    );
}

impl<const N: usize> Describe for Bytes<N> {
    const SCHEMA: Schema = Schema::Bytes(N);
}

impl<T: Describe> Describe for Option<T> {
    const SCHEMA: Schema = Schema::Nullable(&T::SCHEMA);
}

impl<T: Describe> Describe for Omit<T> {
    const SCHEMA: Schema = Schema::Omitted(&T::SCHEMA);
}

impl<T: Describe> Describe for List<'_, T> {
    const SCHEMA: Schema = Schema::List(&T::SCHEMA);
}

/// The doc comment among some attributes.
#[doc(hidden)]
#[macro_export]
macro_rules! doc_text {
    (@line doc = $line:expr) => { $line };
    (@line $($other:tt)*) => { "" };
    ($([$($attribute:tt)*])*) => { concat!($($crate::doc_text!(@line $($attribute)*)),*) };
}

/// Gives a declared type its [`Schema`], under the type's own name.
#[doc(hidden)]
#[macro_export]
macro_rules! described {
    ($([$($meta:tt)*])* $name:ident $(<$life:lifetime>)? = $schema:expr) => {
        impl $(<$life>)? $crate::json::Describe for $name $(<$life>)? {
            const SCHEMA: $crate::json::Schema = $crate::json::Schema::Named {
                name: stringify!($name),
                doc: $crate::doc_text!($([$($meta)*])*),
                schema: &$schema,
            };
        }
    };
}
