//! `gec trust`.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use gec_operator::party::TrustFile;
use gec_records::anchors::RootOfTrust;
use gec_records::key::KeyId;
use serde_json::json;

use super::Report;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Add to your trust file, or begin one. Compare each fingerprint with its owner
    #[command(
        after_help = "Example:\n  gec trust add verifier/card.json release --file trust.json"
    )]
    Add(Add),
}

#[derive(clap::Args)]
pub struct Add {
    /// A party's card, a release's directory, or an operator's trust file
    #[arg(value_name = "PATH")]
    paths: Vec<PathBuf>,
    /// The trust file
    #[arg(long, default_value = "trust.json")]
    file: PathBuf,
    /// Certificates that vouch for machines, a VCEK, or a CRL. A deployment's trust.json takes them too
    #[arg(long, value_name = "FILE", requires = "kind")]
    root: Option<PathBuf>,
    /// What you take those machines to be: emulated, provider, tpm or sev-snp
    #[arg(long = "as", value_name = "KIND", requires = "root")]
    kind: Option<RootOfTrust>,
    /// The measurement or ID key digest of a paravisor that you know to be Azure's
    #[arg(long, value_name = "HEX")]
    paravisor: Option<String>,
    /// An instance. A verifier or a witness serves no other
    #[arg(long = "instance", value_name = "ID")]
    instances: Vec<KeyId>,
    /// How many of the witnesses must cosign [default: more than half]
    #[arg(long, value_name = "N")]
    witness_threshold: Option<u64>,
    /// Accept enclaves that have no evidence, as on the platform `process`
    #[arg(long)]
    allow_unattested: bool,
    /// Take a card although it lacks keys of the one you have under that name, and drop those
    #[arg(long)]
    replace: bool,
}

pub fn run(Command::Add(asked): Command) -> Result<Report> {
    let add = |trust: &mut TrustFile| {
        trust.replaces = asked.replace;
        let mut added =
            asked.paths.iter().map(|path| trust.add(path)).collect::<Result<Vec<_>>>()?;
        added.extend(
            asked
                .root
                .as_ref()
                .zip(asked.kind)
                .map(|(pem, kind)| trust.add_root(pem, kind))
                .transpose()?,
        );
        added.extend(asked.paravisor.as_deref().map(|pin| trust.add_paravisor(pin)).transpose()?);
        added.extend(asked.instances.iter().map(|instance| trust.add_instance(*instance)));
        added.extend(asked.witness_threshold.map(|count| trust.set_witness_threshold(count)));
        added.extend(asked.allow_unattested.then(|| trust.allow_unattested()));
        ensure!(!added.is_empty(), "give a card, a release, --root or --instance");
        Ok(added)
    };
    let is_of_roots = asked.paths.is_empty()
        && asked.instances.is_empty()
        && asked.witness_threshold.is_none()
        && !asked.allow_unattested;
    let change = if is_of_roots { TrustFile::change_roots } else { TrustFile::change };
    let added = change(&asked.file, add)?;
    let text = format!("{} now trusts:\n  - {}", asked.file.display(), added.join("\n  - "));
    Ok(Report::new(text, json!({"file": asked.file, "added": added})))
}
