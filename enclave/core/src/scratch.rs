//! JSON that the core builds or keeps in the platform's buffers.

use gec_records::buffer::{Buffer, Write};
use gec_records::json::{Encode, Json};
use gec_records::outcome::Code;

use crate::refusal::{OrRefuse, Result};

/// Reads JSON that the core itself wrote or has already checked.
pub(crate) fn kept<'a, T: gec_records::json::Decode<'a>>(buffer: &'a dyn Buffer) -> Result<T> {
    let json = Json::assume_canonical(buffer.bytes()).or_refuse(Code::Internal, "kept JSON")?;
    json.decode().or_refuse(Code::Internal, "kept JSON")
}

/// Builds a JSON array in a buffer, for lists too long for the stack.
#[derive(Default)]
pub(crate) struct Array<B>(B);

impl<B: Buffer + Default> Array<B> {
    pub fn of(mut items: impl Iterator<Item: Encode>) -> Result<Self> {
        let mut array = Self::default();
        items.try_for_each(|item| array.push(&item)).map(|()| array)
    }

    pub fn push(&mut self, item: &dyn Encode) -> Result {
        match self.0.bytes_mut().last_mut() {
            Some(bracket) => *bracket = b',',
            None => self.0.put(b"[")?,
        }
        item.encode(&mut self.0)?;
        Ok(Write::put(&mut self.0, b"]")?)
    }

    pub fn into_buffer(self) -> B {
        self.0
    }

    pub fn size(&self) -> usize {
        self.0.bytes().len()
    }

    pub fn read<'a, T: gec_records::json::Decode<'a>>(&'a self) -> Result<T> {
        let text = if self.0.bytes().is_empty() { b"[]" } else { self.0.bytes() };
        let json = Json::assume_canonical(text).or_refuse(Code::Internal, "array")?;
        json.decode().or_refuse(Code::Internal, "array")
    }
}

/// Moves a list into `scratch`, and borrows it from there.
pub(crate) fn lend<'a, B: Buffer + Default, T: gec_records::json::Decode<'a>>(
    items: impl Iterator<Item: Encode>,
    scratch: &'a mut B,
) -> Result<T> {
    *scratch = Array::<B>::of(items)?.0;
    if scratch.bytes().is_empty() {
        scratch.put(b"[]")?;
    }
    kept(scratch)
}

/// Refuses free text that is blank, or longer than `limit` characters.
pub(crate) fn check_text(text: gec_records::json::Text<'_>, field: &str, limit: usize) -> Result {
    require!(
        !text.is_blank() && !text.is_longer_than(limit),
        OperationInvalid,
        "`{field}` must have 1 to {limit} characters"
    );
    Ok(())
}
