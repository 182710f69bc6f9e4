//! The appliance, on an emulated machine that the test starts as an operator would a real one.

use std::fs;
use std::io::{ErrorKind, Write};
use std::net::{TcpListener, TcpStream};
use std::process::Command;
use std::sync::{Mutex, MutexGuard, PoisonError};

use gec_attestation::x509::Certificate;
use gec_qemu::{Appliance, ApplianceVm, Options, SoftwareTpm, Tpm};
use serde_json::Value;

use crate::site::*;
use crate::work::*;

/// They take turns beside the other guests, which leave a core free.
fn one_machine_at_a_time() -> MutexGuard<'static, ()> {
    static MACHINE: Mutex<()> = Mutex::new(());
    MACHINE.lock().unwrap_or_else(PoisonError::into_inner)
}

#[test]
fn the_demo_runs_on_an_appliance_and_a_changed_uki_is_refused() {
    let (_turn, out) = (one_machine_at_a_time(), tempfile::tempdir().unwrap());
    let output = gec(&["demo", "--json", "--platform", "appliance", "--out", text(out.path())]);
    let verdict = json_of(&output, 0);
    assert!(stderr(&output).contains("the UKI changed"), "{}", stderr(&output));
    assert_eq!(verdict["root_of_trust"], "emulated");
    let warnings = verdict["warnings"].to_string();
    assert!(warnings.contains("FIRMWARE_ENROLLED") && warnings.contains("ATTESTATION_GAP"));
}

/// As an owner may have left it: with two passwords, and with its certificate only in a file.
fn make_awkward(chip: &SoftwareTpm, site: &Site) {
    let server = chip.serve().unwrap();
    for command in [
        "nvread 0x01c00002 -o ek.der",
        "nvundefine -C p 0x01c00002",
        "changeauth -c o öwner",
        "changeauth -c e hex:00ff01",
    ] {
        let mut tpm2 = Command::new("tpm2");
        tpm2.args(command.split(' ')).env("TPM2TOOLS_TCTI", server.tcti());
        let output = tpm2.current_dir(site.path("")).output().unwrap();
        assert!(output.status.success(), "{command}: {}", stderr(&output));
    }
    fs::write(site.path("owner"), "\u{feff}öwner\r\n").unwrap();
    fs::write(site.path("endorsement"), "hex:00FF01\n").unwrap();
}

/// The checks of `gec doctor --attest` that found a problem.
fn problems(site: &Site) -> Vec<String> {
    let file = site.scratch("evidence.json");
    let output = site.attempt(&["doctor", "--attest", text(&file)]);
    let saved: Value = serde_json::from_slice(&fs::read(file).unwrap()).unwrap();
    let has_answered = saved["checks"][0]["status"] == "ok";
    assert_eq!(saved["evidence"]["tpm"]["quote_message"].is_string(), has_answered, "{saved}");
    let failed = saved["checks"].as_array().unwrap().iter().filter(|it| it["status"] == "problem");
    let failed: Vec<_> = failed.map(|it| format!("{} {}", it["check"], it["detail"])).collect();
    assert_eq!(output.status.code(), Some((!failed.is_empty()).into()));
    failed
}

#[test]
fn a_machine_is_tried_and_enrolled_and_then_serves_one_host_whichever_of_them_restarts() {
    let (_turn, bench) = (one_machine_at_a_time(), tempfile::tempdir().unwrap());
    let place = |name: &str| bench.path().join(name);
    // Below the range from which the kernel hands out ports, so it stays free between two boots.
    let port =
        (19_000..20_000).find(|port| TcpListener::bind(("127.0.0.1", *port)).is_ok()).unwrap();
    let table =
        format!("[appliance]\naddress = '127.0.0.1:{port}'\nstatic_address = '10.0.2.15/24'");
    fs::write(place("machine.toml"), table).unwrap();
    let site =
        Site::with(&["--platform", "appliance", "--appliance", text(&place("machine.toml"))]);
    let chip = SoftwareTpm::manufacture(&place("tpm"), &place("ca")).unwrap();
    make_awkward(&chip, &site);
    let disk = Appliance::open(&site.path("image")).unwrap();
    let options = || Options::new(Tpm::Software(place("tpm")), site.scratch("stderr"));
    let machine = ApplianceVm::launch(&disk, options(), port).unwrap();

    assert!(stderr(&site.attempt(&["up"])).contains("gec image enrol"));
    for (setting, file) in [
        ("owner_password_file", "owner"),
        ("endorsement_password_file", "endorsement"),
        ("ek_certificates", "ek.der"),
    ] {
        let problem = problems(&site).remove(0);
        assert!(problem.contains(setting), "{problem}");
        site.configure("[appliance]", &format!("[appliance]\n{setting} = '{file}'"));
    }
    assert!(problems(&site)[0].starts_with(r#""maker" "NO_ATTESTATION_ROOTS"#));
    assert!(!site.attempt(&["image", "enrol"]).status.success());
    for pem in [&chip.root_pem, &chip.intermediate_pem] {
        fs::write(place("maker.pem"), pem).unwrap();
        let (root, file) = (place("maker.pem"), site.path("trust.json"));
        site.run(&[
            "trust",
            "add",
            "--root",
            text(&root),
            "--as",
            "emulated",
            "--file",
            text(&file),
        ]);
    }
    assert!(problems(&site)[0].starts_with(r#""image" "NO_REFERENCES"#));
    site.run(&["image", "enrol"]);
    assert_eq!(problems(&site), [""; 0]);

    let up = site.up();
    let work = Work::begin(&site);
    let mut session = work.open();
    let stranger = gec_qemu::appliance::connect(machine.address(), &[7; 32]).unwrap_err();
    assert_eq!(stranger.kind(), ErrorKind::PermissionDenied);
    let crowd: Vec<_> = (0..80).map(|_| TcpStream::connect(machine.address()).unwrap()).collect();
    (&crowd[0]).write_all(b"GET / HTTP/1.1\r\n\r\n").unwrap();
    work.act(&mut session);

    // The host is killed, and gets in again past the crowd.
    drop(up);
    let up = site.up();
    work.act(&mut session);
    drop((crowd, machine));
    let machine = ApplianceVm::launch(&disk, options(), port).unwrap();
    let boots = || site.verified().records("ENCLAVE_ATTESTED").len();
    eventually("the third boot", || (boots() == 3).then_some(()));
    eventually("the host", || site.http("host").get("/readyz").ok().filter(|it| it.status == 200));
    work.close(&session);
    let verified = site.verified();
    let keys = verified.records("ENCLAVE_ATTESTED").into_iter().map(|it| &it["public_key"]);
    assert!(keys.clone().all(|key| Some(key) == keys.clone().next()), "the key was unsealed");
    assert!(verified.warns_of("FIRMWARE_ENROLLED") && !verified.warns_of("ATTESTATION_LOST"));
    up.stop();

    drop(machine);
    let line = disk.uki().command_line() + " mitigations=off";
    let _machine = ApplianceVm::launch_with_command_line(&disk, options(), port, &line).unwrap();
    let refusal = json_of(&site.attempt(&["up"]), 1);
    assert_eq!(refusal["code"], "REFERENCE_MISMATCH");
    assert!(refusal.to_string().contains("the command line changed"), "{refusal}");
    // Nor can it be taken for new firmware.
    let enrolled = site.attempt(&["image", "enrol"]);
    assert!(
        stderr(&enrolled).contains("does not run this deployment's disk"),
        "{}",
        stderr(&enrolled)
    );
}

#[test]
fn a_vcek_and_a_paravisor_join_the_entry_of_their_root() {
    let Some(vectors) = outside("GEC_VECTORS") else { return };
    let dir = tempfile::tempdir().unwrap();
    let (file, vcek) = (dir.path().join("trust.json"), dir.path().join("vcek.der"));
    let chain = fs::read(vectors.join("machines/azure/trustee-vcek.pem")).unwrap();
    let (mut above, leaves): (Vec<_>, Vec<_>) =
        Certificate::read_all(&chain).unwrap().into_iter().partition(Certificate::is_authority);
    fs::write(&vcek, leaves[0].der()).unwrap();
    let add =
        |more: &[&str]| gec(&[&["trust", "add", "--json", "--file", text(&file)], more].concat());
    let add_root = |path| add(&["--root", text(path), "--as", "sev-snp"]);
    let (pin, roots) = ("AB".repeat(48), dir.path().join("chain.der"));
    assert!(json_of(&add_root(&vcek), 2).to_string().contains("add its chain first"));
    assert!(json_of(&add(&["--paravisor", &pin]), 2).to_string().contains("certificates first"));
    fs::write(&roots, above.drain(..).flat_map(|it| it.der().to_vec()).collect::<Vec<_>>())
        .unwrap();
    for path in [&roots, &vcek, &vcek, &roots] {
        json_of(&add_root(path), 0);
    }
    json_of(&add(&["--paravisor", &pin]), 0);
    json_of(&add(&["--paravisor", &"00".repeat(48)]), 2);
    let trust: Value = serde_json::from_slice(&fs::read(&file).unwrap()).unwrap();
    let [entry] = &trust["attestation_roots"].as_array().unwrap()[..] else { panic!("{trust}") };
    assert_eq!(entry["certificates"].as_str().unwrap().matches("BEGIN").count(), 3);
    assert_eq!(entry["paravisors"], serde_json::json!([pin.to_lowercase()]));

    // As another kind, the root takes its VCEK along, and nothing stays listed as hardware.
    json_of(&add(&["--root", text(&roots), "--as", "emulated"]), 0);
    let trust: Value = serde_json::from_slice(&fs::read(&file).unwrap()).unwrap();
    let [entry] = &trust["attestation_roots"].as_array().unwrap()[..] else { panic!("{trust}") };
    assert_eq!(entry["root_of_trust"], "emulated");
    assert_eq!(entry["certificates"].as_str().unwrap().matches("BEGIN").count(), 3);
}

#[test]
fn tpm_device_points_to_the_appliance() {
    let site = Site::new("qemu");
    site.configure("hold_seconds =", "tpm_device = '/dev/null'\nhold_seconds =");
    assert!(json_of(&site.attempt(&["doctor"]), 1).to_string().contains("--platform appliance"));
}
