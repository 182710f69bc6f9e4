//! Services, each a process of its own. One that dies is started again.

use std::io::Read;
use std::os::fd::AsFd;
use std::path::Path;
use std::process::{ChildStdout, Stdio};
use std::thread::JoinHandle;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use gec_qemu::Child;
use gec_transport::http;

use super::Service;
use crate::deployment::Deployment;
use crate::wait::{Latch, first_of};

const START_LIMIT: Duration = Duration::from_secs(30);
/// Keeps a service that dies at once from taking a whole core.
const RESTART_DELAY: Duration = Duration::from_millis(100);

/// Dropping it stops them.
pub struct Children {
    stop: Latch,
    keepers: Vec<JoinHandle<()>>,
}

struct Process {
    child: Child,
    /// It writes here once it listens, and this ends when it does.
    output: ChildStdout,
}

impl Process {
    fn spawn(service: Service, dir: &Path) -> Result<Self> {
        // A command that tells a story of its own does not want the services' too.
        let log = if tracing::enabled!(tracing::Level::INFO) { "info" } else { "error" };
        let mut child = Child::spawn(std::env::current_exe()?, |command| {
            command.args(["serve", service.name(), "--announce", "--log", log, "--dir"]);
            command.arg(dir).stdout(Stdio::piped());
        })?;
        Ok(Self { output: child.stdout.take().context("a service has no output")?, child })
    }

    /// Waits until it has ended, which returns true, or until `stop`.
    fn ends_before(&mut self, stop: &Latch) -> bool {
        while let Ok(Some(1)) = first_of(&[stop.as_fd(), self.output.as_fd()], None) {
            if !matches!(self.output.read(&mut [0; 256]), Ok(1..)) {
                return true;
            }
        }
        false
    }

    fn keep(mut self, service: Service, dir: &Path, stop: &Latch) {
        while self.ends_before(stop) {
            if let Ok(status) = self.child.wait() {
                tracing::warn!("starting the {} again: it ended with {status}", service.name());
            }
            if !stop.is_raised_within(RESTART_DELAY) {
                Self::spawn(service, dir).map_or_else(|e| tracing::error!("{e}"), |new| self = new);
            }
        }
        let _it_is_killed_in_any_case = self.child.terminate(Duration::from_secs(5));
    }
}

impl Children {
    /// Each is this program again, which must take the arguments of `gec serve`.
    pub fn start(deployment: &Deployment) -> Result<Self> {
        let (verifier, transparency) =
            (&deployment.config.verifier, &deployment.config.transparency);
        let services = [
            (Service::Verifier, verifier.embedded, &verifier.url),
            (Service::Transparency, transparency.embedded, &transparency.url),
        ];
        let mut children = Self::none()?;
        for (service, _, url) in services.into_iter().filter(|(_, embedded, _)| *embedded) {
            let client = http::Client::new(url, Some(&deployment.ca()))?;
            children.add(service, &deployment.dir, &client)?;
        }
        Ok(children)
    }

    pub(crate) fn none() -> Result<Self> {
        Ok(Self { stop: Latch::new()?, keepers: Vec::new() })
    }

    /// `dir` is a deployment's or a party's, and `client` reaches the service.
    pub(crate) fn add(
        &mut self,
        service: Service,
        dir: &Path,
        client: &http::Client,
    ) -> Result<()> {
        let process = Process::spawn(service, dir)?;
        first_of(&[process.output.as_fd()], Some(START_LIMIT))?;
        let is_up = client.get("/healthz").is_ok();
        ensure!(is_up, "the {} did not come up at {}", service.name(), client.base_url());
        let (dir, stop) = (dir.to_owned(), self.stop.clone());
        self.keepers.push(std::thread::spawn(move || process.keep(service, &dir, &stop)));
        Ok(())
    }
}

impl Drop for Children {
    fn drop(&mut self) {
        self.stop.raise();
        self.keepers.drain(..).for_each(|keeper| drop(keeper.join()));
    }
}
