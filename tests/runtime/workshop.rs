//! A blank swtpm, and a maker or a cloud that prepares it.

use std::fs;
use std::process::Command;

use gec_qemu::{SoftwareTpm, TpmServer};
use gec_runtime::tpm::Tpm;
use rcgen::{BasicConstraints, Certificate, CertificateParams, DnType, IsCa, Issuer, KeyPair};
use rcgen::{KeyUsagePurpose, PublicKeyData, SerialNumber, SignatureAlgorithm};
use tempfile::TempDir;

pub struct Authority {
    pub certificate: Certificate,
    issuer: Issuer<'static, KeyPair>,
}

/// An RSA-2048 or P-256 SubjectPublicKeyInfo.
struct Spki(Vec<u8>);

impl PublicKeyData for Spki {
    fn der_bytes(&self) -> &[u8] {
        &self.0[if self.0.len() > 100 { 24 } else { 26 }..]
    }

    fn algorithm(&self) -> &'static SignatureAlgorithm {
        if self.0.len() > 100 { &rcgen::PKCS_RSA_SHA256 } else { &rcgen::PKCS_ECDSA_P256_SHA256 }
    }
}

fn named(name: &str) -> CertificateParams {
    let mut params = CertificateParams::default();
    params.distinguished_name.push(DnType::CommonName, name);
    params.serial_number = Some(SerialNumber::from_slice(name.as_bytes()));
    params
}

impl Authority {
    pub fn new(name: &str, above: Option<&Self>) -> Self {
        let (mut params, key) = (named(name), KeyPair::generate().unwrap());
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        let certificate = match above {
            Some(above) => params.signed_by(&key, &above.issuer),
            None => params.self_signed(&key),
        };
        Self { certificate: certificate.unwrap(), issuer: Issuer::new(params, key) }
    }

    /// The certificate is called "TPM".
    pub fn certify(&self, spki: Vec<u8>, usage: KeyUsagePurpose) -> Vec<u8> {
        let mut params = named("TPM");
        params.key_usages = vec![usage];
        params.signed_by(&Spki(spki), &self.issuer).unwrap().der().to_vec()
    }

    pub fn revoke(&self, name: &str) -> String {
        crate::snp::device::crl(&self.issuer, name)
    }
}

pub struct Workshop {
    pub server: TpmServer,
    pub root: Authority,
    pub intermediate: Authority,
    pub has_event_log: bool,
    dir: TempDir,
}

impl Workshop {
    pub fn new() -> Self {
        let dir = tempfile::tempdir().unwrap();
        let chip = SoftwareTpm::manufacture(&dir.path().join("tpm"), &dir.path().join("ca"));
        let root = Authority::new("Test root", None);
        let intermediate = Authority::new("Test intermediate", Some(&root));
        let workshop = Self {
            server: chip.unwrap().serve().unwrap(),
            root,
            intermediate,
            has_event_log: true,
            dir,
        };
        workshop.run("nvundefine -C p 0x01c00002");
        workshop.run("evictcontrol -c 0x81010001");
        workshop
    }

    /// A command of tpm2-tools. Whatever it leaves loaded is flushed.
    pub fn run(&self, command: &str) {
        for command in [command, "flushcontext -t"] {
            let mut tpm2 = Command::new("tpm2");
            tpm2.args(command.split(' ')).env("TPM2TOOLS_TCTI", self.server.tcti());
            let output = tpm2.current_dir(self.dir.path()).output().unwrap();
            assert!(
                output.status.success(),
                "{command}: {}",
                String::from_utf8_lossy(&output.stderr)
            );
        }
    }

    pub fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.dir.path().join(name)).unwrap()
    }

    pub fn write(&self, name: &str, bytes: &[u8]) {
        fs::write(self.dir.path().join(name), bytes).unwrap();
    }

    pub fn store(&self, index: u32, bytes: &[u8]) {
        self.write("stored", bytes);
        let attributes = "ownerwrite|ownerread|authread|no_da";
        self.run(&format!("nvdefine {index:#x} -s {} -a {attributes}", bytes.len()));
        self.run(&format!("nvwrite {index:#x} -C o -i stored"));
    }

    /// Runs a command that saves a key as `key.ctx`, and returns its SubjectPublicKeyInfo.
    pub fn make_key(&self, command: &str) -> Vec<u8> {
        self.run(&format!("{command} -c key.ctx"));
        self.run("readpublic -c key.ctx -f der -o key.der");
        self.read("key.der")
    }

    /// With whatever an earlier one left loaded flushed, as the kernel's resource manager would.
    pub fn open(&self) -> Tpm {
        self.open_on(&self.server.tcti())
    }

    pub fn open_on(&self, tcti: &str) -> Tpm {
        self.run("getrandom 1");
        Tpm::open_on(tcti, self.event_log()).unwrap().for_appliance()
    }

    /// That of a firmware which measured nothing.
    pub fn event_log(&self) -> Vec<u8> {
        let banks = [0, 0, 0, 0, 0, 2, 0, 2, 1, 0, 0, 0, 0x0b, 0, 32, 0, 0];
        let header = [&[0, 0, 0, 0, 3, 0, 0, 0][..], &[0; 20], &[33, 0, 0, 0]].concat();
        let log = [&header[..], b"Spec ID Event03\0", &banks].concat();
        if self.has_event_log { log } else { Vec::new() }
    }
}
