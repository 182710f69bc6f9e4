//! The principals whose keys or cards are kept in the deployment.

use anyhow::Result;
use gec_client::{Caller, Client};
use gec_os::keyfile;
use gec_records::Name;
use gec_records::card::PartyRole;
use gec_records::event::registry::Role;
use gec_records::json::Encode;
use gec_records::key::PublicKey;
use gec_records::outcome::Code;
use serde_json::json;

use crate::deployment::Deployment;
use crate::party::Card;

/// The principal with its key in `keys/`, which is made if there is none.
pub fn with_key(deployment: &Deployment, id: Name) -> Result<Caller> {
    let path = deployment.key_path(id);
    let signer = if path.exists() { keyfile::load(&path) } else { keyfile::create(&path) }?;
    Ok(Caller { id, signer })
}

/// Registers the holder of a card, unless they are registered with that key already.
pub fn register(
    deployment: &Deployment,
    client: &Client,
    by: &Caller,
    card: &Card,
    role: Role,
) -> Result<()> {
    let key: serde_json::Value = serde_json::from_slice(&PublicKey::Ed25519(card.key()).to_json())?;
    let principal = json!({"principal_id": card.name, "principal_type": role, "key": key});
    let is_known =
        deployment.card_of(card.role, card.name)?.is_some_and(|it| it.key() == card.key());
    match client.call(by, json!({"register_principal": principal})) {
        Err(taken) if is_known && taken.code() == Some(Code::Conflict.as_str()) => {}
        registered => drop(registered?),
    }
    deployment.keep_card(card)
}

/// Removes a principal, and sets its key aside.
pub fn remove(deployment: &Deployment, client: &Client, by: &Caller, name: Name) -> Result<()> {
    let removed = match client.call(by, json!({"remove_principal": {"principal_id": name}})) {
        Err(refusal) if refusal.code() != Some(Code::NotFound.as_str()) => {
            return Err(refusal.into());
        }
        // A run that was killed may have got only as far as the log.
        removed => removed.map(drop),
    };
    for role in [PartyRole::Approver, PartyRole::Agent] {
        let _may_be_missing = std::fs::remove_file(deployment.card_path(role, name));
    }
    // Or adding the name again would bring back a key that may have leaked.
    let path = deployment.key_path(name);
    if path.exists() {
        std::fs::rename(
            &path,
            path.with_added_extension(format!("removed-{}", gec_os::now().millis())),
        )?;
    }
    Ok(removed?)
}
