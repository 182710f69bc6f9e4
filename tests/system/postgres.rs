//! Deployments on PostgreSQL, whatever `GEC_TEST_STORE` says.

mod fence;

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use serde_json::{Value, json};

use crate::site::cluster::{Cluster, Database, connect};
use crate::site::*;
use crate::work::*;

fn new_database(cluster: &Cluster) -> Database {
    cluster.database(tempfile::tempdir().unwrap().path())
}

fn site_on(database: &Database) -> Site {
    Site::with(&["--platform", "process", "--database", &database.url])
}

fn instance_of(site: &Site) -> String {
    site.client().attestation().unwrap().instance.to_string()
}

#[track_caller]
fn error_of(site: &Site, arguments: &[&str]) -> String {
    json_of(&site.attempt(arguments), 2)["error"].as_str().unwrap().to_owned()
}

/// Waits until the database's copy of an instance's log starts with `log`.
#[track_caller]
fn await_copy(database: &Database, instance: &str, log: &[Value]) {
    let sql = "SELECT entry FROM gec_host.audit_entries WHERE instance = ? ORDER BY sequence";
    eventually("the database to hold the log", || {
        let rows = database.connect().all(sql, [instance]).unwrap();
        let stored = rows.iter().map(|row| row.get::<String>(0).unwrap());
        let stored: Vec<Value> = stored.map(|line| serde_json::from_str(&line).unwrap()).collect();
        stored.starts_with(log).then_some(())
    });
}

#[test]
fn nothing_acknowledged_is_lost_when_postgres_stops_under_load() {
    let cluster = Cluster::start();
    let database = new_database(&cluster);
    let site = site_on(&database);
    let _up = site.up();
    let work = Work::begin(&site);
    let (done, answered) = (AtomicBool::new(false), AtomicU64::new(0));
    let progress = || {
        let before = answered.load(SeqCst);
        eventually("answers", || (answered.load(SeqCst) > before + 10).then_some(()))
    };
    let (mut acting, work) = (work.open(), &work);
    let acknowledgements: Vec<Value> = std::thread::scope(|scope| {
        let actor = scope.spawn(|| {
            let mut acknowledgements = Vec::new();
            while !done.load(SeqCst) {
                let answer = work.client.batch(&work.agent, &acting.action("work")).unwrap();
                assert_eq!(answer.result(0).unwrap()["decision"], "PERMIT");
                acknowledgements.push(answer.acknowledgement);
                answered.fetch_add(1, SeqCst);
                std::thread::sleep(std::time::Duration::from_millis(20));
            }
            acknowledgements
        });
        let outages = scope.spawn(|| {
            for mode in ["immediate", "fast"] {
                let closing = work.open();
                progress();
                cluster.pg_ctl(&["stop", "--mode", mode]);
                for service in ["verifier", "transparency"] {
                    assert_eq!(
                        site.http(service).get("/healthz").unwrap().status,
                        503,
                        "{service}"
                    );
                }
                std::thread::scope(|scope| {
                    scope.spawn(|| work.close(&closing));
                    // Requests are still answered while it is down.
                    progress();
                    cluster.pg_ctl(&["start"]);
                });
            }
        });
        let outcome = outages.join();
        done.store(true, SeqCst);
        outcome.unwrap();
        actor.join().unwrap()
    });

    let verified = site.verified();
    for acknowledgement in &acknowledgements {
        let entry = &verified.log[acknowledgement["sequence"].as_u64().unwrap() as usize];
        assert_eq!(entry["chain_hash"], acknowledgement["chain_hash"]);
    }
    assert_eq!(verified.records("SAR_GENERATED").len(), 2);
    assert_eq!(verified.records("ENCLAVE_ATTESTED").len(), 1, "the boot went on");
    await_copy(&database, &instance_of(&site), &verified.log);
}

/// `first`, and a deployment that has joined it, each do a session.
fn two_instances_share_a_verifier(
    first: &Site,
    platform: &str,
    database: &Database,
) -> [String; 2] {
    let second = Site::with(&["--platform", platform, "--join", text(&first.path(""))]);
    let _up = second.up();
    [first, &second].map(|site| {
        Work::begin(site).whole_session();
        await_copy(database, &instance_of(site), &site.verified().log);
        // The first one's trust file covers both.
        let out = site.scratch("export");
        site.run(&["export", "--out", text(&out)]);
        site.run(&["verify", text(&out), "--trust", text(&first.path("trust.json"))]);
        instance_of(site)
    })
}

#[test]
fn an_auditor_queries_instances_that_share_a_database_and_a_verifier() {
    let database = new_database(Cluster::shared());
    let first = site_on(&database);
    let init = |arguments: &[&str]| {
        let dir = first.scratch("other");
        let start = ["init", "--platform", "process", "--port", "0", "--dir", text(&dir)];
        stderr(&gec(&[&start, arguments].concat()))
    };
    assert!(init(&["--join", text(&first.path(""))]).contains("has never run"));
    assert!(init(&["--database", &database.url]).contains("belongs to another deployment"));
    let _up = first.up();
    let instances = two_instances_share_a_verifier(&first, "process", &database);
    assert_ne!(instances[0], instances[1]);
    assert_eq!(database.number("SELECT count(*) FROM gec_transparency.entries"), 2);

    let role = format!("auditor_{}", database.name);
    let grants = format!(
        "CREATE ROLE {role} LOGIN; GRANT USAGE ON SCHEMA gec_host TO {role};
         GRANT SELECT ON gec_host.audit_entries TO {role}"
    );
    database.connect().script(&grants).unwrap();
    let url = database.url.replace("//gec@", &format!("//{role}@"));
    for forbidden in ["DELETE FROM gec_host.entries", "SELECT 1 FROM gec_verifier.instances"] {
        let refusal = connect(&url).unwrap().script(forbidden).unwrap_err();
        assert!(refusal.to_string().contains("permission denied"), "{refusal}");
    }
    let query = |arguments: &[&str]| {
        json_of(&gec(&[&["query", "--json", "--database", &url], arguments].concat()), 0)
    };
    let found = |arguments: &[&str]| -> Vec<Value> {
        let filter = [&["--event-type", "sar-generated"], arguments].concat();
        let entries = query(&filter)["entries"].take();
        entries.as_array().unwrap().iter().map(|entry| entry["instance"].clone()).collect()
    };
    assert_eq!(found(&["--agent", "bot"]), instances);
    assert_eq!(found(&["--instance", &instances[1]]), instances[1..]);
    assert_eq!(found(&["--agent", "reviewer"]), [] as [Value; 0]);

    let all = query(&["--agent", "bot"])["entries"].take();
    let page = query(&["--agent", "bot", "--limit", "3"]);
    let rest = query(&["--agent", "bot", "--after", page["next"].as_str().unwrap()]);
    assert_eq!(rest["next"], Value::Null);
    assert_eq!(
        json!([page, rest].map(|page| page["entries"].as_array().unwrap().clone()).concat()),
        all
    );
    let last =
        all.as_array().unwrap().iter().rfind(|entry| entry["event_type"] == "SESSION_OPENED");
    let since = last.unwrap()["recorded_at"].as_str().unwrap();
    assert_eq!(found(&["--since", since]), instances[1..]);
    assert_eq!(found(&["--until", since]), instances[..1]);
}

#[test]
fn a_measured_instance_joins_with_a_tpm_and_an_image_of_its_own() {
    let _turn = one_guest_at_a_time();
    let database = new_database(Cluster::shared());
    let first = site_on(&database);
    let _up = first.up();
    two_instances_share_a_verifier(&first, "qemu", &database);
}

#[test]
fn a_mistake_near_the_database_url_does_not_show_its_password() {
    let site = Site::on_sqlite();
    let config = std::fs::read_to_string(site.path("gec.toml")).unwrap();
    for mistake in [
        format!("{config}\n[database]\nurl = \"postgresql://gec:hunter2@db/gec\n"),
        format!("{config}\n[database]\nuri = \"host=db password=hunter2\"\n"),
        format!("database = \"postgresql://gec:hunter2@db/gec\"\n{config}"),
    ] {
        std::fs::write(site.path("gec.toml"), &mistake).unwrap();
        let line = mistake.lines().position(|line| line.contains("hunter2")).unwrap() + 1;
        let error = error_of(&site, &["up"]);
        assert!(error.contains(&format!("line {line}:")) && !error.contains("hunter2"), "{error}");
    }
}

#[test]
fn a_deployment_moves_from_sqlite_and_verifies_afterwards() {
    let database = new_database(Cluster::shared());
    let site = Site::on_sqlite();
    let migrate = ["migrate", "--database", &database.url];
    let up = site.up();
    let work = Work::begin(&site);
    let mut session = work.open();
    work.whole_session();
    assert!(error_of(&site, &migrate).contains("stop the deployment"));
    up.stop();
    for service in ["verifier", "transparency"] {
        let running = site.serve(service);
        assert!(error_of(&site, &migrate).contains("stop the deployment"), "{service}");
        running.stop();
    }

    // A first try fails at its last copy, and the deployment goes on as it was.
    let obstacle = "CREATE SCHEMA gec_verifier; CREATE TABLE gec_verifier.heads ()";
    database.connect().script(obstacle).unwrap();
    assert!(error_of(&site, &migrate).contains("already exists"));
    database.connect().script("DROP TABLE gec_verifier.heads").unwrap();
    let up = site.up();
    work.whole_session();
    up.stop();

    let files = || {
        ["verifier/verifier.db", "transparency/transparency.db"]
            .map(|name| std::fs::read(site.path(name)).unwrap())
    };
    let (before, old_config) = (files(), std::fs::read(site.path("gec.toml")).unwrap());
    let moved = site.run(&migrate);
    assert_eq!(moved["verified"], site.verified().log.len());
    let up = site.up();
    work.act(&mut session);
    work.close(&session);
    let verified = site.verified();
    assert_eq!(verified.records("SAR_GENERATED").len(), 3);
    assert_eq!(verified.records("VERIFIER_NOTICE"), [] as [&Value; 0]);
    assert_eq!(database.number("SELECT count(*) FROM gec_transparency.entries"), 3);
    up.stop();
    assert_eq!(site.run(&migrate)["rows"], 0);
    assert!(files() == before);

    // It verifies what the database holds, and not the journal.
    let edit = "UPDATE gec_host.entries SET line = replace(line, '\"bot\"', '\"bob\"')";
    database.connect().script(edit).unwrap();
    assert!(!site.attempt(&migrate).status.success());
    database
        .connect()
        .script(&edit.replace("'\"bot\"', '\"bob\"'", "'\"bob\"', '\"bot\"'"))
        .unwrap();
    // Nor can the old stores be put over the new.
    std::fs::write(site.path("gec.toml"), old_config).unwrap();
    assert!(error_of(&site, &migrate).contains("has been in service"));
}

#[test]
fn the_database_keeps_what_a_restored_journal_has_lost() {
    let database = new_database(Cluster::shared());
    let site = site_on(&database);
    let up = site.up();
    let (work, instance, backup) = (Work::begin(&site), instance_of(&site), site.scratch("backup"));
    work.whole_session();
    assert_eq!(site.run(&["backup", text(&backup)])["database_left_out"], true);
    let lost = work.whole_session();
    up.stop();
    let count = |table: &str| {
        let id = lost.id().as_str().unwrap();
        database.number(&format!("SELECT count(*) FROM gec_host.{table} WHERE line LIKE '%{id}%'"))
    };
    let stored = count("entries");
    assert!(stored > 0);

    std::fs::remove_dir_all(site.path("")).unwrap();
    site.run(&["restore", text(&backup)]);
    assert_eq!(site.refused(&["up"]), "LOG_ROLLED_BACK");
    assert_eq!([count("entries"), count("lost_entries")], [stored, 0]);
    site.run(&["declare-loss", "--reason", "The disk failed."]);
    let _up = site.up();
    work.whole_session();
    await_copy(&database, &instance, &site.verified().log);
    assert_eq!([count("entries"), count("lost_entries")], [0, stored]);
}

#[test]
fn sessions_and_escalations_are_listed_until_they_end() {
    let site = Site::new("process");
    let _up = site.up();
    let work = Work::begin(&site);
    let closed = work.whole_session();
    let mut open = work.open();
    let hem_id = work.misbehave(&mut open);
    let read = |collection: &str| {
        let read = json!({"read": {"collection": collection, "newest_first": true}});
        work.client.batch(&work.operator, &[read]).unwrap().rows[0].as_array().unwrap().clone()
    };
    let id_in = |entry: &Value| entry["payload"]["record"]["session_id"].clone();
    let sessions: Vec<_> = read("sessions")
        .iter()
        .map(|row| json!([id_in(&row["entry"]), id_in(&row["closing"])]))
        .collect();
    assert_eq!(sessions, [json!([open.id(), null]), json!([closed.id(), closed.id()])]);
    let waiting: Vec<_> =
        read("escalations").iter().map(|row| row["payload"]["record"]["hem_id"].clone()).collect();
    assert_eq!(waiting, [hem_id.as_str()]);
    let decision = json!({"decide_escalation": {"hem_id": hem_id, "decision_type": "APPROVE"}});
    work.client.call(&site.caller("reviewer"), decision).unwrap();
    assert_eq!(read("escalations"), [] as [Value; 0]);
}
