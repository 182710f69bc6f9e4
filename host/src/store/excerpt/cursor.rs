//! The journal's lines by their sequence, for a reader that mostly goes forwards.

use std::ops::Range;
use std::path::PathBuf;

use gec_records::entry::lines;

use crate::Error;
use crate::journal::{Batch, Reader};

pub(super) struct Cursor {
    journal: PathBuf,
    /// It stands after `batch`.
    reader: Option<Reader>,
    batch: Batch,
    /// Where each line is in the batch's entries.
    spans: Vec<Range<usize>>,
}

impl Cursor {
    pub fn new(journal: PathBuf) -> Self {
        Self { journal, reader: None, batch: Batch::default(), spans: Vec::new() }
    }

    fn held(&self) -> Range<u64> {
        self.batch.size.saturating_sub(self.spans.len() as u64)..self.batch.size
    }

    /// Goes to the batch that holds an entry, and returns the sequences of that batch.
    pub fn seek(&mut self, sequence: u64) -> Result<Range<u64>, Error> {
        let missing = || Error::Stored(format!("the journal ends before entry {sequence}"));
        if !self.held().contains(&sequence) && sequence != self.batch.size {
            self.reader = None;
        }
        while !self.held().contains(&sequence) {
            let reader = match &mut self.reader {
                Some(reader) => reader,
                None => self.reader.insert(Reader::at_entry(&self.journal, sequence)?),
            };
            self.batch = reader.next_undamaged()?.ok_or_else(missing)?;
            let start = |line: &[u8]| line.as_ptr().addr() - self.batch.entries.as_ptr().addr();
            let span = |line| start(line)..start(line) + line.len();
            self.spans = lines(&self.batch.entries).map(span).collect();
        }
        Ok(self.held())
    }

    pub fn line(&mut self, sequence: u64) -> Result<(&[u8], &Batch), Error> {
        let place = (sequence - self.seek(sequence)?.start) as usize;
        Ok((&self.batch.entries[self.spans[place].clone()], &self.batch))
    }
}
