//! What the deployment uses, as Linux accounts for it.

use std::fs;
use std::path::Path;
use std::time::{Duration, Instant};

use super::load::Amounts;
use gec_host::journal::Place;
use gec_operator::deployment::{Deployment, HOST, TRANSPARENCY, VERIFIER};

pub const ENCLAVE: &str = "enclave";
/// `USER_HZ`, which is part of the kernel's ABI.
const TICKS_IN_A_SECOND: f64 = 100.0;

/// This process and those below it, each with the part that it plays.
fn processes() -> Vec<(&'static str, u32)> {
    let mut found = vec![("callers", std::process::id())];
    let mut next = 0;
    while let Some(&(_, parent)) = found.get(next) {
        for task in fs::read_dir(format!("/proc/{parent}/task")).into_iter().flatten().flatten() {
            let children = fs::read_to_string(task.path().join("children")).unwrap_or_default();
            let children = children.split_whitespace().filter_map(|pid| pid.parse().ok());
            found.extend(children.map(|pid| (part_of(pid), pid)));
        }
        next += 1;
    }
    found
}

/// Whatever is not a service is the enclave, or its VM and TPM.
fn part_of(pid: u32) -> &'static str {
    let line = fs::read(format!("/proc/{pid}/cmdline")).unwrap_or_default();
    let service = line.split(|byte| *byte == 0).nth(2);
    let services = [HOST, VERIFIER, TRANSPARENCY];
    services.into_iter().find(|name| service == Some(name.as_bytes())).unwrap_or(ENCLAVE)
}

fn sum_by_part(amount: impl Fn(u32) -> Option<f64>) -> Amounts {
    let mut amounts = Amounts::new();
    for (part, pid) in processes() {
        *amounts.entry(part).or_default() += amount(pid).unwrap_or_default();
    }
    amounts
}

/// User and system time so far.
pub fn cpu_seconds() -> Amounts {
    sum_by_part(|pid| {
        let stat = fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
        let times = stat.rsplit_once(") ")?.1.split(' ').skip(11).take(2);
        times.map(|ticks| Some(ticks.parse::<f64>().ok()? / TICKS_IN_A_SECOND)).sum()
    })
}

/// The most that each has had resident since it started.
pub fn peaks_mb() -> Amounts {
    sum_by_part(peak_mb)
}

pub fn peak_mb(pid: u32) -> Option<f64> {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).ok()?;
    let kib = status.lines().find_map(|line| line.strip_prefix("VmHWM:"))?;
    Some(kib.split_whitespace().next()?.parse::<f64>().ok()? * 1024.0 / 1e6)
}

/// A run's bytes and processor time include its sealing, and no earlier run's. A part that an open
/// session holds back is counted as it is.
pub fn await_sealing(deployment: &Deployment) {
    let waiting = || {
        let segments = deployment.files().segments().unwrap_or_default();
        segments.iter().filter(|segment| segment.place == Place::Unsealed).count()
    };
    let (mut count, mut changed_at) = (waiting(), Instant::now());
    while count > 0 && changed_at.elapsed() < Duration::from_secs(2) {
        std::thread::sleep(Duration::from_millis(20));
        if std::mem::replace(&mut count, waiting()) != count {
            changed_at = Instant::now();
        }
    }
}

/// The bytes in each service's directory, and in the vault.
pub fn stored(deployment: &Deployment) -> Amounts {
    [HOST, VERIFIER, TRANSPARENCY, "vault"]
        .map(|name| (name, size(&deployment.path(name)) as f64))
        .into()
}

fn size(path: &Path) -> u64 {
    match fs::read_dir(path) {
        Ok(entries) => entries.flatten().map(|entry| size(&entry.path())).sum(),
        Err(_) => fs::metadata(path).map_or(0, |file| file.len()),
    }
}
