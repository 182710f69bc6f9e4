//! A running SEV-SNP guest: QEMU under KVM, reached through the host kernel's own vsock.

use std::io;
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::thread;
use std::time::Instant;

use gec_records::wire::GUEST_PORT;
use vsock::VsockStream;

use super::{RETRY_INTERVAL, Vm, VmError};
use crate::program::QEMU;
use crate::{Image, SnpOptions};

/// A guest. Dropping it, or the death of this process, cuts its power.
#[derive(Debug)]
pub struct SnpVm {
    vm: Vm,
    cid: u32,
}

impl SnpVm {
    /// Starts the guest, and returns while it is still booting. QEMU needs access to `/dev/kvm`,
    /// `/dev/sev` and `/dev/vhost-vsock`.
    pub fn launch(image: &Image, options: SnpOptions) -> Result<Self, VmError> {
        let (arguments, qemu) = (options.arguments(image)?, QEMU.find()?);
        let mut vm = Vm::prepare(image.dir(), options.console_log)?;
        vm.start(QEMU.name, &qemu, arguments.iter().map(String::as_str))?;
        Ok(Self { vm, cid: options.cid })
    }

    /// As [`Vm::connect`]. The stream is a vsock one, so all but its address methods work.
    pub fn connect(&self, deadline: Instant) -> Result<UnixStream, VmError> {
        loop {
            if let Ok(stream) = self.attempt() {
                // If QEMU could not take the address, whoever answered is another guest.
                return self.check().map(|()| stream);
            }
            self.vm.keep_waiting("the guest", deadline)?;
            thread::sleep(RETRY_INTERVAL);
        }
    }

    /// As [`Vm::check`].
    pub fn check(&self) -> Result<(), VmError> {
        self.vm.check()
    }

    pub fn console_tail(&self) -> String {
        self.vm.console_tail()
    }

    fn attempt(&self) -> io::Result<UnixStream> {
        let stream = VsockStream::connect_with_cid_port(self.cid, GUEST_PORT)?;
        Ok(stream.as_fd().try_clone_to_owned()?.into())
    }
}
