//! Attests once, and says what each check found.

use std::path::Path;

use anyhow::{Result, ensure};
use gec_attestation::enclave::{self, BootError, Error};
use gec_attestation::{AppraisalError, x509::Certificate};
use gec_records::attestation::Evidence;
use serde_json::{Value, json};

use super::{Finding, Findings, note, ok};
use crate::attest::Answer;
use crate::deployment::{Deployment, Platform};

const FORMAT_VERSION: u32 = 1;

/// The checks of an appraisal, in its order, each with what it shows.
const CHECKS: [(&str, &str); 5] = [
    ("key", "The enclave holds the key that the evidence names."),
    ("maker", "A root in trust.json vouches for the key that signs the machine's evidence."),
    (
        "signature",
        "That key signed the measurements, together with the enclave's key and the nonce.",
    ),
    ("event log", "Any log of the firmware adds up to the signed measurements."),
    ("image", "The measurements are those of an approved image."),
];

fn failed_check(error: &Error) -> usize {
    match error {
        Error::Malformed(_) | Error::Possession => 0,
        Error::Quote(_) => 2,
        Error::Boot(
            BootError::EventLog(_)
            | BootError::Measurements(
                AppraisalError::LogMismatch { .. } | AppraisalError::NoSha256Log,
            ),
        ) => 3,
        Error::Boot(_) => 4,
        _ => 1,
    }
}

/// Writes the findings and any evidence to `out`, whether or not they hold.
pub fn attest(deployment: &Deployment, out: &Path) -> Result<Vec<Finding>> {
    let platform = deployment.config.platform;
    ensure!(platform != Platform::Process, "the `process` platform has no evidence");
    let (_pause, mut findings, mut evidence) = (deployment.pause()?, Findings::default(), None);
    match Answer::get(deployment) {
        Ok(answer) => {
            examine(deployment, &answer, &mut findings)?;
            evidence = Some(serde_json::from_slice::<Value>(&answer.evidence)?);
        }
        Err(error) => findings.add("machine", Err(error)),
    }
    let saved = json!({
        "format_version": FORMAT_VERSION,
        "gec_version": env!("CARGO_PKG_VERSION"),
        "checked_at": gec_os::now().to_string(),
        "checks": findings.0,
        "evidence": evidence,
    });
    gec_os::file::write(out, format!("{saved:#}\n"))?;
    let said = "It identifies the machine, and holds no secret and nothing of the log.";
    findings.add("saved", ok(format_args!("{}. {said}", out.display())));
    Ok(findings.0)
}

fn examine(deployment: &Deployment, answer: &Answer, findings: &mut Findings) -> Result<()> {
    let evidence = answer.decode()?;
    findings.add("machine", ok(describe(&evidence)?));
    let fresh = match answer.activated {
        Some(_) => "The answer has this run's nonce, and one TPM holds both its keys.",
        None => "The answer has this run's nonce.",
    };
    findings.add("challenge", answer.check_fresh().and_then(|()| ok(fresh)));
    let appraised =
        deployment.with_trust(|trust| enclave::appraise(&evidence, trust, gec_os::now()))?;
    let failed = appraised.as_ref().err().map_or(CHECKS.len(), failed_check);
    for (place, (check, meaning)) in CHECKS.into_iter().enumerate() {
        let outcome = match &appraised {
            Err(error) if place == failed => {
                Err(anyhow::anyhow!("{}: {error}{}", error.code(), remedy(deployment, error)))
            }
            _ if place > failed => note("Not checked, since an earlier check failed."),
            _ => ok(meaning),
        };
        findings.add(check, outcome);
    }
    if let Ok(appraised) = appraised {
        let (root, image) = (appraised.root_of_trust, appraised.reference.unwrap_or_default());
        let said = format!("It runs {image:?}, and its root of trust is `{root}`.");
        let is_hardware = root.is_hardware() && appraised.maker.is_some();
        let doubt = "gec does not know that for hardware.";
        findings
            .add("result", if is_hardware { ok(said) } else { note(format!("{said} {doubt}")) });
    }
    Ok(())
}

fn describe(evidence: &Evidence<'_>) -> Result<String> {
    let Some(tpm) = evidence.tpm.0 else { return Ok("It gives SEV-SNP reports.".into()) };
    if tpm.hcl_report.0.is_some() {
        return Ok("Its TPM has the report of a paravisor, as in an Azure confidential VM.".into());
    }
    let (key, chain) = match tpm.ak_certificate.0 {
        Some(chain) => ("a certified attestation key, as at Google", chain),
        None => ("an endorsement key", tpm.ek_certificate),
    };
    let issuer = Certificate::read_chain(&chain.to_vec()?)?.0.issuer();
    Ok(format!("Its TPM has {key}. The certificate names {issuer:?} as its issuer."))
}

fn remedy(deployment: &Deployment, error: &Error) -> &'static str {
    match error.code() {
        "NO_ATTESTATION_ROOTS" | "CERTIFICATE_UNTRUSTED" => {
            "\nGet the maker's certificates, and add them with `gec trust add --root FILE --as KIND`."
        }
        "NO_REFERENCES" | "REFERENCE_MISMATCH"
            if deployment.config.platform == Platform::Appliance =>
        {
            "\nIf the machine is new or you updated its firmware, run `gec image enrol`."
        }
        _ => "",
    }
}
