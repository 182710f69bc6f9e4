//! Erasing and reading personal data, and changing the keys that protect it.

use anyhow::{Context, Result, ensure};
use gec_client::{Caller, Client};
use gec_vault::Vault;
use serde_json::{Value, json};

use crate::deployment::Deployment;
use crate::listing::is_full_page;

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

/// Begins a change of the vault's keys, and rewraps the data keys. The host boots again afterwards,
/// and logs what was done.
pub fn change_vault(
    deployment: &Deployment,
    begin: impl FnOnce(&mut Vault) -> Result<()>,
    progress: impl Fn(),
) -> Result<()> {
    let _pause = deployment.pause()?;
    let mut vault = Vault::open(&deployment.vault(), gec_os::now())?;
    begin(&mut vault)?;
    while vault.rewrap(gec_os::now())? {
        progress();
    }
    Ok(())
}
