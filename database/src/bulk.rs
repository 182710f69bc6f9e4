//! Many rows at once, in the text format of PostgreSQL's `COPY`.

use std::io::Write;

use rusqlite::types::ValueRef;

use super::connection::Driver;
use super::{Connection, DatabaseError};

#[derive(Default)]
pub struct Bulk(Vec<u8>);

impl Bulk {
    pub fn push(&mut self, row: &[ValueRef<'_>]) {
        let out = &mut self.0;
        for (index, value) in row.iter().enumerate() {
            out.extend((index > 0).then_some(b'\t'));
            let _a_vec_takes_everything = match *value {
                ValueRef::Null => out.write_all(br"\N"),
                ValueRef::Integer(number) => write!(out, "{number}"),
                ValueRef::Real(number) => write!(out, "{number}"),
                ValueRef::Text(text) => escape(text, out),
                ValueRef::Blob(bytes) => write!(out, r"\\x{}", hex::encode(bytes)),
            };
        }
        out.push(b'\n');
    }

    pub fn bytes(&self) -> usize {
        self.0.len()
    }

    /// Adds the rows to a table on PostgreSQL, and starts afresh. Returns how many there were.
    pub fn send(&mut self, connection: &Connection, table: &str) -> Result<u64, DatabaseError> {
        match &connection.0 {
            _ if self.0.is_empty() => Ok(0),
            Driver::Postgres(session) => {
                session.borrow_mut().copy(table, std::mem::take(&mut self.0))
            }
            Driver::Sqlite(_) => Err(rusqlite::Error::InvalidQuery.into()),
        }
    }
}

fn escape(mut text: &[u8], out: &mut Vec<u8>) -> std::io::Result<()> {
    while let Some(at) = text.iter().position(|byte| matches!(byte, b'\\' | b'\t' | b'\n' | b'\r'))
    {
        out.extend_from_slice(&text[..at]);
        out.extend(text[at].escape_ascii());
        text = &text[at + 1..];
    }
    out.write_all(text)
}
