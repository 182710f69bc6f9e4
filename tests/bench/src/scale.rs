//! How the deployment fares with a long log, and with many open sessions.

use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};
use gec_qemu::{Options, Tpm};
use gec_records::Uuid;
use gec_records::json::Json;
use gec_records::outcome::Outcome;
use gec_records::request::Operation;
use serde::Serialize;
use serde_json::json;

use super::load::{self, Amounts, Latencies, Shape};
use super::site::Site;
use super::workload::Kind;
use super::{say, usage};
use gec_operator::audit::fetch_package;
use gec_operator::deployment::Platform;

const ENTRIES_IN_AN_ACTION: u64 = 5;
const ROUNDS: usize = 3;
const LOOKUPS: usize = 100;
const SESSIONS_AT_ONCE: usize = 200;

/// The log at one size. Each figure is a median, but for those of its one backup.
#[derive(Serialize)]
pub struct Size {
    pub entries: u64,
    pub restart_ms: f64,
    pub lookup_us: f64,
    pub actions_per_s: f64,
    /// From the request for one session's package until all of it is fetched.
    pub package_ms: f64,
    pub backup_ms: f64,
    /// Of a caller who keeps acting meanwhile.
    pub longest_call_in_backup_ms: f64,
}

#[derive(Serialize)]
pub struct Memory {
    pub open_sessions: usize,
    /// Each process's peak since it started. On `qemu`, the enclave's is that of QEMU and swtpm.
    pub peak_mb: Amounts,
    /// All that the guest has.
    pub guest_mib: Option<u32>,
}

/// Measures the log at a tenth of `entries`, and at `entries`.
pub fn grow(site: &mut Site, shape: Shape, entries: u64) -> Result<[Size; 2]> {
    let in_a_batch = shape.callers as u64 * shape.actions * ENTRIES_IN_AN_ACTION;
    let adding = |entries: u64| Shape {
        batch: shape.batch.min(entries.div_ceil(in_a_batch) as usize),
        ..shape
    };
    // Measuring grows the log too. This keeps that to about a tenth of `entries`.
    let (round, mut sessions) = (adding(entries / 10 / ROUNDS as u64), Vec::new());
    // The same session is packaged at both sizes: one from the middle of the shorter log.
    let mut packaged = None;
    let mut at = |target: u64| {
        say(format_args!("Growing the log to {target} entries"));
        while let missing @ 1.. = target.saturating_sub(site.entries()?) {
            sessions.extend(load::run(site, adding(missing), Duration::ZERO)?.sessions);
        }
        let packaged = *packaged.get_or_insert(sessions.len().div_ceil(2).max(1));
        measure(site, round, &sessions, packaged)
    };
    Ok([at(entries / 10)?, at(entries)?])
}

fn measure(site: &mut Site, shape: Shape, sessions: &[Uuid], packaged: usize) -> Result<Size> {
    let entries = site.entries()?;
    let restarts = (0..ROUNDS).map(|_| site.restart()).collect::<Result<_>>()?;
    let lookups = look_up(site, sessions, shape.actions * ENTRIES_IN_AN_ACTION)?;
    let packages = package(site, packaged)?;
    let (backup, longest_call) = back_up(site, shape.actions)?;
    let runs = (0..ROUNDS).map(|_| Ok(load::run(site, shape, Duration::ZERO)?.actions_per_s()));
    let mut rates = runs.collect::<Result<Vec<_>>>()?;
    rates.sort_by(f64::total_cmp);
    Ok(Size {
        entries,
        restart_ms: Latencies(restarts).micros(50) / 1000.0,
        lookup_us: lookups.micros(50),
        actions_per_s: rates[ROUNDS / 2],
        package_ms: packages.micros(50) / 1000.0,
        backup_ms: backup.as_secs_f64() * 1000.0,
        longest_call_in_backup_ms: longest_call.as_secs_f64() * 1000.0,
    })
}

/// Fetches the Audit Package of the session with this number, and then verifies it.
fn package(site: &Site, number: usize) -> Result<Latencies> {
    let (auditor, client) = (site.auditor()?, site.deployment.client()?);
    let (scratch, mut latencies) = (scratch(site)?, Latencies::default());
    let out = scratch.path().join("package.json");
    for _ in 0..ROUNDS {
        let request = json!({"scope": {"session_range": {"first": number, "last": number}}});
        let started = Instant::now();
        fetch_package(&client, &auditor, request, &out)?;
        latencies.0.push(started.elapsed());
    }
    let trust = site.deployment.path(gec_operator::deployment::TRUST);
    gec(|command| command.args(["verify", "--trust"]).args([trust, out])).map(|()| latencies)
}

/// Runs `gec backup` while a caller acts. Returns how long it took, and the caller's longest call.
fn back_up(site: &Site, actions: u64) -> Result<(Duration, Duration)> {
    let (mut agent, scratch, dir) = (site.worker(1)?, scratch(site)?, &site.deployment.dir);
    std::thread::scope(|scope| {
        let backup = scope.spawn(|| {
            let (to, started) = (scratch.path().join("backup"), Instant::now());
            gec(|command| command.arg("backup").arg(to).arg("--dir").arg(dir))?;
            anyhow::Ok(started.elapsed())
        });
        loop {
            agent.work(Kind::Unbatched, 1, actions)?;
            if backup.is_finished() {
                let elapsed = backup.join().map_err(|_| anyhow!("the backup panicked"))??;
                return Ok((elapsed, agent.longest_call));
            }
        }
    })
}

/// Beside the deployment, and so on its disk.
fn scratch(site: &Site) -> Result<tempfile::TempDir> {
    let dir = site.deployment.dir.canonicalize()?;
    Ok(tempfile::tempdir_in(dir.parent().unwrap_or(&dir))?)
}

fn gec(prepare: impl FnOnce(&mut Command) -> &mut Command) -> Result<()> {
    let mut command = Command::new(std::env::current_exe()?);
    let status = prepare(&mut command).stdout(Stdio::null()).status()?;
    ensure!(status.success(), "{command:?} ended with {status}");
    Ok(())
}

/// Reads all the entries of sessions from all over the log.
fn look_up(site: &Site, sessions: &[Uuid], least: u64) -> Result<Latencies> {
    let (mut operator, mut latencies) = (site.as_operator()?, Latencies::default());
    for session in sessions.iter().step_by(sessions.len().div_ceil(LOOKUPS).max(1)) {
        let query = format!(r#"{{"collection":"entries","limit":1000,"session_id":"{session}"}}"#);
        operator.batch.push(&Operation::Read(Json::assume_canonical(query.as_bytes())?.decode()?));
        let started = Instant::now();
        let answer = operator.call(|outcome| matches!(outcome, Outcome::Readable(_)))?;
        latencies.0.push(started.elapsed());
        let rows = Json::assume_canonical(answer.rows().as_bytes())?;
        let found = rows.elements().flat_map(Json::elements).count() as u64;
        ensure!(found >= least, "only {found} entries of session {session} were found");
    }
    Ok(latencies)
}

/// Opens `count` sessions and acts in each, then closes them all.
pub fn hold_open(site: &Site, count: usize) -> Result<Memory> {
    say(format_args!("Holding {count} sessions open"));
    let (mut agent, mut sessions) = (site.worker(count.min(SESSIONS_AT_ONCE))?, Vec::new());
    while sessions.len() < count {
        sessions.extend(agent.open(SESSIONS_AT_ONCE.min(count - sessions.len()))?);
    }
    sessions.chunks(SESSIONS_AT_ONCE).try_for_each(|some| agent.act(some, 1))?;
    sessions.chunks(SESSIONS_AT_ONCE).try_for_each(|some| agent.close(some))?;
    let guest = Options::new(Tpm::Software(Default::default()), "").memory_mib;
    let guest_mib = (site.deployment.config.platform == Platform::Qemu).then_some(guest);
    Ok(Memory { open_sessions: count, peak_mb: usage::peaks_mb(), guest_mib })
}
