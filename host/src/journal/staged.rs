//! Writing a file of the journal so that its name never shows less than all of it.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use super::JournalError;
use super::read::piece::{Piece, header};
use super::read::span::Position;

/// The temporary name is fixed, so that the next try leaves no copy of a payload behind.
pub(super) struct Staged {
    pub file: File,
    partial: PathBuf,
    path: PathBuf,
}

impl Staged {
    pub fn create(path: &Path) -> Result<Self, JournalError> {
        let partial = path.with_added_extension("partial");
        durably(gec_os::file::create_directory(parent(path)), path)?;
        let _left_by_a_crash = std::fs::remove_file(&partial);
        let file = File::options().write(true).create_new(true).mode(0o600).open(&partial);
        Ok(Self { file: file.map_err(JournalError::at(&partial))?, partial, path: path.into() })
    }

    /// The file must have been synced.
    pub fn put_in_place(&self) -> Result<(), JournalError> {
        std::fs::rename(&self.partial, &self.path).map_err(JournalError::at(&self.path))?;
        sync_parent(&self.path)
    }

    fn finish(self, written: io::Result<()>) -> Result<(), JournalError> {
        written.and_then(|()| self.file.sync_all()).map_err(JournalError::at(&self.partial))?;
        self.put_in_place()
    }
}

/// What could not be finished must not keep a full disk full.
impl Drop for Staged {
    fn drop(&mut self) {
        let _is_gone_if_it_was_put_in_place = std::fs::remove_file(&self.partial);
    }
}

pub(super) fn write(path: &Path, bytes: &[u8]) -> Result<(), JournalError> {
    let mut staged = Staged::create(path)?;
    let written = staged.file.write_all(bytes);
    staged.finish(written)
}

/// Writes a plain file with the batches of `piece` from `start`, for as long as they are `wanted`.
/// `path_of` is told where they end.
pub(super) fn write_plain(
    piece: &mut Piece,
    start: Position,
    wanted: impl Fn(Position) -> bool,
    (first_path, path_of): (&Path, impl FnOnce(Position) -> PathBuf),
) -> Result<Position, JournalError> {
    let (mut staged, mut end) = (Staged::create(first_path)?, start);
    let mut out = BufWriter::with_capacity(1 << 20, &staged.file);
    let mut written = out.write_all(&header(start));
    while written.is_ok() && wanted(end) && end.offset < piece.end()? {
        let batch = piece.batch_at(end.offset)?.ok_or_else(|| piece.damaged(end.offset))?;
        written = out.write_all(&batch.bytes);
        end = Position { offset: end.offset + batch.bytes.len() as u64, size: batch.size };
    }
    written = written.and_then(|()| out.flush());
    drop(out);
    staged.path = path_of(end);
    durably(gec_os::file::create_directory(parent(&staged.path)), first_path)?;
    staged.finish(written).map(|()| end)
}

/// Gives a file a second name, durably.
pub(super) fn link(original: &Path, path: &Path) -> Result<(), JournalError> {
    durably(gec_os::file::create_directory(parent(path)), path)?;
    std::fs::hard_link(original, path).map_err(JournalError::at(path))?;
    sync_parent(path)
}

/// Makes `path` a symbolic link to `target`, in one step.
pub(super) fn point(path: &Path, target: &Path) -> Result<(), JournalError> {
    let partial = path.with_added_extension("partial");
    durably(gec_os::file::create_directory(parent(path)), path)?;
    let _left_by_a_crash = std::fs::remove_file(&partial);
    let made = std::os::unix::fs::symlink(target, &partial);
    made.and_then(|()| std::fs::rename(partial, path)).map_err(JournalError::at(path))?;
    sync_parent(path)
}

pub(super) fn rename(from: &Path, to: &Path) -> Result<(), JournalError> {
    durably(gec_os::file::create_directory(parent(to)), to)?;
    std::fs::rename(from, to).map_err(JournalError::at(from))?;
    sync_parent(to).and_then(|()| sync_parent(from))
}

/// One that is not there is no error.
pub(super) fn remove(path: &Path) -> Result<(), JournalError> {
    match std::fs::remove_file(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        removed => removed.map_err(JournalError::at(path)).and_then(|()| sync_parent(path)),
    }
}

pub(super) fn sync_parent(path: &Path) -> Result<(), JournalError> {
    durably(gec_os::file::sync_directory(parent(path)), path)
}

fn parent(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

fn durably(done: Result<(), gec_os::file::FileError>, path: &Path) -> Result<(), JournalError> {
    done.map_err(|error| JournalError::at(path)(io::Error::other(error)))
}
