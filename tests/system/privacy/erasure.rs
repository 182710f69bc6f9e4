//! Erasure against holds, crashes and backups.

use std::collections::HashSet;
use std::io::Write;
use std::process::{Command, Stdio};

use gec_records::Bytes;
use gec_records::envelope::{DataKey, Purpose};
use gec_records::json::{Encode, List, Omit};

use super::*;

#[test]
fn a_hold_blocks_erasure_with_its_reason_also_after_a_restart() {
    let (site, up, work) = start();
    let session = session_with(&work, &[CASEY, &format!("{CASEY} and {ROBIN}"), ROBIN]);
    let mut place = Command::new(GEC);
    place
        .args(["hold", "place", "-", "--reason", "Case 24-117", "--json", "--dir"])
        .arg(site.path(""));
    let mut place = place.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    write!(place.stdin.take().unwrap(), "\u{feff}{ROBIN}\r\n").unwrap();
    let hold = json_of(&place.wait_with_output().unwrap(), 0)["hold_id"].take();
    assert_eq!(site.run(&["hold", "list"])["legal_holds"][0]["hold_id"], hold);
    let is_blocked = || {
        let refusal = json_of(&site.attempt(&["erase", ROBIN, "--reason", "Request 2"]), 1);
        assert_eq!(refusal["code"], "LEGAL_HOLD");
        assert!(refusal["error"].as_str().unwrap().contains("Case 24-117"));
    };
    is_blocked();
    up.stop();
    let _up = site.up();
    is_blocked();

    // The envelope that holds both is kept, and the hold is on nobody else.
    assert_eq!(erase(&site, CASEY, 1), [1, 1]);
    assert_eq!(read(&site, &session), ["key_destroyed", &format!("{CASEY},{ROBIN}"), ROBIN]);
    site.run(&["hold", "release", hold.as_str().unwrap(), "--reason", "Case closed"]);
    assert_eq!(erase(&site, ROBIN, 0), [2, 0]);
    eventually("the keys that name subjects to go", || {
        (keys_for(&site, "HOLD") + keys_for(&site, "ERASURE") == 0).then_some(())
    });
    site.run(&["hold", "place", "--everything", "--reason", "Inquiry"]);
    assert_eq!(site.refused(&["erase", "anyone", "--reason", "Request 3"]), "LEGAL_HOLD");
    site.verified();
}

#[test]
fn restoring_a_backup_does_not_bring_an_erased_key_back() {
    let (site, up, work) = start();
    let (session, backup) = (session_with(&work, &[CASEY, ROBIN]), site.scratch("backup"));
    site.run(&["backup", text(&backup)]);
    assert_eq!(erase(&site, CASEY, 0), [1, 0]);
    up.stop();
    let lists = search::files_below(&site.path("master"));
    let list = lists.iter().find(|path| path.extension().unwrap() == "erased").unwrap();
    let restored = |lost: &[&str]| {
        remove(&site, lost);
        site.run(&["restore", text(&backup)]);
        assert_eq!(keys_for(&site, "PERSONAL_DATA"), 2);
        let up = site.up();
        let found = read(&site, &session);
        up.stop();
        found
    };

    // By the log alone, which also writes the list again.
    std::fs::remove_file(list).unwrap();
    assert_eq!(restored(&["vault"]), ["key_destroyed", ROBIN]);
    if site.database_url().is_some() {
        // `gec restore` cannot take a verifier on PostgreSQL back.
        return;
    }
    // By the list alone: this log has never heard of the erasure.
    assert_eq!(restored(&["vault", "host", "verifier"]), ["key_destroyed", ROBIN]);
    assert!(site.verified().records("redaction_event").is_empty());
    // With neither, the backup's key does open.
    std::fs::remove_file(list).unwrap();
    assert_eq!(restored(&["vault"]), [CASEY, ROBIN]);
}

#[test]
fn a_boot_after_the_vault_was_lost_does_not_keep_the_backups_out() {
    let (site, up, work) = start();
    let (session, backup) = (session_with(&work, &[CASEY]), site.scratch("backup"));
    site.run(&["backup", text(&backup)]);
    up.stop();
    remove(&site, &["vault"]);
    assert!(stderr(&site.attempt(&["up"])).contains("run `gec restore`"));

    let (master, safe) = (site.path("master"), site.scratch("safe"));
    std::fs::rename(&master, &safe).unwrap();
    let up = site.up();
    session_with(&work, &[ROBIN]);
    assert_eq!(json_of(&site.attempt(&["restore", text(&backup)]), 1)["vault_left_out"], true);
    up.stop();

    remove(&site, &["vault", "master"]);
    site.up().stop();
    remove(&site, &["master"]);
    std::fs::rename(safe, master).unwrap();
    site.run(&["restore", text(&backup)]);
    let _up = site.up();
    assert_eq!(read(&site, &session), [CASEY]);
}

#[test]
fn crashes_during_an_erasure_neither_lose_nor_repeat_a_redaction() {
    let (site, up, work) = start();
    let session = session_with(&work, &[CASEY; 1050]);
    assert_eq!(read(&site, &session).len(), 1050);
    up.stop();

    // Without a witness nothing may be destroyed, so the host dies between the two steps.
    let (_transparency, verifier) = (site.serve("transparency"), site.serve("verifier"));
    let host = site.serve("host");
    let token =
        work.sign(&work.operator, json!({"erase": {"subject": CASEY, "reason": "Request 1"}}));
    verifier.stop();
    std::thread::scope(|scope| {
        scope.spawn(|| work.client.send_once(&token).unwrap_err());
        eventually("a redaction", || work.read("redaction_event").pop());
        assert_eq!(keys_for(&site, "PERSONAL_DATA"), 1050);
        drop(host);
    });
    let _verifier = site.serve("verifier");
    for delay in [100, 300] {
        let _host = site.spawn(&["serve", "host"]);
        std::thread::sleep(std::time::Duration::from_millis(delay));
    }
    let _host = site.serve("host");

    let answer = work.client.send(&token).unwrap();
    assert_eq!(answer.rows[0][0]["payload"]["record"]["keys_destroyed"], 1050);
    assert_eq!(keys_for(&site, "PERSONAL_DATA"), 0);
    let verified = site.verified();
    let redactions = verified.records("redaction_event");
    let keys: HashSet<_> = redactions.iter().map(|redaction| &redaction["key_id"]).collect();
    assert_eq!((redactions.len(), keys.len()), (1050, 1050));
}

#[test]
fn keys_whose_entry_never_reached_the_log_are_dropped() {
    let (site, up, work) = start();
    let session = session_with(&work, &[CASEY]);
    up.stop();
    let config = gec_vault::Config::in_deployment(&site.path(""), Default::default());
    let mut vault = gec_vault::Vault::open(&config, gec_os::now()).unwrap();
    let real = vault.for_purpose(Purpose::PersonalData, gec_records::Time::MAX, None, 1).unwrap();
    let real = DataKey::from_line(real[0].line.as_ref().unwrap()).unwrap();
    let subjects: Vec<_> = real.subjects.iter().collect();
    let own = DataKey { key: Bytes([1; 32]), subjects: List::new(&subjects), ..real };
    for stray in [
        DataKey { purpose: Purpose::Erasure, entry_id: Omit::NONE, sequence: 1 << 20, ..own },
        DataKey { purpose: Purpose::Hold, entry_id: Omit::NONE, ..own },
        DataKey { entry_id: gec_client::new_uuid().into(), ..own },
    ] {
        vault.store(&stray.to_json()).unwrap();
    }
    drop(vault);

    let _up = site.up();
    assert_eq!([keys_for(&site, "ERASURE"), keys_for(&site, "HOLD")], [0, 0]);
    assert_eq!(read(&site, &session), [CASEY]);
    assert_eq!(erase(&site, CASEY, 0), [1, 0]);
    assert_eq!(keys_for(&site, "PERSONAL_DATA"), 0);
    site.verified();
}
