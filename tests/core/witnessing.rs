//! What is witnessed before it is released, and how long the rest may wait.

use gec_records::Digest;
use gec_records::buffer::collect;
use gec_records::checkpoint::{Checkpoint, Origin};
use gec_records::entry::{Entry, is_private};
use gec_records::event::rules;
use gec_records::json::Encode;
use gec_records::outline::Outline;

use crate::steps::*;

const WITNESSES: [&str; 3] = ["w1", "w2", "w3"];

fn anchor(bench: &mut Bench, threshold: usize, witnesses: &[&str]) {
    let witness = |name: &&str| json!({"name": name, "key": key(name).public().to_string()});
    let witnesses: Vec<_> = witnesses.iter().map(witness).collect();
    let mut anchors: Value = serde_json::from_slice(&bench.image.anchors).unwrap();
    anchors["version"] = 2.into();
    anchors["witnessing"] =
        json!({"window_seconds": 30, "threshold": threshold, "witnesses": witnesses});
    bench.image.anchors = canonical(&anchors);
    bench.image.anchors_hash = Digest::of(&bench.image.anchors);
}

fn is_held(answer: Answer) -> bool {
    matches!(answer, Answer::Held(Code::WitnessPending))
}

fn is_intent_held(bench: &mut Bench, session: &Session, action: &str) -> bool {
    let intent = intent(bench, session, action);
    is_held(bench.submit("agent", intent))
}

fn status(session: &Session) -> Value {
    json!({"session_status": {"session_id": session.id}})
}

#[test]
fn no_permit_is_given_past_the_window_and_outcomes_and_revocations_are_still_recorded() {
    run(|bench| {
        anchor(bench, 0, &[]);
        bench.restart();
        let (first, second) = (bench.open("agent"), bench.open("peer"));
        bench.settle();
        bench.skip(3600 / 2);
        bench.verifier_is_up = false;
        bench.act(&second, "look");
        bench.skip(30);
        let permit = bench.intend(&first, "look");
        assert_eq!(permit["decision"], "PERMIT");

        bench.skip(1);
        let late = intent(bench, &second, "look");
        assert_eq!(bench.refused("peer", late), Code::WitnessOverdue);
        assert_eq!(code(bench.command(Command::Ready)), Code::WitnessOverdue);
        assert_eq!(bench.report(&first, &permit, "look")["match_result"], "MATCHED");
        let revoke = json!({"remove_principal": {"principal_id": "agent"}});
        assert!(is_held(bench.submit("operator", revoke)));
        assert_eq!(bench.last("ALE_SESSION_REVOKED")["session_id"], first.id);

        bench.verifier_is_up = true;
        bench.settle();
        bench.act(&second, "look");
    });
}

#[test]
fn host_cannot_keep_the_window_open_with_old_checkpoints() {
    run(|bench| {
        anchor(bench, 0, &[]);
        bench.restart();
        let session = bench.open("agent");
        let old = bench.witness().checkpoint;
        bench.act(&session, "look");
        bench.checkpoint();
        bench.skip(31);
        bench.command(Command::Witnessed { checkpoint: old.as_bytes() }).unwrap();
        let late = intent(bench, &session, "look");
        assert_eq!(bench.refused("agent", late), Code::WitnessOverdue);
    });
}

#[test]
fn a_permit_that_is_irreversible_approved_or_asked_for_is_witnessed_before_it_is_released() {
    let policies =
        format!(r#"{POLICIES} @witnessed permit (principal, action == Action::"wire", resource);"#);
    run_with(&policies, |bench| {
        let [plain, paying, wiring, refunding] = [(); 4].map(|()| bench.open("agent"));
        bench.act(&paying, "reserve");
        let routed = bench.intend(&refunding, "refund");
        assert!(!is_intent_held(bench, &plain, "look"));
        assert!(is_intent_held(bench, &paying, "pay"));
        assert!(is_intent_held(bench, &wiring, "wire"));
        assert!(is_held(bench.submit("alice", decision(&routed["hem_id"], "APPROVE", json!({})))));
        // Nor can the agent learn of one by asking.
        for session in [&paying, &wiring, &refunding] {
            assert!(is_held(bench.submit("agent", status(session))));
        }
        assert_eq!(bench.ok("agent", status(&refunding))["phase"], "PERMITTED");
    });
}

#[test]
fn nothing_is_acknowledged_until_the_verifier_and_the_threshold_have_seen_the_boot() {
    run(|bench| {
        anchor(bench, 2, &WITNESSES);
        let from = bench.entries.len();
        bench.settle();
        bench.verifier_is_up = false;
        bench.restart();
        assert!(is_held(bench.submit("operator", json!({"create_object": {"so_type_id": ORDER}}))));
        let (entry, note, now) = (bench.last_request(), bench.checkpoint(), bench.now);
        let verified = bench.verifier.witness(&note, &bench.lines(from), now).unwrap().checkpoint;
        let head = Checkpoint::parse(&note).unwrap().head;
        let cosigned = |note: &[u8], signers: &[(&str, &str)]| {
            let checkpoint = Checkpoint::parse(note).unwrap();
            let line = |(name, by): &(&str, &str)| {
                collect(|out| checkpoint.write_cosignature(name, &key(by), now, out))
            };
            [note.to_vec(), signers.iter().flat_map(line).collect()].concat()
        };
        let quorum = [("w1", "w1"), ("w3", "w3")];
        let elsewhere = Origin { instance: bench.instance, epoch: 1 };
        let elsewhere = collect(|out| elsewhere.vouch(head, &key("verifier"), now, out));
        for short in [
            cosigned(verified.as_bytes(), &[]),
            cosigned(verified.as_bytes(), &[("w1", "w1"), ("w1", "w1")]),
            cosigned(verified.as_bytes(), &[("w1", "w1"), ("w2", "host")]),
            cosigned(&note, &quorum),
            cosigned(&elsewhere, &quorum),
        ] {
            let refusal = bench.command(Command::Witnessed { checkpoint: &short }).unwrap_err();
            assert_eq!(refusal.code, Code::RecordInvalid);
            assert!(is_held(bench.handle(Command::Acknowledge { entry: &entry })));
        }
        bench
            .command(Command::Witnessed { checkpoint: &cosigned(verified.as_bytes(), &quorum) })
            .unwrap();
        bench.command(Command::Acknowledge { entry: &entry }).unwrap();
    });
}

#[test]
fn anchors_whose_threshold_means_less_than_it_says_do_not_boot() {
    run(|bench| {
        for (threshold, witnesses) in
            [(0, &WITNESSES[..]), (4, &WITNESSES), (2, &["w1", "w1"]), (1, &["verifier"])]
        {
            anchor(bench, threshold, witnesses);
            assert_eq!(Guest::boot(&bench.image).err().unwrap().code, Code::AnchorsMismatch);
        }
    });
}

#[test]
fn an_enclave_that_has_logged_its_stop_does_nothing_more() {
    run(|bench| {
        let session = bench.open("agent");
        bench.command(Command::Stop).unwrap();
        let intent = intent(bench, &session, "look");
        assert_eq!(bench.submit("agent", intent).done().unwrap_err().code, Code::Unavailable);
        assert_eq!(bench.command(Command::Tick).unwrap_err().code, Code::Unavailable);
        bench.witness();
        assert_eq!(bench.entries.last().unwrap().kind.as_str(), "ENCLAVE_STOPPED");
    });
}

#[test]
fn the_verifier_needs_no_arguments_and_the_host_cannot_hide_what_it_must_read() {
    run(|bench| {
        bench.settle();
        let from = bench.entries.len();
        let session = bench.open("agent");
        bench.act(&session, "look");
        let note = bench.checkpoint();
        let sent = |hides: &dyn Fn(&Entry<'_>) -> bool| {
            let line = |logged: &gec_tests::Logged| {
                let entry @ Entry { entry_id, sequence, payload_hash, .. } =
                    Entry::from_line(&logged.line).unwrap();
                assert_eq!(
                    is_private(entry_id),
                    logged.kind.rules().verifier == rules::Verifier::Hashed
                );
                if hides(&entry) {
                    Outline { entry_id, sequence, payload_hash }.to_json()
                } else {
                    logged.line.clone()
                }
            };
            bench.entries[from..].iter().map(line).collect::<Vec<_>>().join(&b'\n')
        };
        let refusal = bench.verifier.witness(&note, &sent(&|_| true), bench.now).unwrap_err();
        assert!(refusal.to_string().contains("payload"), "{refusal}");
        let honest = sent(&|entry| Outline::of(entry).is_some());
        assert!(!String::from_utf8_lossy(&honest).contains("look"));
        bench.verifier.witness(&note, &honest, bench.now).unwrap();
    });
}
