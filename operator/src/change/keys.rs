//! Replacing keys and certificates.

use anyhow::{Context, Result, ensure};
use gec_os::keyfile;
use gec_records::Time;
use gec_records::anchors::TransparencyService;
use gec_records::attestation::{Order, OrderKind};
use gec_records::json::Encode;
use gec_records::key::{KeyId, PublicKey};
use gec_records::request::ROOT_OPERATOR;

use super::order;
use crate::deployment::*;
use crate::services::with_verifier;

#[derive(Clone, Copy)]
#[cfg_attr(feature = "clap", derive(clap::ValueEnum))]
pub enum Holder {
    Gec,
    Operator,
    Verifier,
    Transparency,
}

/// Returns the new key. The GEC makes its own, at its next boot.
pub fn rotate(deployment: &Deployment, holder: Holder) -> Result<Option<KeyId>> {
    let _pause = deployment.pause()?;
    deployment.change(|new| match holder {
        Holder::Gec => {
            // Without evidence, only the operator's word tells a successor from an impostor.
            if new.config.platform == Platform::Process {
                order(new, OrderKind::ReplaceMachine, "the key was rotated", |order| order)?;
            }
            new.stage()?.remove(&new.files().sealed_key()).map(|()| None)
        }
        Holder::Operator => rotate_operator_key(new).map(Some),
        Holder::Verifier => rotate_service_key(new, true).map(Some),
        Holder::Transparency => rotate_service_key(new, false).map(Some),
    })
}

/// Makes a new certificate under a new CA, for this machine and `names`.
pub fn renew_tls(deployment: &Deployment, names: &[String]) -> Result<()> {
    let _pause = deployment.pause()?;
    // A running host would boot again, and not believe its own verifier.
    super::ensure_stopped(deployment)?;
    deployment.make_certificates(names)
}

/// Returns the key that it declared, by default the one in use. That one is replaced too.
pub fn declare_compromise(
    deployment: &Deployment,
    key_id: Option<KeyId>,
    since: Time,
    reason: &str,
) -> Result<KeyId> {
    let _pause = deployment.pause()?;
    let status =
        with_verifier(deployment, |verifier| Ok(verifier.status(deployment.instance()?)?))?;
    let newest = status.keys.last().context("the instance has no key")?.key_id;
    let key_id = key_id.unwrap_or(newest);
    let is_witnessed = key_id != newest || deployment.files().head()? == Some(status.witnessed);
    ensure!(
        is_witnessed,
        "the end of the log is not witnessed, and could not be afterwards; run `gec up` \
                 first"
    );
    deployment.change(|new| {
        order(new, OrderKind::DeclareCompromise, reason, |order| Order {
            key_id: key_id.into(),
            compromised_at: since.into(),
            ..order
        })?;
        if key_id == newest {
            new.stage()?.remove(&new.files().sealed_key())?;
        }
        Ok(key_id)
    })
}

fn rotate_operator_key(deployment: &Deployment) -> Result<KeyId> {
    let (_, policies) = deployment.signed_policy().context("the signed policy cannot be read")?;
    let key = keyfile::create(deployment.target(key_name(ROOT_OPERATOR))?)?.public();
    deployment.trust("operator_keys", &key)?;
    deployment.edit(ANCHORS, |anchors| anchors["operator"] = key.to_string().into())?;
    deployment.sign_policy(&policies)?;
    deployment.refresh_image()?;
    Ok(key.id())
}

fn rotate_service_key(deployment: &Deployment, is_verifier: bool) -> Result<KeyId> {
    let service = if is_verifier { VERIFIER } else { TRANSPARENCY };
    ensure!(
        deployment.service_key(service).exists(),
        "the {service}'s key is not in this deployment; run `gec party rotate` where it is"
    );
    let key = keyfile::create(deployment.target(service_key_name(service))?)?.public();
    let (list, member, trusted) = match is_verifier {
        true => ("verifier_keys", "verifier", key.to_json()),
        false => {
            let with_key = |old: &TransparencyService<'_>| {
                TransparencyService { key: PublicKey::Ed25519(key), ..*old }.to_json()
            };
            (
                "transparency_services",
                "transparency",
                deployment.with_anchors(|anchors| with_key(&anchors.transparency))?,
            )
        }
    };
    deployment.trust(list, &gec_records::json::Json::assume_canonical(&trusted)?)?;
    let anchor = serde_json::from_slice(&trusted)?;
    deployment.edit(ANCHORS, |anchors| anchors[member] = anchor)?;
    deployment.refresh_image().map(|()| key.id())
}
