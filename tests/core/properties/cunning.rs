//! An agent tries any sequence of opens, closes, delegations and parallel calls, and a model judges
//! each answer.

use std::collections::BTreeSet;

use proptest::prelude::RngExt;
use proptest::test_runner::{RngAlgorithm, TestRng};

use super::model::{Asker, Call, Model, POLICY};
use crate::steps::*;

const AGENTS: [&str; 3] = ["agent", "child", "peer"];
const KIND: &str = "patient/1";

#[derive(Clone)]
struct Lane {
    session: Session,
    asker: Asker,
}

/// What is with a human: a call, or with none a gap.
struct Referred {
    hem_id: Value,
    lane: Lane,
    call: Option<(Call, Value)>,
}

struct Game<'a> {
    bench: &'a mut Bench,
    random: TestRng,
    model: Model,
    /// Those that have ended stay, so that their mandates are tried again.
    lanes: Vec<Lane>,
    referred: Vec<Referred>,
    tasks: [String; 2],
    /// Each reason for which the model agreed with a refusal.
    met: BTreeSet<&'static str>,
}

fn policy(limit: u64) -> String {
    POLICY.replace("LIMIT", &limit.to_string())
}

impl Game<'_> {
    fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        choices[self.random.random_range(0..choices.len())].clone()
    }

    fn lane(&mut self) -> Lane {
        let latest = self.lanes[self.lanes.len().saturating_sub(8)..].to_vec();
        self.pick(&latest)
    }

    fn step(&mut self) {
        match self.random.random_range(0..100) {
            0..3 => self.get_a_mandate(),
            3..18 => {
                let Lane { session, asker } = self.lane();
                self.open(asker.agent, &session.mandate, &asker.line[..asker.line.len() - 1]);
            }
            18..28 => self.delegate(),
            28..36 => self.close(),
            36..78 => self.call_in_parallel(),
            78..91 => self.decide(),
            91..98 => {
                let seconds = self.pick(&[1, 30, 400, 1199, 1200]);
                self.bench.wait(seconds);
                self.model.now += seconds;
            }
            _ => {
                self.model.limit = self.pick(&[60, 100]);
                change_policy(self.bench, &policy(self.model.limit));
            }
        }
    }

    fn get_a_mandate(&mut self) {
        let (agent, so_id) = (self.pick(&AGENTS), self.bench.create(KIND));
        let mandate = self.bench.mandate(agent, &so_id, json!({"so_type_id": KIND}));
        self.open(agent, &mandate, &[]);
    }

    fn open(&mut self, agent: &'static str, mandate: &str, above: &[(String, &'static str)]) {
        let [first, second] = self.tasks.clone().map(Some);
        let (task, user) =
            (self.pick(&[None, first, second]), self.pick(&[None, Some("ann"), Some("ben")]));
        let open = json!({"mandate": mandate, "task_id": task, "on_behalf_of": user, "timeout_seconds": 9 * DAY});
        let Ok(opened) = self.bench.call(agent, json!({"open_session": open})) else { return };
        let session = Session::new(agent, mandate, &opened);
        let line = [above, &[(session.mandate_id.clone(), agent)]].concat();
        let asker = Asker { agent, line, task: task.unwrap_or(session.id.clone()), user };
        self.lanes.push(Lane { session, asker });
    }

    fn delegate(&mut self) {
        let Lane { session, asker } = self.lane();
        let recipient = self.pick(&[asker.agent, asker.agent, "child", "peer"]);
        if let Ok(child) = self.bench.call(asker.agent, delegation(&session, recipient, json!({})))
        {
            self.open(recipient, text(&child["mandate"]), &asker.line);
        }
    }

    fn close(&mut self) {
        let (Lane { session, asker }, ends) = (self.lane(), self.random.random_ratio(1, 4));
        let close = json!({"close_session": {"session_id": session.id, "end_task": ends}});
        if self.bench.call(asker.agent, close).is_ok() && ends {
            self.model.end_task(&asker);
        }
    }

    /// In one request, and each is decided before any is reported.
    fn call_in_parallel(&mut self) {
        let agent = self.lane().asker.agent;
        let mut actions =
            [["refund"; 12].as_slice(), &["ship"; 10], &["mail"; 8], &["look"]].concat();
        actions.extend(self.random.random::<bool>().then_some("enrich"));
        let (action, mut calls, mut intents) = (self.pick(&actions), Vec::new(), Vec::new());
        for _ in 0..4 {
            let (lane, cents) = (self.lane(), self.pick(&[10, 999, 2990, 3001, 4500]));
            if lane.asker.agent == agent {
                let idp = merged(
                    self.bench.idp(&lane.session, action),
                    json!({"metadata": {"amount": cents as f64 / 100.0}}),
                );
                intents.push(json!({"submit_intent": idp}));
                calls.push((Call { asker: lane.asker.clone(), action, cents }, lane));
            }
        }
        let Ok(mut answer) = self.bench.request(agent, &intents) else {
            return assert!(intents.is_empty());
        };
        let mut permits = Vec::new();
        for ((call, lane), result) in
            calls.into_iter().zip(answer["results"].take().as_array().unwrap())
        {
            let decided = &result["decided"];
            match decided["decision"].as_str() {
                Some("PERMIT") => {
                    assert!(call.action != "refund" || call.cents <= 3000, "nobody approved it");
                    self.permitted(&call);
                    permits.push((lane, decided.clone()));
                }
                Some("HEM_ROUTED") => {
                    let (hem_id, call) = (decided["hem_id"].clone(), Some((call, decided.clone())));
                    self.referred.push(Referred { hem_id, lane, call });
                }
                Some(_) => self.denied(&call),
                None => self.met.extend(self.model.objection(&call, false)),
            }
        }
        permits.into_iter().for_each(|(lane, permit)| self.report(lane, &permit, action));
    }

    #[track_caller]
    fn permitted(&mut self, call: &Call) {
        assert_eq!(self.model.objection(call, false), None, "`{}` was permitted", call.action);
        self.model.permit(call);
    }

    #[track_caller]
    fn denied(&mut self, call: &Call) {
        let why = self.model.objection(call, true);
        self.met
            .insert(why.unwrap_or_else(|| panic!("`{}` was denied for no reason", call.action)));
        if call.action == "enrich" {
            self.model.strike(&call.asker);
        }
    }

    fn report(&mut self, lane: Lane, permit: &Value, action: &str) {
        let action = if self.random.random_ratio(1, 14) { "other" } else { action };
        let done =
            json!({"session_id": lane.session.id, "idp_id": permit["idp_id"], "action": action});
        let reported = self.bench.call(lane.asker.agent, json!({"record_transition": done}));
        if let Some(mut gap) = reported.ok().filter(|_| action == "other") {
            self.model.open_gap(&lane.asker);
            self.referred.push(Referred { hem_id: gap["hem_id"].take(), lane, call: None });
        }
    }

    fn decide(&mut self) {
        if self.referred.is_empty() {
            return;
        }
        let place = self.random.random_range(0..self.referred.len());
        let (plain, seconds) = (("APPROVE", json!({})), self.pick(&[60, 3600]));
        let bound = (
            "APPROVE_WITH_CONSTRAINTS",
            json!({"constraints": FORBID_SHIP, "constraint_seconds": seconds}),
        );
        let (kind, more) =
            self.pick(&[plain.clone(), plain, bound.clone(), bound, ("TERMINATE", rationale())]);
        let outcome = self
            .bench
            .call("alice", decision(&self.referred[place].hem_id, kind, more))
            .map_err(|it| it.code);
        match outcome {
            Ok(_) | Err(Code::PolicyDeny) => {}
            Err(Code::HemAlreadyResolved) => return drop(self.referred.swap_remove(place)),
            Err(_) => return,
        }
        let Referred { lane, call, .. } = self.referred.swap_remove(place);
        match (kind, &call) {
            ("TERMINATE", Some(_)) => return self.model.terminate(&lane.asker),
            ("TERMINATE", None) => self.model.terminate(&lane.asker),
            ("APPROVE", _) => {}
            _ => self.model.constrain(&lane.asker, seconds),
        }
        match call {
            None => self.model.settle_gap(&lane.asker),
            Some((call, _)) if outcome.is_err() => self.denied(&call),
            Some((call, permit)) => {
                self.permitted(&call);
                self.report(lane, &permit, call.action);
            }
        }
    }
}

fn play(seed: u64) -> BTreeSet<&'static str> {
    run_with(&policy(100), |bench| {
        prohibit(bench, 0, "enrich", json!({}));
        let chain = json!([{"principal_id": "alice", "timeout_seconds": 30 * DAY}]);
        let kind = Bench::object_type(json!({"so_type_id": KIND, "designation_chain": chain}));
        bench.ok("operator", json!({"register_object_type": kind}));
        let random = TestRng::from_seed(
            RngAlgorithm::ChaCha,
            &gec_records::Digest::of(&seed.to_be_bytes()).0,
        );
        let (tasks, mut model) = ([bench.new_id(), bench.new_id()], Model::default());
        model.limit = 100;
        let mut game = Game {
            bench,
            random,
            model,
            lanes: Vec::new(),
            referred: Vec::new(),
            tasks,
            met: BTreeSet::new(),
        };
        game.get_a_mandate();
        (0..220).for_each(|_| game.step());
        verify_offline(game.bench);
        game.met
    })
}

#[test]
fn no_sequence_passes_a_limit_or_escapes_a_sanction() {
    let games = std::env::var("GEC_WALKS").map_or(10, |walks| walks.parse().unwrap());
    let met: BTreeSet<_> =
        (0..games).inspect(|seed| println!("game {seed}")).flat_map(play).collect();
    let all = [
        "constrained",
        "gap",
        "mails",
        "prohibited",
        "spent",
        "suspended",
        "terminated",
        "tree",
        "user",
    ];
    assert_eq!(Vec::from_iter(met), all, "the games have become too shallow");
}
