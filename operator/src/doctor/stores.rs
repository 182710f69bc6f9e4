//! What a deployment has stored: whether there is room for more, and whether a boot would take it.

use std::io::Write;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use gec_kia_verifier::{ClientError, KeyStatus};
use gec_os::{file, keyfile};
use gec_records::checkpoint::Checkpoint;
use gec_records::key::{KeyId, Signer};
use gec_runtime::attester::Attester;

use super::deployment::Outcome;
use super::{note, ok};
use crate::deployment::*;
use crate::segments::Place;
use crate::services::open_verifier;

const MIB: u64 = 1 << 20;
const FULL: u64 = MIB;
const NEARLY_FULL: u64 = 256 * MIB;

/// Each directory may be on a disk of its own.
pub(super) fn disks(deployment: &Deployment) -> Outcome {
    let vault = deployment.vault();
    let mut all = [HOST, VERIFIER, TRANSPARENCY].map(|name| deployment.path(name)).to_vec();
    all.extend([vault.keys_dir, vault.master_dir, deployment.dir.clone()]);
    let mut least = (u64::MAX, deployment.dir.clone());
    for directory in all.into_iter().filter(|directory| directory.exists()) {
        let free = file::free_space(&directory)?;
        ensure!(free >= FULL, "the disk under {} is full: make room", directory.display());
        // A quota or a read-only mount shows only in a write. The file never has a name.
        let written = tempfile::tempfile_in(&directory).and_then(|mut it| it.write_all(&[1; 8192]));
        written.with_context(|| format!("nothing can be written in {}", directory.display()))?;
        least = least.min((free, directory));
    }
    let said = format!("{} MiB are free under {}", least.0 / MIB, least.1.display());
    if least.0 < NEARLY_FULL { note(format_args!("only {said}")) } else { ok(said) }
}

/// It reads every page, as a service sooner or later will.
fn check_sqlite(path: &Path) -> Result<()> {
    let check = || {
        let flags = rusqlite::OpenFlags::SQLITE_OPEN_READ_WRITE;
        let db = rusqlite::Connection::open_with_flags(path, flags)?;
        let said: String = db.query_row("PRAGMA quick_check(1)", [], |row| row.get(0))?;
        ensure!(said == "ok", "{said}");
        Ok(())
    };
    let checked = path.exists().then(check).transpose().map(drop);
    checked.with_context(|| format!("{} cannot be used; put a good copy back", path.display()))
}

fn store_of(deployment: &Deployment, service: &str) -> Option<std::path::PathBuf> {
    let path = deployment.path(service).join(service).with_extension("db");
    deployment.config.database.is_none().then_some(path)
}

pub(super) fn vault(deployment: &Deployment) -> Outcome {
    let config = deployment.vault();
    config.ensure_not_lost()?;
    check_sqlite(&config.database())?;
    let status = gec_vault::Status::read(&config, gec_os::now())?;
    ensure!(
        status.missing_masters.is_empty(),
        "{} data keys cannot be read: put master key {} back in {}",
        status.unreadable,
        status.missing_masters.join(", "),
        config.master_dir.display()
    );
    ok(format_args!("{} data keys", status.keys.values().sum::<u64>()))
}

pub(super) fn transparency(deployment: &Deployment) -> Outcome {
    store_of(deployment, TRANSPARENCY).map_or(Ok(()), |path| check_sqlite(&path))?;
    let key = keyfile::load(deployment.service_key(TRANSPARENCY))?.public();
    let (directory, server) = (deployment.path(TRANSPARENCY), deployment.database()?);
    gec_transparency::Service::check_store(&directory, server.as_ref(), key)?;
    ok("it holds all that was logged under its key")
}

/// It reads their names only. `gec segments --check` reads them whole.
pub(super) fn segments(deployment: &Deployment) -> Outcome {
    let all = deployment.files().segments()?;
    let those = |is_in: fn(&Place) -> bool| {
        let some: Vec<_> = all.iter().filter(|segment| is_in(&segment.place)).cloned().collect();
        crate::segments::runs(&some).join(" ")
    };
    let missing = those(|place| *place == Place::Missing);
    ensure!(missing.is_empty(), "{missing}");
    let away = those(|place| matches!(place, Place::Away { .. }));
    let files = deployment.files();
    ensure!(
        away.is_empty() || (files.snapshot().exists() && files.database().exists()),
        "{away} The next boot needs them, since it has no snapshot or no index"
    );
    if away.is_empty() { ok(format_args!("all {} can be reached", all.len())) } else { note(away) }
}

/// What the verifier knows of an instance. None if that is another party's, and does not answer.
fn known(deployment: &Deployment, id: KeyId) -> Result<Option<gec_kia_verifier::Status>> {
    let lost = || format!("the verifier has lost its record of instance {id}; put its store back");
    if !deployment.config.verifier.embedded {
        return match deployment.verifier_client()?.status(id) {
            Err(ClientError::Unreachable(_)) => Ok(None),
            status => status.map(Some).with_context(lost),
        };
    }
    // Opening the verifier would make an empty one.
    ensure!(store_of(deployment, VERIFIER).is_none_or(|path| path.exists()), lost());
    open_verifier(deployment)?.status(id).map(Some).with_context(lost)
}

/// The journal, the key and the policy, against what the verifier will demand of the next boot.
pub(super) fn log(deployment: &Deployment, is_up: bool) -> Outcome {
    let own_store = store_of(deployment, VERIFIER).filter(|_| deployment.config.verifier.embedded);
    own_store.map_or(Ok(()), |path| check_sqlite(&path))?;
    let journal = || -> Result<_> {
        let note = deployment.files().last_checkpoint()?;
        let read = |note| Checkpoint::parse(note).map(|it| (it.instance, it.head));
        Ok(note.as_deref().map(read).transpose()?)
    };
    let listed: Vec<_> = deployment.with_trust(|trust| trust.gec_instance_ids.iter().collect())?;
    let mut last = journal()?;
    let Some(id) = last.map(|(id, _)| id).or(listed.first().copied()) else {
        return ok("it has not begun");
    };
    ensure!(listed.is_empty() || listed.contains(&id), "{TRUST} does not list its instance, {id}");
    if deployment.config.verifier.embedded {
        gec_host::check_clock(gec_os::now(), deployment.files().last_time()?, gec_os::now())?;
    }
    let Some(known) = known(deployment, id)? else {
        return note("it was not compared with the verifier, which does not answer");
    };
    let witnessed = known.witnessed;
    if last.is_none_or(|(_, head)| head.size < witnessed.size) {
        // A running host may have gone on meanwhile.
        last = journal()?;
    }
    let size = last.map_or(0, |(_, head)| head.size);
    ensure!(
        size > witnessed.size || last.map_or(witnessed.size == 0, |(_, head)| head == witnessed),
        "the journal's {size} entries are not the {} that the verifier has witnessed: put the \
         current journal back, or run `gec declare-loss`",
        witnessed.size
    );
    let signed = deployment.signed_policy().map(|(version, _)| version);
    ensure!(
        signed.is_none() || signed >= known.policy_version,
        "{POLICY} is older than the policy in the log; run `gec policy set`"
    );
    // A host that has just booted may not have stored its key yet.
    if deployment.config.platform == Platform::Process && !is_up {
        let is_ordered = known.replaceable_until >= Some(gec_os::now().millis());
        check_unsealed_key(deployment, id, &known.keys, is_ordered)?;
    }
    ok(format_args!("{size} entries, of which {} are witnessed", witnessed.size))
}

/// Only a TPM can tell whether a key that it sealed is sound. On `process` the file is the key.
fn check_unsealed_key(
    deployment: &Deployment,
    instance: KeyId,
    keys: &[KeyStatus],
    is_ordered: bool,
) -> Result<()> {
    let path = deployment.files().sealed_key();
    let stored = if path.exists() { file::read(&path, 1 << 20)? } else { Vec::new() };
    let is_taken = match gec_runtime::process::Unattested.unseal(&stored)? {
        None => is_ordered || keys.last().is_none_or(|key| key.compromised || !key.witnessed),
        Some(secret) => match secret.as_chunks() {
            ([seed, id], []) if *id == instance.0.0 => {
                let own = Signer::from_seed(seed).id();
                let mut from_own = keys.iter().skip_while(|key| key.key_id != own);
                from_own.next().is_some_and(|key| !key.compromised)
                    && from_own.all(|later| !later.witnessed)
            }
            _ => false,
        },
    };
    if !is_taken {
        bail!(
            "{} is not the key in use: put that back, or run `gec replace-machine`",
            path.display()
        );
    }
    Ok(())
}
