//! How far the log has got under the present key, kept apart from the store.
//!
//! A service that began again, or from an older copy, would sign a second history of one log.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use gec_database::Connection;
use gec_os::file::{self, FileError};
use gec_os::lock;
use gec_records::Digest;
use gec_records::key::{Ed25519, KeyId};

use super::{OpenError, StoreError, tree};

const FILE: &str = "log-head";
const HEADER: &str = "gec-transparency-head/v1";

/// The size of a log, and the id of its last entry.
pub type Head = (u64, Digest);

pub fn head_of(store: &Connection) -> Result<Head, StoreError> {
    let size = tree::size(store)?;
    Ok((size, last_of(store, size)?.ok_or(StoreError::Damaged(size.saturating_sub(1)))?))
}

fn last_of(store: &Connection, size: u64) -> Result<Option<Digest>, StoreError> {
    let Some(index) = size.checked_sub(1) else { return Ok(Some(Digest::ZERO)) };
    Ok(store.value("SELECT id FROM entries WHERE leaf_index = ?", [index])?.map(Digest))
}

/// Fails unless the store's log goes through `head`.
pub fn check(store: &Connection, (size, last): Head) -> Result<(), StoreError> {
    if last_of(store, size)? == Some(last) { Ok(()) } else { Err(StoreError::Lost(size)) }
}

/// None if it is of another key, or there is none.
pub fn read(directory: &Path, key: Ed25519) -> Result<Option<Head>, OpenError> {
    let path = directory.join(FILE);
    let text = match file::read_text(&path, 1 << 10) {
        Err(error) if error.is_not_found() => return Ok(None),
        text => text?,
    };
    let parse = || {
        let [HEADER, id, size, last] = text.lines().collect::<Vec<_>>()[..] else { return None };
        Some((id.parse::<KeyId>().ok()?, (size.parse().ok()?, last.parse().ok()?)))
    };
    let (id, head) = parse().ok_or(OpenError::Mark(path))?;
    Ok((id == key.id()).then_some(head))
}

pub struct Mark {
    path: PathBuf,
    key: KeyId,
    file: File,
    head: Mutex<Head>,
}

/// Always of one length, and less than a sector, so that it can be overwritten where it stands.
fn text(key: KeyId, (size, last): Head) -> String {
    format!("{HEADER}\n{key}\n{size:020}\n{last}\n")
}

impl Mark {
    pub fn create(directory: &Path, key: Ed25519, head: Head) -> Result<Self, FileError> {
        let (path, key) = (directory.join(FILE), key.id());
        file::create_directory(directory)?;
        // Replicas may share the directory, and must go on writing to one file.
        if !path.exists() {
            file::write(&path, text(key, head))?;
        }
        let open = || {
            let file = File::options().write(true).open(&path)?;
            file.write_all_at(text(key, head).as_bytes(), 0)?;
            file.sync_all().map(|()| file)
        };
        let file =
            open().map_err(|cause| FileError::Io { action: "write", path: path.clone(), cause })?;
        Ok(Self { path, key, file, head: Mutex::new(head) })
    }

    pub fn head(&self) -> Head {
        *lock(&self.head)
    }

    /// For a head that is durable in the store. It is not synced: after a loss of power the mark may
    /// be a little behind, and is never ahead.
    pub fn advance(&self, head: Head) {
        *lock(&self.head) = head;
        if let Err(error) = self.file.write_all_at(text(self.key, head).as_bytes(), 0) {
            tracing::warn!("cannot write {}: {error}", self.path.display());
        }
    }
}
