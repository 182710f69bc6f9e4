//! Faults in the operator's commands.

use std::collections::BTreeMap;
use std::sync::Mutex;

use super::agents::Agents;
use super::disk::{Calls, Fault, Mishap, OPERATOR, Struck};
use super::machine::Machine;
use super::platter::contents;

pub struct Command {
    pub line: &'static str,
    /// Gives it something to do.
    prepare: fn(&mut Machine, &Agents),
    /// What must not change in a power cut that comes after it has succeeded. Where this is empty,
    /// it is the audit that holds the command to its word.
    writes: &'static [&'static str],
    /// What must not come back.
    removes: &'static [&'static str],
}

const ANCHORS: &str = "deployment/anchors.json";
const TRUST: &str = "deployment/trust.json";
const POLICY: &str = "deployment/policy.jwt";
const SEALED_KEY: &str = "deployment/host/sealed-key";
const BACKUP: &str = "elsewhere/backup";
const BACK_UP: &str = "backup ./elsewhere/backup";
const MOVE: &str = "segments --move-to ./elsewhere/shelf --before 2999-01-01";

const fn command(line: &'static str, writes: &'static [&'static str]) -> Command {
    Command { line, prepare: |_, _| {}, writes, removes: &[] }
}

pub const COMMANDS: &[Command] = &[
    command("policy set", &[POLICY]),
    command("key rotate operator", &["deployment/keys/operator.pem", ANCHORS, TRUST, POLICY]),
    command("key rotate verifier", &["deployment/verifier/key.pem", ANCHORS, TRUST]),
    command("key rotate transparency", &["deployment/transparency/key.pem", ANCHORS, TRUST]),
    Command { removes: &[SEALED_KEY], ..command("key rotate gec", &[]) },
    Command { removes: &[SEALED_KEY], ..command("replace-machine --reason test", &[]) },
    command("party accept --witness-window 601", &[ANCHORS]),
    command("vault rotate", &[]),
    command("vault revoke", &[]),
    Command { prepare: |machine, _| machine.remove(BACKUP), ..command(BACK_UP, &[BACKUP]) },
    Command { prepare: lose_journal_and_vault, ..command("restore ./elsewhere/backup", &[]) },
    Command { prepare: fill_a_segment, ..command(MOVE, &[]) },
    Command { prepare: move_a_segment, ..command("segments --bring-back", &[]) },
];

/// The host stays stopped until they are restored.
fn lose_journal_and_vault(machine: &mut Machine, _: &Agents) {
    machine.hold_host();
    machine.remove(BACKUP);
    assert!(machine.operate(BACK_UP));
    for name in ["host/journal", "host/unsealed", "host/segments", "vault"] {
        machine.remove(&format!("deployment/{name}"));
    }
}

/// Only what a snapshot covers can move, and a host takes one as it stops.
fn fill_a_segment(machine: &mut Machine, agents: &Agents) {
    if contents(&machine.site.scratch("elsewhere/shelf")).is_empty() {
        machine.remove("elsewhere/shelf");
    }
    agents.work(4, machine);
    machine.hold_host();
    machine.is_host_held = false;
}

fn move_a_segment(machine: &mut Machine, agents: &Agents) {
    fill_a_segment(machine, agents);
    assert!(machine.operate(MOVE));
}

/// How many calls each command made when it last ran to its end.
static LENGTHS: Mutex<BTreeMap<&str, BTreeMap<Calls, u64>>> = Mutex::new(BTreeMap::new());

impl Command {
    pub fn strike(&self, mishap: Mishap, machine: &mut Machine, agents: &Agents) -> Struck {
        // One that ends before the chosen call is run again.
        for _ in 0..100 {
            machine.disk.state().arm(None);
            if std::mem::take(&mut machine.has_vault_failed) {
                machine.hold_host();
                machine.is_host_held = false;
            }
            (self.prepare)(machine, agents);
            let struck = match mishap == Mishap::PowerCut && machine.dice.one_in(3) {
                true => Some(self.cut_power_after(machine)),
                false => self.try_to_strike(mishap, machine),
            };
            if machine.is_host_held {
                machine.disk.state().arm(None);
                assert!(machine.has_succeeded() || machine.operate(self.line));
                machine.is_host_held = false;
            }
            if let Some(struck) = struck {
                return struck;
            }
        }
        panic!("`gec {}` makes no call that {mishap:?} could strike", self.line);
    }

    fn try_to_strike(&self, mishap: Mishap, machine: &mut Machine) -> Option<Struck> {
        let calls = mishap.calls(machine.dice.one_in(3));
        let length = LENGTHS.lock().unwrap().get(self.line).and_then(|it| it.get(&calls).copied());
        let spared = length.map_or(u64::MAX, |length| machine.dice.below(length.max(1)));
        let lasts = if mishap == Mishap::FullDisk { u64::MAX } else { 1 };
        machine.arm(Fault { mishap, user: OPERATOR, paths: &[""], calls, spared, lasts });
        machine.operate(self.line);
        let disk = machine.disk.state();
        if disk.struck.is_none() {
            LENGTHS.lock().unwrap().insert(self.line, disk.seen.clone());
        }
        disk.struck.clone()
    }

    fn cut_power_after(&self, machine: &mut Machine) -> Struck {
        let root = machine.site.scratch("");
        let read = |names: &[&str]| -> BTreeMap<_, _> {
            names.iter().flat_map(|name| contents(&root.join(name))).collect()
        };
        let removed = read(self.removes);
        assert!(machine.operate(self.line));
        let mut views = Vec::new();
        machine.cut_power(|| views.push(read(self.writes)));

        assert!(views[0].len() >= self.writes.len(), "`gec {}` writes other files", self.line);
        let lost = views[0].iter().filter(|(path, bytes)| views[1].get(*path) != Some(bytes));
        let back = read(self.removes);
        let back = removed.iter().filter(|(path, bytes)| back.get(*path) == Some(bytes));
        let undone: Vec<_> = lost.chain(back).map(|(path, _)| path).collect();
        assert!(undone.is_empty(), "a power cut undid `gec {}` in {undone:?}", self.line);
        Struck::default()
    }
}
