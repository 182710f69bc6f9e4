//! File access whose errors name the path, and the places where this crate keeps files.

use std::env;
use std::fs::{self, DirBuilder, File, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::path::{Path, PathBuf};

use tempfile::{NamedTempFile, TempDir};

#[derive(Debug, thiserror::Error)]
#[error("cannot {action} {}: {source}", path.display())]
pub struct FileError {
    pub action: &'static str,
    pub path: PathBuf,
    pub source: io::Error,
}

pub(crate) fn cannot(action: &'static str, path: &Path) -> impl FnOnce(io::Error) -> FileError {
    move |source| FileError { action, path: path.to_owned(), source }
}

/// `$GEC_CACHE`, else `$XDG_CACHE_HOME/gec`, else `~/.cache/gec`.
pub fn default_cache_dir() -> Result<PathBuf, FileError> {
    env_path("GEC_CACHE")
        .or_else(|| Some(env_path("XDG_CACHE_HOME")?.join("gec")))
        .or_else(|| Some(env::home_dir()?.join(".cache/gec")))
        .ok_or_else(|| io::Error::other("there is no home directory; set GEC_CACHE"))
        .map_err(cannot("find", Path::new("~/.cache/gec")))
}

pub(crate) fn env_path(variable: &str) -> Option<PathBuf> {
    env::var_os(variable).filter(|value| !value.is_empty()).map(PathBuf::from)
}

pub(crate) fn read(path: &Path) -> Result<Vec<u8>, FileError> {
    fs::read(path).map_err(cannot("read", path))
}

pub(crate) fn read_text(path: &Path) -> Result<String, FileError> {
    fs::read_to_string(path).map_err(cannot("read", path))
}

/// Replaces `dir/name` in one step, so that a reader sees the old contents or the new.
pub(crate) fn write(dir: &Path, name: &str, contents: &[u8]) -> Result<(), FileError> {
    let path = dir.join(name);
    let replace = || {
        let mut file = NamedTempFile::new_in(dir)?;
        file.write_all(contents)?;
        file.as_file().set_permissions(Permissions::from_mode(0o644))?;
        file.persist(&path)?;
        Ok(())
    };
    replace().map_err(cannot("write", &path))
}

pub(crate) fn create_dir(dir: &Path, mode: u32) -> Result<(), FileError> {
    DirBuilder::new().recursive(true).mode(mode).create(dir).map_err(cannot("create", dir))
}

/// An exclusive lock on a directory, across threads and processes.
#[derive(Debug)]
pub(crate) struct DirLock(File);

impl DirLock {
    pub fn acquire(dir: &Path) -> Result<Self, FileError> {
        File::open(dir)
            .and_then(|file| file.lock().map(|()| Self(file)))
            .map_err(cannot("lock", dir))
    }

    /// `None` if the lock is held elsewhere.
    pub fn try_acquire(dir: &Path) -> Result<Option<Self>, FileError> {
        let file = File::open(dir).map_err(cannot("lock", dir))?;
        match file.try_lock() {
            Ok(()) => Ok(Some(Self(file))),
            Err(fs::TryLockError::WouldBlock) => Ok(None),
            Err(fs::TryLockError::Error(error)) => Err(cannot("lock", dir)(error)),
        }
    }
}

impl Drop for DirLock {
    fn drop(&mut self) {
        // Closing is not enough: a child that another thread is starting may share the descriptor.
        let _ = self.0.unlock();
    }
}

/// A private directory with a short, plain path, in which other programs run.
///
/// They reach the user's files through links here. So no path is too long for a Unix socket, and
/// none has a character that their option parsers would misread.
#[derive(Debug)]
pub(crate) struct WorkDir(TempDir);

impl WorkDir {
    pub fn new() -> Result<Self, FileError> {
        let plain = |byte: u8| byte.is_ascii_alphanumeric() || b"/._-".contains(&byte);
        let usable =
            |path: &str| path.starts_with('/') && path.len() <= 64 && path.bytes().all(plain);
        let parent = Some(env::temp_dir())
            .filter(|dir| dir.to_str().is_some_and(usable))
            .unwrap_or_else(|| "/tmp".into());
        tempfile::Builder::new()
            .prefix("gec-")
            .permissions(Permissions::from_mode(0o700))
            .tempdir_in(&parent)
            .map(Self)
            .map_err(cannot("create a directory in", &parent))
    }

    pub fn path(&self) -> &Path {
        self.0.path()
    }

    pub fn link(&self, name: &str, target: &Path) -> Result<(), FileError> {
        fs::canonicalize(target)
            .and_then(|target| std::os::unix::fs::symlink(target, self.path().join(name)))
            .map_err(cannot("use", target))
    }
}
