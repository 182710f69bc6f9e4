//! One attestation outside the log: to see whether a machine will do, and to enrol its firmware.

use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use gec_attestation::credential;
use gec_attestation::enclave::{self, Genuine};
use gec_attestation::key::AttestationKey;
use gec_host::{Launched, Link};
use gec_os::file;
use gec_qemu::{Appliance, Enrolment};
use gec_records::Digest;
use gec_records::attestation::{Binding, Evidence};
use gec_records::json::Json;
use gec_records::wire::Command;

use crate::deployment::{ANCHORS, Deployment, ENROLMENT, IMAGE, POLICY, Platform};

/// What a machine answered to a challenge that the operator made.
pub struct Answer {
    /// Canonical JSON.
    pub evidence: Vec<u8>,
    nonce: [u8; 32],
    /// Whether the TPM recovered the secret. None if the machine takes no such challenge.
    pub activated: Option<bool>,
}

/// The EK's certificates and the attestation key, or nothing if the machine takes no challenge.
type Identity = (Vec<u8>, Vec<u8>);

/// Starts an enclave with a new key and no log, up to where it awaits a challenge.
pub(crate) fn boot_afresh(deployment: &Deployment) -> Result<(Launched, Link, Identity)> {
    let launched = deployment.start_enclave(&|| false)?;
    let mut link = Link::new(&launched.stream, Duration::from_secs(300))?;
    let read = |name| file::read(deployment.path(name), 8 << 20);
    let (anchors, policy) = (&read(ANCHORS)?, &read(POLICY)?);
    let boot = Command::Boot { anchors, policy, sealed_key: &[], instance: None };
    let identity = link.call(&boot, &mut Vec::new())?.pair()?;
    Ok((launched, link, identity))
}

impl Answer {
    /// The caller has paused the host, since an enclave serves one at a time. The key that this boot
    /// makes is thrown away.
    pub fn get(deployment: &Deployment) -> Result<Self> {
        let (_enclave, mut link, (ek, ak)) = boot_afresh(deployment)?;
        let (nonce, secret) = (gec_os::random(), gec_os::random());
        let credential = match ek.is_empty() {
            true => None,
            false => {
                let key = AttestationKey::from_tpm_public(&ak)?;
                Some(credential::make_for_unchecked(&ek, &key, &secret, &gec_os::random())?)
            }
        };
        let (id_object, encrypted_secret) = credential
            .as_ref()
            .map_or((&[][..], &[][..]), |it| (&it.id_object, &it.encrypted_secret));
        let (evidence, activation) = link
            .call(&Command::Attest { nonce, id_object, encrypted_secret }, &mut Vec::new())?
            .pair()?;
        let evidence = Json::parse(&evidence, &mut Vec::new())?.as_bytes().to_vec();
        Ok(Self { evidence, nonce, activated: credential.as_ref().map(|_| activation == secret) })
    }

    pub fn decode(&self) -> Result<Evidence<'_>> {
        Ok(Json::assume_canonical(&self.evidence)?.decode()?)
    }

    /// The two checks that are a verifier's alone.
    pub fn check_fresh(&self) -> Result<()> {
        let evidence = self.decode()?;
        let binding: Binding<'_> = evidence.binding.decode()?;
        ensure!(binding.nonce.0 == self.nonce, "the evidence is for another nonce");
        ensure!(self.activated != Some(false), "the TPM did not recover the challenge's secret");
        let is_due = evidence.tpm.0.is_some_and(|tpm| !tpm.is_of_cloud());
        ensure!(self.activated.is_some() == is_due, "the machine kept its TPM from the challenge");
        Ok(())
    }
}

/// Takes the firmware that the appliance's machine has now for the right one, and approves the
/// present image on it. Returns the enrolled value of PCR 0.
pub fn enrol(deployment: &Deployment) -> Result<String> {
    ensure!(
        deployment.config.platform == Platform::Appliance,
        "only an appliance has firmware to enrol; on this platform it is predicted"
    );
    let _pause = deployment.pause()?;
    let answer = Answer::get(deployment)?;
    answer.check_fresh()?;
    let evidence = answer.decode()?;
    let Some(tpm) = evidence.tpm.0 else { bail!("the machine gave no quote") };
    let (bound, now) = (Digest::of(evidence.binding.as_bytes()), gec_os::now());
    let Genuine { quote, log, .. } = deployment
        .with_trust(|trust| enclave::genuine(&tpm, &bound.0, trust, now))?
        .context("nothing was enrolled; `gec doctor --attest` explains each check")?;
    let appliance = Appliance::open(&deployment.path(IMAGE))?;
    let enrolment = Enrolment::observe(appliance.uki(), &quote, log.as_ref(), now.to_string())?;
    deployment.change(|new| {
        new.write_json(ENROLMENT, &serde_json::to_value(&enrolment)?)?;
        new.approve_image(&new.sign_appliance(&appliance)?.context("the enrolment was not stored")?)
    })?;
    Ok(tpm.pcrs.iter().next().map(|pcr| pcr.hex().to_string()).unwrap_or_default())
}
