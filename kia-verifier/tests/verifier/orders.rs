//! The operator's orders.

use gec_kia_verifier::{ORDER_SECONDS, REPLACEMENT_SECONDS};
use gec_records::attestation::{NoticeKind, Order, OrderKind};
use gec_records::checkpoint::TreeHead;
use gec_records::jws::{self, TokenType};
use gec_records::{Digest, Time};

use crate::fixtures::{Enclave, World, code, new_key, operator};

#[test]
fn an_order_is_the_operators_fresh_and_obeyed_once() {
    let mut world = World::new();
    let (enclave, _) = world.enrolled();
    let order = world.draft(OrderKind::ReplaceMachine, enclave.instance);
    let send = |typ, key| world.verifier.order(&jws::token(typ, None, &order, &key), world.now());
    assert_eq!(code(send(TokenType::Order, new_key())), "ORDER_NOT_SIGNED");
    assert_eq!(code(send(TokenType::Policy, operator())), "REQUEST_MALFORMED");
    for iat in [order.iat - ORDER_SECONDS - 1, order.iat + ORDER_SECONDS + 1] {
        assert_eq!(code(world.order(Order { iat, ..order })), "ORDER_STALE");
    }
    let elsewhere = Order { gec_instance_id: new_key().id(), ..order };
    assert_eq!(code(world.order(elsewhere)), "INSTANCE_UNKNOWN");
    world.order(order).unwrap();
    world.restart();
    assert_eq!(code(world.order(order)), "ORDER_REPLAYED");

    world.wait(REPLACEMENT_SECONDS + 1);
    assert_eq!(code(enclave.successor().attest(&world)), "SUCCESSOR_NOT_ORDERED");
    world.order(world.draft(OrderKind::ReplaceMachine, enclave.instance)).unwrap();
    enclave.successor().attest(&world).unwrap();
}

fn compromise(world: &World, enclave: &Enclave, since: Time) -> Order<'static> {
    let order = world.draft(OrderKind::DeclareCompromise, enclave.instance);
    Order { key_id: enclave.key.id().into(), compromised_at: since.into(), ..order }
}

#[test]
fn a_compromised_key_is_finished_and_its_successor_discloses_it() {
    let world = World::new();
    let (enclave, mut log) = world.enrolled();
    let safe = log.head();
    world.wait(10);
    let since = world.now();
    log.grow(3).witness(&world).unwrap();

    let order = compromise(&world, &enclave, since);
    let (other, _) = world.enrolled();
    for invalid in [
        world.draft(OrderKind::DeclareCompromise, enclave.instance),
        Order { key_id: other.key.id().into(), ..order },
        Order { compromised_at: Time::MAX.into(), ..order },
    ] {
        assert_eq!(code(world.order(invalid)), "ORDER_INVALID");
    }
    assert!(world.verifier.certified_key(enclave.key.id()).unwrap().is_some());
    world.order(order).unwrap();
    assert_eq!(world.verifier.certified_key(enclave.key.id()).unwrap(), None);
    assert_eq!(code(log.witness(&world)), "KEY_COMPROMISED");
    assert_eq!(code(log.grow(1).witness(&world)), "KEY_COMPROMISED");
    assert_eq!(code(enclave.attest(&world)), "KEY_COMPROMISED");
    assert_eq!(code(enclave.rebooted().attest(&world)), "KEY_COMPROMISED");

    let certified = log.resume(&world, &enclave.successor());
    let certificate = certified.certificate();
    assert!(certificate.keys.iter().map(|key| key.compromised).eq([true, false]));
    let notice = certificate.notices.iter().next().unwrap();
    assert_eq!((notice.kind, notice.witnessed.0), (NoticeKind::KeyCompromised, Some(safe)));
    assert_eq!(notice.order.0, Some(&*jws::token(TokenType::Order, None, &order, &operator())));
    assert_eq!(code(enclave.successor().attest(&world)), "SUCCESSOR_NOT_ORDERED");
}

#[test]
fn an_old_compromise_is_dated_to_the_minute_before_it() {
    let world = World::new();
    let (enclave, mut log) = world.enrolled();
    let start = world.now();
    let heads: Vec<_> = (0..320)
        .map(|_| {
            log.grow(1).witness(&world).unwrap();
            world.wait(20);
            log.head()
        })
        .collect();
    world.order(compromise(&world, &enclave, start.plus_seconds(90))).unwrap();
    let certified = enclave.successor().attest(&world).unwrap();
    let notice = certified.certificate().notices.iter().next().unwrap();
    assert_eq!(notice.witnessed.0, Some(heads[2]));
}

#[test]
fn after_a_declared_loss_only_the_remaining_log_goes_on() {
    let world = World::new();
    let (first, mut log) = world.enrolled();
    let enclave = Enclave { policy_version: 2, ..first.rebooted() };
    let mut impostor = log.clone();
    let clone_is_refused = || assert_eq!(code(first.attest(&world)), "BOOT_SUPERSEDED");
    enclave.attest(&world).unwrap();
    clone_is_refused();
    log.resume(&world, &enclave);
    log.load_policy(&world, 2);
    log.open_session(&world, 1);
    let mut backup = log.clone();
    clone_is_refused();
    log.resume(&world, &enclave);
    log.load_policy(&world, 3);
    log.open_session(&world, 2);
    log.witness(&world).unwrap();
    assert_eq!(code(backup.witness(&world)), "CHECKPOINT_STALE");

    let declare = |remaining: TreeHead| {
        let order = world.draft(OrderKind::DeclareLoss, enclave.instance);
        world.order(Order { remaining: remaining.into(), ..order })
    };
    assert_eq!(code(declare(log.head())), "ORDER_INVALID");
    assert_eq!(code(declare(TreeHead { size: 0, root: Digest::ZERO })), "ORDER_INVALID");
    declare(backup.head()).unwrap();
    assert_eq!(world.verifier.status(log.instance).unwrap().witnessed.size, 0);
    assert_eq!(code(impostor.grow(9).witness(&world)), "NOT_THE_REMAINING_LOG");
    assert_eq!(code(first.rebooted().attest(&world)), "POLICY_ROLLBACK");

    let certified = backup.resume(&world, &enclave.rebooted());
    let certificate = certified.certificate();
    assert_eq!(certificate.witnessed.size, 5);
    let [again, loss] = certificate.notices.iter().collect::<Vec<_>>().try_into().unwrap();
    assert_eq!((again.number, again.kind), (2, NoticeKind::RollbackRefused));
    assert_eq!((loss.number, loss.kind), (3, NoticeKind::LossDeclared));
    assert_eq!((loss.witnessed.0, loss.next_session_number.0), (Some(log.head()), Some(3)));
    assert!(!backup.witness(&world).unwrap().reattest);
}
