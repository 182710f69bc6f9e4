//! Running the three services: each alone, or all together.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail};
use gec_host::Host;
use gec_qemu::Child;
use gec_records::key::KeyId;
use gec_service::server::{Background, Server, shutdown_signal};
use gec_service::tls::TlsFiles;
use gec_service::{file, http, keyfile};
use gec_transparency::{JwksIssuers, Policy};

use crate::deployment::*;
use crate::report::Report;

const POLL: Duration = Duration::from_millis(50);

#[derive(Debug, Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Service {
    Host,
    Verifier,
    Transparency,
}

impl Service {
    fn name(self) -> &'static str {
        match self {
            Self::Host => HOST,
            Self::Verifier => VERIFIER,
            Self::Transparency => TRANSPARENCY,
        }
    }
}

/// Turns true at SIGINT or SIGTERM.
fn stop_signal() -> Result<Arc<AtomicBool>> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let signal = {
        let _inside = runtime.enter();
        shutdown_signal()
    };
    let stopping = Arc::<AtomicBool>::default();
    let flag = stopping.clone();
    std::thread::spawn(move || {
        runtime.block_on(signal);
        flag.store(true, SeqCst);
    });
    Ok(stopping)
}

pub fn up(deployment: &Deployment) -> Result<Report> {
    let stopping = stop_signal()?;
    let host = Listening::bind(deployment)?;
    let _children = Children::start(deployment)?;
    host.serve_until(deployment, &stopping)
}

pub fn serve(deployment: &Deployment, service: Service) -> Result<Report> {
    let stopping = stop_signal()?;
    if service == Service::Host {
        return Listening::bind(deployment)?.serve_until(deployment, &stopping);
    }
    // A rotated key is taken up without anyone restarting the service.
    let key = || file::read(deployment.service_key(service.name()), 1 << 16);
    while !stopping.load(SeqCst) {
        let (started_with, _server) = (key()?, start(deployment, service)?);
        while !stopping.load(SeqCst) && key().is_ok_and(|key| key == started_with) {
            std::thread::sleep(POLL);
        }
    }
    Ok(Report::done(format_args!("The {} has stopped.", service.name())))
}

/// Starts the verifier or the transparency service in this process.
fn start(deployment: &Deployment, service: Service) -> Result<Background> {
    let (config, state_dir) = (&deployment.config, deployment.path(service.name()));
    let signer = keyfile::load(deployment.service_key(service.name()))?;
    let database = deployment.database()?;
    let (listen, router) = if service == Service::Verifier {
        let (trust_path, result_lifetime_seconds) =
            (deployment.path(TRUST), config.verifier.result_lifetime_seconds);
        let verifier = gec_kia_verifier::Verifier::open_on(
            gec_kia_verifier::Config { state_dir, signer, trust_path, result_lifetime_seconds },
            database.as_ref(),
        )?;
        (config.verifier.listen, gec_kia_verifier::router(verifier))
    } else {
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

/// The embedded services, each a process of its own. One that dies is started again.
pub struct Children {
    stopping: Arc<AtomicBool>,
    keeper: Option<JoinHandle<()>>,
}

impl Children {
    pub fn start(deployment: &Deployment) -> Result<Self> {
        let (verifier, transparency) =
            (&deployment.config.verifier, &deployment.config.transparency);
        let services = [
            (Service::Verifier, verifier.embedded, &verifier.url),
            (Service::Transparency, transparency.embedded, &transparency.url),
        ];
        let (program, dir) = (std::env::current_exe()?, deployment.dir.clone());
        // A command that tells a story of its own does not want the services' too.
        let log = if tracing::enabled!(tracing::Level::INFO) { "info" } else { "error" };
        let spawn = move |service: Service| {
            Child::spawn(&program, |command| {
                command
                    .args(["serve", service.name(), "--log", log, "--dir"])
                    .arg(&dir)
                    .stdout(std::process::Stdio::null());
            })
        };
        let mut children = Vec::new();
        for (service, _, url) in services.into_iter().filter(|(_, embedded, _)| *embedded) {
            let mut child = spawn(service)?;
            let (client, started) =
                (http::Client::new(url, Some(&deployment.ca()))?, Instant::now());
            while client.get("/healthz").is_err() {
                if child.try_wait()?.is_some() || started.elapsed() > Duration::from_secs(30) {
                    bail!("the {} did not come up at {url}", service.name());
                }
                std::thread::sleep(POLL / 5);
            }
            children.push((service, child));
        }
        let stopping = Arc::<AtomicBool>::default();
        let flag = stopping.clone();
        let keeper = std::thread::spawn(move || {
            while !flag.load(SeqCst) {
                for (service, child) in &mut children {
                    if let Ok(Some(status)) = child.try_wait() {
                        tracing::warn!(
                            "starting the {} again: it ended with {status}",
                            service.name()
                        );
                        std::thread::sleep(POLL * 2);
                        spawn(*service)
                            .map_or_else(|error| tracing::error!("{error}"), |new| *child = new);
                    }
                }
                std::thread::sleep(POLL);
            }
            children
                .iter_mut()
                .for_each(|(_, child)| drop(child.terminate(Duration::from_secs(5))));
        });
        Ok(Self { stopping, keeper: Some(keeper) })
    }
}

impl Drop for Children {
    fn drop(&mut self) {
        self.stopping.store(true, SeqCst);
        self.keeper.take().map(JoinHandle::join);
    }
}

/// A host that has its lock and its port, and has not booted yet.
pub struct Listening {
    deployment: Deployment,
    host: Arc<Host>,
    server: Background,
}

impl Listening {
    pub fn bind(deployment: &Deployment) -> Result<Self> {
        let (config, resolve) = (&deployment.config, |path: &Option<_>| {
            path.as_ref().map(|path| deployment.path(path))
        });
        let entry_rule = deployment.with_anchors(|anchors| anchors.transparency.entry_rule)?;
        let host = Host::open(gec_host::Config {
            files: deployment.files(),
            anchors_path: deployment.path(ANCHORS),
            policy_path: deployment.path(POLICY),
            launcher: Box::new(deployment.clone()),
            verifier: deployment.verifier_client()?,
            transparency: gec_transparency::Client::new(
                &config.transparency.url,
                resolve(&config.transparency.ca).as_deref(),
                entry_rule,
            )?,
            public_url: config.host.url.clone(),
            push_ca: resolve(&config.host.push_ca),
            hold: Duration::from_secs(config.host.hold_seconds),
            enclave_timeout: Duration::from_secs(120),
            disk: Arc::new(gec_host::journal::SystemDisk),
            database: deployment.database_url(),
            wal: config.wal.clone(),
            vault: deployment.vault(),
        })
        .context("is this deployment running already?")?;
        let server =
            Server::bind(config.host.listen, Some(TlsFiles::in_directory(deployment.path(TLS))))?
                .spawn(host.router())?;
        Ok(Self { deployment: deployment.clone(), host, server })
    }

    pub fn boot(self) -> Running {
        let host = self.host.clone();
        Running {
            thread: Some(std::thread::spawn(move || host.run())),
            deployment: self.deployment,
            host: self.host,
            _server: self.server,
        }
    }

    fn serve_until(self, deployment: &Deployment, stopping: &AtomicBool) -> Result<Report> {
        let mut running = self.boot();
        if let Some(instance) =
            running.wait(|host| host.instance().is_some() || stopping.load(SeqCst))?
        {
            deployment.pin(instance)?;
            eprintln!(
                "Instance {instance} is serving at {}. Stop it with Ctrl-C.",
                deployment.config.host.url
            );
        }
        running.wait(|_| stopping.load(SeqCst))?;
        running
            .stop()
            .map(|()| Report::done("Stopped. `gec up` carries on with the same key and log."))
    }
}

pub struct Running {
    deployment: Deployment,
    host: Arc<Host>,
    thread: Option<JoinHandle<Result<(), gec_host::Error>>>,
    _server: Background,
}

impl Running {
    /// Boots the deployment's enclave, and returns once it serves.
    pub fn start(deployment: &Deployment) -> Result<Self> {
        let mut running = Listening::bind(deployment)?.boot();
        running
            .wait(|host| host.instance().is_some())?
            .map_or(Ok(()), |instance| deployment.pin(instance))?;
        Ok(running)
    }

    /// Waits until `done`, or fails with whatever ended the host.
    fn wait(&mut self, done: impl Fn(&Host) -> bool) -> Result<Option<KeyId>> {
        while !done(&self.host) {
            if self.thread.as_ref().is_none_or(JoinHandle::is_finished) {
                self.stop()?;
                bail!("the host has stopped");
            }
            if self.deployment.config.joined.is_some() && self.host.instance().is_none() {
                self.deployment.introduce()?;
            }
            std::thread::sleep(POLL / 5);
        }
        Ok(self.host.instance())
    }

    pub fn stop(&mut self) -> Result<()> {
        self.host.stop();
        let ended = self.thread.take().map_or(Ok(Ok(())), JoinHandle::join);
        Ok(ended.map_err(|_| anyhow!("the host panicked"))??)
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _already_reported_or_unwinding = self.stop();
    }
}
