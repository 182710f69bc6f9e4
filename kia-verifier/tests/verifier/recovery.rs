//! Countersignatures, and ALE-007.

use gec_records::attestation::{Order, OrderKind};
use gec_records::event::EventType;
use gec_records::event::instance::{AttestationLost, LossCause};
use gec_records::event::lifecycle::*;
use gec_records::json::{Encode, Json, List, Omit, Text};
use gec_records::key::Signer;
use gec_records::signature::{self, Field, Label, Signature};
use gec_records::{Uuid, name};

use crate::fixtures::{Enclave, LIFETIME, Log, World, code, new_id, new_key, verifier_key};

fn signed(ale: &dyn Encode, key: &Signer) -> Vec<u8> {
    let mut json = ale.to_json();
    signature::sign(&mut json, Field::Gec, key, Label::L2).unwrap();
    json
}

fn propose(world: &World, log: &mut Log, ale: &[u8]) {
    let ale = Json::assume_canonical(ale).unwrap();
    log.add(world.now(), EventType::AleProposed, &AleProposed { ale });
}

fn commit(world: &World, log: &mut Log, ale: &[u8]) {
    let header: AleHeader = Json::assume_canonical(ale).unwrap().decode().unwrap();
    log.add_json(world.now(), header.event_type, ale);
}

/// Takes an ALE through its proposal and countersignature to an entry of its own.
fn settle(world: &World, log: &mut Log, ale: &dyn Encode) {
    propose(world, log, &signed(ale, &log.key));
    let [countersigned] = log.witness(world).unwrap().ales.try_into().unwrap();
    commit(world, log, countersigned.as_bytes());
    assert_eq!(log.witness(world).unwrap().ales, [""; 0]);
}

fn by_verifier(ale: &str) -> Json<'_> {
    let json = Json::assume_canonical(ale.as_bytes()).unwrap();
    let signature = Signature::find(json, Field::KiaVerifier).unwrap();
    assert_eq!(signature.label, Label::Kia);
    signature.verify(json, &verifier_key().public().prepare().unwrap()).unwrap();
    json
}

fn lose(world: &World, log: &mut Log, prior_attestation_id: Uuid) -> Uuid {
    let (incident_id, cause, detail) = (new_id(), LossCause::Lapsed, Text::new("lapsed"));
    let lost = AttestationLost { incident_id, cause, prior_attestation_id, detail };
    log.add(world.now(), EventType::AttestationLost, &lost);
    incident_id
}

fn revoked(world: &World, incident: Uuid, class: RevocationClass) -> SessionRevoked<'static> {
    SessionRevoked {
        event_type: EventType::SessionRevoked,
        event_id: new_id(),
        prior_event_id: incident,
        occurred_at: world.now(),
        session_id: new_id(),
        agent_id: name!("agent"),
        mandate_jwt_id: new_id(),
        so_id: new_id(),
        revocation_class: class,
        revocation_reason: Text::new("lapsed"),
        revocation_source: RevocationSource::KiaAttestation,
        trigger_event_ref: Text::new("incident"),
        completion_state: CompletionState::Clean,
        natural_breakpoint_reached: true,
        irreversible_actions_taken: false,
        rollback_available: true,
        so_state_at_revocation: name!("open"),
        iterations_completed: 0,
        cascade_depth: 0,
    }
}

fn suspended(world: &World, incident: Uuid) -> AuthoritySuspended<'static> {
    AuthoritySuspended {
        event_type: EventType::AuthoritySuspended,
        event_id: new_id(),
        prior_event_id: incident,
        occurred_at: world.now(),
        agent_id: INSTANCE_AGENT,
        suspension_reason: SuspensionReason::KiaAttestationFailure,
        suspension_source: SuspensionSource::Operator,
        trigger_event_ref: Text::new("incident"),
        affected_session_ids: List::EMPTY,
        affected_so_ids: List::EMPTY,
        recovery_permitted: true,
        operator_authority_ref: None,
    }
}

fn initiated(world: &World, revocation: Uuid) -> RecoveryInitiated {
    RecoveryInitiated {
        event_type: EventType::RecoveryInitiated,
        event_id: new_id(),
        prior_event_id: revocation,
        occurred_at: world.now(),
        agent_id: name!("agent"),
        recovery_ref: new_id(),
        initiated_by: Initiator::Operator,
        initiator_ref: name!("operator"),
        revocation_ref: revocation,
        recovery_type: RecoveryType::KiaReattestation,
        estimated_completion: Omit::NONE,
        mandate_hold: true,
    }
}

/// An instance whose attestation lapsed, and the incident.
fn lapsed(world: &World) -> (Enclave, Log, Uuid) {
    let (enclave, mut log) = world.enrolled();
    let prior = world.verifier.status(log.instance).unwrap().attestation.attestation_id;
    world.wait(LIFETIME);
    let incident = lose(world, &mut log, prior);
    (enclave, log, incident)
}

fn open_recovery(world: &World, log: &mut Log, incident: Uuid) -> RecoveryInitiated {
    let revocation = revoked(world, incident, RevocationClass::Attestation);
    let recovery = initiated(world, revocation.event_id);
    settle(world, log, &revocation);
    settle(world, log, &recovery);
    recovery
}

#[test]
fn the_gap_and_its_sessions_come_from_the_verifiers_own_records() {
    let mut world = World::new();
    let (enclave, mut log) = world.enrolled();
    let [before, across, still_open] = [1, 2, 3].map(|number| log.open_session(&world, number));
    log.close_session(&world, before);
    world.wait(10);
    let (gap_start, prior) =
        (world.now(), log.resume(&world, &enclave).certificate().attestation_id);
    world.wait(10);
    log.close_session(&world, across);
    let within = log.open_session(&world, 4);
    log.close_session(&world, within);
    world.wait(LIFETIME);
    let incident = lose(&world, &mut log, prior);
    // Neither a renewal nor a later incident shortens the gap.
    let renewed = log.resume(&world, &enclave);
    assert_eq!(renewed.ales, [""; 0]);
    lose(&world, &mut log, renewed.certificate().attestation_id);
    let recovery = open_recovery(&world, &mut log, incident);
    assert!(log.witness(&world).unwrap().reattest);

    world.restart();
    let certified = log.resume(&world, &enclave);
    let [json] = &certified.ales[..] else { panic!("{:?}", certified.ales) };
    let ale: Reattested<'_> = by_verifier(json).decode().unwrap();
    assert!(!json.contains("gec_signature"));
    assert_eq!((ale.prior_event_id, ale.recovery_ref), (recovery.event_id, recovery.recovery_ref));
    assert_eq!((ale.prior_attestation_id, ale.gap_start), (prior, gap_start));
    assert_eq!(ale.new_attestation_id, certified.certificate().attestation_id);
    assert_eq!(ale.attestation_gap_duration, LIFETIME + 10);
    assert_eq!(ale.sessions_during_gap, List::new(&[across, still_open, within]));
    assert_eq!(ale.session_numbers_during_gap, List::new(&[2, 3, 4]));

    commit(&world, &mut log, json.as_bytes());
    assert!(!log.witness(&world).unwrap().reattest);
    assert_eq!(enclave.attest(&world).unwrap().ales, [""; 0]);
}

#[test]
fn a_proposal_is_countersigned_until_it_has_its_own_entry() {
    let world = World::new();
    let (_, mut log, incident) = lapsed(&world);
    let proposals = [0, 1].map(|_| signed(&suspended(&world, incident), &log.key));
    proposals.iter().for_each(|ale| propose(&world, &mut log, ale));
    let ales = log.witness(&world).unwrap().ales;
    let unsigned = |json| signature::signed_bytes(json).concat();
    let proposed = proposals.iter().map(|ale| unsigned(Json::assume_canonical(ale).unwrap()));
    assert!(ales.iter().map(|ale| unsigned(by_verifier(ale))).eq(proposed));

    commit(&world, &mut log, &proposals[0]);
    assert_eq!(log.witness(&world).unwrap().ales, ales);
    commit(&world, &mut log, ales[0].as_bytes());
    assert_eq!(log.witness(&world).unwrap().ales, ales[1..]);

    for invalid in [proposals[0].clone(), signed(&suspended(&world, incident), &new_key())] {
        let mut log = log.clone();
        propose(&world, &mut log, &invalid);
        assert_eq!(code(log.witness(&world)), "ALE_PROPOSAL_INVALID");
    }
    lose(&world, &mut log, new_id());
    assert_eq!(code(log.witness(&world)), "ATTESTATION_NOT_ISSUED");
}

#[test]
fn only_a_countersigned_r3_recovery_gets_an_ale_007() {
    let world = World::new();
    let (enclave, mut log, incident) = lapsed(&world);
    let other_class = revoked(&world, incident, RevocationClass::Operator);
    let unproposed = revoked(&world, incident, RevocationClass::Attestation);
    let suspension = suspended(&world, incident);
    settle(&world, &mut log, &other_class);
    settle(&world, &mut log, &suspension);
    let key = log.key.clone();
    commit(&world, &mut log, &signed(&unproposed, &key));

    settle(&world, &mut log, &initiated(&world, other_class.event_id));
    settle(&world, &mut log, &initiated(&world, unproposed.event_id));
    let honest = || initiated(&world, suspension.event_id);
    let recovery_type = RecoveryType::OperatorReinstatement;
    settle(&world, &mut log, &RecoveryInitiated { recovery_type, ..honest() });
    commit(&world, &mut log, &signed(&honest(), &key));
    assert!(!log.witness(&world).unwrap().reattest);
    assert_eq!(enclave.attest(&world).unwrap().ales, [""; 0]);

    settle(&world, &mut log, &honest());
    assert_eq!(enclave.attest(&world).unwrap().ales.len(), 1);
}

#[test]
fn a_gec_cannot_write_its_own_ale_007() {
    let world = World::new();
    let (enclave, mut log, incident) = lapsed(&world);
    open_recovery(&world, &mut log, incident);
    let genuine = log.resume(&world, &enclave).ales.remove(0);
    let ale: Reattested<'_> = by_verifier(&genuine).decode().unwrap();
    let own = signed(&Reattested { attestation_gap_duration: 0, ..ale }, &log.key);

    let mut proposing = log.clone();
    propose(&world, &mut proposing, &own);
    assert_eq!(code(proposing.witness(&world)), "ALE_PROPOSAL_INVALID");
    commit(&world, &mut log, &own);
    assert!(log.witness(&world).unwrap().reattest);
    commit(&world, &mut log, genuine.as_bytes());
    assert!(!log.witness(&world).unwrap().reattest);
}

#[test]
fn after_a_loss_an_ale_007_waits_for_the_whole_remaining_log() {
    let world = World::new();
    let (enclave, mut log, incident) = lapsed(&world);
    open_recovery(&world, &mut log, incident);
    let part = log.clone();
    let session = log.open_session(&world, 1);
    log.clone().grow(1).witness(&world).unwrap();
    let loss = world.draft(OrderKind::DeclareLoss, log.instance);
    world.order(Order { remaining: log.head().into(), ..loss }).unwrap();

    part.witness(&world).unwrap();
    assert_eq!(enclave.attest(&world).unwrap().ales, [""; 0]);
    log.witness(&world).unwrap();
    let ales = enclave.attest(&world).unwrap().ales;
    let ale: Reattested<'_> = by_verifier(&ales[0]).decode().unwrap();
    assert_eq!(ale.sessions_during_gap, List::new(&[session]));
}
