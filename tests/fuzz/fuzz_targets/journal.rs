//! The host's journal. An input is all that follows the header, of an open file and of a segment.
#![no_main]

// By its path, because the host's crate would bring in TLS and SQLite.
#[allow(dead_code)]
#[path = "../../../host/src/journal/read/mod.rs"]
mod read;

use read::piece::{FIRST_HEADER, ORIGIN, Piece};
use read::segment::{self, Sealing};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let path = gec_fuzz::file(&[FIRST_HEADER, data].concat());
    let mut reader = read::Reader::open(&path, None).unwrap();
    while let Some(batch) = reader.next_whole().unwrap() {
        let _ = batch.attachment_of(&batch.entries);
    }
    if let Ok(tail) = reader.torn_tail() {
        assert_eq!(tail, data[reader.offset() as usize - FIRST_HEADER.len()..]);
    }

    // The input is sealed as if it were a batch, and then its start is laid over the segment's end.
    let mut sealing = Sealing::starting_at(ORIGIN).unwrap();
    sealing.push(&read::batch::Framed { bytes: data.into(), size: 1 }).unwrap();
    let (span, mut sealed) = (sealing.span(), sealing.finish().unwrap());
    let spoilt = data.first().map_or(0, |count| usize::from(*count).min(data.len()));
    let from = sealed.len().saturating_sub(spoilt).max(segment::HEADER.len());
    sealed[from..].iter_mut().zip(data).for_each(|(byte, with)| *byte ^= with);
    std::fs::write(&path, &sealed).unwrap();
    let unpacked =
        Piece::sealed(&path, span).and_then(|mut it| it.read(ORIGIN.offset, span.end.offset));
    assert!(unpacked.is_err() || unpacked.is_ok_and(|bytes| bytes == data));
    std::fs::remove_file(path).unwrap();
});
