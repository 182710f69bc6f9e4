//! Test vectors that others published. `GEC_VECTORS` names the directory that holds them.

use std::path::PathBuf;

use base64ct::{Base64, Encoding};
use gec_records::Digest;
use gec_records::buffer::collect;
use gec_records::key::{Algorithm, Ed25519, PublicKey, Signer};
use gec_records::merkle::{Range, leaf_hash, root_from_path, verify_consistency};
use gec_records::scitt::{CoseError, EntryRule, Receipt, ReceiptError, Sign1};
use serde_json::{Value, json};

use crate::fixtures::{self, canonical};
use crate::receipt::check;

struct Vectors(PathBuf);

impl Vectors {
    fn open(set: &str) -> Option<Self> {
        let root = crate::needs::outside("GEC_VECTORS")?;
        Some(Self(root.join("scitt").join(set)))
    }

    fn read(&self, name: &str) -> Vec<u8> {
        let path = self.0.join(name);
        std::fs::read(&path).unwrap_or_else(|error| panic!("{}: {error}", path.display()))
    }

    /// Each JSON value in a file.
    fn values(&self, name: &str) -> Vec<Value> {
        let bytes = self.read(name);
        serde_json::Deserializer::from_slice(&bytes).into_iter().map(Result::unwrap).collect()
    }

    fn key(&self, name: &str) -> PublicKey {
        let pem = String::from_utf8(self.read(name)).unwrap();
        let encoded: String = pem.lines().filter(|line| !line.starts_with('-')).collect();
        PublicKey::from_spki(&Base64::decode_vec(&encoded).unwrap()).unwrap()
    }
}

fn unhex(value: &Value) -> Vec<u8> {
    hex::decode(value.as_str().unwrap()).unwrap()
}

/// A hash of another length is no [`Digest`], and so cannot be part of a proof.
fn digest(value: &Value) -> Option<Digest> {
    Base64::decode_vec(value.as_str().unwrap()).unwrap().try_into().ok().map(Digest)
}

fn proof(case: &Value) -> Option<std::vec::IntoIter<Digest>> {
    let hashes = case["proof"].as_array().into_iter().flatten();
    hashes.map(digest).collect::<Option<Vec<_>>>().map(Vec::into_iter)
}

fn verify_statement(bytes: &[u8], key: &PublicKey) -> Result<(), CoseError> {
    let message = Sign1::parse(bytes)?;
    message.verify(key, message.payload.unwrap())
}

#[test]
fn jcs_output_matches_byte_for_byte() {
    let Some(vectors) = Vectors::open("jcs") else { return };
    for name in ["arrays", "french", "structures", "unicode", "values", "weird"] {
        let ours = canonical(vectors.read(&format!("input/{name}.json"))).unwrap();
        assert_eq!(ours.as_bytes(), vectors.read(&format!("output/{name}.json")), "{name}");
    }
}

#[test]
fn merkle_roots_match() {
    let Some(vectors) = Vectors::open("merkle") else { return };
    let file = vectors.values("roots.json").remove(0);
    let mut tree = Range::starting_at(0);
    let mut roots = vec![tree.root().hex().to_string()];
    for leaf in file["leaves_hex"].as_array().unwrap() {
        tree.push(leaf_hash(&unhex(leaf))).unwrap();
        roots.push(tree.root().hex().to_string());
    }
    assert_eq!(json!(roots), file["roots_by_size_hex"]);
}

#[test]
fn inclusion_proofs_get_their_verdicts() {
    let Some(vectors) = Vectors::open("merkle") else { return };
    let holds = |case: &Value| {
        let [index, size] = ["leafIdx", "treeSize"].map(|name| case[name].as_u64().unwrap());
        let root = root_from_path(digest(&case["leafHash"])?, index, size, proof(case)?).ok()?;
        (root == digest(&case["root"])?).then_some(())
    };
    let cases = vectors.values("inclusion.jsonl");
    assert_eq!(cases.len(), 86);
    for case in cases {
        assert_eq!(holds(&case).is_none(), case["wantErr"], "{}", case["file"]);
    }
}

#[test]
fn consistency_proofs_get_their_verdicts() {
    let Some(vectors) = Vectors::open("merkle") else { return };
    // Some cases have short placeholders for roots. Hashing keeps them equal or unequal.
    let root = |value: &Value| digest(value).unwrap_or(Digest::of(value.to_string().as_bytes()));
    let holds = |case: &Value| {
        let [old, new] = [("size1", "root1"), ("size2", "root2")]
            .map(|(size, hash)| (case[size].as_u64().unwrap(), root(&case[hash])));
        verify_consistency(old, new, proof(case)?).ok()
    };
    let cases = vectors.values("consistency.jsonl");
    assert_eq!(cases.len(), 98);
    for case in cases {
        assert_eq!(holds(&case).is_none(), case["wantErr"], "{}", case["file"]);
    }
}

#[test]
fn the_cose_working_groups_eddsa_examples() {
    let Some(vectors) = Vectors::open("cose-wg") else { return };
    let example = vectors.values("eddsa-sig-01.json").remove(0);
    let [seed, x] = ["d_hex", "x_hex"].map(|name| unhex(&example["input"]["sign0"]["key"][name]));
    let key = PublicKey::Ed25519(Ed25519(x.try_into().unwrap()));
    let message = unhex(&example["output"]["cbor"]);
    assert_eq!(verify_statement(&message, &key), Ok(()));
    let signer = Signer::from_seed(&seed.try_into().unwrap());
    let signature = signer.sign(&[&unhex(&example["intermediates"]["ToBeSign_hex"])]);
    assert_eq!(Sign1::parse(&message).unwrap().signature, signature);

    let ed448 = unhex(&vectors.values("eddsa-sig-02.json")[0]["output"]["cbor"]);
    assert_eq!(verify_statement(&ed448, &key), Err(CoseError::Signature));
}

#[test]
fn the_cose_working_groups_es256_examples() {
    let Some(vectors) = Vectors::open("cose-wg") else { return };
    let load = |name: &str| {
        let example = vectors.values(&format!("sign-{name}.json")).remove(0);
        let mut jwk = example["input"]["sign0"]["key"].clone();
        jwk.as_object_mut().unwrap().remove("d");
        let key = fixtures::json(&canonical(jwk.to_string()).unwrap()).decode().unwrap();
        (unhex(&example["output"]["cbor"]), key)
    };
    let cases = [
        ("fail-01", CoseError::Form),
        ("fail-02", CoseError::Signature),
        ("fail-03", CoseError::Algorithm),
        ("fail-04", CoseError::Algorithm),
        ("fail-06", CoseError::Signature),
        ("fail-07", CoseError::Signature),
        // Valid COSE that SCITT rules out: `alg` unprotected, external data, and no tag.
        ("pass-01", CoseError::Algorithm),
        ("pass-02", CoseError::Signature),
        ("pass-03", CoseError::Form),
    ];
    for (name, expected) in cases {
        let (message, key) = load(name);
        assert_eq!(verify_statement(&message, &key), Err(expected), "{name}");
    }
    let (untagged, key) = load("pass-03");
    assert_eq!(verify_statement(&[&[0xd2], &untagged[..]].concat(), &key), Ok(()));
}

#[test]
fn the_scitt_cose_cases_get_their_verdicts() {
    let Some(vectors) = Vectors::open("scitt-cose-v1/v1") else { return };
    let cases = [
        ("valid-eddsa", None, None),
        ("valid-es256", None, None),
        ("valid-ccf-vds2", None, None),
        ("fail-tampered-path", None, Some(ReceiptError::NotIncluded)),
        // It claims to come from a CCF ledger, which is supported, but has an RFC 9162 proof.
        ("fail-unsupported-vds", None, Some(ReceiptError::Proof)),
        ("fail-bad-statement-sig", Some(CoseError::Signature), None),
    ];
    for (name, statement_error, receipt_error) in cases {
        let case = Vectors(vectors.0.join(name));
        let (statement, receipt) = (case.read("statement.cose"), case.read("receipt.cose"));
        let signed = verify_statement(&statement, &case.key("issuer-key.pub"));
        let root =
            check(&receipt, &statement, &case.key("log-key.pub"), EntryRule::StatementHash, b"");
        assert_eq!((signed.err(), root.err()), (statement_error, receipt_error), "{name}");
        if let Ok(root) = root {
            assert_eq!(unhex(&case.values("expected.json")[0]["reconstructed_root"]), root.0);
        }
    }
}

#[test]
fn a_receipt_from_a_hosted_ccf_ledger_holds() {
    let Some(vectors) = Vectors::open("ccf") else { return };
    let (transparent, receipt) = (vectors.read("uvm_0.2.10.cose"), vectors.read("receipt.cose"));
    let registered = collect(|out| Sign1::parse(&transparent).unwrap().write_registered(out));
    assert_eq!(registered, vectors.read("signed-statement.cose"));

    let key = vectors.key("service-key.pub.pem");
    let verdict =
        |receipt: &[u8], statement| check(receipt, statement, &key, EntryRule::StatementHash, b"");
    let root = "9a9b439497b18eed7d5a1f3177c3206cb221e12e46e6f66bac935c62053b0466";
    assert_eq!(verdict(&receipt, &transparent), Ok(Digest::from_hex(root).unwrap()));
    let other = crate::cose::statement(b"other", None);
    assert_eq!(verdict(&receipt, &other), Err(ReceiptError::OtherStatement));
    let mut forged = receipt.clone();
    *forged.last_mut().unwrap() ^= 1;
    assert_eq!(verdict(&forged, &transparent), Err(ReceiptError::NotIncluded));
}

#[test]
fn the_receipts_in_the_specification_are_read() {
    let Some(vectors) = Vectors::open("cose-receipts-draft") else { return };
    let inclusion = vectors.read("inclusion-receipt.cbor");
    let message = Receipt::parse(&inclusion).unwrap().message;
    let header = message.protected;
    assert_eq!((header.algorithm, header.data_structure), (Some(Algorithm::Es256), Some(1)));
    assert_eq!((header.key_id, message.payload), (Some(&b"test-key-1"[..]), None));
    let consistency = vectors.read("consistency-receipt.cbor");
    assert_eq!(Receipt::parse(&consistency).err(), Some(ReceiptError::Proof));
}

#[test]
fn each_captured_receipt_holds_under_its_services_rule_alone() {
    let Some(vectors) = Vectors::open("live-captures") else { return };
    let (statement, record) =
        (vectors.read("statement.cose"), vectors.read("inspeximus-leaf.json"));
    assert_eq!(verify_statement(&statement, &vectors.key("issuer.pub.pem")), Ok(()));
    for (service, its_rule) in
        [("inspeximus", EntryRule::ServiceRecord), ("scittles", EntryRule::PayloadHash)]
    {
        let receipt = vectors.read(&format!("{service}-receipt.cose"));
        let key = vectors.key(&format!("{service}.pub.pem"));
        for rule in EntryRule::ALL {
            let expected = (*rule != its_rule).then_some(ReceiptError::NotIncluded);
            assert_eq!(
                check(&receipt, &statement, &key, *rule, &record).err(),
                expected,
                "{service}"
            );
        }
    }
}
