//! The text formats: canonical JSON, the records in it, JWS and checkpoints.
#![no_main]

use gec_records::anchors::{Anchors, PolicySet, Trust};
use gec_records::attestation::{AttestationResult, Binding, Evidence, Order};
use gec_records::buffer::collect;
use gec_records::checkpoint::Checkpoint;
use gec_records::entry::{Chain, Entry, Payload};
use gec_records::event::{Event, EventType};
use gec_records::json::{Decode, Encode, Json, List, Ratio, Text};
use gec_records::jws::{Jws, TokenType};
use gec_records::key::{Ed25519, KeyId, PublicKey};
use gec_records::request::{Operation, OperationType};
use gec_records::{Base64, Bytes, Digest, Name, Time, Uuid};

/// The curve's base point, under which no input has a signature.
const KEY: Ed25519 = {
    let mut point = [0x66; 32];
    point[0] = 0x58;
    Ed25519(point)
};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let (mut buffer, mut again) = (Vec::new(), Vec::new());
    if let Ok(json) = Json::parse(data, &mut buffer) {
        assert_eq!(Json::parse(json.as_bytes(), &mut again), Ok(json));
        let read = |text| serde_json::from_slice(text).unwrap();
        assert!(same(&read(data), &read(json.as_bytes())));
    }
    // Log lines are decoded before their hashes show that they are canonical.
    if let Ok(json) = Json::assume_canonical(data) {
        records(json);
        json.members().map(|(_, value)| value).chain(json.elements()).take(8).for_each(fields);
    }
    if let Ok(entry) = Entry::from_line(data) {
        let _ = Chain::EMPTY.clone().follow(&entry);
    }
    if let Ok(token) = Jws::parse(data) {
        let _ = token.unverified_claims(&mut again, &mut buffer).map(records);
        let key = PublicKey::Ed25519(KEY);
        assert!(token.verify(TokenType::Request, &key, &mut again, &mut buffer).is_err());
    }
    if let Ok(checkpoint) = Checkpoint::parse(data) {
        assert!(checkpoint.verify(&KEY).is_err() && checkpoint.verify_cosignature(&KEY).is_err());
    }
});

/// Equality as RFC 8785 has it, in which every number is a double.
fn same(left: &serde_json::Value, right: &serde_json::Value) -> bool {
    use serde_json::Value::{Array, Number, Object};
    match (left, right) {
        (Number(a), Number(b)) => a.as_f64() == b.as_f64(),
        (Array(a), Array(b)) => a.len() == b.len() && a.iter().zip(b).all(|(a, b)| same(a, b)),
        (Object(a), Object(b)) => {
            a.keys().eq(b.keys()) && a.values().zip(b.values()).all(|(a, b)| same(a, b))
        }
        _ => left == right,
    }
}

fn rewrite<'a, T: Decode<'a> + Encode>(json: Json<'a>) {
    match json.decode::<T>() {
        Ok(value) => drop(collect(|out| value.encode(out))),
        Err(error) => drop(error.to_string()),
    }
}

macro_rules! rewrite_as {
    ($json:expr; $($type:ty),*) => { $(rewrite::<$type>($json);)* };
}

fn fields(json: Json<'_>) {
    rewrite_as!(json; u64, bool, Ratio, Text, Name, Uuid, Time, Digest, KeyId, PublicKey);
    rewrite_as!(json; Bytes<32>, Base64, List<Text>);
    let _ = json.decode::<Base64>().map(|bytes| bytes.to_vec());
    let _ = json.text().map(|text| text.to_string());
}

fn records(json: Json<'_>) {
    rewrite_as!(json; Anchors, PolicySet, Trust, Binding, Evidence, AttestationResult, Order);
    rewrite_as!(json; Payload, gec_records::request::Request, gec_records::mandate::Mandate);
    rewrite_as!(json; gec_records::sar::Sar, gec_records::alert::Alert);
    // `["TYPE", record]` is far easier to reach than a whole entry or request.
    let mut elements = json.elements();
    if let (Some(kind), Some(record)) = (elements.next(), elements.next()) {
        let _ = kind.decode::<EventType>().map(|kind| Event::from_record(kind, record));
        let _ = kind.decode::<OperationType>().map(|kind| Operation::from_record(kind, record));
    }
}
