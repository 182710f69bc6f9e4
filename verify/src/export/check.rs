//! Verifies an export, in one pass over its log.

use std::collections::HashSet;
use std::io::{self, BufReader};
use std::path::Path;

use gec_records::checkpoint::{Checkpoint, TreeHead};
use gec_records::json::Encode;
use gec_records::key::Ed25519;
use gec_records::{Digest, Hasher, Uuid};

use super::files::{Files, is_same, unreadable};
use super::layout::{
    self, ALES, CHECKPOINT, EVIDENCE, JWKS, KIA_JWKS, LOG, Manifest, PACKAGE, PERIOD,
    PERIOD_VERSION, SARS, SCITT, SERVICE_KEYS,
};
use crate::carried::{self, Carried};
use crate::finding::Code;
use crate::held::Held;
use crate::inquiry::{Extent, Inquiry, Outcome};
use crate::log::{Completeness, Log, Observer, Taken};
use crate::verify::{Case, Meter};
use crate::{package, text};

pub fn check<'s>(
    case: &mut Case<'_, '_>,
    directory: &Path,
    held: Held,
    carried: Option<Carried<'s>>,
    keep_state: bool,
    observer: Option<&'s mut dyn Observer>,
) -> Outcome {
    let enclosed = directory.join(PACKAGE);
    let enclosed =
        case.source.has(&enclosed).then(|| package::check(case, &enclosed, Held::default(), None));
    let mut package_head = enclosed.as_ref().and_then(|(_, head)| *head);

    let (mut inquiry, mut log) =
        (Inquiry::new(case.trust, Extent::Whole, LOG), Log::new(held, observer));
    let mut files = Files { source: case.source, directory };
    let skipped = read_manifest(&mut inquiry, &mut log, &files);
    if let Some(carried) = carried {
        carry_on(&mut inquiry, &mut log, carried);
    }
    let ales = read_log(&mut inquiry, &mut log, &mut files, &mut case.meter, &mut package_head);
    inquiry.entry = None;
    match ales {
        Ok(ales) => check_ales(&mut inquiry, &files, ales),
        Err(error) => unreadable(&mut inquiry, LOG, Code::FileMissing, &error),
    }
    let note = files.read(&mut inquiry, CHECKPOINT, Code::FileMissing);
    let note = note.as_deref().map(text::plain);
    let checkpoint = note.as_ref().and_then(|note| {
        let parsed = Checkpoint::parse(note.as_bytes());
        parsed.map_err(|error| inquiry.fail_in(CHECKPOINT, Code::FileMalformed, error)).ok()
    });
    if let Some((period, checkpoint)) = log.period.as_ref().zip(checkpoint.as_ref()) {
        let (end, size) = (period.entries.end, checkpoint.head.size);
        let message = format_args!(
            "the period ends before entry {end} of {size}, so no verdict can be carried through it; \
             ask for an export that runs to its checkpoint"
        );
        inquiry.require(inquiry.settled() == 0 || end == size, Code::EarlierGap, message);
        log.chain.skip_to(&mut inquiry, size, skipped.into_iter());
    }
    let known = keep_state.then(|| carried::known(&inquiry.outcome, &log)).flatten();
    let head = log.finish(&mut inquiry);
    if let Some(checkpoint) = &checkpoint {
        log.check_checkpoint(&mut inquiry, CHECKPOINT, checkpoint, head);
    }
    if let Some((head, known)) = head.zip(known) {
        inquiry.outcome.state = carried::state(&inquiry, log.chain.end(head), &known);
    }
    check_keys(&mut inquiry, &files, &log);
    check_names(&mut inquiry, &files, &log);

    if let Some((package, _)) = enclosed {
        if package_head.is_some() {
            inquiry.fail_in(PACKAGE, Code::PackageProof, "the package was not made from this log");
        }
        inquiry.outcome.has_package = package.has_package;
        inquiry.outcome.findings.merge(package.findings);
    }
    inquiry.finish()
}

/// If the export is of a period: says so, and returns the roots of the entries after its last line.
fn read_manifest(inquiry: &mut Inquiry<'_>, log: &mut Log<'_>, files: &Files<'_>) -> Vec<Digest> {
    let is_period = files.source.has(&files.directory.join(PERIOD));
    let Some(bytes) = is_period.then(|| files.read(inquiry, PERIOD, Code::FileMissing)).flatten()
    else {
        return Vec::new();
    };
    let mut canonical = Vec::new();
    let json = text::json(&bytes, &mut canonical).map_err(|error| error.to_string());
    let read =
        json.and_then(|json| match json.get("format_version").map(|it| it.decode::<u64>()) {
            Some(Ok(version)) if version != PERIOD_VERSION => {
                Err(format!("it has version {version}; use a newer program"))
            }
            _ => json.decode::<Manifest<'_>>().map_err(|error| error.to_string()),
        });
    match read {
        Ok(Manifest { first_entry, entries, skipped, .. }) => {
            (inquiry.outcome.extent, log.chain.is_excerpt) = (Extent::Period, true);
            log.period = Some(Completeness::new(first_entry..first_entry.saturating_add(entries)));
            skipped.iter().collect()
        }
        Err(problem) => {
            inquiry.fail_in(PERIOD, Code::FileMalformed, problem);
            Vec::new()
        }
    }
}

/// With the earlier verdict, all of the log is accounted for. After a gap the period stands alone.
fn carry_on<'s>(inquiry: &mut Inquiry<'_>, log: &mut Log<'s>, carried: Carried<'s>) {
    let (first, settled) =
        (log.period.as_ref().map_or(0, |it| it.entries.start), carried.entries());
    if first > settled {
        let message = format_args!(
            "entries {settled} to {} are in neither the earlier verdict nor this export; ask for \
             all that came since that verdict's export",
            first - 1
        );
        return inquiry.fail_in(PERIOD, Code::EarlierGap, message);
    }
    inquiry.outcome.extent = Extent::Whole;
    carried.restore(&mut inquiry.outcome, log);
}

/// Returns a digest of the log's ALEs. `awaited` is cleared if the log passes through it.
fn read_log(
    inquiry: &mut Inquiry<'_>,
    log: &mut Log<'_>,
    files: &mut Files<'_>,
    meter: &mut Meter<'_>,
    awaited: &mut Option<TreeHead>,
) -> io::Result<Digest> {
    let mut ales = Hasher::default();
    let mut scratch = Vec::new();
    each_line(
        *files,
        LOG,
        |done, total| meter.show(done, total),
        |line| {
            if let Some(Taken::Whole(step)) = &log.take(inquiry, line, &mut scratch, files)
                && step.payload.event_type.is_ale()
            {
                ales.update(&step.payload.record.digest().0);
            }
            awaited.take_if(|head| {
                log.chain.size() == Some(head.size) && log.chain.head() == Some(*head)
            });
        },
    )?;
    Ok(ales.finish())
}

fn each_line(
    files: Files<'_>,
    name: &str,
    mut progress: impl FnMut(u64, u64),
    mut take: impl FnMut(&[u8]),
) -> io::Result<()> {
    let ((file, total), mut done) = (files.source.open(&files.directory.join(name))?, 0);
    let (mut reader, mut line) = (BufReader::with_capacity(1 << 16, file), Vec::new());
    while let length @ 1.. = text::read_line(&mut reader, &mut line)? {
        if let line @ [_, ..] = text::trim(&line) {
            take(line);
        }
        done += length as u64;
        progress(done, total);
    }
    Ok(())
}

fn check_ales(inquiry: &mut Inquiry<'_>, files: &Files<'_>, expected: Digest) {
    let (mut found, mut canonical) = (Hasher::default(), Vec::new());
    let read = each_line(
        *files,
        ALES,
        |_, _| {},
        |line| {
            found.update(
                &text::json(line, &mut canonical).map_or(Digest::ZERO, |ale| ale.digest()).0,
            );
        },
    );
    match read {
        Ok(()) if found.finish() == expected => {}
        Ok(()) => {
            inquiry.fail_in(ALES, Code::FileDiffers, "it does not hold exactly the log's ALEs")
        }
        Err(error) => unreadable(inquiry, ALES, Code::FileMissing, &error),
    }
}

fn check_keys(inquiry: &mut Inquiry<'_>, files: &Files<'_>, log: &Log<'_>) {
    let attestations = &log.attestations;
    files.expect(
        inquiry,
        JWKS,
        &layout::jwks(attestations.keys.iter().copied()),
        Code::FileDiffers,
    );
    files.expect(
        inquiry,
        SERVICE_KEYS,
        &layout::service_keys(&attestations.services),
        Code::FileDiffers,
    );

    // The reader's trust file may be newer than the export, and list more verifier keys.
    let Some(bytes) = files.read(inquiry, KIA_JWKS, Code::FileMissing) else { return };
    let mut canonical = Vec::new();
    let listed = text::json(&bytes, &mut canonical).ok().and_then(|json| json.get("keys"));
    let listed = listed.iter().flat_map(|keys| keys.elements());
    let listed: Vec<Ed25519> = listed.filter_map(|key| key.get("x")?.decode().ok()).collect();
    let trusted: HashSet<_> = inquiry.trust.verifier_keys.iter().collect();
    if !is_same(KIA_JWKS, &bytes, &layout::jwks(listed.iter().copied()))
        || !listed.iter().all(|key| trusted.contains(key))
        || !attestations.verifiers.iter().all(|key| listed.contains(key))
    {
        let message = "it must list each verifier key of the log, and only keys of the trust file";
        inquiry.fail_in(KIA_JWKS, Code::FileDiffers, message);
    }
}

fn check_names(inquiry: &mut Inquiry<'_>, files: &Files<'_>, log: &Log<'_>) {
    let sars = &log.sessions.sar_ids;
    let is_for = |ids: &HashSet<Uuid>, folder: &str, name: &str, path: fn(Uuid) -> String| {
        let id = name.split('.').next().and_then(|id| id.parse().ok());
        id.is_some_and(|id| ids.contains(&id) && path(id) == format!("{folder}/{name}"))
    };
    let top = [LOG, ALES, CHECKPOINT, JWKS, KIA_JWKS, PACKAGE, PERIOD, SARS, SCITT, EVIDENCE];
    files.allow_only(inquiry, "", |name| top.contains(&name) || layout::UNREAD.contains(&name));
    files.allow_only(inquiry, SARS, |name| is_for(sars, SARS, name, layout::sar));
    files.allow_only(inquiry, EVIDENCE, |name| {
        is_for(&log.attestations.ids, EVIDENCE, name, layout::attestation)
    });
    files.allow_only(inquiry, SCITT, |name| {
        format!("{SCITT}/{name}") == SERVICE_KEYS
            || is_for(sars, SCITT, name, layout::statement)
            || is_for(sars, SCITT, name, layout::receipt)
    });
}
