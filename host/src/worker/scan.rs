//! Streams a scope's part of the log through the enclave, for a Type 4 report or an Audit Package.

use std::fs::File;
use std::io::{BufWriter, Read, Seek, Write};

use gec_os::{file, lock};
use gec_records::Uuid;
use gec_records::entry::{Entry, Payload, lines};
use gec_records::event::Event;
use gec_records::package::{Scope, Section};
use gec_records::wire::Command;

use super::await_index;
use super::register::register;
use crate::Error;
use crate::serving::Serving;
use crate::store::{Excerpt, Piece};

/// Small enough that requests are not kept waiting behind a piece.
const PIECE_BYTES: usize = 256 << 10;

pub(super) fn tend(serving: &Serving) -> Result<(), Error> {
    let files = &serving.config.files;
    let mut outcome = Ok(());
    for (id, asked) in serving.read(|store| store.pending_jobs())? {
        let asked = Entry::from_line(&asked)?;
        let (scope, is_package) = match asked.payload.decode::<Payload<'_>>()?.event()? {
            Event::PackageRequested(package) => (package.scope, true),
            Event::AuditInitiated(audit) => (audit.scope, false),
            _ => return Err(Error::Stored(format!("entry {} asks for no job", asked.sequence))),
        };
        let id = id.parse()?;
        let ran = run(serving, id, asked.sequence, &scope, is_package);
        match ran.as_ref().is_err_and(Error::is_away) {
            true => lock(&serving.stalled_jobs).insert(id),
            false => lock(&serving.stalled_jobs).remove(&id),
        };
        outcome = outcome.and(ran);
        await_index(serving);
    }
    for found in std::fs::read_dir(files.packages()).into_iter().flatten() {
        let path = found?.path();
        if path.extension().is_some_and(|extension| extension == "statement")
            && register(serving, &std::fs::read(&path)?, None)?.is_none()
        {
            std::fs::remove_file(path)?;
        }
    }
    outcome
}

fn run(
    serving: &Serving,
    job_id: Uuid,
    asked_at: u64,
    scope: &Scope,
    is_package: bool,
) -> Result<(), Error> {
    let files = &serving.config.files;
    serving.hurry();
    while *serving.witnessed.borrow() <= asked_at && !serving.has_ended() {
        std::thread::sleep(std::time::Duration::from_millis(5));
    }
    serving.pipeline.ask(Command::BeginScan { job_id })?;
    let mut excerpt = Excerpt::open(files)?;
    // An older image takes only the whole log.
    let (wanted, named_before) = match serving.log_version {
        ..4 => (std::iter::once(0..excerpt.size()).collect(), 0),
        _ => (excerpt.scope(scope, asked_at)?, asked_at),
    };

    file::create_directory(files.packages())?;
    let mut spools =
        Section::ALL.iter().map(|_| Spool::new(serving, job_id)).collect::<Result<Vec<_>, _>>()?;
    let mut piece = Vec::new();
    let mut send = |piece: &mut Vec<u8>| {
        let selected = serving.pipeline.ask(Command::Scan { lines: &std::mem::take(piece) })?;
        lines(&selected).try_for_each(|line| {
            let spool = line.split_first().and_then(|(digit, item)| {
                Some((spools.get_mut(usize::from(digit.wrapping_sub(b'0')))?, item))
            });
            let (spool, item) =
                spool.ok_or_else(|| Error::Link("an item is of no section".into()))?;
            spool.push(item)
        })
    };
    let mut entries = 0u64;
    excerpt.walk(wanted, named_before, |next| {
        match next {
            Piece::Late { sequence, session } => writeln!(piece, "~{sequence} {session}")?,
            Piece::Line(line, attachment) => {
                if let Some(attachment) = attachment.filter(|_| is_package) {
                    piece.extend([b"+", attachment, b"\n"].concat());
                }
                piece.extend([line, b"\n"].concat());
                entries += 1;
            }
        }
        if piece.len() >= PIECE_BYTES { send(&mut piece) } else { Ok(()) }
    })?;
    send(&mut piece)?;
    serving.pipeline.ask(Command::FinishScan { checkpoint: excerpt.checkpoint() })?;
    tracing::info!(job = %job_id, entries, of = excerpt.size(), "scanned the log");
    if is_package { assemble(serving, job_id, spools) } else { Ok(()) }
}

fn assemble(serving: &Serving, id: Uuid, spools: Vec<Spool>) -> Result<(), Error> {
    let files = &serving.config.files;
    let mut package = File::create(files.package(id, "partial"))?;
    for (&section, spool) in Section::ALL.iter().zip(spools) {
        let mut items = spool.items.into_inner().map_err(|error| error.into_error())?;
        items.rewind()?;
        let mut text = Vec::new();
        while (&items).take(PIECE_BYTES as u64).read_to_end(&mut text)? > 0 {
            package.write_all(
                &serving
                    .pipeline
                    .ask(Command::PackagePart { section, text: &std::mem::take(&mut text) })?,
            )?;
        }
    }
    let (end, statement) = serving.pipeline.run(&[Command::FinishPackage], None)?.answer.pair()?;
    package.write_all(&end)?;
    package.sync_all()?;
    std::fs::rename(files.package(id, "partial"), files.package(id, "json"))?;
    if !statement.is_empty() {
        file::write(files.package(id, "statement"), statement)?;
    }
    Ok(file::sync_directory(files.packages())?)
}

/// One section's items, joined by commas, in a file that has no name.
struct Spool {
    items: BufWriter<File>,
    is_empty: bool,
}

impl Spool {
    fn new(serving: &Serving, id: Uuid) -> Result<Self, Error> {
        let path = serving.config.files.package(id, "spool");
        let file =
            File::options().read(true).write(true).create(true).truncate(true).open(&path)?;
        std::fs::remove_file(path)?;
        Ok(Self { items: BufWriter::new(file), is_empty: true })
    }

    fn push(&mut self, item: &[u8]) -> Result<(), Error> {
        if !std::mem::take(&mut self.is_empty) {
            self.items.write_all(b",")?;
        }
        Ok(self.items.write_all(item)?)
    }
}
