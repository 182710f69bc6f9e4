//! The image for SEV-SNP under plain QEMU: its kernel, its configfs-tsm and its vsock, with no ACPI.

use std::io::{Read, Write};
use std::os::unix::net::UnixListener;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};
use std::{fs, thread};

use gec_attestation::snp::{CLOSED_PROFILE, Reference};
use gec_qemu::{Appliance, Fault, Image, Kernel, SnpInputs, Vm};
use gec_records::Digest;
use serde_json::json;

use super::device::Chip;
use super::host::{Guest, Host, anchors, image};
use crate::needs::outside;

#[path = "../../support/firmware.rs"]
mod firmware;

fn build(firmware: &Path, dir: &Path) -> Option<Image> {
    let (runtime, kernel) = outside("GEC_GUEST").zip(outside("GEC_SIMULATED_CHIP"))?;
    let (kernel, anchors_hash) = (&Kernel::at(&kernel).unwrap(), Digest::of(&anchors()).0);
    let inputs = SnpInputs { runtime: &runtime, kernel, firmware, anchors_hash };
    Some(Image::build_snp(inputs, &dir.join("image")).unwrap())
}

/// Returns QEMU's arguments for the port at which chip.c looks for the chip.
fn attach(chip: Chip, dir: &Path) -> String {
    let socket = dir.join("chip");
    let listener = UnixListener::bind(&socket).unwrap();
    thread::spawn(move || -> std::io::Result<()> {
        let (mut port, mut report_data) = (listener.accept()?.0, [0; 64]);
        loop {
            port.read_exact(&mut report_data)?;
            port.write_all(&chip.report(&report_data))?;
        }
    });
    let device = "-device isa-serial,chardev=chip,index=1,iobase=0x2e8";
    format!("-chardev socket,id=chip,path={} {device}", socket.display())
}

/// Boots `built`, and has its key certified and its log verified. `more` is for QEMU.
fn rehearse(built: &Image, more: &str) {
    let (mut host, measurement) = (Host::new(), built.predict_snp().unwrap());
    let chip = host.vendor.chip(1).with(0x90, &measurement);
    host.trust_root("emulated", &[&host.vendor.ark.pem(), &host.vendor.ask.pem(), &chip.vcek]);
    host.trust(
        "images",
        json!([image(&[Reference::new(format!("gec{CLOSED_PROFILE}"), measurement)])]),
    );
    let arguments = format!("{} {more}", attach(chip, host.dir.path()));
    let arguments: Vec<_> = arguments.split_whitespace().collect();
    let vm = Vm::rehearse_snp(built, host.dir.path().join("console"), &arguments).unwrap();
    let stream = vm.connect(Instant::now() + Duration::from_secs(300)).unwrap();
    let mut guest = host.boot_guest(Guest::on(stream));
    host.attest(&mut guest).unwrap();
    host.resume(&mut guest).unwrap();
    host.witness(&mut guest);
    host.export();
    let verdict = host.verify(false);
    assert!(verdict.valid, "{:?}", verdict.findings);
    assert!(!verdict.to_string().contains("SNP_IMAGE_OPEN"), "{verdict}");

    // With no ACPI to cut the power, it must still come to an end.
    drop(guest);
    let limit = Instant::now() + Duration::from_secs(60);
    while vm.check().is_ok() {
        assert!(Instant::now() < limit, "{}", vm.console_tail());
        thread::sleep(Duration::from_millis(50));
    }
}

/// `make test-snp-firmware` puts the real firmware in place of the stand-in.
#[test]
fn all_but_the_encryption_runs() {
    let (dir, real) = (tempfile::tempdir().unwrap(), std::env::var_os("GEC_SNP_FIRMWARE"));
    let firmware = real.clone().map_or_else(|| firmware::with_hashes(dir.path()), PathBuf::from);
    let Some(built) = build(&firmware, dir.path()) else { return };
    match real {
        None => rehearse(&built, ""),
        Some(_) => offer_other_code(built, dir),
    }
}

fn offer_other_code(built: Image, dir: tempfile::TempDir) {
    // The host's own program, which says so on the console if it runs.
    let cache = gec_qemu::default_cache_dir().unwrap();
    let inputs = gec_qemu::ApplianceInputs {
        runtime: Path::new("/usr/bin/true"),
        kernel: &Kernel::fetch_generic(&cache).unwrap(),
        stub: &Appliance::fetch_stub(&cache).unwrap(),
        anchors_hash: [0; 32],
        host: [0; 32],
        address: None,
    };
    let own = Appliance::build(inputs, &dir.path().join("own")).unwrap();
    let shown = |path: PathBuf| path.display().to_string();
    let shim = format!("-fw_cfg name=etc/boot/shim,file={}", shown(own.dir().join("gec.efi")));
    let disk = format!("-drive if=virtio,format=raw,file={}", shown(own.dir().join("disk.img")));
    rehearse(&built, &format!("{shim} {disk}"));

    // The hashes stay those of the approved image, while QEMU is given another part.
    let other = built.with_fault(Fault::Initramfs, &dir.path().join("other")).unwrap();
    let initramfs =
        format!("-fw_cfg name=etc/boot/initrd,file={}", shown(other.dir().join("initramfs")));
    rehearse(&built, &initramfs);
    fs::rename(other.dir().join("initramfs"), dir.path().join("changed")).unwrap();
    let changed = format!("{disk} -initrd {}", shown(dir.path().join("changed")));
    let arguments: Vec<_> = changed.split(' ').collect();
    let vm = Vm::rehearse_snp(&built, dir.path().join("console"), &arguments).unwrap();
    let refusal = vm.connect(Instant::now() + Duration::from_secs(40)).unwrap_err();
    assert!(matches!(refusal, gec_qemu::VmError::Timeout { .. }), "{refusal}");
    assert!(!vm.console_tail().contains("gec-enclave"), "{refusal}");
    assert!(built.snp_reference("gec").unwrap().name.ends_with(CLOSED_PROFILE));
}
