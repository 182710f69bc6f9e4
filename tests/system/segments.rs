//! A journal in segments, through the commands: moving, backing up, and a damaged index.

use std::os::unix::fs::{FileExt, MetadataExt};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use serde_json::{Value, json};

use crate::site::*;
use crate::work::Work;

fn started() -> (Site, Process, Work) {
    let site = Site::on_sqlite();
    site.use_small_segments();
    let up = site.up();
    let work = Work::begin(&site);
    (0..3).for_each(|_| drop(work.whole_session()));
    (site, up, work)
}

fn places(site: &Site) -> Vec<Value> {
    let listed = site.run(&["segments"]);
    listed["segments"].as_array().unwrap().iter().map(|it| it["place"].clone()).collect()
}

#[test]
fn the_gec_serves_while_old_segments_are_away_and_says_so_when_one_is_needed() {
    let (site, up, work) = started();
    site.run(&["hold", "place", "--everything", "--reason", "Case 1"]);
    work.whole_session();
    eventually("the sealer", || places(&site).iter().all(|place| place == "here").then_some(()));
    up.stop();
    let (shelf, unmounted) = (site.scratch("shelf"), site.scratch("unmounted"));
    let moved = site.run(&["segments", "--move-to", text(&shelf), "--before", "9999-01-01"]);
    assert!(moved["moved"].as_u64().unwrap() >= 4, "{moved}");
    std::fs::rename(&shelf, &unmounted).unwrap();

    let _up = site.up();
    work.whole_session();
    assert_eq!(places(&site)[0], "away");
    let doctor = site.run(&["doctor"]).to_string();
    assert!(doctor.contains("are away: they are not in"), "{doctor}");
    let out = site.scratch("out");
    for command in [&["export", "--out", text(&out)][..], &["backup", text(&out)]] {
        let _an_export_may_have_begun = std::fs::remove_dir_all(&out);
        let error = json_of(&site.attempt(command), 2)["error"].to_string();
        assert!(error.contains("entries 0 to") && error.contains(text(&shelf)), "{error}");
    }
    let read = json!({"read": {"collection": "entries", "limit": 1}});
    let refusal = work.client.batch(&work.operator, &[read]).unwrap_err().to_string();
    assert!(refusal.contains("their segment is away"), "{refusal}");
    let backup = site.run(&["backup", text(&out), "--skip-moved"]);
    assert_eq!(backup["segments_left_out"], moved["moved"]);

    std::fs::rename(&unmounted, &shelf).unwrap();
    assert_eq!(site.verified().records("SAR_GENERATED").len(), 5);
    assert_eq!(site.run(&["segments", "--bring-back", "--check"])["brought_back"], moved["moved"]);
    assert_eq!(std::fs::read_dir(&shelf).unwrap().count(), 0);

    let mut segments = std::fs::read_dir(site.path("host/segments")).unwrap();
    let first = segments
        .find(|it| it.as_ref().unwrap().path().to_str().unwrap().contains("/000000000000-"));
    std::fs::remove_file(first.unwrap().unwrap().path()).unwrap();
    assert!(json_of(&site.attempt(&["doctor"]), 1).to_string().contains("are MISSING"));
}

#[test]
fn a_backup_stops_nobody_shares_with_the_last_and_restores_by_itself() {
    let (site, up, work) = started();
    eventually("the sealer", || places(&site).iter().all(|place| place == "here").then_some(()));
    let (first, second, is_done) =
        (site.scratch("first"), site.scratch("second"), AtomicBool::new(false));
    site.run(&["backup", text(&first)]);
    let before = work.whole_session();
    let report = std::thread::scope(|scope| {
        scope.spawn(|| {
            while !is_done.load(SeqCst) {
                work.whole_session();
            }
        });
        let output = site.attempt(&["backup", text(&second), "--since", text(&first)]);
        is_done.store(true, SeqCst);
        json_of(&output, 0)
    });
    assert_eq!(site.verified().records("ENCLAVE_ATTESTED").len(), 1);
    let shared = std::fs::read_dir(first.join("host/segments")).unwrap();
    let links: Vec<_> = shared.map(|file| file.unwrap().metadata().unwrap().nlink()).collect();
    assert!(!links.is_empty() && links.iter().all(|count| *count == 2), "{links:?}");
    assert_eq!(report["shared"], links.len());
    up.stop();

    std::fs::remove_dir_all(&first).unwrap();
    for lost in ["host", "verifier", "transparency", "vault"] {
        std::fs::remove_dir_all(site.path(lost)).unwrap();
    }
    site.run(&["restore", text(&second)]);
    let _up = site.up();
    Work::resume(&site).whole_session();
    let verified = site.verified();
    assert!(verified.records("SAR_GENERATED").iter().any(|sar| sar["session_id"] == *before.id()));
}

#[test]
fn a_damaged_index_is_named_and_made_again() {
    let (site, up, work) = started();
    up.stop();
    let path = site.path("host/index.db");
    let change = |sql| rusqlite::Connection::open(&path).unwrap().execute_batch(sql).unwrap();
    let overwrite = |from: u64| {
        let file = std::fs::File::options().write(true).open(&path).unwrap();
        let rest = file.metadata().unwrap().len() - from;
        file.write_all_at(&vec![0x5a; rest as usize], from).unwrap();
    };
    let damages: [&dyn Fn(); 5] = [
        &|| overwrite(0),
        // The schema and the table of batches, which a boot reads first, stay whole.
        &|| overwrite(3 * 4096),
        &|| change("DROP TABLE events"),
        &|| change("UPDATE sessions SET closing = 'text'"),
        &|| change("UPDATE events SET start = start + 1; UPDATE stretches SET start = start + 1"),
    ];
    let sessions = [json!({"read": {"collection": "sessions", "limit": 100}})];
    for (count, damage) in (1..).zip(damages) {
        damage();
        let up = site.up();
        eventually("the new index", || {
            let rows = work.client.batch(&work.operator, &sessions).ok()?.rows;
            let said = std::fs::read_to_string(site.scratch("stderr")).unwrap();
            (rows[0].as_array()?.len() == 3 && said.matches("host/index.db again").count() == count)
                .then_some(())
        });
        up.stop();
    }
}
