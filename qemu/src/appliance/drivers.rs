//! The network drivers that an appliance carries. It has none for a disk.

use std::collections::BTreeMap;

use crate::kernel::{Kernel, KernelError, module_info};

/// The last of each is the driver. It asks for those before it by name, and the guest has no
/// `modprobe`.
const DRIVERS: [&[&str]; 16] = [
    // KVM, Azure, Google, AWS and VMware.
    &["virtio_net"],
    &["hv_vmbus"],
    &["hv_netvsc"],
    &["gve"],
    &["ena"],
    &["vmxnet3"],
    // Intel, Broadcom, Mellanox and Realtek, as far as they need no firmware file.
    &["e1000"],
    &["e1000e"],
    &["igb"],
    &["igc"],
    &["ixgbe"],
    &["i40e"],
    &["tg3"],
    &["bnxt_en"],
    &["mlx5_core"],
    &["realtek", "r8169"],
];

/// Each module, and the index by which the runtime finds those for a device.
pub(super) fn files(kernel: &Kernel) -> Result<BTreeMap<String, Vec<u8>>, KernelError> {
    let (mut files, mut index) = (BTreeMap::new(), String::new());
    for driver in DRIVERS {
        let modules = kernel.modules(driver)?;
        let names: Vec<_> = modules.iter().map(|it| format!("{}.ko", it.name)).collect();
        let aliases = modules.last().and_then(|it| module_info(&it.contents, "alias"));
        for alias in aliases.into_iter().flatten() {
            index += &format!("{alias} {}\n", names.join(" "));
        }
        let paths = names.iter().map(|name| format!("/drivers/{name}"));
        files.extend(paths.zip(modules.into_iter().map(|it| it.contents)));
    }
    files.insert("/drivers/index".into(), index.into());
    Ok(files)
}
