//! One level of a JSON object, with any repeated names kept and its values left unread.

use std::fmt;

use serde::de::{Deserialize, Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

#[derive(Default)]
pub struct Object<'a>(pub Vec<(String, &'a RawValue)>);

impl<'a> Object<'a> {
    pub fn read(raw: &'a RawValue) -> Option<Self> {
        serde_json::from_str(raw.get()).ok()
    }

    /// A member that is null counts as absent.
    pub fn get(&self, name: &str) -> Option<&'a RawValue> {
        let found = self.0.iter().rev().find(|(other, _)| other == name);
        found.map(|(_, value)| *value).filter(|value| value.get() != "null")
    }

    pub fn text(&self, name: &str) -> Option<String> {
        serde_json::from_str(self.get(name)?.get()).ok()
    }

    /// Empty if the member is not an object.
    pub fn object(&self, name: &str) -> Self {
        self.get(name).and_then(Self::read).unwrap_or_default()
    }

    /// As [`Self::object`], but None for an object that has a name which is not Unicode.
    pub fn readable(&self, name: &str) -> Option<Self> {
        self.get(name)
            .filter(|it| it.get().starts_with('{'))
            .map_or(Some(Self::default()), Self::read)
    }

    /// Checks that each of `names` stands at most once, and that nothing could be taken for it.
    pub fn check_spelling(&self, names: &[&str]) -> Result<(), String> {
        let skeletons: Vec<_> = self.0.iter().map(|(name, _)| skeleton(name)).collect();
        for name in names {
            let wanted = skeleton(name);
            let mut alike = self.0.iter().zip(&skeletons).filter(|(_, its)| **its == wanted);
            if alike.next().is_some_and(|((first, _), _)| first != name) || alike.next().is_some() {
                return Err(format!("`{name}` is repeated, or is spelt in another way"));
            }
        }
        self.0.iter().try_for_each(|(name, _)| check_name(name))
    }
}

/// Refuses a name that means something else to a server in JavaScript or C.
pub fn check_name(name: &str) -> Result<(), String> {
    match name == "__proto__" || name.contains('\0') {
        true => Err("a member is named `__proto__`, or has a NUL in its name".into()),
        false => Ok(()),
    }
}

/// Go's reader matches names in any case, and takes `ſ` for `s`.
pub fn fold(name: &str) -> String {
    name.chars().flat_map(char::to_uppercase).flat_map(char::to_lowercase).collect()
}

/// What the most lenient reader would make of a word of the protocol.
pub fn skeleton(word: &str) -> String {
    let before_nul = word.split('\0').next().unwrap_or_default();
    fold(before_nul).chars().filter(|c| c.is_alphanumeric()).collect()
}

impl<'de> Deserialize<'de> for Object<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Members;
        impl<'de> Visitor<'de> for Members {
            type Value = Object<'de>;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("an object")
            }

            fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Self::Value, A::Error> {
                let members = std::iter::from_fn(|| map.next_entry().transpose());
                members.collect::<Result<_, _>>().map(Object)
            }
        }
        deserializer.deserialize_map(Members)
    }
}

/// The elements of an array. Anything else is none.
pub fn elements(raw: &RawValue) -> Option<Vec<&RawValue>> {
    serde_json::from_str(raw.get()).ok()
}
