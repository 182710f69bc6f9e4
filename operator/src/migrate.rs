//! Moving a deployment from SQLite to PostgreSQL.
//!
//! The deployment moves when `gec.toml` gets its `[database]` table, which is the last change. Until
//! then it is on SQLite, and a second run copies again.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use gec_database::Server;
use gec_host::StoredLogs;
use gec_kia_verifier::Verifier;
use gec_os::file::{self, Lock};
use gec_records::checkpoint::Checkpoint;
use gec_transparency::Service;

use crate::deployment::{CONFIG, Deployment, HOST, TRANSPARENCY, VERIFIER};
use crate::services::with_verifier;

const RUNNING: &str = "stop the deployment first";

pub enum Migration {
    /// Counts of the entries on the server, of those that were verified, and of the services' rows.
    Moved { entries: u64, verified: u64, rows: u64 },
    /// The copy does not verify, so the deployment has not moved.
    Refused(Box<gec_audit::Verdict>),
}

/// Moves a stopped deployment to the database at `url`. `out` keeps the export that is verified.
pub fn run(mut deployment: Deployment, url: &str, out: Option<&Path>) -> Result<Migration> {
    let (server, files) = (Server::parse(url)?, deployment.files());
    let has_moved = deployment.config.database.is_some();
    ensure!(
        deployment.config.database.as_ref().is_none_or(|known| known.url == url),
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

    files.check_journal().context("nothing was moved")?;
    let has_log = files.head()?.is_some();
    let entries = if has_log { files.copy_to_database(&server)? } else { 0 };
    let lock = keep_host_out()?;
    let scratch = tempfile::tempdir()?;
    let out = out.unwrap_or(scratch.path());
    let mut verified = None;
    if has_log {
        verified = Some(export(&deployment, &server, out)?);
        let trust = deployment.trust_text()?;
        let verdict = gec_audit::verify(out, trust.as_bytes(), Default::default())?;
        if !verdict.valid {
            return Ok(Migration::Refused(verdict.into()));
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
        deployment.set_database(url)?;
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
    Ok(Migration::Moved { entries, verified, rows })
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
    let (logs, mut writer) = (StoredLogs::open(server)?, gec_audit::export::Writer::create(out)?);
    logs.read_log::<anyhow::Error>(instance, head.size, |line, attachment| {
        Ok(writer.push(line, attachment)?)
    })?;
    writer.finish(&note, deployment.trust_text()?.as_bytes())?;
    Ok(head)
}
