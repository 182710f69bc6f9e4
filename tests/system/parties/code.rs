//! Which code ran, and on what, when the operator's files say otherwise.

use gec_qemu::{Firmware, Kernel, Release};

use super::world::*;
use crate::site::*;

#[test]
fn an_operator_cannot_pass_off_another_runtime_as_the_release_or_swtpm_as_hardware() {
    let (_turn, world) = (one_guest_at_a_time(), World::new());
    let (runtime, release) =
        (std::path::Path::new(GEC).with_file_name("gec-enclave"), world.path("release"));
    // The operator's own images have this name too.
    let name = concat!("gec ", env!("CARGO_PKG_VERSION"));
    let kernel = Kernel::fetch(&gec_qemu::default_cache_dir().unwrap()).unwrap();
    Release::pack(name, &runtime, &kernel, &Firmware::system().unwrap(), release.as_ref()).unwrap();
    let site = Site::with(&["--release", &release]);
    // Before the first boot, so that the operator's own verifier says `tpm` as well.
    let (theirs, root) = (site.path("trust.json"), site.path("tpm-root.pem"));
    std::fs::write(&theirs, std::fs::read_to_string(&theirs).unwrap().replace("emulated", "tpm"))
        .unwrap();
    site.up().stop();
    let export = world.export(&site, "export");
    let verdict = json_of(
        &site.attempt(&["verify", &export, "--trust", text(&theirs), "--require-hardware"]),
        1,
    );
    assert_eq!(
        (codes(&verdict["findings"]), &verdict["root_of_trust"]),
        (vec!["HARDWARE_REQUIRED"], &"emulated".into())
    );
    assert_eq!(verdict["assurance"]["code"]["rests_on"], "operator");

    world.trust("regulator", &[text(&theirs), &release]);
    assert_eq!(
        world.verdict(&export, &["--require-hardware"], 1)["assurance"]["code"]["rests_on"],
        "checked"
    );
    // A regulator may choose to call a root hardware, and is then told that they did.
    world.trust("regulator", &["--root", text(&root), "--as", "tpm"]);
    let hardware =
        world.verdict(&export, &["--require-hardware"], 0)["assurance"]["hardware"].take();
    assert_eq!(hardware["who"][0]["name"], "a root that you added");

    let other = world.path("runtime");
    std::fs::write(&other, [std::fs::read(runtime).unwrap(), b"more".to_vec()].concat()).unwrap();
    site.run(&["image", "upgrade", "--runtime", &other]);
    site.up().stop();
    let export = world.export(&site, "export");
    let findings = world.verdict(&export, &[], 1)["findings"].take();
    assert_eq!(codes(&findings), ["EVIDENCE_REFUSED"]);
    assert!(findings.to_string().contains("the initramfs changed"), "{findings}");
    // Taking the operator's word for its images does not make them the release.
    world.trust("regulator", &[text(&theirs)]);
    assert_eq!(world.verdict(&export, &[], 0)["assurance"]["code"]["rests_on"], "operator");
}
