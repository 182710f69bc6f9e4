//! Carries out the erasures that the log has asked for (ACGP-5 8.4).
//!
//! An erasure is pending for as long as the vault has its key. Every attempt starts by destroying
//! what has been redacted already, so a crash at any step neither loses nor repeats a redaction.

use std::sync::atomic::Ordering::SeqCst;

use gec_records::Time;
use gec_records::entry::Line;
use gec_records::envelope::{DataKey, Purpose};
use gec_records::wire::Command;
use gec_vault::{Stored, Vault};

use super::follow::catch_up;
use super::{PAGE, joined};
use crate::Error;
use crate::serving::Serving;

pub(super) fn tend(serving: &Serving) -> Result<(), Error> {
    let privacy = &serving.privacy;
    if !privacy.may_have_erasures.swap(false, SeqCst) {
        return Ok(());
    }
    let done = privacy.in_pages(
        |vault, after| vault.for_purpose(Purpose::Erasure, Time::MAX, after, PAGE),
        |pending| pending.iter().try_for_each(|erasure| carry_out(serving, erasure)),
    );
    done.inspect_err(|_| privacy.may_have_erasures.store(true, SeqCst))
}

fn carry_out(serving: &Serving, erasure: &Stored) -> Result<(), Error> {
    let privacy = &serving.privacy;
    // It waits for the boot at which its master key is back.
    let Some(line) = &erasure.line else { return Ok(()) };
    // The key is durable a moment before its entry is.
    while serving.durable.load(SeqCst) <= erasure.sequence {
        serving.pipeline.ask(Command::Tick)?;
    }
    catch_up(serving)?;
    if !privacy.vault().has(erasure.id)? {
        return Ok(());
    }
    let subject = DataKey::from_line(line)?.subjects.iter().next();
    let subject = subject.ok_or_else(|| Error::Stored("an erasure names nobody".into()))?;
    let theirs = |vault: &Vault, after: Option<&Stored>| {
        vault.of_subject(subject, erasure.sequence, after, PAGE)
    };
    privacy.in_pages(theirs, |keys| redact(serving, line, keys))?;
    catch_up(serving)?;

    // What cannot be searched may be theirs too, and would be readable again with its master key.
    let mut withheld = privacy.vault().unsearchable()?;
    privacy.in_pages(theirs, |keys| {
        withheld += keys.len() as u64;
        Ok(())
    })?;
    // An earlier attempt may have deleted keys, and failed to overwrite them.
    privacy.vault().flush()?;
    serving.pipeline.ask(Command::FinishErasure { erasure: line, withheld })?;
    catch_up(serving)
}

fn redact(serving: &Serving, erasure: &[u8], keys: &[Stored]) -> Result<(), Error> {
    let (mut logged, mut strays) = (Vec::new(), Vec::new());
    for key in keys {
        let Some(line) = &key.line else { continue };
        let entry = serving.read(|store| store.entry(key.sequence))?;
        let entry_id = entry.as_deref().map(Line::read).transpose()?.map(|entry| match entry {
            Line::Whole(entry) => entry.entry_id,
            Line::Expired(stub) => stub.entry_id,
        });
        // If a crash kept its entry out of the log, there is no envelope to record the end of.
        match DataKey::from_line(line)?.entry_id.0 == entry_id {
            true => logged.push(key),
            false => strays.push(key.id),
        }
    }
    serving.privacy.vault().erase(&strays)?;
    serving.pipeline.ask(Command::Redact { erasure, keys: &joined(logged) }).map(drop)
}
