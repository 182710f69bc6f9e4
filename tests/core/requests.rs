//! Authentication, replay, batches and acknowledgements.

use gec_records::Base64;
use gec_records::buffer::collect;
use gec_records::signature::Field;
use p256::ecdsa::signature::Signer;

use crate::steps::*;

fn create() -> Value {
    json!({"create_object": {"so_type_id": ORDER}})
}

fn signed(bench: &mut Bench, changes: Value) -> String {
    let claims = merged(bench.claims(&[create()]), changes);
    sign("gec-request+jwt", "operator", &key("operator"), &claims)
}

#[test]
fn host_cannot_speak_for_a_principal() {
    run(|bench| {
        let (claims, size) = (bench.claims(&[create()]), bench.entries.len());
        for (kid, signer) in [("operator", "host"), ("stranger", "stranger"), ("operator", "agent")]
        {
            let forged = sign("gec-request+jwt", kid, &key(signer), &claims);
            assert_eq!(code(bench.send(&forged)), Code::Unauthenticated);
        }
        assert_eq!(bench.entries.len(), size, "a stranger leaves no entry");
        bench.send(&sign("gec-request+jwt", "operator", &key("operator"), &claims)).unwrap();
    });
}

#[test]
fn another_kind_of_token_is_not_a_request() {
    run(|bench| {
        let claims = bench.claims(&[create()]);
        let mandate = sign("mandate+jwt", "operator", &key("operator"), &claims);
        assert_eq!(code(bench.send(&mandate)), Code::RequestMalformed);
        // Unsigned, it counts as a forgery, and does not show that the name is registered.
        let forged = sign("mandate+jwt", "operator", &key("stranger"), &claims);
        for forged in [format!("{forged}!"), forged] {
            assert_eq!(code(bench.send(&forged)), Code::Unauthenticated);
        }
        assert_eq!(code(bench.send("not.a.token")), Code::RequestMalformed);
    });
}

#[test]
fn a_request_is_for_one_instance_and_one_time() {
    run(|bench| {
        let now = bench.now.seconds();
        for (changes, refusal) in [
            (json!({"aud": key("other").id().to_string()}), Some(Code::WrongAudience)),
            (json!({"iat": now - 301}), Some(Code::RequestExpired)),
            (json!({"iat": now + 61}), Some(Code::RequestExpired)),
            (json!({"operations": []}), Some(Code::RequestMalformed)),
            (json!({"iat": now - 300}), None),
            (json!({"iat": now + 60}), None),
        ] {
            let token = signed(bench, changes);
            assert_eq!(bench.send(&token).err().map(|refusal| refusal.code), refusal);
        }
    });
}

#[test]
fn a_retry_has_no_second_effect_and_gets_the_same_acknowledgement() {
    run(|bench| {
        let token = signed(bench, json!({}));
        let (first, entry) = (bench.send(&token).unwrap(), bench.last_request());
        bench.restart();
        assert_eq!(code(bench.send(&token)), Code::RequestReplayed);
        assert_eq!(bench.records("SO_CREATED").len(), 1);
        let again = bench.command(Command::Acknowledge { entry: &entry }).unwrap();
        assert_eq!(again, canonical(&first));
    });
}

#[test]
fn an_acknowledgement_is_signed_and_names_its_entry() {
    run(|bench| {
        let acknowledgement = bench.request("operator", &[create()]).unwrap();
        assert!(is_signed(&acknowledgement, Field::Kernel, &bench.image.signer()));
        let entry = &bench.entries.last().unwrap().entry;
        has(
            &acknowledgement,
            json!({"sequence": entry["sequence"], "chain_hash": entry["chain_hash"]}),
        );
    });
}

#[test]
fn host_cannot_get_an_entry_of_its_own_acknowledged() {
    run(|bench| {
        bench.refused("agent", create());
        let honest = bench.last_request();
        let changed = edited(&honest, "FORBIDDEN", "CONFLICT");
        assert_eq!(
            code(bench.command(Command::Acknowledge { entry: &changed })),
            Code::RecordInvalid
        );

        let mut forged = bench.entries.last().unwrap().clone();
        forged.line = changed;
        let before = &bench.entries[..bench.entries.len() - 1];
        let rehashed = rechained(&[before, &[forged]].concat()).pop().unwrap().line;
        let answer = bench.command(Command::Acknowledge { entry: &rehashed });
        assert_eq!(code(answer), Code::RequestReplayed);
        bench.command(Command::Acknowledge { entry: &honest }).unwrap();
    });
}

#[test]
fn each_operation_of_a_batch_has_its_own_result() {
    run(|bench| {
        let batch =
            [create(), json!({"delete_entry": {}}), json!({"list_escalations": {}}), create()];
        let results = bench.request("operator", &batch).unwrap()["results"].clone();
        assert_eq!(results[1]["refused"]["code"], "OPERATION_INVALID");
        assert_eq!(results[2]["refused"]["code"], "FORBIDDEN");
        let created = bench.records("SO_CREATED");
        assert_eq!(results[0]["created"]["id"], created[0]["so_id"]);
        assert_eq!(results[3]["created"]["id"], created[1]["so_id"]);
    });
}

#[test]
fn a_caller_may_sign_with_es256_and_a_varied_signature_is_a_replay() {
    let encode = |bytes: &[u8]| {
        String::from_utf8(collect(|out| Base64::Plain(bytes).write_encoded(out))).unwrap()
    };
    run(|bench| {
        let secret = p256::ecdsa::SigningKey::from_slice(&[7; 32]).unwrap();
        let point = secret.verifying_key().to_sec1_point(false);
        let (x, y) = point.as_bytes()[1..].split_at(32);
        let jwk = json!({"kty": "EC", "crv": "P-256", "x": encode(x), "y": encode(y)});
        let new = json!({"principal_id": "carol", "principal_type": "HEM", "key": jwk});
        bench.ok("operator", json!({"register_principal": new}));

        let header = canonical(&json!({"alg": "ES256", "typ": "gec-request+jwt", "kid": "carol"}));
        let text =
            format!("{}.{}", encode(&header), encode(&canonical(&bench.claims(&[create()]))));
        let signature: p256::ecdsa::Signature = secret.sign(text.as_bytes());
        let acknowledgement =
            bench.send(&format!("{text}.{}", encode(&signature.to_bytes()))).unwrap();
        assert!(acknowledgement["results"][0]["created"].is_object());

        let (r, s) = signature.split_scalars();
        let varied = p256::ecdsa::Signature::from_scalars(r, -s).unwrap();
        let replay = bench.send(&format!("{text}.{}", encode(&varied.to_bytes())));
        assert_eq!(code(replay), Code::RequestReplayed);
    });
}

#[test]
fn a_revocation_takes_effect_at_once_and_only_its_acknowledgement_waits() {
    run(|bench| {
        let session = bench.open("agent");
        bench.verifier_is_up = false;
        assert_eq!(
            bench.refused("operator", revocation(&session, json!({}))),
            Code::WitnessPending
        );
        let entry = bench.last_request();
        assert_eq!(bench.refused("agent", opening(&session.mandate)), Code::MandateRevoked);

        bench.verifier_is_up = true;
        bench.settle();
        bench.command(Command::Acknowledge { entry: &entry }).unwrap();
    });
}

#[test]
fn host_cannot_release_an_acknowledgement_without_the_witness() {
    run(|bench| {
        let old = bench.witness().checkpoint;
        assert_eq!(
            bench.submit("operator", suspension("agent", json!({}))),
            Answer::Held(Code::WitnessPending)
        );
        let (entry, note) = (bench.last_request(), bench.checkpoint());
        let parsed = gec_records::checkpoint::Checkpoint::parse(&note).unwrap();
        let forged = collect(|out| parsed.cosign(&key("host"), bench.now, out));
        for checkpoint in [&note, &forged] {
            assert_eq!(code(bench.command(Command::Witnessed { checkpoint })), Code::RecordInvalid);
        }
        bench.command(Command::Witnessed { checkpoint: old.as_bytes() }).unwrap();
        assert_eq!(
            bench.handle(Command::Acknowledge { entry: &entry }),
            Answer::Held(Code::WitnessPending)
        );
        bench.witness();
        bench.command(Command::Acknowledge { entry: &entry }).unwrap();
    });
}
