//! The operations that change what the enclave boots with. Each pauses a running host, which then
//! boots again by itself; on a stopped deployment they take effect at the next `gec up`.

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use gec_records::anchors::TransparencyService;
use gec_records::attestation::{Order, OrderKind};
use gec_records::checkpoint::TreeHead;
use gec_records::json::{Encode, Omit, Text};
use gec_records::jws::{self, TokenType};
use gec_records::key::{KeyId, PublicKey};
use gec_records::{Base64, Digest, Time};
use gec_service::{file, keyfile};
use serde_json::Value;

use super::Report;
use crate::deployment::*;
use crate::services::with_verifier;

#[derive(clap::Args)]
pub struct Reason {
    /// Why. It goes in the log, and every verification shows it
    #[arg(long, value_name = "TEXT")]
    pub reason: String,
}

#[derive(clap::Subcommand)]
pub enum Image {
    /// Build an image, approve its predicted measurements, and move to it under a successor key
    #[command(after_help = "Example:\n  gec image upgrade --withdraw-others")]
    Upgrade {
        /// The runtime to put in it. By default, the gec-enclave beside this program
        #[arg(long, value_name = "FILE")]
        runtime: Option<PathBuf>,
        /// Withdraw every other image. What they have already signed stays valid
        #[arg(long)]
        withdraw_others: bool,
    },
}

pub fn image(
    deployment: &Deployment,
    Image::Upgrade { runtime, withdraw_others }: Image,
) -> Result<Report> {
    ensure!(deployment.config.platform != Platform::Process, "the `process` platform has no image");
    let runtime = runtime.map_or_else(runtime_path, Ok)?;
    let _pause = deployment.pause()?;
    let corim: Value =
        serde_json::from_slice(&Base64::Plain(&deployment.replace_image(&runtime)?).to_json())?;
    deployment.edit(TRUST, |trust| {
        for image in trust["images"].as_array_mut().into_iter().flatten() {
            if withdraw_others && image["corim"] != corim && image["withdrawn_at"].is_null() {
                image["withdrawn_at"] = gec_service::now().to_string().into();
            }
        }
    })?;
    Ok(Report::done(
        "Approved the new image. Give regulators and any outside verifier the new trust.json.",
    ))
}

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Holder {
    Gec,
    Operator,
    Verifier,
    Transparency,
}

#[derive(clap::Subcommand)]
pub enum Key {
    /// Replace a key. What the old one signed stays valid
    #[command(after_help = "Example:\n  gec key rotate verifier")]
    Rotate {
        #[arg(value_enum, default_value = "gec")]
        holder: Holder,
    },
    /// Make a new TLS certificate, under a new CA
    #[command(after_help = "Example:\n  gec key renew-tls --tls-name gec.example")]
    RenewTls {
        /// A name or address besides those of this machine, as for `gec init`
        #[arg(long = "tls-name", value_name = "NAME")]
        tls_names: Vec<String>,
    },
    /// Declare one of the GEC's keys compromised, and replace it if it is in use
    #[command(
        after_help = "Example:\n  gec key compromised --since 2026-03-01T09:00:00Z --reason 'The host was broken into.'"
    )]
    Compromised {
        /// By default, the key in use
        #[arg(long, value_name = "KEY_ID")]
        key_id: Option<KeyId>,
        /// The earliest time at which it may have been in other hands
        #[arg(long, value_name = "TIME")]
        since: Time,
        #[command(flatten)]
        reason: Reason,
    },
}

pub fn key(deployment: &Deployment, command: Key) -> Result<Report> {
    let _pause = deployment.pause()?;
    match command {
        Key::Rotate { holder: Holder::Gec } => {
            // Without evidence, only the operator's word tells a successor from an impostor.
            if deployment.config.platform == Platform::Process {
                order(deployment, OrderKind::ReplaceMachine, "the key was rotated", |order| order)?;
            }
            remove(deployment.files().sealed_key())?;
            Ok(Report::done("The next boot makes a successor key."))
        }
        Key::Rotate { holder: Holder::Operator } => rotate_operator_key(deployment),
        Key::Rotate { holder } => {
            rotate_service_key(deployment, matches!(holder, Holder::Verifier))
        }
        Key::RenewTls { tls_names } => {
            // A running host would boot again, and not believe its own verifier.
            let host =
                gec_service::http::Client::new(&deployment.config.host.url, Some(&deployment.ca()));
            let is_up = host.is_ok_and(|host| host.get("/healthz").is_ok());
            ensure!(!is_up, "stop the deployment first");
            deployment.make_certificates(&tls_names)?;
            Ok(Report::done(
                "Renewed. Give callers the new tls/ca.pem, and run `gec agent add` again for each agent.",
            ))
        }
        Key::Compromised { key_id, since, reason } => {
            let status =
                with_verifier(deployment, |verifier| Ok(verifier.status(deployment.instance()?)?))?;
            let newest = status.keys.last().context("the instance has no key")?.key_id;
            let key_id = key_id.unwrap_or(newest);
            let is_witnessed =
                key_id != newest || deployment.files().head()? == Some(status.witnessed);
            ensure!(
                is_witnessed,
                "the end of the log is not witnessed, and could not be afterwards; run `gec up` \
                 first"
            );
            order(deployment, OrderKind::DeclareCompromise, &reason.reason, |order| Order {
                key_id: key_id.into(),
                compromised_at: since.into(),
                ..order
            })?;
            if key_id == newest {
                remove(deployment.files().sealed_key())?;
            }
            Ok(Report::done(format_args!("Declared key {key_id} compromised since {since}.")))
        }
    }
}

/// A failure part way is mended by running it again.
fn rotate_operator_key(deployment: &Deployment) -> Result<Report> {
    let (_, policies) = deployment.signed_policy().context("the signed policy cannot be read")?;
    let path = deployment.key_path(gec_records::request::ROOT_OPERATOR);
    let new = path.with_extension("new");
    remove(new.clone())?;
    let key = keyfile::create(&new)?.public();
    deployment.trust("operator_keys", &key)?;
    std::fs::rename(new, &path)?;
    file::sync_directory(deployment.path("keys"))?;
    deployment.edit(ANCHORS, |anchors| anchors["operator"] = key.to_string().into())?;
    deployment.sign_policy(&policies)?;
    if deployment.config.platform != Platform::Process {
        deployment.replace_image(&deployment.path(IMAGE).join(RUNTIME))?;
    }
    Ok(Report::done(format_args!(
        "`operator` now signs with key {}, and has no TOTP secret. Its mandates open no more \
         sessions.\nGive regulators the new trust.json.",
        key.id()
    )))
}

/// The key is trusted before it is used, so a crash part way leaves a deployment that this command
/// mends.
fn rotate_service_key(deployment: &Deployment, is_verifier: bool) -> Result<Report> {
    let service = if is_verifier { VERIFIER } else { TRANSPARENCY };
    let (path, new) =
        (deployment.service_key(service), deployment.service_key(service).with_extension("new"));
    ensure!(path.exists(), "the {service}'s key is not in this deployment; run this where it is");
    remove(new.clone())?;
    let key = keyfile::create(&new)?.public();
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
    let old_anchors = std::fs::read(deployment.path(ANCHORS))?;
    deployment.edit(ANCHORS, |anchors| anchors[member] = anchor)?;
    if deployment.config.platform != Platform::Process
        && let Err(error) = deployment.replace_image(&deployment.path(IMAGE).join(RUNTIME))
    {
        file::write(deployment.path(ANCHORS), old_anchors)?;
        return Err(error);
    }
    std::fs::rename(new, &path)?;
    file::sync_directory(deployment.path(service))?;
    // A running service notices within its polling time. The enclave must not meet the old key.
    std::thread::sleep(std::time::Duration::from_millis(300));
    Ok(Report::done(format_args!(
        "The {service} now signs with key {}. Give regulators the new trust.json.",
        key.id()
    )))
}

pub fn replace_machine(deployment: &Deployment, reason: &Reason) -> Result<Report> {
    let _pause = deployment.pause()?;
    order(deployment, OrderKind::ReplaceMachine, &reason.reason, |order| order)?;
    if deployment.config.platform == Platform::Qemu && deployment.config.host.tpm_device.is_none() {
        if deployment.path(TPM).exists() {
            std::fs::rename(
                deployment.path(TPM),
                deployment.path(format!("tpm.replaced-{}", gec_service::now().millis())),
            )?;
        }
        deployment.manufacture_tpm()?;
    }
    remove(deployment.files().sealed_key())?;
    Ok(Report::done(
        "The verifier will certify one successor key from another machine, within 24 hours.",
    ))
}

#[derive(clap::Args)]
pub struct Loss {
    #[command(flatten)]
    reason: Reason,
    /// If the journal is damaged, also give up everything after the damage. A copy is kept
    #[arg(long)]
    cut_at_damage: bool,
}

pub fn declare_loss(
    deployment: &Deployment,
    Loss { reason, cut_at_damage }: &Loss,
) -> Result<Report> {
    let (pause, files) = (deployment.pause()?, deployment.files());
    if *cut_at_damage {
        files.cut_at_damage(&pause)?;
    }
    let head =
        files.head().context("nothing was declared; without a backup, use --cut-at-damage")?;
    let remaining = head.unwrap_or(TreeHead { size: 0, root: Digest::of(&[]) });
    let ordered = order(deployment, OrderKind::DeclareLoss, &reason.reason, |order| Order {
        remaining: remaining.into(),
        ..order
    });
    // The verifier takes no order about entries that it never saw.
    let is_only_in_database = |refusal: &anyhow::Error| -> Result<bool> {
        let was_unseen = refusal.to_string().contains(gec_kia_verifier::NOTHING_WITNESSED_IS_LOST);
        let Some(server) = deployment.database()?.filter(|_| was_unseen) else { return Ok(false) };
        Ok(files.missing_from_journal(&server, &pause)? > 0)
    };
    let outcome = match ordered {
        Ok(()) => "Every later verification will say so.",
        Err(refusal) if is_only_in_database(&refusal)? => {
            "None of it was witnessed, so only gec_host.lost_entries will show it."
        }
        Err(refusal) => return Err(refusal),
    };
    files.declare_loss(remaining.size)?;
    [files.snapshot(), files.checkpoint()].into_iter().try_for_each(remove)?;
    Ok(Report::done(format_args!(
        "Declared everything after the first {} entries lost. {outcome}",
        remaining.size
    )))
}

fn order<'a>(
    deployment: &Deployment,
    kind: OrderKind,
    reason: &'a str,
    complete: impl FnOnce(Order<'a>) -> Order<'a>,
) -> Result<()> {
    let order = complete(Order {
        kind,
        jti: gec_client::new_uuid(),
        iat: gec_service::now().seconds(),
        gec_instance_id: deployment.instance()?,
        reason: Text::new(reason),
        key_id: Omit::NONE,
        compromised_at: Omit::NONE,
        remaining: Omit::NONE,
    });
    let token = jws::token(TokenType::Order, None, &order, &deployment.operator()?.signer);
    with_verifier(deployment, |verifier| Ok(verifier.order(&token)?))
}

fn remove(path: PathBuf) -> Result<()> {
    match std::fs::remove_file(&path) {
        Err(error) if error.kind() != std::io::ErrorKind::NotFound => {
            Err(error).with_context(|| path.display().to_string())
        }
        _ => Ok(()),
    }
}
