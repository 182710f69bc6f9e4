//! A hostile host against the measured guest, under QEMU.

use gec_qemu::{Image, Need, SoftwareTpm};
use gec_records::key::Signer;
use gec_runtime::tpm::Tpm;

use crate::site::*;
use crate::work::*;

#[test]
fn each_named_fault_is_refused_for_the_right_reason() {
    let (_turn, directory) = (one_guest_at_a_time(), tempfile::tempdir().unwrap());
    let junit = directory.path().join("results.xml");
    let results = json_of(&gec(&["fault", "--json", "--junit", text(&junit)]), 0)["results"].take();
    let found: Vec<_> = results
        .as_array()
        .unwrap()
        .iter()
        .map(|r| [&r["fault"], &r["code"]].map(|v| v.as_str().unwrap()))
        .collect();
    let expected = [
        ["kernel", "REFERENCE_MISMATCH"],
        ["initramfs", "REFERENCE_MISMATCH"],
        ["command-line", "REFERENCE_MISMATCH"],
        ["stale-nonce", "NONCE_UNKNOWN"],
        ["other-key", "QUOTE_BINDING"],
        ["foreign-tpm", "CERTIFICATE_UNTRUSTED"],
        ["rolled-back-disk", "LOG_ROLLED_BACK"],
    ];
    assert_eq!(found, expected);
    assert!(std::fs::read_to_string(junit).unwrap().contains(r#"tests="7" failures="0""#));
}

#[test]
fn a_guest_boots_though_the_bridge_is_slow_to_take_its_queues() {
    let _turn = one_guest_at_a_time();
    let booted = std::process::Command::new(GEC)
        .args(["fault", "--json", "stale-nonce"])
        .env("BRIDGE", Need::VsockBridge.check().unwrap())
        .env("GEC_VHOST_VSOCK", script("slow_bridge.py"))
        .output();
    assert_eq!(json_of(&booted.unwrap(), 0)["results"][0]["caught"], true);
}

fn copy_tree(from: &std::path::Path, to: &std::path::Path) {
    assert!(
        std::process::Command::new("cp").arg("-aT").args([from, to]).status().unwrap().success()
    );
}

#[test]
fn host_cannot_plant_a_key_swap_the_anchors_or_run_a_clone() {
    let (_turn, site) = (one_guest_at_a_time(), Site::new("qemu"));
    copy_tree(&site.path("tpm"), &site.scratch("cloned-tpm"));
    let mut up = site.up();
    let work = Work::begin(&site);
    let mut session = work.open();

    // Ctrl-C leaves nothing behind.
    let children = descendants(up.0.id());
    assert!(
        ["qemu-system-x86", "swtpm"]
            .iter()
            .all(|name| children.iter().any(|(_, found)| found == name)),
        "{children:?}"
    );
    signal("INT", up.0.id());
    assert!(up.0.wait().unwrap().success());
    assert!(!children.iter().any(|(pid, _)| is_running(*pid)));

    // The host seals a key that it knows to the very measurements of the approved image.
    let honest = std::fs::read(site.path("host/sealed-key")).unwrap();
    let (seed, instance) = ([7; 32], work.client.attestation().unwrap().instance);
    let server = SoftwareTpm::open(&site.path("tpm")).unwrap().serve().unwrap();
    let pcrs = Image::open(&site.path("image")).unwrap().predict().unwrap().pcrs();
    let planted = Tpm::open_on(&server.tcti(), Vec::new())
        .unwrap()
        .seal_to(&[seed, instance.0.0].concat(), &pcrs)
        .unwrap();
    drop(server);
    std::fs::write(site.path("host/sealed-key"), planted).unwrap();
    assert_eq!(site.refused(&["up"]), "KEY_PLANTED");
    std::fs::write(site.path("host/sealed-key"), honest).unwrap();

    let anchors = std::fs::read_to_string(site.path("anchors.json")).unwrap();
    let own = Signer::from_seed(&seed).public().to_string();
    std::fs::write(
        site.path("anchors.json"),
        anchors.replace(&work.operator.signer.public().to_string(), &own),
    )
    .unwrap();
    assert_eq!(site.refused(&["up"]), "ANCHORS_MISMATCH");
    std::fs::write(site.path("anchors.json"), anchors).unwrap();

    // A copy of the TPM unseals the key, but its counter is behind.
    std::fs::rename(site.path("tpm"), site.scratch("own-tpm")).unwrap();
    std::fs::rename(site.scratch("cloned-tpm"), site.path("tpm")).unwrap();
    assert_eq!(site.refused(&["up"]), "BOOT_COUNTER_ROLLBACK");
    std::fs::remove_dir_all(site.path("tpm")).unwrap();
    std::fs::rename(site.scratch("own-tpm"), site.path("tpm")).unwrap();

    let up = site.up();
    work.act(&mut session);
    assert!(site.verified().warns_of("ROLLBACK_REFUSED"));

    // Nor does a failure leave anything behind.
    let children = descendants(up.0.id());
    drop(up);
    eventually("the children to end", || {
        (!children.iter().any(|(pid, _)| is_running(*pid))).then_some(())
    });
}

#[test]
fn a_session_outlives_a_new_image_new_anchors_and_a_dead_machine() {
    let (_turn, site) = (one_guest_at_a_time(), Site::new("qemu"));
    let up = site.up();
    let work = Work::begin(&site);
    let mut session = work.open();
    work.act(&mut session);

    let mut runtime = std::fs::read(env!("CARGO_BIN_EXE_gec-enclave")).unwrap();
    runtime.extend(b"the next release");
    std::fs::copy(env!("CARGO_BIN_EXE_gec-enclave"), site.scratch("runtime")).unwrap();
    std::fs::write(site.scratch("runtime"), runtime).unwrap();
    site.run(&[
        "image",
        "upgrade",
        "--runtime",
        text(&site.scratch("runtime")),
        "--withdraw-others",
    ]);
    work.act(&mut session);
    site.run(&["key", "rotate", "verifier"]);
    let work = Work::resume(&site);
    work.act(&mut session);
    assert!(std::fs::read(site.path("image/runtime")).unwrap().ends_with(b"the next release"));
    up.stop();

    // Another TPM from a trusted maker cannot take the instance over without the operator.
    std::fs::remove_dir_all(site.path("tpm")).unwrap();
    SoftwareTpm::manufacture(&site.path("tpm"), &site.path("tpm-ca")).unwrap();
    assert_eq!(site.refused(&["up"]), "MACHINE_NOT_ENROLLED");
    site.run(&["replace-machine", "--reason", "The server died."]);
    let _up = site.up();
    work.act(&mut session);
    work.close(&session);

    let verified = site.verified();
    let keys: std::collections::HashSet<_> = verified
        .records("ENCLAVE_ATTESTED")
        .iter()
        .map(|boot| boot["public_key"].to_string())
        .collect();
    assert_eq!((keys.len(), verified.records("IDP_COMMITMENT_VERIFIED").len()), (4, 4));
    assert!(verified.warns_of("MACHINE_REPLACED"));
}
