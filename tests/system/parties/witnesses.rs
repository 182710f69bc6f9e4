//! Three witnesses with a threshold of two, and one that we did not write.

use std::process::{Command, Stdio};

use gec_records::buffer::collect;
use gec_records::checkpoint::{Checkpoint, TreeHead};
use gec_records::{Digest, Time};
use serde_json::Value;

use super::world::*;
use crate::site::*;
use crate::work::{Work, code};

/// The lines of an export's checkpoint that `is_kept` picks.
fn keep_lines(export: &str, is_kept: impl Fn(&str) -> bool) {
    let path = format!("{export}/checkpoint");
    let note = std::fs::read_to_string(&path).unwrap();
    std::fs::write(
        path,
        note.split_inclusive('\n').filter(|line| is_kept(line)).collect::<String>(),
    )
    .unwrap();
}

#[test]
fn one_of_three_down_stops_nothing_and_two_stop_what_must_be_witnessed() {
    let world = World::new();
    let verifier = world.init("verifier", "verifier");
    let cards = WITNESSES.map(|name| world.init("witness", name));
    let witnesses = cards.iter().flat_map(|card| ["--witness", card]);
    let flags = ["--platform", "process", "--verifier", &verifier].into_iter().chain(witnesses);
    let site = Site::with(&flags.collect::<Vec<_>>());
    site.configure("hold_seconds = 10", "hold_seconds = 1");
    world.trust("verifier", &["--allow-unattested"]);
    world.trust("regulator", &[&verifier, &cards[0], &cards[1], &cards[2]]);
    let _verifier = world.serve("verifier", "verifier");
    let [one, two, _three] = WITNESSES.map(|name| world.serve("witness", name));
    let (host, instance) = world.enrol(&site, &["w1", "w2", "w3", "regulator", "verifier"]);
    world.trust("regulator", &[text(&site.path("trust.json"))]);

    let mut work = Work::begin(&site);
    work.whole_session();
    let (early, journal) =
        (world.export(&site, "early"), std::fs::read(site.path("host/journal")).unwrap());
    one.stop();
    work.whole_session();
    two.stop();
    let session = work.open();
    let close = work.sign(&work.agent, session.close());
    eventually("the SAR", || {
        (code(work.client.send_once(&close)) == "WITNESS_PENDING").then_some(())
    });
    // It was down for a whole session, and is brought up to date by a proof.
    let _one = world.serve("witness", "w1");
    work.client.send(&close).unwrap();
    host.stop();

    let export = world.export(&site, "export");
    let fetched = ["verifier", "w3"].map(|party| world.fetch(party, &instance));
    // As it is after a trip through an editor.
    let pasted = std::fs::read_to_string(&fetched[0]).unwrap().replace('\n', " \r\n");
    std::fs::write(&fetched[0], format!("\u{feff}{pasted}")).unwrap();
    for checkpoint in &fetched {
        let verdict = world.verdict(&export, &["--checkpoint", checkpoint], 0);
        assert_eq!((&verdict["is_newest"], codes(&verdict["warnings"])), (&true.into(), vec![]));
        let witnesses = &verdict["assurance"]["witnesses"];
        assert_eq!(
            (&witnesses["rests_on"], &witnesses["who"][1]["name"]),
            (&"third_party".into(), &"w3".into())
        );
        let verdict = world.verdict(&early, &["--checkpoint", checkpoint], 0);
        assert_eq!(
            (&verdict["is_newest"], codes(&verdict["warnings"])),
            (&false.into(), vec!["NOT_NEWEST"])
        );
    }

    // What an honest witness holds gives away a record that the others cosigned.
    let note = std::fs::read(&fetched[1]).unwrap();
    let (real, key) = (
        Checkpoint::parse(&note).unwrap(),
        gec_os::keyfile::load(world.path("w3/key.pem")).unwrap(),
    );
    let other =
        collect(|out| real.origin().sign(TreeHead { size: 9, root: Digest::ZERO }, &key, out));
    let line = collect(|out| {
        Checkpoint::parse(&other).unwrap().write_cosignature("w3", &key, gec_os::now(), out)
    });
    std::fs::write(&fetched[1], [other, line].concat()).unwrap();
    assert_eq!(
        codes(&world.verdict(&export, &["--checkpoint", &fetched[1]], 1)["findings"]),
        ["CHECKPOINT_FORKED"]
    );
    keep_lines(&export, |line| !line.contains(" w1 "));
    assert_eq!(codes(&world.verdict(&export, &[], 1)["findings"]), ["CHECKPOINT_NOT_WITNESSED"]);

    // After a declared loss the log goes on under a new origin, and is never again called whole.
    std::fs::write(site.path("host/journal"), journal).unwrap();
    site.run(&["declare-loss", "--reason", "The disk failed."]);
    let host = site.up();
    work = Work::resume(&site);
    work.whole_session();
    host.stop();
    let export = world.export(&site, "export");
    assert!(
        std::fs::read_to_string(format!("{export}/checkpoint"))
            .unwrap()
            .starts_with(&format!("gec/{instance}/"))
    );
    let said = gec(&["verify", &export, "--trust", &world.path("regulator/trust.json")]);
    let said = String::from_utf8(said.stdout).unwrap();
    let headline = said.lines().next().unwrap();
    assert!(headline.contains("declared lost") && !headline.contains("whole"), "{said}");
    assert!(said.contains("They vouch only from the last declared loss on"), "{said}");
    // A loss excuses no difference in the entries that it left.
    let verdict = world.verdict(&export, &["--checkpoint", &fetched[1]], 1);
    assert_eq!(codes(&verdict["findings"]), ["CHECKPOINT_FORKED"]);
    let verdict = world.verdict(&export, &["--checkpoint", &fetched[0]], 0);
    assert!(verdict["not_checked"].to_string().contains("were declared lost"), "{verdict}");

    // The lost history is excused up to the second in which the new one was cosigned.
    let own = std::fs::read(format!("{export}/checkpoint")).unwrap();
    let verifier_key = gec_os::keyfile::load(world.path("verifier/key.pem")).unwrap().public();
    let at = Checkpoint::parse(&own).unwrap().verify_cosignature(&verifier_key).unwrap();
    let lost = collect(|out| real.origin().sign(real.head, &key, out));
    for (later, is_excused) in [(0, true), (1000, false)] {
        let at = Time::from_millis(at.millis() + later);
        let line =
            collect(|out| Checkpoint::parse(&lost).unwrap().write_cosignature("w3", &key, at, out));
        std::fs::write(&fetched[1], [&lost[..], &line].concat()).unwrap();
        let verdict = world.verdict(&export, &["--checkpoint", &fetched[1]], 0);
        let not_checked = verdict["not_checked"].to_string();
        assert_eq!(not_checked.contains("were declared lost"), is_excused, "{verdict}");
    }
}

#[test]
fn a_witness_that_we_did_not_write_follows_the_log_by_its_proofs() {
    let Some(program) = outside("GEC_OUTSIDE_WITNESS") else { return };
    let (site, world) = (Site::new("process"), World::new());
    let config = world.path("witness.json");
    let theirs = |arguments: &[&str]| {
        let output =
            Command::new(&program).args(arguments).args(["--config", &config]).output().unwrap();
        assert!(output.status.success(), "{}", stderr(&output));
        String::from_utf8(output.stdout).unwrap()
    };
    // A port from the range that our own parties choose in.
    let address =
        world.run("spare", &["party", "init", "witness", "--name", "spare"])["card"]["url"].take();
    let address = address.as_str().unwrap().trim_start_matches("https://");
    let said = theirs(&["init", "--name", "outside.example/w1", "--listen", address]);
    let vkey =
        said.split_whitespace().find(|word| word.starts_with("outside.example/w1+")).unwrap();
    let card = world.path("outside.json");
    site.run(&[
        "party",
        "card",
        "--vkey",
        vkey,
        "--url",
        &format!("http://{address}"),
        "--out",
        &card,
    ]);

    site.up().stop();
    site.run(&["party", "accept", &card, "--witness-window", "86400"]);
    let own = site.run(&["party", "card"]);
    let log_vkey = own["log_vkey"].as_str().unwrap();
    theirs(&["add-log", "--origin", log_vkey.split('+').next().unwrap(), "--vkey", log_vkey]);
    let serving = gec_qemu::Child::spawn(&program, |command| {
        command.args(["serve", "--config", &config, "--listen", address]).stderr(Stdio::null());
    });
    let (_serving, host) = (Process(serving.unwrap()), site.up());
    let work = Work::begin(&site);
    (0..3).for_each(|_| drop(work.whole_session()));
    host.stop();

    world.trust("regulator", &[text(&site.path("trust.json")), &card, "--allow-unattested"]);
    let verdict = world.verdict(&world.export(&site, "export"), &[], 0);
    assert_eq!(verdict["assurance"]["witnesses"]["who"][0]["name"], "outside.example/w1");
    // The first boot had no witness.
    let detail = verdict["assurance"]["witnesses"]["detail"].as_str().unwrap();
    assert!(detail.contains("did not always wait for your witnesses"), "{detail}");
    assert_eq!(codes(&verdict["warnings"]), ["LONG_WINDOW"]);
    let status: Value = serde_json::from_str(&theirs(&["status", "--json"])).unwrap();
    assert!(
        status.to_string().contains(&format!(r#""size":{}"#, verdict["counts"]["entries"])),
        "{status}"
    );
}
