use std::fs;
use std::time::{Duration, Instant};

use gec_qemu::{Options, SoftwareTpm, SoftwareTpmError, Tpm, Vm, VmError};
use tempfile::tempdir;

use crate::build;

#[test]
fn tpms_share_a_ca_and_are_never_overwritten() {
    let dir = tempdir().unwrap();
    let manufacture =
        |state, ca| SoftwareTpm::manufacture(&dir.path().join(state), &dir.path().join(ca));
    let first = manufacture("first", "ca").unwrap();
    assert_eq!(manufacture("second", "ca").unwrap().root_pem, first.root_pem);
    assert_ne!(manufacture("third", "other ca").unwrap().root_pem, first.root_pem);
    assert!(matches!(manufacture("first", "ca"), Err(SoftwareTpmError::Exists(_))));
    assert_eq!(SoftwareTpm::open(&first.state_dir).unwrap().root_pem, first.root_pem);
}

#[test]
fn a_guest_starts_from_an_awkward_path_and_holds_its_tpm_until_dropped() {
    let parent = tempdir().unwrap();
    let dir = parent.path().join("a b,c=d:e").join("long".repeat(50));
    let image = build(&dir.join("image"));
    let tpm = SoftwareTpm::manufacture(&dir.join("tpm"), &dir.join("ca")).unwrap();
    let options = Options::new(Tpm::Software(tpm.state_dir.clone()), dir.join("console"));

    let vm = Vm::launch(&image, options.clone()).unwrap();
    let error = vm.connect(Instant::now() + Duration::from_secs(1)).unwrap_err();
    assert!(matches!(error, VmError::Timeout { .. }), "{error}");
    let second = Vm::launch(&image, options.clone());
    assert!(matches!(second, Err(VmError::Tpm(SoftwareTpmError::InUse(_)))));
    let socket = vm.socket().to_owned();
    assert!(socket.exists());
    drop(vm);
    assert!(!socket.exists());

    fs::write(image.dir().join("firmware.fd"), "short").unwrap();
    let vm = Vm::launch(&image, options).unwrap();
    let error = vm.connect(Instant::now() + Duration::from_secs(60)).unwrap_err();
    assert!(
        matches!(&error, VmError::Stopped { console, .. } if console.contains("qemu")),
        "{error}"
    );
}

#[test]
fn unusable_options_are_refused() {
    let dir = tempdir().unwrap();
    let image = build(&dir.path().join("image"));
    let options = |tpm| Options::new(tpm, dir.path().join("console"));
    let blank = options(Tpm::Software(dir.path().into()));
    let small = Options { memory_mib: 64, ..blank.clone() };
    let not_a_device = options(Tpm::Passthrough(image.dir().join("kernel")));
    assert!(matches!(Vm::launch(&image, small), Err(VmError::Memory(64))));
    assert!(matches!(Vm::launch(&image, blank), Err(VmError::Tpm(SoftwareTpmError::Absent(_)))));
    assert!(matches!(Vm::launch(&image, not_a_device), Err(VmError::NotADevice(_))));
}
