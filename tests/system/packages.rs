//! The .deb, packed from the development build and unpacked into a temporary root.
//!
//! Under `make test` its guest is the one that is built from `enclave/` and `records/` alone.

use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::Value;
use tempfile::TempDir;

use crate::site::*;

#[track_caller]
fn stdout(command: &mut Command) -> String {
    let output = command.output().unwrap();
    let said = String::from_utf8_lossy(&output.stdout).into_owned();
    assert!(output.status.success(), "{command:?}\n{said}\n{}", stderr(&output));
    said
}

fn in_checkout(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(path)
}

struct Unpacked {
    directory: TempDir,
    deb: PathBuf,
}

impl Unpacked {
    fn new() -> Self {
        let directory = tempfile::tempdir_in("/tmp").unwrap();
        std::fs::set_permissions(&directory, PermissionsExt::from_mode(0o755)).unwrap();
        let programs = directory.path().join("programs");
        std::fs::create_dir(&programs).unwrap();
        let bundled = || Path::new(GEC).with_file_name("gec-enclave");
        for program in [GEC.into(), gec_verify(), outside("GEC_GUEST").unwrap_or_else(bundled)] {
            let link = programs.join(program.file_name().unwrap());
            std::os::unix::fs::symlink(program, link).unwrap();
        }
        let deb = stdout(
            Command::new(in_checkout("packaging/deb"))
                .args([&programs, directory.path()])
                .env("DPKG_DEB_COMPRESSOR_TYPE", "none"),
        );
        let unpacked = Self { directory, deb: deb.trim().into() };
        stdout(Command::new("dpkg-deb").arg("-x").arg(&unpacked.deb).arg(unpacked.path("root")));
        std::fs::create_dir(unpacked.path("home")).unwrap();
        unpacked
    }

    fn path(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    fn as_new_user(&self, arguments: &[&str]) -> Command {
        let mut command = Command::new(in_checkout("scripts/as-new-user"));
        command.args([self.path("home"), self.path("root/usr/bin")]).args(arguments);
        command
    }
}

/// Runs the demo under QEMU from the package, as a new user. Returns its verdict, and copies its
/// export to `out`. The user gets our kernel, since tests reach no network.
pub fn demo_from_the_deb(out: &Path) -> Value {
    let (unpacked, cache) = (Unpacked::new(), gec_qemu::default_cache_dir().unwrap());
    let kernel = gec_qemu::Kernel::fetch(&cache).unwrap();
    let theirs = unpacked.path("home/.cache/gec");
    std::fs::create_dir_all(&theirs).unwrap();
    stdout(Command::new("cp").arg("-r").args([kernel.dir(), &theirs]));
    let mut demo = unpacked.as_new_user(&["gec", "demo", "--json", "--out", "out"]);
    let verdict = json_of(&demo.output().unwrap(), 0);
    stdout(Command::new("cp").arg("-rT").arg(unpacked.path("home/out")).arg(out));
    verdict
}

#[test]
fn the_deb_has_what_a_new_user_and_systemd_need() {
    let unpacked = Unpacked::new();
    let depends = stdout(Command::new("dpkg-deb").arg("-f").arg(&unpacked.deb).arg("Depends"));
    for package in ["libc6 (>=", "libtss2-esys", "qemu-system-x86", "ovmf", "swtpm-tools"] {
        assert!(depends.contains(package), "{package}: {depends}");
    }
    assert_ne!(stdout(&mut unpacked.as_new_user(&["id", "-u"])), "0\n");
    assert!(
        stdout(&mut unpacked.as_new_user(&["gec-verify", "--version"])).starts_with("gec-verify")
    );
    let doctor = stdout(&mut unpacked.as_new_user(&["gec", "doctor"]));
    assert!(doctor.contains("libexec/gec/vhost-device-vsock"), "{doctor}");
    assert!(doctor.contains("apt will download"), "{doctor}");

    let analyzer = Command::new("systemd-analyze").arg("--version").output().ok();
    let Some(_) = needs::found("systemd-analyze", analyzer) else { return };
    let units = ["host", "verifier", "transparency"]
        .map(|name| unpacked.path(&format!("root/lib/systemd/system/gec-{name}.service")));
    for unit in &units {
        let (unit_text, root) = (std::fs::read_to_string(unit).unwrap(), unpacked.path("root"));
        std::fs::write(unit, unit_text.replace("/usr/", &format!("{}/usr/", text(&root)))).unwrap();
        // It scores exposure from 0 to 100, and gives a unit without confinement 96.
        let security = ["security", "--offline=true", "--threshold=25"];
        stdout(Command::new("systemd-analyze").args(security).arg(unit));
    }
    // A misspelt setting is only warned of.
    let verified = Command::new("systemd-analyze").arg("verify").args(&units).output().unwrap();
    let said = stderr(&verified);
    assert!(verified.status.success() && !said.contains("gec-"), "{said}");
}
