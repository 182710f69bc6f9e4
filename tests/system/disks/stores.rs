//! Faults in the services' stores, while agents work.

use super::agents::Agents;
use super::disk::{Calls, Fault, Mishap, Struck};
use super::machine::Machine;

pub struct Store {
    pub name: &'static str,
    user: &'static str,
    paths: &'static [&'static str],
    /// About how many calls, and how many syncs, one change to it takes.
    calls: u64,
    syncs: u64,
    /// How many requests may pass without a strike before the host is stopped. Some calls are made
    /// only as it stops or starts.
    requests: u64,
    /// A command without which it does not change.
    after: Option<&'static str>,
    /// How often it is chosen, beside a command's once.
    pub weight: usize,
}

const fn store(name: &'static str, user: &'static str, paths: &'static [&'static str]) -> Store {
    Store { name, user, paths, calls: 4, syncs: 2, requests: 24, after: None, weight: 8 }
}

pub const STORES: &[Store] = &[
    Store {
        syncs: 3,
        ..store("journal", "host", &["deployment/host/journal", "deployment/host$"])
    },
    Store {
        calls: 8,
        syncs: 4,
        ..store("segments", "host", &["deployment/host/segments", "deployment/host/unsealed"])
    },
    Store {
        calls: 40,
        syncs: 1,
        requests: 8,
        ..store("index", "host", &["deployment/host/index"])
    },
    Store {
        syncs: 1,
        requests: 1,
        weight: 2,
        ..store("snapshot", "host", &["deployment/host/snapshot", "deployment/host/.tmp"])
    },
    Store {
        after: Some("key rotate gec"),
        calls: 6,
        syncs: 4,
        weight: 1,
        ..store("sealed key", "host", &["deployment/host/.tmp", "deployment/host$"])
    },
    Store {
        syncs: 0,
        weight: 16,
        ..store("tree, checkpoint", "host", &["deployment/host/tree", "deployment/host/checkpoint"])
    },
    Store { calls: 12, ..store("vault", "host", &["deployment/vault", "deployment/master"]) },
    Store { calls: 16, weight: 24, ..store("verifier", "verifier", &[""]) },
    Store { weight: 24, ..store("witness", "witness", &[""]) },
    Store { calls: 12, weight: 24, ..store("transparency", "transparency", &[""]) },
];

impl Store {
    pub fn can_suffer(&self, mishap: Mishap) -> bool {
        mishap != Mishap::FailedSync || self.syncs > 0
    }

    /// Returns once the fault has struck.
    pub fn strike(&self, mishap: Mishap, machine: &mut Machine, agents: &Agents) -> Struck {
        if let Some(command) = self.after {
            machine.disk.state().arm(None);
            machine.hold_host();
            assert!(machine.operate(command));
            machine.is_host_held = false;
        }
        let dice = &mut machine.dice;
        let calls = mishap.calls(self.syncs > 1 && dice.one_in(2));
        let spared = dice.below(if calls == Calls::Syncs { self.syncs } else { self.calls });
        let lasts = if mishap == Mishap::FullDisk { 1 + dice.below(3) } else { 1 };
        machine.arm(Fault { mishap, user: self.user, paths: self.paths, calls, spared, lasts });

        agents.want(true);
        let mut since = agents.answered();
        machine.until(&format!("a call to the {}", self.name), |machine| {
            let has_struck = machine.disk.state().struck.is_some();
            if !has_struck && agents.answered() >= since + self.requests && machine.has_host() {
                machine.stop_host();
                since = agents.answered();
            }
            has_struck
        });
        agents.want(false);
        machine.has_vault_failed |= self.name == "vault" && mishap != Mishap::PowerCut;
        machine.disk.state().struck.clone().unwrap()
    }
}
