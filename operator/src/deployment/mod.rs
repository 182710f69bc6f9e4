//! A deployment's directory: where each thing is, and the clients and keys that it gives.

mod appliance;
mod change;
pub(crate) mod config;
mod create;
mod image;
mod parties;
mod trust;

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
pub use appliance::ENROLMENT;
pub use config::{Config, Platform};
pub use create::{Init, init, is_free, runtime_path};
pub(crate) use create::{create_whole, ensure_finished};
use gec_client::{Caller, Client};
use gec_os::{file, keyfile};
use gec_records::Name;
use gec_records::request::ROOT_OPERATOR;
use gec_transport::http;
pub use image::Code;
pub use parties::Anchoring;
pub(crate) use parties::LOG_KEY;

use crate::staging::{self, Stage};

pub const CONFIG: &str = "gec.toml";
pub const TRUST: &str = "trust.json";
pub const ANCHORS: &str = "anchors.json";
pub const POLICY_TEXT: &str = "policy.cedar";
pub const POLICY: &str = "policy.jwt";
pub const IMAGE: &str = "image";
/// In the image's directory: the runtime that it was built from, for when the anchors change.
pub const RUNTIME: &str = "runtime";
pub const TPM: &str = "tpm";
pub const TPM_CA: &str = "tpm-ca";
/// The certificates that vouch for the software TPM, for the verifier and for regulators.
pub const TPM_ROOT: &str = "tpm-root.pem";
pub const TLS: &str = "tls";
pub const HOST: &str = "host";
pub const VERIFIER: &str = "verifier";
pub const TRANSPARENCY: &str = "transparency";
const SIGN_IN: &str = "sign-in";

#[derive(Clone)]
pub struct Deployment {
    pub dir: PathBuf,
    pub config: Config,
    /// While a change is prepared.
    stage: Option<Stage>,
}

/// The parser quotes the line and the value that it stumbled on, and a URL may hold a password.
pub(crate) fn without_url(error: &toml::de::Error, text: &str) -> String {
    let (whole, signs) = (error.to_string(), ["://", "password"]);
    if !signs.iter().any(|sign| whole.contains(sign)) {
        return whole;
    }
    let line = gec_audit::document::line_at(text, error.span().map_or(0, |span| span.start));
    let is_quoted = signs.iter().any(|sign| error.message().contains(sign));
    let problem = if is_quoted { "that value does not belong here" } else { error.message() };
    format!("line {line}: {problem}")
}

pub(crate) fn service_key_name(service: &str) -> String {
    format!("{service}/key.pem")
}

/// No name holds a `%`, so none clash.
pub(crate) fn key_name(id: Name) -> String {
    format!("keys/{}.pem", id.as_str().replace('/', "%2F"))
}

impl Deployment {
    /// It first finishes a change that a kill interrupted.
    pub fn open(dir: &Path) -> Result<Self> {
        ensure_finished(dir, "gec init")?;
        let deployment = Self::read(dir)?;
        if !staging::is_committed(dir) {
            return Ok(deployment);
        }
        // The verifier that it waits for may be what this process is to start. No enclave boots
        // meanwhile, and no other change is made.
        deployment.settle().unwrap_or_else(|error| tracing::warn!("{error:#}"));
        Self::read(dir)
    }

    fn read(dir: &Path) -> Result<Self> {
        let path = dir.join(CONFIG);
        if !path.exists() {
            let remedy = match Path::new(CONFIG).exists() {
                true => "but the current directory is; give `--dir .`",
                false => "so give --dir, or make one with `gec init`",
            };
            bail!("{} is not a deployment, {remedy}", std::path::absolute(dir)?.display());
        }
        Ok(Self { dir: std::path::absolute(dir)?, config: Self::read_config(&path)?, stage: None })
    }

    fn read_config(path: &Path) -> Result<Config> {
        let text = file::read_text(path, 1 << 16)?;
        let config: Config = toml::from_str(&text)
            .map_err(|error| anyhow!("{}: {}", path.display(), without_url(&error, &text)))?;
        let line_of = |key| text.lines().take_while(|line| !line.trim().starts_with(key)).count();
        ensure!(
            config.version == config::VERSION,
            "{} is of version {}, which needs a newer gec",
            path.display(),
            config.version
        );
        ensure!(
            (1..=25).contains(&config.host.hold_seconds),
            "{}: line {}: `hold_seconds` must be 1 to 25",
            path.display(),
            line_of("hold_seconds") + 1
        );
        let urls = [&config.host.url, &config.verifier.url, &config.transparency.url];
        if let Some(url) = urls.into_iter().find(|url| !url.contains("://")) {
            // `listen` may have the very same value.
            let is_it = |line: &str| line.trim().starts_with("url") && line.contains(url.as_str());
            let line = text.lines().take_while(|line| !is_it(line)).count() + 1;
            bail!("{}: line {line}: `url` must begin with https://", path.display());
        }
        Ok(config)
    }

    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        let name = name.as_ref();
        self.stage.as_ref().map_or_else(|| self.dir.join(name), |stage| stage.current(name))
    }

    pub fn snp(&self) -> Result<&config::Snp> {
        self.config.snp.as_ref().context("the platform sev-snp needs an [snp] table in gec.toml")
    }

    pub fn files(&self) -> gec_host::Files {
        gec_host::Files::in_directory(self.path(HOST))
    }

    pub fn vault(&self) -> gec_vault::Config {
        gec_vault::Config::in_deployment(&self.dir, self.config.vault.clone())
    }

    /// Stops the enclave, if one is running, until the result is dropped.
    pub fn pause(&self) -> Result<gec_host::Pause> {
        let pause =
            self.files().pause(Duration::from_secs(90)).context("the host did not pause")?;
        self.settle().map(|()| pause)
    }

    pub fn service_key(&self, service: &str) -> PathBuf {
        self.path(service_key_name(service))
    }

    /// Where `gec principal add` keeps a key that it makes.
    pub fn key_path(&self, id: Name) -> PathBuf {
        self.path(key_name(id))
    }

    pub fn sign_in_path(&self, id: Name) -> PathBuf {
        self.key_path(id).with_extension(SIGN_IN)
    }

    /// The token of a principal's last `gec sign-in`, which may have timed out.
    pub fn sign_in(&self, id: Name) -> Option<String> {
        file::read_text(self.sign_in_path(id), 1 << 10).ok()
    }

    pub fn caller(&self, id: Name, key: Option<&Path>) -> Result<Caller> {
        let signer = keyfile::load(key.map_or_else(|| self.key_path(id), Path::to_owned));
        Ok(Caller {
            id,
            signer: signer.with_context(|| format!("no key for `{id}`; give one with --key"))?,
        })
    }

    pub fn operator(&self) -> Result<Caller> {
        self.caller(ROOT_OPERATOR, None)
    }

    pub fn ca(&self) -> PathBuf {
        self.path(TLS).join(gec_transport::tls::CA_FILE)
    }

    /// A client of the running host.
    pub fn client(&self) -> Result<Client> {
        let (url, ca) = (&self.config.host.url, self.ca());
        let alive = http::Client::new(url, Some(&ca))?.get("/healthz");
        let remedy = match alive {
            Err(http::HttpError::Tls { .. }) => "another deployment may have that port",
            _ => "start it with `gec up`, or mend its `url`",
        };
        alive.with_context(|| format!("no GEC answers at {url}; {remedy}"))?;
        let mut client = self.with_trust(|trust| Client::new(url, Some(&ca), trust))??;
        for found in std::fs::read_dir(self.path("keys")).into_iter().flatten().flatten() {
            let name = found.file_name().to_string_lossy().replace("%2F", "/");
            let id = name.strip_suffix(SIGN_IN).and_then(|id| Name::new(id.strip_suffix('.')?));
            if let Some((id, token)) = id.and_then(|id| Some((id, self.sign_in(id)?))) {
                client.use_sign_in(id, token);
            }
        }
        Ok(client)
    }

    /// Why the running host would permit nothing now, as a code and its detail.
    pub fn obstacle(&self) -> Result<Option<(String, String)>> {
        let answer = http::Client::new(&self.config.host.url, Some(&self.ca()))?.get("/readyz")?;
        let problem: serde_json::Value = serde_json::from_slice(&answer.body).unwrap_or_default();
        let member = |name| crate::shown(&problem[name]);
        Ok((!answer.is_success()).then(|| (member("code"), member("detail"))))
    }

    pub fn verifier_client(&self) -> Result<gec_kia_verifier::Client> {
        let verifier = &self.config.verifier;
        let ca = verifier.ca.as_ref().map(|ca| self.path(ca));
        Ok(gec_kia_verifier::Client::new(http::Client::new(&verifier.url, ca.as_deref())?))
    }
}
