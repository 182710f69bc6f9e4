//! Taking up the cards of other parties.

use anyhow::{Context, Result, bail, ensure};
use gec_client::{Caller, Client};
use gec_records::card::PartyRole;
use gec_records::event::registry::Role;
use gec_records::outcome::Code;

use crate::deployment::{ANCHORS, Anchoring, Deployment, TRANSPARENCY, VERIFIER};
use crate::party::{self, Card};
use crate::principal;

/// Puts services in the anchors, or their new keys, and moves to an image that measures them.
pub fn accept(deployment: &mut Deployment, mut anchoring: Anchoring) -> Result<()> {
    let mut moved = Vec::new();
    for card in &mut anchoring.cards {
        let earlier = deployment.card_of(card.role, card.name)?;
        earlier.as_ref().map_or(Ok(()), |earlier| card.succeed(earlier))?;
        let is_elsewhere = earlier
            .is_none_or(|it| (it.url, it.tls_root) != (card.url.clone(), card.tls_root.clone()));
        match card.role {
            PartyRole::Verifier if is_elsewhere => moved.push(VERIFIER),
            PartyRole::Transparency if is_elsewhere => moved.push(TRANSPARENCY),
            _ => {}
        }
    }
    let mut anchors = serde_json::from_slice(&deployment.read_json(ANCHORS)?)?;
    let knows_witnessing = deployment.with_anchors(|anchors| anchors.witnessing.0.is_some())?;
    anchoring.apply(&mut anchors)?;
    if !moved.is_empty() {
        super::ensure_stopped(deployment)?;
    }
    let mut verifiers = anchoring.cards.iter().filter(|card| card.role == PartyRole::Verifier);
    if let Some(card) = verifiers.next().filter(|_| moved.contains(&VERIFIER)) {
        ensure_known(deployment, card)?;
    }
    ensure!(
        knows_witnessing || deployment.boots_this_runtime()?,
        "the image may be of a gec that knows no witnesses; run `gec image upgrade` first"
    );

    let _pause = deployment.pause()?;
    deployment.change(|new| {
        new.reach(&anchoring)?;
        new.write_json(ANCHORS, &anchors)?;
        new.trust_anchors()?;
        new.refresh_image()?;
        // The embedded service has signed its last.
        moved.iter().try_for_each(|service| new.stage()?.remove(&new.service_key(service)))
    })?;
    *deployment = Deployment::open(&deployment.dir)?;
    Ok(())
}

/// A verifier that has never heard of a running instance would refuse its key.
fn ensure_known(deployment: &Deployment, verifier: &Card) -> Result<()> {
    let Ok(instance) = deployment.instance() else { return Ok(()) };
    let asked = gec_kia_verifier::Client::new(party::connect(verifier)?).status(instance);
    asked.map(drop).context(
        "nothing was changed: the new verifier must be serving, and know this instance. \
         `gec party init verifier --import` takes over the old one's store",
    )
}

/// Registers an approver or an agent under the key of their card, in place of any other. The log
/// shows a change of key, and raises an alert.
pub fn rekey(deployment: &Deployment, client: &Client, by: &Caller, mut card: Card) -> Result<()> {
    let role = match card.role {
        PartyRole::Approver => Role::Hem,
        PartyRole::Agent => Role::Agent,
        other => bail!("`{}` has the role `{other}`, and is not a principal", card.name),
    };
    let earlier = deployment.card_of(card.role, card.name)?;
    earlier.as_ref().map_or(Ok(()), |earlier| card.succeed(earlier))?;
    match principal::register(deployment, client, by, &card, role) {
        Err(taken) if crate::refusal_code(&taken).as_deref() == Some(Code::Conflict.as_str()) => {
            // Only one that is known to have this role, so that a card cannot take an operator's name.
            ensure!(
                earlier.is_some(),
                "`{}` is registered without a card; `gec principal remove` frees the name",
                card.name
            );
            principal::remove(deployment, client, by, card.name)?;
            principal::register(deployment, client, by, &card, role)
        }
        registered => registered,
    }
}
