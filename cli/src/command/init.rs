//! `gec init`.

use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use gec_operator::deployment::{self, Init, Platform};
use gec_operator::party::{CARD, Card};
use gec_records::card::PartyRole;
use gec_records::scitt::EntryRule;
use serde_json::json;

use super::Report;
use super::party::Witnessing;

#[derive(clap::Args)]
pub struct Arguments {
    #[arg(long, value_enum, default_value = "qemu")]
    platform: Platform,
    /// The host's port. The verifier and the transparency service take the next two. 0 finds free
    /// ones
    #[arg(long, default_value_t = 8443, value_parser = clap::value_parser!(u16).range(..=65533))]
    port: u16,
    /// A further name or address for the TLS certificate
    #[arg(long = "tls-name", value_name = "NAME")]
    tls_names: Vec<String>,
    /// An outside SCITT service to register with, in place of the embedded one
    #[arg(long, value_name = "URL", requires = "transparency_key")]
    transparency_url: Option<String>,
    /// That service's public key, as PEM or a JWK
    #[arg(long, value_name = "FILE", requires = "transparency_url")]
    transparency_key: Option<PathBuf>,
    /// What that service logs for a statement
    #[arg(long, value_name = "RULE", requires = "transparency_url")]
    entry_rule: Option<EntryRule>,
    /// For sev-snp: a file with the [snp] table for gec.toml
    #[arg(long, value_name = "FILE", required_if_eq("platform", "sev-snp"))]
    snp: Option<PathBuf>,
    /// For appliance: a file with the [appliance] table. Without one, the machine is emulated
    #[arg(long, value_name = "FILE", conflicts_with = "snp")]
    appliance: Option<PathBuf>,
    /// A PostgreSQL database for the stores, in place of SQLite. A password can be in
    /// GEC_DATABASE_PASSWORD
    #[arg(long, value_name = "URL")]
    database: Option<String>,
    /// Make a further instance that shares this deployment's operator, verifier, transparency
    /// service and database
    #[arg(long, value_name = "DIR", conflicts_with = "transparency_url")]
    join: Option<PathBuf>,
    /// The card of an outside verifier. Without it the operator plays that part, and verdicts say so
    #[arg(long, value_name = "CARD", conflicts_with = "join")]
    verifier: Option<PathBuf>,
    /// The card of an outside transparency service that runs gec
    #[arg(long, value_name = "CARD", conflicts_with_all = ["join", "transparency_url"])]
    transparency: Option<PathBuf>,
    /// The card of a witness. Give one for each
    #[arg(long = "witness", value_name = "CARD", conflicts_with = "join")]
    witnesses: Vec<PathBuf>,
    #[command(flatten)]
    witnessing: Witnessing,
    /// The release to boot, in place of the runtime beside this program
    #[arg(long, value_name = "DIR")]
    release: Option<PathBuf>,
}

pub fn run(dir: &Path, asked: Arguments) -> Result<Report> {
    ensure!(
        asked.join.is_none() || !asked.witnessing.is_given(),
        "with --join, witnessing is as in that deployment"
    );
    ensure!(
        asked.appliance.is_none() || asked.platform == Platform::Appliance,
        "--appliance goes with --platform appliance"
    );
    let verifier = asked.verifier.iter().map(|path| (path, PartyRole::Verifier));
    let transparency = asked.transparency.iter().map(|path| (path, PartyRole::Transparency));
    let witnesses = asked.witnesses.iter().map(|path| (path, PartyRole::Witness));
    let cards =
        verifier.chain(transparency).chain(witnesses).map(|(path, role)| Card::read_as(path, role));
    let init = Init {
        anchoring: asked.witnessing.with(cards.collect::<Result<_>>()?),
        release: asked.release,
        platform: asked.platform,
        port: asked.port,
        tls_names: asked.tls_names,
        transparency_url: asked.transparency_url,
        transparency_key: asked.transparency_key,
        entry_rule: asked.entry_rule,
        machine: asked.snp.or(asked.appliance),
        database: asked.database,
        join: asked.join,
    };
    let made = deployment::init(dir, &init)?;
    let (dir, url) = (made.dir.display(), &made.config.host.url);
    let first = match (init.platform, made.appliance()) {
        (_, Some(_)) => format!(
            "Boot the machine from {dir}/image/disk.img, and try it with `gec doctor --attest --dir {dir}`.\nEnrol its firmware with `gec image enrol --dir {dir}`.\n"
        ),
        (Platform::Appliance, None) => format!(
            "Its machine is emulated. Enrol its firmware with `gec image enrol --dir {dir}`.\n"
        ),
        _ => String::new(),
    };
    let mut text = format!(
        "Made a deployment in {dir}.\n{first}Start it with `gec up --dir {dir}`. It will serve at {url}."
    );
    if !init.anchoring.cards.is_empty() {
        made.own_card(None)?;
        text += &format!(
            "\nHand the other parties {dir}/{CARD}. Once it has started, `gec party card` shows the \
             instance that they must list."
        );
    }
    Ok(Report::new(text, json!({"dir": made.dir, "url": url})))
}
