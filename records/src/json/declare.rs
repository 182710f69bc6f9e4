//! Declares a type together with its JSON form, so that each field name stands once.

/// Without the `outside` feature, a declared type has no description.
#[cfg(not(feature = "outside"))]
#[doc(hidden)]
#[macro_export]
macro_rules! described {
    ($($declaration:tt)*) => {};
}

/// Structs that are JSON objects. Decoding refuses an unknown member, unless the struct is declared
/// `open`, as JWT claims are. Signature members are not fields: see [`crate::signature`].
#[macro_export]
macro_rules! record {
    () => {};
    ($(#[$($meta:tt)*])* open struct $name:ident $(<$life:lifetime>)? { $($fields:tt)* } $($rest:tt)*) => {
        $crate::record!(@one true $(#[$($meta)*])* $name $(<$life>)? { $($fields)* });
        $crate::record!($($rest)*);
    };
    ($(#[$($meta:tt)*])* struct $name:ident $(<$life:lifetime>)? { $($fields:tt)* } $($rest:tt)*) => {
        $crate::record!(@one false $(#[$($meta)*])* $name $(<$life>)? { $($fields)* });
        $crate::record!($($rest)*);
    };
    (@key $field:ident) => { stringify!($field) };
    (@key $field:ident $key:literal) => { $key };
    (@one $open:literal $(#[$($meta:tt)*])* $name:ident $(<$life:lifetime>)? {
        $($(#[$($doc:tt)*])* $field:ident $(as $key:literal)?: $type:ty),* $(,)?
    }) => {
        $(#[$($meta)*])*
        #[derive(Debug, Clone, Copy, PartialEq)]
        pub struct $name $(<$life>)? { $($(#[$($doc)*])* pub $field: $type),* }

        $crate::described!($([$($meta)*])* $name $(<$life>)? = $crate::json::Schema::Record {
            open: $open,
            members: &[$($crate::json::Member {
                name: $crate::record!(@key $field $($key)?),
                doc: $crate::doc_text!($([$($doc)*])*),
                schema: &<$type as $crate::json::Describe>::SCHEMA,
            }),*],
        });

        impl $(<$life>)? $crate::json::Encode for $name $(<$life>)? {
            fn encode(&self, out: &mut dyn $crate::buffer::Write) -> core::result::Result<(), $crate::buffer::Full> {
                const LEADS: &[&str] = &[$(concat!(",\"", $crate::record!(@key $field $($key)?), "\":")),*];
                const LAYOUT: $crate::json::Layout<{ LEADS.len() }> = $crate::json::Layout::of(LEADS);
                LAYOUT.write(&[$(&self.$field),*], out)
            }
        }

        impl<'json $(: $life, $life)?> $crate::json::Decode<'json> for $name $(<$life>)? {
            fn decode(json: $crate::json::Json<'json>) -> core::result::Result<Self, $crate::json::DecodeError> {
                use $crate::json::{DecodeError, Json, Kind};
                let json: Json $(<$life>)? = json;
                if json.kind() != Kind::Object {
                    return Err(DecodeError::new("must be an object"));
                }
                $(let mut $field: Option<$type> = $crate::json::Decode::when_missing();)*
                for (name, _value) in json.raw_members() {
                    match name {
                        $($crate::record!(@key $field $($key)?) => {
                            $field = Some(_value.decode().map_err(|error| error.at(name))?);
                        })*
                        _ if $open || $crate::signature::Field::parse(name).is_some() => {}
                        _ => return Err(DecodeError::new("is not a known field").at(name)),
                    }
                }
                Ok(Self {
                    $($field: $field.ok_or_else(|| {
                        DecodeError::new("is missing").at($crate::record!(@key $field $($key)?))
                    })?),*
                })
            }
        }
    };
}

/// Enums that are JSON strings from a controlled vocabulary.
#[macro_export]
macro_rules! vocabulary {
    ($($(#[$($meta:tt)*])* enum $name:ident { $($(#[$($doc:tt)*])* $variant:ident = $word:literal),* $(,)? })*) => {$(
        $(#[$($meta)*])*
        #[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[derive(serde::Serialize, serde::Deserialize)]
        pub enum $name { $($(#[$($doc)*])* #[serde(rename = $word)] $variant),* }

        $crate::described!($([$($meta)*])* $name = $crate::json::Schema::Words(
            &[$(($word, $crate::doc_text!($([$($doc)*])*))),*]
        ));

        impl $name {
            pub const ALL: &[Self] = &[$(Self::$variant),*];

            pub const fn as_str(self) -> &'static str {
                match self { $(Self::$variant => $word),* }
            }

            pub fn parse(word: &str) -> Option<Self> {
                match word { $($word => Some(Self::$variant),)* _ => None }
            }
        }

        impl core::str::FromStr for $name {
            type Err = $crate::json::DecodeError;

            fn from_str(word: &str) -> Result<Self, Self::Err> {
                Self::parse(word).ok_or(Self::Err::new(concat!("must be one of:", $(" ", $word),*)))
            }
        }

        impl core::fmt::Display for $name {
            fn fmt(&self, f: &mut core::fmt::Formatter<'_>) -> core::fmt::Result {
                f.pad(self.as_str())
            }
        }

        impl $crate::json::Encode for $name {
            fn encode(&self, out: &mut dyn $crate::buffer::Write) -> core::result::Result<(), $crate::buffer::Full> {
                out.put(match self { $(Self::$variant => concat!("\"", $word, "\"")),* }.as_bytes())
            }
        }

        impl $crate::json::Decode<'_> for $name {
            fn decode(json: $crate::json::Json<'_>) -> core::result::Result<Self, $crate::json::DecodeError> {
                json.decode::<&str>()?.parse()
            }
        }
    )*};
}

/// An enum of records, and the vocabulary that names its variants. As JSON it is an object whose
/// one member is named for the variant.
macro_rules! choice {
    ($(#[$($meta:tt)*])* enum $name:ident<$life:lifetime>, $kind:ident {
        $($(#[$($doc:tt)*])* $variant:ident($type:ty) = $word:literal),* $(,)?
    }) => {
        vocabulary! {
            #[doc = concat!("Names a variant of [`", stringify!($name), "`].")]
            enum $kind { $($variant = $word),* }
        }

        $(#[$($meta)*])*
        #[derive(Debug, Clone, Copy, PartialEq)]
        #[allow(clippy::large_enum_variant, reason = "there is no allocator to box with")]
        pub enum $name<$life> { $($(#[$($doc)*])* $variant($type)),* }

        $crate::described!($([$($meta)*])* $name<$life> = $crate::json::Schema::Choice(
            &[$($crate::json::Member {
                name: $word,
                doc: $crate::doc_text!($([$($doc)*])*),
                schema: &<$type as $crate::json::Describe>::SCHEMA,
            }),*]
        ));

        impl<$life> $name<$life> {
            pub fn kind(&self) -> $kind {
                match self { $(Self::$variant(_) => $kind::$variant),* }
            }

            pub fn record(&self) -> &dyn $crate::json::Encode {
                match self { $(Self::$variant(record) => record),* }
            }

            pub fn from_record(
                kind: $kind,
                record: $crate::json::Json<$life>,
            ) -> core::result::Result<Self, $crate::json::DecodeError> {
                match kind { $($kind::$variant => record.decode().map(Self::$variant)),* }
            }
        }

        impl $crate::json::Encode for $name<'_> {
            fn encode(&self, out: &mut dyn $crate::buffer::Write) -> core::result::Result<(), $crate::buffer::Full> {
                $crate::json::object(out, &mut [(self.kind().as_str(), self.record())])
            }
        }

        impl<$life> $crate::json::Decode<$life> for $name<$life> {
            fn decode(json: $crate::json::Json<$life>) -> core::result::Result<Self, $crate::json::DecodeError> {
                use $crate::json::DecodeError;
                let mut members = json.raw_members();
                let (Some((word, record)), None) = (members.next(), members.next()) else {
                    return Err(DecodeError::new("must be an object with exactly one member"));
                };
                let kind = $kind::parse(word).ok_or_else(|| DecodeError::new("is not known").at(word))?;
                Self::from_record(kind, record).map_err(|error| error.at(word))
            }
        }
    };
}

/// Reads a type from its `Display` text, which needs no escapes. Each writes that text itself,
/// because `core::fmt` is slow.
macro_rules! as_string {
    ($($type:ty),*) => {$(
        impl $crate::json::Decode<'_> for $type {
            fn decode(json: $crate::json::Json<'_>) -> core::result::Result<Self, $crate::json::DecodeError> {
                json.decode::<&str>()?.parse()
            }
        }

        impl core::fmt::Debug for $type {
            fn fmt(&self, f: &mut core::fmt::Formatter<'_>) -> core::fmt::Result {
                core::fmt::Display::fmt(self, f)
            }
        }
    )*};
}
