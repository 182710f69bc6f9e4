//! What the files give away, and what is left of a key that was destroyed.

use std::os::unix::fs::PermissionsExt;

use gec_records::envelope::{DataKey, Purpose};
use gec_vault::{Error, Found, Stored, Vault};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use crate::fixtures::*;

#[test]
fn the_files_hold_neither_a_key_nor_a_subject() {
    let place = Place::new();
    let keys = fill(&mut place.open(), 0..3);
    let read = DataKey::from_line(&keys[0].line).unwrap();
    let (secret, tag) = (read.key.0.to_vec(), subject(0).0.to_vec());
    let as_written = keys[0]
        .line
        .split(|byte| *byte == b'"')
        .filter(|part| part.len() > 20 && !part.contains(&b':'));
    let needles: Vec<_> = as_written.map(Vec::from).chain([secret, tag]).collect();
    assert_eq!(place.holding(&needles), 0);
    assert_eq!(place.holding(&[keys[0].id.0.to_vec()]), 1);
    assert!(keys.iter().all(|key| opens(&place.open(), key)));
}

#[test]
fn keys_come_back_a_page_at_a_time_by_subject_and_by_age() {
    let place = Place::new();
    let mut vault = place.open();
    fill(&mut vault, 0..20);
    let paged = |page: &dyn Fn(Option<&Stored>) -> Vec<Stored>| {
        let mut all = Vec::new();
        while let Some(found) = Some(page(all.last())).filter(|found| !found.is_empty()) {
            all.extend(found);
        }
        all.iter().map(|key| key.sequence).collect::<Vec<_>>()
    };
    assert_eq!(
        paged(&|after| vault.of_subject(subject(1), 13, after, 2).unwrap()),
        [1, 4, 7, 10, 13]
    );
    let (purpose, latest) = (Purpose::PersonalData, day(0).plus_millis(2));
    assert_eq!(
        paged(&|after| vault.for_purpose(purpose, latest, after, 3).unwrap()),
        [0, 1, 2, 3, 4, 5]
    );
}

#[test]
fn a_batch_with_a_bad_line_stores_nothing() {
    let place = Place::new();
    let (mut vault, good) = (place.open(), key(0, &[]));
    assert!(matches!(vault.store(&[&good.line[..], b"\n{}"].concat()), Err(Error::Key(_))));
    assert!(!vault.has(good.id).unwrap());
    vault.store(&good.line).unwrap();
    assert!(opens(&vault, &good));
}

#[test]
fn a_key_does_not_open_under_anothers_id() {
    let place = Place::new();
    let keys = fill(&mut place.open(), 0..2);
    let swap =
        "UPDATE keys SET (slot, line) = (SELECT slot, line FROM keys WHERE id = ?2) WHERE id = ?1";
    place.database().execute(swap, [keys[0].id.0, keys[1].id.0]).unwrap();
    let vault = place.open();
    assert!(matches!(vault.find(keys[0].id).unwrap(), Found::Unreadable));
    assert!(opens(&vault, &keys[1]));
}

#[test]
fn a_restored_vault_loses_the_keys_that_were_erased_since() {
    let place = Place::new();
    let keys = fill(&mut place.open(), 0..3);
    place.back_up();
    place.open().erase(&[keys[0].id]).unwrap();
    // An append that a power cut tore.
    let lists = files_in(&place.config.master_dir);
    let list = lists.iter().find(|path| path.extension().unwrap() == "erased").unwrap();
    std::fs::write(list, [std::fs::read(list).unwrap(), b"12ab".to_vec()].concat()).unwrap();
    place.open().erase(&[keys[1].id]).unwrap();

    place.restore();
    let vault = place.open();
    assert_eq!(keys.iter().map(|key| opens(&vault, key)).collect::<Vec<_>>(), [false, false, true]);
}

#[test]
fn a_master_key_that_others_can_read_or_that_is_damaged_is_refused() {
    let place = Place::new();
    drop(place.open());
    let path = &files_in(&place.config.master_dir)[0];
    assert_eq!(path.metadata().unwrap().permissions().mode() & 0o777, 0o600);
    std::fs::set_permissions(path, PermissionsExt::from_mode(0o640)).unwrap();
    assert!(matches!(Vault::open(&place.config, day(0)), Err(Error::Exposed(_))));
    std::fs::set_permissions(path, PermissionsExt::from_mode(0o600)).unwrap();

    let text = std::fs::read_to_string(path).unwrap();
    std::fs::write(path, format!("\u{feff}{}", text.replace('\n', "\r\n"))).unwrap();
    drop(place.open());
    std::fs::write(path, format!("gec-master-key/v1\n{}\n", "0".repeat(64))).unwrap();
    assert!(matches!(Vault::open(&place.config, day(0)), Err(Error::NotMaster(_))));
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 6,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn no_file_keeps_a_copy_of_a_destroyed_key(
        rounds in prop::collection::vec((1..300u64, 1..4usize, any::<bool>()), 2..5),
    ) {
        let place = Place::new();
        let (mut vault, mut next) = (place.open(), 0);
        let (mut live, mut gone) = (Vec::new(), Vec::new());
        for (count, stride, rotates) in rounds {
            live.extend(fill(&mut vault, next..next + count));
            next += count;
            if rotates {
                gone.extend(live.iter().map(|key| place.wrapped(key)));
                vault.rotate(day(0)).unwrap();
                finish(&mut vault, day(0));
            }
            let doomed: Vec<_> = live.extract_if(.., |key| key.id.0[0] as usize % 4 < stride).collect();
            let wrapped: Vec<_> = doomed.iter().map(|key| place.wrapped(key)).collect();
            prop_assert_eq!(place.holding(&wrapped), wrapped.len());
            vault.destroy(&doomed.iter().map(|key| key.id).collect::<Vec<_>>()).unwrap();
            gone.extend(wrapped);
            prop_assert_eq!(place.holding(&gone), 0);
            prop_assert!(doomed.iter().all(|key| !vault.has(key.id).unwrap()));
            prop_assert!(live.iter().all(|key| opens(&vault, key)));
            prop_assert_eq!((0..3).map(|n| count_of(&vault, n)).sum::<usize>(), live.len());
        }
    }
}
