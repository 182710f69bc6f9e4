//! COSE_Sign1, receipts and CoRIMs. An input is a message, then a statement for it to prove.
#![no_main]

use gec_attestation::inspect;
use gec_records::buffer::collect;
use gec_records::key::{Ed25519, PublicKey};
use gec_records::scitt::{EntryRule, Receipt, Sign1, StatementDigests};

/// A weak key, which is refused before any time goes into curve arithmetic.
const KEY: PublicKey = PublicKey::Ed25519(Ed25519([0; 32]));

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let [message, statement, record] = gec_fuzz::parts(data);
    if let Ok(read) = Sign1::parse(message) {
        let registered = collect(|out| read.write_registered(out));
        let again = Sign1::parse(&registered).unwrap();
        assert_eq!((again.protected, again.payload), (read.protected, read.payload));
    }
    if let Ok(receipt) = Receipt::parse(message) {
        let digests = StatementDigests::of(&Sign1::parse(statement).unwrap_or(receipt.message));
        for rule in [EntryRule::StatementHash, EntryRule::ServiceRecord] {
            assert!(receipt.verify(&KEY, &digests, rule, record).is_err());
        }
    }
    let _ = inspect::corim(message, None, 0).map(|report| report.to_string());
});
