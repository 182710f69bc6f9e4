//! The steps that change what the enclave boots with. Each pauses a running host, which then boots
//! again by itself. On a stopped deployment they take effect at its next start. Each is all or
//! nothing, even if it is killed.

mod keys;
mod parties;

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use gec_records::attestation::{Order, OrderKind};
use gec_records::checkpoint::TreeHead;
use gec_records::json::{Encode, Omit, Text};
use gec_records::jws::{self, TokenType};
use gec_records::{Base64, Digest};
use serde_json::Value;

pub use self::keys::{Holder, declare_compromise, renew_tls, rotate};
pub use self::parties::{accept, rekey};
use crate::deployment::*;
use crate::services::with_verifier;

/// Builds an image of `code`, by default the runtime beside this program, and approves it.
pub fn upgrade_image(
    deployment: &Deployment,
    code: Option<Code<'_>>,
    withdraw_others: bool,
) -> Result<()> {
    ensure!(deployment.config.platform != Platform::Process, "the `process` platform has no image");
    let beside = if code.is_none() { runtime_path()? } else { PathBuf::new() };
    let code = code.unwrap_or(Code::Runtime(&beside));
    let _pause = deployment.pause()?;
    deployment.change(|new| {
        let signed = new.replace_image(code)?.unwrap_or_default();
        let corim: Value = serde_json::from_slice(&Base64::Plain(&signed).to_json())?;
        new.edit(TRUST, |trust| {
            for image in trust["images"].as_array_mut().into_iter().flatten() {
                if withdraw_others && image["corim"] != corim && image["withdrawn_at"].is_null() {
                    image["withdrawn_at"] = gec_os::now().to_string().into();
                }
            }
        })
    })
}

/// Has the verifier certify one successor key from another machine.
pub fn replace_machine(deployment: &Deployment, reason: &str) -> Result<()> {
    let _pause = deployment.pause()?;
    deployment.change(|new| {
        order(new, OrderKind::ReplaceMachine, reason, |order| order)?;
        new.has_software_tpm().then(|| new.manufacture_tpm()).transpose()?;
        new.stage()?.remove(&new.files().sealed_key())
    })
}

pub struct Loss {
    /// How many entries are left.
    pub remaining: u64,
    /// If not, only the database shows the loss.
    pub was_witnessed: bool,
}

/// Goes on from the log that is left. With `cut_at_damage`, what follows any damage is given up too.
pub fn declare_loss(deployment: &Deployment, reason: &str, cut_at_damage: bool) -> Result<Loss> {
    let (pause, files) = (deployment.pause()?, deployment.files());
    files.mend_journal(&pause)?;
    if cut_at_damage {
        files.cut_at_damage(&pause)?;
    }
    files.check_journal().context("nothing was declared; without a backup, use --cut-at-damage")?;
    let remaining = files.head()?.unwrap_or(TreeHead { size: 0, root: Digest::of(&[]) });
    let declare = |new: &Deployment| {
        gec_os::file::create_directory(new.target(HOST)?)?;
        gec_host::Files::in_directory(new.target(HOST)?).declare_loss(remaining.size)?;
        [files.snapshot(), files.checkpoint()].iter().try_for_each(|old| new.stage()?.remove(old))
    };
    let ordered = deployment.change(|new| {
        let complete = |order| Order { remaining: remaining.into(), ..order };
        order(new, OrderKind::DeclareLoss, reason, complete).and_then(|()| declare(new))
    });
    // The verifier takes no order about entries that it never saw.
    let is_only_in_database = |refusal: &anyhow::Error| -> Result<bool> {
        let was_unseen = refusal.to_string().contains(gec_kia_verifier::NOTHING_WITNESSED_IS_LOST);
        let Some(server) = deployment.database()?.filter(|_| was_unseen) else { return Ok(false) };
        Ok(files.missing_from_journal(&server, &pause)? > 0)
    };
    let was_witnessed = match ordered {
        Ok(()) => true,
        Err(refusal) if is_only_in_database(&refusal)? => {
            deployment.change(|new| declare(new)).map(|()| false)?
        }
        Err(refusal) => return Err(refusal),
    };
    Ok(Loss { remaining: remaining.size, was_witnessed })
}

/// Makes an order part of the change that is being prepared.
fn order<'a>(
    deployment: &Deployment,
    kind: OrderKind,
    reason: &'a str,
    complete: impl FnOnce(Order<'a>) -> Order<'a>,
) -> Result<()> {
    let order = complete(Order {
        kind,
        jti: gec_client::new_uuid(),
        iat: gec_os::now().seconds(),
        gec_instance_id: deployment.instance()?,
        reason: Text::new(reason),
        key_id: Omit::NONE,
        compromised_at: Omit::NONE,
        remaining: Omit::NONE,
    });
    let token = jws::token(TokenType::Order, None, &order, &deployment.operator()?.signer);
    // Once it is sent the change cannot be given up, so a verifier that is down is found out first.
    with_verifier(deployment, |verifier| Ok(verifier.health()?))?;
    deployment.stage()?.add_order(&token)
}

/// For a change that a running host would not take up.
fn ensure_stopped(deployment: &Deployment) -> Result<()> {
    let host =
        gec_transport::http::Client::new(&deployment.config.host.url, Some(&deployment.ca()));
    ensure!(!host.is_ok_and(|host| host.get("/healthz").is_ok()), "stop the deployment first");
    Ok(())
}
