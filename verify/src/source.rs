//! Where a record's files are read from: the disk, or memory where there is none.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::io::{self, Cursor, ErrorKind, Read, Seek};
use std::path::{Path, PathBuf};
use std::sync::Arc;

#[derive(Clone, Copy)]
pub enum Source<'a> {
    Disk,
    /// Each file by its path. A folder is whatever has files in it.
    Memory(&'a BTreeMap<PathBuf, Arc<[u8]>>),
}

pub(crate) trait Input: Read + Seek {}

impl<T: Read + Seek> Input for T {}

impl Source<'_> {
    /// With its length. It opens only a regular file, because a pipe could block for ever.
    pub(crate) fn open(self, path: &Path) -> io::Result<(Box<dyn Input>, u64)> {
        match self {
            Self::Disk => {
                let metadata = path.metadata()?;
                match metadata.is_file() {
                    true => Ok((Box::new(File::open(path)?), metadata.len())),
                    false => Err(io::Error::other("it is not a regular file")),
                }
            }
            Self::Memory(files) => {
                let bytes = files.get(path).ok_or(ErrorKind::NotFound)?;
                Ok((Box::new(Cursor::new(bytes.clone())), bytes.len() as u64))
            }
        }
    }

    /// Whether there is anything of that name, even a link that leads nowhere.
    pub(crate) fn has(self, path: &Path) -> bool {
        match self {
            Self::Disk => path.symlink_metadata().is_ok(),
            Self::Memory(files) => files.keys().any(|file| file.starts_with(path)),
        }
    }

    pub(crate) fn is_folder(self, path: &Path) -> io::Result<bool> {
        match self {
            Self::Disk => Ok(path.metadata()?.is_dir()),
            Self::Memory(_) if !self.has(path) => Err(ErrorKind::NotFound.into()),
            Self::Memory(files) => Ok(!files.contains_key(path)),
        }
    }

    /// Shows `take` each name in a folder.
    pub(crate) fn list(self, folder: &Path, mut take: impl FnMut(&str)) -> io::Result<()> {
        let Self::Memory(files) = self else {
            let mut listing = folder.read_dir()?;
            return listing
                .try_for_each(|item| item.map(|it| take(&it.file_name().to_string_lossy())));
        };
        if files.contains_key(folder) {
            return Err(ErrorKind::NotADirectory.into());
        }
        let after = files.range(folder.to_owned()..).map(|(path, _)| path);
        let inside = after.map_while(|path| path.strip_prefix(folder).ok()?.iter().next());
        BTreeSet::from_iter(inside).into_iter().for_each(|name| take(&name.to_string_lossy()));
        Ok(())
    }
}
