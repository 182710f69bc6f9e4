//! Markup in which every value is escaped, because there is no other way to put one in.

use std::fmt::Display;
use std::io::{self, Write};

pub struct Html<W>(pub W);

impl<W: Write> Html<W> {
    /// Writes `template` with each `{}` replaced by the next value.
    pub fn put(&mut self, template: &'static str, values: &[&dyn Display]) -> io::Result<()> {
        let mut values = values.iter();
        for piece in template.split("{}") {
            self.raw(piece)?;
            values.next().map_or(Ok(()), |value| self.escape(&value.to_string()))?;
        }
        Ok(())
    }

    /// Only text of the program itself lives long enough for this.
    pub fn raw(&mut self, markup: &'static str) -> io::Result<()> {
        self.0.write_all(markup.as_bytes())
    }

    fn escape(&mut self, text: &str) -> io::Result<()> {
        text.chars().try_for_each(|character| match character {
            '&' | '<' | '>' | '"' | '\'' => write!(self.0, "&#{};", u32::from(character)),
            _ => self.0.write_all(character.encode_utf8(&mut [0; 4]).as_bytes()),
        })
    }
}
