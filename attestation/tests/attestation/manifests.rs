//! CoRIMs and attestation results.

use base64ct::{Base64UrlUnpadded, Encoding};
use corim::cbor::encode;
use corim::cbor::value::Value::{self, Array, Bytes, Integer, Text};
use ed25519_dalek::Signer;
use gec_attestation::corim::{CorimError, Reference, References, sign};
use gec_attestation::ear::{Ear, EarError};

use crate::fixtures::boot::{self, HONEST, VALIDITY, reference, release_key};
use crate::fixtures::{NOW, flipped};

fn verify(bytes: &[u8], at: u64) -> Result<References, CorimError> {
    References::verify(bytes, &[release_key().verifying_key()], at)
}

#[test]
fn a_corim_holds_only_from_its_signer_and_within_its_validity() {
    let references = [reference("gec 0.1.0", &HONEST)];
    let signed = boot::signed(&references);
    let (start, end) = (VALIDITY.not_before, VALIDITY.not_after);
    assert_eq!(verify(&signed, start).unwrap().tpm(), references);
    assert_eq!(
        verify(&signed, end).unwrap().check_validity(end + 1),
        Err(CorimError::Expired(end))
    );
    assert_eq!(verify(&signed, start - 1), Err(CorimError::NotYetValid(start)));
    assert_eq!(verify(&signed, end + 1), Err(CorimError::Expired(end)));
    assert_eq!(verify(&flipped(&signed, signed.len() - 9), NOW), Err(CorimError::Signature));
    let stranger = sign(&references, VALIDITY, &ed25519_dalek::SigningKey::from_bytes(&[2; 32]));
    assert_eq!(verify(&stranger.unwrap(), NOW), Err(CorimError::Signature));
    assert!(corim::types::signed::decode_signed_corim(&signed).is_ok());
    assert_eq!(sign(&[], VALIDITY, &release_key()), Err(CorimError::Empty));
    assert!(sign(&[Reference::new("pins nothing")], VALIDITY, &release_key()).is_err());
}

/// A signed CoRIM with one more entry in the map called `place`.
fn with_entry(place: &str, key: i128, value: Value) -> Vec<u8> {
    let map = |name: &str, mut entries: Vec<(i128, Value)>| {
        entries.extend((name == place).then(|| (key, value.clone())));
        Value::Map(entries.into_iter().map(|(key, value)| (Integer(key), value)).collect())
    };
    let tag = |tag, value| Value::Tag(tag, Box::new(value));
    let digests = Array(vec![Array(vec![Integer(1), Bytes(vec![1; 32])])]);
    let values = map("values", vec![(14, map("registers", vec![(0, digests)]))]);
    let environment = map("environment", vec![(0, map("class", vec![(2, Text("name".into()))]))]);
    let triple = Array(vec![environment, Array(vec![map("measurement", vec![(1, values)])])]);
    let comid = map("comid", vec![(4, map("triples", vec![(0, Array(vec![triple]))]))]);
    let tags = Array(vec![tag(506, Bytes(encode(&comid).unwrap()))]);
    let payload = encode(&tag(501, map("corim", vec![(0, Text("id".into())), (1, tags)]))).unwrap();
    let header = map("header", vec![(1, Integer(-8)), (3, Text("application/rim+cbor".into()))]);
    let header = encode(&header).unwrap();
    let message = corim::types::signed::build_sig_structure1(&header, &[], &payload).unwrap();
    let signature = Bytes(release_key().sign(&message).to_bytes().into());
    encode(&tag(18, Array(vec![Bytes(header), Value::Map(vec![]), Bytes(payload), signature])))
        .unwrap()
}

#[test]
fn a_field_that_is_not_understood_is_a_refusal() {
    assert!(verify(&with_entry("header", 99, Integer(1)), NOW).is_ok());
    for (place, key) in [
        ("corim", 99),
        ("corim", 3),
        ("comid", 3),
        ("triples", 99),
        ("environment", 1),
        ("class", 99),
        ("measurement", 0),
        ("measurement", 2),
        ("values", 13),
        ("values", -1),
        ("header", 2),
    ] {
        let refusal = verify(&with_entry(place, key, Array(vec![Integer(99)])), NOW).unwrap_err();
        assert_eq!(refusal.code(), "CORIM_NOT_UNDERSTOOD", "{place} {key}: {refusal}");
    }
    let expired = with_entry("header", 15, Value::Map(vec![(Integer(4), Integer(5))]));
    assert_eq!(verify(&expired, NOW), Err(CorimError::Expired(5)));
}

#[test]
fn a_result_must_be_affirming_and_current() {
    let read = |alg: &str, status: &str, at| {
        let claims = format!(
            r#"{{"eat_profile":"tag:ietf.org,2026:rats/ear#04","iat":10,"exp":20,"submods":{{"tpm":{{"ear_status":"{status}"}}}}}}"#
        );
        let parts = [format!(r#"{{"alg":"{alg}"}}"#), claims];
        let signed = parts.map(|part| Base64UrlUnpadded::encode_string(part.as_bytes())).join(".");
        let signature =
            Base64UrlUnpadded::encode_string(&release_key().sign(signed.as_bytes()).to_bytes());
        Ear::verify(&format!("{signed}.{signature}"), &release_key().verifying_key().into())?
            .check_affirming(at)
    };
    assert_eq!(read("EdDSA", "affirming", 10), Ok(()));
    assert_eq!(read("EdDSA", "affirming", 9), Err(EarError::NotYetValid(10)));
    assert_eq!(read("EdDSA", "affirming", 20), Err(EarError::Expired(20)));
    assert_eq!(read("none", "affirming", 10), Err(EarError::Signature));
    assert_eq!(read("EdDSA", "warning", 10).unwrap_err().code(), "EAR_NOT_AFFIRMING");
}
