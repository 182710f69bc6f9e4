//! Changes several files of a directory, all or none, whenever the process is killed.
//!
//! What is new is first written below `change/`, where nothing uses it. One file then commits the
//! change, and the rest is moved into place. Each move can be repeated, so whoever next opens the
//! directory finishes a change that is committed, and one that is not is thrown away.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use gec_os::file;

use crate::deployment::TRUST;
use crate::services::await_release;

pub(crate) const CHANGE: &str = "change";
/// These three mirror the directory. The first has what is to be put in place.
const NEW: &str = "change/new";
/// An empty file for each that is to be removed.
const GONE: &str = "change/gone";
/// For each directory that is replaced whole, a file with the name that the old one is to get.
const ASIDE: &str = "change/aside";
const ORDER: &str = "change/order";
const COMMITTED: &str = "change/committed";
const HEADER: &str = "gec-change/v1\n";
/// A running service may be signing with one of these.
const SERVICE_KEYS: [&str; 3] = ["key.pem", "verifier/key.pem", "transparency/key.pem"];

/// Where a change that is being prepared keeps its files.
#[derive(Clone)]
pub(crate) struct Stage(PathBuf);

impl Stage {
    /// The file as it will be once the change is made.
    pub fn current(&self, name: &Path) -> PathBuf {
        let new = self.0.join(NEW).join(name);
        let is_new = new.is_file() || self.0.join(ASIDE).join(name).is_file();
        if is_new { new } else { self.0.join(name) }
    }

    /// Where to write what will be `name`.
    pub fn target(&self, name: impl AsRef<Path>) -> Result<PathBuf> {
        self.below(NEW, name.as_ref())
    }

    /// Where to make a directory that will replace `name`. The old one becomes `aside`.
    pub fn replace_directory(&self, name: &str, aside: &str) -> Result<PathBuf> {
        file::write(self.below(ASIDE, name.as_ref())?, aside)?;
        self.target(name)
    }

    /// `path` is in the directory, and need not exist.
    pub fn remove(&self, path: &Path) -> Result<()> {
        Ok(file::write(self.below(GONE, path.strip_prefix(&self.0)?)?, "")?)
    }

    /// Makes the change depend on the verifier's obeying this order.
    pub fn add_order(&self, token: &str) -> Result<()> {
        Ok(file::write(self.0.join(ORDER), token)?)
    }

    fn below(&self, mirror: &str, name: &Path) -> Result<PathBuf> {
        let path = self.0.join(mirror).join(name);
        path.parent().map_or(Ok(()), file::create_directory)?;
        Ok(path)
    }
}

pub(crate) fn is_committed(dir: &Path) -> bool {
    dir.join(COMMITTED).exists()
}

/// Whether there is a change in any state.
pub(crate) fn is_begun(dir: &Path) -> bool {
    dir.join(CHANGE).exists()
}

/// The sole right to change a directory. It ends when this is dropped, or the process dies.
pub(crate) struct Turn {
    dir: PathBuf,
    lock: File,
}

impl Drop for Turn {
    fn drop(&mut self) {
        // Closing is not enough: a child between fork and exec shares the descriptor.
        let _closing_releases_it_too = self.lock.unlock();
    }
}

impl Turn {
    pub fn wait(dir: &Path) -> Result<Self> {
        let lock = File::open(dir).and_then(|dir| dir.lock().map(|()| dir));
        Ok(Self { lock: lock.with_context(|| dir.display().to_string())?, dir: dir.to_owned() })
    }

    /// Commits what `prepare` stages, or if that fails leaves no trace. [`Self::finish`] comes both
    /// before and after.
    pub fn commit<T>(&self, prepare: impl FnOnce(Stage) -> Result<T>) -> Result<T> {
        let committed = || {
            file::create_directory(self.dir.join(NEW))?;
            let result = prepare(Stage(self.dir.clone()))?;
            sync_tree(&self.dir.join(NEW))?;
            file::write(self.dir.join(COMMITTED), HEADER)?;
            Ok(result)
        };
        committed().inspect_err(|_| drop(self.discard()))
    }

    /// The order that a committed change depends on.
    pub fn order(&self) -> Result<Option<String>> {
        let path = self.dir.join(ORDER);
        let is_there = is_committed(&self.dir) && path.try_exists()?;
        Ok(is_there.then(|| file::read_text(path, 1 << 20)).transpose()?)
    }

    /// Makes a change that is committed, and throws away one that is not.
    pub fn finish(&self) -> Result<()> {
        if !is_committed(&self.dir) {
            return self.discard();
        }
        let mark = self.dir.join(COMMITTED);
        let is_known = file::read_text(&mark, 1 << 10)? == HEADER;
        ensure!(is_known, "{} is damaged, or needs a newer gec", mark.display());
        self.apply().with_context(|| {
            let dir = self.dir.display();
            format!("a change to {dir} is decided, and the next command will finish it")
        })?;
        // No enclave may meet an old key, so the change lasts until that is out of use.
        let mut released = Ok(());
        for old in SERVICE_KEYS.map(|key| retired(&self.dir.join(key))) {
            if let Ok(key) = File::open(&old) {
                released = released.and(await_release(key));
                remove(&old)?;
            }
        }
        self.discard().and(released)
    }

    pub fn discard(&self) -> Result<()> {
        let change = self.dir.join(CHANGE);
        if change.exists() {
            remove(&self.dir.join(COMMITTED))?;
            fs::remove_dir_all(&change).with_context(|| change.display().to_string())?;
            file::sync_directory(&self.dir)?;
        }
        Ok(())
    }

    fn apply(&self) -> Result<()> {
        // Whoever was killed before us may have left the mark unsynced.
        file::sync_directory(self.dir.join(CHANGE))?;
        // From here on the change cannot be given up.
        remove(&self.dir.join(ORDER))?;
        for name in files_below(&self.dir.join(ASIDE))? {
            let (new, target) = (self.dir.join(NEW).join(&name), self.dir.join(&name));
            if new.exists() {
                if target.exists() {
                    let aside = file::read_text(self.dir.join(ASIDE).join(&name), 1 << 10)?;
                    let _may_be_missing = fs::remove_dir_all(self.dir.join(&aside));
                    fs::rename(&target, self.dir.join(aside))?;
                }
                fs::rename(new, target)?;
                [self.dir.clone(), self.dir.join(NEW)].iter().try_for_each(file::sync_directory)?;
            }
        }
        let mut names = files_below(&self.dir.join(NEW))?;
        // A running verifier takes up no key that its trust file lacks.
        names.sort_by_key(|name| name != Path::new(TRUST));
        for name in names {
            let (new, target) = (self.dir.join(NEW).join(&name), self.dir.join(&name));
            if SERVICE_KEYS.iter().any(|key| name == Path::new(key)) {
                let _may_have_been_done = fs::hard_link(&target, retired(&target));
            }
            put(&new, &target).with_context(|| target.display().to_string())?;
        }
        for name in files_below(&self.dir.join(GONE))? {
            remove(&self.dir.join(name))?;
        }
        [NEW, GONE].iter().try_for_each(|mirror| sync_mirrored(&self.dir.join(mirror), &self.dir))
    }
}

/// A move or a removal that was made before a kill is not made again, and may not be durable yet.
fn sync_mirrored(mirror: &Path, directory: &Path) -> Result<()> {
    if mirror.is_dir() && directory.is_dir() {
        for entry in fs::read_dir(mirror)? {
            let name = entry?.file_name();
            sync_mirrored(&mirror.join(&name), &directory.join(&name))?;
        }
        file::sync_directory(directory)?;
    }
    Ok(())
}

fn retired(key: &Path) -> PathBuf {
    key.with_extension("retired")
}

fn put(new: &Path, target: &Path) -> Result<()> {
    let directory = target.with_file_name("");
    file::create_directory(&directory)?;
    match fs::rename(new, target) {
        // A service's directory may be a mount of its own.
        Err(error) if error.kind() == ErrorKind::CrossesDevices => {
            match new.metadata()?.permissions().mode() & 0o77 {
                0 => file::write_secret(target, fs::read(new)?)?,
                _ => file::write(target, fs::read(new)?)?,
            }
            remove(new)
        }
        renamed => Ok(renamed.map(|()| file::sync_directory(directory))??),
    }
}

/// Durably, and it is no failure if the file is missing.
fn remove(path: &Path) -> Result<()> {
    match fs::remove_file(path) {
        Ok(()) => Ok(file::sync_directory(path.with_file_name(""))?),
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        Err(error) => Err(error).with_context(|| path.display().to_string()),
    }
}

/// Their paths from `root`, which may be missing.
fn files_below(root: &Path) -> Result<Vec<PathBuf>> {
    let mut found = Vec::new();
    for entry in root.try_exists()?.then(|| fs::read_dir(root)).transpose()?.into_iter().flatten() {
        let entry = entry?;
        let name = PathBuf::from(entry.file_name());
        match entry.file_type()?.is_dir() {
            true => found.extend(files_below(&entry.path())?.iter().map(|below| name.join(below))),
            false => found.push(name),
        }
    }
    Ok(found)
}

/// Other programs write some of the files, and do not sync them.
fn sync_tree(path: &Path) -> Result<()> {
    if path.is_dir() {
        fs::read_dir(path)?.try_for_each(|entry| sync_tree(&entry?.path()))?;
    }
    File::open(path).and_then(|it| it.sync_all()).with_context(|| path.display().to_string())
}
