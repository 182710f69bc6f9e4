//! What this machine or a deployment lacks. It changes nothing, and opens no device.

mod attestation;
mod deployment;
mod stores;

use std::fmt::Display;
use std::path::Path;

use gec_qemu::Need;

pub use self::attestation::attest;
use crate::deployment::{CONFIG, Deployment, Platform, is_free, runtime_path};

#[derive(Clone, Copy, PartialEq, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Status {
    Ok,
    /// It works, and deserves a look.
    Note,
    Problem,
}

#[derive(serde::Serialize)]
pub struct Finding {
    pub check: String,
    pub status: Status,
    pub detail: String,
}

#[derive(Default)]
struct Findings(Vec<Finding>);

impl Findings {
    fn add(&mut self, check: &str, outcome: anyhow::Result<(Status, String)>) {
        let (status, detail) = outcome.unwrap_or_else(|e| (Status::Problem, format!("{e:#}")));
        self.0.push(Finding { check: check.to_owned(), status, detail });
    }
}

fn ok(detail: impl Display) -> anyhow::Result<(Status, String)> {
    Ok((Status::Ok, detail.to_string()))
}

fn note(detail: impl Display) -> anyhow::Result<(Status, String)> {
    Ok((Status::Note, detail.to_string()))
}

pub fn run(dir: &Path, platform: Option<Platform>) -> Vec<Finding> {
    let opened = (!is_free(dir)).then(|| Deployment::open(dir));
    let configured = opened.iter().flatten().map(|deployment| deployment.config.platform).next();
    let mut findings = Findings::default();
    findings.add("gec-enclave", runtime());
    let needs = match platform.or(configured).unwrap_or(Platform::Qemu) {
        Platform::Qemu => Need::ALL.to_vec(),
        Platform::SevSnp => vec![Need::Setpriv, Need::Qemu],
        Platform::Appliance if opened.iter().flatten().all(Deployment::has_software_tpm) => {
            vec![Need::Setpriv, Need::Qemu, Need::Firmware, Need::SoftwareTpm]
        }
        Platform::Appliance | Platform::Process => vec![Need::Setpriv],
    };
    for need in needs {
        findings.add(need.name(), need.check().map_err(anyhow::Error::msg).and_then(ok));
    }
    match opened {
        None => findings.add(
            "deployment",
            note(format_args!("there is none in {}; `gec init` makes one", dir.display())),
        ),
        Some(Err(error)) => findings.add(CONFIG, Err(error)),
        Some(Ok(deployment)) => deployment::examine(&deployment, &mut findings),
    }

    findings.0
}

/// Run without arguments it only says what it is, which shows that its libraries load.
fn runtime() -> anyhow::Result<(Status, String)> {
    let path = runtime_path()?;
    let said = std::process::Command::new(&path).output()?.stderr;
    let said = String::from_utf8_lossy(&said);
    anyhow::ensure!(
        said.starts_with("gec-enclave:"),
        "{} does not run; `apt-get install libtss2-dev` may help: {said}",
        path.display()
    );
    ok(path.display())
}
