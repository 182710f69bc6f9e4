//! The guest's whole file system: the runtime, its libraries and the kernel's modules.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use gec_records::wire;
use object::LittleEndian;
use object::elf::{DT_NEEDED, EM_X86_64, FileHeader64};
use object::read::elf::{FileHeader, ProgramHeader};

use super::ImageError;
use super::cpio::{Archive, Entry};
use crate::file::{self, cannot};
use crate::kernel::Module;

/// The `Unused_bit` of the Zstandard frame header (RFC 8878, 3.1.1.1.1.3), as offset and mask.
pub(crate) const IGNORED_BIT: (usize, u8) = (4, 0x10);

/// Hashing under emulation is slower than decompressing, so a smaller file boots sooner.
const COMPRESSION_LEVEL: i32 = 3;
const MAX_UNPACKED: u64 = 256 << 20;

/// Directories that the dynamic loader searches without being told. The builder's environment has
/// no say in which libraries are taken.
const LIBRARY_DIRS: [&str; 4] =
    ["/usr/lib/x86_64-linux-gnu", "/lib/x86_64-linux-gnu", "/usr/lib64", "/usr/lib"];

/// The first library loads the second at run time, so no ELF header names it.
const TCTI_PLUGIN: (&str, &str) = ("libtss2-tctildr.so.0", "libtss2-tcti-device.so.0");

/// The libraries are taken from under `root`.
pub(crate) fn build(
    runtime: &Path,
    root: &Path,
    modules: Vec<Module>,
    other_files: BTreeMap<String, Vec<u8>>,
) -> Result<Vec<u8>, ImageError> {
    let mut archive = Archive::default();
    archive.add("/dev/console", Entry::CharacterDevice { major: 5, minor: 1 });
    for dir in ["/modules", "/proc", "/sys"] {
        archive.add(dir, Entry::Directory);
    }
    // The runtime loads these in the order of their names.
    for (position, module) in modules.into_iter().enumerate() {
        let path = format!("/modules/{position:02}-{}.ko", module.name);
        archive.add(&path, Entry::File(module.contents));
    }
    other_files.into_iter().for_each(|(path, contents)| archive.add(&path, Entry::File(contents)));
    add_program(&mut archive, runtime, root)?;
    zstd::bulk::compress(&archive.to_bytes(), COMPRESSION_LEVEL).map_err(ImageError::Compress)
}

/// Whether the runtime in this initramfs says when it listens. That of 0.1.0 does not.
pub(super) fn announces(initramfs: &[u8]) -> bool {
    let mut archive = Vec::new();
    zstd::Decoder::new(initramfs)
        .and_then(|decoder| decoder.take(MAX_UNPACKED).read_to_end(&mut archive))
        .is_ok_and(|_| memchr::memmem::find(&archive, wire::READY).is_some())
}

fn add_program(archive: &mut Archive, runtime: &Path, root: &Path) -> Result<(), ImageError> {
    let Links { interpreter, libraries: mut wanted } = add_elf(archive, runtime, "/init")?;
    let mut seen = BTreeSet::new();
    if let Some(interpreter) = interpreter {
        add_elf(archive, &resolve(root, &interpreter)?, &interpreter)?;
        seen.extend(interpreter.rsplit('/').next().map(str::to_owned));
    }
    while let Some(name) = wanted.pop() {
        if !seen.insert(name.clone()) {
            continue;
        }
        if name == TCTI_PLUGIN.0 {
            wanted.push(TCTI_PLUGIN.1.to_owned());
        }
        let mut paths = LIBRARY_DIRS.iter().map(|dir| format!("{dir}/{name}"));
        let found = paths.find(|path| under(root, path).is_file());
        let path = found.ok_or(ImageError::MissingLibrary(name))?;
        wanted.extend(add_elf(archive, &resolve(root, &path)?, &path)?.libraries);
    }
    Ok(())
}

fn under(root: &Path, path: &str) -> PathBuf {
    root.join(path.trim_start_matches('/'))
}

/// Debian's packages have absolute links, which would lead to the builder's own libraries.
fn resolve(root: &Path, path: &str) -> Result<PathBuf, ImageError> {
    let real = |path: &Path| path.canonicalize().map_err(cannot("read", path));
    let path = under(root, path);
    let target = real(&path)?;
    if !target.starts_with(real(root)?) {
        let outside = io::Error::other(format!("it leads out of {}", root.display()));
        return Err(cannot("use", &path)(outside).into());
    }
    Ok(target)
}

fn add_elf(archive: &mut Archive, source: &Path, destination: &str) -> Result<Links, ImageError> {
    let contents = file::read(source)?;
    let links = Links::of(&contents).ok_or_else(|| ImageError::NotElf(PathBuf::from(source)))?;
    archive.add(destination, Entry::File(contents));
    Ok(links)
}

/// What an ELF file needs in order to run. Reading it, unlike `ldd`, executes nothing.
#[derive(Default)]
pub(crate) struct Links {
    interpreter: Option<String>,
    libraries: Vec<String>,
}

impl Links {
    pub fn of(elf: &[u8]) -> Option<Self> {
        let text = |bytes: &[u8]| String::from_utf8(bytes.to_vec()).ok();
        let header = FileHeader64::<LittleEndian>::parse(elf).ok()?;
        if header.e_machine(LittleEndian) != EM_X86_64 {
            return None;
        }
        let mut links = Self::default();
        for segment in header.program_headers(LittleEndian, elf).ok()? {
            if let Some(path) = segment.interpreter(LittleEndian, elf).ok()? {
                links.interpreter = Some(text(path)?);
            }
        }
        let sections = header.sections(LittleEndian, elf).ok()?;
        let dynamic = sections.dynamic_table(LittleEndian, elf).ok()?;
        for entry in dynamic.iter().filter(|entry| entry.tag == DT_NEEDED) {
            links.libraries.push(text(dynamic.string(entry).ok()?)?);
        }
        Some(links)
    }
}
