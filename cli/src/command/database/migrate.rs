//! `gec migrate`.
//!
//! The deployment moves when `gec.toml` gets its `[database]` table, which is the last change. Until
//! then it is on SQLite, and a second run copies again.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use gec_kia_verifier::Verifier;
use gec_records::checkpoint::Checkpoint;
use gec_service::database::{PASSWORD_VARIABLE, Server};
use gec_service::file::{self, Lock};
use gec_transparency::Service;
use serde_json::json;

use super::HOSTS;
use crate::command::Report;
use crate::deployment::{CONFIG, Deployment, HOST, TRANSPARENCY, TRUST, VERIFIER};
use crate::services::with_verifier;

const ROWS_AT_ONCE: u64 = 1000;
const RUNNING: &str = "stop the deployment first";

#[derive(clap::Args)]
pub struct Arguments {
    #[arg(long, value_name = "URL", help = format!("The database. A password can be in {PASSWORD_VARIABLE}"))]
    database: String,
    /// Keep the export that is made from the database, in this new directory
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
}

pub fn run(mut deployment: Deployment, arguments: &Arguments) -> Result<Report> {
    let (server, files) = (Server::parse(&arguments.database)?, deployment.files());
    let has_moved = deployment.config.database.is_some();
    ensure!(
        deployment.config.database.as_ref().is_none_or(|known| known.url == arguments.database),
        "{CONFIG} names another database already; move between databases with pg_dump"
    );
    let keep_host_out = || {
        file::create_directory(deployment.path(HOST))?;
        Lock::acquire(deployment.path(HOST).join("host.lock")).context(RUNNING)
    };
    drop(keep_host_out()?);
    let has_store = |service: &str| {
        !has_moved && deployment.path(service).join(service).with_extension("db").exists()
    };
    let verifier = has_store(VERIFIER).then(|| Verifier::lock_store(&deployment.path(VERIFIER)));
    let transparency =
        has_store(TRANSPARENCY).then(|| Service::lock_store(&deployment.path(TRANSPARENCY)));
    let services =
        (verifier.transpose().context(RUNNING)?, transparency.transpose().context(RUNNING)?);
    deployment.claim(&server)?;

    let has_log = files.head().context("nothing was moved")?.is_some();
    let entries = if has_log { files.copy_to_database(&server)? } else { 0 };
    let lock = keep_host_out()?;
    let scratch = tempfile::tempdir()?;
    let out = arguments.out.as_deref().unwrap_or(scratch.path());
    let mut verified = None;
    if has_log {
        verified = Some(export(&deployment, &server, out)?);
        let trust = file::read_text(deployment.path(TRUST), 8 << 20)?;
        let verdict = gec_audit::verify(out, trust.as_bytes(), Default::default())?;
        if !verdict.valid {
            let mut report = Report::of(false, &verdict)?;
            report.text +=
                &format!("\nThe log in {server} does not verify. {CONFIG} is unchanged.");
            return Ok(report);
        }
    }

    let mut rows = 0;
    if has_store(TRANSPARENCY) {
        rows += Service::copy_store(&deployment.path(TRANSPARENCY), &server)?;
    }
    if has_store(VERIFIER) {
        rows += Verifier::copy_store(&deployment.path(VERIFIER), &server)?;
    }
    if !has_moved {
        deployment.set_database(&arguments.database)?;
    }
    drop((lock, services));

    if let Some(head) = verified.filter(|_| deployment.config.verifier.embedded) {
        let instance = deployment.instance()?;
        let witnessed =
            with_verifier(&deployment, |verifier| Ok(verifier.status(instance)?))?.witnessed;
        ensure!(
            witnessed == head || witnessed.size > head.size,
            "the verifier on {server} has witnessed {} entries, and not the {} that it cosigned",
            witnessed.size,
            head.size
        );
    }
    let verified = verified.map_or(0, |head| head.size);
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

/// Writes the witnessed log as the database has it, and returns its head.
fn export(
    deployment: &Deployment,
    server: &Server,
    out: &Path,
) -> Result<gec_records::checkpoint::TreeHead> {
    let note = file::read(deployment.files().checkpoint(), 1 << 16)
        .context("nothing has been witnessed yet; run `gec up` with the verifier up")?;
    let Checkpoint { instance, head, .. } = Checkpoint::parse(&note)?;
    let (connection, mut writer) = (HOSTS.attach(server)?, gec_audit::export::Writer::create(out)?);
    let sql = "SELECT line, attachment FROM entries
        WHERE instance = ? AND sequence >= ? AND sequence < ? ORDER BY sequence";
    for first in (0..head.size).step_by(ROWS_AT_ONCE as usize) {
        let end = head.size.min(first + ROWS_AT_ONCE);
        for row in connection.all(sql, (instance.to_string(), first, end))? {
            let (line, attachment): (String, Option<String>) = (row.get(0)?, row.get(1)?);
            writer.push(line.as_bytes(), attachment.as_deref().map(str::as_bytes))?;
        }
    }
    writer.finish(&note, file::read_text(deployment.path(TRUST), 8 << 20)?.as_bytes())?;
    Ok(head)
}
