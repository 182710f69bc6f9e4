//! The SEV-SNP profile, short of launching it.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use gec_qemu::{
    Fault, FirmwareError, Image, ImageError, Kernel, KernelError, SnpInputs, SnpOptions, VmError,
};
use tempfile::tempdir;

use crate::{RUNTIME, kernel};

const STOCK_FIRMWARE: &str = "/usr/share/ovmf/OVMF.fd";

/// Debian 12's OVMF, with its last area made over to kernel hashes as the AmdSev build has one.
/// It would not check them, but it is measured in the same way.
fn firmware_with_hashes(dir: &Path) -> PathBuf {
    let mut firmware = fs::read(STOCK_FIRMWARE).unwrap();
    let last = |bytes: &[u8]| firmware.windows(bytes.len()).rposition(|found| found == bytes);
    let (metadata, entry) = (last(b"ASEV").unwrap(), last(b"\x1f\x37\x55\x72\x3b\x3a").unwrap());
    let area = metadata + 16 + 12 * usize::from(firmware[metadata + 12] - 1);
    let words = [(area, 0x81_0000), (area + 4, 0x1000), (area + 8, 0x10), (entry - 10, 0x81_0c00)];
    for (at, word) in words {
        firmware[at..][..4].copy_from_slice(&u32::to_le_bytes(word));
    }
    fs::write(dir.join("ovmf.fd"), firmware).unwrap();
    dir.join("ovmf.fd")
}

/// A package laid out as Debian 13's, in which a vsock module stands in for the SEV guest driver.
fn kernel_with_driver(dir: &Path) -> Kernel {
    let (real, cache) = (kernel(), gec_qemu::default_cache_dir().unwrap().join("kernel"));
    let (from, to) =
        (cache.join("lib/modules").join(real.release()), dir.join("usr/lib/modules/9"));
    fs::create_dir_all(&to).unwrap();
    std::os::unix::fs::symlink(from.join("kernel"), to.join("kernel")).unwrap();
    fs::copy(from.join("modules.builtin"), to.join("modules.builtin")).unwrap();
    let order = fs::read_to_string(from.join("modules.order")).unwrap();
    fs::write(to.join("modules.order"), order + "sev-guest.ko\n").unwrap();
    let (module, mut packed) =
        (fs::read(from.join("kernel/net/vmw_vsock/vsock.ko")).unwrap(), vec![]);
    lzma_rs::xz_compress(&mut &module[..], &mut packed).unwrap();
    fs::write(to.join("sev-guest.ko.xz"), packed).unwrap();
    fs::create_dir(dir.join("boot")).unwrap();
    fs::copy(cache.join(format!("boot/vmlinuz-{}", real.release())), dir.join("boot/vmlinuz-9"))
        .unwrap();
    Kernel::at(dir).unwrap()
}

fn build_from(kernel: &Kernel, firmware: &Path, dir: &Path) -> Result<Image, ImageError> {
    let inputs = SnpInputs { runtime: RUNTIME.as_ref(), kernel, firmware, anchors_hash: [1; 32] };
    Image::build_snp(inputs, &dir.join("image"))
}

/// GEC_SNP_KERNEL and GEC_SNP_FIRMWARE put the real things in place of the stand-ins.
fn build(dir: &Path) -> Image {
    let kernel = env::var_os("GEC_SNP_KERNEL")
        .map_or_else(|| kernel_with_driver(dir), |root| Kernel::at(root.as_ref()).unwrap());
    let firmware =
        env::var_os("GEC_SNP_FIRMWARE").map_or_else(|| firmware_with_hashes(dir), PathBuf::from);
    build_from(&kernel, &firmware, dir).unwrap()
}

fn values<'a>(arguments: &'a [String], option: &str) -> Vec<&'a str> {
    arguments.windows(2).filter(|pair| pair[0] == option).map(|pair| &*pair[1]).collect()
}

fn python() -> Option<std::ffi::OsString> {
    let python = env::var_os("GEC_PYTHON").filter(|python| {
        let import = Command::new(python).args(["-c", "import sevsnpmeasure"]).output();
        import.is_ok_and(|output| output.status.success())
    });
    crate::needs::found("GEC_PYTHON with sev-snp-measure", python)
}

#[test]
fn sev_snp_measure_agrees_with_the_prediction_for_the_launchers_arguments() {
    let Some(python) = python() else { return };
    let dir = tempdir().unwrap();
    let image = build(dir.path());
    let arguments = SnpOptions::new(3, "console").arguments(&image).unwrap();
    let mut command = Command::new(python);
    command.current_dir(dir.path()).args(["-m", "sevsnpmeasure.cli", "--mode", "snp"]);
    for (theirs, qemus) in [
        ("--vcpus", "-smp"),
        ("--vcpu-type", "-cpu"),
        ("--ovmf", "-bios"),
        ("--kernel", "-kernel"),
        ("--initrd", "-initrd"),
        ("--append", "-append"),
    ] {
        command.arg(theirs).args(values(&arguments, qemus));
    }
    let output = command.output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let predicted = image.snp_reference("gec").unwrap().measurement;
    assert_eq!(String::from_utf8_lossy(&output.stdout).trim(), hex::encode(predicted));
}

#[test]
fn each_fault_changes_the_launch_measurement() {
    let dir = tempdir().unwrap();
    let image = build(dir.path());
    let honest = image.predict_snp().unwrap();
    assert_eq!(Image::open(image.dir()).unwrap().predict_snp().unwrap(), honest);
    for fault in [Fault::Kernel, Fault::Initramfs, Fault::CommandLine] {
        let faulty = image.with_fault(fault, &dir.path().join("faulty")).unwrap();
        assert_ne!(faulty.predict_snp().unwrap(), honest, "{fault:?}");
    }
}

#[test]
fn the_driver_is_loaded_after_its_cipher() {
    let dir = tempdir().unwrap();
    let compressed = fs::read(build(dir.path()).dir().join("initramfs")).unwrap();
    let archive = zstd::decode_all(&compressed[..]).unwrap();
    let position =
        |name: &[u8]| archive.windows(name.len()).position(|bytes| bytes == name).unwrap();
    assert!(position(b"-gcm.ko\0") < position(b"-sev_guest.ko\0"));
}

#[test]
fn the_launch_is_encrypted_under_kvm_with_the_kernels_vsock_and_no_tpm() {
    let dir = tempdir().unwrap();
    let (image, options) = (build(dir.path()), SnpOptions::new(77, "console"));
    let arguments = options.arguments(&image).unwrap();
    let has = |option, parts: &[&str]| {
        let values = values(&arguments, option);
        values.iter().any(|value| parts.iter().all(|part| value.split(',').any(|p| p == *part)))
    };
    assert!(has("-accel", &["kvm"]) && has("-machine", &["confidential-guest-support=snp"]));
    assert!(has("-object", &["sev-snp-guest", "id=snp", "kernel-hashes=on", "policy=0x30000"]));
    assert!(has("-device", &["vhost-vsock-pci", "guest-cid=77", "iommu_platform=on"]));
    assert_eq!(values(&arguments, "-device").len(), 1);

    let refusal = |options: SnpOptions| options.arguments(&image).unwrap_err();
    assert!(matches!(refusal(SnpOptions { cid: 2, ..options.clone() }), VmError::Cid(2)));
    assert!(matches!(refusal(SnpOptions { memory_mib: 256, ..options }), VmError::SnpMemory(256)));
}

#[test]
fn firmware_that_would_boot_any_kernel_and_a_kernel_that_cannot_attest_are_refused() {
    let dir = tempdir().unwrap();
    let (able, firmware) = (kernel_with_driver(dir.path()), firmware_with_hashes(dir.path()));
    let refusal = |kernel, firmware: &Path| build_from(kernel, firmware, dir.path()).unwrap_err();
    let stock = refusal(&able, STOCK_FIRMWARE.as_ref());
    assert!(matches!(stock, ImageError::Firmware(FirmwareError::NoKernelHashes)), "{stock}");
    let other = refusal(&able, RUNTIME.as_ref());
    assert!(matches!(other, ImageError::Firmware(FirmwareError::NotForSnp)), "{other}");
    let debian_12 = kernel();
    let old = refusal(&debian_12, &firmware);
    assert!(matches!(old, ImageError::Kernel(KernelError::MissingModule { .. })), "{old}");

    let for_tpm = crate::build(&dir.path().join("tpm"));
    let launch = SnpOptions::new(3, "console").arguments(&for_tpm).unwrap_err();
    assert!(matches!(launch, VmError::Image(ImageError::Firmware(_))), "{launch}");
}
