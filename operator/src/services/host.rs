//! The host, in this process.

use std::os::fd::AsFd;
use std::sync::{Arc, OnceLock};
use std::thread::JoinHandle;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use gec_host::Host;
use gec_records::key::KeyId;
use gec_transport::server::{Background, Server};
use gec_transport::tls::TlsFiles;

use crate::deployment::*;
use crate::wait::{Latch, Watch, first_of};

/// A host that has its lock and its port, and has not booted yet.
pub(super) struct Listening {
    deployment: Deployment,
    host: Arc<Host>,
    _server: Background,
}

impl Listening {
    pub fn bind(deployment: &Deployment) -> Result<Self> {
        let (config, resolve) = (&deployment.config, |path: &Option<_>| {
            path.as_ref().map(|path| deployment.path(path))
        });
        let entry_rule = deployment.with_anchors(|anchors| anchors.transparency.entry_rule)?;
        let host_config = gec_host::Config {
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
        };
        let host = Host::open_with(host_config, Some(deployment.witnesses()))
            .context("is this deployment running already?")?;
        let server =
            Server::bind(config.host.listen, Some(TlsFiles::in_directory(deployment.path(TLS))))?
                .spawn(host.router())?;
        Ok(Self { deployment: deployment.clone(), host, _server: server })
    }

    fn boot(self) -> Result<Running> {
        let (served, ended, instance) =
            (Latch::new()?, Latch::new()?, Arc::<OnceLock<_>>::default());
        let (host, serving, first) = (self.host.clone(), served.clone(), instance.clone());
        let ending = RaiseOnDrop(ended.clone());
        let thread = std::thread::spawn(move || {
            let _even_if_it_panics = ending;
            host.run_and_tell(&|id| {
                first.get_or_init(|| id);
                serving.raise();
            })
        });
        Ok(Running { listening: self, thread: Some(thread), instance, served, ended })
    }

    pub fn serve_until(self, stop: &Latch, serving: impl Fn(KeyId)) -> Result<()> {
        let mut running = self.boot()?;
        running.await_boot(stop, &|_| Ok(()))?.map(serving);
        if first_of(&[stop.as_fd(), running.ended.as_fd()], None)? != Some(0) {
            return running.fail();
        }
        running.stop()
    }
}

struct RaiseOnDrop(Latch);

impl Drop for RaiseOnDrop {
    fn drop(&mut self) {
        self.0.raise();
    }
}

/// Dropping it stops the host.
pub struct Running {
    listening: Listening,
    thread: Option<JoinHandle<Result<(), gec_host::Error>>>,
    instance: Arc<OnceLock<KeyId>>,
    served: Latch,
    ended: Latch,
}

impl Running {
    /// Boots the deployment's enclave, and returns once it serves.
    pub fn start(deployment: &Deployment) -> Result<Self> {
        Self::start_new(deployment, &|_| Ok(()))
    }

    /// `enrol` is told of a new instance, for as long as that waits for its verifier to list it.
    pub(crate) fn start_new(
        deployment: &Deployment,
        enrol: &dyn Fn(KeyId) -> Result<()>,
    ) -> Result<Self> {
        let mut running = Listening::bind(deployment)?.boot()?;
        running.await_boot(&Latch::new()?, enrol).map(|_| running)
    }

    /// Returns the instance, which is now pinned, unless `stop` came first.
    fn await_boot(
        &mut self,
        stop: &Latch,
        enrol: &dyn Fn(KeyId) -> Result<()>,
    ) -> Result<Option<KeyId>> {
        let deployment = self.listening.deployment.clone();
        let watch = Watch::on(deployment.files().directory());
        while self.instance.get().is_none() && !stop.is_raised() {
            if self.ended.is_raised() {
                return self.fail();
            }
            if deployment.config.joined.is_some() {
                deployment.introduce()?;
            }
            deployment.instance_or_waiting().map_or(Ok(()), enrol)?;
            watch.wait(&[&self.served, &self.ended, stop])?;
        }
        self.instance.get().map(|&id| deployment.pin(id).map(|()| id)).transpose()
    }

    /// Fails with whatever ended the host.
    fn fail<T>(&mut self) -> Result<T> {
        self.stop()?;
        bail!("the host has stopped")
    }

    pub fn stop(&mut self) -> Result<()> {
        self.listening.host.stop();
        let ended = self.thread.take().map_or(Ok(Ok(())), JoinHandle::join);
        Ok(ended.map_err(|_| anyhow!("the host panicked"))??)
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _already_reported_or_unwinding = self.stop();
    }
}
