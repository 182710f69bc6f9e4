//! The whole chain, in a deployment that is thrown away afterwards.

mod cast;
mod scenario;

use std::path::Path;

use anyhow::{Result, bail, ensure};
use serde_json::json;

use self::cast::Cast;
use self::scenario::Scenario;
use crate::deployment::{self, Deployment, IMAGE, Platform, TRUST};
use crate::services::Running;
use crate::{audit, compliance, export, fault, recover, refusal_code};

/// Is told each step of the story.
#[derive(Clone, Copy)]
struct Narrator<'a>(&'a dyn Fn(&str));

impl Narrator<'_> {
    fn say(self, text: impl std::fmt::Display) {
        self.0(&text.to_string());
    }
}

/// Plays the scenario, and leaves its export, package and compliance evidence in `out`.
pub fn run(out: &Path, platform: Platform, narrate: &dyn Fn(&str)) -> Result<()> {
    ensure!(
        deployment::is_free(out),
        "{} is not empty; remove it, or give another --out",
        out.display()
    );
    let (narrator, directory) = (Narrator(narrate), tempfile::tempdir()?);
    ensure!(platform != Platform::SevSnp, "the demo runs on qemu, appliance or process");

    narrator.say(
        "This one machine plays every party, each from a separate directory with its own keys: an \
         operator, a verifier, three witnesses, a transparency service, an approver, an agent and a \
         regulator",
    );
    let cast = Cast::gather(directory.path(), platform)?;
    let (deployment, children) = (&cast.deployment, cast.serve()?);
    let (grounds, start) = match platform {
        Platform::Process => ("", "Starting the enclave as an unattested process"),
        Platform::Appliance => (
            " and from the operator's enrolment of an emulated machine's firmware",
            "Booting the appliance's disk under QEMU, and reaching it over TCP",
        ),
        _ => (" and from the release", "Booting the enclave under QEMU"),
    };
    narrator.say(format_args!(
        "They exchanged cards. The regulator wrote a trust file from those{grounds}"
    ));
    narrator.say(start);
    let mut running = Running::start_new(deployment, &|instance| cast.enrol(instance))?;
    narrator.say("The verifier and the witnesses were told of the new instance, and enrolled it");
    let scenario = Scenario::prepare(&cast, narrator)?;
    scenario.govern()?;
    if platform != Platform::Process {
        running = lose_and_regain_trust(deployment, running, &scenario, narrator)?;
    }

    let package = directory.path().join("package.json");
    audit::fetch_package(&scenario.client, scenario.grant_regulator()?, json!({}), &package)?;
    narrator.say("A regulator got an Audit Package of every session");
    let evidence = directory.path().join("compliance.json");
    compliance::write(deployment, &deployment.operator()?, &evidence)?;
    running.stop()?;
    drop((running, children));
    let entries = export::write(deployment, out)?.entries;
    narrator.say(format_args!("Exported {entries} entries to {}.", out.display()));
    std::fs::copy(&cast.trust, out.join(TRUST))?;
    std::fs::copy(package, out.join("package.json"))?;
    std::fs::copy(evidence, out.join("compliance.json"))?;
    Ok(())
}

/// The host boots an image that nobody approved, in the middle of a session.
fn lose_and_regain_trust(
    deployment: &Deployment,
    mut running: Running,
    scenario: &Scenario<'_>,
    narrator: Narrator<'_>,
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
    ensure!(recovered.undecided.is_empty(), "a partial state waits for a human");
    narrator.say(format_args!(
        "The verifier signed ALE-007 for fresh evidence. Restored the authority of {}.",
        recovered.restored.join(", ")
    ));
    scenario.finish_work()?;
    Ok(running)
}
