//! Other verifiers' attestation results. Each input is read as it is, and as claims that are duly signed.
#![no_main]

use gec_attestation::corim::Signer;
use gec_attestation::ear::Ear;
use gec_records::buffer::collect;
use gec_records::{Base64, key};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let own = key::Signer::from_seed(&[1; 32]);
    let spki = collect(|out| key::PublicKey::Ed25519(own.public()).write_spki(out));
    let verifier = &Signer::read_all(&spki).unwrap()[0];
    assert!(Ear::verify(&String::from_utf8_lossy(data), verifier).is_err());

    let part =
        |bytes| String::from_utf8(collect(|out| Base64::Plain(bytes).write_encoded(out))).unwrap();
    let signed = format!("{}.{}", part(br#"{"alg":"EdDSA"}"#), part(data));
    let signature = own.sign(&[signed.as_bytes()]);
    let _ = Ear::verify(&format!("{signed}.{}", part(&signature)), verifier);
});
