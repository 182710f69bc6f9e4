//! Searches files for a value, as it is and inside base64.

use std::path::{Path, PathBuf};

use data_encoding::{BASE64, BASE64URL_NOPAD};

use super::{CARD, CASEY};

pub fn files_below(directory: &Path) -> Vec<PathBuf> {
    let paths = std::fs::read_dir(directory).unwrap().map(|found| found.unwrap().path());
    paths.flat_map(|path| if path.is_dir() { files_below(&path) } else { vec![path] }).collect()
}

/// The value, and the part of its base64 that is the same whatever surrounds it, at each alignment.
fn forms(value: &str) -> Vec<String> {
    let mut forms = vec![value.to_owned()];
    for rest in (0..3).map(|skipped| &value.as_bytes()[skipped..]) {
        let whole = &rest[..rest.len() / 3 * 3];
        forms.extend([BASE64.encode(whole), BASE64URL_NOPAD.encode(whole)]);
    }
    forms
}

/// What a segment's frames hold, and any other file as it is.
fn unpacked(mut bytes: Vec<u8>) -> Vec<u8> {
    if let Some(frames) = bytes.strip_prefix(b"gec-segment/v1\n").map(Vec::from) {
        let _ends_at_the_table = zstd::stream::copy_decode(&frames[..], &mut bytes);
    }
    bytes
}

pub fn files_with_personal_data(directory: &Path) -> Vec<String> {
    files_with(directory, &[CASEY, CARD, &CARD.replace(' ', "")])
}

pub fn files_with(directory: &Path, values: &[&str]) -> Vec<String> {
    let needles: Vec<_> = values.iter().flat_map(|value| forms(value)).collect();
    let holds_one = |path: &PathBuf| {
        let bytes = match std::fs::read(path) {
            // A running service has just renamed it.
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => return false,
            read => read.unwrap(),
        };
        let bytes = unpacked(bytes);
        let text = String::from_utf8_lossy(&bytes);
        needles.iter().any(|needle| text.contains(needle))
    };
    let found = files_below(directory).into_iter().filter(|path| path.is_file()).filter(holds_one);
    found.map(|path| path.display().to_string()).collect()
}

#[test]
fn the_search_finds_a_planted_value() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("a/b");
    std::fs::create_dir(path.parent().unwrap()).unwrap();
    for (value, count) in [(CASEY, 1), (CARD, 1), ("4111111111111111", 1), (super::ROBIN, 0)] {
        for before in ["", "x", "xy"] {
            let plain = [b"\xff\0", before.as_bytes(), value.as_bytes(), b"\xfe"].concat();
            let frames = zstd::bulk::compress(&plain.repeat(9), 1).unwrap();
            let segment = [b"gec-segment/v1\n", &frames[..], b"a table"].concat();
            for planted in [
                BASE64.encode(&plain).into(),
                BASE64URL_NOPAD.encode(&plain).into(),
                plain,
                segment,
            ] {
                std::fs::write(&path, planted).unwrap();
                assert_eq!(files_with_personal_data(directory.path()).len(), count, "{value}");
            }
        }
    }
}
