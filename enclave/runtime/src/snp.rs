//! SEV-SNP reports, through the kernel's configfs-tsm (Documentation/ABI/testing/configfs-tsm).

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read, Write};
use std::path::{Path, PathBuf};

use gec_records::Base64;
use gec_records::attestation::{Evidence, SnpEvidence};
use gec_records::json::{Encode, Omit};
use gec_records::machine::{self, Abilities};
use sha2::{Digest, Sha512};

use crate::Error;
use crate::attester::Attester;

/// Where [`crate::guest::mount_configfs`] makes the interface appear.
pub const REPORTS: &str = "/sys/kernel/config/tsm/report";
/// The name of the one report instance that the runtime makes.
pub const INSTANCE: &str = "gec";
const PROVIDER: &str = "sev_guest";
/// The host chooses the certificates, and the kernel takes at most 16 KiB of them.
const MAX_BLOB: u64 = 64 << 10;

#[derive(Debug, thiserror::Error)]
pub enum SnpError {
    #[error("cannot use {}: {source}", path.display())]
    Io { path: PathBuf, source: io::Error },
    #[error("reports here come from {0:?}, and only {PROVIDER} is supported")]
    Provider(String),
    #[error("the guest runs at VMPL {0}, under a paravisor; only VMPL 0 is supported")]
    Paravisor(u64),
    #[error("configfs-tsm's {0} is malformed")]
    Malformed(&'static str),
    #[error(
        "the report instance is at generation {found}, not {expected}: a write was lost or added"
    )]
    Conflict { expected: u64, found: u64 },
}

#[derive(Debug)]
pub struct Report {
    /// ATTESTATION_REPORT.
    pub report: Vec<u8>,
    /// The host's certificate table, which may be empty. Only the verifier reads it.
    pub certificates: Vec<u8>,
}

#[derive(Debug)]
pub struct Snp {
    instance: PathBuf,
}

impl Snp {
    /// Makes a report instance in `reports`, which in the guest is [`REPORTS`].
    pub fn open(reports: &Path) -> Result<Self, SnpError> {
        let snp = Self { instance: reports.join(INSTANCE) };
        match fs::create_dir(&snp.instance) {
            Err(source) if source.kind() != ErrorKind::AlreadyExists => {
                return Err(SnpError::Io { path: snp.instance, source });
            }
            _ => {}
        }
        let provider = snp.text("provider")?;
        if provider != PROVIDER {
            return Err(SnpError::Provider(provider));
        }
        match snp.number("privlevel_floor")? {
            0 => snp.write("privlevel", b"0").map(|()| snp),
            floor => Err(SnpError::Paravisor(floor)),
        }
    }

    pub fn report(&mut self, report_data: &[u8; 64]) -> Result<Report, SnpError> {
        let expected = self.number("generation")?.wrapping_add(1);
        self.write("inblob", report_data)?;
        let (report, certificates) = (self.read("outblob")?, self.read("auxblob")?);
        // configfs commits a binary attribute as it is closed, where an error is not reported.
        match self.number("generation")? {
            found if found == expected => Ok(Report { report, certificates }),
            found => Err(SnpError::Conflict { expected, found }),
        }
    }

    fn write(&self, attribute: &str, value: &[u8]) -> Result<(), SnpError> {
        let path = self.instance.join(attribute);
        let written = File::options().write(true).open(&path).and_then(|mut f| f.write_all(value));
        written.map_err(|source| SnpError::Io { path, source })
    }

    fn read(&self, attribute: &'static str) -> Result<Vec<u8>, SnpError> {
        let (path, mut value) = (self.instance.join(attribute), Vec::new());
        let read = File::open(&path).and_then(|f| f.take(MAX_BLOB + 1).read_to_end(&mut value));
        let length = read.map_err(|source| SnpError::Io { path, source })?;
        if length as u64 > MAX_BLOB { Err(SnpError::Malformed(attribute)) } else { Ok(value) }
    }

    fn text(&self, attribute: &'static str) -> Result<String, SnpError> {
        Ok(String::from_utf8_lossy(self.read(attribute)?.trim_ascii()).into_owned())
    }

    fn number(&self, attribute: &'static str) -> Result<u64, SnpError> {
        self.text(attribute)?.parse().map_err(|_| SnpError::Malformed(attribute))
    }
}

impl Attester for Snp {
    fn abilities(&self) -> Abilities {
        machine::SEV_SNP
    }

    fn complete(&mut self, evidence: Evidence<'_>) -> Result<Vec<u8>, Error> {
        let made = self.report(&Sha512::digest(evidence.binding.as_bytes()).into())?;
        let (report, certificates) =
            (Base64::Plain(&made.report), Base64::Plain(&made.certificates));
        Ok(Evidence { snp: Omit(Some(SnpEvidence { report, certificates })), ..evidence }.to_json())
    }
}
