//! The "newc" archive format, with nothing in it that varies between builds.

use std::collections::BTreeMap;

const DIRECTORY: usize = 0o040_755;
const EXECUTABLE: usize = 0o100_555;
const CHARACTER_DEVICE: usize = 0o020_600;

pub(super) enum Entry {
    Directory,
    File(Vec<u8>),
    CharacterDevice { major: usize, minor: usize },
}

/// Sorted by path, which also puts each directory before its contents.
#[derive(Default)]
pub(super) struct Archive(BTreeMap<String, Entry>);

impl Archive {
    /// Adds an entry and the directories above it.
    pub fn add(&mut self, path: &str, entry: Entry) {
        let path = path.trim_start_matches('/');
        for (end, _) in path.match_indices('/') {
            self.0.insert(path[..end].to_owned(), Entry::Directory);
        }
        self.0.insert(path.to_owned(), entry);
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        for (path, entry) in &self.0 {
            match *entry {
                Entry::Directory => append(&mut bytes, path, DIRECTORY, (0, 0), &[]),
                Entry::File(ref data) => append(&mut bytes, path, EXECUTABLE, (0, 0), data),
                Entry::CharacterDevice { major, minor } => {
                    append(&mut bytes, path, CHARACTER_DEVICE, (major, minor), &[]);
                }
            }
        }
        append(&mut bytes, "TRAILER!!!", 0, (0, 0), &[]);
        bytes
    }
}

fn append(bytes: &mut Vec<u8>, path: &str, mode: usize, device: (usize, usize), data: &[u8]) {
    // Inode, mode, owner, group, links, time, size, containing device (two), represented device
    // (two), length of the name and checksum. Inodes matter only to files with several links.
    let header = [0, mode, 0, 0, 1, 0, data.len(), 0, 0, device.0, device.1, path.len() + 1, 0];
    bytes.extend(b"070701");
    for field in header {
        bytes.extend(format!("{field:08x}").bytes());
    }
    for padded in [format!("{path}\0").as_bytes(), data] {
        bytes.extend(padded);
        bytes.resize(bytes.len().next_multiple_of(4), 0);
    }
}
