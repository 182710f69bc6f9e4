//! Replicas on one PostgreSQL database, older stores, and logs with expired entries.

use std::sync::Barrier;
use std::thread;

use gec_database::{self as database, DatabaseError};
use gec_kia_verifier::{Error, Verifier};
use gec_records::attestation::{NoticeKind, Order, OrderKind};

use crate::cluster::Cluster;
use crate::fixtures::*;

/// Has both replicas do their part at one moment, and returns which of them succeeded.
fn race<T>(
    replicas: &[Verifier; 2],
    work: impl Fn(usize, &Verifier) -> Result<T, Error> + Sync,
) -> [Result<(), &'static str>; 2] {
    let (start, work) = (&Barrier::new(2), &work);
    thread::scope(|scope| {
        let run = |index: usize| {
            scope.spawn(move || {
                start.wait();
                work(index, &replicas[index]).map(drop).map_err(|error| error.code())
            })
        };
        [0, 1].map(run).map(|thread| thread.join().unwrap())
    })
}

#[test]
fn of_two_replicas_exactly_one_accepts_a_nonce() {
    let world = World::on_postgres();
    let (replicas, (enclave, _), now) =
        ([world.replica(), world.replica()], world.enrolled(), world.now());
    for _ in 0..25 {
        // A third replica issues it.
        let nonce = world.verifier.challenge(&[], &[], now).unwrap().nonce;
        let evidence = enclave.evidence(&enclave.binding(nonce), None);
        let mut outcomes = race(&replicas, |_, replica| replica.attest(&evidence, &[], now));
        outcomes.sort();
        assert_eq!(outcomes, [Ok(()), Err("NONCE_UNKNOWN")]);
    }
}

#[test]
fn host_cannot_have_two_replicas_cosign_two_histories() {
    let world = World::on_postgres();
    let (replicas, (_, mut log), now) =
        ([world.replica(), world.replica()], world.enrolled(), world.now());
    let witness = |logs: &[Log; 2], from| {
        race(&replicas, |index, replica| {
            replica.witness(&logs[index].note(), &logs[index].lines_from(from), now)
        })
    };
    for _ in 0..25 {
        let from = log.size();
        log.grow(2);
        assert_eq!(witness(&[log.clone(), log.clone()], from), [Ok(()), Ok(())]);

        let forks = [(); 2].map(|()| log.clone().grow(20).clone());
        let mut outcomes = witness(&forks, log.size());
        log = forks[usize::from(outcomes[1].is_ok())].clone();
        outcomes.sort();
        assert_eq!(outcomes, [Ok(()), Err("FORK_REFUSED")]);
        assert_eq!(world.verifier.status(log.instance).unwrap().witnessed, log.head());
    }
    assert_eq!(world.notices(log.instance), [NoticeKind::ForkRefused]);
}

#[test]
fn a_store_of_version_1_opens_and_moves_with_all_that_it_witnessed() {
    let mut world = World::on(|_| None);
    let (_, mut log) = world.enrolled();
    let mut fork = log.clone();
    log.grow(3).witness(&world).unwrap();
    fork.grow(3);
    let state_dir = world.config.state_dir.clone();
    let downgrade = "DROP TABLE unvouched; PRAGMA user_version = 1";
    database::open(state_dir.join("verifier.db"), &["", ""])
        .unwrap()
        .execute_batch(downgrade)
        .unwrap();

    let database = Cluster::shared().database(world.dir.path());
    let server = database.server();
    assert!(Verifier::copy_store(&state_dir, &server).unwrap() > 0);
    for database in [None, Some(database)] {
        world.database = database;
        world.restart();
        assert_eq!(code(fork.witness(&world)), "FORK_REFUSED");
        log.clone().grow(1).witness(&world).unwrap();
    }
    // A second copy would take the witness back.
    assert!(matches!(Verifier::copy_store(&state_dir, &server), Err(DatabaseError::InUse { .. })));
}

#[test]
fn host_cannot_hide_an_entry_from_the_witness_behind_a_stub() {
    let world = World::new();
    let (enclave, mut log) = world.enrolled();
    log.open_session(&world, 1);
    let mut early = log.grow(1).clone();
    log.record_expiry(&world, 2);
    let mut unwitnessed = log.grow(1).clone();
    unwitnessed.strip(2, 3);
    assert_eq!(code(unwitnessed.witness(&world)), "PAYLOAD_MISSING");
    log.clone().grow(1).witness(&world).unwrap();
    let order = world.draft(OrderKind::DeclareLoss, enclave.instance);
    world.order(Order { remaining: log.head().into(), ..order }).unwrap();

    for cited in [0, 3, 4, 5] {
        let mut hiding = log.clone();
        hiding.strip(1, cited);
        assert_eq!(code(hiding.witness(&world)), "PAYLOAD_MISSING", "citing {cited}");
    }
    // The honest stub, and its evidence in a later request.
    for honest in [&mut early, &mut log] {
        honest.strip(2, 3);
        honest.witness(&world).unwrap();
    }
}
