//! `gec image`, `gec key`, `gec replace-machine` and `gec declare-loss`.

use std::path::PathBuf;

use anyhow::Result;
use gec_operator::change::{self, Holder};
use gec_operator::deployment::{Code, Deployment, TRANSPARENCY, VERIFIER};
use gec_records::Time;
use gec_records::key::KeyId;

use super::Report;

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
        /// The release to boot instead
        #[arg(long, value_name = "DIR", conflicts_with = "runtime")]
        release: Option<PathBuf>,
        /// Withdraw every other image. What they have already signed stays valid
        #[arg(long)]
        withdraw_others: bool,
    },
    /// Take the firmware that an appliance's machine has now for the right one, and sign that
    #[command(after_help = "Example:\n  gec image enrol")]
    Enrol,
}

pub fn image(deployment: &Deployment, command: Image) -> Result<Report> {
    let Image::Upgrade { runtime, release, withdraw_others } = command else {
        let pcr = gec_operator::attest::enrol(deployment)?;
        let text = format!(
            "Enrolled the firmware whose PCR 0 is {pcr}. Every verdict will say that this is your word.\n\
             Regulators and any outside verifier need the new trust.json."
        );
        return Ok(Report::new(text, serde_json::json!({"pcr0": pcr})));
    };
    let code = release.as_deref().map(Code::Release).or(runtime.as_deref().map(Code::Runtime));
    change::upgrade_image(deployment, code, withdraw_others)?;
    Ok(Report::done(
        "Approved the new image. Regulators and any outside verifier need the release, or else the new trust.json.",
    ))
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
    Ok(Report::done(match command {
        Key::Rotate { holder } => rotated(holder, change::rotate(deployment, holder)?),
        Key::RenewTls { tls_names } => {
            change::renew_tls(deployment, &tls_names)?;
            "Renewed. Give callers the new tls/ca.pem, and run `gec agent add` again for each agent."
                .into()
        }
        Key::Compromised { key_id, since, reason } => {
            let key_id = change::declare_compromise(deployment, key_id, since, &reason.reason)?;
            format!("Declared key {key_id} compromised since {since}.")
        }
    }))
}

fn rotated(holder: Holder, key: Option<KeyId>) -> String {
    let tell = "Give regulators the new trust.json.";
    match (holder, key) {
        (Holder::Gec, _) | (_, None) => "The next boot makes a successor key.".into(),
        (Holder::Operator, Some(key)) => format!(
            "`operator` now signs with key {key}, and has no TOTP secret. Its mandates open no \
             more sessions.\n{tell}"
        ),
        (Holder::Verifier, Some(key)) => format!("The {VERIFIER} now signs with key {key}. {tell}"),
        (Holder::Transparency, Some(key)) => {
            format!("The {TRANSPARENCY} now signs with key {key}. {tell}")
        }
    }
}

pub fn replace_machine(deployment: &Deployment, reason: &Reason) -> Result<Report> {
    change::replace_machine(deployment, &reason.reason)?;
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
    let loss = change::declare_loss(deployment, &reason.reason, *cut_at_damage)?;
    let outcome = match loss.was_witnessed {
        true => "Every later verification will say so.",
        false => "None of it was witnessed, so only gec_host.lost_entries will show it.",
    };
    Ok(Report::done(format_args!(
        "Declared everything after the first {} entries lost. {outcome}",
        loss.remaining
    )))
}
