//! Seeded properties: damaged input never panics, and damage to signed bytes is never accepted.

use gec_attestation::corim::{Corim, References};
use gec_attestation::key::{AttestationKey, QuoteKey};
use gec_attestation::quote::{PcrValues, Quote};
use gec_attestation::x509::{Certificate, Crl};
use gec_attestation::{ear::Ear, encoding, inspect, snp};
use proptest::prelude::*;
use proptest::sample::Index;
use proptest::test_runner::{Config, RngAlgorithm, TestRng, TestRunner};

use crate::fixtures::NOW;
use crate::fixtures::boot::{self, HONEST, NONCE};
use crate::fixtures::pki::Chip;

/// Runs `check` on copies of `honest` with bytes overwritten and, at times, the end cut off.
fn damage(honest: &[u8], check: impl Fn(&[u8])) {
    let byte = prop_oneof![any::<u8>(), Just(0), Just(0xff)];
    let edits = prop::collection::vec((any::<Index>(), byte), 1..4);
    let config = Config { cases: 400, failure_persistence: None, ..Config::default() };
    let mut runner =
        TestRunner::new_with_rng(config, TestRng::deterministic_rng(RngAlgorithm::ChaCha));
    let cases = (edits, prop::option::weighted(0.2, any::<Index>()));
    let outcome = runner.run(&cases, |(edits, cut)| {
        let mut bytes = honest.to_vec();
        edits.iter().for_each(|(at, byte)| *at.get_mut(&mut bytes) = *byte);
        bytes.truncate(cut.map_or(honest.len(), |cut| cut.index(honest.len())));
        if bytes != honest {
            check(&bytes);
        }
        Ok(())
    });
    outcome.unwrap();
}

#[test]
fn no_damaged_quote_or_key_passes_for_the_honest_one() {
    let (pcrs, ak) = (boot::pcrs(&HONEST), boot::ak());
    let message = boot::message(&pcrs);
    let signature = boot::signature(&message);
    let holds = |message: &[u8], signature: &[u8], values: PcrValues| {
        Quote::parse(message, signature, values).and_then(|quote| quote.verify(&ak, NONCE)).is_ok()
    };
    let values = PcrValues::from(pcrs);
    assert!(holds(&message, &signature, values.clone()));
    damage(&message, |bytes| assert!(!holds(bytes, &signature, values.clone())));
    damage(&signature, |bytes| assert!(!holds(&message, bytes, values.clone())));
    damage(&values.to_file().unwrap(), |bytes| {
        if let Ok(read) = PcrValues::from_file(bytes) {
            assert_eq!(read == values, holds(&message, &signature, read));
        }
    });
    damage(&boot::ak_public(), |bytes| {
        assert!(
            AttestationKey::from_tpm_public(bytes).ok().is_none_or(|key| key.name() != ak.name())
        );
    });
    damage(ak.to_pem().as_bytes(), |bytes| drop(QuoteKey::from_pem(bytes)));
}

#[test]
fn no_damaged_corim_changes_what_is_approved() {
    let references = [boot::reference("gec", &HONEST)];
    let signers = [boot::release_key().verifying_key()];
    damage(&boot::signed(&references), |bytes| {
        assert!(
            References::verify(bytes, &signers, NOW).ok().is_none_or(|r| r.tpm() == references)
        );
        let _ = inspect::corim(bytes, None, NOW).map(|report| report.to_string());
    });
    let launch = [snp::Reference::new("gec", [1; 48])
        .with_claim(snp::Field::Vmpl, snp::Expected::Bytes(vec![0; 4]))];
    let signed = gec_attestation::corim::sign_snp(&launch, boot::VALIDITY, &boot::release_key());
    damage(&signed.unwrap(), |bytes| drop(inspect::corim(bytes, None, NOW)));
    for hostile in [vec![0x81; 100_000], vec![0x9b, 0x7f, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff]]
    {
        assert_eq!(Corim::parse(&hostile).unwrap_err().code(), "CORIM_MALFORMED");
    }
}

#[test]
fn no_damaged_log_report_certificate_or_token_panics() {
    damage(&boot::log_bytes(&HONEST), |bytes| {
        drop(inspect::eventlog(bytes).map(|r| r.to_string()))
    });
    let chip = Chip::milan();
    damage(&chip.report(&[]), |bytes| drop(snp::Report::parse(bytes)));
    let vcek = 0x63da758d_e664_4564_adc5_f4b93be8accd_u128.to_be_bytes();
    let entry = |offset: u32| {
        [&vcek[..], &offset.to_le_bytes(), &(chip.vcek.pem.len() as u32).to_le_bytes()].concat()
    };
    let table =
        |entries: &[Vec<u8>]| [&entries.concat()[..], &[0; 24], chip.vcek.pem.as_bytes()].concat();
    assert_eq!(snp::certificate_table(&table(&[entry(48)])).unwrap().len(), 1);
    assert!(snp::certificate_table(&table(&[entry(72), entry(72)])).is_err());
    assert!(snp::certificate_table(&table(&[entry(u32::MAX)])).is_err());
    damage(&table(&[entry(48)]), |bytes| drop(snp::certificate_table(bytes)));
    let der = Certificate::read_all(chip.vcek.pem.as_bytes()).unwrap()[0].der().to_vec();
    damage(&der, |bytes| drop(Certificate::from_der(bytes).map(|one| one.subject())));
    damage(chip.ark.crl(&[&chip.ask], 2030).as_bytes(), |bytes| drop(Crl::read_all(bytes)));
    damage(b"\xff\xfe0\x001\x00\r\x00\n\x00", |bytes| drop(encoding::binary(bytes)));
    let verifier = boot::release_key().verifying_key().into();
    damage(b"eyJhbGciOiJFZERTQSJ9.e30.AAAA", |bytes| {
        assert!(Ear::verify(&String::from_utf8_lossy(bytes), &verifier).is_err());
    });
}
