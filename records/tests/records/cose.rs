use gec_records::Uuid;
use gec_records::buffer::collect;
use gec_records::key::Algorithm;
use gec_records::scitt::{CoseError, Protected, SAR_CONTENT_TYPE, Sign1, Statement};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::Index;

use crate::fixtures::*;

/// Signed by key 1, for the instance of key 0.
pub fn statement(payload: &[u8], causal_parent_id: Option<Uuid>) -> Vec<u8> {
    let statement = Statement {
        instance: signer(0).id(),
        key_id: signer(1).id(),
        content_type: SAR_CONTENT_TYPE,
        subject: Uuid([7; 16]),
        causal_parent_id,
        payload,
    };
    collect(|out| statement.write(&statement.sign(&signer(1))?, out))
}

fn check(bytes: &[u8], seed: u8) -> Result<(), CoseError> {
    let message = Sign1::parse(bytes)?;
    message.verify(&public(seed), message.payload.unwrap_or_default())
}

/// A message with these header maps, given in hex, no payload and an empty signature.
fn with_headers(protected: &str, unprotected: &str) -> Vec<u8> {
    hex::decode(format!("d28458{:02x}{protected}{unprotected}f640", protected.len() / 2)).unwrap()
}

proptest! {
    #![proptest_config(seeded())]

    /// The lengths straddle those at which CBOR's length prefix grows.
    #[test]
    fn a_statement_reads_back(
        length in prop_oneof![0..30usize, 250..260usize, 65530..65540usize],
        parent: Option<[u8; 16]>,
    ) {
        let (payload, parent) = (vec![b'x'; length], parent.map(Uuid));
        let bytes = statement(&payload, parent);
        let message = Sign1::parse(&bytes).unwrap();
        let (key_id, issuer) = (signer(1).id().to_string(), format!("urn:gec:{}", signer(0).id()));
        let parent = parent.map(|id| id.to_string());
        let expected = Protected {
            algorithm: Some(Algorithm::EdDsa),
            key_id: Some(key_id.as_bytes()),
            content_type: Some(SAR_CONTENT_TYPE),
            issuer: Some(&issuer),
            subject: Some("urn:uuid:07070707-0707-0707-0707-070707070707"),
            causal_parent_id: parent.as_deref(),
            data_structure: None,
        };
        prop_assert_eq!((message.protected, message.payload), (expected, Some(&payload[..])));
        prop_assert_eq!(&collect(|out| message.write_registered(out)), &bytes);
        prop_assert_eq!(check(&bytes, 1), Ok(()));
        prop_assert_eq!(check(&bytes, 2), Err(CoseError::Signature));
    }

    #[test]
    fn a_statement_cannot_be_changed_cut_or_extended(payload in vec(any::<u8>(), 0..40), at: Index) {
        let bytes = statement(&payload, Some(Uuid([8; 16])));
        prop_assert!(check(&flip(&bytes, at), 1).is_err());
        prop_assert_eq!(check(&bytes[..at.index(bytes.len())], 1), Err(CoseError::Form));
        prop_assert_eq!(check(&[&bytes[..], &[0]].concat(), 1), Err(CoseError::Form));
    }

    #[test]
    fn any_header_is_read_without_a_panic(protected in vec(any::<u8>(), 0..24), unprotected in vec(any::<u8>(), 0..24)) {
        let [protected, unprotected] = [protected, unprotected].map(|rest| format!("a1{}", hex::encode(rest)));
        prop_assert!(check(&with_headers(&protected, "a0"), 1).is_err());
        prop_assert!(check(&with_headers("a10127", &unprotected), 1).is_err());
    }
}

#[test]
fn headers_follow_rfc_9052() {
    let cases = [
        ("a10127", "a1044101", None),
        ("a20127028101", "a0", None),
        ("a2012702811863", "a0", Some(CoseError::Critical)),
        ("a201270127", "a0", Some(CoseError::Form)),
        ("a10127", "a204400440", Some(CoseError::Form)),
        ("a1012700", "a0", Some(CoseError::Form)),
        ("a10127", "80", Some(CoseError::Form)),
    ];
    for (protected, unprotected, expected) in cases {
        let bytes = with_headers(protected, unprotected);
        assert_eq!(Sign1::parse(&bytes).err(), expected, "{protected} {unprotected}");
    }
}

#[test]
fn the_unprotected_header_is_not_registered() {
    let bytes = with_headers("a10127", "a1044101");
    let registered = collect(|out| Sign1::parse(&bytes).unwrap().write_registered(out));
    assert_eq!(registered, hex::decode("d28443a10127a0f640").unwrap());
}
