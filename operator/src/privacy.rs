//! Erasing and reading personal data, and changing the keys that protect it.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use gec_client::{Caller, Client};
pub use gec_host::VaultChange;
use gec_os::file::{self, Lock};
use gec_vault::{Status, Vault};
use serde_json::{Value, json};

use crate::deployment::Deployment;
use crate::listing::is_full_page;

/// How long a host may do nothing about a change of the vault's keys.
const PATIENCE: Duration = Duration::from_secs(15);

pub struct Erasure {
    pub keys_destroyed: u64,
    pub keys_withheld: u64,
    /// The record that the enclave signed.
    pub proof: Value,
}

/// The counts come from the record that the enclave signed, and not from the host.
pub fn erase(client: &Client, operator: &Caller, subject: &str, reason: &str) -> Result<Erasure> {
    let answer =
        client.batch(operator, &[json!({"erase": {"subject": subject, "reason": reason}})])?;
    let (id, record) = (&answer.result(0)?["erasure_id"], &answer.rows[0][0]["payload"]["record"]);
    ensure!(record["erasure_id"] == *id, "the host sent no proof that erasure {id} is complete");
    client.check_record(record).context("the proof of the erasure")?;
    let count = |name| record[name].as_u64().context("the host sent another record as the proof");
    let (keys_destroyed, keys_withheld) = (count("keys_destroyed")?, count("keys_withheld")?);
    Ok(Erasure { keys_destroyed, keys_withheld, proof: record.clone() })
}

/// Reads every page of a `read_personal_data` operation.
pub fn read_originals(client: &Client, reader: &Caller, mut asked: Value) -> Result<Vec<Value>> {
    let mut entries = Vec::new();
    loop {
        let answer = client.batch(reader, &[json!({"read_personal_data": asked})])?;
        answer.result(0)?;
        let page = answer.rows[0].as_array().context("the host sent no rows")?;
        entries.extend_from_slice(page);
        let is_full = is_full_page(page, 1000);
        match page.last().and_then(|last| last["sequence"].as_u64()) {
            Some(last)
                if is_full
                    && asked["sequence"].is_null()
                    && Some(last) >= asked["from_sequence"].as_u64() =>
            {
                asked["from_sequence"] = last.saturating_add(1).into()
            }
            _ => return Ok(entries),
        }
    }
}

/// Changes the vault's keys, and rewraps the data keys. A running host does it while it serves.
///
/// Otherwise it is done here, with any host paused, and logged at the next boot. That is also the
/// way when something is amiss, since it takes up the files as they are now and can say what.
pub fn change_vault(
    deployment: &Deployment,
    change: VaultChange,
    abandon_unreadable: bool,
    progress: impl Fn(),
) -> Result<()> {
    let (config, files) = (deployment.vault(), deployment.files());
    file::create_directory(files.directory())?;
    let _only_one = Lock::wait(files.directory().join("vault-request.lock"))?;
    let (request, status) = (files.vault_request(), Status::read(&config, gec_os::now())?);
    let is_usual =
        status.missing_masters.is_empty() && status.provider == config.provider().as_str();
    let is_asked = is_usual && deployment.obstacle().is_ok_and(|it| it.is_none());
    if is_asked {
        request.make(change)?;
        let mut last = (request.touched_at(), Instant::now());
        while last.1.elapsed() < PATIENCE {
            match request.touched_at() {
                None => return Ok(()),
                touched if touched != last.0 => last = (touched, Instant::now()),
                _ => {}
            }
            progress();
            std::thread::sleep(Duration::from_millis(20));
        }
        tracing::warn!("the host is not getting on with it, and is paused for the rest");
    }
    let pause = deployment.pause()?;
    let is_untouched = request.withdraw(&pause) || !is_asked;
    let mut vault = Vault::open(&config, gec_os::now())?;
    match change {
        _ if !is_untouched => {}
        VaultChange::Rotate => vault.rotate(gec_os::now())?,
        VaultChange::Revoke => match vault.revoke(gec_os::now(), abandon_unreadable) {
            refused @ Err(gec_vault::Error::Unreadable(_)) => {
                refused.context("put the master key back, or give --abandon-unreadable")?
            }
            other => other?,
        },
    }
    while vault.rewrap(gec_os::now())? {
        progress();
    }
    Ok(())
}
