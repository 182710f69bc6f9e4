//! Attestation with the evidence of real software TPMs.

use gec_records::anchors::{ApprovedImage, AttestationRoot, RootOfTrust, Trust};
use gec_records::attestation::{NoticeKind, OrderKind};
use gec_records::json::{List, Omit, Text};
use gec_records::{Base64, Time};

use crate::fixtures::{
    APPROVED, Enclave, Log, Machine, Running, World, code, corim, new_key, operator,
};

fn approve(world: &World, machine: &Machine, corims: &[&[u8]], withdrawn_at: Option<Time>) {
    let pem = [&*machine.chip.root_pem, &*machine.chip.intermediate_pem].concat();
    let roots = [AttestationRoot {
        root_of_trust: RootOfTrust::Emulated,
        certificates: Text::new(&pem),
        paravisors: Default::default(),
    }];
    let image =
        |corim| ApprovedImage { corim: Base64::Plain(corim), withdrawn_at: Omit(withdrawn_at) };
    let images: Vec<_> = corims.iter().copied().map(image).collect();
    let (attestation_roots, images) = (List::new(&roots), List::new(&images));
    world.trust(Trust { attestation_roots, images, ..World::TRUST });
}

fn trusted_machine() -> (World, Machine) {
    let world = World::new();
    let machine = Machine::new(&world);
    approve(&world, &machine, &[&corim(APPROVED, &operator())], None);
    (world, machine)
}

fn resume(world: &World, tpm: &Running, enclave: &Enclave, log: &mut Log) {
    log.attested(world, enclave, &tpm.attest(world, enclave).unwrap());
    log.witness(world).unwrap();
}

fn enrol(world: &World, tpm: &Running) -> (Enclave, Log) {
    let enclave = Enclave::first();
    let mut log = Log::of(&enclave);
    resume(world, tpm, &enclave, &mut log);
    (enclave, log)
}

#[test]
fn only_fresh_evidence_from_the_challenged_tpm_is_affirmed() {
    let (world, machine) = trusted_machine();
    let (tpm, foreign_machine) = (machine.boot(APPROVED), Machine::new(&World::new()));
    let foreign = foreign_machine.boot(APPROVED);
    let (enclave, _) = enrol(&world, &tpm);
    assert_eq!(code(foreign.challenge(&world)), "CERTIFICATE_UNTRUSTED");
    let mut unrestricted = tpm.ak_public.clone();
    unrestricted[5] &= !1;
    let refusal = world.verifier.challenge(&tpm.ek_certificate, &unrestricted, world.now());
    assert_eq!(code(refusal), "AK_ATTRIBUTES");

    let attempt = |evidence: &dyn Fn(&[u8]) -> Vec<u8>, activates: bool| {
        let challenge = tpm.challenge(&world).unwrap();
        let activation = if activates { tpm.activate(&challenge) } else { vec![0; 32] };
        let evidence = evidence(&enclave.binding(challenge.nonce));
        world.verifier.attest(&evidence, &activation, world.now())
    };
    let honest = |binding: &[u8]| tpm.evidence(&enclave, binding, binding);
    let replayed = |binding: &[u8]| tpm.evidence(&enclave, binding, &enclave.binding([0; 32]));
    let swapped = |binding: &[u8]| foreign.evidence(&enclave, binding, binding);
    assert_eq!(code(attempt(&honest, false)), "ACTIVATION_FAILED");
    assert_eq!(code(attempt(&replayed, true)), "QUOTE_BINDING");
    assert_eq!(code(attempt(&swapped, true)), "CHALLENGE_MISMATCH");
    assert_eq!(code(attempt(&|b| enclave.evidence(b, None), true)), "CHALLENGE_MISMATCH");
    attempt(&honest, true).unwrap();

    // A challenge without a credential does not excuse a TPM from proving itself.
    let nonce = world.verifier.challenge(&[], &[], world.now()).unwrap().nonce;
    let refusal = world.verifier.attest(&honest(&enclave.binding(nonce)), &[], world.now());
    assert_eq!(code(refusal), "CHALLENGE_MISMATCH");
    assert_eq!(code(enclave.rebooted().attest(&world)), "PLATFORM_CHANGED");
    assert_eq!(code(tpm.attest(&world, &world.enrolled().0.successor())), "PLATFORM_CHANGED");

    let certified = tpm.attest(&world, &enclave).unwrap();
    assert_eq!(certified.certificate().root_of_trust, RootOfTrust::Emulated);
    assert_eq!(certified.certificate().reference, Some(Text::new("gec test")));
    let appraisal = &certified.ear().submods["gec"];
    assert_eq!(appraisal.status, ear::TrustTier::Affirming);
    assert_eq!(appraisal.trust_vector.executables.tier(), ear::TrustTier::Affirming);
    assert_eq!(appraisal.trust_vector.hardware.tier(), ear::TrustTier::None);
    assert_eq!(world.notices(enclave.instance), []);
}

#[test]
fn a_wrong_activation_learns_nothing_and_gets_no_second_try() {
    let (world, machine) = trusted_machine();
    let (tpm, enclave) = (machine.boot(APPROVED), Enclave::first());
    let refusals = [(); 2].map(|()| {
        let challenge = tpm.challenge(&world).unwrap();
        let (binding, secret) = (enclave.binding(challenge.nonce), tpm.activate(&challenge));
        let evidence = tpm.evidence(&enclave, &binding, &binding);
        let refusal = world.verifier.attest(&evidence, &[0; 32], world.now()).unwrap_err();
        assert_eq!(code(world.verifier.attest(&evidence, &secret, world.now())), "NONCE_UNKNOWN");
        (challenge.nonce, secret, format!("{refusal}: {refusal:?}"))
    });
    let [(nonce, secret, words), (other_nonce, other_secret, other_words)] = refusals;
    assert!(nonce != other_nonce && secret != other_secret);
    assert_eq!(words, other_words);
}

#[test]
fn an_unapproved_image_is_refused_and_reported_once_to_the_owner_of_the_tpm() {
    let (world, machine) = trusted_machine();
    let (enclave, mut log) = enrol(&world, &machine.boot(APPROVED));
    let prior = world.verifier.status(enclave.instance).unwrap().attestation.attestation_id;

    let stranger = Machine::new(&world);
    let refusal = stranger.boot("other").attest(&world, &enclave.successor());
    assert_eq!(code(refusal), "REFERENCE_MISMATCH");
    assert_eq!(world.notices(enclave.instance), []);

    let (bystander, _) = world.enrolled();
    let tampered = machine.boot("other");
    for _ in 0..2 {
        assert_eq!(code(tampered.attest(&world, &bystander.successor())), "REFERENCE_MISMATCH");
    }
    assert_eq!(world.notices(bystander.instance), []);
    assert_eq!(world.notices(enclave.instance), [NoticeKind::AppraisalFailed]);
    assert!(log.witness(&world).unwrap().reattest);
    drop(tampered);

    let (tpm, enclave) = (machine.boot(APPROVED), enclave.rebooted());
    let certified = tpm.attest(&world, &enclave).unwrap();
    let notice = certified.certificate().notices.iter().next().unwrap();
    assert_eq!((notice.number, notice.prior_attestation_id.0), (1, Some(prior)));
    assert!(notice.detail.to_string().contains("the initramfs changed"), "{}", notice.detail);
    log.attested(&world, &enclave, &certified);
    assert!(!log.witness(&world).unwrap().reattest);
    assert!(tpm.attest(&world, &enclave).unwrap().certificate().notices.is_empty());
}

#[test]
fn an_image_counts_only_while_the_operator_approves_it() {
    let (world, machine) = trusted_machine();
    let (tpm, enclave) = (machine.boot(APPROVED), Enclave::first());
    let (signed, forged) = (corim(APPROVED, &operator()), corim(APPROVED, &new_key()));
    approve(&world, &machine, &[&forged], None);
    assert_eq!(code(tpm.attest(&world, &enclave)), "CORIM_SIGNATURE");
    approve(&world, &machine, &[&forged, &signed], Some(world.now()));
    tpm.attest(&world, &enclave).unwrap();
    world.wait(1);
    assert_eq!(code(tpm.attest(&world, &enclave)), "IMAGE_WITHDRAWN");
}

#[test]
fn crashes_look_like_no_attack_and_rollbacks_do() {
    let (world, machine) = trusted_machine();
    let tpm = machine.boot(APPROVED);
    let crashed = Enclave::first();
    tpm.attest(&world, &crashed).unwrap();
    let first = Enclave { boot_counter: 2, ..Enclave::first() };
    let mut log = Log::of(&first);
    resume(&world, &tpm, &first, &mut log);
    assert_eq!(code(world.verifier.status(crashed.instance)), "INSTANCE_UNKNOWN");

    // Two successors are certified and lost, and then the first key is unsealed again.
    let lost = first.successor().successor();
    tpm.attest(&world, &first.successor()).unwrap();
    tpm.attest(&world, &lost).unwrap();
    let back = Enclave { key: first.key.clone(), ..lost.rebooted() };
    let certified = tpm.attest(&world, &back).unwrap();
    let newest = certified.certificate().keys.iter().last().unwrap();
    assert_eq!(newest.public_key, first.key.public());
    let second = back.successor();
    resume(&world, &tpm, &second, &mut log);
    assert_eq!(world.notices(first.instance), []);

    let copied = Enclave { boot_counter: second.boot_counter, ..second.rebooted() };
    let older_disk = Enclave { key: first.key.clone(), ..second.rebooted() };
    let wiped_disk = Enclave { boot_counter: 99, ..Enclave::first() };
    let attacks = [
        (copied, "BOOT_COUNTER_ROLLBACK"),
        (older_disk, "KEY_RETIRED"),
        (wiped_disk, "MACHINE_BOUND"),
    ];
    for (earlier, (enclave, expected)) in attacks.into_iter().enumerate() {
        assert_eq!(code(tpm.attest(&world, &enclave)), expected);
        assert_eq!(world.notices(first.instance), vec![NoticeKind::RollbackRefused; earlier + 1]);
        resume(&world, &tpm, &second, &mut log);
    }
    tpm.attest(&world, &second.rebooted()).unwrap();
}

#[test]
fn another_machine_takes_an_instance_over_only_by_order() {
    let (world, machine) = trusted_machine();
    let spare = Machine::new(&world);
    let (old, new) = (machine.boot(APPROVED), spare.boot(APPROVED));
    let (enclave, mut log) = enrol(&world, &old);
    let successor = Enclave { boot_counter: 1, ..enclave.successor() };
    assert_eq!(code(new.attest(&world, &successor)), "MACHINE_NOT_ENROLLED");
    assert_eq!(code(new.attest(&world, &enclave)), "KEY_REUSED");

    world.order(world.draft(OrderKind::ReplaceMachine, enclave.instance)).unwrap();
    assert_eq!(code(new.attest(&world, &enclave.rebooted())), "KEY_PLANTED");
    assert_eq!(world.notices(enclave.instance), []);
    resume(&world, &new, &successor, &mut log);
    assert_eq!(code(old.attest(&world, &enclave.successor())), "MACHINE_NOT_ENROLLED");
    assert_eq!(code(old.attest(&world, &enclave.rebooted())), "MACHINE_NOT_ENROLLED");
    assert_eq!(world.notices(enclave.instance), [NoticeKind::MachineReplaced]);
}
