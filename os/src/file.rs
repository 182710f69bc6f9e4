//! Files that survive a crash, text from any editor, and locks on state directories.

use std::fs::{self, File, OpenOptions, Permissions, TryLockError};
use std::io::{self, Read, Write};
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use tempfile::NamedTempFile;

const PUBLIC: u32 = 0o644;
const SECRET: u32 = 0o600;

#[derive(Debug, thiserror::Error)]
pub enum FileError {
    #[error("cannot {action} {path}: {cause}")]
    Io { action: &'static str, path: PathBuf, cause: io::Error },
    #[error("{path} already exists and is kept: move it away to make a new one")]
    Exists { path: PathBuf },
    #[error("{path} is larger than the limit of {limit} bytes: check that it is the right file")]
    TooLarge { path: PathBuf, limit: u64 },
    #[error("{path} is not text: save it as UTF-8 or UTF-16")]
    NotText { path: PathBuf },
    #[error("{path} is locked by another process: stop that one, or use another directory")]
    Locked { path: PathBuf },
}

impl FileError {
    pub fn is_not_found(&self) -> bool {
        matches!(self, Self::Io { cause, .. } if cause.kind() == io::ErrorKind::NotFound)
    }
}

fn failed(action: &'static str, path: &Path) -> impl Fn(io::Error) -> FileError {
    move |cause| FileError::Io { action, path: path.to_owned(), cause }
}

/// Replaces `path`. After a crash it holds the old bytes or the new; after a return, the new.
pub fn write(path: impl AsRef<Path>, bytes: impl AsRef<[u8]>) -> Result<(), FileError> {
    replace(path.as_ref(), bytes.as_ref(), PUBLIC)
}

/// As [`write()`], and at no moment can another user read it.
pub fn write_secret(path: impl AsRef<Path>, bytes: impl AsRef<[u8]>) -> Result<(), FileError> {
    replace(path.as_ref(), bytes.as_ref(), SECRET)
}

/// As [`write_secret`], but a file that is already there stays.
pub fn create_secret(path: impl AsRef<Path>, bytes: impl AsRef<[u8]>) -> Result<(), FileError> {
    let path = path.as_ref();
    let staged = stage(path, bytes.as_ref(), SECRET).map_err(failed("write", path))?;
    staged.persist_noclobber(path).map_err(|refused| match refused.error.kind() {
        io::ErrorKind::AlreadyExists => FileError::Exists { path: path.to_owned() },
        _ => failed("write", path)(refused.error),
    })?;
    sync_directory(parent(path))
}

/// Opens a file to add to its end. One that it makes, no other user can read.
pub fn append(path: &Path) -> Result<File, FileError> {
    File::options().append(true).create(true).mode(SECRET).open(path).map_err(failed("write", path))
}

fn replace(path: &Path, bytes: &[u8], mode: u32) -> Result<(), FileError> {
    let staged = stage(path, bytes, mode).map_err(failed("write", path))?;
    staged.persist(path).map_err(|refused| failed("write", path)(refused.error))?;
    sync_directory(parent(path))
}

fn stage(path: &Path, bytes: &[u8], mode: u32) -> io::Result<NamedTempFile> {
    let permissions = Permissions::from_mode(mode);
    let mut staged = tempfile::Builder::new().permissions(permissions).tempfile_in(parent(path))?;
    staged.write_all(bytes)?;
    staged.as_file().sync_all()?;
    Ok(staged)
}

fn parent(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// Makes the names in a directory durable.
pub fn sync_directory(path: impl AsRef<Path>) -> Result<(), FileError> {
    let path = path.as_ref();
    File::open(path).and_then(|directory| directory.sync_all()).map_err(failed("sync", path))
}

/// Makes a directory and any missing parents, durably, and for their owner alone.
pub fn create_directory(path: impl AsRef<Path>) -> Result<(), FileError> {
    let path = path.as_ref();
    let missing = path.ancestors().take_while(|at| !at.as_os_str().is_empty() && !at.exists());
    let missing: Vec<_> = missing.collect();
    let mut builder = fs::DirBuilder::new();
    std::os::unix::fs::DirBuilderExt::mode(builder.recursive(true), 0o700);
    builder.create(path).map_err(failed("create", path))?;
    if missing.is_empty() {
        return sync_name(path);
    }
    missing.into_iter().try_for_each(|made| sync_directory(parent(made)))
}

/// How many more bytes the file system of `path` has room for.
pub fn free_space(path: impl AsRef<Path>) -> Result<u64, FileError> {
    let path = path.as_ref();
    let space = rustix::fs::statvfs(path).map_err(|errno| failed("measure", path)(errno.into()))?;
    // A file system that keeps no count says that it has no blocks at all.
    Ok(if space.f_blocks == 0 { u64::MAX } else { space.f_bavail.saturating_mul(space.f_frsize) })
}

/// For a directory that whoever made it may have failed to sync. If its parent cannot be synced at
/// all, it was none of ours who made it.
fn sync_name(path: &Path) -> Result<(), FileError> {
    use io::ErrorKind::{InvalidInput, PermissionDenied, ReadOnlyFilesystem};
    match sync_directory(parent(path)) {
        Err(FileError::Io { cause, .. })
            if matches!(cause.kind(), PermissionDenied | ReadOnlyFilesystem | InvalidInput) =>
        {
            Ok(())
        }
        synced => synced,
    }
}

/// Reads a file of at most `limit` bytes.
pub fn read(path: impl AsRef<Path>, limit: u64) -> Result<Vec<u8>, FileError> {
    let (path, mut bytes) = (path.as_ref(), Vec::new());
    File::open(path)
        .and_then(|file| file.take(limit.saturating_add(1)).read_to_end(&mut bytes))
        .map_err(failed("read", path))?;
    if bytes.len() as u64 > limit {
        return Err(FileError::TooLarge { path: path.to_owned(), limit });
    }
    Ok(bytes)
}

/// Reads a file of at most `limit` bytes as [`decode_text`] does.
pub fn read_text(path: impl AsRef<Path>, limit: u64) -> Result<String, FileError> {
    let path = path.as_ref();
    decode_text(&read(path, limit)?).ok_or_else(|| FileError::NotText { path: path.to_owned() })
}

/// Decodes UTF-8 or UTF-16 of either byte order, with or without a BOM, and turns CRLF into LF.
pub fn decode_text(bytes: &[u8]) -> Option<String> {
    let zeros = |offset| bytes.iter().skip(offset).step_by(2).filter(|byte| **byte == 0).count();
    let text = match bytes {
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes)?,
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes)?,
        [0xef, 0xbb, 0xbf, rest @ ..] => str::from_utf8(rest).ok()?.to_owned(),
        // Text holds no NUL, so a zero is the high byte of an ASCII character in UTF-16.
        _ if !bytes.contains(&0) => str::from_utf8(bytes).ok()?.to_owned(),
        _ if zeros(1) >= zeros(0) => utf16(bytes, u16::from_le_bytes)?,
        _ => utf16(bytes, u16::from_be_bytes)?,
    };
    (!text.contains('\0')).then(|| text.replace("\r\n", "\n"))
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Option<String> {
    let (pairs, []) = bytes.as_chunks() else { return None };
    char::decode_utf16(pairs.iter().copied().map(unit)).collect::<Result<_, _>>().ok()
}

/// A lock on a file. It ends when this is dropped or the process dies, so it is never stale.
#[derive(Debug)]
pub struct Lock(File);

impl Lock {
    /// Locks the file at `path`, making it if need be. It does not wait.
    pub fn acquire(path: impl AsRef<Path>) -> Result<Self, FileError> {
        Self::take(path.as_ref(), File::try_lock)
    }

    /// As [`Self::acquire`], but it keeps out only those who want the file alone.
    pub fn share(path: impl AsRef<Path>) -> Result<Self, FileError> {
        Self::take(path.as_ref(), File::try_lock_shared)
    }

    /// As [`Self::acquire`], but it waits for whoever has the lock.
    pub fn wait(path: impl AsRef<Path>) -> Result<Self, FileError> {
        Self::take(path.as_ref(), |file| file.lock().map_err(TryLockError::Error))
    }

    fn take(path: &Path, lock: fn(&File) -> Result<(), TryLockError>) -> Result<Self, FileError> {
        let file = OpenOptions::new().write(true).create(true).truncate(false).open(path);
        let file = file.map_err(failed("lock", path))?;
        match lock(&file) {
            Ok(()) => Ok(Self(file)),
            Err(TryLockError::WouldBlock) => Err(FileError::Locked { path: path.to_owned() }),
            Err(TryLockError::Error(cause)) => Err(failed("lock", path)(cause)),
        }
    }
}

impl Drop for Lock {
    fn drop(&mut self) {
        // Closing is not enough: a child between fork and exec shares the descriptor.
        let _closing_releases_it_too = self.0.unlock();
    }
}
