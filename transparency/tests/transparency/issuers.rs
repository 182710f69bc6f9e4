use std::time::Duration;

use axum::body::Body;
use axum::http::Response;
use gec_records::buffer::collect;
use gec_records::key::{Signer, write_jwks};
use gec_transparency::{Issuers, JwksIssuers, Unavailable};

use crate::assert_refused;
use crate::fixtures::*;

fn key_set(signers: &[Signer]) -> Vec<u8> {
    collect(|out| write_jwks(signers.iter().map(Signer::public), out))
}

fn verifier(answers: impl IntoIterator<Item = Response<Body>>) -> (Mock, JwksIssuers) {
    let mock = Mock::start(answers);
    let issuers = JwksIssuers::certified_by(mock.server.url(), None).unwrap();
    (mock, issuers)
}

#[test]
fn a_hit_is_cached_and_a_miss_is_not() {
    let (mock, issuers) =
        verifier([answer(404, &[], b""), answer(200, &[], &key_set(&[issuer()]))]);
    let issuers = issuers.with_max_age(Duration::MAX);
    let (id, key) = (issuer().id(), Some(issuer().public()));
    assert_eq!([(); 3].map(|()| issuers.key(id).unwrap()), [None, key, key]);
    assert_eq!(mock.requests(), vec![format!("GET /v1/certified-keys/{id}"); 2]);
}

#[test]
fn a_withdrawn_key_is_refused_once_the_cache_has_aged() {
    let (_mock, issuers) =
        verifier([answer(200, &[], &key_set(&[issuer()])), answer(404, &[], b"")]);
    let issuers = issuers.with_max_age(Duration::ZERO);
    assert_eq!(
        [(); 2].map(|()| issuers.key(issuer().id()).unwrap()),
        [Some(issuer().public()), None]
    );
}

#[test]
fn a_key_is_picked_by_its_hash_and_not_by_its_label() {
    let mislabelled = String::from_utf8(key_set(&[stranger()])).unwrap();
    let mislabelled = mislabelled.replace(&stranger().id().to_string(), &issuer().id().to_string());
    let sets = [mislabelled.into_bytes(), key_set(&[stranger(), issuer()])];
    let mock = Mock::start(sets.map(|set| answer(200, &[], &set)));
    let issuers = JwksIssuers::new(&format!("{}/jwks.json", mock.server.url()), None).unwrap();
    assert_eq!(
        [(); 2].map(|()| issuers.key(issuer().id()).unwrap()),
        [None, Some(issuer().public())]
    );
}

#[test]
fn a_broken_answer_is_not_a_no() {
    let (_mock, issuers) = verifier([answer(502, &[], b""), answer(200, &[], br#"{"keys":7}"#)]);
    assert_refused!(issuers.key(issuer().id()), Unavailable(why) if why.contains("status 502"));
    assert_refused!(issuers.key(issuer().id()), Unavailable(why) if why.contains("JWK Set"));
}
