//! Writing the witnessed log, with all that is needed to verify it.

use std::collections::BTreeSet;
use std::ops::Range;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use gec_audit::export::Writer;
use gec_host::{Excerpt, Files};
use gec_os::file;
use gec_records::checkpoint::{Checkpoint, TreeHead};
use gec_records::entry::{Line, Payload};
use gec_records::event::EventType;
use gec_records::event::privacy::{PrivacySettings, Transfer, may_transfer};
use gec_records::outcome::Code;
use gec_records::{Name, Time};

use crate::deployment::Deployment;
use crate::wait::Watch;

/// How long a running host gets to have the end of its log witnessed.
const WITNESS_PATIENCE: Duration = Duration::from_secs(3);

pub struct Exported {
    pub entries: u64,
    /// The later entries, which were left out.
    pub unwitnessed: u64,
}

/// Less than the whole log.
#[derive(Clone, Copy)]
pub enum Part {
    /// Both ends are included.
    Period { from: Time, until: Time },
    /// What came since the export that had this checkpoint.
    Since(TreeHead),
}

impl Part {
    /// None if it has no limit.
    pub fn period(from: Option<Time>, until: Option<Time>) -> Result<Option<Self>> {
        let is_limited = from.or(until).is_some();
        let (from, until) = (from.unwrap_or(Time::MIN), until.unwrap_or(Time::MAX));
        ensure!(from <= until, "the period ends at {until}, before it begins at {from}");
        Ok(is_limited.then_some(Self::Period { from, until }))
    }

    /// `earlier` is an export, or its checkpoint.
    pub fn since(earlier: &Path) -> Result<Self> {
        let path = if earlier.is_dir() { earlier.join("checkpoint") } else { earlier.into() };
        // It may have come back from a regulator through an editor.
        let text = file::read_text(&path, 1 << 16)?;
        let note: String =
            text.trim().split(['\r', '\n']).flat_map(|line| [line.trim_end(), "\n"]).collect();
        let checkpoint =
            Checkpoint::parse(note.as_bytes()).with_context(|| path.display().to_string())?;
        Ok(Self::Since(checkpoint.head))
    }
}

/// Who gets an export.
#[derive(Clone, Copy)]
pub enum Recipient {
    ThisMachine,
    /// Somebody else, in this jurisdiction.
    Outsider(Option<Name>),
}

/// An export for somebody else, who is in the jurisdiction `to`.
pub fn hand_over(deployment: &Deployment, out: &Path, to: Option<Name>) -> Result<Exported> {
    whole(deployment, out, Recipient::Outsider(to))
}

/// An export that stays on this machine.
pub fn write(deployment: &Deployment, out: &Path) -> Result<Exported> {
    whole(deployment, out, Recipient::ThisMachine)
}

/// It reads only the journal, so it works whether the GEC is running, stopped or unable to start.
fn whole(deployment: &Deployment, out: &Path, recipient: Recipient) -> Result<Exported> {
    let files = deployment.files();
    let (written, size, checkpoint) = await_witness(&files)?;
    if let Recipient::Outsider(to) = recipient {
        let mut residency = Residency::default();
        files.read_log(&checkpoint, |line, _| residency.take(line))?;
        residency.allow(to)?;
    }
    let mut writer = Writer::create(out)?;
    files.read_log::<anyhow::Error>(&checkpoint, |line, attachment| {
        Ok(writer.push(line, attachment)?)
    })?;
    writer.finish(&checkpoint, deployment.trust_text()?.as_bytes())?;
    Ok(Exported { entries: size, unwitnessed: written.saturating_sub(size) })
}

/// Exports part of the log with its context, which comes from the index. Also returns the entries
/// that it has in full.
pub fn part(
    deployment: &Deployment,
    out: &Path,
    part: Part,
    recipient: Recipient,
) -> Result<(Exported, Range<u64>)> {
    let files = deployment.files();
    let (written, ..) = await_witness(&files)?;
    let mut excerpt = Excerpt::open(&files)?;
    let entries = match part {
        Part::Period { from, until } => excerpt.period(from, until)?,
        Part::Since(earlier) => excerpt.since(earlier)?,
    };
    if let Recipient::Outsider(to) = recipient {
        let mut residency = Residency::default();
        excerpt.read(entries.clone(), |line, _| residency.take(line))?;
        residency.allow(to)?;
    }
    let mut writer = Writer::create(out)?;
    let skipped = excerpt.read::<anyhow::Error>(entries.clone(), |line, attachment| {
        Ok(writer.push(line, attachment)?)
    })?;
    let trust = deployment.trust_text()?;
    writer.finish_period(excerpt.checkpoint(), trust.as_bytes(), entries.clone(), &skipped)?;
    let is_to_the_end = entries.end == excerpt.size();
    let unwitnessed = if is_to_the_end { written.saturating_sub(entries.end) } else { 0 };
    Ok((Exported { entries: entries.end - entries.start, unwitnessed }, entries))
}

/// ACGP-5 6.3, before anything is written.
#[derive(Default)]
struct Residency {
    origins: BTreeSet<Name>,
    transfers: Vec<Transfer>,
}

impl Residency {
    fn take(&mut self, line: &[u8]) -> Result<()> {
        if str::from_utf8(line)?.contains(r#""jurisdiction":"#)
            && let Line::Whole(entry) = Line::read(line)?
        {
            let payload: Payload<'_> = entry.payload.decode()?;
            self.origins.extend(payload.jurisdiction.0);
            if payload.event_type == EventType::PrivacyConfigured {
                let settings: PrivacySettings<'_> = payload.record.decode()?;
                self.transfers = settings.transfers.iter().collect();
            }
        }
        Ok(())
    }

    fn allow(self, to: Option<Name>) -> Result<()> {
        for origin in self.origins {
            let to = to.with_context(|| {
                format!("the log has records of {origin}; say with --to where it is going")
            })?;
            if !may_transfer(self.transfers.iter().copied(), origin, to) {
                let detail = format!(
                    "records of {origin} may not go to {to}; `gec privacy set` allows a transfer"
                );
                let code = Code::Residency.to_string();
                bail!(gec_client::Error::Refused { code, detail, acknowledged: false });
            }
        }
        Ok(())
    }
}

/// Returns the size of the log, and the size and text of its newest cosigned checkpoint.
fn await_witness(files: &Files) -> Result<(u64, u64, Vec<u8>)> {
    let nothing = "the log is empty; start the deployment with `gec up`";
    let written = files.head()?.context(nothing)?.size;
    let (watch, started) = (Watch::on(files.directory()), Instant::now());
    let cosigned = loop {
        let cosigned = file::read(files.checkpoint(), 1 << 16)
            .ok()
            .and_then(|note| Some((Checkpoint::parse(&note).ok()?.head.size, note)));
        let is_whole = cosigned.as_ref().is_some_and(|(size, _)| *size >= written);
        if is_whole || started.elapsed() >= WITNESS_PATIENCE {
            break cosigned;
        }
        watch.wait(&[])?;
    };
    let (size, checkpoint) =
        cosigned.context("nothing has been witnessed yet; run `gec up` with the verifier up")?;
    Ok((written, size, checkpoint))
}
