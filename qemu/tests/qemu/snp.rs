//! The SEV-SNP profile, short of launching it.

use std::path::Path;
use std::process::Command;
use std::{env, fs};

use gec_qemu::{Fault, FirmwareError, Image, ImageError, Kernel, SnpInputs, SnpOptions, VmError};
use tempfile::tempdir;

use crate::{RUNTIME, kernel};

const STOCK_FIRMWARE: &str = "/usr/share/ovmf/OVMF.fd";

fn build_from(kernel: &Kernel, firmware: &Path, dir: &Path) -> Result<Image, ImageError> {
    let inputs = SnpInputs { runtime: RUNTIME.as_ref(), kernel, firmware, anchors_hash: [1; 32] };
    Image::build_snp(inputs, &dir.join("image"))
}

fn build(dir: &Path) -> Image {
    build_from(&kernel(), &crate::firmware::with_hashes(dir), dir).unwrap()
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
    let predicted = image.predict_snp().unwrap();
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
    assert!(values(&arguments, "-append")[0].contains(" acpi=off gec.attester=sev-snp "));

    let refusal = |options: SnpOptions| options.arguments(&image).unwrap_err();
    assert!(matches!(refusal(SnpOptions { cid: 2, ..options.clone() }), VmError::Cid(2)));
    assert!(matches!(refusal(SnpOptions { memory_mib: 256, ..options }), VmError::SnpMemory(256)));
}

#[test]
fn only_firmware_that_is_known_to_start_nothing_unmeasured_is_approved() {
    let (dir, able) = (tempdir().unwrap(), kernel());
    let refusal = |kernel, firmware: &Path| build_from(kernel, firmware, dir.path()).unwrap_err();
    let stock = refusal(&able, STOCK_FIRMWARE.as_ref());
    assert!(matches!(stock, ImageError::Firmware(FirmwareError::NoKernelHashes)), "{stock}");
    let other = refusal(&able, RUNTIME.as_ref());
    assert!(matches!(other, ImageError::Firmware(FirmwareError::NotForSnp)), "{other}");
    let unknown = build(dir.path()).snp_reference("gec").unwrap_err();
    assert!(matches!(unknown, ImageError::Firmware(FirmwareError::NotKnownForSnp(_))), "{unknown}");

    let for_tpm = crate::build(&dir.path().join("tpm"));
    let launch = SnpOptions::new(3, "console").arguments(&for_tpm).unwrap_err();
    assert!(matches!(launch, VmError::Image(ImageError::Firmware(_))), "{launch}");
}
