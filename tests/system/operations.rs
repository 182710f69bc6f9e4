//! The operator's commands. Open sessions carry over each, and the old records still verify.

use std::os::unix::fs::PermissionsExt;

use serde_json::json;

use crate::site::*;
use crate::work::*;

#[test]
fn a_new_policy_applies_to_open_sessions_and_the_old_one_cannot_come_back() {
    let site = Site::new("process");
    let up = site.up();
    let work = Work::begin(&site);
    let mut session = work.open();
    work.act(&mut session);
    let old = std::fs::read(site.path("policy.jwt")).unwrap();

    std::fs::write(
        site.path("policy.cedar"),
        "@id(\"day-off\")\nforbid (principal, action, resource);",
    )
    .unwrap();
    let hash = site.run(&["policy", "set"])["cedar_policy_hash"].take();
    let [intent, _] = session.action("work");
    assert_eq!(work.client.call(&work.agent, intent).unwrap()["policy_reference"], "day-off");
    assert_eq!(
        site.verified().records("ENCLAVE_ATTESTED").last().unwrap()["cedar_policy_hash"],
        hash
    );
    up.stop();

    std::fs::write(site.path("policy.jwt"), old).unwrap();
    assert_eq!(site.refused(&["up"]), "POLICY_ROLLBACK");
}

#[test]
fn each_key_can_be_rotated_while_the_deployment_runs() {
    let site = Site::new("process");
    let _up = site.up();
    let mut session = Work::begin(&site).open();
    let first = site.run(&["status"]);
    for holder in ["gec", "verifier", "transparency"] {
        Work::resume(&site).whole_session();
        site.run(&["key", "rotate", holder]);
        Work::resume(&site).act(&mut session);
    }
    Work::resume(&site).close(&session);
    let last = site.run(&["status"]);
    assert_eq!(last["gec_instance_id"], first["gec_instance_id"]);
    assert_ne!(last["key_id"], first["key_id"]);
    assert_eq!(site.verified().records("SAR_GENERATED").len(), 4);
}

#[test]
fn a_compromised_key_is_replaced_disclosed_and_never_used_again() {
    let site = Site::new("process");
    let up = site.up();
    let work = Work::begin(&site);
    let mut session = work.open();
    work.whole_session();
    let stolen = std::fs::read(site.path("host/sealed-key")).unwrap();
    site.run(&[
        "key",
        "compromised",
        "--since",
        &gec_os::now().to_string(),
        "--reason",
        "A disk went missing.",
    ]);
    work.act(&mut session);
    work.close(&session);
    let verified = site.verified();
    assert!(verified.warns_of("KEY_COMPROMISED"), "{}", verified.verdict);
    up.stop();

    std::fs::write(site.path("host/sealed-key"), stolen).unwrap();
    assert_eq!(site.refused(&["up"]), "KEY_COMPROMISED");
}

#[test]
fn a_backup_brings_back_a_deployment_that_was_lost_whole() {
    let site = Site::on_sqlite();
    let up = site.up();
    let work = Work::begin(&site);
    let mut session = work.open();
    work.whole_session();
    up.stop();
    site.run(&["backup", text(&site.scratch("backup"))]);
    std::fs::remove_dir_all(site.path("")).unwrap();

    site.run(&["restore", text(&site.scratch("backup"))]);
    let up = site.up();
    work.act(&mut session);
    work.close(&session);
    let verified = site.verified();
    assert_eq!(verified.records("SAR_GENERATED").len(), 2);
    assert!(verified.verdict["warnings"].to_string().contains("is lost"), "{}", verified.verdict);
    for private in ["host", "keys", "verifier", "transparency"] {
        assert_eq!(site.path(private).metadata().unwrap().permissions().mode() & 0o777, 0o700);
    }
    up.stop();

    // That backup's verifier has never seen the boot that followed it.
    std::fs::remove_dir_all(site.path("verifier")).unwrap();
    let refusal = json_of(&site.attempt(&["restore", text(&site.scratch("backup"))]), 2);
    assert!(refusal["error"].as_str().unwrap().contains("would never accept"), "{refusal}");
}

#[test]
fn host_cannot_resume_from_an_older_journal_until_the_operator_declares_the_loss() {
    let site = Site::new("process");
    let up = site.up();
    let work = Work::begin(&site);
    work.whole_session();
    site.run(&["backup", text(&site.scratch("backup"))]);
    let lost = work.whole_session();
    up.stop();
    std::fs::remove_file(site.path("host/journal")).unwrap();
    assert_eq!(site.refused(&["up"]), "LOG_ROLLED_BACK");
    assert_eq!(
        site.run(&["restore", text(&site.scratch("backup"))])["restored"],
        json!(["host/journal"])
    );

    assert_eq!(site.refused(&["up"]), "LOG_ROLLED_BACK");
    site.run(&["declare-loss", "--reason", "The disk failed."]);
    let _up = site.up();
    let next = work.whole_session();
    assert_eq!(
        [&lost, &next].map(|session| &session.opened["session_sequence_number"]),
        [2, 3],
        "no number is used twice"
    );
    let verified = site.verified();
    assert!(
        verified.warns_of("LOSS_DECLARED") && verified.warns_of("ROLLBACK_REFUSED"),
        "{}",
        verified.verdict
    );
    assert!(
        verified
            .records("AUDIT_ALERT_FIRED")
            .iter()
            .any(|alert| alert["alert_trigger"] == "VERIFIER_NOTICE")
    );
}

#[test]
fn host_cannot_edit_its_journal_and_damage_is_never_cut_off() {
    let site = Site::new("process");
    let up = site.up();
    Work::begin(&site).whole_session();
    up.stop();
    let mut journal = std::fs::read(site.path("host/journal")).unwrap();
    let at = journal.windows(6).position(|bytes| bytes == b"PERMIT").unwrap();
    journal[at] = b'H';
    std::fs::write(site.path("host/journal"), &journal).unwrap();
    std::fs::remove_file(site.path("host/index.db")).unwrap();

    let output = site.attempt(&["up"]);
    assert!(stderr(&output).contains("is damaged at byte"), "{}", stderr(&output));
    let backup = site.scratch("backup");
    for command in [&["backup", text(&backup)][..], &["declare-loss", "--reason", "Damage."]] {
        assert!(
            json_of(&site.attempt(command), 2)["error"]
                .as_str()
                .unwrap()
                .contains("is damaged at byte")
        );
    }
    assert_eq!(std::fs::read(site.path("host/journal")).unwrap(), journal);

    site.run(&["declare-loss", "--reason", "Damage.", "--cut-at-damage"]);
    let _up = site.up();
    assert!(site.verified().warns_of("LOSS_DECLARED"));
}

#[test]
fn a_restart_does_not_read_the_start_of_the_log() {
    let site = Site::new("process");
    let up = site.up();
    let work = Work::begin(&site);
    let mut session = work.open();
    (0..3).for_each(|_| drop(work.whole_session()));
    up.stop();
    // Whatever reads the first batch now fails.
    let mut journal = std::fs::read(site.path("host/journal")).unwrap();
    journal[100] ^= 1;
    std::fs::write(site.path("host/journal"), journal).unwrap();

    let up = site.up();
    work.act(&mut session);
    up.stop();
    std::fs::remove_file(site.path("host/snapshot")).unwrap();
    assert!(stderr(&site.attempt(&["up"])).contains("is damaged at byte"));
}

#[test]
fn a_name_that_is_added_again_gets_a_new_key() {
    let site = Site::new("process");
    let _up = site.up();
    let leaked = site.add("bot", "agent").public_key();
    site.run(&["principal", "remove", "bot"]);
    assert_ne!(site.add("bot", "agent").public_key(), leaked);
}

#[test]
fn a_renewed_certificate_serves_and_the_old_authority_is_not_believed() {
    let site = Site::new("process");
    let up = site.up();
    assert!(stderr(&site.attempt(&["key", "renew-tls"])).contains("stop the deployment"));
    let with_old_authority = site.http("host");
    up.stop();
    site.run(&["key", "renew-tls"]);
    let _up = site.up();
    site.run(&["status"]);
    assert!(with_old_authority.get("/healthz").is_err());
}
