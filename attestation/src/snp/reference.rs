//! Holds a verified report against the approved launches.

use std::fmt;

use super::tcb::CPUS;
use super::{Product, SigningKey, SnpError, Tcb, VerifiedReport};
use crate::Appraisal;
use crate::corim::References;

/// One approved launch.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Reference {
    pub name: String,
    pub measurement: [u8; 48],
    /// The kind of key that must have signed, if it matters.
    pub signing_key: Option<SigningKey>,
    /// Further fields that must all match.
    pub claims: Vec<Claim>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Claim {
    pub field: Field,
    pub expected: Expected,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Field {
    Version,
    GuestSvn,
    Policy,
    FamilyId,
    ImageId,
    Vmpl,
    CurrentTcb,
    PlatformInfo,
    ReportData,
    HostData,
    IdKeyDigest,
    AuthorKeyDigest,
    ReportId,
    ReportIdMa,
    ReportedTcb,
    CpuFamily,
    CpuModel,
    CpuStepping,
    ChipId,
    CommittedTcb,
    CurrentVersion,
    CommittedVersion,
    LaunchTcb,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Expected {
    /// Integer fields are written big-endian.
    Bytes(Vec<u8>),
    /// Only the bits that are set in `mask` are compared.
    Masked {
        value: Vec<u8>,
        mask: Vec<u8>,
    },
    Svn(u64),
    /// For a TCB_VERSION, a minimum for each component.
    MinimumSvn(u64),
    Version(String),
}

impl fmt::Display for Expected {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Bytes(bytes) => f.write_str(&hex::encode(bytes)),
            Self::Masked { value, mask } => {
                write!(f, "{} under mask {}", hex::encode(value), hex::encode(mask))
            }
            Self::Svn(svn) => write!(f, "{svn:#x}"),
            Self::MinimumSvn(svn) => write!(f, "at least {svn:#x}"),
            Self::Version(version) => f.write_str(version),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FieldDifference {
    pub field: String,
    pub expected: String,
    pub found: String,
}

pub(super) fn describe(differences: &[FieldDifference]) -> String {
    let one =
        |d: &FieldDifference| format!("{}: expected {}, found {}", d.field, d.expected, d.found);
    differences.iter().map(one).collect::<Vec<_>>().join("; ")
}

impl Field {
    /// The value in `report`, as the expectation that it alone meets.
    fn read(self, report: &super::Report) -> Expected {
        let bytes = |bytes: &[u8]| Expected::Bytes(bytes.to_vec());
        let firmware = |[build, minor, major, _]: [u8; 4]| {
            Expected::Version(format!("{major}.{minor}.{build}"))
        };
        // A report of version 2 does not say, and so meets no expectation.
        let cpu = |at: usize| {
            Expected::Bytes(report.cpu.and_then(|cpu| cpu.get(at).copied()).into_iter().collect())
        };
        match self {
            Self::Version => Expected::Version(report.version.to_string()),
            Self::GuestSvn => Expected::Svn(report.guest_svn.into()),
            Self::Policy => bytes(&report.policy.to_be_bytes()),
            Self::FamilyId => bytes(&report.family_id),
            Self::ImageId => bytes(&report.image_id),
            Self::Vmpl => bytes(&report.vmpl.to_be_bytes()),
            Self::CurrentTcb => Expected::Svn(report.current_tcb),
            Self::PlatformInfo => bytes(&report.platform_info.to_be_bytes()),
            Self::ReportData => bytes(report.report_data()),
            Self::HostData => bytes(&report.host_data),
            Self::IdKeyDigest => bytes(&report.id_key_digest),
            Self::AuthorKeyDigest => bytes(&report.author_key_digest),
            Self::ReportId => bytes(&report.report_id),
            Self::ReportIdMa => bytes(&report.report_id_ma),
            Self::ReportedTcb => Expected::Svn(report.reported_tcb),
            Self::CpuFamily => cpu(0),
            Self::CpuModel => cpu(1),
            Self::CpuStepping => cpu(2),
            Self::ChipId => bytes(report.chip_id()),
            Self::CommittedTcb => Expected::Svn(report.committed_tcb),
            Self::CurrentVersion => firmware(report.current_firmware),
            Self::CommittedVersion => firmware(report.committed_firmware),
            Self::LaunchTcb => Expected::Svn(report.launch_tcb),
        }
    }
}

impl Claim {
    fn is_met_by(&self, found: &Expected) -> bool {
        match (&self.expected, found) {
            (Expected::Masked { value, mask }, Expected::Bytes(found)) => {
                let mut bytes = found.iter().zip(value).zip(mask);
                [value.len(), mask.len()] == [found.len(); 2]
                    && bytes.all(|((found, value), mask)| (found ^ value) & mask == 0)
            }
            (Expected::MinimumSvn(minimum), Expected::Svn(found))
                if self.field == Field::GuestSvn =>
            {
                found >= minimum
            }
            (Expected::MinimumSvn(minimum), Expected::Svn(found)) => {
                // Every component is one byte on every product, so this holds whatever the layout.
                found
                    .to_le_bytes()
                    .iter()
                    .zip(minimum.to_le_bytes())
                    .all(|(found, min)| *found >= min)
            }
            (expected, found) => expected == found,
        }
    }
}

impl Reference {
    pub fn new(name: impl Into<String>, measurement: [u8; 48]) -> Self {
        Self { name: name.into(), measurement, signing_key: None, claims: Vec::new() }
    }

    pub fn with_claim(mut self, field: Field, expected: Expected) -> Self {
        self.claims.push(Claim { field, expected });
        self
    }

    /// This launch, on one product only and at no less than `minimum`. Levels are not comparable
    /// across products, so the processor is pinned too, with a reference for each range of models.
    pub fn on(&self, product: Product, minimum: Tcb) -> Vec<Self> {
        let minimum = Expected::MinimumSvn(minimum.encode(product));
        let cpus = CPUS.iter().filter(|cpu| cpu.product == product);
        cpus.map(|cpu| {
            let model = Expected::Masked { value: vec![cpu.model], mask: vec![cpu.model_mask] };
            self.clone()
                .with_claim(Field::CpuFamily, Expected::Bytes(vec![cpu.family]))
                .with_claim(Field::CpuModel, model)
                .with_claim(Field::ReportedTcb, minimum.clone())
                .with_claim(Field::CommittedTcb, minimum.clone())
                .with_claim(Field::LaunchTcb, minimum.clone())
        })
        .collect()
    }

    /// How a report departs from this one reference, approved or not.
    pub fn differences(&self, verified: &VerifiedReport) -> Vec<FieldDifference> {
        let report = verified.report();
        let mut differences = Vec::new();
        let mut differ =
            |field, expected, found| differences.push(FieldDifference { field, expected, found });
        if self.measurement != *report.measurement() {
            differ(
                "Measurement".into(),
                hex::encode(self.measurement),
                hex::encode(report.measurement()),
            );
        }
        if let Some(kind) = self.signing_key.filter(|kind| *kind != report.signing_key) {
            differ("SigningKey".into(), kind.to_string(), report.signing_key.to_string());
        }
        for claim in &self.claims {
            let found = claim.field.read(report);
            if !claim.is_met_by(&found) {
                differ(format!("{:?}", claim.field), claim.expected.to_string(), found.to_string());
            }
        }
        differences
    }
}

/// Affirms a launch that one approved reference describes.
pub fn appraise(report: &VerifiedReport, approved: &[References]) -> Result<Appraisal, SnpError> {
    let candidates = approved.iter().flat_map(|references| {
        references.snp().iter().map(move |one| (references, one, one.differences(report)))
    });
    let nearest = candidates.min_by_key(|(.., differences)| differences.len());
    let (references, reference, differences) = nearest.ok_or(SnpError::NoReferences)?;
    let reference = reference.name.clone();
    if !differences.is_empty() {
        return Err(SnpError::Mismatch { reference, differences });
    }
    Ok(Appraisal { reference, corim_hash: references.hash() })
}
