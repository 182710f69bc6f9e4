//! What the machine does with nothing around it: signatures, verifications and syncs.

use std::io::Write;
use std::time::{Duration, Instant};

use anyhow::Result;
use gec_host::{Launcher, Link};
use gec_records::wire::{self, Command, SignatureRates};
use serde::Serialize;

use super::load::Latencies;
use gec_operator::deployment::Deployment;

const MILLIS: u64 = 500;
const SYNCS: usize = 200;
/// About half of what one action adds to the journal.
const SYNCED_BYTES: usize = 2500;

pub struct Bare {
    pub enclave: SignatureRates,
    pub native: SignatureRates,
    /// What one unbatched action cannot do without. It is two requests.
    pub floor: Vec<Step>,
}

#[derive(Serialize)]
pub struct Step {
    pub what: &'static str,
    pub count: u32,
    pub each_us: f64,
}

impl Step {
    pub fn micros(&self) -> f64 {
        self.each_us * f64::from(self.count)
    }
}

pub fn measure(deployment: &Deployment) -> Result<Bare> {
    let enclave = in_enclave(deployment)?;
    let native = gec_runtime::time_signatures(MILLIS);
    let step =
        |what, count, per_second: u64| Step { what, count, each_us: 1e6 / per_second as f64 };
    let floor = vec![
        Step { what: "append and fdatasync", count: 2, each_us: sync_micros(deployment)? },
        step("caller signs a request", 2, native.signatures),
        step("enclave verifies a request", 2, enclave.verifications),
        step("enclave signs the commitment record", 1, enclave.signatures),
        step("enclave signs a checkpoint", 2, enclave.signatures),
        step("enclave signs an acknowledgement", 2, enclave.signatures),
        step("caller verifies an acknowledgement", 2, native.verifications),
    ];
    Ok(Bare { enclave, native, floor })
}

fn in_enclave(deployment: &Deployment) -> Result<SignatureRates> {
    let launched = deployment.launch(&|| false)?;
    let mut link = Link::new(&launched.stream, Duration::from_secs(120))?;
    let answer = link.call(&Command::TimeSignatures { millis: MILLIS }, &mut Vec::new())?;
    Ok(wire::decode(&answer.done()?)?)
}

/// The median, on the deployment's own disk.
fn sync_micros(deployment: &Deployment) -> Result<f64> {
    let mut file = tempfile::NamedTempFile::new_in(&deployment.dir)?;
    let mut latencies = Latencies::default();
    for _ in 0..SYNCS {
        let started = Instant::now();
        file.write_all(&[b'x'; SYNCED_BYTES])?;
        file.as_file().sync_data()?;
        latencies.0.push(started.elapsed());
    }
    Ok(latencies.micros(50))
}
