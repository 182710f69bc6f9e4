#![allow(clippy::unwrap_used, clippy::indexing_slicing)]

use std::io::Write;

use flate2::Compression;
use flate2::write::{DeflateEncoder, GzEncoder};
use proptest::collection::{btree_map, vec};
use proptest::prelude::*;
use proptest::sample::Index;
use proptest::test_runner::RngSeed;
use rawzip::ZipArchiveWriter;
use rawzip::path::EntryPath;

use super::*;

const LIMITS: Limits = Limits { bytes: 4 << 10, entries: 12 };

type Entry<'a> = (&'a str, &'a [u8]);

fn zip_with(mode: u32, entries: &[Entry<'_>]) -> Vec<u8> {
    let mut archive = ZipArchiveWriter::new(Vec::new());
    for (name, content) in entries {
        let file = archive.new_file(EntryPath::verbatim(name.as_bytes())).unix_permissions(mode);
        let (mut entry, config) =
            file.compression_method(CompressionMethod::DEFLATE).start().unwrap();
        let mut writer = config.wrap(DeflateEncoder::new(&mut entry, Compression::fast()));
        writer.write_all(content).unwrap();
        let (encoder, descriptor) = writer.finish().unwrap();
        encoder.finish().unwrap();
        entry.finish(descriptor).unwrap();
    }
    archive.finish().unwrap()
}

fn tar_with(kind: EntryType, entries: &[Entry<'_>]) -> Vec<u8> {
    let mut archive = tar::Builder::new(Vec::new());
    for (name, content) in entries {
        let mut header = tar::Header::new_gnu();
        // `set_path` would refuse the names that are under test.
        header.as_old_mut().name[..name.len()].copy_from_slice(name.as_bytes());
        header.set_entry_type(kind);
        header.set_size(content.len() as u64);
        header.set_cksum();
        archive.append(&header, *content).unwrap();
    }
    archive.into_inner().unwrap()
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

fn packed(entries: &[Entry<'_>]) -> [Vec<u8>; 3] {
    let tar = tar_with(EntryType::Regular, entries);
    [zip_with(0o100644, entries), gzip(&tar), tar]
}

fn files(entries: &[Entry<'_>]) -> Option<Files> {
    Some(entries.iter().map(|(name, content)| (name.into(), (*content).into())).collect())
}

#[track_caller]
fn assert_refused(archive: &[u8], why: &str) {
    let error = format!("{:#}", unpack(archive, LIMITS).unwrap_err());
    assert!(error.contains(why), "{why}: {error}");
}

#[test]
fn litter_and_the_enclosing_folder_are_left_out() {
    for archive in packed(&[
        ("./out/log.jsonl", b"log"),
        ("out\\sars\\a.json", b"sar"),
        ("out/._log.jsonl", b"x"),
        ("._out", b"x"),
        (".DS_Store", b"x"),
        ("__MACOSX/out/._log.jsonl", b"x"),
    ]) {
        let expected = files(&[("log.jsonl", b"log"), ("sars/a.json", b"sar")]);
        assert_eq!(unpack(&archive, LIMITS).unwrap(), expected);
    }
}

#[test]
fn names_that_are_ambiguous_or_lead_out_are_refused() {
    for (name, why) in [
        ("a/b", "twice"),
        ("./a//b", "twice"),
        ("a\\b", "twice"),
        ("a", "as a file and as a folder"),
        ("a/b/c", "as a file and as a folder"),
        ("../c", "leads out"),
        ("a\\..\\..\\c", "leads out"),
        ("__MACOSX/../a/b", "leads out"),
        ("/c", "leads out"),
        ("C:\\c", "leads out"),
        (".", "no name"),
    ] {
        for archive in packed(&[("a/b", b"1"), ("a.b", b"2"), (name, b"3")]) {
            assert_refused(&archive, why);
        }
    }
    assert_refused(&zip_with(0o100644, &[(&"a".repeat(513), b"")]), "a name of more than");
}

#[test]
fn links_and_special_files_are_refused() {
    assert_refused(&zip_with(0o120777, &[("a", b"b")]), "is a link");
    for kind in [EntryType::Symlink, EntryType::Link, EntryType::Fifo] {
        assert_refused(&tar_with(kind, &[("a", b"")]), "is a link");
    }
}

#[test]
fn the_limits_are_exact() {
    let names = Vec::from_iter((0..13).map(|number| number.to_string()));
    let many = Vec::from_iter(names.iter().map(|name| (name.as_str(), &b""[..])));
    let large: [Entry<'_>; 3] = [("a", &[0; 2048]), ("b", &[0; 2048]), ("c", b"1")];
    for (entries, why) in [(&many[..], "more than 12 files"), (&large, "more than 4 KiB")] {
        packed(entries).iter().for_each(|archive| assert_refused(archive, why));
        for archive in packed(&entries[..entries.len() - 1]) {
            assert_eq!(unpack(&archive, LIMITS).unwrap().unwrap().len(), entries.len() - 1);
        }
    }
    let long_name = tar_with(EntryType::GNULongName, &[("a", &[b'a'; 64 << 10])]);
    assert_refused(&gzip(&long_name), "more than 4 KiB");
}

#[test]
fn nothing_hides_behind_an_end_a_size_or_a_second_name() {
    let [zip, _, tar] = packed(&[("name", b"content")]);
    assert_refused(&tar.repeat(2), "follows the archive's end");
    let directory = ZipArchive::from_slice(&zip).unwrap().directory_offset() as usize;
    let (size, name) = (directory + 24, directory + 46);
    for at in [size, name] {
        let mut zip = zip.clone();
        zip[at] -= 1;
        assert_refused(&zip, DAMAGED);
    }
}

#[test]
fn a_package_is_no_archive_and_an_empty_archive_is_no_export() {
    let package = format!("{{\"a\":\"{}ustard\"}}", "m".repeat(251));
    assert_eq!(package.find("ustar"), Some(257));
    assert_eq!(unpack(package.as_bytes(), LIMITS).unwrap(), None);
    assert_refused(&zip_with(0, &[]), "no files");
}

fn seeded() -> ProptestConfig {
    let rng_seed = RngSeed::Fixed(5);
    ProptestConfig { rng_seed, cases: 200, failure_persistence: None, ..Default::default() }
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn what_was_packed_comes_out_and_damage_never_changes_it(
        mut content in btree_map("([a-c]/){0,2}[d-z]{1,8}", vec(any::<u8>(), 0..300), 0..10),
        folder in "(\\./)?(out/)?",
        at: Index,
        flip in 1..=u8::MAX,
    ) {
        content.insert("log.jsonl".into(), b"log".into());
        let entries = Vec::from_iter(content.iter().map(|(name, it)| (name.as_str(), &it[..])));
        let names = Vec::from_iter(content.keys().map(|name| format!("{folder}{name}")));
        let enclosed = names.iter().zip(&entries).map(|(name, (_, it))| (name.as_str(), *it));
        let [zip, gzipped, tar] = packed(&Vec::from_iter(enclosed));
        // A bare tar has no checksum of its content.
        prop_assert_eq!(unpack(&tar, LIMITS).unwrap(), files(&entries));
        for mut archive in [zip, gzipped] {
            prop_assert_eq!(unpack(&archive, LIMITS).unwrap(), files(&entries));
            let at = at.index(archive.len());
            archive[at] ^= flip;
            for damaged in [&archive[..], &archive[..at]] {
                if let Ok(found @ Some(_)) = unpack(damaged, LIMITS) {
                    prop_assert_eq!(found, files(&entries));
                }
            }
        }
    }
}
