//! A simulated Milan chip under a test root, behind a directory that behaves as configfs-tsm.

use std::fs;
use std::path::Path;

use gec_runtime::snp::INSTANCE;
use p384::ecdsa::signature::Signer;
use p384::ecdsa::{Signature, SigningKey};
use p384::pkcs8::DecodePrivateKey;
use rcgen::{BasicConstraints, Certificate, CertificateParams, CustomExtension, DnType};
use rcgen::{IsCa, Issuer, KeyPair};
use rustix::fs::{CWD, Mode};

pub const MEASUREMENT: [u8; 48] = [0x4d; 48];
/// Bootloader 4, TEE 1, SNP 24, microcode 100.
const TCB: [u8; 8] = [4, 1, 0, 0, 0, 0, 24, 100];
const VCEK: u128 = 0x63da758d_e664_4564_adc5_f4b93be8accd;
const ASK: u128 = 0x4ab7b379_bbac_4fe4_a02f_05aef327c782;

fn issue(
    name: &str,
    issuer: Option<&Issuer<'_, KeyPair>>,
    extensions: Vec<CustomExtension>,
) -> (Certificate, Issuer<'static, KeyPair>) {
    let key = KeyPair::generate_for(&rcgen::PKCS_ECDSA_P384_SHA384).unwrap();
    let mut params = CertificateParams::default();
    params.distinguished_name.push(DnType::CommonName, name);
    params.serial_number = Some(rcgen::SerialNumber::from_slice(name.as_bytes()));
    if extensions.is_empty() {
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    }
    params.custom_extensions = extensions;
    let certificate = match issuer {
        Some(issuer) => params.signed_by(&key, issuer),
        None => params.self_signed(&key),
    };
    (certificate.unwrap(), Issuer::new(params, key))
}

pub struct Vendor {
    pub ark: Certificate,
    pub ask: Certificate,
    root: Issuer<'static, KeyPair>,
    signer: Issuer<'static, KeyPair>,
}

impl Vendor {
    pub fn new() -> Self {
        let (ark, root) = issue("Test ARK", None, vec![]);
        let (ask, signer) = issue("Test ASK", Some(&root), vec![]);
        Self { ark, ask, root, signer }
    }

    pub fn crl(&self, name: &str) -> String {
        crl(&self.root, name)
    }

    pub fn chip(&self, id: u8) -> Chip {
        let amd = |arc: &[u64], value: &[u8]| {
            let oid = [&[1, 3, 6, 1, 4, 1, 3704, 1], arc].concat();
            CustomExtension::from_oid_content(&oid, value.into())
        };
        let mut extensions = vec![amd(&[2], b"\x16\x08Milan-B0"), amd(&[4], &[id; 64])];
        let levels = [(1, TCB[0]), (2, TCB[1]), (3, TCB[6]), (8, TCB[7])];
        extensions.extend(levels.map(|(arc, level)| amd(&[3, arc], &[2, 1, level])));
        let (vcek, owner) = issue("Test VCEK", Some(&self.signer), extensions);

        let (mut table, mut contents) = (Vec::new(), Vec::<u8>::new());
        for (kind, der) in [(VCEK, vcek.der()), (ASK, self.ask.der())] {
            table.extend(kind.to_be_bytes());
            table.extend(
                [3 * 24 + contents.len(), der.len()].iter().flat_map(|n| (*n as u32).to_le_bytes()),
            );
            contents.extend(der.iter());
        }
        let key = SigningKey::from_pkcs8_der(owner.key().serialized_der()).unwrap();
        let chip = Chip {
            key,
            vcek: vcek.pem(),
            table: [table, vec![0; 24], contents].concat(),
            fields: vec![],
        };
        let chip = [0x38, 0x180, 0x1e0, 0x1f0].iter().fold(chip, |chip, at| chip.with(*at, &TCB));
        // The version, the policy, the algorithm, the measurement, the processor and the chip id.
        chip.with(0, &[3])
            .with(0x0a, &[3])
            .with(0x34, &[1])
            .with(0x90, &MEASUREMENT)
            .with(0x188, &[0x19, 1])
            .with(0x1a0, &[id; 64])
    }
}

#[derive(Clone)]
pub struct Chip {
    key: SigningKey,
    /// PEM.
    pub vcek: String,
    pub table: Vec<u8>,
    fields: Vec<(usize, Vec<u8>)>,
}

impl Chip {
    /// The same chip, whose reports have these bytes at this offset.
    pub fn with(&self, offset: usize, bytes: &[u8]) -> Self {
        let mut chip = self.clone();
        chip.fields.push((offset, bytes.to_vec()));
        chip
    }

    pub fn report(&self, report_data: &[u8]) -> Vec<u8> {
        let mut report = vec![0; 0x4a0];
        report[0x50..0x90].copy_from_slice(report_data);
        for (offset, bytes) in &self.fields {
            report[*offset..][..bytes.len()].copy_from_slice(bytes);
        }
        let signature: Signature = self.key.sign(&report[..0x2a0]);
        let (r, s) = signature.split_bytes();
        for (offset, mut integer) in [(0x2a0, r), (0x2e8, s)] {
            integer.reverse();
            report[offset..][..48].copy_from_slice(&integer);
        }
        report
    }

    /// Fills `reports` as the kernel would. The two blobs are pipes, and a thread that lasts as
    /// long
    /// as the test program makes a report for each write. It adds `step` to the generation.
    pub fn attach(&self, reports: &Path, step: u64) {
        let (chip, dir) = (self.clone(), reports.join(INSTANCE));
        fs::create_dir_all(&dir).unwrap();
        let attributes = [
            ("provider", "sev_guest\n"),
            ("privlevel_floor", "0\n"),
            ("privlevel", ""),
            ("generation", "0\n"),
        ];
        for (name, value) in attributes {
            fs::write(dir.join(name), value).unwrap();
        }
        fs::write(dir.join("auxblob"), &chip.table).unwrap();
        for name in ["inblob", "outblob"] {
            rustix::fs::mkfifoat(CWD, dir.join(name), Mode::RWXU).unwrap();
        }
        std::thread::spawn(move || {
            (1..).try_for_each(|writes| {
                let report_data = fs::read(dir.join("inblob"))?;
                fs::write(dir.join("generation"), format!("{}\n", writes * step))?;
                fs::write(dir.join("outblob"), chip.report(&report_data))
            })
        });
    }
}

/// A CRL that revokes the certificate called `name`.
pub fn crl(issuer: &Issuer<'_, KeyPair>, name: &str) -> String {
    let this_update = rcgen::date_time_ymd(2020, 1, 1);
    let revoked = rcgen::RevokedCertParams {
        serial_number: rcgen::SerialNumber::from_slice(name.as_bytes()),
        revocation_time: this_update,
        reason_code: None,
        invalidity_date: None,
    };
    let params = rcgen::CertificateRevocationListParams {
        this_update,
        next_update: rcgen::date_time_ymd(2040, 1, 1),
        crl_number: 1.into(),
        issuing_distribution_point: None,
        revoked_certs: vec![revoked],
        key_identifier_method: rcgen::KeyIdMethod::Sha256,
    };
    params.signed_by(issuer).unwrap().pem().unwrap()
}
