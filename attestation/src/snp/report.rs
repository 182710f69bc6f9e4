//! ATTESTATION_REPORT of the SEV-SNP firmware ABI.
//!
//! The signature is checked over the bytes as received. Reserved bytes are signed but not read, so
//! firmware that starts to use them does not break verification.

use std::fmt;

use super::{Product, SnpError, Tcb};
use crate::public_key::{PublicKey, Signature};
use crate::wire::Reader;
use crate::{HashAlgorithm, Malformed};

const SIZE: usize = 0x4a0;
const SIGNED_SIZE: usize = 0x2a0;
/// Each version only gives a meaning to bytes that the one before reserved.
const VERSIONS: std::ops::RangeInclusive<u32> = 2..=5;
const ECDSA_P384_SHA384: u32 = 1;
const POLICY_MIGRATE_MA: u64 = 1 << 18;
const POLICY_DEBUG: u64 = 1 << 19;

#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "UPPERCASE")]
pub enum SigningKey {
    /// The key of one chip.
    Vcek,
    /// A key that AMD issued to a cloud provider for its fleet.
    Vlek,
}

impl fmt::Display for SigningKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Vcek => "VCEK",
            Self::Vlek => "VLEK",
        })
    }
}

/// A well-formed report of which nothing is yet believed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Report {
    pub(crate) version: u32,
    pub(crate) guest_svn: u32,
    pub(crate) policy: u64,
    pub(super) family_id: [u8; 16],
    pub(super) image_id: [u8; 16],
    pub(crate) vmpl: u32,
    pub(crate) current_tcb: u64,
    pub(super) platform_info: u64,
    pub(crate) signing_key: SigningKey,
    report_data: [u8; 64],
    measurement: [u8; 48],
    pub(crate) host_data: [u8; 32],
    pub(super) id_key_digest: [u8; 48],
    pub(super) author_key_digest: [u8; 48],
    pub(super) report_id: [u8; 32],
    pub(super) report_id_ma: [u8; 32],
    pub(crate) reported_tcb: u64,
    /// CPUID family, model and stepping, from version 3.
    pub(super) cpu: Option<[u8; 3]>,
    chip_id: [u8; 64],
    pub(crate) committed_tcb: u64,
    /// Build, minor, major and a reserved byte.
    pub(super) current_firmware: [u8; 4],
    pub(super) committed_firmware: [u8; 4],
    pub(crate) launch_tcb: u64,
    signed: Vec<u8>,
    /// R and S, little-endian.
    signature: [[u8; 72]; 2],
}

impl Report {
    pub fn parse(bytes: &[u8]) -> Result<Self, SnpError> {
        const STRUCTURE: &str = "SEV-SNP report";
        if bytes.len() != SIZE {
            let problem = format!("it has {} bytes, not {SIZE}", bytes.len());
            return Err(Malformed::new(STRUCTURE, problem).into());
        }
        let unsupported =
            |parameter, value: u32| SnpError::Unsupported { parameter, value: value.to_string() };
        let at = |offset: usize| Reader::new(STRUCTURE, bytes.get(offset..).unwrap_or_default());
        let u64_at = |offset| at(offset).array().map(u64::from_le_bytes);

        let version = at(0x00).u32_le()?;
        if !VERSIONS.contains(&version) {
            return Err(unsupported("version", version));
        }
        let algorithm = at(0x34).u32_le()?;
        if algorithm != ECDSA_P384_SHA384 {
            return Err(unsupported("signature algorithm", algorithm));
        }
        let signing_key = match at(0x48).u32_le()? >> 2 & 0b111 {
            0 => SigningKey::Vcek,
            1 => SigningKey::Vlek,
            other => return Err(unsupported("kind of signing key", other)),
        };
        Ok(Self {
            version,
            guest_svn: at(0x04).u32_le()?,
            policy: u64_at(0x08)?,
            family_id: at(0x10).array()?,
            image_id: at(0x20).array()?,
            vmpl: at(0x30).u32_le()?,
            current_tcb: u64_at(0x38)?,
            platform_info: u64_at(0x40)?,
            signing_key,
            report_data: at(0x50).array()?,
            measurement: at(0x90).array()?,
            host_data: at(0xc0).array()?,
            id_key_digest: at(0xe0).array()?,
            author_key_digest: at(0x110).array()?,
            report_id: at(0x140).array()?,
            report_id_ma: at(0x160).array()?,
            reported_tcb: u64_at(0x180)?,
            cpu: (version >= 3).then_some(at(0x188).array()?),
            chip_id: at(0x1a0).array()?,
            committed_tcb: u64_at(0x1e0)?,
            current_firmware: at(0x1e8).array()?,
            committed_firmware: at(0x1ec).array()?,
            launch_tcb: u64_at(0x1f0)?,
            signed: at(0).take(SIGNED_SIZE)?.to_vec(),
            signature: [at(SIGNED_SIZE).array()?, at(SIGNED_SIZE + 72).array()?],
        })
    }

    pub fn measurement(&self) -> &[u8; 48] {
        &self.measurement
    }

    /// Of the key that signed the launch, or all zeros.
    pub fn id_key_digest(&self) -> &[u8; 48] {
        &self.id_key_digest
    }

    pub fn report_data(&self) -> &[u8; 64] {
        &self.report_data
    }

    /// All zeros if the host masks it.
    pub fn chip_id(&self) -> &[u8; 64] {
        &self.chip_id
    }

    pub fn reported_tcb(&self, product: Product) -> Tcb {
        Tcb::decode(self.reported_tcb, product)
    }

    pub fn allows_debugging(&self) -> bool {
        self.policy & POLICY_DEBUG != 0
    }

    pub fn allows_migration_agent(&self) -> bool {
        self.policy & POLICY_MIGRATE_MA != 0
    }

    pub(super) fn is_signed_by(&self, key: &PublicKey) -> bool {
        let [r, s] = self.signature.map(|integer| integer.into_iter().rev().collect());
        matches!(key, PublicKey::P384(_))
            && key.verifies(HashAlgorithm::Sha384, &self.signed, &Signature::Ecdsa { r, s })
    }
}
