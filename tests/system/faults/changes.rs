//! Commands that change several files, killed at each of their steps in turn.

use std::collections::{BTreeMap, BTreeSet};
use std::os::unix::process::ExitStatusExt;

use super::*;

/// Returns whether it came to that step. If not, it has succeeded.
fn is_killed_at(step: u32, dir: &Path, arguments: &[&str]) -> bool {
    let mut command = Command::new(GEC);
    command.args(arguments).arg("--dir").arg(dir);
    command.env("LD_PRELOAD", &*FAULTS).env("GEC_KILL_AT", step.to_string());
    let output = command.output().unwrap();
    assert!(output.status.success() || output.status.signal() == Some(9), "{}", stderr(&output));
    !output.status.success()
}

/// All but the stores, the locks and what an uncommitted change has left.
fn contents(dir: &Path) -> BTreeMap<String, Vec<u8>> {
    let names = files_below(dir).into_iter().map(|name| text(&name).to_owned());
    let passing = [".db", ".lock", "change/", ".tmp"];
    let names = names.filter(|name| !passing.iter().any(|sign| name.contains(sign)));
    names.map(|name| (name.clone(), std::fs::read(dir.join(name)).unwrap())).collect()
}

/// After each kill, and `next`, either all of `expected` have changed and nothing else, or nothing.
/// `after_all` is called whenever they have.
#[track_caller]
fn kill_at_each_step(dir: &Path, line: &str, next: &str, expected: &[&str], after_all: impl Fn()) {
    let (expected, mut finished, mut undone) = (BTreeSet::from_iter(expected.to_vec()), 0, 0);
    for step in 1.. {
        let before = contents(dir);
        let is_killed = is_killed_at(step, dir, &words(line));
        let next = gec(&[&words(next)[..], &["--dir", text(dir)]].concat());
        assert!(next.status.success(), "{line}, step {step}: {}", stderr(&next));
        let after = contents(dir);
        let names = before.keys().chain(after.keys()).map(String::as_str);
        let changed: BTreeSet<_> = names.filter(|it| before.get(*it) != after.get(*it)).collect();
        if changed.is_empty() && is_killed {
            undone += 1;
            continue;
        }
        assert_eq!(changed, expected, "{line}, step {step}");
        after_all();
        if !is_killed {
            break;
        }
        finished += 1;
    }
    assert!(finished > 0 && undone > 0, "{line}: {finished} finished, {undone} undone");
}

#[test]
fn a_killed_change_of_keys_or_policy_is_made_whole_or_not_at_all() {
    let site = Site::on_sqlite();
    site.up().stop();
    let (dir, policy) = (site.path(""), site.scratch("new.cedar"));
    let each = |line, files: &[&str]| kill_at_each_step(&dir, line, "console", files, || {});
    each("key rotate operator", &["anchors.json", "keys/operator.pem", "policy.jwt", "trust.json"]);
    each("key rotate verifier", &["anchors.json", "trust.json", "verifier/key.pem"]);
    each("key renew-tls", &["tls/ca.pem", "tls/server.key", "tls/server.pem"]);
    let starter = std::fs::read_to_string(site.path("policy.cedar")).unwrap();
    let edit =
        || std::fs::write(&policy, format!("{starter}// {:?}", gec_os::random::<8>())).unwrap();
    edit();
    let set = format!("policy set {}", text(&policy));
    kill_at_each_step(&dir, &set, "console", &["policy.cedar", "policy.jwt"], edit);

    let _up = site.up();
    Work::begin(&site);
    site.verified();
    assert!(!site.path("change").exists());
}

/// No other command comes between the kill and the next boot.
#[test]
fn a_running_host_finishes_a_killed_change_and_its_order_by_itself() {
    let site = Site::on_sqlite();
    let mut up = site.up();
    let key = || site.client().attestation().ok().map(|it| it.key_id);
    for line in ["key rotate gec", "key rotate verifier", "key rotate operator"] {
        for step in (1..).step_by(4) {
            let is_killed = is_killed_at(step, &site.path(""), &words(line));
            eventually("the next boot", || {
                assert_eq!(up.0.try_wait().unwrap(), None, "{line}, step {step}");
                key().filter(|_| !site.path("change/committed").exists())
            });
            if !is_killed {
                break;
            }
        }
    }
    Work::begin(&site);
    site.verified();
}

#[test]
fn a_killed_change_of_a_party_is_made_whole_or_not_at_all() {
    let root = tempfile::tempdir().unwrap();
    let dir = root.path().join("witness");
    json_of(&gec(&["party", "init", "witness", "--name", "w", "--json", "--dir", text(&dir)]), 0);
    let each = |line, files: &[&str]| kill_at_each_step(&dir, line, "party card", files, || {});
    each("party rotate", &["card.json", "key.pem", "trust.json"]);
}

#[test]
fn a_killed_init_leaves_nothing_that_starts_and_can_be_run_again() {
    let root = tempfile::tempdir().unwrap();
    let (dir, init) = (root.path().join("deployment"), words("init --platform process --port 0"));
    for step in (3..).step_by(5) {
        let is_killed = is_killed_at(step, &dir, &init);
        let doctor = gec(&["doctor", "--dir", text(&dir)]);
        if doctor.status.success() {
            assert!(step > 20 && dir.join("policy.jwt").exists(), "step {step}");
            break;
        }
        assert!(is_killed && String::from_utf8_lossy(&doctor.stdout).contains("run it again"));
    }
}
