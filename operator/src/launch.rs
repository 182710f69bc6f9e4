//! Starts an enclave on the deployment's platform.

use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant};

use anyhow::Result;
use gec_host::{Launched, Launcher};
use gec_qemu::{Child, Image, Options, SnpOptions, SnpVm, Tpm, Vm, VmError};

use crate::deployment::{Deployment, IMAGE, Platform, TPM, runtime_path};

/// Software emulation on a busy machine is slow.
const BOOT_LIMIT: Duration = Duration::from_secs(180);

impl Launcher for Deployment {
    fn launch(&self, stopping: &dyn Fn() -> bool) -> Result<Launched, gec_host::Error> {
        let launched = match self.config.platform {
            Platform::Qemu => self.launch_vm(stopping),
            Platform::SevSnp => self.launch_snp(stopping),
            Platform::Process => self.launch_process(),
        };
        launched.map_err(|error| gec_host::Error::Launch(error.to_string()))
    }
}

impl Deployment {
    fn launch_process(&self) -> Result<Launched> {
        let ((stream, theirs), anchors_hash) = (UnixStream::pair()?, self.anchors_hash()?);
        let child = Child::spawn(runtime_path()?, |command| {
            command.arg(anchors_hash.to_string()).stdin(OwnedFd::from(theirs));
        })?;
        Ok(Launched { stream, machine: Box::new(child) })
    }

    fn launch_vm(&self, stopping: &dyn Fn() -> bool) -> Result<Launched> {
        if gec_qemu::can_build_vsock_bridge() {
            let cache = gec_qemu::default_cache_dir()?;
            tracing::warn!(
                "building vhost-device-vsock into {}, once. It takes a few minutes.",
                cache.display()
            );
            gec_qemu::build_vsock_bridge(&cache)?;
        }
        tracing::info!("booting the enclave");
        let tpm = self
            .config
            .host
            .tpm_device
            .clone()
            .map_or_else(|| Tpm::Software(self.path(TPM)), Tpm::Passthrough);
        let vm = Vm::launch(
            &Image::open(&self.path(IMAGE))?,
            Options::new(tpm, self.path("console.log")),
        )?;
        let stream = connect(|deadline| vm.connect(deadline), stopping)?;
        Ok(Launched { stream, machine: Box::new(vm) })
    }

    fn launch_snp(&self, stopping: &dyn Fn() -> bool) -> Result<Launched> {
        let options = SnpOptions::new(self.snp()?.cid, self.path("console.log"));
        let vm = SnpVm::launch(&Image::open(&self.path(IMAGE))?, options)?;
        let stream = connect(|deadline| vm.connect(deadline), stopping)?;
        Ok(Launched { stream, machine: Box::new(vm) })
    }
}

/// Waits for the guest a little at a time, so that a stop is not kept waiting for a whole boot.
fn connect(
    attempt: impl Fn(Instant) -> Result<UnixStream, VmError>,
    stopping: &dyn Fn() -> bool,
) -> Result<UnixStream> {
    let limit = Instant::now() + BOOT_LIMIT;
    loop {
        match attempt(Instant::now() + Duration::from_secs(2)) {
            Err(VmError::Timeout { .. }) if Instant::now() < limit && !stopping() => {}
            connected => return Ok(connected?),
        }
    }
}
