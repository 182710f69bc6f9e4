use std::collections::BTreeMap;
use std::ffi::OsString;
use std::fs;
use std::path::Path;

use gec_qemu::{
    Fault, Firmware, FirmwareError, Image, ImageError, Inputs, Kernel, KernelError, Measurements,
};
use tempfile::tempdir;

use crate::{RUNTIME, build, build_with, kernel};

fn files(dir: &Path) -> BTreeMap<OsString, Vec<u8>> {
    let entries = fs::read_dir(dir).unwrap().map(Result::unwrap);
    entries.map(|entry| (entry.file_name(), fs::read(entry.path()).unwrap())).collect()
}

/// The PCR and label of each event that differs. Exactly those PCRs must differ.
fn changes(before: &Measurements, after: &Image) -> Vec<(u8, &'static str)> {
    let after = after.predict().unwrap();
    let pairs = before.events().iter().zip(after.events());
    let changed: Vec<_> = pairs.filter(|(a, b)| a != b).map(|(a, _)| (a.pcr, a.label)).collect();
    for (pcr, value) in before.pcrs() {
        assert_eq!(after.pcrs()[&pcr] != value, changed.iter().any(|change| change.0 == pcr));
    }
    changed
}

#[test]
fn the_same_inputs_give_the_same_bytes_wherever_they_lie() {
    let dir = tempdir().unwrap();
    let copy = dir.path().join("another name");
    fs::write(&copy, fs::read(RUNTIME).unwrap()).unwrap();
    let first = build(&dir.path().join("first"));
    let second = build_with(&copy, first.anchors_hash(), &dir.path().join("second"));
    assert!(files(first.dir()) == files(second.dir()));
}

#[test]
fn each_fault_changes_its_own_measurement_and_no_other() {
    let dir = tempdir().unwrap();
    let image = build(&dir.path().join("honest"));
    let honest = image.predict().unwrap();
    assert_eq!(changes(&honest, &Image::open(image.dir()).unwrap()), []);
    for (fault, change) in [
        (Fault::Kernel, (4, "kernel")),
        (Fault::Initramfs, (9, "initramfs")),
        (Fault::CommandLine, (9, "command line")),
    ] {
        let faulty = image.with_fault(fault, &dir.path().join("faulty")).unwrap();
        assert_eq!(changes(&honest, &faulty), [change]);
    }
}

#[test]
fn the_anchors_and_the_runtime_are_measured() {
    let dir = tempdir().unwrap();
    let honest = build(dir.path()).predict().unwrap();
    assert_eq!(changes(&honest, &build_with(RUNTIME, [2; 32], dir.path())), [(9, "command line")]);
    // The kernel's header holds the initramfs's size.
    let other_runtime = build_with("/usr/bin/ls", [1; 32], dir.path());
    assert_eq!(changes(&honest, &other_runtime), [(4, "kernel"), (9, "initramfs")]);
}

#[test]
fn the_reference_pins_what_is_predicted() {
    let dir = tempdir().unwrap();
    let image = build(dir.path());
    let (reference, predicted) = (image.reference("gec").unwrap(), image.predict().unwrap());
    assert!(reference.pcrs.keys().eq(&[0, 2, 4, 9]));
    assert!(reference.pcrs.values().eq(predicted.pcrs().values()));
    assert_eq!(reference.events[&9][1].label, "initramfs");
}

#[test]
fn the_initramfs_has_the_loader_libraries_and_modules_in_order() {
    let dir = tempdir().unwrap();
    let compressed = fs::read(build(dir.path()).dir().join("initramfs")).unwrap();
    let archive = zstd::decode_all(&compressed[..]).unwrap();
    let position = |name: &str| {
        let found = archive.windows(name.len()).position(|bytes| bytes == name.as_bytes());
        found.unwrap_or_else(|| panic!("no {name}"))
    };
    position("lib64/ld-linux-x86-64.so.2\0");
    position("x86_64-linux-gnu/libc.so.6\0");
    assert!(position("-vsock.ko\0") < position("-vmw_vsock_virtio_transport_common.ko\0"));
    assert!(position("_transport_common.ko\0") < position("-vmw_vsock_virtio_transport.ko\0"));
}

#[test]
fn an_altered_or_newer_image_does_not_open() {
    let dir = tempdir().unwrap();
    build(dir.path());
    let (command_line, manifest) = (dir.path().join("cmdline"), dir.path().join("manifest.json"));
    fs::write(&command_line, "init=/bin/sh").unwrap();
    assert!(
        matches!(Image::open(dir.path()), Err(ImageError::Altered(path)) if path == command_line)
    );
    fs::write(&manifest, r#"{"version": 2}"#).unwrap();
    assert!(matches!(Image::open(dir.path()), Err(ImageError::Version(2))));
    fs::write(&manifest, "").unwrap();
    assert!(matches!(Image::open(dir.path()), Err(ImageError::Manifest { .. })));
}

#[test]
fn inputs_of_the_wrong_kind_are_named() {
    let dir = tempdir().unwrap();
    assert!(matches!(Kernel::at(dir.path()), Err(KernelError::NotAKernel(_))));
    assert!(matches!(Firmware::at(dir.path()), Err(FirmwareError::Missing(_))));

    let (kernel, system) = (&kernel(), Firmware::system().unwrap());
    let inputs = Inputs { runtime: &system.code, kernel, firmware: &system, anchors_hash: [1; 32] };
    assert!(matches!(Image::build(inputs, dir.path()), Err(ImageError::NotElf(_))));

    let firmware = &Firmware { code: system.variables.clone(), ..system.clone() };
    let inputs = Inputs { runtime: Path::new(RUNTIME), firmware, ..inputs };
    let prediction = Image::build(inputs, dir.path()).unwrap().predict();
    assert!(matches!(prediction, Err(ImageError::Firmware(FirmwareError::NotOvmf))));
}

#[test]
fn a_firmware_build_that_cannot_be_predicted_is_refused() {
    let dir = tempdir().unwrap();
    let system = Firmware::system().unwrap();
    let firmware = &Firmware { code: system.code.with_file_name("OVMF_CODE_4M.fd"), ..system };
    let inputs =
        Inputs { runtime: Path::new(RUNTIME), kernel: &kernel(), firmware, anchors_hash: [1; 32] };
    let prediction = Image::build(inputs, dir.path()).unwrap().predict();
    assert!(matches!(prediction, Err(ImageError::Firmware(FirmwareError::UnknownBuild))));
}
