//! Verifies an export, in one pass over its log.

use std::collections::HashSet;
use std::io::{self, BufReader};
use std::path::Path;

use gec_records::anchors::Trust;
use gec_records::checkpoint::{Checkpoint, TreeHead};
use gec_records::json::Encode;
use gec_records::key::Ed25519;
use gec_records::{Digest, Hasher, Uuid};

use super::files::{Files, is_same, unreadable};
use super::layout::{
    self, ALES, CHECKPOINT, EVIDENCE, JWKS, KIA_JWKS, LOG, PACKAGE, SARS, SCITT, SERVICE_KEYS,
};
use crate::finding::Code;
use crate::inquiry::{Extent, Inquiry, Outcome};
use crate::log::Observer;
use crate::log::{Chain, Log, Taken};
use crate::verify::Meter;
use crate::{package, text};

pub fn check(
    directory: &Path,
    trust: Trust<'_>,
    meter: &mut Meter<'_>,
    observer: Option<&mut dyn Observer>,
) -> Outcome {
    let enclosed = directory.join(PACKAGE);
    let enclosed =
        enclosed.symlink_metadata().is_ok().then(|| package::check(&enclosed, trust, meter, None));
    let mut package_head = enclosed.as_ref().and_then(|(_, head)| *head);

    let (mut inquiry, mut log) = (Inquiry::new(trust, Extent::Whole, LOG), Log::new(observer));
    let mut files = Files(directory);
    let ales = read_log(&mut inquiry, &mut log, &mut files, meter, &mut package_head);
    inquiry.entry = None;
    match ales {
        Ok(ales) => check_ales(&mut inquiry, directory, ales),
        Err(error) => unreadable(&mut inquiry, LOG, Code::FileMissing, &error),
    }
    let head = log.finish(&mut inquiry);
    if let Some(note) = files.read(&mut inquiry, CHECKPOINT, Code::FileMissing) {
        let key = log.attestations.in_force().map(|attested| attested.signatory.key);
        match Checkpoint::parse(text::plain(&note).as_bytes()) {
            Ok(checkpoint) => {
                Chain::check_checkpoint(&mut inquiry, CHECKPOINT, &checkpoint, head, key)
            }
            Err(error) => inquiry.fail_in(CHECKPOINT, Code::FileMalformed, error),
        }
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
        &files.0.join(LOG),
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
    path: &Path,
    mut progress: impl FnMut(u64, u64),
    mut take: impl FnMut(&[u8]),
) -> io::Result<()> {
    let file = text::open(path)?;
    let (mut done, total) = (0, file.metadata()?.len());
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

fn check_ales(inquiry: &mut Inquiry<'_>, directory: &Path, expected: Digest) {
    let (mut found, mut canonical) = (Hasher::default(), Vec::new());
    let read = each_line(
        &directory.join(ALES),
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
    let top = [LOG, ALES, CHECKPOINT, JWKS, KIA_JWKS, PACKAGE, SARS, SCITT, EVIDENCE];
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
