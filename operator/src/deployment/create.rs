//! Making a deployment, its image and its TPM.

mod join;

use std::net::TcpListener;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use gec_database::Server;
use gec_os::{file, keyfile};
use gec_qemu::SoftwareTpm;
use gec_records::anchors::*;
use gec_records::card::PartyRole;
use gec_records::json::{Encode, Omit, Text};
use gec_records::key::{Ed25519, PublicKey};
use gec_records::request::ROOT_OPERATOR;
use gec_records::scitt::EntryRule;
use gec_transport::tls;
use serde_json::json;

use super::*;

/// In a directory that is still being made, or whose maker was killed.
const UNFINISHED: &str = "gec-init-unfinished";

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
    /// A file with the `[snp]` or the `[appliance]` table.
    pub machine: Option<PathBuf>,
    /// A PostgreSQL URL.
    pub database: Option<String>,
    /// The deployment whose operator, services and database are shared.
    pub join: Option<PathBuf>,
    /// The outside parties. The operator plays the verifier and the transparency service otherwise.
    pub anchoring: Anchoring,
    /// A release's directory. By default the image is made from the runtime beside this program.
    pub release: Option<PathBuf>,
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
            machine: None,
            database: None,
            join: None,
            anchoring: Anchoring::default(),
            release: None,
        }
    }
}

/// Whether `dir` is an empty directory, or does not exist.
pub fn is_free(dir: &Path) -> bool {
    std::fs::read_dir(dir).map_or(!dir.exists(), |mut entries| entries.next().is_none())
}

pub fn init(dir: &Path, arguments: &Init) -> Result<Deployment> {
    ensure!(
        !dir.join(CONFIG).exists() || dir.join(UNFINISHED).exists(),
        "{} is not empty; start it with `gec up`, or give another --dir",
        dir.display()
    );
    let takes_release = arguments.platform == Platform::Qemu;
    ensure!(
        takes_release || arguments.release.is_none(),
        "only the platform `qemu` boots a release"
    );
    create_whole(dir, || fill(dir, arguments))
}

/// Neither a failure nor a kill leaves anything that would be used, so the command can simply be run
/// again.
pub(crate) fn create_whole<T>(dir: &Path, fill: impl FnOnce() -> Result<T>) -> Result<T> {
    let mark = dir.join(UNFINISHED);
    ensure!(is_free(dir) || mark.exists(), "{} is not empty; give another --dir", dir.display());
    file::create_directory(dir)?;
    let _only_maker = file::Lock::acquire(&mark)?;
    file::sync_directory(dir)?;
    let clear = || -> Result<()> {
        for entry in std::fs::read_dir(dir)? {
            let path = entry?.path();
            if path != mark {
                std::fs::remove_dir_all(&path).or_else(|_| std::fs::remove_file(&path))?;
            }
        }
        Ok(())
    };
    let made = clear().and_then(|()| fill());
    if made.is_ok() || clear().is_ok() {
        std::fs::remove_file(&mark)?;
        file::sync_directory(dir)?;
    }
    made
}

pub(crate) fn ensure_finished(dir: &Path, command: &str) -> Result<()> {
    ensure!(
        !dir.join(UNFINISHED).exists(),
        "`{command}` has not finished making {}; if it was stopped, run it again",
        dir.display()
    );
    Ok(())
}

fn fill(dir: &Path, arguments: &Init) -> Result<Deployment> {
    let port = if arguments.port == 0 { free_ports()? } else { arguments.port };
    let table =
        arguments.machine.as_ref().map(|path| file::read_text(path, 1 << 16)).transpose()?;
    let mut host = config::host_text(arguments.platform, port);
    host.extend(table.map(|table| format!("\n{table}\n")));
    let inherited = arguments.join.as_deref().map(Deployment::open).transpose()?;
    let inherited = inherited.and_then(|first| first.config.database).map(|database| database.url);
    let url = arguments.database.clone().or(inherited);
    let server = url.as_deref().map(Server::parse).transpose()?;

    let mut deployment = match &arguments.join {
        Some(first) => join::begin(dir, first, arguments.platform, &host)?,
        None => {
            let services = config::services_text(port, arguments.transparency_url.as_deref());
            file::write(dir.join(CONFIG), host + &services)?;
            make_anchors(Deployment::read(dir)?, arguments)?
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
fn make_anchors(mut deployment: Deployment, arguments: &Init) -> Result<Deployment> {
    let new_key = |path: PathBuf| -> Result<Ed25519> {
        path.parent().map_or(Ok(()), file::create_directory)?;
        Ok(keyfile::create(path)?.public())
    };
    let anchoring = &arguments.anchoring;
    let mut anchors = json!({"operator": new_key(deployment.key_path(ROOT_OPERATOR))?.to_string()});
    if anchoring.card(PartyRole::Verifier).is_none() {
        anchors[VERIFIER] = new_key(deployment.service_key(VERIFIER))?.to_string().into();
    }
    if anchoring.card(PartyRole::Transparency).is_none() {
        let (uri, key) = match (&arguments.transparency_url, &arguments.transparency_key) {
            (Some(url), Some(key)) => (url.clone(), keyfile::load_public(key)?),
            _ => {
                let key = new_key(deployment.service_key(TRANSPARENCY))?;
                (format!("urn:gec:transparency:{}", key.id()), PublicKey::Ed25519(key))
            }
        };
        let entry_rule = arguments.entry_rule.unwrap_or(EntryRule::StatementHash);
        let service = TransparencyService { uri: &uri, key, entry_rule };
        anchors[TRANSPARENCY] = serde_json::from_slice(&service.to_json())?;
    }
    anchoring.apply(&mut anchors)?;
    deployment.reach(anchoring)?;
    deployment.write_json(ANCHORS, &anchors)?;

    let allow_unattested = arguments.platform == Platform::Process;
    deployment.write_json(
        TRUST,
        &json!({"version": TRUST_VERSION, "allow_unattested": allow_unattested}),
    )?;
    deployment.trust_anchors().map(|()| deployment)
}

/// What each instance has of its own.
fn equip(deployment: &Deployment, arguments: &Init) -> Result<()> {
    deployment.make_certificates(&arguments.tls_names)?;
    file::write(deployment.path(POLICY_TEXT), include_str!("starter.cedar"))?;
    deployment.sign_policy(include_str!("starter.cedar"))?;
    match arguments.platform {
        Platform::Process => return Ok(()),
        Platform::Qemu => deployment.manufacture_tpm()?,
        Platform::Appliance => {
            deployment.make_host_key()?;
            deployment.has_software_tpm().then(|| deployment.manufacture_tpm()).transpose()?;
        }
        Platform::SevSnp => {
            let roots = file::read_text(deployment.path(&deployment.snp()?.roots), 1 << 20)?;
            let root = AttestationRoot {
                root_of_trust: RootOfTrust::SevSnp,
                certificates: Text::new(&roots),
                paravisors: Omit::NONE,
            };
            deployment.approve("attestation_roots", &root)?;
        }
    }
    match &arguments.release {
        Some(release) => deployment.replace_image(Code::Release(release)).map(drop),
        None => deployment.replace_image(Code::Runtime(&runtime_path()?)).map(drop),
    }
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
        let names: Vec<_> = names.collect();
        self.change(|new| Ok(tls::generate(new.target(TLS)?, &names).map(drop)?))
    }

    /// One that is there already is set aside.
    pub fn manufacture_tpm(&self) -> Result<()> {
        self.change(|new| {
            let aside = format!("{TPM}.replaced-{}", gec_os::now().millis());
            let state = new.stage()?.replace_directory(TPM, &aside)?;
            let tpm = SoftwareTpm::manufacture(&state, &new.path(TPM_CA))?;
            let certificates = format!("{}{}", tpm.root_pem, tpm.intermediate_pem);
            file::write(new.target(TPM_ROOT)?, &certificates)?;
            new.approve(
                "attestation_roots",
                &AttestationRoot {
                    root_of_trust: RootOfTrust::Emulated,
                    certificates: Text::new(&certificates),
                    paravisors: Omit::NONE,
                },
            )
        })
    }
}
