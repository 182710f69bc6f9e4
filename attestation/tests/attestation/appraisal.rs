use gec_attestation::corim::{ExpectedEvent, Reference};
use gec_attestation::eventlog::EventLog;
use gec_attestation::{Appraisal, AppraisalError, Cause, appraise};

use crate::fixtures::boot::{self, HONEST, approve, log, pcrs, quote, reference};
use crate::fixtures::sha256;

const NAME: &str = "gec 0.1.0";

fn boot_with(events: &[(u32, &str)]) -> Result<Appraisal, AppraisalError> {
    appraise(&quote(pcrs(events)), &log(events), &[approve(&[reference(NAME, &HONEST)])])
}

fn with(position: usize, content: &'static str) -> [(u32, &'static str); 5] {
    let mut events = HONEST;
    events[position].1 = content;
    events
}

fn cause(refusal: Result<Appraisal, AppraisalError>) -> (u32, Option<Cause>) {
    let Err(AppraisalError::Mismatch { differences, .. }) = refusal else { panic!("{refusal:?}") };
    let [difference] = &differences[..] else { panic!("{differences:?}") };
    (difference.pcr, difference.cause.clone())
}

#[test]
fn the_approved_boot_is_affirmed() {
    let corim_hash = sha256(boot::signed(&[reference(NAME, &HONEST)]));
    assert_eq!(boot_with(&HONEST), Ok(Appraisal { reference: NAME.into(), corim_hash }));
}

#[test]
fn a_pcr_that_the_reference_leaves_out_may_change() {
    assert_eq!(boot_with(&with(2, "another policy")).unwrap().reference, NAME);
}

#[test]
fn a_refusal_names_the_event_that_changed() {
    for position in [0, 1, 3, 4] {
        let (pcr, label) = HONEST[position];
        let (expected, found) = (sha256(label).to_vec(), sha256("other").to_vec());
        let changed = Cause::Changed { label: label.into(), event: position + 1, expected, found };
        assert_eq!(cause(boot_with(&with(position, "other"))), (pcr, Some(changed)));
    }
    let message = boot_with(&with(4, "other")).unwrap_err().to_string();
    assert!(
        message.starts_with(r#"PCR 9 differs from reference "gec 0.1.0": the initramfs changed"#)
    );
}

#[test]
fn a_refusal_names_an_added_or_a_missing_event() {
    for position in [3, 5] {
        let mut added = HONEST.to_vec();
        added.insert(position, (9, "extra"));
        let unexpected = Cause::Unexpected { event: position + 1, found: sha256("extra").to_vec() };
        assert_eq!(cause(boot_with(&added)), (9, Some(unexpected)));
    }
    for position in [3, 4] {
        let mut dropped = HONEST.to_vec();
        let (_, label) = dropped.remove(position);
        let missing = Cause::Missing { label: label.into(), expected: sha256(label).to_vec() };
        assert_eq!(cause(boot_with(&dropped)), (9, Some(missing)));
    }
}

#[test]
fn a_partial_list_of_events_still_explains() {
    let mut partial = reference(NAME, &HONEST);
    partial.events.insert(9, vec![ExpectedEvent::new("initramfs", sha256("initramfs"))]);
    let approved = [approve(&[partial])];
    let run = |events: &[_]| appraise(&quote(pcrs(events)), &log(events), &approved);
    assert!(run(&HONEST).is_ok());
    assert!(matches!(cause(run(&with(4, "other"))), (9, Some(Cause::Missing { .. }))));
    assert_eq!(cause(run(&with(3, "other"))), (9, None));
}

#[test]
fn the_log_must_replay_to_the_signed_pcrs() {
    let approved = [approve(&[reference(NAME, &HONEST)])];
    let mismatch = |booted: &[_], logged: &[_]| match appraise(
        &quote(pcrs(booted)),
        &log(logged),
        &approved,
    ) {
        Err(AppraisalError::LogMismatch { pcr, .. }) => pcr,
        other => panic!("{other:?}"),
    };
    assert_eq!(mismatch(&with(4, "other"), &HONEST), 9);
    assert_eq!(mismatch(&HONEST, &with(2, "other")), 7);
    assert_eq!(mismatch(&HONEST, &HONEST[..3]), 9);
    assert_eq!(mismatch(&HONEST, &[]), 0);
}

#[test]
fn no_event_type_hides_a_measurement() {
    let booted = [&HONEST[..], &[(9, "extra")]].concat();
    let approved = [approve(&[reference(NAME, &HONEST)])];
    for (kind, code) in [(boot::EV_NO_ACTION, "EVENT_LOG_MISMATCH"), (0xdead, "REFERENCE_MISMATCH")]
    {
        let disguised = boot::event(9, kind, &[(0x0b, &sha256("extra"))], b"");
        let log = EventLog::parse(&[boot::log_bytes(&HONEST), disguised].concat()).unwrap();
        assert_eq!(appraise(&quote(pcrs(&booted)), &log, &approved).unwrap_err().code(), code);
    }
}

#[test]
fn the_quote_must_sign_every_pcr_of_the_reference() {
    let mut signed = pcrs(&HONEST);
    signed.remove(&9);
    let refusal = appraise(&quote(signed), &log(&HONEST), &[approve(&[reference(NAME, &HONEST)])]);
    assert_eq!(refusal, Err(AppraisalError::NotQuoted { reference: NAME.into(), pcr: 9 }));
}

#[test]
fn several_images_are_approved_until_one_is_withdrawn() {
    let newer = with(4, "newer");
    let mut approved = [approve(&[reference("old", &HONEST), reference("new", &newer)])];
    let run = |events: &[_], approved: &[_]| appraise(&quote(pcrs(events)), &log(events), approved);
    assert_eq!(run(&HONEST, &approved).unwrap().reference, "old");
    assert!(approved[0].withdraw("old"));
    assert!(!approved[0].withdraw("old"));
    assert_eq!(cause(run(&HONEST, &approved)).0, 9);
    assert_eq!(run(&newer, &approved).unwrap().reference, "new");
    assert_eq!(run(&newer, &[]), Err(AppraisalError::NoReferences));
}

#[test]
fn two_references_cannot_be_mixed() {
    let (mut other, mixed) = (with(1, "other kernel"), with(1, "other kernel"));
    other[4].1 = "other initramfs";
    let approved = [approve(&[reference("a", &HONEST)]), approve(&[reference("b", &other)])];
    assert_eq!(appraise(&quote(pcrs(&other)), &log(&other), &approved).unwrap().reference, "b");
    assert_eq!(cause(appraise(&quote(pcrs(&mixed)), &log(&mixed), &approved)).0, 4);
}

#[test]
fn an_empty_reference_matches_nothing() {
    let refusal = Reference::new(NAME).compare(&quote(pcrs(&HONEST)), None);
    assert_eq!(refusal, Err(AppraisalError::NoReferences));
}

#[test]
fn a_sha1_only_log_cannot_be_appraised() {
    let log = EventLog::parse(&boot::sha1_event(0, boot::EV_IPL, &[1; 20], b"-")).unwrap();
    let refusal = appraise(&quote(pcrs(&HONEST)), &log, &[approve(&[reference(NAME, &HONEST)])]);
    assert_eq!(refusal, Err(AppraisalError::NoSha256Log));
}
