//! What the regulator's page runs: from the files that a reader chose to the report.

#![deny(clippy::unwrap_used, clippy::expect_used, clippy::panic, clippy::indexing_slicing)]

mod archive;
// Its import is given by the page, so a test program could not be linked with it.
#[cfg(not(test))]
mod exports;

use std::io::ErrorKind;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, ensure};
use gec_audit::document::{self, Document};
use gec_audit::{Demands, Options, Progress, Source, Unreadable, Verdict};

use self::archive::{Files, Limits};

/// An archive and its content are in memory together, and WebAssembly has 4 GiB of that.
const LIMITS: Limits = Limits { bytes: 1 << 30, entries: 200_000 };
const BOM: &[u8] = b"\xef\xbb\xbf";
const WANTED: &str = "choose an Audit Package, or an export as a .zip, .tar or .tar.gz archive";

#[derive(Clone, Copy, PartialEq)]
pub enum Role {
    Record,
    Trust,
    Checkpoint,
    Acknowledgements,
}

pub struct Chosen {
    role: Role,
    name: String,
    bytes: Arc<[u8]>,
}

impl Chosen {
    /// Room for a file, so that one that is too large is refused before it is read.
    pub fn blank(role: Role, name: String, length: u64) -> Result<Self> {
        let limit = match role {
            Role::Record => LIMITS.bytes,
            Role::Trust => 8 << 20,
            Role::Checkpoint => 1 << 18,
            Role::Acknowledgements => 256 << 20,
        };
        let advice = match role {
            Role::Record => archive::USE_PROGRAM,
            _ => "check that it is the right file",
        };
        ensure!(length <= limit, "{name}: it is larger than {}; {advice}", size(limit));
        Ok(Self { role, name, bytes: zeros(length)? })
    }

    pub fn bytes_mut(&mut self) -> Option<&mut [u8]> {
        Arc::get_mut(&mut self.bytes)
    }
}

/// The verdict, and the report as HTML.
pub fn verify(
    mut chosen: Vec<Chosen>,
    require_hardware: bool,
    require_independent: bool,
    progress: &dyn Fn(Progress),
) -> Result<(Verdict, Vec<u8>)> {
    let mut take = |role| chosen.extract_if(.., |file| file.role == role).collect::<Vec<_>>();
    let named = |file: Chosen| (file.name, file.bytes.to_vec());
    let mut demands = Demands::default();
    demands.require_independent = require_independent;
    demands.checkpoints = take(Role::Checkpoint).into_iter().map(named).collect();
    demands.acknowledgements = take(Role::Acknowledgements).into_iter().map(named).collect();
    let trust = take(Role::Trust).pop().context("choose a trust file")?;
    let trust = read_trust(trust).context("the trust file cannot be read")?;

    let Chosen { name, bytes, .. } = take(Role::Record).pop().context(WANTED)?;
    let path = Path::new(&name);
    let files = read_record(path, bytes).with_context(|| name.clone())?;
    let options = Options { require_hardware, progress: Some(progress), report: None };
    gec_audit::verify_to_html(Source::Memory(&files), path, trust.as_bytes(), options, &demands)
        .map_err(|error| match error {
            // Its own advice is for a command line.
            Unreadable::Path { source, .. } if source.kind() == ErrorKind::Other => {
                anyhow!("{name}: {source}; {WANTED}")
            }
            error => anyhow!("{error}"),
        })
}

fn read_trust(Chosen { name, bytes, .. }: Chosen) -> Result<String> {
    let text = as_utf8(bytes).and_then(|bytes| String::from_utf8(bytes.to_vec()).ok());
    let text = text.with_context(|| format!("{name}: it is not text"))?;
    let text = text.trim_start_matches('\u{feff}').to_owned();
    Document::parse(Path::new(&name), text.clone())?.check(document::TRUST)?;
    Ok(text)
}

/// A package is put at `path`, and an export's files below it.
fn read_record(path: &Path, bytes: Arc<[u8]>) -> Result<Files> {
    if let Some(files) = archive::unpack(&bytes, LIMITS)? {
        return Ok(files.into_iter().map(|(name, bytes)| (path.join(name), bytes)).collect());
    }
    let is_object =
        |text: &[u8]| text.strip_prefix(BOM).unwrap_or(text).trim_ascii_start().starts_with(b"{");
    let package = as_utf8(bytes).filter(|text| is_object(text));
    let package =
        package.with_context(|| format!("it is not a package or an archive; {WANTED}"))?;
    Ok(Files::from([(path.to_owned(), package)]))
}

/// Converts what begins as JSON does in UTF-16, and leaves anything else as it is.
fn as_utf8(bytes: Arc<[u8]>) -> Option<Arc<[u8]>> {
    let unit = match *bytes {
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => u16::from_le_bytes,
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => u16::from_be_bytes,
        _ => return Some(bytes),
    };
    let (pairs, []) = bytes.as_chunks() else { return None };
    let text: Result<String, _> = char::decode_utf16(pairs.iter().copied().map(unit)).collect();
    Some(text.ok()?.into_bytes().into())
}

/// Made in place: by way of a `Vec`, a large file would be in memory twice.
fn zeros(length: u64) -> Result<Arc<[u8]>> {
    Ok(std::iter::repeat_n(0, length.try_into()?).collect())
}

fn size(bytes: u64) -> String {
    match bytes {
        0x4000_0000.. => format!("{} GiB", bytes >> 30),
        0x10_0000.. => format!("{} MiB", bytes >> 20),
        _ => format!("{} KiB", bytes >> 10),
    }
}
