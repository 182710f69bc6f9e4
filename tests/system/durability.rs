//! ACGP-5 7: what happens while the database is down.

use rusqlite::Connection;
use serde_json::{Value, json};

use crate::api::{metric, send};
use crate::site::*;
use crate::work::*;

fn site_with(wal: &str) -> Site {
    let site = Site::new("process");
    site.configure("hold_seconds = 10", "hold_seconds = 1");
    let text = std::fs::read_to_string(site.path("gec.toml")).unwrap();
    std::fs::write(site.path("gec.toml"), format!("{text}\n[wal]\n{wal}\n")).unwrap();
    site
}

fn database(site: &Site) -> Connection {
    let connection = Connection::open(site.path("host/index.db")).unwrap();
    connection.busy_timeout(std::time::Duration::from_secs(240)).unwrap();
    connection
}

/// The host cannot write to its database while the result lives.
fn locked(site: &Site) -> Connection {
    let connection = database(site);
    connection.execute_batch("BEGIN EXCLUSIVE").unwrap();
    connection
}

fn await_metric(site: &Site, name: &str, value: f64) {
    eventually(name, || (metric(site, name) == value).then_some(()));
}

/// The database must hold the log's first entries, in order and once each.
fn assert_indexed(work: &Work, log: &[Value]) {
    let mut indexed = Vec::new();
    while indexed.len() < log.len() {
        let read = json!({"collection": "entries", "from_sequence": indexed.len(), "limit": 1000});
        let page = work.client.batch(&work.operator, &[json!({"read": read})]).unwrap();
        indexed.extend(page.rows[0].as_array().unwrap().iter().map(|e| e["chain_hash"].clone()));
    }
    assert!(log.iter().map(|entry| &entry["chain_hash"]).eq(&indexed[..log.len()]));
}

#[test]
fn the_journal_accepts_then_alerts_then_pushes_back_and_is_replayed_once() {
    let site = site_with("max_buffer_size_mb = 1\nbackpressure_threshold = 0.5");
    let _up = site.up();
    let work = Work::begin(&site);
    let (mut session, closed, revoked) = (work.open(), work.open(), work.open());
    let instance = work.client.attestation().unwrap().instance;
    let outage = locked(&site);

    // The witness does not need the database. A close and a retry do, and are told to come back.
    let revoke = json!({"revoke_mandate": {"session_id": revoked.id(), "reason": "Not needed."}});
    let revoke = work.sign(&work.operator, revoke);
    assert!(matches!(send(&site, &revoke).0, 200 | 503));
    await_metric(&site, "gec_witness_lag_entries", 0.0);
    let close = work.sign(&work.agent, closed.close());
    assert_eq!(send(&site, &close), (503, "CLOSE_PENDING".into()));
    assert_eq!(send(&site, &close), (503, "UNAVAILABLE".into()));
    assert_eq!(metric(&site, "gec_backlog_alerts_total"), 0.0);

    let mut actions = 0;
    let refused = loop {
        let operations: Vec<_> = (0..20).flat_map(|_| session.action("work")).collect();
        let token = work.agent.sign(instance, &operations).unwrap();
        actions += 20;
        match send(&site, &token) {
            (200, _) => assert!(actions < 2000, "the limit is not kept"),
            refusal => break (token, refusal),
        }
    };
    assert_eq!(refused.1, (503, "UNAVAILABLE".into()));
    assert!((1.0..1.2).contains(&(metric(&site, "gec_backlog_bytes") / f64::from(1 << 20))));
    await_metric(&site, "gec_backlog_alerts_total", 1.0);
    let ready = site.http("host").get("/readyz").unwrap();
    assert_eq!((ready.status, ready.header("retry-after")), (503, Some("1")));
    assert_eq!(site.http("host").get("/healthz").unwrap().status, 200);
    let during = site.verified();
    assert_eq!(during.records("IDP_SUBMITTED").len(), actions - 20);

    drop(outage);
    for token in [&refused.0, &close, &revoke] {
        work.client.send(token).unwrap().result(0).unwrap();
    }
    let recovered = eventually("the recovery", || work.read("STORAGE_RECOVERED").pop());
    assert_eq!(recovered["entries_replayed"].as_f64(), Some(metric(&site, "gec_recovery_entries")));
    assert!(recovered["entries_replayed"].as_u64().unwrap() > actions as u64);

    let verified = site.verified();
    assert_indexed(&work, &verified.log);
    assert_eq!(verified.records("IDP_SUBMITTED").len(), actions);
    assert_eq!(verified.records("ENCLAVE_ATTESTED").len(), 1);
    assert_eq!(verified.records("STORAGE_BACKLOG")[0]["limit_bytes"], 1 << 20);
    let alerts = verified.records("AUDIT_ALERT_FIRED");
    let fired = |trigger| alerts.iter().filter(|alert| alert["alert_trigger"] == trigger).count();
    assert_eq!([fired("STORAGE_BACKLOG"), fired("SAR_SCITT_SUBMISSION_FAILED")], [1, 0]);
    let said = std::fs::read_to_string(site.scratch("stderr")).unwrap();
    assert!(said.contains("is behind the journal") && said.contains("has caught up"), "{said}");
}

#[test]
fn a_restart_reports_what_it_replayed_and_a_clean_one_has_nothing_to() {
    let site = site_with("flush_interval_ms = 60000");
    let _services = ["verifier", "transparency"].map(|service| site.serve(service));
    let host = site.serve("host");
    let work = Work::begin(&site);
    let mut session = work.open();
    host.stop();

    let host = site.serve("host");
    assert_eq!(metric(&site, "gec_recoveries_total"), 0.0);
    let outage = locked(&site);
    (0..3).for_each(|_| work.act(&mut session));
    let behind = metric(&site, "gec_index_lag_entries");
    assert!(behind >= 15.0);
    drop(host);
    drop(outage);

    let _host = site.serve("host");
    assert_eq!(metric(&site, "gec_recovery_entries"), behind);
    let verified = site.verified();
    let recoveries = verified.records("STORAGE_RECOVERED");
    assert_eq!((recoveries.len(), recoveries[0]["entries_replayed"].as_f64()), (1, Some(behind)));
    assert_indexed(&work, &verified.log);
}

#[test]
fn spent_retries_stop_new_requests_and_not_the_replay() {
    let site = site_with("max_retry_attempts = 2");
    let _up = site.up();
    let work = Work::begin(&site);
    let mut session = work.open();
    await_metric(&site, "gec_index_lag_entries", 0.0);
    let database = database(&site);
    let outage =
        "CREATE TRIGGER down BEFORE INSERT ON batches BEGIN SELECT RAISE(ABORT, 'down'); END";
    database.execute_batch(outage).unwrap();

    work.act(&mut session);
    await_metric(&site, "gec_backlog_alerts_total", 1.0);
    assert!(metric(&site, "gec_index_failures_total") >= 3.0);
    let [intent, _] = session.action("work");
    let token = work.sign(&work.agent, intent);
    assert_eq!(send(&site, &token), (503, "UNAVAILABLE".into()));

    database.execute_batch("DROP TRIGGER down").unwrap();
    assert_eq!(work.client.send(&token).unwrap().result(0).unwrap()["decision"], "PERMIT");
    await_metric(&site, "gec_recoveries_total", 1.0);
    assert_eq!(metric(&site, "gec_boots_total"), 1.0);
    assert_indexed(&work, &site.verified().log);
}

#[test]
fn the_journal_cannot_be_turned_off() {
    let refusal = site_with("enabled = false").attempt(&["up"]);
    assert_eq!(refusal.status.code(), Some(2));
    assert!(stderr(&refusal).contains("`enabled` cannot be false"), "{}", stderr(&refusal));
}
