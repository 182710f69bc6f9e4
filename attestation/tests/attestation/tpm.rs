//! Keys, quotes and logs that an honest TPM would not produce.

use gec_attestation::HashAlgorithm::{Sha1, Sha256};
use gec_attestation::Pcrs;
use gec_attestation::eventlog::{EventLog, EventLogError, MAX_EVENTS};
use gec_attestation::key::{AttestationKey, KeyError};
use gec_attestation::quote::{PcrValues, Quote, QuoteError};

use crate::fixtures::boot::{self, EV_IPL, EV_NO_ACTION, HONEST, NONCE, ak, event, header, pcrs};
use crate::fixtures::flipped;

/// Has the AK sign `message`, whatever it says.
fn check(message: &[u8], values: impl Into<PcrValues>, nonce: &[u8]) -> Result<(), &'static str> {
    let quote = Quote::parse(message, &boot::signature(message), values);
    quote.and_then(|quote| quote.verify(&ak(), nonce)).map(drop).map_err(|error| error.code())
}

#[test]
fn a_signed_message_must_be_a_quote_that_the_tpm_wrote() {
    let message = boot::message(&pcrs(&HONEST));
    assert_eq!(check(&message, pcrs(&HONEST), NONCE), Ok(()));
    assert_eq!(check(&flipped(&message, 0), pcrs(&HONEST), NONCE), Err("QUOTE_MAGIC"));
    assert_eq!(check(&flipped(&message, 5), pcrs(&HONEST), NONCE), Err("QUOTE_TYPE"));
    assert_eq!(check(&[&message[..], &[0]].concat(), pcrs(&HONEST), NONCE), Err("QUOTE_MALFORMED"));

    let mut over_sha1 = boot::signature(&message);
    over_sha1[3] = 4;
    let refusal = Quote::parse(&message, &over_sha1, pcrs(&HONEST)).unwrap_err();
    assert_eq!(refusal, QuoteError::Unsupported { parameter: "signing hash", id: 4 });
}

#[test]
fn only_the_signed_selection_is_accepted() {
    let message = boot::message(&pcrs(&HONEST));
    let edited = |edit: fn(&mut Pcrs)| {
        let mut values = pcrs(&HONEST);
        edit(&mut values);
        check(&message, values, NONCE)
    };
    assert_eq!(edited(|_| {}), Ok(()));
    assert_eq!(edited(|values| drop(values.insert(10, vec![1; 32]))), Err("QUOTE_SELECTION"));
    assert_eq!(edited(|values| drop(values.insert(9, vec![1; 32]))), Err("QUOTE_DIGEST"));
    // Both of these leave the concatenation, and so the digest, unchanged.
    let renumber = |values: &mut Pcrs| {
        let value = values.remove(&9).unwrap();
        values.insert(10, value);
    };
    let shift = |values: &mut Pcrs| {
        let byte = values.get_mut(&9).unwrap().remove(0);
        values.get_mut(&8).unwrap().push(byte);
    };
    assert_eq!((edited(renumber), edited(shift)), (Err("QUOTE_SELECTION"), Err("QUOTE_DIGEST")));
    let extra_bank = PcrValues::from(pcrs(&HONEST)).with_bank(Sha1, [(0, vec![0; 20])].into());
    assert_eq!(check(&message, extra_bank, NONCE), Err("QUOTE_SELECTION"));
}

#[test]
fn a_quote_for_another_nonce_is_refused() {
    let message = boot::message(&pcrs(&HONEST));
    assert_eq!(check(&message, pcrs(&HONEST), NONCE), Ok(()));
    for other in [b"another nonce", &NONCE[..5], b""] {
        assert_eq!(check(&message, pcrs(&HONEST), other), Err("QUOTE_BINDING"));
    }
}

#[test]
fn an_attestation_key_needs_every_attribute() {
    assert!(AttestationKey::from_tpm_public(&boot::ak_public()).is_ok());
    for (attribute, bit) in [
        ("fixedTPM", 1),
        ("fixedParent", 4),
        ("sensitiveDataOrigin", 5),
        ("restricted", 16),
        ("decrypt", 17),
        ("sign", 18),
    ] {
        let mut public = boot::ak_public();
        public[7 - bit / 8] ^= 1 << (bit % 8);
        let refusal = KeyError::Attribute { attribute, required: attribute != "decrypt" };
        assert_eq!(AttestationKey::from_tpm_public(&public), Err(refusal));
    }
}

#[test]
fn logs_are_read_as_firmware_writes_them() {
    let sha1_only = EventLog::parse(&boot::sha1_event(3, EV_IPL, &[1; 20], b"")).unwrap();
    assert_eq!(sha1_only.replay(Sha1), [(3, Sha1.extend(&[0; 20], &[1; 20]))].into());

    const SM3: u16 = 0x12;
    let vendor = event(1, 0x8000_e001, &[(SM3, &[2; 32]), (0x0b, &[1; 32])], b"");
    let note = event(u32::MAX, EV_NO_ACTION, &[(0x0b, &[0; 32])], b"vendor");
    for fill in [0, 0xff] {
        let log = [header(&[(0x0b, 32), (SM3, 32)]), note.clone(), vendor.clone(), vec![fill; 99]];
        let replayed = EventLog::parse(&log.concat()).unwrap().replay(Sha256);
        assert_eq!(replayed, [(1, Sha256.extend(&[0; 32], &[1; 32]))].into());
    }
}

#[test]
fn a_log_that_lies_is_refused_at_the_event_that_does() {
    let digest: (u16, &[u8]) = (0x0b, &[1; 32]);
    let honest = event(0, EV_IPL, &[digest], b"-");
    let after =
        |tail: &[u8]| EventLog::parse(&[&header(&[(0x0b, 32)]), &honest[..], tail].concat());
    assert!(after(&honest).is_ok());
    for lie in [
        event(24, EV_IPL, &[digest], b"-"),
        event(0, EV_IPL, &[digest, digest], b"-"),
        event(0, EV_IPL, &[(0x04, &[1; 20])], b"-"),
        event(0, EV_NO_ACTION, &[digest], b"StartupLocality\0\x03"),
        [&honest[..honest.len() - 5], b"\xf0\xff\xff\xff-"].concat(),
    ] {
        assert!(matches!(after(&lie), Err(EventLogError::Malformed { event: 2, .. })));
    }
    assert_eq!(after(&honest.repeat(MAX_EVENTS)), Err(EventLogError::TooLarge));
    assert!(matches!(EventLog::parse(&[0; 64]), Err(EventLogError::Malformed { event: 0, .. })));
}
