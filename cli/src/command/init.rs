//! `gec init`.

use std::path::{Path, PathBuf};

use anyhow::Result;
use gec_operator::deployment::{self, Init, Platform};
use gec_records::scitt::EntryRule;
use serde_json::json;

use super::Report;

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
    /// A PostgreSQL database for the stores, in place of SQLite. A password can be in
    /// GEC_DATABASE_PASSWORD
    #[arg(long, value_name = "URL")]
    database: Option<String>,
    /// Make a further instance that shares this deployment's operator, verifier, transparency
    /// service and database
    #[arg(long, value_name = "DIR", conflicts_with = "transparency_url")]
    join: Option<PathBuf>,
}

pub fn run(dir: &Path, asked: Arguments) -> Result<Report> {
    let init = Init {
        platform: asked.platform,
        port: asked.port,
        tls_names: asked.tls_names,
        transparency_url: asked.transparency_url,
        transparency_key: asked.transparency_key,
        entry_rule: asked.entry_rule,
        snp: asked.snp,
        database: asked.database,
        join: asked.join,
    };
    let made = deployment::init(dir, &init)?;
    let (dir, url) = (made.dir.display(), &made.config.host.url);
    let text = format!(
        "Made a deployment in {dir}.\nStart it with `gec up --dir {dir}`. It will serve at {url}."
    );
    Ok(Report::new(text, json!({"dir": made.dir, "url": url})))
}
