//! An appliance's files, as others' tools read them.

use std::fs;
use std::path::Path;
use std::process::Command;

use gec_qemu::appliance::{DISK, StaticAddress, UKI, Uki};
use gec_qemu::{Appliance, ApplianceInputs, Fault, Kernel, default_cache_dir};

use crate::RUNTIME;

fn build(out: &Path) -> Appliance {
    let cache = default_cache_dir().unwrap();
    let inputs = ApplianceInputs {
        runtime: RUNTIME.as_ref(),
        kernel: &Kernel::fetch_generic(&cache).unwrap(),
        stub: &Appliance::fetch_stub(&cache).unwrap(),
        anchors_hash: [1; 32],
        host: [2; 32],
        address: None,
    };
    Appliance::build(inputs, out).unwrap()
}

fn said(dir: &Path, command: &str) -> String {
    let output = Command::new("sh").args(["-c", command]).current_dir(dir).output().unwrap();
    assert!(output.status.success(), "{command}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

#[test]
fn a_disk_is_reproducible_has_no_shell_and_measures_as_systemd_says() {
    let root = tempfile::tempdir().unwrap();
    let [first, second] = ["first", "second"].map(|name| build(&root.path().join(name)));
    let disk = |of: &Appliance| fs::read(of.dir().join(DISK)).unwrap();
    assert!(disk(&first) == disk(&second));

    let names = ["linux", "osrel", "cmdline", "initrd"];
    let [dumps, parts] = [" --dump-section .X=X", " --X=X"]
        .map(|option| names.map(|name| option.replace('X', name)).concat());
    said(first.dir(), &format!("objcopy{dumps} {UKI} copy"));
    let measure =
        format!("/usr/lib/systemd/systemd-measure calculate --bank=sha256 --phase=''{parts}");
    let reference = first.uki().reference("gec");
    assert!(
        said(first.dir(), &measure)
            .contains(&format!("11:sha256={}", hex::encode(&reference.pcrs[&11])))
    );

    let files = zstd::decode_all(&fs::read(first.dir().join("initrd")).unwrap()[..]).unwrap();
    let has = |name: &str| memchr::memmem::find(&files, format!("{name}\0").as_bytes()).is_some();
    assert!(has("drivers/hv_netvsc.ko") && has("drivers/gve.ko") && has("drivers/e1000e.ko"));
    assert!(!has("virtio_blk.ko") && !has("nvme.ko") && !has("scsi_mod.ko") && !has("\x30bin/sh"));

    for fault in [Fault::Kernel, Fault::Initramfs, Fault::CommandLine] {
        let faulty = first.with_fault(fault, &root.path().join("faulty")).unwrap();
        assert_ne!(faulty.uki().reference("gec").pcrs[&11], reference.pcrs[&11], "{fault:?}");
    }
    for length in (0..1200).step_by(7) {
        assert!(Uki::parse(first.uki().bytes()[..length].to_vec()).is_err());
    }
}

#[test]
fn a_static_address_cannot_bring_more_onto_the_command_line() {
    let reads = |text: &str| StaticAddress::try_from(text.to_owned()).is_ok();
    assert!(reads("192.0.2.5/24") && reads("192.0.2.5/32, 192.0.2.1"));
    assert!(!reads("192.0.2.5") && !reads("192.0.2.5/33") && !reads("192.0.2.5/24 init=/bin/sh"));
}
