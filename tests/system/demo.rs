//! `gec demo`, and what others' tools and `gec verify` make of its export.

use std::path::Path;
use std::process::Command;

use gec_records::Digest;
use serde_json::Value;

use crate::site::*;

fn verify(path: &Path, trust: &Path, flags: &[&str]) -> std::process::Output {
    gec(&[&["verify", "--json", text(path), "--trust", text(trust)], flags].concat())
}

fn demo(platform: &str, out: &Path) -> Value {
    json_of(&gec(&["demo", "--json", "--platform", platform, "--out", text(out)]), 0)
}

#[test]
fn demo_under_qemu_verifies_as_emulated_l3() {
    let (_turn, directory) = (one_guest_at_a_time(), tempfile::tempdir().unwrap());
    let (out, trust) = (directory.path(), directory.path().join("trust.json"));
    let verdict = crate::packages::demo_from_the_deb(out);
    assert_eq!(verdict["root_of_trust"], "emulated");
    assert!(verdict["warnings"].to_string().contains("ATTESTATION_GAP"));
    assert!(
        json_of(&verify(&out.join("package.json"), &trust, &[]), 0)["warnings"]
            .to_string()
            .contains("ATTESTATION_GAP")
    );
    assert!(
        json_of(&verify(out, &trust, &["--require-hardware"]), 1)["findings"]
            .to_string()
            .contains("HARDWARE")
    );

    for record in [out, &out.join("package.json")] {
        let assurance =
            json_of(&verify(record, &trust, &["--require-independent"]), 0)["assurance"].take();
        let parts = ["hardware", "code", "verifier", "witnesses", "approvals", "decisions"];
        assert_eq!(
            parts.map(|part| assurance[part]["rests_on"].as_str().unwrap()),
            ["operator", "checked", "third_party", "third_party", "checked", "checked"]
        );
    }
    // The verifier's signed results say `emulated`, whatever the file is made to say.
    let edited = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&edited, std::fs::read_to_string(&trust).unwrap().replace("emulated", "tpm"))
        .unwrap();
    assert_eq!(
        json_of(&verify(out, edited.path(), &["--require-hardware"]), 1)["root_of_trust"],
        "emulated"
    );
    if let Some((python, page)) = outside("GEC_PYTHON").zip(outside("GEC_PAGE")) {
        let mut check = Command::new(python);
        check.arg(script("check_page.py")).args([&page, out, &trust]).arg("--independent");
        let checked = check.output().unwrap();
        assert!(checked.status.success(), "{}", stderr(&checked));
    }

    let log = log_of(out);
    assert!(
        records(&log, "SAR_GENERATED").iter().all(|sar| sar["kernel_signature"]["label"] == "L3")
    );
    let types = log.iter().filter_map(|entry| entry["payload"]["event_type"].as_str());
    let flow: Vec<_> =
        types.filter(|kind| kind.starts_with("ALE_") && *kind != "ALE_PROPOSED").collect();
    assert_eq!(
        flow,
        [
            "ALE_SESSION_REVOKED",
            "ALE_RECOVERY_INITIATED",
            "ALE_KIA_REATTESTATION_COMPLETED",
            "ALE_AUTHORITY_RESTORED"
        ]
    );
    let attested = records(&log, "ENCLAVE_ATTESTED");
    assert!(
        attested.iter().all(|boot| boot["public_key"] == attested[0]["public_key"]),
        "the key unseals"
    );

    for boot in attested {
        let evidence = out.join("evidence").join(boot["attestation_id"].as_str().unwrap());
        let binding = Digest::of(&std::fs::read(evidence.join("binding.json")).unwrap());
        for (nonce, holds) in [(binding, true), (Digest::ZERO, false)] {
            let nonce = nonce.hex().to_string();
            let theirs = [
                "-u",
                "ak.pem",
                "-m",
                "quote.msg",
                "-s",
                "quote.sig",
                "-f",
                "quote.pcrs",
                "-g",
                "sha256",
                "-q",
                &nonce,
            ];
            let ours = [
                "inspect",
                "quote",
                "--ak",
                "ak.pem",
                "--message",
                "quote.msg",
                "--signature",
                "quote.sig",
                "--pcrs",
                "quote.pcrs",
                "--nonce",
                &nonce,
            ];
            for (program, arguments) in [("tpm2_checkquote", theirs), (GEC, ours)] {
                let output =
                    Command::new(program).args(arguments).current_dir(&evidence).output().unwrap();
                assert_eq!(output.status.success(), holds, "{program}: {}", stderr(&output));
            }
        }
    }
    // The verifier's word is not enough: the quote is appraised again, against the regulator's own
    // list.
    let mut doubting: Value = serde_json::from_slice(&std::fs::read(&trust).unwrap()).unwrap();
    doubting["releases"][0]["withdrawn_at"] = "2020-01-01T00:00:00Z".into();
    let own = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&own, doubting.to_string()).unwrap();
    assert!(
        json_of(&verify(out, own.path(), &[]), 1)["findings"].to_string().contains("withdrawn")
    );

    let quote = std::fs::read_dir(out.join("evidence"))
        .unwrap()
        .next()
        .unwrap()
        .unwrap()
        .path()
        .join("quote.sig");
    let mut signature = std::fs::read(&quote).unwrap();
    *signature.last_mut().unwrap() ^= 1;
    std::fs::write(quote, signature).unwrap();
    assert!(json_of(&verify(out, &trust, &[]), 1)["findings"].to_string().contains("quote.sig"));
}

#[test]
fn libraries_that_we_did_not_write_accept_the_demos_records() {
    let Some(python) = outside("GEC_PYTHON") else { return };
    let out = tempfile::tempdir().unwrap();
    demo("process", out.path());
    let check =
        || Command::new(&python).arg(script("check_export.py")).arg(out.path()).output().unwrap();
    assert_eq!(json_of(&check(), 0), 4);

    let sar = std::fs::read_dir(out.path().join("sars")).unwrap().next().unwrap().unwrap().path();
    std::fs::write(
        &sar,
        std::fs::read_to_string(&sar).unwrap().replace("refund-agent", "other-agent"),
    )
    .unwrap();
    assert!(stderr(&check()).contains("InvalidSignature"));
}

#[test]
fn the_demos_export_verifies_until_it_is_tampered_with() {
    let (directory, other) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    let (out, trust) = (directory.path(), directory.path().join("trust.json"));
    assert_eq!(demo("process", out)["root_of_trust"], "none");
    let log = log_of(out);
    let sars = records(&log, "SAR_GENERATED");
    assert_eq!(
        (&sars[1]["governance_decision"], &sars[2]["causal_parent_id"]),
        (&"DENY".into(), &sars[1]["sar_id"])
    );
    assert!(sars.iter().all(|sar| sar["kernel_signature"]["label"] == "L2"));
    assert!(out.join("report.html").exists());
    assert_eq!(records(&log, "PERSONAL_DATA_READ").len(), 2);
    assert_eq!(records(&log, "redaction_event").len(), 1);
    assert_eq!(crate::privacy::search::files_with_personal_data(out), [""; 0]);
    let package = format!("\u{feff}{}", std::fs::read_to_string(out.join("package.json")).unwrap());
    let saved = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&saved, package.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>())
        .unwrap();
    assert_eq!(json_of(&verify(saved.path(), &trust, &[]), 0)["valid"], true);

    let honest = std::fs::read_to_string(out.join("log.jsonl")).unwrap();
    let mut lines: Vec<&str> = honest.split_inclusive('\n').collect();
    let truncated = lines[..lines.len() - 1].concat();
    lines.swap(20, 21);
    for tampered in [
        honest.replacen("no-deletion\"", "no-problem\"", 1),
        lines.concat(),
        truncated,
        String::new(),
    ] {
        assert_ne!(tampered, honest);
        std::fs::write(out.join("log.jsonl"), tampered).unwrap();
        assert_eq!(json_of(&verify(out, &trust, &[]), 1)["valid"], false);
    }
    std::fs::write(out.join("log.jsonl"), honest).unwrap();
    assert_eq!(json_of(&verify(out, &trust, &[]), 0)["valid"], true);

    // A log made afresh is sound in itself, and brings its own trust file along.
    demo("process", other.path());
    assert_eq!(json_of(&verify(other.path(), &trust, &[]), 1)["valid"], false);
    let sar = sars[0]["sar_id"].as_str().unwrap();
    std::fs::remove_file(out.join(format!("sars/{sar}.json"))).unwrap();
    assert!(json_of(&verify(out, &trust, &[]), 1)["findings"].to_string().contains(sar));
    assert_eq!(verify(out, &out.join("absent.json"), &[]).status.code(), Some(2));
}
