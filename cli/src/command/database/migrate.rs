//! `gec migrate`.

use std::path::PathBuf;

use anyhow::Result;
use gec_database::{PASSWORD_VARIABLE, Server};
use gec_operator::deployment::{CONFIG, Deployment};
use gec_operator::migrate::{self, Migration};
use serde_json::json;

use crate::command::Report;

#[derive(clap::Args)]
pub struct Arguments {
    #[arg(long, value_name = "URL", help = format!("The database. A password can be in {PASSWORD_VARIABLE}"))]
    database: String,
    /// Keep the export that is made from the database, in this new directory
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
}

pub fn run(deployment: Deployment, arguments: &Arguments) -> Result<Report> {
    let server = Server::parse(&arguments.database)?;
    let (entries, verified, rows) =
        match migrate::run(deployment, &arguments.database, arguments.out.as_deref())? {
            Migration::Moved { entries, verified, rows } => (entries, verified, rows),
            Migration::Refused(verdict) => {
                let mut report = Report::of(false, &verdict)?;
                report.text +=
                    &format!("\nThe log in {server} does not verify. {CONFIG} is unchanged.");
                return Ok(report);
            }
        };
    let text = format!(
        "The deployment is on {server}.\n\
         It holds {entries} entries. The {verified} that are witnessed were exported from it, and verify.\n\
         Copied {rows} rows of the verifier and the transparency service. Their SQLite files are \
         still there, and no longer used."
    );
    Ok(Report::new(
        text,
        json!({"valid": true, "entries": entries, "verified": verified, "rows": rows}),
    ))
}
