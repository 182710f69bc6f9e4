//! The guest's side, the verifier and the verdict, on a swtpm prepared as each cloud prepares its TPM.

use gec_attestation::corim::{self, Reference, Validity};
use gec_attestation::snp::azure::report_data;
use gec_records::Base64;
use gec_records::anchors::RootOfTrust;
use gec_records::attestation::NoticeKind;
use gec_records::json::Encode;
use rcgen::KeyUsagePurpose::{DigitalSignature, KeyAgreement};
use serde_json::{Value, json};

use crate::snp::device::{Chip, MEASUREMENT};
use crate::snp::host::{Guest, Host, key};
use crate::workshop::Workshop;

const AK: &str = "fixedtpm|fixedparent|sensitivedataorigin|userwithauth|restricted|sign|noda";

fn base64(bytes: &[u8]) -> Value {
    serde_json::from_slice(&Base64::Plain(bytes).to_json()).unwrap()
}

/// It approves a machine that has measured nothing.
fn host() -> Host {
    let (mut host, blank) = (Host::new(), Reference::new("blank").with_pcr(11, [0; 32]));
    let signed = corim::sign(&[blank], Validity::ALWAYS, key("operator").as_dalek()).unwrap();
    host.trust("images", json!([{"corim": base64(&signed)}]));
    host
}

fn start(host: &mut Host, workshop: &Workshop) -> Result<(), &'static str> {
    workshop.run("getrandom 1");
    let tcti = workshop.server.tcti();
    let log = workshop.event_log();
    let open = move || gec_runtime::tpm::Tpm::open_on(&tcti, log).unwrap().for_appliance();
    let mut guest = host.boot_guest(Guest::with(open));
    host.attest(&mut guest)?;
    host.resume(&mut guest).unwrap();
    host.witness(&mut guest);
    Ok(())
}

#[test]
fn googles_certified_key_gives_a_verdict_that_rests_on_the_provider() {
    let (mut host, workshop) = (host(), Workshop::new());
    let command = format!("createprimary -C e -G ecc256:ecdsa-sha256:null -a {AK}");
    let key = workshop.make_key(&format!("{command} --template-data template"));
    workshop.store(0x01c1_0003, &workshop.read("template"));
    let roots = workshop.root.certificate.pem() + &workshop.intermediate.certificate.pem();
    host.trust_root("provider", &[&roots]);
    workshop.store(0x01c1_0002, &workshop.intermediate.certify(key.clone(), KeyAgreement));
    assert_eq!(start(&mut host, &workshop), Err("CERTIFICATE_PURPOSE"));
    workshop.run("nvundefine 0x01c10002");
    workshop.store(0x01c1_0002, &workshop.intermediate.certify(key, DigitalSignature));
    for _ in 0..2 {
        start(&mut host, &workshop).unwrap();
    }
    assert_eq!((host.status().boots, host.status().keys.len()), (2, 1), "the key was sealed");

    // The root is not Google's, so it counts only where the reader chose it.
    host.export();
    assert_eq!(host.verify(false).root_of_trust, RootOfTrust::Emulated);
    host.trust("version", json!(2));
    let verdict = host.verify(false);
    assert_eq!((verdict.valid, verdict.root_of_trust), (true, RootOfTrust::Provider), "{verdict}");
    assert!(verdict.assurance.hardware.detail.contains("rests on the provider"));
    assert!(verdict.to_string().contains("FIRMWARE_ENROLLED") && !host.verify(true).valid);

    host.trust("version", json!(1));
    workshop.run(&format!("pcrextend 11:sha256={}", "01".repeat(32)));
    assert_eq!(start(&mut host, &workshop), Err("REFERENCE_MISMATCH"));
    assert_eq!(host.status().notices[0].kind, NoticeKind::AppraisalFailed);
}

/// Leaves in the TPM what a paravisor on `chip` would, for the key at Azure's handle.
fn report_as(workshop: &Workshop, chip: &Chip, key: &[u8], vm: &str) {
    let ak = json!({"kid": "HCLAkPub", "e": "AQAB", "n": base64(&key[33..289])});
    let claims = json!({"keys": [ak], "vm-configuration": {"vmUniqueId": vm}}).to_string();
    let words = [20 + claims.len() as u32, 1, 2, 1, claims.len() as u32].map(u32::to_le_bytes);
    let report = chip.report(&report_data(claims.as_bytes()));
    let parts =
        [&b"HCLA"[..], &[0; 28], &report, words.as_flattened(), claims.as_bytes(), &[0; 40]];
    workshop.run("nvundefine 0x01400001");
    workshop.store(0x0140_0001, &parts.concat());
}

#[test]
fn azures_key_counts_only_from_a_pinned_paravisor_and_names_its_vm() {
    let (mut host, mut workshop) = (host(), Workshop::new());
    workshop.has_event_log = false;
    let make = |hierarchy| {
        workshop.make_key(&format!(
            "createprimary -C {hierarchy} -G rsa2048:rsassa-sha256:null -a {AK}"
        ))
    };
    let (other_key, key, chip) = (make("o"), make("e"), host.vendor.chip(1));
    workshop.run("evictcontrol -c key.ctx 0x81000003");
    workshop.store(0x0140_0001, b"-");
    report_as(&workshop, &chip, &key, "first");
    let amd = host.vendor.ark.pem() + &host.vendor.ask.pem();
    host.trust_root("emulated", &[&amd]);
    assert_eq!(start(&mut host, &workshop), Err("SNP_NO_CERTIFICATE"));
    let pin = |host: &mut Host, digest: [u8; 48]| {
        let (certificates, pins) = (amd.clone() + &chip.vcek, [hex::encode(digest)]);
        let root =
            json!({"root_of_trust": "emulated", "certificates": certificates, "paravisors": pins});
        host.trust("attestation_roots", json!([root]));
    };
    // A guest that has no ID key has zeros for it, which pin nothing.
    for unpinned in [[9; 48], [0; 48]] {
        pin(&mut host, unpinned);
        assert_eq!(start(&mut host, &workshop), Err("PARAVISOR_NOT_PINNED"));
    }
    pin(&mut host, MEASUREMENT);
    start(&mut host, &workshop).unwrap();
    pin(&mut host, [9; 48]);
    let signed = chip.with(0xe0, &[9; 48]);
    for (chip, key, vm, outcome) in [
        (&signed, &key, "first", Ok(())),
        (&signed.with(0x30, &[2]), &key, "first", Err("SNP_VMPL")),
        (&signed, &other_key, "first", Err("QUOTE_SIGNATURE")),
        // The key that it unseals was certified on the first.
        (&signed, &key, "second", Err("KEY_PLANTED")),
    ] {
        report_as(&workshop, chip, key, vm);
        assert_eq!(start(&mut host, &workshop), outcome);
    }
    let root = json!({"root_of_trust": "emulated", "certificates": amd + &chip.vcek,
        "paravisors": [hex::encode(MEASUREMENT)]});
    host.trust("attestation_roots", json!([root]));
    host.export();
    let verdict = host.verify(false);
    assert_eq!((verdict.valid, verdict.root_of_trust), (true, RootOfTrust::Emulated), "{verdict}");
}
