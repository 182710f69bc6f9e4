//! `gec console`, `gec openapi` and `gec schema`.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use clap::builder::PossibleValuesParser;
use gec_host::Host;
use serde_json::{Value, json};

use crate::command::Report;
use gec_operator::deployment::Deployment;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Show where the read-only console is, and how a browser comes to trust it
    #[command(after_help = "Example:\n  gec console")]
    Console,
    /// Print the API's OpenAPI 3.1 document
    #[command(after_help = "Example:\n  gec openapi > openapi.json")]
    Openapi,
    /// Print a record's JSON Schema, list them all, or write them to a directory
    #[command(after_help = "Examples:\n  gec schema sar\n  gec schema --out schemas")]
    Schema {
        #[arg(value_parser = PossibleValuesParser::new(Host::schema_names()))]
        name: Option<String>,
        /// Write NAME.schema.json there: each of them, if no name is given
        #[arg(long, value_name = "DIR")]
        out: Option<PathBuf>,
    },
}

pub fn run(dir: &Path, command: Command) -> Result<Report> {
    match command {
        Command::Console => Ok(console(&Deployment::open(dir)?)),
        Command::Openapi => Ok(document(Host::openapi())),
        Command::Schema { name, out: Some(out) } => write_schemas(name.as_deref(), &out),
        Command::Schema { name: Some(name), .. } => schema(&name).map(document),
        Command::Schema { .. } => {
            let names: Vec<_> = Host::schema_names().collect();
            Ok(Report::new(names.join("\n"), json!({"schemas": names})))
        }
    }
}

fn document(value: Value) -> Report {
    Report::new(format!("{value:#}"), value)
}

fn schema(name: &str) -> Result<Value> {
    Host::schema(name).with_context(|| format!("there is no schema `{name}`"))
}

fn write_schemas(only: Option<&str>, out: &Path) -> Result<Report> {
    std::fs::create_dir_all(out).with_context(|| format!("cannot make {}", out.display()))?;
    let mut files = Vec::new();
    for name in Host::schema_names().filter(|name| only.is_none_or(|only| only == *name)) {
        let path = out.join(format!("{name}.schema.json"));
        std::fs::write(&path, format!("{:#}\n", schema(name)?))
            .with_context(|| format!("cannot write {}", path.display()))?;
        files.push(path.display().to_string());
    }
    Ok(Report::new(files.join("\n"), json!({"files": files})))
}

fn console(deployment: &Deployment) -> Report {
    let url = format!("{}/console", deployment.config.host.url.trim_end_matches('/'));
    let ca = deployment.ca().display().to_string();
    let text = format!(
        "The console is at {url}, while `gec up` runs.

A browser must trust the CA of the host's certificate. The deployment's own is
  {ca}
Import it as an authority, best in a browser profile that is kept for the console.

Open the console with a key that can only read:
  gec principal add auditor --type audit

The host serves the page, so what it shows is not evidence. For that, use `gec verify`."
    );
    Report::new(text, json!({"url": url, "ca": ca}))
}
