//! Making a deployment, its image and its TPM.

mod join;

use std::net::TcpListener;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use gec_attestation::corim::{self, Validity};
use gec_database::Server;
use gec_os::{file, keyfile};
use gec_qemu::{Firmware, Image, Inputs, Kernel, SnpInputs, SoftwareTpm};
use gec_records::Base64;
use gec_records::anchors::*;
use gec_records::json::{Encode, Omit, Text};
use gec_records::key::{Ed25519, PublicKey};
use gec_records::request::ROOT_OPERATOR;
use gec_records::scitt::EntryRule;
use gec_transport::tls;
use serde_json::json;

use super::*;

pub struct Init {
    pub platform: Platform,
    /// The host's. The two services take the next two, and 0 finds free ones.
    pub port: u16,
    /// Further names or addresses for the TLS certificate.
    pub tls_names: Vec<String>,
    /// An outside SCITT service, with its public key and what it logs for a statement.
    pub transparency_url: Option<String>,
    pub transparency_key: Option<PathBuf>,
    pub entry_rule: Option<EntryRule>,
    /// A file with the `[snp]` table.
    pub snp: Option<PathBuf>,
    /// A PostgreSQL URL.
    pub database: Option<String>,
    /// The deployment whose operator, services and database are shared.
    pub join: Option<PathBuf>,
}

impl Init {
    /// For a deployment that is thrown away afterwards.
    pub fn throwaway(platform: Platform) -> Self {
        Self {
            platform,
            port: 0,
            tls_names: Vec::new(),
            transparency_url: None,
            transparency_key: None,
            entry_rule: None,
            snp: None,
            database: None,
            join: None,
        }
    }
}

/// Whether `dir` is an empty directory, or does not exist.
pub fn is_free(dir: &Path) -> bool {
    std::fs::read_dir(dir).map_or(!dir.exists(), |mut entries| entries.next().is_none())
}

/// A failure leaves nothing behind, so the command can simply be run again.
pub fn init(dir: &Path, arguments: &Init) -> Result<Deployment> {
    let also = if dir.join(CONFIG).exists() { "start it with `gec up`, or " } else { "" };
    ensure!(is_free(dir), "{} is not empty; {also}give another --dir", dir.display());
    file::create_directory(dir)?;
    fill(dir, arguments).inspect_err(|_| {
        for entry in std::fs::read_dir(dir).into_iter().flatten().flatten() {
            let _ = std::fs::remove_dir_all(entry.path())
                .or_else(|_| std::fs::remove_file(entry.path()));
        }
    })
}

fn fill(dir: &Path, arguments: &Init) -> Result<Deployment> {
    let port = if arguments.port == 0 { free_ports()? } else { arguments.port };
    let snp = arguments.snp.as_ref().map(|path| file::read_text(path, 1 << 16)).transpose()?;
    let mut host = config::host_text(arguments.platform, port);
    host.extend(snp.map(|snp| format!("\n{snp}\n")));
    let inherited = arguments.join.as_deref().map(Deployment::open).transpose()?;
    let inherited = inherited.and_then(|first| first.config.database).map(|database| database.url);
    let url = arguments.database.clone().or(inherited);
    let server = url.as_deref().map(Server::parse).transpose()?;

    let mut deployment = match &arguments.join {
        Some(first) => join::begin(dir, first, arguments.platform, &host)?,
        None => {
            let services = config::services_text(port, arguments.transparency_url.as_deref());
            file::write(dir.join(CONFIG), host + &services)?;
            make_anchors(Deployment::open(dir)?, arguments)?
        }
    };
    equip(&deployment, arguments)?;
    // Last, so that a failure does not leave the database with an owner that is gone.
    if let Some((url, server)) = url.zip(server) {
        deployment.set_database(&url)?;
        deployment.claim(&server)?;
    }
    Ok(deployment)
}

/// The keys of the operator and the services, and the files that name them.
fn make_anchors(deployment: Deployment, arguments: &Init) -> Result<Deployment> {
    let new_key = |path: PathBuf| -> Result<Ed25519> {
        path.parent().map_or(Ok(()), file::create_directory)?;
        Ok(keyfile::create(path)?.public())
    };
    let (operator, verifier) =
        (new_key(deployment.key_path(ROOT_OPERATOR))?, new_key(deployment.service_key(VERIFIER))?);
    let (uri, key) = match (&arguments.transparency_url, &arguments.transparency_key) {
        (Some(url), Some(key)) => (url.clone(), keyfile::load_public(key)?),
        _ => {
            let key = new_key(deployment.service_key(TRANSPARENCY))?;
            (format!("urn:gec:transparency:{}", key.id()), PublicKey::Ed25519(key))
        }
    };
    let transparency = TransparencyService {
        uri: &uri,
        key,
        entry_rule: arguments.entry_rule.unwrap_or(EntryRule::StatementHash),
    };
    let anchors = Anchors { version: ANCHORS_VERSION, operator, verifier, transparency };
    deployment.write_json(ANCHORS, &serde_json::from_slice(&anchors.to_json())?)?;

    let allow_unattested = arguments.platform == Platform::Process;
    let trust = json!({"version": TRUST_VERSION, "allow_unattested": allow_unattested});
    deployment.write_json(TRUST, &trust)?;
    deployment.trust("operator_keys", &operator)?;
    deployment.trust("verifier_keys", &verifier)?;
    deployment.trust("transparency_services", &transparency)?;
    Ok(deployment)
}

/// What each instance has of its own.
fn equip(deployment: &Deployment, arguments: &Init) -> Result<()> {
    deployment.make_certificates(&arguments.tls_names)?;
    file::write(deployment.path(POLICY_TEXT), include_str!("starter.cedar"))?;
    deployment.sign_policy(include_str!("starter.cedar"))?;
    match arguments.platform {
        Platform::Process => return Ok(()),
        Platform::Qemu => deployment.manufacture_tpm()?,
        Platform::SevSnp => {
            let roots = file::read_text(deployment.path(&deployment.snp()?.roots), 1 << 20)?;
            let root = AttestationRoot {
                root_of_trust: RootOfTrust::SevSnp,
                certificates: Text::new(&roots),
            };
            deployment.approve("attestation_roots", &root)?;
        }
    }
    deployment.replace_image(&runtime_path()?).map(drop)
}

/// Three in a row, below the range that the kernel hands out to clients.
fn free_ports() -> Result<u16> {
    let mut tries = (0..100).map(|_| 20_000 + u16::from_be_bytes(gec_os::random()) % 4000 * 3);
    tries
        .find(|&first| {
            (first..first + 3).all(|port| TcpListener::bind(("127.0.0.1", port)).is_ok())
        })
        .context("no ports are free")
}

/// The runtime is installed beside this program.
pub fn runtime_path() -> Result<PathBuf> {
    let path = std::env::current_exe()?.with_file_name("gec-enclave");
    ensure!(
        path.exists(),
        "{} is missing; it is built and installed together with gec",
        path.display()
    );
    Ok(path)
}

impl Deployment {
    /// A new CA, and a certificate for this machine and `names`.
    pub fn make_certificates(&self, names: &[String]) -> Result<()> {
        let names = ["127.0.0.1", "localhost"].into_iter().chain(names.iter().map(String::as_str));
        Ok(tls::generate(self.path(TLS), &names.collect::<Vec<_>>()).map(drop)?)
    }

    pub fn manufacture_tpm(&self) -> Result<()> {
        let tpm = SoftwareTpm::manufacture(&self.path(TPM), &self.path(TPM_CA))?;
        let certificates = format!("{}{}", tpm.root_pem, tpm.intermediate_pem);
        self.approve(
            "attestation_roots",
            &AttestationRoot {
                root_of_trust: RootOfTrust::Emulated,
                certificates: Text::new(&certificates),
            },
        )
    }

    /// Builds an image for the present anchors, approves what it is predicted to measure, and makes
    /// it the one that boots. Returns its signed CoRIM.
    pub fn replace_image(&self, runtime: &Path) -> Result<Vec<u8>> {
        let (new, previous) = (self.path("image.new"), self.path("image.previous"));
        let _may_be_missing = std::fs::remove_dir_all(&new);
        let signed = self.build_image(runtime, &new)?;
        std::fs::copy(runtime, new.join(RUNTIME))?;
        file::write(new.join("reference.corim"), &signed)?;
        self.approve(
            "images",
            &ApprovedImage { corim: Base64::Plain(&signed), withdrawn_at: Omit::NONE },
        )?;
        if self.path(IMAGE).exists() {
            let _may_be_missing = std::fs::remove_dir_all(&previous);
            std::fs::rename(self.path(IMAGE), previous)?;
        }
        std::fs::rename(new, self.path(IMAGE))?;
        file::sync_directory(&self.dir)?;
        Ok(signed)
    }

    /// Returns the signed CoRIM of the image that it builds.
    fn build_image(&self, runtime: &Path, out: &Path) -> Result<Vec<u8>> {
        let name = concat!("gec ", env!("CARGO_PKG_VERSION"));
        let (anchors_hash, operator) = (self.anchors_hash()?.0, self.operator()?.signer);
        if self.config.platform == Platform::SevSnp {
            let snp = self.snp()?;
            let (kernel, firmware) =
                (&Kernel::at(&self.path(&snp.kernel))?, &self.path(&snp.firmware));
            let image =
                Image::build_snp(SnpInputs { runtime, kernel, firmware, anchors_hash }, out)?;
            let references = image.snp_reference(name)?.on(snp.product, snp.minimum_tcb);
            return Ok(corim::sign_snp(&references, Validity::ALWAYS, operator.as_dalek())?);
        }
        let (kernel, firmware) =
            (&Kernel::fetch(&gec_qemu::default_cache_dir()?)?, &Firmware::system()?);
        let image = Image::build(Inputs { runtime, kernel, firmware, anchors_hash }, out)?;
        Ok(corim::sign(&[image.reference(name)?], Validity::ALWAYS, operator.as_dalek())?)
    }
}
