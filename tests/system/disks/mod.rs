//! Seeded faults in every store and in the operator's commands. docs/reference/faults.md has the
//! method. The seed fixes the order of the faults and where they are aimed, not how threads meet.

mod agents;
mod audit;
mod commands;
mod dice;
mod disk;
mod machine;
mod platter;
mod stores;

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Mutex;

use self::agents::Agents;
use self::commands::{COMMANDS, Command};
use self::dice::Dice;
use self::disk::{Mishap, Struck};
use self::machine::Machine;
use self::stores::{STORES, Store};
use crate::crashes::setting;

/// After so many a deployment is audited, and a new one is made.
const FAULTS_IN_A_LIFE: usize = 60;

#[derive(Clone, Copy)]
enum Target {
    Store(&'static Store),
    Command(&'static Command),
}

impl Target {
    fn name(self) -> String {
        match self {
            Self::Store(store) => format!("store: {}", store.name),
            Self::Command(command) => format!("gec {}", command.line),
        }
    }
}

/// Every pair of a target and a mishap comes once before any comes twice, so that a short run has
/// them all. From then on the faults that cost less come more often.
fn schedule(count: usize, dice: &mut Dice) -> Vec<(Target, Mishap)> {
    let (mut faults, only) = (Vec::new(), std::env::var("GEC_TARGET").unwrap_or_default());
    while faults.len() < count {
        let mut round = Vec::new();
        for mishap in Mishap::ALL {
            for store in STORES.iter().filter(|store| store.can_suffer(mishap)) {
                let times = match mishap {
                    _ if faults.is_empty() => 1,
                    Mishap::Kill | Mishap::PowerCut => store.weight,
                    Mishap::FailedWrite | Mishap::FailedSync | Mishap::FullDisk => 2 * store.weight,
                };
                round.extend([(Target::Store(store), mishap)].repeat(times));
            }
            round.extend(COMMANDS.iter().map(|command| (Target::Command(command), mishap)));
        }
        round.retain(|(target, _)| target.name().contains(&only));
        assert!(!round.is_empty(), "GEC_TARGET names no store and no command");
        dice.shuffle(&mut round);
        faults.extend(round);
    }
    faults.truncate(count);
    faults
}

#[derive(Default)]
struct Tally {
    struck: BTreeMap<String, BTreeMap<Mishap, usize>>,
    faults: usize,
    power_cuts: usize,
    acknowledgements: usize,
    entries: usize,
}

fn live(faults: &[(Target, Mishap)], interposer: &Path, dice: Dice, tally: &Mutex<Tally>) {
    let mut machine = Machine::new(interposer, dice);
    let agents = Agents::start(&machine.site);
    for &(target, mishap) in faults {
        let Struck { is_sync, is_directory, path } = match target {
            Target::Store(store) => store.strike(mishap, &mut machine, &agents),
            Target::Command(command) => command.strike(mishap, &mut machine, &agents),
        };
        machine.note(format_args!("it struck {} {path}", if is_sync { "a sync of" } else { "at" }));

        // What missed its sync can still be read, and a recovery may take it for durable.
        let is_cut_next = is_sync
            && mishap != Mishap::PowerCut
            && machine.dice.one_in(if is_directory { 2 } else { 8 });
        // Many faults are followed by the next while the deployment is still recovering.
        if is_cut_next || machine.dice.one_in(4) {
            agents.work(1, &mut machine);
        }
        if is_cut_next {
            machine.cut_power(|| {});
        }
    }
    machine.disk.state().arm(None);
    machine.until("the last sessions", |_| agents.finish());
    // Whatever was acknowledged since the last power cut must outlast one too.
    machine.cut_power(|| {});
    machine.until_ready();
    let told = agents.told();
    let entries = audit::audit(&mut machine, &told);

    let mut tally = tally.lock().unwrap();
    for &(target, mishap) in faults {
        *tally.struck.entry(target.name()).or_default().entry(mishap).or_default() += 1;
    }
    tally.faults += faults.len();
    tally.acknowledgements += told.acknowledgements.len();
    tally.power_cuts += machine.power_cuts;
    tally.entries += entries;
    println!("{} faults survived", tally.faults);
}

#[test]
fn no_fault_in_any_store_or_command_loses_what_was_acknowledged() {
    let (seed, count) = (setting("GEC_SEED", 1), setting("GEC_FAULTS", 120) as usize);
    let built = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let interposer = disk::build_interposer(built.path());
    let faults = schedule(count, &mut Dice::new(seed, 0));
    let lives = Mutex::new(faults.chunks(FAULTS_IN_A_LIFE).zip(1..));
    let tally = Mutex::default();
    std::thread::scope(|scope| {
        for _ in 0..setting("GEC_DEPLOYMENTS", 2) {
            scope.spawn(|| {
                let next = || lives.lock().unwrap().next();
                while let Some((faults, number)) = next() {
                    // A long run goes on after a failure, which the count below then shows.
                    let life = || live(faults, &interposer, Dice::new(seed, number), &tally);
                    if std::panic::catch_unwind(std::panic::AssertUnwindSafe(life)).is_err() {
                        println!("deployment {number} failed");
                    }
                }
            });
        }
    });

    let Tally { struck, faults, power_cuts, acknowledgements, entries } =
        tally.into_inner().unwrap();
    struck.iter().for_each(|(target, mishaps)| println!("{target}: {mishaps:?}"));
    println!("seed {seed}: {faults} faults, {power_cuts} power cuts in all");
    println!("{acknowledgements} acknowledgements, {entries} entries");
    assert_eq!(faults, count, "the rest were in deployments that failed");
}
