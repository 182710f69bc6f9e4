use gec_records::json::DecodeError;
use gec_records::key::{BadSignature, Ed25519};
use gec_records::signature::{Field, Label, Signature, insert, sign, signed_bytes};
use proptest::collection::btree_map;
use proptest::prelude::*;
use proptest::sample::{select, subsequence};
use serde_json::Value;

use crate::fixtures::*;

/// Objects whose members sort before, between and after the signatures.
fn object() -> impl Strategy<Value = Value> {
    let near = ["gec_signatur", "gec_signature2", "gec\"", "h", "kernel", "kf", "z"];
    let name = prop_oneof![text(), select(near.to_vec()).prop_map(String::from)];
    let nested = Just(serde_json::json!({"gec_signature": 1, "kernel_signature": 2}));
    btree_map(name, prop_oneof![value(), nested], 1..5).prop_map(Value::from_iter)
}

fn fields() -> impl Strategy<Value = Vec<Field>> {
    subsequence(Field::ALL, 0..=3).prop_shuffle()
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn an_inserted_member_lands_in_canonical_order(
        mut object in object(),
        field in select(Field::ALL),
    ) {
        let mut bytes = canonical(object.to_string()).unwrap().into_bytes();
        insert(&mut bytes, field.as_str(), &7u64).unwrap();
        object[field.as_str()] = 7.into();
        prop_assert_eq!(bytes, canonical(object.to_string()).unwrap().into_bytes());
    }

    #[test]
    fn signatures_cover_the_object_and_not_each_other(object in object(), fields in fields()) {
        let unsigned = canonical(object.to_string()).unwrap();
        let mut bytes = unsigned.clone().into_bytes();
        for field in &fields {
            sign(&mut bytes, *field, &signer(*field as u8), Label::L3).unwrap();
        }
        let signed = String::from_utf8(bytes).unwrap();
        prop_assert_eq!(&canonical(&signed).unwrap(), &signed);
        prop_assert_eq!(signed_bytes(json(&signed)).concat(), unsigned.as_bytes());

        let mut edited = signed.clone().into_bytes();
        insert(&mut edited, "added_later", &true).unwrap();
        let edited = String::from_utf8(edited).unwrap();
        for field in fields {
            let [key, other] = [field as u8, 9].map(|seed| signer(seed).public().prepare().unwrap());
            let signature = Signature::find(json(&signed), field).unwrap();
            prop_assert_eq!(signature.key_id, signer(field as u8).id());
            prop_assert_eq!(signature.verify(json(&signed), &key), Ok(()));
            prop_assert_eq!(signature.verify(json(&signed), &other), Err(BadSignature));
            prop_assert_eq!(signature.verify(json(&edited), &key), Err(BadSignature));
        }
    }
}

#[test]
fn an_object_of_signatures_alone_signs_as_empty() {
    let object = r#"{"gec_signature":1,"kernel_signature":2,"kia_verifier_signature":3}"#;
    assert_eq!(signed_bytes(json(object)).concat(), b"{}");
}

#[test]
fn a_missing_signature_is_named() {
    let missing = DecodeError::new("is missing").at("gec_signature");
    assert_eq!(Signature::find(json(r#"{"a":1}"#), Field::Gec), Err(missing));
}

#[test]
fn a_key_of_small_order_verifies_nothing() {
    // The neutral point, for which (R = the same point, s = 0) fits every message.
    let mut signature = [0; 64];
    signature[0] = 1;
    let neutral = Ed25519(signature[..32].try_into().unwrap());
    assert_eq!(neutral.verify(&[b"any"], &signature), Err(BadSignature));
    assert_eq!(signer(1).public().verify(&[b"an", b"y"], &signer(1).sign(&[b"any"])), Ok(()));
}
