//! Does to a throwaway deployment what a hostile host might, and checks the refusal.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use gec_qemu::{Appliance, Image, SoftwareTpm};
use gec_records::Bytes;
use gec_records::attestation::{Binding, Evidence, POSSESSION_CONTEXT};
use gec_records::json::{Encode, Json};
use gec_records::key::Signer;
use gec_records::wire::Command;
use serde_json::json;

use crate::deployment::{self, *};
use crate::refusal_code;
use crate::services::{Children, Running};

#[derive(Clone, Copy)]
#[cfg_attr(feature = "clap", derive(clap::ValueEnum))]
pub enum Fault {
    /// The kernel is changed
    Kernel,
    /// One byte of the initramfs is changed
    Initramfs,
    /// The kernel command line is changed
    CommandLine,
    /// A quote that was accepted once is sent again
    StaleNonce,
    /// A genuine quote is offered for the host's own key
    OtherKey,
    /// The TPM is from a maker that is not trusted
    ForeignTpm,
    /// The host's disk is put back as it was earlier
    RolledBackDisk,
}

impl Fault {
    /// The refusal that shows that the right check caught it: its code, and a phrase of its text.
    pub fn expected(self) -> (&'static str, &'static str) {
        match self {
            Self::Kernel => ("REFERENCE_MISMATCH", "kernel"),
            Self::Initramfs => ("REFERENCE_MISMATCH", "initramfs"),
            Self::CommandLine => ("REFERENCE_MISMATCH", "command line"),
            Self::StaleNonce => ("NONCE_UNKNOWN", ""),
            Self::OtherKey => ("QUOTE_BINDING", ""),
            Self::ForeignTpm => ("CERTIFICATE_UNTRUSTED", ""),
            Self::RolledBackDisk => ("LOG_ROLLED_BACK", "ROLLBACK_REFUSED"),
        }
    }
}

/// What came of a fault.
pub struct Outcome {
    /// Whether the right check refused it.
    pub caught: bool,
    /// The refusal's, if there was one.
    pub code: Option<String>,
    pub detail: String,
}

/// Tries a fault on a deployment of its own. `runtime` is by default the one beside this program.
pub fn attempt(fault: Fault, runtime: Option<&Path>) -> Result<Outcome> {
    let directory = tempfile::tempdir()?;
    let deployment = deployment::init(directory.path(), &Init::throwaway(Platform::Qemu))?;
    runtime.map(|runtime| deployment.replace_image(Code::Runtime(runtime))).transpose()?;
    let _children = Children::start(&deployment)?;
    let (code, detail) = match commit(fault, &deployment) {
        Ok(()) => (None, "it was accepted".to_owned()),
        Err(error) if refusal_code(&error).is_some() => {
            (refusal_code(&error), format!("{error:#}"))
        }
        Err(error) => return Err(error),
    };
    let (expected, phrase) = fault.expected();
    let caught = code.as_deref() == Some(expected) && detail.contains(phrase);
    Ok(Outcome { caught, code, detail })
}

/// Puts a faulty copy in the image's place, and keeps the approved image at the path returned.
pub(crate) fn spoil_image(deployment: &Deployment, fault: gec_qemu::Fault) -> Result<PathBuf> {
    let approved = deployment.path("image.approved");
    std::fs::rename(deployment.path(IMAGE), &approved)?;
    let faulty = deployment.path(IMAGE);
    match deployment.config.platform {
        Platform::Appliance => drop(Appliance::open(&approved)?.with_fault(fault, &faulty)?),
        _ => drop(Image::open(&approved)?.with_fault(fault, &faulty)?),
    }
    Ok(approved)
}

/// Returns the refusal, or nothing if the fault went unnoticed.
fn commit(fault: Fault, deployment: &Deployment) -> Result<()> {
    match fault {
        Fault::Kernel => _ = spoil_image(deployment, gec_qemu::Fault::Kernel)?,
        Fault::Initramfs => _ = spoil_image(deployment, gec_qemu::Fault::Initramfs)?,
        Fault::CommandLine => _ = spoil_image(deployment, gec_qemu::Fault::CommandLine)?,
        Fault::ForeignTpm => {
            std::fs::remove_dir_all(deployment.path(TPM))?;
            SoftwareTpm::manufacture(&deployment.path(TPM), &deployment.path("foreign-ca"))?;
        }
        Fault::StaleNonce | Fault::OtherKey => return misuse_quote(fault, deployment),
        Fault::RolledBackDisk => return roll_back(deployment),
    }
    Running::start(deployment).map(drop)
}

fn misuse_quote(fault: Fault, deployment: &Deployment) -> Result<()> {
    let (_enclave, mut link, (ek, ak)) = crate::attest::boot_afresh(deployment)?;
    let verifier = deployment.verifier_client()?;
    let challenge = verifier.challenge(&ek, &ak)?;
    let attest = Command::Attest {
        nonce: challenge.nonce,
        id_object: &challenge.id_object,
        encrypted_secret: &challenge.encrypted_secret,
    };
    let (mut evidence, activation) = link.call(&attest, &mut Vec::new())?.pair()?;

    if let Fault::StaleNonce = fault {
        verifier
            .attest(&evidence, &activation)
            .map_err(|error| anyhow::anyhow!("the honest quote failed: {error}"))?;
    } else {
        let genuine: Evidence<'_> = Json::assume_canonical(&evidence)?.decode()?;
        let own = Signer::from_seed(&gec_os::random());
        let binding = Binding {
            public_key: own.public(),
            gec_instance_id: own.id(),
            ..genuine.binding.decode()?
        }
        .to_json();
        let possession = Bytes(own.sign(&[POSSESSION_CONTEXT, &binding]));
        evidence = Evidence { binding: Json::assume_canonical(&binding)?, possession, ..genuine }
            .to_json();
    }
    Ok(verifier.attest(&evidence, &activation).map(drop)?)
}

fn roll_back(deployment: &Deployment) -> Result<()> {
    let (mut running, journal) = (Running::start(deployment)?, deployment.files().journal());
    let earlier = std::fs::read(&journal)?;
    deployment.client()?.call(&deployment.operator()?, json!({"query_disclosure": {}}))?;
    running.stop()?;
    drop(running);
    std::fs::write(journal, earlier)?;
    let outcome = Running::start(deployment).map(drop);
    let notices = deployment.verifier_client()?.status(deployment.instance()?)?.notices;
    outcome.with_context(|| {
        notices
            .iter()
            .map(|notice| format!("the verifier recorded {}", notice.kind))
            .collect::<String>()
    })
}
