//! An Audit Package, verified from that one file and the trust file.

use gec_audit::{Code, Disclosure, Options, Verdict, verify};
use gec_records::Digest;
use gec_records::json::Encode;
use gec_records::key::Signer;
use gec_records::signature::{Label, Signature};
use gec_tests::{Bench, canonical, key, run};
use proptest::prelude::*;
use serde_json::{Value, json};

use crate::case::*;

pub fn verdict_on(bench: &Bench, package: &[u8]) -> Verdict {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, package).unwrap();
    verify(&file, &bench.trust(), Options::default()).unwrap()
}

pub fn sign_package(package: &mut Value, signer: &Signer) {
    let mut custody = package.as_object_mut().unwrap().remove("chain_of_custody").unwrap();
    let hash = Digest::of(&canonical(package)).to_string();
    let signature = Signature::over(&[hash.as_bytes()], signer, Label::L2).to_json();
    custody["kernel_signature"] = serde_json::from_slice(&signature).unwrap();
    custody["package_hash"] = json!(hash);
    package["chain_of_custody"] = custody;
}

/// Edits a package of the usual history. With a signer, it is hashed and signed again.
fn edited(
    scope: Value,
    signer: fn(&Bench) -> Option<Signer>,
    edit: impl FnOnce(&mut Value),
) -> Verdict {
    run(|bench| {
        history(bench);
        let mut package: Value = serde_json::from_slice(&bench.package(scope).text).unwrap();
        edit(&mut package);
        if let Some(signer) = signer(bench) {
            sign_package(&mut package, &signer);
        }
        verdict_on(bench, &canonical(&package))
    })
}

fn signed_again(edit: impl FnOnce(&mut Value)) -> Verdict {
    edited(json!({}), |bench| Some(bench.image.signer()), edit)
}

fn omit_an_entry(package: &mut Value) {
    let entries = package["event_log_records"].as_array_mut().unwrap();
    let at =
        entries.iter().position(|entry| entry["payload"]["event_type"] == "CEDAR_DENY_RECORDED");
    entries.remove(at.unwrap());
}

#[test]
fn an_honest_package_verifies_whatever_its_scope() {
    run(|bench| {
        history(bench);
        bench.open("agent");
        for (scope, sessions) in [
            (json!({}), 5),
            (json!({"session_range": {"first": 2, "last": 3}}), 2),
            (json!({"session_range": {"first": 90, "last": 99}}), 0),
            (json!({"so_type_filter": "other"}), 1),
        ] {
            let package = bench.package(scope);
            let verdict = verdict_on(bench, &package.text);
            assert_valid(&verdict);
            assert_eq!(verdict.counts.sessions, sessions);
            assert!(
                verdict
                    .not_checked
                    .iter()
                    .any(|limit| limit.contains("outside the package's scope"))
            );
        }
    });
    assert_valid(&signed_again(|_| {}));
}

#[test]
fn a_package_that_an_editor_saved_still_verifies() {
    run(|bench| {
        history(bench);
        let package: Value = serde_json::from_slice(&bench.package(json!({})).text).unwrap();
        let members = package.as_object().unwrap().iter().rev();
        let members: Vec<_> =
            members.map(|(name, value)| format!("\"{name}\" : {value:#}")).collect();
        let saved = format!("\u{feff}{{\n{}\n}}\n", members.join(",\n")).replace('\n', "\r\n");
        assert_valid(&verdict_on(bench, saved.as_bytes()));
    });
}

#[test]
fn a_package_with_an_omitted_entry_fails_even_if_signed_again() {
    assert_fails(&edited(json!({}), |_| None, omit_an_entry), Code::PackageEdited);
    assert_fails(&signed_again(omit_an_entry), Code::PackageProof);
}

#[test]
fn only_the_attested_key_signs_a_package() {
    assert_fails_only(&edited(json!({}), |_| Some(key("host")), |_| {}), Code::PackageCustody);
}

#[test]
fn the_chain_of_custody_cannot_be_changed() {
    let renamed =
        edited(json!({}), |_| None, |p| p["chain_of_custody"]["produced_by"] = json!("other"));
    assert_fails_only(&renamed, Code::PackageCustody);
    let relabelled = edited(
        json!({}),
        |_| None,
        |p| p["chain_of_custody"]["kernel_signature"]["label"] = json!("L3"),
    );
    assert_fails_only(&relabelled, Code::LabelMismatch);
}

#[test]
fn the_arrays_agree_with_the_entries() {
    assert_fails_only(
        &signed_again(|p| p["audit_alert_records"] = json!([])),
        Code::PackageSection,
    );
    assert_fails(
        &signed_again(|p| drop(p["sar_records"].as_array_mut().unwrap().pop())),
        Code::SarMissing,
    );
    assert_fails_only(
        &signed_again(|p| p["remark"] = json!("all is well")),
        Code::PackageMalformed,
    );
}

#[test]
fn a_package_holds_its_whole_scope_and_no_more() {
    let own = |bench: &Bench| Some(bench.image.signer());
    let part = json!({"session_range": {"first": 2, "last": 3}});
    let widened = edited(part.clone(), own, |p| p["scope"]["session_range"]["last"] = json!(4));
    assert_fails_only(&widened, Code::PackageIncomplete);
    let narrowed = edited(part, own, |p| p["scope"]["session_range"]["last"] = json!(2));
    assert_fails_only(&narrowed, Code::PackageOutOfScope);
    let unlisted = edited(json!({"so_type_filter": "other"}), own, |p| {
        p["evidence"]["excluded_sessions"] = json!([1, 3])
    });
    assert_fails_only(&unlisted, Code::PackageIncomplete);
}

#[test]
fn a_package_discloses_the_gap_of_its_sessions() {
    run(|bench| {
        crate::recovery::two_recoveries(bench);
        bench.rotate_key();
        let package = bench.package(json!({}));
        assert_discloses(&verdict_on(bench, &package.text), Disclosure::AttestationGap);
    });
}

#[test]
fn a_package_in_an_export_is_verified_and_tied_to_its_log() {
    let elsewhere = run(|bench| bench.package(json!({})));
    run(|bench| {
        history(bench);
        let package = bench.package(json!({}));
        bench.ok("regulator", json!({"request_package": {"submit": true}}));
        let case = Case::of(bench);
        assert!(bench.last("AUDIT_PACKAGE_PRODUCED")["receipt"].is_string());
        case.write("package.json", &package.text);
        assert_valid(&case.verdict());
        case.write("package.json", case.read("package.json").replace("regulator", "regulatrix"));
        assert_fails(&case.verdict(), Code::PackageEdited);
        case.write("package.json", &elsewhere.text);
        assert_fails_only(&case.verdict(), Code::PackageProof);
    });
}

#[test]
fn no_damaged_package_verifies_or_panics() {
    run(|bench| {
        history(bench);
        let text = bench.package(json!({})).text.trim_ascii().to_vec();
        let config =
            ProptestConfig { failure_persistence: None, ..ProptestConfig::with_cases(128) };
        proptest!(config, |(at in 0..text.len(), byte in prop::sample::select(&b"{}[]\",:\\9x\xff"[..]), cut: bool)| {
            let mut damaged = text.clone();
            if cut { damaged.truncate(at) } else { damaged[at] = byte }
            prop_assert_eq!(verdict_on(bench, &damaged).valid, damaged == text);
        });
    });
}
