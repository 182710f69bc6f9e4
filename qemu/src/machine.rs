//! The virtual machine's fixed shape. The predicted measurements hold for this machine only.

use std::ops::RangeInclusive;

/// Within this range, the amount of memory changes no predicted measurement.
pub(crate) const MEMORY_MIB: RangeInclusive<u32> = 192..=2048;

/// The initramfs is loaded below this address, which the smallest machine still has.
pub(crate) const INITRAMFS_CEILING: u32 = 128 << 20;

pub(crate) const CPUS: u32 = 1;
pub(crate) const PHYSICAL_ADDRESS_BITS: u8 = 40;

/// The drivers for the one device that the kernel does not support by itself.
pub(crate) const DRIVERS: [&str; 2] = ["virtio_pci", "vmw_vsock_virtio_transport"];

/// QEMU's options for the machine itself, without its files and sockets.
pub(crate) fn arguments(memory_mib: u32) -> String {
    [
        "-nodefaults -no-user-config -display none -nic none -no-reboot -accel tcg",
        // A versioned machine type stays the same under a later QEMU.
        "-machine pc-q35-7.2,memory-backend=memory",
        // RDRAND seeds the kernel's generator at once. A fuller CPU model would have the guest
        // choose AVX2 code, which is slower than scalar code when emulated.
        &format!("-cpu qemu64,+rdrand,phys-bits={PHYSICAL_ADDRESS_BITS} -smp {CPUS}"),
        // The vsock bridge maps the guest's memory.
        &format!(
            "-m {memory_mib} -object memory-backend-memfd,id=memory,size={memory_mib}M,share=on"
        ),
        // With suspend-to-RAM, an address that depends on the memory size would enter PCR 0.
        "-global ICH9-LPC.disable_s3=1",
    ]
    .join(" ")
}
