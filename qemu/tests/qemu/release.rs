use std::fs;
use std::os::unix::fs::symlink;
use std::path::Path;

use gec_qemu::{Firmware, ImageError, Release};
use gec_records::Digest;
use gec_records::json::Json;
use tempfile::tempdir;

use crate::{RUNTIME, build_with, kernel};

const COMMIT: &str = "0123456789abcdef0123456789abcdef01234567";
const LOADER: &str = "lib64/ld-linux-x86-64.so.2";
const LIBC: &str = "usr/lib/x86_64-linux-gnu/libc.so.6";

fn pack(out_dir: &Path) -> Release {
    let firmware = Firmware::system().unwrap();
    Release::pack("gec", Path::new(RUNTIME), &kernel(), &firmware, out_dir).unwrap()
}

fn marker(path: &str) -> Vec<u8> {
    format!("the sysroot's own {path}").into()
}

/// This machine's kernel and firmware, with libraries that can be told from this machine's.
fn make_sysroot(root: &Path) {
    kernel();
    for name in ["boot", "lib"] {
        symlink(crate::kernel().dir().join(name), root.join(name)).unwrap();
    }
    for dir in ["lib64", "usr/lib/x86_64-linux-gnu", "usr/share"] {
        fs::create_dir_all(root.join(dir)).unwrap();
    }
    symlink("/usr/share/OVMF", root.join("usr/share/OVMF")).unwrap();
    for path in [LOADER, LIBC] {
        let library = fs::read(Path::new("/").join(path)).unwrap();
        fs::write(root.join(path), [library, marker(path)].concat()).unwrap();
    }
}

#[test]
fn a_release_with_any_file_altered_does_not_open() {
    let dir = tempdir().unwrap();
    pack(dir.path());
    for name in ["firmware.fd", "variables.fd", "kernel", "initramfs"] {
        assert_eq!(Release::open(dir.path()).unwrap().name(), "gec");
        let path = dir.path().join(name);
        let honest = fs::read(&path).unwrap();
        let mut altered = honest.clone();
        altered[honest.len() / 2] ^= 1;
        fs::write(&path, altered).unwrap();
        assert!(matches!(Release::open(dir.path()), Err(ImageError::Altered(it)) if it == path));
        fs::write(&path, honest).unwrap();
    }
}

#[test]
fn the_description_gives_the_reference_of_an_image_with_any_anchors() {
    let dir = tempdir().unwrap();
    let release = pack(&dir.path().join("release"));
    let json = release.describe().unwrap();
    let mut buffer = Vec::new();
    let described = Json::parse(&json, &mut buffer).unwrap().decode().unwrap();
    for seed in 0..2 {
        let anchors = Digest::of(&[seed]);
        let reference = gec_attestation::release::reference(&described, anchors);
        let image = release.image(anchors.0, &dir.path().join("image")).unwrap();
        assert_eq!(reference, image.reference("gec").unwrap());
        let direct = build_with(RUNTIME, anchors.0, &dir.path().join("direct"));
        assert_eq!(reference.pcrs, direct.reference("gec").unwrap().pcrs);
    }
}

#[test]
fn a_sysroot_supplies_every_library_and_the_builder_none() {
    let (root, out) = (tempdir().unwrap(), tempdir().unwrap());
    let (root, out) = (root.path(), out.path());
    make_sysroot(root);
    let pack = || Release::pack_from("gec", COMMIT, Path::new(RUNTIME), root, out);

    pack().unwrap();
    let described = Release::open(out).unwrap().describe().unwrap();
    assert_eq!(serde_json::from_slice::<serde_json::Value>(&described).unwrap()["commit"], COMMIT);
    let archive = zstd::decode_all(&fs::read(out.join("initramfs")).unwrap()[..]).unwrap();
    for path in [LOADER, LIBC] {
        assert!(memchr::memmem::find(&archive, &marker(path)).is_some(), "{path}");
    }

    fs::remove_file(root.join(LIBC)).unwrap();
    assert!(matches!(pack(), Err(ImageError::MissingLibrary(name)) if name == "libc.so.6"));
    symlink(Path::new("/").join(LIBC), root.join(LIBC)).unwrap();
    let error = pack().unwrap_err().to_string();
    assert!(error.contains("libc.so.6: it leads out of"), "{error}");
}
