use std::fs;
use std::os::unix::fs::PermissionsExt;

use gec_os::file::{self, FileError, Lock};
use tempfile::tempdir;

use crate::assert_refused;

#[test]
fn a_write_replaces_the_file_and_leaves_nothing_else() {
    let directory = tempdir().unwrap();
    let inner = directory.path().join("a/b");
    file::create_directory(&inner).unwrap();
    file::write(inner.join("f"), "old and long").unwrap();
    file::write(inner.join("f"), "new").unwrap();
    assert_eq!(fs::read(inner.join("f")).unwrap(), b"new");
    assert_eq!(fs::read_dir(&inner).unwrap().count(), 1);
}

#[test]
fn a_secret_is_private_even_where_it_replaces_a_public_file() {
    let directory = tempdir().unwrap();
    let path = directory.path().join("f");
    file::write(&path, "public").unwrap();
    file::write_secret(&path, "secret").unwrap();
    assert_eq!(fs::metadata(&path).unwrap().permissions().mode() & 0o777, 0o600);
}

#[test]
fn errors_name_the_path() {
    let directory = tempdir().unwrap();
    let path = directory.path().join("missing/f");
    for error in [file::write(&path, "").unwrap_err(), file::read_text(&path, 9).unwrap_err()] {
        assert!(error.is_not_found());
        assert!(error.to_string().contains(path.to_str().unwrap()), "{error}");
    }
}

#[test]
fn text_reads_the_same_in_every_encoding() {
    let directory = tempdir().unwrap();
    let path = directory.path().join("f");
    for mark in ["", "\u{feff}"] {
        let text = format!("{mark}\u{4e00} caf\u{e9} \u{1f511}\r\nend\r\n");
        let little = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
        let big = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
        for bytes in [little, big, text.into_bytes()] {
            fs::write(&path, bytes).unwrap();
            assert_eq!(file::read_text(&path, 99).unwrap(), "\u{4e00} caf\u{e9} \u{1f511}\nend\n");
        }
    }
}

#[test]
fn what_is_not_text_is_refused() {
    let directory = tempdir().unwrap();
    let path = directory.path().join("f");
    let cases: [&[u8]; 4] = [b"caf\xe9", b"\xff\xfea\0b", b"\xff\xfe\0\xd8", b"a\0\0\0"];
    for bytes in cases {
        fs::write(&path, bytes).unwrap();
        assert_refused!(file::read_text(&path, 99), FileError::NotText { .. });
    }
}

#[test]
fn the_limit_on_a_read_is_exact() {
    let directory = tempdir().unwrap();
    let path = directory.path().join("f");
    fs::write(&path, "1234").unwrap();
    assert_eq!(file::read_text(&path, 4).unwrap(), "1234");
    assert_refused!(file::read_text(&path, 3), FileError::TooLarge { limit: 3, .. });
}

#[test]
fn a_lock_has_one_holder_at_a_time() {
    let directory = tempdir().unwrap();
    let path = directory.path().join("lock");
    let held = Lock::acquire(&path).unwrap();
    assert_refused!(Lock::acquire(&path), FileError::Locked { .. });
    drop(held);
    Lock::acquire(&path).unwrap();
}
