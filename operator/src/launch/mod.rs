//! Starts an enclave on the deployment's platform.

mod activity;

use std::io::ErrorKind;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, bail};
use gec_attestation::encoding;
use gec_attestation::x509::Certificate;
use gec_host::{Launched, Launcher, Link};
use gec_os::file;
use gec_qemu::{
    Appliance, ApplianceVm, Child, Image, Options, SnpOptions, SnpVm, Tpm, Vm, VmError,
};
use gec_records::wire::{APPLIANCE_PORT, Command};

use crate::deployment::{Deployment, ENROLMENT, IMAGE, Platform, TPM, config, runtime_path};

/// Software emulation on a busy machine is slow.
const BOOT_LIMIT: Duration = Duration::from_secs(180);
const HUNG_SECONDS: u64 = 5;

pub(crate) const TPM_DEVICE: &str = "`tpm_device` is set, and a TPM that is passed through carries \
    its host's boot, so it matches no approved image. For a real TPM use `--platform appliance`: \
    read docs/guides/appliance.md";

impl Launcher for Deployment {
    fn prepare(&self) -> Result<(), gec_host::Error> {
        self.settle().map_err(|error| gec_host::Error::Launch(format!("{error:#}")))
    }

    fn launch(&self, stopping: &dyn Fn() -> bool) -> Result<Launched, gec_host::Error> {
        if self.config.platform == Platform::Appliance && !self.path(ENROLMENT).exists() {
            let said = "the appliance's firmware is not enrolled yet; run `gec image enrol`";
            return Err(gec_host::Error::Launch(said.into()));
        }
        self.start_enclave(stopping).map_err(|error| gec_host::Error::Launch(error.to_string()))
    }

    fn hung_after(&self) -> Option<Duration> {
        let seconds = self.config.host.hung_seconds.map_or(HUNG_SECONDS, u64::from);
        // Nothing shows here what another machine is doing.
        self.appliance().is_none().then_some(Duration::from_secs(seconds))
    }

    fn is_at_work(&self) -> bool {
        activity::any_child_is_at_work()
    }
}

impl Deployment {
    pub(crate) fn start_enclave(&self, stopping: &dyn Fn() -> bool) -> Result<Launched> {
        match self.config.platform {
            Platform::Qemu => self.launch_vm(stopping),
            Platform::SevSnp => self.launch_snp(stopping),
            Platform::Appliance => self.reach_appliance(stopping),
            Platform::Process => self.launch_process(),
        }
    }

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
        if self.config.host.tpm_device.is_some() {
            tracing::warn!("{TPM_DEVICE}");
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

    /// The enclave waits there already, unless the machine is an emulated one that must be started.
    fn reach_appliance(&self, stopping: &dyn Fn() -> bool) -> Result<Launched> {
        let (address, vm) = match self.appliance() {
            Some(it) if it.address.contains(':') => (it.address.clone(), None),
            Some(it) => (format!("{}:{APPLIANCE_PORT}", it.address), None),
            None => {
                tracing::info!("booting the appliance on an emulated machine");
                let options = Options::new(Tpm::Software(self.path(TPM)), self.path("console.log"));
                let vm = ApplianceVm::launch(&Appliance::open(&self.path(IMAGE))?, options, 0)?;
                (vm.address().to_string(), Some(vm))
            }
        };
        let ((secret, _), limit) = (self.host_key()?, Instant::now() + BOOT_LIMIT);
        let stream = loop {
            vm.iter().try_for_each(ApplianceVm::check)?;
            match gec_qemu::appliance::connect(&address, &secret) {
                Ok(stream) => break stream,
                Err(error) if error.kind() == ErrorKind::PermissionDenied => bail!(
                    "the appliance at {address} serves another host: its disk was not made by this deployment"
                ),
                Err(error) if Instant::now() >= limit || stopping() => {
                    bail!("no appliance answers at {address}: {error}")
                }
                Err(_) => std::thread::sleep(Duration::from_millis(250)),
            }
        };
        self.equip(&stream)?;
        Ok(Launched { stream, machine: Box::new(vm) })
    }

    fn equip(&self, stream: &UnixStream) -> Result<()> {
        let read = |pick: fn(&config::Appliance) -> &Option<PathBuf>| {
            let path = self.appliance().and_then(|it| pick(it).as_ref()).map(|it| self.path(it));
            path.map(|path| file::read(&path, 1 << 16).map(|bytes| (path, bytes))).transpose()
        };
        let password = |pick| -> Result<Vec<u8>> {
            let Some((path, _)) = read(pick)? else { return Ok(Vec::new()) };
            let text = file::read_text(&path, 1 << 10)?;
            let text = text.trim_end_matches(['\r', '\n']);
            // As tpm2-tools writes a password that is no text.
            let bytes = text.strip_prefix("hex:").map_or(Ok(Vec::from(text)), encoding::hex);
            bytes.map_err(|_| anyhow!("{}: what follows `hex:` is not hex", path.display()))
        };
        let mut ek_certificates = Vec::new();
        if let Some((path, bytes)) = read(|it| &it.ek_certificates)? {
            let all = Certificate::read_all(&bytes);
            let mut all = all.map_err(|error| anyhow!("{}: {error}", path.display()))?;
            all.sort_by_key(Certificate::is_authority);
            ek_certificates.extend(all.iter().flat_map(Certificate::der));
        }
        let command = Command::Equip {
            owner_password: &password(|it| &it.owner_password_file)?,
            endorsement_password: &password(|it| &it.endorsement_password_file)?,
            ek_certificates: &ek_certificates,
        };
        Ok(Link::new(stream, BOOT_LIMIT)?.call(&command, &mut Vec::new())?.done().map(drop)?)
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
