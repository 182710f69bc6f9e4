use base64ct::{Base64UrlUnpadded, Encoding};
use gec_records::json::{DecodeError, Encode};
use gec_records::jws::{Jws, JwsError, TokenType, token};
use gec_records::key::PublicKey;
use p256::ecdsa::signature::Signer as _;
use proptest::prelude::*;
use proptest::sample::Index;

use crate::fixtures::*;

fn claims(token: impl AsRef<[u8]>, key: &PublicKey) -> Result<Vec<u8>, JwsError> {
    let (jws, mut out) = (Jws::parse(token.as_ref())?, Vec::new());
    Ok(jws.verify(TokenType::Request, key, &mut Vec::new(), &mut out)?.as_bytes().to_vec())
}

fn assemble(header: &str, payload: &str, sign: impl Fn(&[u8]) -> Vec<u8>) -> String {
    let encode = Base64UrlUnpadded::encode_string;
    let signed = format!("{}.{}", encode(header.as_bytes()), encode(payload.as_bytes()));
    format!("{signed}.{}", encode(&sign(signed.as_bytes())))
}

fn by_hand(header: &str, payload: &str) -> String {
    assemble(header, payload, |signed| signer(1).sign(&[signed]).to_vec())
}

proptest! {
    #![proptest_config(seeded())]

    /// The lengths straddle the blocks in which base64 is written and read.
    #[test]
    fn a_token_is_what_rfc_7515_describes(length in prop_oneof![0..4usize, 760..772usize, 1530..1540usize]) {
        let payload = "x".repeat(length);
        let ours = token(TokenType::Request, None, &payload.as_str(), &signer(1));
        let header = format!(r#"{{"alg":"EdDSA","kid":"{}","typ":"gec-request+jwt"}}"#, signer(1).id());
        prop_assert_eq!(&ours, &by_hand(&header, &format!("\"{payload}\"")));
        prop_assert_eq!(claims(ours, &public(1)), Ok(payload.as_str().to_json()));
    }

    #[test]
    fn no_bit_of_a_token_can_change(value in value(), bit: Index) {
        let payload = canonical(value.to_string()).unwrap();
        let ours = token(TokenType::Request, None, &json(&payload), &signer(1));
        prop_assert_eq!(claims(&ours, &public(1)), Ok(payload.into_bytes()));
        prop_assert_eq!(claims(&ours, &public(2)), Err(JwsError::Signature));
        prop_assert!(claims(flip(ours.as_bytes(), bit), &public(1)).is_err());
    }
}

#[test]
fn a_header_must_name_this_use_and_the_algorithm_of_the_key() {
    let verdict = |header| claims(by_hand(header, r#"{ "b": 1, "a": 2 }"#), &public(1));
    assert_eq!(
        verdict(r#"{"typ":"gec-request+jwt","alg":"EdDSA"}"#),
        Ok(br#"{"a":2,"b":1}"#.into())
    );
    let wrong_type = JwsError::Type { expected: TokenType::Request, found: TokenType::Mandate };
    let no_algorithm = DecodeError::new("must be one of: EdDSA ES256 ES384").at("alg");
    let cases = [
        (r#"{"alg":"EdDSA","typ":"mandate+jwt"}"#, wrong_type),
        (r#"{"alg":"ES256","typ":"gec-request+jwt"}"#, JwsError::Signature),
        (r#"{"alg":"none","typ":"gec-request+jwt"}"#, no_algorithm.into()),
        (r#"{"alg":"EdDSA","crit":["b64"],"typ":"gec-request+jwt"}"#, JwsError::Critical),
    ];
    for (header, expected) in cases {
        assert_eq!(verdict(header), Err(expected));
    }
    assert_eq!(claims("one.two", &public(1)), Err(JwsError::Form));
}

#[test]
fn both_forms_of_an_es256_signature_are_the_same_request() {
    let key = p256::ecdsa::SigningKey::from_slice(&[7; 32]).unwrap();
    let point = key.verifying_key().to_sec1_point(false);
    let public = PublicKey::P256(point.as_bytes()[1..].as_chunks().0.try_into().unwrap());
    let [first, second] = [false, true].map(|negate| {
        assemble(r#"{"alg":"ES256","typ":"gec-request+jwt"}"#, "{}", |signed| {
            let signature: p256::ecdsa::Signature = key.sign(signed);
            let (r, s) = signature.split_scalars();
            p256::ecdsa::Signature::from_scalars(r, if negate { -s } else { s })
                .unwrap()
                .to_bytes()
                .to_vec()
        })
    });
    assert_ne!(first, second);
    assert_eq!([&first, &second].map(|token| claims(token, &public).unwrap()), [b"{}"; 2]);
    let digest = |token: &str| Jws::parse(token.as_bytes()).unwrap().digest();
    assert_eq!(digest(&first), digest(&second));
}
