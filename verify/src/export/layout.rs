//! The names in an export, and the files that follow from the log. The writer stores these, and
//! verification derives them again to compare.

use gec_attestation::enclave::claimed_key;
use gec_attestation::key::KeyError;
use gec_attestation::quote::PcrValues;
use gec_attestation::{Malformed, Pcrs};
use gec_records::attestation::Evidence;
use gec_records::buffer::collect;
use gec_records::json::{DecodeError, List};
use gec_records::key::{Ed25519, PublicKey, write_jwks};
use gec_records::sar::Sar;
use gec_records::scitt::{SAR_CONTENT_TYPE, Statement};
use gec_records::{Digest, Uuid};

pub const LOG: &str = "log.jsonl";
pub const ALES: &str = "ales.jsonl";
pub const CHECKPOINT: &str = "checkpoint";
pub const JWKS: &str = "jwks.json";
pub const KIA_JWKS: &str = "kia-jwks.json";
pub const TRUST: &str = "trust.json";
/// Only in the export of a period: a [`Manifest`].
pub const PERIOD: &str = "period.json";
pub const PERIOD_VERSION: u64 = 1;
pub const PACKAGE: &str = "package.json";
/// May stand in an export, and are never read from it.
pub const UNREAD: [&str; 3] = [TRUST, "report.html", "compliance.json"];
pub const SARS: &str = "sars";
pub const SCITT: &str = "scitt";
pub const EVIDENCE: &str = "evidence";
pub const SERVICE_KEYS: &str = "scitt/service.pem";
/// In an attestation's directory: the canonical [`Evidence`], from which its other files follow.
pub const WHOLE_EVIDENCE: &str = "evidence.json";

gec_records::record! {
    /// Which entries the export of a period has in full. Verification believes none of it.
    struct Manifest<'a> {
        format_version: u64,
        first_entry: u64,
        entries: u64,
        /// The Merkle roots of the entries left out after the last line.
        skipped: List<'a, Digest>,
    }
}

pub fn sar(id: Uuid) -> String {
    format!("{SARS}/{id}.json")
}

pub fn statement(id: Uuid) -> String {
    format!("{SCITT}/{id}.statement.cose")
}

pub fn receipt(id: Uuid) -> String {
    format!("{SCITT}/{id}.receipt.cose")
}

pub fn attestation(id: Uuid) -> String {
    format!("{EVIDENCE}/{id}")
}

#[derive(Debug, thiserror::Error)]
pub enum PartError {
    #[error(transparent)]
    Encoding(#[from] DecodeError),
    #[error(transparent)]
    Key(#[from] KeyError),
    #[error(transparent)]
    Pcrs(#[from] Malformed),
}

/// One attestation in the forms that other tools read.
pub fn evidence_parts(
    evidence: &Evidence<'_>,
    result: &str,
) -> Result<Vec<(&'static str, Vec<u8>)>, PartError> {
    let mut parts = vec![
        ("binding.json", evidence.binding.as_bytes().to_vec()),
        ("possession.sig", evidence.possession.0.to_vec()),
        ("result.jwt", result.as_bytes().to_vec()),
    ];
    if let Some(tpm) = evidence.tpm.0 {
        match (tpm.ak_certificate.0, tpm.hcl_report.0) {
            (Some(certificate), _) => parts.push(("ak.der", certificate.to_vec()?)),
            (_, Some(report)) => parts.push(("hcl.report", report.to_vec()?)),
            _ => parts.extend([
                ("ek.der", tpm.ek_certificate.to_vec()?),
                ("ak.tpmt", tpm.ak_public.to_vec()?),
            ]),
        }
        let pcrs: Pcrs = (0..).zip(tpm.pcrs.iter().map(|value| value.0.to_vec())).collect();
        parts.extend([
            ("ak.pem", claimed_key(&tpm)?.to_pem().into_bytes()),
            ("quote.msg", tpm.quote_message.to_vec()?),
            ("quote.sig", tpm.quote_signature.to_vec()?),
            ("quote.pcrs", PcrValues::from(pcrs).to_file()?),
            ("eventlog.bin", tpm.event_log.to_vec()?),
        ]);
    }
    if let Some(snp) = evidence.snp.0 {
        parts.extend([
            ("snp.report", snp.report.to_vec()?),
            ("snp.certs", snp.certificates.to_vec()?),
        ]);
    }
    Ok(parts)
}

/// The Signed Statement of a SAR, whose canonical signed form is `payload`.
pub fn signed_statement(
    sar: &Sar<'_>,
    payload: &[u8],
    key: &Ed25519,
    signature: &[u8; 64],
) -> Vec<u8> {
    let statement = Statement {
        instance: sar.gec_instance_id,
        key_id: key.id(),
        content_type: SAR_CONTENT_TYPE,
        subject: sar.sar_id,
        causal_parent_id: sar.causal_parent_id,
        payload,
    };
    collect(|out| statement.write(signature, out))
}

pub fn jwks(keys: impl Iterator<Item = Ed25519>) -> Vec<u8> {
    collect(|out| write_jwks(keys, out))
}

/// Takes the keys oldest first. The newest is written first, for tools that read only one.
pub fn service_keys(keys: &[PublicKey]) -> Vec<u8> {
    let pem = |key: &PublicKey| {
        let der = collect(|out| key.write_spki(out));
        pem_rfc7468::encode_string("PUBLIC KEY", pem_rfc7468::LineEnding::LF, &der).ok()
    };
    keys.iter().rev().filter_map(pem).collect::<String>().into_bytes()
}
