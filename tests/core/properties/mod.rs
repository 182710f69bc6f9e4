//! What holds for any sequence of requests and commands. `GEC_WALKS` sets how many walks are taken.

mod cunning;
mod model;
mod noise;
mod protect;
mod walk;

use gec_records::Uuid;
use gec_records::entry::Chain;
use gec_records::event::EventType;
use gec_records::key::Ed25519;

use crate::steps::*;
use walk::Walk;

/// The tables in a snapshot, less the fields that say where the log ends and what boots it has had.
pub fn tables(bench: &mut Bench) -> Vec<u8> {
    type Position = (usize, Chain, Option<Uuid>, Option<(Ed25519, Uuid)>, gec_records::Digest);
    let (snapshot, _) = bench.snapshot();
    let version = snapshot.iter().position(|byte| *byte == b'\n').unwrap() + 1;
    let signed = &snapshot[version + 32..snapshot.len() - 64];
    postcard::take_from_bytes::<Position>(signed).unwrap().1.to_vec()
}

/// Returns the types of the entries that the walk made.
fn check_walk(seed: u64) -> Vec<&'static str> {
    run(|bench| {
        let mut walk = Walk::new(bench, seed);
        (0..170).for_each(|_| walk.step());
        let snapshot = walk.snapshot;
        (bench.verifier_is_up, bench.transparency_is_up) = (true, true);
        bench.wait(0);
        bench.renew();
        bench.settle();

        let live = tables(bench);
        for from in [snapshot, (Vec::new(), 0)] {
            bench.restart_from(&from);
            assert!(tables(bench) == live, "the state differs when replayed from entry {}", from.1);
        }
        for logged in bench.entries.iter().filter(|l| l.kind.as_str() == "KERNEL_AUDIT_ANOMALY") {
            let opening =
                bench.entries.iter().find(|first| first.session() == logged.session()).unwrap();
            assert_eq!(opening.entry["payload"]["reported_by"], "source", "{}", logged.record());
        }
        verify_offline(bench);
        if seed.is_multiple_of(4) {
            bench.wait(367 * DAY);
            bench.expire();
            bench.restart();
            verify_offline(bench);
        }
        bench.types_since(0)
    })
}

#[test]
fn any_sequence_of_requests_leaves_a_log_that_replays_and_verifies() {
    let walks = std::env::var("GEC_WALKS").map_or(8, |walks| walks.parse().unwrap());
    let mut unreached: Vec<_> = EventType::ALL.iter().map(|kind| kind.as_str()).collect();
    for seed in 0..walks {
        println!("walk {seed}");
        let reached = check_walk(seed);
        unreached.retain(|kind| !reached.contains(kind));
    }
    println!("never reached: {unreached:?}");
    assert!(unreached.len() < EventType::ALL.len() / 4, "the walks have become too shallow");
}

#[test]
fn the_deepest_metadata_that_is_accepted_still_verifies() {
    run(|bench| {
        let session = bench.open("agent");
        let around = ["claims", "operations", "operation", "idp"].len();
        let deepest =
            (around..gec_records::json::MAX_DEPTH).fold(json!(1), |inner, _| json!({"a": inner}));
        let mut submit = |metadata| {
            let idp = merged(bench.idp(&session, "refund"), json!({"metadata": metadata}));
            bench.call("agent", json!({"submit_intent": idp}))
        };
        assert_eq!(code(submit(json!({"a": deepest}))), Code::RequestMalformed);
        submit(deepest).unwrap();
        bench.close(&session);
        verify_offline(bench);
    });
}

#[test]
fn a_log_with_one_lapse_upon_another_verifies() {
    run(|bench| {
        bench.open("agent");
        for agent in ["agent", "gec"] {
            bench.lapse();
            bench.submit("operator", recovery(agent, "KIA_REATTESTATION"));
            bench.renew();
        }
        bench.verifier_is_up = false;
        bench.lapse();
        bench.verifier_is_up = true;
        bench.settle();
        bench.recover_from_lapse("gec");
        bench.ok("operator", restoration("agent", json!({})));
        let session = bench.open("agent");
        bench.act(&session, "read");
        verify_offline(bench);
    });
}
