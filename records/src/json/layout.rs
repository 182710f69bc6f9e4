//! The order of a record's members, worked out when the program is compiled.

use super::Encode;
use crate::buffer::{Full, Write};

/// In canonical order: each member's `,"name":`, and the place of its field.
pub struct Layout<const N: usize>([(&'static str, usize); N]);

impl<const N: usize> Layout<N> {
    /// A quote sorts before any character of a name, so the leads sort as their names do.
    #[allow(clippy::indexing_slicing, clippy::arithmetic_side_effects, reason = "for constants")]
    pub const fn of(leads: &[&'static str]) -> Self {
        let (mut sorted, mut field) = ([("", 0); N], 0);
        while field < N {
            let mut at = field;
            while at > 0 && precedes(leads[field].as_bytes(), sorted[at - 1].0.as_bytes()) {
                sorted[at] = sorted[at - 1];
                at -= 1;
            }
            sorted[at] = (leads[field], field);
            field += 1;
        }
        Self(sorted)
    }

    pub fn write(&self, fields: &[&dyn Encode; N], out: &mut dyn Write) -> Result<(), Full> {
        write(&self.0, fields, out)
    }
}

const fn precedes(one: &[u8], other: &[u8]) -> bool {
    match (one, other) {
        ([a, one @ ..], [b, other @ ..]) => *a < *b || (*a == *b && precedes(one, other)),
        (_, other) => !other.is_empty(),
    }
}

fn write(
    layout: &[(&str, usize)],
    fields: &[&dyn Encode],
    out: &mut dyn Write,
) -> Result<(), Full> {
    out.put(b"{")?;
    let mut comma_to_skip = 1;
    for (lead, place) in layout {
        let field = fields.get(*place).ok_or(Full)?;
        if !field.is_omitted() {
            out.put(lead.as_bytes().get(comma_to_skip..).ok_or(Full)?)?;
            field.encode(out)?;
            comma_to_skip = 0;
        }
    }
    out.put(b"}")
}
