//! One instance, and two hosts that would serve it.

use std::path::Path;
use std::process::Command;

use super::*;

fn copy_directory(from: &Path, to: &Path) {
    assert!(Command::new("cp").arg("-a").args([from, to]).status().unwrap().success());
}

/// The same instance, on another port.
fn twin_of(site: &Site) -> Site {
    let twin = Site::on_sqlite();
    std::fs::remove_dir_all(twin.path("")).unwrap();
    copy_directory(&site.path("."), twin.path("x").parent().unwrap());
    let address = |site: &Site| site.url("host").trim_start_matches("https://").to_owned();
    twin.configure(&address(site), &address(&twin));
    twin
}

#[test]
fn a_second_host_is_fenced_off_and_so_is_a_first_that_comes_back() {
    let database = new_database(Cluster::shared());
    let site = site_on(&database);
    let _services = [site.serve("verifier"), site.serve("transparency")];
    let mut first = site.serve("host");
    Work::begin(&site).whole_session();
    site.verified();

    let twin = twin_of(&site);
    let refusal = json_of(&twin.attempt(&["serve", "host"]), 1)["error"].to_string();
    assert!(
        refusal.contains("fenced off") && refusal.contains(text(site.path("host").as_path())),
        "{refusal}"
    );

    // The first falls silent with its connection open, as behind a partition.
    signal("STOP", first.0.id());
    std::fs::copy(site.path("host/journal"), twin.path("host/journal")).unwrap();
    let _second = twin.serve("host");
    Work::resume(&twin).whole_session();
    signal("CONT", first.0.id());
    let status = eventually("the first host to end", || first.0.try_wait().unwrap());
    assert_eq!(status.code(), Some(1));
    assert!(std::fs::read_to_string(site.scratch("stderr")).unwrap().contains("fenced off"));
    await_copy(&database, &instance_of(&twin), &twin.verified().log);
}

#[test]
fn a_host_that_finds_the_lock_free_gives_way_to_a_holder_that_is_alive() {
    let database = new_database(Cluster::shared());
    let site = site_on(&database);
    let _services = [site.serve("verifier"), site.serve("transparency")];
    let first = site.serve("host");
    let work = Work::begin(&site);
    site.verified();
    let twin = twin_of(&site);

    // As after a restart of the server, when the second host connects sooner than the first.
    let locks = "FROM pg_locks WHERE locktype = 'advisory' AND mode = 'ExclusiveLock' AND granted
        AND database = (SELECT oid FROM pg_database WHERE datname = current_database())";
    let await_locks = |count| {
        let held = || database.number(&format!("SELECT count(*) {locks}"));
        eventually("the lock", || (held() == count).then_some(()))
    };
    signal("STOP", first.0.id());
    database.connect().script(&format!("SELECT pg_terminate_backend(pid) {locks}")).unwrap();
    await_locks(0);
    std::thread::scope(|scope| {
        let second = scope.spawn(|| twin.refused(&["serve", "host"]));
        await_locks(1);
        signal("CONT", first.0.id());
        assert_eq!(second.join().unwrap(), "FENCED");
    });
    work.whole_session();
    assert_eq!(site.verified().records("ENCLAVE_ATTESTED").len(), 1);
}

#[test]
fn entries_that_only_the_database_has_seen_are_not_set_aside_unasked() {
    let database = new_database(Cluster::shared());
    let site = site_on(&database);
    let (verifier, _transparency) = (site.serve("verifier"), site.serve("transparency"));
    let host = site.serve("host");
    let work = Work::begin(&site);
    site.verified();
    let old = std::fs::read(site.path("host/journal")).unwrap();
    verifier.stop();
    let id = work.open().id().as_str().unwrap().to_owned();
    let count = |table: &str| {
        database.number(&format!("SELECT count(*) FROM gec_host.{table} WHERE line LIKE '%{id}%'"))
    };
    eventually("the copy", || (count("entries") > 0).then_some(()));
    host.stop();

    let _verifier = site.serve("verifier");
    std::fs::write(site.path("host/journal"), old).unwrap();
    let refusal = json_of(&site.attempt(&["serve", "host"]), 1);
    assert_eq!(refusal["code"], "LOG_ROLLED_BACK");
    assert!(refusal["error"].to_string().contains("the database holds"), "{refusal}");
    assert_eq!(count("lost_entries"), 0);

    site.run(&["declare-loss", "--reason", "The disk failed."]);
    let _host = site.serve("host");
    work.whole_session();
    await_copy(&database, &instance_of(&site), &site.verified().log);
    assert!(count("lost_entries") > 0 && count("entries") == 0);
}
