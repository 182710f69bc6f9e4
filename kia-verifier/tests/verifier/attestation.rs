//! The rules of attestation that need no TPM.

use gec_kia_verifier::{Config, MAX_CHALLENGES, NONCE_SECONDS, OpenError, TrustError, Verifier};
use gec_records::Digest;
use gec_records::anchors::{RootOfTrust, Trust};
use gec_records::attestation::{MAX_CERTIFIED_KEYS, NoticeKind, OrderKind};
use gec_records::json::List;

use crate::fixtures::{Certified, Enclave, LIFETIME, Log, World, code, new_key};

#[test]
fn an_unattested_result_binds_the_key_and_affirms_nothing() {
    let (world, enclave) = (World::new(), Enclave::first());
    let binding = enclave.binding(world.verifier.challenge(&[], &[], world.now()).unwrap().nonce);
    let evidence = enclave.evidence(&binding, None);
    let certified = Certified::from(world.verifier.attest(&evidence, &[], world.now()).unwrap());
    let certificate = certified.certificate();
    assert_eq!(certificate.binding_hash, Digest::of(&binding));
    assert_eq!(certificate.evidence_hash, Digest::of(&evidence));
    assert_eq!(certificate.public_key, enclave.key.public());
    assert_eq!(certificate.root_of_trust, RootOfTrust::None);
    assert_eq!(certificate.expires_at, world.now().plus_seconds(LIFETIME));
    assert_eq!(certified.result().eat_nonce, Enclave::NONCE);
    let ear = certified.ear();
    assert_eq!(ear.submods["gec"].status, ear::TrustTier::None);
    assert_eq!(ear.exp, Some(certificate.expires_at.seconds() as i64));
}

#[test]
fn a_nonce_allows_one_try_within_its_time() {
    let (world, enclave) = (World::new(), Enclave::first());
    let nonce = || world.verifier.challenge(&[], &[], world.now()).unwrap().nonce;
    let answer = |signer: &Enclave, nonce| {
        world.verifier.attest(&signer.evidence(&enclave.binding(nonce), None), &[], world.now())
    };
    let [timely, late, spoilt] = [nonce(), nonce(), nonce()];
    assert_eq!(code(answer(&Enclave::first(), spoilt)), "KEY_POSSESSION");
    assert_eq!(code(answer(&enclave, spoilt)), "NONCE_UNKNOWN");
    world.wait(NONCE_SECONDS);
    answer(&enclave, timely).unwrap();
    assert_eq!(code(answer(&enclave, timely)), "NONCE_UNKNOWN");
    world.wait(1);
    assert_eq!(code(answer(&enclave, late)), "NONCE_EXPIRED");

    let flood: Vec<_> = (0..=MAX_CHALLENGES).map(|_| nonce()).collect();
    assert_eq!(code(answer(&enclave, flood[0])), "NONCE_UNKNOWN");
    answer(&enclave, flood[1]).unwrap();
    assert_eq!(world.notices(enclave.instance), []);
}

#[test]
fn the_trust_file_takes_effect_as_it_changes_and_fails_closed() {
    let world = World::new();
    let (enclave, log) = world.enrolled();
    let nonce = world.verifier.challenge(&[], &[], world.now()).unwrap().nonce;
    world.trust(Trust { allow_unattested: false, ..World::TRUST });
    assert_eq!(code(enclave.attest(&world)), "UNATTESTED_NOT_ALLOWED");
    let evidence = enclave.evidence(&enclave.binding(nonce), None);
    assert_eq!(code(world.verifier.attest(&evidence, &[], world.now())), "UNATTESTED_NOT_ALLOWED");

    world.trust(Trust { gec_instance_ids: List::new(&[new_key().id()]), ..World::TRUST });
    assert_eq!(code(enclave.attest(&world)), "INSTANCE_NOT_LISTED");
    assert_eq!(code(log.witness(&world)), "INSTANCE_NOT_LISTED");

    std::fs::write(&world.config.trust_path, "{").unwrap();
    assert_eq!(code(log.witness(&world)), "INTERNAL");
    assert_eq!(code(world.verifier.health()), "INTERNAL");

    world.trust(Trust { gec_instance_ids: List::new(&[enclave.instance]), ..World::TRUST });
    enclave.attest(&world).unwrap();
    log.witness(&world).unwrap();

    let unlisted = Verifier::open(Config { signer: new_key(), ..world.config.clone() });
    assert!(matches!(unlisted, Err(OpenError::Trust(TrustError::NotListed { .. }))));
}

#[test]
fn only_a_key_certified_as_generated_can_be_unsealed() {
    let mut world = World::new();
    let (enclave, _) = world.enrolled();
    let (other, _) = world.enrolled();
    world.restart();
    for key in [new_key(), other.key] {
        assert_eq!(code(Enclave { key, ..enclave.rebooted() }.attest(&world)), "KEY_PLANTED");
    }
    assert_eq!(code(Enclave::first().rebooted().attest(&world)), "KEY_PLANTED");
    assert_eq!(code(Enclave::first().successor().attest(&world)), "INSTANCE_UNKNOWN");
    let reused = Enclave { key: enclave.key.clone(), ..enclave.successor() };
    assert_eq!(code(reused.attest(&world)), "KEY_REUSED");
    enclave.rebooted().attest(&world).unwrap();
    assert_eq!(world.notices(enclave.instance), []);
}

#[test]
fn a_superseded_boot_cannot_renew() {
    let world = World::new();
    let (first, _) = world.enrolled();
    first.attest(&world).unwrap();
    let second = first.rebooted();
    second.attest(&world).unwrap();
    for _ in 0..2 {
        assert_eq!(code(first.attest(&world)), "BOOT_SUPERSEDED");
    }
    let renewed = second.attest(&world).unwrap();
    let kinds: Vec<_> = renewed.certificate().notices.iter().map(|notice| notice.kind).collect();
    assert_eq!(kinds, [NoticeKind::RollbackRefused]);
}

#[test]
fn the_policy_never_falls_below_the_witnessed_one() {
    let world = World::new();
    let (enclave, mut log) = world.enrolled();
    log.load_policy(&world, 5);
    log.witness(&world).unwrap();
    let boot = |policy_version| Enclave { policy_version, ..enclave.rebooted() }.attest(&world);
    assert_eq!(code(boot(4)), "POLICY_ROLLBACK");
    // A newer policy that never reached the log binds nobody.
    boot(6).unwrap();
    boot(5).unwrap();
}

#[test]
fn a_stranger_cannot_succeed_an_unattested_key_that_is_in_use() {
    let world = World::new();
    let crashed = Enclave::first();
    crashed.attest(&world).unwrap();
    let enclave = crashed.successor();
    let mut log = Log::of(&enclave);
    log.resume(&world, &enclave);
    assert_eq!(code(enclave.successor().attest(&world)), "SUCCESSOR_NOT_ORDERED");
    assert_eq!(world.notices(enclave.instance), []);

    // One order is enough, however often the new machine crashes before it signs the log.
    world.order(world.draft(OrderKind::ReplaceMachine, enclave.instance)).unwrap();
    for _ in 0..2 * MAX_CERTIFIED_KEYS {
        enclave.successor().attest(&world).unwrap();
    }
    let successor = enclave.successor();
    let certified = log.resume(&world, &successor);
    let keys: Vec<_> = certified.certificate().keys.iter().map(|key| key.public_key).collect();
    assert_eq!(keys.len(), MAX_CERTIFIED_KEYS);
    assert_eq!((keys[0], keys[keys.len() - 1]), (enclave.key.public(), successor.key.public()));
    assert_eq!(world.notices(enclave.instance), [NoticeKind::MachineReplaced]);
    assert_eq!(code(successor.successor().attest(&world)), "SUCCESSOR_NOT_ORDERED");
}

#[test]
fn only_the_host_that_holds_the_new_result_can_report_a_rollback() {
    let world = World::new();
    let (enclave, mut log) = world.enrolled();
    let older = log.head();
    let logged = log.resume(&world, &enclave);
    let report = |result: &str, found| world.verifier.report_rollback(result, found, world.now());
    assert_eq!(code(report(&logged.token, older)), "REPORT_NOT_AUTHORISED");

    let fresh = enclave.rebooted().attest(&world).unwrap();
    assert_eq!(fresh.certificate().witnessed, log.head());
    assert_eq!(code(report(&logged.token, older)), "REPORT_NOT_AUTHORISED");
    assert_eq!(code(report(&fresh.token, log.head())), "NO_ROLLBACK");
    assert_eq!(code(report(&fresh.token, log.grow(1).head())), "NO_ROLLBACK");
    assert_eq!(world.notices(enclave.instance), []);
    report(&fresh.token, older).unwrap();
    report(&fresh.token, older).unwrap();
    assert_eq!(world.notices(enclave.instance), [NoticeKind::RollbackRefused]);
}
