//! Rotation, revocation, and a master key that goes missing.

use gec_vault::{Error, Found};

use crate::fixtures::*;

#[test]
fn keys_rotate_on_the_schedule_and_each_operation_is_reported() {
    let place = Place::new();
    assert!(place.status(day(0)).master.is_none() && !place.config.master_dir.exists());
    let mut vault = place.open();
    let keys = fill(&mut vault, 0..9);
    assert_eq!(take_reports(&mut vault), ["MASTER CREATED", "INDEX CREATED"]);
    let index = ["INDEX CREATED", "INDEX REVOKED"];
    for (today, expected) in [
        (29, &[][..]),
        (30, &index),
        (59, &[]),
        (89, &index),
        (90, &["MASTER CREATED", "MASTER ARCHIVED"]),
        (91, &[]),
    ] {
        let before = place.status(day(today));
        let is_overdue = before.master.unwrap().is_overdue || before.index.unwrap().is_overdue;
        assert_eq!(is_overdue, !expected.is_empty());
        vault.rotate_if_due(day(today)).unwrap();
        finish(&mut vault, day(today));
        drop(vault);
        vault = place.open();
        assert_eq!(take_reports(&mut vault), expected, "day {today}");
        assert!(keys.iter().all(|key| opens(&vault, key)));
        assert_eq!(count_of(&vault, 0), 3);
    }
    let status = place.status(day(91));
    assert_eq!((status.master.unwrap().age_days, status.archived_masters), (1, 1));
    assert_eq!((status.keys["PERSONAL_DATA"], status.oldest_personal_data_days), (9, Some(91)));
}

#[test]
fn a_backup_opens_after_a_rotation_and_not_after_a_revocation() {
    let place = Place::new();
    let keys = fill(&mut place.open(), 0..3);
    place.back_up();
    let mut vault = place.open();
    vault.rotate(day(1)).unwrap();
    finish(&mut vault, day(1));
    drop(vault);
    place.restore();

    // This vault has never heard of the second master key, which must go too.
    let mut vault = place.open();
    assert!(opens(&vault, &keys[0]));
    take_reports(&mut vault);
    vault.revoke(day(2), false).unwrap();
    finish(&mut vault, day(2));
    let reports = take_reports(&mut vault);
    assert_eq!(reports.iter().filter(|report| *report == "MASTER REVOKED").count(), 2);
    assert_eq!(files_in(&place.config.master_dir).len(), 1);
    assert!(keys.iter().all(|key| opens(&vault, key)));
    drop(vault);
    place.restore();
    assert!(matches!(place.open().find(keys[0].id).unwrap(), Found::Unreadable));
}

#[test]
fn a_revocation_survives_a_crash_after_any_step() {
    for steps in 0..4 {
        let place = Place::new();
        let mut vault = place.open();
        let mut keys = fill(&mut vault, 0..75);
        vault.revoke(day(1), false).unwrap();
        (0..steps).for_each(|_| _ = vault.rewrap(day(1)).unwrap());
        drop(vault);
        assert_eq!(place.status(day(1)).awaiting_rewrap, [75, 11, 0, 0][steps]);

        let mut vault = place.open();
        keys.extend(fill(&mut vault, 75..78));
        assert_eq!(count_of(&vault, 0), 26);
        finish(&mut vault, day(1));
        assert!(keys.iter().all(|key| opens(&vault, key)));
        assert_eq!(count_of(&vault, 0), 26);
        assert_eq!(files_in(&place.config.master_dir).len(), 1);
        let expected = ["MASTER CREATED", "INDEX CREATED", "INDEX REVOKED", "MASTER REVOKED"];
        assert_eq!(take_reports(&mut vault)[2..], expected);
    }
}

#[test]
fn keys_are_unreadable_while_their_master_key_is_away() {
    let place = Place::new();
    let old = fill(&mut place.open(), 0..3);
    let away = place.root.path().join("away");
    std::fs::rename(&place.config.master_dir, &away).unwrap();

    let mut vault = place.open();
    let new = fill(&mut vault, 3..6);
    finish(&mut vault, day(0));
    assert!(matches!(vault.find(old[0].id).unwrap(), Found::Unreadable));
    assert_eq!((count_of(&vault, 0), vault.unsearchable().unwrap()), (1, 3));
    assert_eq!(place.status(day(0)).unreadable, 3);
    assert!(matches!(vault.revoke(day(0), false), Err(Error::Unreadable(3))));
    drop(vault);

    copy(&away, &place.config.master_dir);
    let mut vault = place.open();
    assert_eq!((count_of(&vault, 0), vault.unsearchable().unwrap()), (2, 0));
    finish(&mut vault, day(0));
    assert!(old.iter().chain(&new).all(|key| opens(&vault, key)));
    let status = place.status(day(0));
    assert_eq!((status.unreadable, status.awaiting_rewrap), (0, 0));
}

#[test]
fn keys_whose_master_key_is_lost_for_good_can_be_abandoned() {
    let place = Place::new();
    let old = fill(&mut place.open(), 0..3);
    std::fs::remove_dir_all(&place.config.master_dir).unwrap();
    let mut vault = place.open();
    let new = fill(&mut vault, 3..6);
    vault.revoke(day(0), true).unwrap();
    finish(&mut vault, day(0));
    assert!(!vault.has(old[0].id).unwrap() && opens(&vault, &new[0]));
    assert_eq!((vault.unsearchable().unwrap(), place.status(day(0)).unreadable), (0, 0));
}
