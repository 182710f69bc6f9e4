//! The SEV-SNP path from the device to an offline verdict, with only the chip simulated.

pub mod device;
pub mod host;
mod rehearsal;

use std::fs;

use gec_attestation::snp::{Product, Reference, Tcb};
use gec_records::anchors::RootOfTrust;
use gec_records::attestation::{
    Binding, Evidence, KeyOrigin, NoticeKind, POSSESSION_CONTEXT, SnpEvidence,
};
use gec_records::json::{Encode, Json, Omit};
use gec_records::outcome::Code;
use gec_records::{Base64, Bytes};
use gec_runtime::snp::{INSTANCE, Snp, SnpError};
use serde_json::json;
use sha2::{Digest, Sha512};

use self::device::{Chip, MEASUREMENT, Vendor};
use self::host::{Disk, Host, image, key, now};

fn running() -> (Host, Chip, host::Guest) {
    let mut host = Host::new();
    let chip = host.vendor.chip(1);
    let guest = host.start(&chip).unwrap();
    (host, chip, guest)
}

fn notices(host: &Host) -> Vec<NoticeKind> {
    host.status().notices.iter().map(|notice| notice.kind).collect()
}

#[test]
fn two_boots_have_two_keys_and_one_log_that_verifies_as_emulated() {
    let (mut host, chip, first) = running();
    drop(first);
    let mut second = host.start(&chip).unwrap();
    host.attest(&mut second).unwrap();
    host.witness(&mut second);
    let status = host.status();
    assert_eq!((status.boots, status.keys.len(), notices(&host)), (2, 2, vec![]));

    host.export();
    let verdict = host.verify(false);
    assert!(verdict.valid, "{:?}", verdict.findings);
    assert_eq!(verdict.root_of_trust, RootOfTrust::Emulated);
    // Its reference is as 0.2.0 signed them.
    assert_eq!(verdict.to_string().matches("SNP_IMAGE_OPEN").count(), 1, "{verdict}");
    let codes: Vec<_> = host.verify(true).findings.iter().map(|finding| finding.code).collect();
    assert_eq!(codes, [gec_audit::Code::HardwareRequired]);

    let folder =
        host.dir.path().join(format!("export/evidence/{}", status.attestation.attestation_id));
    let read = |name| fs::read(folder.join(name)).unwrap();
    assert_eq!(read("snp.report")[0x50..0x90], Sha512::digest(read("binding.json"))[..]);
    assert_eq!(read("snp.certs"), chip.table);

    host.trust_root("emulated", &[&Vendor::new().ark.pem()]);
    let findings = host.verify(false).findings;
    assert!(findings.iter().any(|finding| finding.code == gec_audit::Code::EvidenceRefused));
}

#[test]
fn the_log_outlasts_more_boots_than_a_certificate_lists_keys() {
    let (mut host, chip, _) = running();
    for _ in 0..gec_records::attestation::MAX_CERTIFIED_KEYS + 1 {
        host.start(&chip).unwrap();
    }
    host.export();
    let verdict = host.verify(false);
    assert!(verdict.valid, "{:?}", verdict.findings);
}

#[test]
fn a_boot_that_reaches_no_log_is_counted_and_supersedes_the_one_before() {
    let (mut host, chip, mut first) = running();
    assert_eq!(host.attest(&mut first), Ok(()));
    let mut hidden = host.boot(&chip);
    host.attest(&mut hidden).unwrap();
    assert_eq!(host.attest(&mut first), Err("BOOT_SUPERSEDED"));
    assert_eq!((host.status().boots, notices(&host)), (2, vec![NoticeKind::RollbackRefused]));
}

#[test]
fn host_cannot_resume_from_an_older_disk_or_start_again_from_none() {
    let (mut host, chip, _) = running();
    let older = host.disk.clone();
    host.start(&chip).unwrap();
    host.disk = older;
    let mut guest = host.boot(&chip);
    host.attest(&mut guest).unwrap();
    assert_eq!(host.resume(&mut guest), Err(Code::LogRolledBack));
    host.disk = Disk::default();
    assert_eq!(host.start(&chip).err(), Some("MACHINE_BOUND"));
}

#[test]
fn another_chip_takes_the_instance_over_only_by_order() {
    let (mut host, _, _) = running();
    let other = host.vendor.chip(2);
    assert_eq!(host.start(&other).err(), Some("MACHINE_NOT_ENROLLED"));
    host.order_replacement();
    host.start(&other).unwrap();
    assert_eq!(notices(&host), [NoticeKind::MachineReplaced]);
}

#[test]
fn only_a_fresh_genuine_report_of_an_unapproved_launch_on_its_own_chip_raises_a_notice() {
    let (mut host, chip, _) = running();
    let unapproved = |chip: &Chip| chip.with(0x90, &[0]);
    for (device, code) in [
        (chip.with(0x0a, &[0x0b]), "SNP_DEBUG"),
        (chip.with(0x30, &[1]), "SNP_VMPL"),
        (chip.with(0x1a0, &[0; 64]), "SNP_CHIP_MASKED"),
        (unapproved(&chip).with(0x50, &[0; 64]), "SNP_BINDING"),
        (unapproved(&Vendor::new().chip(1)), "CERTIFICATE_UNTRUSTED"),
        (unapproved(&host.vendor.chip(2)).with(0x1a0, &[1; 64]), "SNP_CHIP_ID"),
        (unapproved(&host.vendor.chip(2)), "REFERENCE_MISMATCH"),
    ] {
        assert_eq!(host.start(&device).err(), Some(code));
    }
    assert_eq!(notices(&host), []);
    assert_eq!(host.start(&unapproved(&chip)).err(), Some("REFERENCE_MISMATCH"));
    assert_eq!(notices(&host), [NoticeKind::AppraisalFailed]);
}

#[test]
fn a_test_root_never_passes_for_hardware() {
    let mut host = Host::new();
    let (chip, ark) = (host.vendor.chip(1), host.vendor.ark.pem());
    for (listed_as, code) in [("sev-snp", "SNP_ROOT_NOT_AMD"), ("tpm", "UNATTESTED_NOT_ALLOWED")] {
        host.trust_root(listed_as, &[&ark]);
        assert_eq!(host.start(&chip).err(), Some(code));
    }
    host.trust("allow_unattested", json!(true));
    assert_eq!(host.start(&chip).err(), Some("NO_ATTESTATION_ROOTS"));
}

#[test]
fn the_trust_file_supplies_what_the_host_does_not_and_can_revoke() {
    let mut host = Host::new();
    let (mut chip, other) = (host.vendor.chip(1), host.vendor.chip(2));
    let (ark, ask) = (host.vendor.ark.pem(), host.vendor.ask.pem());
    chip.table.truncate(100);
    assert_eq!(host.start(&chip).err(), Some("SNP_MALFORMED"));
    chip.table.clear();
    assert_eq!(host.start(&chip).err(), Some("SNP_NO_CERTIFICATE"));
    for (revoked, refusal) in [("Another ASK", None), ("Test ASK", Some("CERTIFICATE_REVOKED"))] {
        let crl = host.vendor.crl(revoked);
        host.trust_root("emulated", &[&ark, &ask, &other.vcek, &chip.vcek, &crl]);
        assert_eq!(host.start(&chip).err(), refusal);
    }
}

#[test]
fn a_vcek_that_is_missing_or_outdated_is_named_with_its_url() {
    let mut host = Host::new();
    let (mut chip, old_key) = (host.vendor.chip(1), host.vendor.chip(1).vcek);
    chip.table.clear();
    let updated = chip.with(0x186, &[25]);
    let url = format!(
        "https://kdsintf.amd.com/vcek/v1/Milan/{}?blSPL=4&teeSPL=1&snpSPL=25&ucodeSPL=100",
        "01".repeat(64)
    );
    for (listed, code) in [("", "SNP_NO_CERTIFICATE"), (&old_key, "SNP_VCEK_OUTDATED")] {
        host.trust_root("emulated", &[&host.vendor.ark.pem(), &host.vendor.ask.pem(), listed]);
        let evidence = host.evidence(&mut host.boot(&updated)).unwrap();
        let refusal = host.verifier.attest(&evidence, &[], now()).unwrap_err();
        assert!(refusal.code() == code && refusal.to_string().contains(&url), "{refusal}");
    }
    // With the right chip and TCB, another key is a forgery and no reason to fetch anything.
    assert_eq!(host.start(&chip).err(), Some("SNP_SIGNATURE"));
}

#[test]
fn an_image_is_approved_for_a_product_and_a_minimum_tcb_until_it_is_withdrawn() {
    let mut host = Host::new();
    let (chip, launch) = (host.vendor.chip(1), Reference::new("gec", MEASUREMENT));
    let at_least = |product, snp| image(&launch.on(product, Tcb { snp, ..Tcb::default() }));
    let mut withdrawn = at_least(Product::Milan, 24);
    withdrawn["withdrawn_at"] = json!("2026-01-01T00:00:00.000Z");
    for (approved, refusal) in [
        (at_least(Product::Milan, 25), Some("REFERENCE_MISMATCH")),
        (at_least(Product::Genoa, 24), Some("REFERENCE_MISMATCH")),
        (withdrawn, Some("IMAGE_WITHDRAWN")),
        (at_least(Product::Milan, 24), None),
    ] {
        host.trust("images", json!([approved]));
        assert_eq!(host.start(&chip).err(), refusal);
    }
}

#[test]
fn a_report_is_used_once_and_cannot_be_stripped_or_vouch_for_an_unsealed_key() {
    let host = Host::new();
    let chip = host.vendor.chip(1);
    let attest =
        |evidence: &[u8]| host.verifier.attest(evidence, &[], now()).err().map(|e| e.code());
    let bytes = host.evidence(&mut host.boot(&chip)).unwrap();
    assert_eq!([attest(&bytes), attest(&bytes)], [None, Some("NONCE_UNKNOWN")]);

    // What other code would send, under a key that the test holds.
    let honest: Evidence<'_> = Json::assume_canonical(&bytes).unwrap().decode().unwrap();
    let forge = |key_origin, boot: u8, with_report: bool| {
        let signer = key("another");
        let binding = Binding {
            nonce: Bytes(host.verifier.challenge(&[], &[], now()).unwrap().nonce),
            public_key: signer.public(),
            gec_instance_id: signer.id(),
            boot_id: gec_records::Uuid::v7(now().plus_seconds(boot.into()), Default::default()),
            key_origin,
            ..honest.binding.decode().unwrap()
        };
        let binding = binding.to_json();
        let report = chip.report(&Sha512::digest(&binding));
        let snp = SnpEvidence {
            report: Base64::Plain(&report),
            certificates: Base64::Plain(&chip.table),
        };
        let possession = Bytes(signer.sign(&[POSSESSION_CONTEXT, &binding]));
        let bare = Evidence::bare(Json::assume_canonical(&binding).unwrap(), possession);
        attest(&Evidence { snp: Omit(with_report.then_some(snp)), ..bare }.to_json())
    };
    assert_eq!(forge(KeyOrigin::Generated, 1, false), Some("UNATTESTED_NOT_ALLOWED"));
    assert_eq!(forge(KeyOrigin::Generated, 1, true), None);
    assert_eq!(forge(KeyOrigin::Unsealed, 2, true), Some("KEY_PLANTED"));
}

#[test]
fn another_provider_a_paravisor_and_a_second_writer_are_refused() {
    let (dir, chip) = (tempfile::tempdir().unwrap(), Vendor::new().chip(1));
    assert!(matches!(Snp::open(&dir.path().join("absent")), Err(SnpError::Io { .. })));
    chip.attach(dir.path(), 2);
    let report = Snp::open(dir.path()).unwrap().report(&[0; 64]);
    assert!(matches!(report, Err(SnpError::Conflict { expected: 1, found: 2 })));
    let set = |name, value| fs::write(dir.path().join(INSTANCE).join(name), value).unwrap();
    set("privlevel_floor", "2\n");
    assert!(matches!(Snp::open(dir.path()), Err(SnpError::Paravisor(2))));
    set("provider", "tdx_guest\n");
    assert!(matches!(Snp::open(dir.path()), Err(SnpError::Provider(name)) if name == "tdx_guest"));
}
