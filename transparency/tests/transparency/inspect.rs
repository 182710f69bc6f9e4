use std::fs;

use gec_os::keyfile::{PublicKeyError, public_pem};
use gec_records::key::Signer;
use gec_records::scitt::{CoseError, EntryRule, ReceiptError};
use gec_transparency::{Inspection, Unreadable, inspect};

use crate::fixtures::*;

fn receipt_from(key: Signer) -> Vec<u8> {
    let directory = tempfile::tempdir().unwrap();
    open(directory.path(), key).register(&statement(0)).unwrap().1
}

fn pem(signer: &Signer) -> Vec<u8> {
    public_pem(&public(signer)).into_bytes()
}

fn inspection<'a>(receipt: &'a [u8], statement: &'a [u8], key: &'a [u8]) -> Inspection<'a> {
    Inspection { receipt, statement: Some(statement), key, ..Inspection::default() }
}

#[test]
fn a_receipt_holds_only_for_its_statement_and_key() {
    let (receipt, key) = (receipt_from(service_key()), pem(&service_key()));
    let report = inspect(&inspection(&receipt, &statement(0), &key)).unwrap();
    let root = check(&receipt, &statement(0), &service_key()).unwrap().to_string();
    let json = serde_json::to_value(&report).unwrap();
    assert_eq!((&json["valid"], &json["root"]), (&true.into(), &root.clone().into()));
    assert_eq!(
        (&json["entry_rule"], &json["service"]),
        (&"statement-sha256".into(), &SERVICE_URI.into())
    );
    assert!(
        report.to_string().starts_with("The receipt holds") && report.to_string().contains(&root)
    );

    for (statement, key) in [(statement(1), key), (statement(0), pem(&stranger()))] {
        let report = inspect(&inspection(&receipt, &statement, &key)).unwrap();
        assert_eq!((report.valid, &report.root), (false, &None));
        assert_eq!(report.findings, [ReceiptError::NotIncluded.to_string()]);
        assert!(report.to_string().starts_with("The receipt does not hold"));
    }
}

#[test]
fn another_entry_rule_is_suggested_but_never_assumed() {
    let (receipt, statement, key) =
        (receipt_from(service_key()), statement(0), pem(&service_key()));
    let entry_rule = Some(EntryRule::Statement);
    let report =
        inspect(&Inspection { entry_rule, ..inspection(&receipt, &statement, &key) }).unwrap();
    assert!(!report.valid);
    assert!(report.findings[0].ends_with("would hold under the entry rule `statement-sha256`"));
}

#[test]
fn a_transparent_statement_needs_one_receipt_under_the_key() {
    let (ours, theirs) = (receipt_from(service_key()), receipt_from(stranger()));
    let both = transparent(&statement(0), &[&theirs, &ours]);
    let (key, other_key) = (pem(&service_key()), pem(&issuer()));
    let alone = Inspection { receipt: &both, key: &key, ..Inspection::default() };
    let report = inspect(&alone).unwrap();
    assert!(report.valid && report.findings.is_empty());
    assert!(inspect(&inspection(&ours, &both, &key)).unwrap().valid);
    assert!(!inspect(&inspection(&both, &statement(1), &key)).unwrap().valid);
    let report = inspect(&Inspection { key: &other_key, ..alone }).unwrap();
    assert_eq!((report.valid, report.findings.len()), (false, 2));
}

#[test]
fn unreadable_input_gets_no_verdict() {
    let (receipt, statement, key) =
        (receipt_from(service_key()), statement(0), pem(&service_key()));
    let good = inspection(&receipt, &statement, &key);
    let cases = [
        (Inspection { key: b"junk", ..good }, Unreadable::Key(PublicKeyError::Form)),
        (Inspection { receipt: &receipt[1..], ..good }, Unreadable::Receipt(CoseError::Form)),
        (Inspection { statement: Some(b""), ..good }, Unreadable::Statement(CoseError::Form)),
        (Inspection { statement: None, ..good }, Unreadable::NoStatement),
        (
            Inspection { entry_rule: Some(EntryRule::ServiceRecord), ..good },
            Unreadable::NoServiceRecord,
        ),
    ];
    for (input, expected) in cases {
        assert_eq!(inspect(&input), Err(expected));
    }
}

#[test]
fn the_published_receipts_get_their_verdicts() {
    let Some(vectors) = crate::needs::outside("GEC_VECTORS") else { return };
    let read = |name: &str| fs::read(vectors.join("scitt").join(name)).unwrap();
    let cases = [
        ("valid-eddsa", true),
        ("valid-es256", true),
        ("valid-ccf-vds2", true),
        ("fail-bad-statement-sig", true),
        ("fail-tampered-path", false),
        ("fail-unsupported-vds", false),
    ];
    for (case, valid) in cases {
        let [receipt, statement, key] = ["receipt.cose", "statement.cose", "log-key.pub"]
            .map(|name| read(&format!("scitt-cose-v1/v1/{case}/{name}")));
        assert_eq!(
            inspect(&inspection(&receipt, &statement, &key)).unwrap().valid,
            valid,
            "{case}"
        );
    }

    let (receipt, key) = (&read("ccf/uvm_0.2.10.cose"), &read("ccf/service-key.pub.pem"));
    let report = inspect(&Inspection { receipt, key, ..Inspection::default() }).unwrap();
    assert_eq!((report.valid, report.data_structure, report.entry_rule), (true, Some(2), None));
}
