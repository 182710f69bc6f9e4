//! Running the services: each alone, or all together.

mod children;
mod host;

use std::fs::File;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use gec_os::{file, keyfile};
use gec_records::key::KeyId;
use gec_transparency::{JwksIssuers, Policy};
use gec_transport::server::{Background, Server};
use gec_transport::tls::TlsFiles;

pub use self::children::Children;
use self::host::Listening;
pub use self::host::Running;
use crate::deployment::*;
use crate::wait::{Latch, Watch};

#[derive(Debug, Clone, Copy, PartialEq)]
#[cfg_attr(feature = "clap", derive(clap::ValueEnum))]
pub enum Service {
    Host,
    Verifier,
    Transparency,
    /// Only from a directory that `gec party init` made
    Witness,
}

impl Service {
    pub fn name(self) -> &'static str {
        match self {
            Self::Host => HOST,
            Self::Verifier => VERIFIER,
            Self::Transparency => TRANSPARENCY,
            Self::Witness => "witness",
        }
    }
}

/// Runs the host and the embedded services until `stop`. `serving` hears of the first boot.
pub fn up(deployment: &Deployment, stop: &Latch, serving: impl Fn(KeyId)) -> Result<()> {
    // The verifier would refuse a faulty trust file too, but without naming the line.
    deployment.read_json(TRUST)?;
    let host = Listening::bind(deployment)?;
    let _children = Children::start(deployment)?;
    host.serve_until(stop, serving)
}

/// Runs one service until `stop`. `ready` is called whenever it has begun to serve, and for the
/// host is given the instance.
pub fn serve(
    deployment: &Deployment,
    service: Service,
    stop: &Latch,
    ready: impl Fn(Option<KeyId>),
) -> Result<()> {
    match service {
        Service::Host => {
            return Listening::bind(deployment)?.serve_until(stop, |id| ready(Some(id)));
        }
        Service::Verifier => _ = deployment.read_json(TRUST)?,
        Service::Transparency => {}
        Service::Witness => {
            bail!("a witness is another party; make one with `gec party init witness`")
        }
    }
    let path = deployment.service_key(service.name());
    serve_while_key_lasts(&path, stop, || start(deployment, service), || ready(None))
}

/// Starts a service again whenever its key is replaced, so that nobody has to.
pub(crate) fn serve_while_key_lasts(
    path: &Path,
    stop: &Latch,
    start: impl Fn() -> Result<Background>,
    ready: impl Fn(),
) -> Result<()> {
    let watch = Watch::on(path.parent().unwrap_or(path));
    let key = || file::read(path, 1 << 16);
    while !stop.is_raised() {
        let (started_with, in_use) = (key()?, File::open(path)?);
        in_use.lock_shared()?;
        let server = start()?;
        ready();
        while !stop.is_raised() && key().is_ok_and(|key| key == started_with) {
            watch.wait(&[stop])?;
        }
        drop(server);
        in_use.unlock()?;
    }
    Ok(())
}

/// Waits until no service signs with the key in this file, which has been replaced.
pub(crate) fn await_release(key: File) -> Result<()> {
    let (released, heard) = std::sync::mpsc::channel();
    std::thread::spawn(move || released.send(key.lock()));
    let stuck = "the new key is in place, but the service still runs with the old one; restart it";
    Ok(heard.recv_timeout(Duration::from_secs(60)).context(stuck)??)
}

pub(crate) fn open_verifier(deployment: &Deployment) -> Result<gec_kia_verifier::Verifier> {
    let config = gec_kia_verifier::Config {
        state_dir: deployment.path(VERIFIER),
        signer: keyfile::load(deployment.service_key(VERIFIER))?,
        trust_path: deployment.path(TRUST),
        result_lifetime_seconds: deployment.config.verifier.result_lifetime_seconds,
    };
    Ok(gec_kia_verifier::Verifier::open_on(config, deployment.database()?.as_ref())?)
}

/// Starts the verifier or the transparency service in this process.
fn start(deployment: &Deployment, service: Service) -> Result<Background> {
    let (config, state_dir) = (&deployment.config, deployment.path(service.name()));
    let (listen, router) = if service == Service::Verifier {
        (config.verifier.listen, gec_kia_verifier::router(open_verifier(deployment)?))
    } else {
        let signer = keyfile::load(deployment.service_key(TRANSPARENCY))?;
        let database = deployment.database()?;
        let ca = config.verifier.ca.as_ref().map(|ca| deployment.path(ca));
        let uri = deployment.with_anchors(|anchors| anchors.transparency.uri.to_owned())?;
        let policy =
            Policy::new(uri, JwksIssuers::certified_by(&config.verifier.url, ca.as_deref())?);
        (
            config.transparency.listen,
            gec_transparency::router(gec_transparency::Service::open_on(
                &state_dir,
                database.as_ref(),
                signer,
                policy,
            )?),
        )
    };
    Ok(Server::bind(listen, Some(TlsFiles::in_directory(deployment.path(TLS))))?.spawn(router)?)
}

/// Uses the running verifier, or else starts the embedded one for as long as it is needed.
pub fn with_verifier<T>(
    deployment: &Deployment,
    ask: impl FnOnce(&gec_kia_verifier::Client) -> Result<T>,
) -> Result<T> {
    let client = deployment.verifier_client()?;
    let is_ours_to_start = deployment.config.verifier.embedded && client.health().is_err();
    let _server = is_ours_to_start.then(|| start(deployment, Service::Verifier)).transpose()?;
    ask(&client)
}
