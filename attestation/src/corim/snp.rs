//! References for SEV-SNP, under the profile that Veraison's SEV-SNP scheme reads.

use corim::cbor::value::Value;
use corim::types::common::{ClassIdChoice, MeasuredElement, VersionMap};
use corim::types::measurement::{
    Digest, MeasurementMap, MeasurementValuesMap, RawValueChoice, SvnChoice,
};
use corim::types::tags::{TAG_BYTES, TAG_MASKED_RAW_VALUE, TAG_MIN_SVN, TAG_OID, TAG_SVN};

use super::document::class_name;
use super::fields::{self, Fields, malformed, untagged};
use super::{Corim, CorimError, Triple};
use crate::snp::{Claim, Expected, Field, Reference, SigningKey};

pub(super) const PROFILE: &str = "tag:amd.com,2024:snp-corim-profile";
const MEASUREMENT: u64 = 641;
const SHA_384: (i128, &str) = (7, "sha-384");

const VERSION: i128 = 0;
const SVN: i128 = 1;
const DIGESTS: i128 = 2;
const RAW_VALUE: i128 = 4;

/// The class ids 1.3.6.1.4.1.3704.3.1, by chip, and 1.3.6.1.4.1.3704.3.2, by provider.
const CLASSES: [(SigningKey, &[u8]); 2] = [
    (SigningKey::Vcek, &[0x2b, 6, 1, 4, 1, 0x9c, 0x78, 3, 1]),
    (SigningKey::Vlek, &[0x2b, 6, 1, 4, 1, 0x9c, 0x78, 3, 2]),
];

#[derive(Clone, Copy)]
enum Kind {
    Bytes(usize),
    Svn,
    Version,
}

/// As draft-deeglaze-amd-sev-snp-corim-profile numbered them until June 2025, and Veraison does.
const KEYS: [(u64, Field, Kind); 23] = [
    (0, Field::Version, Kind::Version),
    (1, Field::GuestSvn, Kind::Svn),
    (2, Field::Policy, Kind::Bytes(8)),
    (3, Field::FamilyId, Kind::Bytes(16)),
    (4, Field::ImageId, Kind::Bytes(16)),
    (5, Field::Vmpl, Kind::Bytes(4)),
    (6, Field::CurrentTcb, Kind::Svn),
    (7, Field::PlatformInfo, Kind::Bytes(8)),
    (640, Field::ReportData, Kind::Bytes(64)),
    (642, Field::HostData, Kind::Bytes(32)),
    (643, Field::IdKeyDigest, Kind::Bytes(48)),
    (644, Field::AuthorKeyDigest, Kind::Bytes(48)),
    (645, Field::ReportId, Kind::Bytes(32)),
    (646, Field::ReportIdMa, Kind::Bytes(32)),
    (647, Field::ReportedTcb, Kind::Svn),
    (648, Field::CpuFamily, Kind::Bytes(1)),
    (649, Field::CpuModel, Kind::Bytes(1)),
    (650, Field::CpuStepping, Kind::Bytes(1)),
    (3328, Field::ChipId, Kind::Bytes(64)),
    (3329, Field::CommittedTcb, Kind::Svn),
    (3330, Field::CurrentVersion, Kind::Version),
    (3936, Field::CommittedVersion, Kind::Version),
    (3968, Field::LaunchTcb, Kind::Svn),
];

impl Corim {
    pub fn is_for_snp(&self) -> bool {
        self.profile.as_deref() == Some(PROFILE)
    }

    /// Every reference triple as a SEV-SNP reference, or the first thing that stands in the way.
    pub fn snp_references(&self) -> Result<Vec<Reference>, CorimError> {
        self.check_understood()?;
        if !self.is_for_snp() {
            return Err(CorimError::NotUnderstood(format!("a profile other than {PROFILE}")));
        }
        self.reference_triples.iter().map(read).collect()
    }
}

fn read(triple: &Triple) -> Result<Reference, CorimError> {
    let (mut launch, mut claims) = (None, Vec::new());
    for measurement in &triple.measurements {
        let mut measurement = Fields::new("measurement-map", measurement)?;
        let key = fields::unsigned("a measurement key", measurement.require(0)?)?;
        let mut values = Fields::new("measurement-values-map", measurement.require(1)?)?;
        if key == MEASUREMENT {
            if launch.replace(fields::digest(values.require(DIGESTS)?, SHA_384)?).is_some() {
                return Err(malformed("a reference has two launch measurements"));
            }
        } else {
            let unknown = || CorimError::NotUnderstood(format!("the measurement key {key}"));
            let (_, field, kind) = KEYS.into_iter().find(|row| row.0 == key).ok_or_else(unknown)?;
            claims.push(Claim { field, expected: read_expected(kind, &mut values)? });
        }
        values.finish()?;
        measurement.finish()?;
    }
    let measurement: [u8; 48] = launch.ok_or(CorimError::Empty)?;

    let mut environment = Fields::new("environment-map", &triple.environment)?;
    let class = environment.require(0)?;
    // Veraison files a reference under its measurement. The profile's draft puts the chip here.
    if let Some(instance) = environment.take(1)? {
        match fields::bytes("an instance", untagged(TAG_BYTES, instance))? {
            same if same == measurement => {}
            chip if chip.len() == 64 => {
                claims
                    .push(Claim { field: Field::ChipId, expected: Expected::Bytes(chip.to_vec()) });
            }
            _ => return Err(CorimError::NotUnderstood("an instance that is not a chip".into())),
        }
    }
    environment.finish()?;
    let signing_key = Fields::new("class-map", class)?.take(0)?.map(read_class_id).transpose()?;
    Ok(Reference { name: class_name(class)?, measurement, signing_key, claims })
}

fn read_class_id(id: &Value) -> Result<SigningKey, CorimError> {
    let is = |oid: &[u8]| *id == Value::Tag(TAG_OID, Box::new(Value::Bytes(oid.to_vec())));
    let kind = CLASSES.into_iter().find_map(|(kind, oid)| is(oid).then_some(kind));
    kind.ok_or_else(|| CorimError::NotUnderstood(format!("the class {}", fields::label(id))))
}

fn read_expected(kind: Kind, values: &mut Fields) -> Result<Expected, CorimError> {
    match kind {
        Kind::Version => {
            const SCHEME: i128 = 1;
            let mut map = Fields::new("version-map", values.require(VERSION)?)?;
            let version = fields::text("a version", map.require(0)?)?.to_owned();
            map.skip(&[SCHEME])?;
            map.finish().map(|()| Expected::Version(version))
        }
        Kind::Svn => match values.require(SVN)? {
            Value::Tag(TAG_MIN_SVN, svn) => {
                fields::unsigned("an SVN", svn).map(Expected::MinimumSvn)
            }
            svn => fields::unsigned("an SVN", untagged(TAG_SVN, svn)).map(Expected::Svn),
        },
        Kind::Bytes(size) => {
            let sized = |value| match fields::bytes("a raw value", value)? {
                bytes if bytes.len() == size => Ok(bytes.to_vec()),
                bytes => {
                    Err(malformed(format!("a raw value has {} bytes, not {size}", bytes.len())))
                }
            };
            match values.require(RAW_VALUE)? {
                Value::Tag(TAG_MASKED_RAW_VALUE, pair) => {
                    match fields::array("a masked value", pair)? {
                        [value, mask] => {
                            Ok(Expected::Masked { value: sized(value)?, mask: sized(mask)? })
                        }
                        _ => Err(malformed("a masked value is not a pair")),
                    }
                }
                value => sized(untagged(TAG_BYTES, value)).map(Expected::Bytes),
            }
        }
    }
}

pub(super) fn class_id(reference: &Reference) -> Option<ClassIdChoice> {
    let class = CLASSES.into_iter().find(|(kind, _)| Some(*kind) == reference.signing_key);
    class.map(|(_, oid)| ClassIdChoice::Oid(oid.to_vec()))
}

pub(super) fn measurements(reference: &Reference) -> Vec<MeasurementMap> {
    let keyed = |key: Option<u64>, mval| MeasurementMap {
        mkey: key.map(MeasuredElement::Uint),
        mval,
        authorized_by: None,
    };
    let mut launch = MeasurementValuesMap::new();
    launch.digests = Some(vec![Digest::new(SHA_384.0 as i64, reference.measurement.to_vec())]);
    let mut measurements = vec![keyed(Some(MEASUREMENT), launch)];
    for Claim { field, expected } in &reference.claims {
        let mut mval = MeasurementValuesMap::new();
        match expected.clone() {
            Expected::Bytes(bytes) => mval.raw_value = Some(RawValueChoice::Bytes(bytes)),
            Expected::Masked { value, mask } => {
                mval.raw_value = Some(RawValueChoice::Masked { value, mask })
            }
            Expected::Svn(svn) => mval.svn = Some(SvnChoice::ExactValue(svn)),
            Expected::MinimumSvn(svn) => mval.svn = Some(SvnChoice::MinValue(svn)),
            Expected::Version(version) => {
                mval.version = Some(VersionMap { version, version_scheme: None })
            }
        }
        measurements.push(keyed(KEYS.iter().find(|row| row.1 == *field).map(|row| row.0), mval));
    }
    measurements
}
