//! The witness cosigns one history.

use gec_kia_verifier::Error;
use gec_records::attestation::{Notice, NoticeKind, OrderKind};
use gec_records::checkpoint::Checkpoint;
use gec_records::event::EventType;
use gec_records::event::instance::EnclaveAttested;
use gec_records::signature::Label;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use crate::fixtures::{LIFETIME, Log, World, code, new_key, verifier_key};

#[test]
fn an_extension_is_cosigned_and_a_retry_does_no_harm() {
    let mut world = World::new();
    let (_, mut log) = world.enrolled();
    world.wait(2 * LIFETIME);
    let older = log.clone();
    log.grow(5);
    for start in [1, 1, 0, 6] {
        let cosigned = log.witness_from(&world, start).unwrap().checkpoint;
        let checkpoint = Checkpoint::parse(cosigned.as_bytes()).unwrap();
        assert_eq!(checkpoint.head, log.head());
        assert_eq!(checkpoint.verify(&log.key.public()), Ok(()));
        assert_eq!(checkpoint.verify_cosignature(&verifier_key().public()), Ok(world.now()));
        world.restart();
    }
    assert_eq!(code(older.witness_from(&world, 0)), "CHECKPOINT_STALE");
    log.grow(3);
    for start in [7, 9] {
        let refusal = log.witness_from(&world, start);
        assert!(matches!(refusal, Err(Error::EntriesMissing { witnessed: 6 })), "{refusal:?}");
    }
    log.witness_from(&world, 3).unwrap();
    assert_eq!(world.notices(log.instance), []);
}

#[test]
fn a_stranger_with_a_public_checkpoint_raises_no_notice() {
    let world = World::new();
    let (_, mut log) = world.enrolled();
    let mut forged = log.clone();
    log.grow(2).witness(&world).unwrap();
    let mut parallel = log.clone();
    log.grow(2);
    forged.grow(4);
    let send = |lines: &[u8]| world.verifier.witness(&log.note(), lines, world.now());
    assert_eq!(code(send(&forged.lines_from(0))), "ENTRIES_BROKEN");
    assert_eq!(code(send(&parallel.grow(2).lines_from(0))), "CHECKPOINT_MISMATCH");
    let edited = String::from_utf8(log.lines_from(3)).unwrap().replace("internal", "public");
    assert_eq!(code(send(edited.as_bytes())), "ENTRIES_BROKEN");
    forged.key = new_key();
    assert_eq!(code(forged.witness_from(&world, 0)), "CHECKPOINT_NOT_SIGNED");
    forged.instance = forged.key.id();
    assert_eq!(code(forged.witness_from(&world, 0)), "INSTANCE_UNKNOWN");
    send(&log.lines_from(3)).unwrap();
    assert_eq!(world.notices(log.instance), []);
}

#[test]
fn a_second_history_is_refused_and_reported() {
    // How far the clone grows, and from where it sends its lines.
    for (growth, start) in [(4, 7), (2, 7), (6, 0), (6, 2), (6, 3)] {
        let world = World::new();
        let (_, mut log) = world.enrolled();
        log.grow(2).witness(&world).unwrap();
        let mut clone = log.clone();
        log.grow(2).witness(&world).unwrap();
        log.grow(2).witness(&world).unwrap();
        clone.grow(growth);
        for _ in 0..2 {
            assert_eq!(code(clone.witness_from(&world, start)), "FORK_REFUSED");
        }
        assert_eq!(world.notices(log.instance), [NoticeKind::ForkRefused]);
        assert!(log.grow(1).witness(&world).unwrap().reattest);
    }
}

#[test]
fn the_key_of_the_last_attested_entry_signs() {
    let world = World::new();
    let (enclave, mut log) = world.enrolled();
    let old_result = log.resume(&world, &enclave);
    world.order(world.draft(OrderKind::ReplaceMachine, log.instance)).unwrap();
    let successor = enclave.successor();
    let certified = successor.attest(&world).unwrap();

    let mut early = log.grow(2).clone();
    early.key = successor.key.clone();
    assert_eq!(code(early.witness(&world)), "CHECKPOINT_WRONG_SIGNER");
    log.witness(&world).unwrap();
    log.attested(&world, &successor, &certified);
    let mut late = log.clone();
    late.key = enclave.key.clone();
    assert_eq!(code(late.witness(&world)), "CHECKPOINT_WRONG_SIGNER");
    log.witness(&world).unwrap();
    late.attested(&world, &enclave, &old_result);
    assert_eq!(code(late.witness(&world)), "ATTESTATION_REPLAYED");
}

#[test]
fn the_log_cannot_misquote_the_verifier() {
    let world = World::new();
    let (enclave, log) = world.enrolled();
    world.order(world.draft(OrderKind::ReplaceMachine, log.instance)).unwrap();
    let (successor, foreign) = (enclave.successor(), world.enrolled().0.attest(&world).unwrap());
    let certified = successor.attest(&world).unwrap();
    let honest = Log::attested_record(&certified);
    let notice = certified.certificate().notices.iter().next().unwrap();
    let attempt = |record: EnclaveAttested<'_>, notice: Notice<'_>| {
        let mut log = log.clone();
        log.key = successor.key.clone();
        log.add(world.now(), EventType::EnclaveAttested, &record);
        log.add(world.now(), EventType::VerifierNotice, &notice);
        log.witness(&world)
    };
    for record in [
        Log::attested_record(&foreign),
        EnclaveAttested { result: &foreign.token, ..honest },
        EnclaveAttested { public_key: enclave.key.public(), ..honest },
        EnclaveAttested { label: Label::L3, ..honest },
        EnclaveAttested { expires_at: honest.expires_at.plus_seconds(1), ..honest },
    ] {
        assert_eq!(code(attempt(record, notice)), "ATTESTATION_NOT_ISSUED");
    }
    let softened = Notice { detail: "routine".into(), ..notice };
    assert_eq!(code(attempt(honest, softened)), "NOTICE_NOT_ISSUED");
    let mut garbled = log.clone();
    garbled.add(world.now(), EventType::SessionOpened, &notice);
    assert_eq!(code(garbled.witness(&world)), "ENTRY_UNREADABLE");
    assert!(!attempt(honest, notice).unwrap().reattest);
}

#[derive(Clone, Debug)]
enum Step {
    Grow(usize, u64),
    Copy(usize, usize),
    Witness(usize, u64),
    Restart,
}

fn step() -> impl Strategy<Value = Step> {
    prop_oneof![
        4 => (0..3usize, 1..6u64).prop_map(|(log, count)| Step::Grow(log, count)),
        2 => (0..3usize, 0..3usize).prop_map(|(from, to)| Step::Copy(from, to)),
        6 => (0..3usize, 0..12u64).prop_map(|(log, back)| Step::Witness(log, back)),
        1 => Just(Step::Restart),
    ]
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 48,
        rng_seed: RngSeed::Fixed(12),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    /// Three hosts hold copies of one log and key. The model is the witnessed lines as bytes.
    #[test]
    fn exactly_the_complete_extensions_are_cosigned(steps in prop::collection::vec(step(), 1..60)) {
        let mut world = World::new();
        let (_, mut witnessed) = world.enrolled();
        let mut logs = vec![witnessed.clone(); 3];
        let mut forks = 0;
        for step in steps {
            match step {
                Step::Grow(log, count) => _ = logs[log].grow(count),
                Step::Copy(from, to) => logs[to] = logs[from].clone(),
                Step::Restart => world.restart(),
                Step::Witness(log, back) => {
                    let (log, ours) = (&logs[log], witnessed.lines_from(0));
                    let (start, theirs) = (log.size().saturating_sub(back), log.lines_from(0));
                    let extends = theirs.starts_with(&ours);
                    let conflicts = !extends && !ours.starts_with(&theirs);
                    let provable = log.size() == witnessed.size()
                        || (start == 0 && log.size() > witnessed.size());
                    let outcome = log.witness_from(&world, start);
                    let is_fork = matches!(outcome, Err(Error::Fork { .. }));
                    prop_assert_eq!(outcome.is_ok(), extends && start <= witnessed.size());
                    prop_assert!(conflicts || !is_fork, "a false alarm");
                    prop_assert!(is_fork || !(conflicts && provable), "a fork went unreported");
                    forks += usize::from(is_fork);
                    if outcome.is_ok() {
                        witnessed = log.clone();
                    }
                }
            }
            let status = world.verifier.status(witnessed.instance).unwrap();
            prop_assert_eq!(status.witnessed, witnessed.head());
            prop_assert_eq!(status.notices.len(), forks.min(1));
        }
    }
}
