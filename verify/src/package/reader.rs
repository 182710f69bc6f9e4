//! Finds the members of a JSON file that may be larger than memory, and reads its arrays one
//! element at a time. It only splits: each piece is then parsed in full.

use std::collections::BTreeMap;
use std::io::{self, BufRead, BufReader, Seek, SeekFrom};
use std::path::Path;

use gec_records::json::{Json, MAX_MEMBERS};

use crate::source::Input;
use crate::{Source, text};

/// The one member that is an object with large arrays inside.
pub const NESTED: &str = "evidence";

pub struct Reader {
    file: BufReader<Box<dyn Input>>,
    position: u64,
}

/// Where the value of each member starts. The members of [`NESTED`] are named `evidence.NAME`.
pub type Index = BTreeMap<String, u64>;

impl Reader {
    pub fn at(source: Source<'_>, path: &Path, position: u64) -> io::Result<Self> {
        let (mut file, _) = source.open(path)?;
        file.seek(SeekFrom::Start(position))?;
        Ok(Self { file: BufReader::with_capacity(1 << 16, file), position })
    }

    pub fn index(source: Source<'_>, path: &Path) -> io::Result<Index> {
        let (mut reader, mut index) = (Self::at(source, path, 0)?, Index::new());
        let start = reader.file.fill_buf()?;
        if text::is_utf16(start) {
            return Err(io::Error::other("it is not UTF-8; save it in that encoding"));
        }
        if start.starts_with(text::BOM) {
            reader.advance(text::BOM.len());
        }
        reader.members("", &mut index)?;
        if reader.peek()?.is_some() { Err(reader.syntax()) } else { Ok(index) }
    }

    fn members(&mut self, prefix: &str, index: &mut Index) -> io::Result<()> {
        self.require(b'{')?;
        loop {
            let name = self.value()?;
            let name =
                Json::assume_canonical(&name).ok().and_then(|name| name.decode::<&str>().ok());
            let name = name.filter(|name| !name.contains('.')).ok_or_else(|| self.syntax())?;
            let name = format!("{prefix}{name}");
            self.require(b':')?;
            if index.len() >= MAX_MEMBERS || index.insert(name.clone(), self.position).is_some() {
                return Err(io::Error::other(format!("`{name}` is one member too many")));
            }
            if name == NESTED {
                self.members(&format!("{NESTED}."), index)?;
            } else {
                self.scan(|_| Ok(()))?;
            }
            if !self.eat(b',')? {
                return self.require(b'}');
            }
        }
    }

    /// The next value, in canonical form.
    pub fn value(&mut self) -> io::Result<Vec<u8>> {
        let (mut raw, mut canonical, start) = (Vec::new(), Vec::new(), self.position);
        self.scan(|piece| {
            raw.extend_from_slice(piece);
            text::within_limit(raw.len())
        })?;
        let parsed = Json::parse(&raw, &mut canonical).map(drop);
        parsed
            .map_err(|error| io::Error::other(format!("in the value at byte {start}: {error}")))?;
        Ok(canonical)
    }

    /// Requires that nothing but the end of a member comes next.
    pub fn end_member(&mut self) -> io::Result<()> {
        if matches!(self.peek()?, Some(b',' | b'}')) { Ok(()) } else { Err(self.syntax()) }
    }

    /// Hands over the bytes up to the comma, colon or bracket that ends the next value.
    fn scan(&mut self, mut take: impl FnMut(&[u8]) -> io::Result<()>) -> io::Result<()> {
        let (mut depth, mut in_string, mut escaped) = (0u64, false, false);
        loop {
            let buffer = self.file.fill_buf()?;
            if buffer.is_empty() {
                return Err(io::Error::other("it ends too soon; it may have been cut short"));
            }
            let end = buffer.iter().position(|byte| {
                match byte {
                    _ if escaped => escaped = false,
                    b'"' => in_string = !in_string,
                    _ if in_string => escaped = *byte == b'\\',
                    b'{' | b'[' => depth += 1,
                    b'}' | b']' | b',' | b':' if depth == 0 => return true,
                    b'}' | b']' => depth -= 1,
                    _ => {}
                }
                false
            });
            let length = end.unwrap_or(buffer.len());
            take(buffer.get(..length).unwrap_or_default())?;
            self.advance(length);
            if end.is_some() {
                return Ok(());
            }
        }
    }

    /// The next byte that is not white space.
    fn peek(&mut self) -> io::Result<Option<u8>> {
        loop {
            match self.file.fill_buf()?.first().copied() {
                Some(b' ' | b'\t' | b'\r' | b'\n') => self.advance(1),
                other => return Ok(other),
            }
        }
    }

    fn eat(&mut self, byte: u8) -> io::Result<bool> {
        let found = self.peek()? == Some(byte);
        self.advance(found.into());
        Ok(found)
    }

    fn require(&mut self, byte: u8) -> io::Result<()> {
        if self.eat(byte)? { Ok(()) } else { Err(self.syntax()) }
    }

    fn advance(&mut self, length: usize) {
        self.file.consume(length);
        self.position += length as u64;
    }

    fn syntax(&self) -> io::Error {
        io::Error::other(format!("the JSON at byte {} is not that of a package", self.position))
    }
}

/// The elements of an array, each in canonical form.
pub struct Elements {
    reader: Reader,
    has_more: bool,
}

impl Elements {
    pub fn new(mut reader: Reader) -> io::Result<Self> {
        reader.require(b'[')?;
        let has_more = !reader.eat(b']')?;
        Ok(Self { reader, has_more })
    }

    pub fn position(&self) -> u64 {
        self.reader.position
    }

    pub fn read(&mut self) -> io::Result<Option<Vec<u8>>> {
        if !self.has_more {
            return self.reader.end_member().map(|()| None);
        }
        let element = self.reader.value()?;
        self.has_more = self.reader.eat(b',')?;
        if !self.has_more {
            self.reader.require(b']')?;
        }
        Ok(Some(element))
    }
}
