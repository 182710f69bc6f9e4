//! A message that can be read, and changed in a few places with all its other bytes kept.

use std::borrow::Cow;
use std::ops::Range;

use serde_json::value::RawValue;

use super::object::Object;

/// serde_json refuses a member whose name is its own private one, which a tool's output may have.
/// The disguise has the same length.
const PRIVATE_NAME: (&str, &str) = ("::RawValue\"", "::RawValu_\"");

pub struct Message<'a> {
    text: Cow<'a, str>,
    disguised: Option<String>,
}

impl<'a> Message<'a> {
    pub fn new(line: &'a [u8]) -> Self {
        let (text, (name, disguise)) = (String::from_utf8_lossy(line), PRIVATE_NAME);
        Self { disguised: text.contains(name).then(|| text.replace(name, disguise)), text }
    }

    fn readable(&self) -> &str {
        self.disguised.as_deref().unwrap_or(&self.text)
    }

    /// None if it is not JSON.
    pub fn raw(&self) -> Option<&RawValue> {
        serde_json::from_str(self.readable()).ok()
    }

    /// Empty if it is not an object.
    pub fn object(&self) -> Object<'_> {
        serde_json::from_str(self.readable()).unwrap_or_default()
    }

    fn place_of(&self, part: &RawValue) -> Range<usize> {
        let start = part.get().as_ptr().addr() - self.readable().as_ptr().addr();
        start..start + part.get().len()
    }

    /// A part of this message, as its sender wrote it.
    pub fn original(&self, part: &RawValue) -> &str {
        &self.text[self.place_of(part)]
    }

    /// The message with other JSON in the place of some parts, of which none holds another.
    pub fn with<'b>(&self, changes: impl IntoIterator<Item = (&'b RawValue, &'b str)>) -> String {
        let mut changes: Vec<_> =
            changes.into_iter().map(|(part, new)| (self.place_of(part), new)).collect();
        changes.sort_by_key(|(place, _)| place.start);
        let mut text = self.text.to_string();
        changes.into_iter().rev().for_each(|(place, new)| text.replace_range(place, new));
        text
    }
}
