//! An emulated machine for an appliance. Its network reaches nothing, and one port of the loopback
//! interface reaches it.

use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::path::Path;

use gec_records::wire::APPLIANCE_PORT;

use super::{Options, Vm, VmError};
use crate::appliance::{Appliance, DISK, UKI};
use crate::file::cannot;
use crate::image::{FIRMWARE, VARIABLES};
use crate::program::QEMU;
use crate::{Firmware, ImageError, machine};

/// The drivers stay in memory, and the firmware holds the UKI twice.
const LEAST_MEMORY_MIB: u32 = 512;

/// Dropping it, or the death of this process, cuts its power.
#[derive(Debug)]
pub struct ApplianceVm {
    vm: Vm,
    address: SocketAddr,
}

impl ApplianceVm {
    /// Boots the disk, and returns at once. With a `port` of 0 it finds a free one.
    pub fn launch(appliance: &Appliance, options: Options, port: u16) -> Result<Self, VmError> {
        let disk = format!("if=virtio,format=raw,readonly=on,file=image/{DISK}");
        Self::start(appliance, options, port, &["-drive", &disk])
    }

    /// Has the firmware start the UKI with another command line, as a boot entry can. A verifier
    /// must refuse that.
    pub fn launch_with_command_line(
        appliance: &Appliance,
        options: Options,
        port: u16,
        line: &str,
    ) -> Result<Self, VmError> {
        Self::start(
            appliance,
            options,
            port,
            &["-kernel", &format!("image/{UKI}"), "-append", line],
        )
    }

    fn start(
        appliance: &Appliance,
        options: Options,
        port: u16,
        boot: &[&str],
    ) -> Result<Self, VmError> {
        let (qemu, firmware) = (QEMU.find()?, Firmware::system().map_err(ImageError::from)?);
        let mut vm = Vm::prepare(appliance.dir(), options.console_log)?;
        vm.work.link(FIRMWARE, &firmware.code)?;
        vm.work.link(VARIABLES, &firmware.variables)?;
        let tpm = vm.attach_tpm(&options.tpm)?;
        let address = TcpListener::bind((Ipv4Addr::LOCALHOST, port)).and_then(|it| it.local_addr());
        let address = address.map_err(cannot("listen on", Path::new(&format!("port {port}"))))?;
        let arguments = format!(
            "{} {tpm} -device tpm-crb,tpmdev=tpm \
             -netdev user,id=net,restrict=on,hostfwd=tcp:{address}-:{APPLIANCE_PORT} \
             -device virtio-net-pci,netdev=net,romfile= \
             -chardev file,id=console,path=console,append=on -serial chardev:console \
             -drive if=pflash,format=raw,readonly=on,file={FIRMWARE} \
             -drive if=pflash,format=raw,snapshot=on,file={VARIABLES}",
            machine::arguments(options.memory_mib.max(LEAST_MEMORY_MIB))
        );
        vm.start(QEMU.name, &qemu, arguments.split(' ').chain(boot.iter().copied()))?;
        Ok(Self { vm, address })
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// As [`Vm::check`].
    pub fn check(&self) -> Result<(), VmError> {
        self.vm.check()
    }
}
