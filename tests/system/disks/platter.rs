//! What a tree of files would hold if the power failed now.
//!
//! Syncing a file keeps its bytes, and syncing a directory keeps its names. Nothing else is promised,
//! but that a rename happens whole or not at all. It knows nothing of what the files are for.

use std::collections::{BTreeMap, HashSet};
use std::ffi::OsString;
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt, symlink};
use std::path::{Path, PathBuf};

use super::dice::Dice;

const SECTOR: usize = 512;

type Inode = u64;
type Names = BTreeMap<OsString, Inode>;

pub struct Platter {
    root: PathBuf,
    nodes: BTreeMap<Inode, Node>,
}

struct Node {
    /// While it is open, no other file gets its inode.
    file: File,
    synced: Synced,
    /// The symbolic links that were in a directory when it was synced.
    symlinks: BTreeMap<OsString, PathBuf>,
}

enum Synced {
    Bytes(Vec<u8>),
    Names(Names),
}

impl Node {
    /// Leads to it wherever it has been moved.
    fn link(&self) -> PathBuf {
        format!("/proc/self/fd/{}", self.file.as_raw_fd()).into()
    }

    fn has(&self, name: &OsString, inode: Inode) -> bool {
        self.link().join(name).symlink_metadata().is_ok_and(|found| found.ino() == inode)
    }

    fn bytes(&self) -> Vec<u8> {
        loop {
            let mut bytes = vec![0; self.file.metadata().unwrap().len() as usize];
            match self.file.read_exact_at(&mut bytes, 0) {
                Err(cut_meanwhile) if cut_meanwhile.kind() == io::ErrorKind::UnexpectedEof => {}
                read => return read.map(|()| bytes).unwrap(),
            }
        }
    }
}

impl Platter {
    /// All that is there now counts as synced.
    pub fn holding(root: &Path) -> Self {
        let mut platter = Self { root: root.into(), nodes: BTreeMap::new() };
        platter.sync_tree(root);
        platter
    }

    fn sync_tree(&mut self, path: &Path) {
        self.sync(File::open(path).unwrap());
        for entry in fs::read_dir(path).into_iter().flatten().flatten() {
            if !entry.file_type().unwrap().is_symlink() {
                self.sync_tree(&entry.path());
            }
        }
    }

    fn know(&mut self, file: File) -> Inode {
        let metadata = file.metadata().unwrap();
        let synced =
            if metadata.is_dir() { Synced::Names(Names::new()) } else { Synced::Bytes(Vec::new()) };
        self.nodes.entry(metadata.ino()).or_insert(Node {
            file,
            synced,
            symlinks: BTreeMap::new(),
        });
        metadata.ino()
    }

    pub fn sync(&mut self, file: File) {
        let inode = self.know(file);
        let node = self.nodes.get_mut(&inode).unwrap();
        match node.synced {
            Synced::Bytes(_) => node.synced = Synced::Bytes(node.bytes()),
            Synced::Names(_) => self.sync_names(inode),
        }
    }

    fn synced_names(&mut self, directory: Inode) -> &mut Names {
        match &mut self.nodes.get_mut(&directory).unwrap().synced {
            Synced::Names(names) => names,
            Synced::Bytes(_) => panic!("a file is not a directory"),
        }
    }

    /// Other threads may be changing it, so it is read until two readings agree.
    fn read(&mut self, directory: Inode) -> (Names, BTreeMap<OsString, PathBuf>) {
        let (link, mut last) = (self.nodes[&directory].link(), None);
        loop {
            let (mut names, mut symlinks) = (Names::new(), BTreeMap::new());
            let read = fs::read_dir(&link).into_iter().flatten().flatten().try_for_each(|entry| {
                let (name, found) = (entry.file_name(), entry.metadata()?);
                if found.is_symlink() {
                    symlinks.insert(name, fs::read_link(entry.path())?);
                } else if self.nodes.contains_key(&found.ino()) {
                    names.insert(name, found.ino());
                } else {
                    names.insert(name, self.know(File::open(entry.path())?));
                }
                Ok::<_, io::Error>(())
            });
            let reading = (names, symlinks);
            match read.map_err(|error| error.kind()) {
                Ok(()) if last.as_ref() == Some(&reading) => return reading,
                Ok(()) => last = Some(reading),
                Err(io::ErrorKind::NotFound | io::ErrorKind::InvalidInput) => {}
                Err(error) => panic!("a directory cannot be read: {error}"),
            }
        }
    }

    fn sync_names(&mut self, directory: Inode) {
        let (names, symlinks) = self.read(directory);
        self.nodes.get_mut(&directory).unwrap().symlinks = symlinks;
        let before = std::mem::replace(self.synced_names(directory), names.clone());
        let [before, now] =
            [before, names].map(|names| names.into_values().collect::<HashSet<_>>());
        before.symmetric_difference(&now).for_each(|&moved| self.finish_rename(moved));

        let mut named = HashSet::new();
        for node in self.nodes.values() {
            if let Synced::Names(names) = &node.synced {
                named.extend(names.values().copied());
            }
        }
        self.nodes.retain(|inode, node| {
            named.contains(inode) || node.file.metadata().unwrap().nlink() > 0
        });
    }

    /// A rename between two directories is kept in both, once either is synced.
    fn finish_rename(&mut self, inode: Inode) {
        let path = fs::read_link(self.nodes[&inode].link()).unwrap();
        let (Ok(parent), Some(name)) = (File::open(path.parent().unwrap()), path.file_name())
        else {
            return;
        };
        let (parent, name) = (self.know(parent), name.to_owned());
        if !self.nodes[&parent].has(&name, inode) {
            return;
        }
        let mut left = Vec::new();
        for (&directory, node) in &self.nodes {
            if let Synced::Names(names) = &node.synced {
                let old = names.iter().filter(|&(name, &it)| it == inode && !node.has(name, inode));
                left.extend(old.map(|(name, _)| (directory, name.clone())));
            }
        }
        left.iter().for_each(|(directory, name)| _ = self.synced_names(*directory).remove(name));
        self.synced_names(parent).insert(name, inode);
    }

    /// Writes some of what was not synced, as the kernel may at any time, and in any order.
    pub fn write_back_some(&mut self, dice: &mut Dice) {
        for inode in Vec::from_iter(self.nodes.keys().copied()) {
            let is_directory = |node: &Node| matches!(node.synced, Synced::Names(_));
            if self.nodes.get(&inode).is_some_and(is_directory) && dice.one_in(2) {
                self.sync_names(inode);
            }
        }
        for node in self.nodes.values_mut() {
            let Synced::Bytes(_) = node.synced else { continue };
            let cached = node.bytes();
            let Synced::Bytes(kept) = &mut node.synced else { continue };
            if *kept == cached {
                continue;
            }
            let grown = cached.len().saturating_sub(kept.len()) as u64;
            let partly = kept.len() + dice.below(grown + 1) as usize;
            kept.resize([kept.len(), partly, cached.len()][dice.below(3) as usize], 0);
            let loses_one_in = [2, 16, u64::MAX][dice.below(3) as usize];
            for (kept, cached) in kept.chunks_mut(SECTOR).zip(cached.chunks(SECTOR)) {
                let length = kept.len().min(cached.len());
                if kept != cached && !dice.one_in(loses_one_in) {
                    kept[..length].copy_from_slice(&cached[..length]);
                }
            }
        }
    }

    /// Replaces the real files with what was kept. No process may be using them.
    pub fn lose_the_rest(&mut self) {
        for entry in fs::read_dir(&self.root).unwrap() {
            let path = entry.unwrap().path();
            if path.is_dir() { fs::remove_dir_all(path) } else { fs::remove_file(path) }.unwrap();
        }
        self.put_back(self.root.metadata().unwrap().ino(), &self.root, &mut BTreeMap::new());
        *self = Self::holding(&self.root);
    }

    fn put_back(&self, inode: Inode, path: &Path, made: &mut BTreeMap<Inode, PathBuf>) {
        if let Some(other_name) = made.get(&inode) {
            return fs::hard_link(other_name, path).unwrap();
        }
        let node = &self.nodes[&inode];
        match &node.synced {
            Synced::Bytes(bytes) => {
                File::create_new(path).unwrap().write_all(bytes).unwrap();
                made.insert(inode, path.into());
            }
            Synced::Names(names) => {
                fs::create_dir_all(path).unwrap();
                names.iter().for_each(|(name, &it)| self.put_back(it, &path.join(name), made));
                for (name, target) in
                    node.symlinks.iter().filter(|(it, _)| !names.contains_key(*it))
                {
                    symlink(target, path.join(name)).unwrap();
                }
            }
        }
        fs::set_permissions(path, node.file.metadata().unwrap().permissions()).unwrap();
    }
}

/// Each file below `path`, with its content.
pub fn contents(path: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    match fs::read_dir(path) {
        Ok(entries) => entries.flat_map(|entry| contents(&entry.unwrap().path())).collect(),
        Err(_) => fs::read(path).into_iter().map(|bytes| (path.into(), bytes)).collect(),
    }
}

#[test]
fn a_power_cut_keeps_what_was_synced_and_nothing_else() {
    let root = tempfile::tempdir().unwrap();
    let at = |name: &str| root.path().join(name);
    ["a", "b", "c"].iter().for_each(|name| fs::create_dir(at(name)).unwrap());
    for name in ["a/grown", "a/replaced", "a/deleted", "c/moved"] {
        fs::write(at(name), "old").unwrap();
    }
    let mut platter = Platter::holding(root.path());
    let mut sync = |name| platter.sync(File::open(at(name)).unwrap());

    for name in ["a/grown", "a/staged", "a/unnamed", "b/whole", "b/empty"] {
        fs::write(at(name), "newer").unwrap();
    }
    ["a/staged", "a/unnamed", "b/whole"].into_iter().for_each(&mut sync);
    fs::rename(at("a/staged"), at("a/replaced")).unwrap();
    fs::remove_file(at("a/deleted")).unwrap();
    sync("b");
    fs::rename(at("c/moved"), at("a/moved")).unwrap();
    sync("c");
    platter.lose_the_rest();

    let old = ["a/grown", "a/replaced", "a/deleted", "a/moved"].map(|name| (name, "old"));
    let expected = old.into_iter().chain([("b/whole", "newer"), ("b/empty", "")]);
    assert_eq!(contents(root.path()), expected.map(|(name, it)| (at(name), it.into())).collect());
}
