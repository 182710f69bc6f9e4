//! The anchors, the policy, the verifier's result and the clock.

use gec_records::Digest;
use gec_records::jws::Jws;

use crate::steps::*;

fn certify(bench: &mut Bench, result: &str) -> Result<Vec<u8>, Refusal> {
    bench.command(Command::Certify { result: result.as_bytes() })
}

fn claims(token: &str) -> Value {
    let mut claims = Vec::new();
    Jws::parse(token.as_bytes()).unwrap().unverified_claims(&mut Vec::new(), &mut claims).unwrap();
    serde_json::from_slice(&claims).unwrap()
}

#[test]
fn host_cannot_swap_the_trust_anchors_or_the_policy() {
    let refusal = |image: &Image| Guest::boot(image).err().map(|refusal| refusal.code);
    let honest = Image::new(POLICIES);
    let [verifier, host] = ["verifier", "host"].map(|name| key(name).public().to_string());
    let anchors = edited(&honest.anchors, &verifier, &host);
    assert_eq!(refusal(&Image { anchors, ..honest.clone() }), Some(Code::AnchorsMismatch));
    for (typ, signer) in [("gec-policy+jwt", "host"), ("gec-request+jwt", "operator")] {
        let policy = sign(typ, "operator", &key(signer), &claims(&honest.policy));
        assert_eq!(refusal(&Image { policy, ..honest.clone() }), Some(Code::PolicyInvalid));
    }
    assert_eq!(refusal(&honest), None);
}

#[test]
fn the_binding_holds_the_key_and_the_policys_hash() {
    let bench = Bench::new(POLICIES);
    let evidence: Value =
        serde_json::from_slice(bench.entries[0].attachment.as_ref().unwrap()).unwrap();
    let key = bench.image.signer();
    has(
        &evidence["binding"],
        json!({"public_key": key.public().to_string(), "gec_instance_id": key.id().to_string()}),
    );
    has(
        &evidence["binding"],
        json!({
            "key_origin": "generated",
            "cedar_policy_hash": Digest::of(POLICIES.as_bytes()).to_string(),
        }),
    );
    assert_eq!(bench.last("POLICY_LOADED")["policies"], POLICIES);
}

#[test]
fn nothing_is_served_or_signed_before_the_result_and_the_log() {
    let mut bench = Bench::unattested(POLICIES);
    let token = bench.token("operator", &[json!({"query_disclosure": {}})]);
    let early =
        [Command::Request { token: token.as_bytes() }, Command::Checkpoint, Command::Snapshot];
    for command in early.into_iter().chain([Command::Resume { checkpoint: &[] }]) {
        assert_eq!(code(bench.command(command)), Code::WrongPhase);
    }
    bench.attest().unwrap();
    early
        .into_iter()
        .for_each(|command| assert_eq!(code(bench.command(command)), Code::WrongPhase));
    bench.resume(&[], 0, &[]).unwrap();
    bench.settle();
    early.into_iter().for_each(|command| drop(bench.command(command).unwrap()));
    assert_eq!(code(bench.command(Command::Replay { entries: &[] })), Code::WrongPhase);
}

#[test]
fn a_forged_replayed_or_late_result_is_refused() {
    let mut bench = Bench::unattested(POLICIES);
    let (old, fresh) = (bench.appraise().result, bench.appraise().result);
    let forged = sign("JWT", "verifier", &key("host"), &claims(&fresh));
    for result in [&old, &forged] {
        assert_eq!(code(certify(&mut bench, result)), Code::ResultInvalid);
    }
    bench.skip(31);
    assert_eq!(code(certify(&mut bench, &fresh)), Code::ResultInvalid);

    let timely = bench.appraise().result;
    bench.skip(30);
    certify(&mut bench, &timely).unwrap();
    bench.resume(&[], 0, &[]).unwrap();
    assert_eq!(code(certify(&mut bench, &timely)), Code::ResultInvalid);
}

#[test]
fn no_l3_label_is_given_without_an_affirming_result() {
    let mut bench = Bench::unattested(POLICIES);
    bench.guest = Guest::boot(&Image { attested: true, ..bench.image.clone() }).unwrap();
    let result = bench.appraise().result;
    assert_eq!(code(certify(&mut bench, &result)), Code::ResultInvalid);

    let mut affirming = claims(&result);
    affirming["submods"]["gec"]["ear_status"] = json!("affirming");
    certify(&mut bench, &sign("JWT", "verifier", &key("verifier"), &affirming)).unwrap();
    bench.resume(&[], 0, &[]).unwrap();
    assert_eq!(bench.last("ENCLAVE_ATTESTED")["kernel_signature"]["label"], "L3");

    // The real verifier did not issue that result, so its cosignature is forged too.
    let note = bench.checkpoint();
    let note = gec_records::checkpoint::Checkpoint::parse(&note).unwrap();
    let cosigned =
        gec_records::buffer::collect(|out| note.cosign(&key("verifier"), bench.now, out));
    bench.command(Command::Witnessed { checkpoint: &cosigned }).unwrap();
    bench.populate();
    let so_id = bench.create(ORDER);
    let low = bench.mandate("agent", &so_id, json!({"mandate_ceiling": 2}));
    assert_eq!(bench.refused("agent", opening(&low)), Code::MandateInvalid);
    bench.open("agent");
}

#[test]
fn a_new_policy_takes_effect_and_an_older_one_cannot_come_back() {
    run(|bench| {
        let session = bench.open("agent");
        bench.image.set_policy(2, FORBID_SHIP);
        bench.verifier_is_up = false;
        bench.restart();
        let read = intent(bench, &session, "read");
        bench.submit("agent", read);
        assert_eq!(bench.last("CEDAR_DENY_RECORDED")["deny_code"], "POLICY_DENY");

        // The verifier has not witnessed version 2, so only the core stands in the way.
        let note = bench.checkpoint();
        for version in [1, 2] {
            bench.image.set_policy(version, POLICIES);
            bench.reboot().unwrap();
            assert_eq!(code(bench.resume(&[], 0, &note)), Code::PolicyRolledBack);
        }
        bench.image.set_policy(3, POLICIES);
        bench.reboot().unwrap();
        bench.resume(&[], 0, &note).unwrap();
        bench.verifier_is_up = true;
        bench.act(&session, "read");
    });
}

#[test]
fn time_comes_from_the_verifier_and_never_runs_backwards() {
    run(|bench| {
        let start = bench.now;
        bench.wait(100);
        let latest = bench.after(0);
        bench.create(ORDER);
        bench.now = start;
        bench.restart();
        bench.create(ORDER);
        assert_eq!(bench.entries.last().unwrap().entry["timestamp"], latest);

        bench.now = start.plus_seconds(5000);
        bench.restart();
        assert_eq!(bench.entries.last().unwrap().entry["timestamp"], bench.after(0));
    });
}
