//! Debian's kernel, unpacked and never installed.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use object::read::elf::ElfFile64;
use object::{LittleEndian, Object, ObjectSection};

use crate::file::{self, FileError};
use crate::package::{self, file_names};
use crate::program::ProgramError;

const METAPACKAGE: &str = "linux-image-6.12-cloud-amd64";
/// Three times the size, and with drivers for physical machines.
const GENERIC: &str = "linux-image-6.12-amd64";

#[derive(Debug, thiserror::Error)]
pub enum KernelError {
    #[error(
        "apt knows no kernel behind {METAPACKAGE}: it needs Debian's archive among its sources, and to reach it"
    )]
    UnknownPackage,
    #[error("cannot fetch apt's lists, to find a kernel: {0}")]
    Lists(ProgramError),
    #[error("{0}; name another cache in GEC_CACHE")]
    Cache(FileError),
    #[error("cannot download {package}: {source}")]
    Download { package: String, source: ProgramError },
    #[error("{} is not an unpacked kernel package with one boot/vmlinuz-*", .0.display())]
    NotAKernel(PathBuf),
    #[error("kernel {release} lacks the module {name}, which the guest needs")]
    MissingModule { release: String, name: String },
    #[error("{} is not an x86-64 kernel module, plain or compressed with xz", .0.display())]
    MalformedModule(PathBuf),
    #[error(transparent)]
    Program(#[from] ProgramError),
    #[error(transparent)]
    File(#[from] FileError),
}

/// An unpacked kernel package.
#[derive(Clone, Debug)]
pub struct Kernel {
    root: PathBuf,
    release: String,
}

pub(crate) struct Module {
    pub name: String,
    pub contents: Vec<u8>,
}

impl Kernel {
    /// The kernel for virtual machines, downloaded into `cache_dir` on first use. It needs no root.
    pub fn fetch(cache_dir: &Path) -> Result<Self, KernelError> {
        Self::at(&package::fetch(cache_dir, METAPACKAGE)?)
    }

    /// As [`Self::fetch`], for an appliance.
    pub fn fetch_generic(cache_dir: &Path) -> Result<Self, KernelError> {
        Self::at(&package::fetch(cache_dir, GENERIC)?)
    }

    /// The kernel in `cache_dir`, if one has been fetched.
    pub(crate) fn cached(cache_dir: &Path) -> Option<Result<Self, KernelError>> {
        Some(cache_dir.join(METAPACKAGE)).filter(|root| root.exists()).map(|root| Self::at(&root))
    }

    /// The kernel that `dpkg-deb -x` unpacked into `dir`.
    pub fn at(dir: &Path) -> Result<Self, KernelError> {
        let names = file_names(&dir.join("boot")).unwrap_or_default();
        let mut releases = names.iter().filter_map(|name| name.strip_prefix("vmlinuz-"));
        match (releases.next(), releases.next()) {
            (Some(release), None) => Ok(Self { root: dir.to_owned(), release: release.to_owned() }),
            _ => Err(KernelError::NotAKernel(dir.to_owned())),
        }
    }

    /// Where the package is unpacked.
    pub fn dir(&self) -> &Path {
        &self.root
    }

    /// As `uname -r` prints it.
    pub fn release(&self) -> &str {
        &self.release
    }

    pub(crate) fn image(&self) -> Result<Vec<u8>, FileError> {
        file::read(&self.root.join(format!("boot/vmlinuz-{}", self.release)))
    }

    /// The modules that provide `drivers`, each after all that it depends on.
    pub(crate) fn modules(&self, drivers: &[&str]) -> Result<Vec<Module>, KernelError> {
        let dir = self.module_dir();
        let loadable = file::read_text(&dir.join("modules.order"))?;
        let built_in = file::read_text(&dir.join("modules.builtin"))?;
        let mut order = LoadOrder {
            release: &self.release,
            dir: &dir,
            loadable: &loadable,
            seen: built_in.lines().map(module_name).collect(),
            modules: Vec::new(),
        };
        drivers.iter().try_for_each(|driver| order.add(driver))?;
        Ok(order.modules)
    }

    /// Those of `names` that this kernel has as modules.
    pub(crate) fn loadable<'a>(&self, names: &[&'a str]) -> Result<Vec<&'a str>, FileError> {
        let order = file::read_text(&self.module_dir().join("modules.order"))?;
        let listed = |name: &&str| order.lines().any(|path| module_name(path) == *name);
        Ok(names.iter().copied().filter(listed).collect())
    }

    /// From Debian 13 on, it is under `/usr`.
    fn module_dir(&self) -> PathBuf {
        let dir = |parent| self.root.join(parent).join(&self.release);
        Some(dir("usr/lib/modules")).filter(|dir| dir.is_dir()).unwrap_or(dir("lib/modules"))
    }
}

struct LoadOrder<'a> {
    release: &'a str,
    dir: &'a Path,
    loadable: &'a str,
    seen: BTreeSet<String>,
    modules: Vec<Module>,
}

impl LoadOrder<'_> {
    fn add(&mut self, name: &str) -> Result<(), KernelError> {
        let name = module_name(name);
        if !self.seen.insert(name.clone()) {
            return Ok(());
        }
        let Some(path) = self.loadable.lines().find(|path| module_name(path) == name) else {
            return Err(KernelError::MissingModule { release: self.release.to_owned(), name });
        };
        let path = self.dir.join(path);
        let contents = read_module(&path)?;
        for dependency in dependencies(&contents).ok_or(KernelError::MalformedModule(path))? {
            self.add(dependency)?;
        }
        self.modules.push(Module { name, contents });
        Ok(())
    }
}

/// `modules.order` names a compressed module without its suffix.
fn read_module(path: &Path) -> Result<Vec<u8>, KernelError> {
    let compressed = path.with_extension("ko.xz");
    if !compressed.exists() {
        return Ok(file::read(path)?);
    }
    let mut module = Vec::new();
    let unpacked = lzma_rs::xz_decompress(&mut &file::read(&compressed)?[..], &mut module);
    unpacked.map(|()| module).map_err(|_| KernelError::MalformedModule(compressed))
}

/// The kernel does not distinguish `-` from `_` in a module's name.
fn module_name(path: &str) -> String {
    let file = path.rsplit_once('/').map_or(path, |(_, file)| file);
    file.trim_end_matches(".ko").replace('-', "_")
}

/// The package has no `modules.dep`, which is written on installation, so ask the module itself.
pub(crate) fn dependencies(module: &[u8]) -> Option<impl Iterator<Item = &str>> {
    Some(module_info(module, "depends")?.first()?.split_terminator(','))
}

/// Each value that a module gives for `key`.
pub(crate) fn module_info<'a>(module: &'a [u8], key: &str) -> Option<Vec<&'a str>> {
    let elf = ElfFile64::<LittleEndian>::parse(module).ok()?;
    let fields = elf.section_by_name(".modinfo")?.data().ok()?.split(|&byte| byte == 0);
    let value = |field| str::from_utf8(field).ok()?.strip_prefix(key)?.strip_prefix('=');
    Some(fields.filter_map(value).collect())
}
