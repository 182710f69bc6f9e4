//! The host's journal. An input is all that follows the header.
#![no_main]

// By its path, because the host's crate would bring in TLS and SQLite.
#[allow(dead_code)]
#[path = "../../../host/src/journal/batch.rs"]
mod batch;

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let path = gec_fuzz::file(&[batch::HEADER, data].concat());
    let mut reader = batch::Reader::open(&path, None).unwrap();
    while let Some(batch) = reader.next_whole().unwrap() {
        let _ = batch.attachment_of(&batch.entries);
    }
    if let Ok(tail) = reader.torn_tail() {
        assert_eq!(tail, data[reader.offset() as usize - batch::HEADER.len()..]);
    }
    std::fs::remove_file(path).unwrap();
});
