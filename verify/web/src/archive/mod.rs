//! Unpacks an export in memory. It refuses an archive that another tool could unpack as something
//! else, since the reader would then hold files other than those that were verified.

#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::io::{self, BufRead, BufReader, Read};
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use flate2::bufread::{DeflateDecoder, MultiGzDecoder};
use rawzip::{CompressionMethod, ZipArchive};
use tar::EntryType;

pub const USE_PROGRAM: &str = "use the gec-verify program for a record of this size";
const DAMAGED: &str = "the archive is damaged";
const NAME_BYTES: usize = 512;
/// What tar may spend on one entry: its header, extended headers and padding.
const TAR_ENTRY_BYTES: u64 = 2560;
/// File managers leave these beside an export's folder as well as in it.
const LITTER: [&str; 4] = ["__MACOSX", ".DS_Store", "Thumbs.db", "desktop.ini"];

pub type Files = BTreeMap<PathBuf, Arc<[u8]>>;

#[derive(Clone, Copy)]
pub struct Limits {
    /// Of all files together, unpacked.
    pub bytes: u64,
    /// Files and folders.
    pub entries: u64,
}

impl Limits {
    fn admit(self, bytes: u64, entries: u64) -> Result<()> {
        let (most_bytes, most) = (crate::size(self.bytes), self.entries);
        ensure!(bytes <= self.bytes, "it unpacks to more than {most_bytes}; {USE_PROGRAM}");
        ensure!(entries <= most, "it holds more than {most} files and folders; {USE_PROGRAM}");
        Ok(())
    }
}

/// The files, named from the innermost folder that holds them all. `None` if it is no archive.
pub fn unpack(bytes: &[u8], limits: Limits) -> Result<Option<Files>> {
    let mut unpacked = Unpacked { files: Files::new(), limits, bytes: 0, entries: 0 };
    match bytes {
        [b'P', b'K', 3, 4, ..] | [b'P', b'K', 5, 6, ..] => unpacked.zip(bytes)?,
        [0x1f, 0x8b, ..] => unpacked.tar(MultiGzDecoder::new(bytes))?,
        _ if matches!(bytes.get(257..265), Some(b"ustar\x0000" | b"ustar  \0")) => {
            unpacked.tar(bytes)?
        }
        _ => return Ok(None),
    }
    unpacked.finish().map(Some)
}

struct Unpacked {
    files: Files,
    limits: Limits,
    bytes: u64,
    entries: u64,
}

impl Unpacked {
    fn zip(&mut self, bytes: &[u8]) -> Result<()> {
        let archive = ZipArchive::from_slice(bytes).context(DAMAGED)?;
        let (mut packed, mut size, mut entries) = (0u64, 0u64, 0);
        for header in archive.entries() {
            let header = header.context(DAMAGED)?;
            packed = packed.saturating_add(header.compressed_size_hint());
            size = size.saturating_add(header.uncompressed_size_hint());
            entries += 1;
            self.limits.admit(size, entries)?;
        }
        // Entries that share their data could make the work grow as the square of the size.
        ensure!(packed <= bytes.len() as u64 && entries == archive.entries_hint(), DAMAGED);

        for header in archive.entries() {
            let header = header.context(DAMAGED)?;
            let entry = archive.get_entry(header.wayfinder()).context(DAMAGED)?;
            let name = header.file_path().as_bytes();
            ensure!(entry.local_header().file_path().as_bytes() == name, DAMAGED);
            ensure!(!header.flags().is_encrypted(), "it is encrypted; pack it with no password");
            ensure!(!header.mode().is_symlink(), not_plain(name));
            let content: Box<dyn Read> = match header.compression_method() {
                CompressionMethod::STORE => Box::new(entry.data()),
                CompressionMethod::DEFLATE => Box::new(DeflateDecoder::new(entry.data())),
                method => bail!("it is compressed with {method}; pack it with Deflate"),
            };
            let length = header.uncompressed_size_hint();
            self.add(name, false, length, entry.verifying_reader(content))?;
        }
        Ok(())
    }

    fn tar(&mut self, input: impl Read) -> Result<()> {
        // Long names and padding are in no entry's size, so the stream has a bound of its own.
        let mut input = input.take(self.limits.bytes + self.limits.entries * TAR_ENTRY_BYTES);
        let result = self.tar_entries(&mut input);
        if input.limit() == 0 { self.limits.admit(u64::MAX, 0) } else { result }
    }

    fn tar_entries(&mut self, input: &mut impl Read) -> Result<()> {
        for entry in tar::Archive::new(&mut *input).entries().context(DAMAGED)? {
            let entry = entry.context(DAMAGED)?;
            let name = entry.path_bytes().into_owned();
            match entry.header().entry_type() {
                EntryType::Regular => self.add(&name, false, entry.size(), entry)?,
                EntryType::Directory => self.add(&name, true, entry.size(), entry)?,
                EntryType::XGlobalHeader => self.count(entry.size())?,
                _ => bail!(not_plain(&name)),
            }
        }
        // Reading to the end is also what checks gzip's checksum.
        let mut rest = BufReader::new(input);
        while let padding @ [_, ..] = rest.fill_buf().context(DAMAGED)? {
            ensure!(padding.iter().all(|byte| *byte == 0), "something follows the archive's end");
            let length = padding.len();
            rest.consume(length);
        }
        Ok(())
    }

    fn count(&mut self, length: u64) -> Result<()> {
        self.bytes = self.bytes.saturating_add(length);
        self.entries += 1;
        self.limits.admit(self.bytes, self.entries)
    }

    fn add(
        &mut self,
        name: &[u8],
        is_folder: bool,
        length: u64,
        mut from: impl Read,
    ) -> Result<()> {
        self.count(length)?;
        ensure!(name.len() <= NAME_BYTES, "it holds a name of more than {NAME_BYTES} bytes");
        let name = String::from_utf8_lossy(name);
        // Windows PowerShell writes backslashes.
        let separators = ['/', '\\'];
        let parts = name.split(separators).filter(|part| !matches!(*part, "" | "."));
        let is_rooted = name.starts_with(separators) || name.get(1..2) == Some(":");
        ensure!(
            !is_rooted && parts.clone().all(|part| part != ".."),
            "{name:?} leads out of the archive"
        );
        if is_folder || name.ends_with(separators) {
            ensure!(length == 0, DAMAGED);
            return Ok(());
        }
        if parts.clone().any(|part| LITTER.contains(&part))
            || parts.clone().next_back().is_some_and(|last| last.starts_with("._"))
        {
            return Ok(());
        }
        let path: PathBuf = parts.collect();
        ensure!(path.file_name().is_some(), "it holds a file with no name");
        let mut content = crate::zeros(length)?;
        from.read_exact(Arc::make_mut(&mut content)).context(DAMAGED)?;
        ensure!(io::copy(&mut from.take(1), &mut io::sink()).context(DAMAGED)? == 0, DAMAGED);
        ensure!(self.files.insert(path, content).is_none(), "it holds {name:?} twice");
        Ok(())
    }

    fn finish(self) -> Result<Files> {
        // Paths sort by their parts, so what is in a folder comes straight after the folder's name.
        let names = self.files.keys();
        for (name, next) in names.clone().zip(names.clone().skip(1)) {
            ensure!(!next.starts_with(name), "it holds {name:?} as a file and as a folder");
        }
        let (first, last) = names.clone().next().zip(names.last()).context("it holds no files")?;
        let shared = first.ancestors().skip(1).find(|folder| last.starts_with(folder));
        let depth = shared.map_or(0, |folder| folder.iter().count());
        let inner = |(name, content): (PathBuf, _)| (name.iter().skip(depth).collect(), content);
        Ok(self.files.into_iter().map(inner).collect())
    }
}

fn not_plain(name: &[u8]) -> String {
    format!(
        "{:?} is a link or a special file, and an export has none",
        String::from_utf8_lossy(name)
    )
}
