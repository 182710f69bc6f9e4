//! `gec demo`: the whole chain, in a deployment that is thrown away afterwards.

mod scenario;

use std::path::PathBuf;
use std::time::Instant;

use anyhow::{Result, bail, ensure};
use serde_json::json;

use self::scenario::Scenario;
use crate::command::{Report, audit, compliance, export, fault, recover, refusal_code, verify};
use crate::deployment::{self, Deployment, IMAGE, Init, Platform, TRUST};
use crate::services::{Children, Running};

#[derive(clap::Args)]
pub struct Arguments {
    /// Where to write the export: a directory that is empty or does not exist
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
    #[arg(long, value_enum, default_value = "qemu")]
    platform: Platform,
}

/// Tells the story on standard error, with the time since the start.
#[derive(Clone, Copy)]
struct Narrator(Instant);

impl Narrator {
    fn say(self, text: impl std::fmt::Display) {
        eprintln!("[{:5.1} s] {text}", self.0.elapsed().as_secs_f32());
    }
}

pub fn run(Arguments { out, platform }: &Arguments) -> Result<Report> {
    ensure!(
        deployment::is_free(out),
        "{} is not empty; remove it, or give another --out",
        out.display()
    );
    let (narrator, directory) = (Narrator(Instant::now()), tempfile::tempdir()?);
    ensure!(*platform != Platform::SevSnp, "the demo runs on qemu or process");
    let is_measured = *platform == Platform::Qemu;

    narrator.say(if is_measured {
        "Making keys, a software TPM and the measured image"
    } else {
        "Making keys"
    });
    let deployment = deployment::init(directory.path(), &Init::throwaway(*platform))?;
    let children = Children::start(&deployment)?;
    narrator.say(if is_measured {
        "Booting the enclave under QEMU"
    } else {
        "Starting the enclave as an unattested process"
    });
    let mut running = Running::start(&deployment)?;
    let scenario = Scenario::prepare(&deployment, narrator)?;
    scenario.govern()?;
    if is_measured {
        running = lose_and_regain_trust(&deployment, running, &scenario, narrator)?;
    }

    let package = directory.path().join("package.json");
    audit::fetch_package(&scenario.client, scenario.grant_regulator()?, json!({}), &package)?;
    narrator.say("A regulator got an Audit Package of every session");
    let evidence = directory.path().join("compliance.json");
    compliance::write(&deployment, &evidence)?;
    running.stop()?;
    drop((running, children));
    narrator.say(export::run(&deployment, out)?.text);
    std::fs::copy(package, out.join("package.json"))?;
    std::fs::copy(evidence, out.join("compliance.json"))?;

    narrator.say(format_args!(
        "Everything is stopped. Running `gec verify {0} --trust {0}/{TRUST}`\n",
        out.display()
    ));
    let report = Some(out.join("report.html"));
    verify::run(&verify::Arguments {
        path: out.clone(),
        trust: out.join(TRUST),
        require_hardware: false,
        report,
    })
}

/// The host boots an image that nobody approved, in the middle of a session.
fn lose_and_regain_trust(
    deployment: &Deployment,
    mut running: Running,
    scenario: &Scenario,
    narrator: Narrator,
) -> Result<Running> {
    let interrupted = scenario.begin_work()?;
    running.stop()?;
    drop(running);
    narrator.say("Session 5 is open. The host now boots an image with one byte changed");
    let approved = fault::spoil_image(deployment, gec_qemu::Fault::Initramfs)?;
    match Running::start(deployment) {
        Err(error) if refusal_code(&error).is_some() => narrator.say(error),
        Err(error) => return Err(error),
        Ok(_) => bail!("the verifier accepted an image that nobody approved"),
    }

    narrator.say("Booting the approved image again");
    std::fs::remove_dir_all(deployment.path(IMAGE))?;
    std::fs::rename(approved, deployment.path(IMAGE))?;
    let running = Running::start(deployment)?;
    scenario.find_revoked(&interrupted)?;
    let recovered = recover::recover(&scenario.client, &deployment.operator()?, 1.0)?;
    ensure!(recovered.holds, recovered.text);
    narrator
        .say(format_args!("The verifier signed ALE-007 for fresh evidence. {}", recovered.text));
    scenario.finish_work()?;
    Ok(running)
}
