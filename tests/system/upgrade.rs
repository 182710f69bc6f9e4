//! What an earlier release stored opens whole.
//!
//! Each archive in `tests/releases/` is a stopped `process` deployment of that release, less its
//! TLS files. Its keys were made for it and protect nothing. `bot` has closed one session and left
//! one open, each with an intent that holds an e-mail address.

use std::path::Path;
use std::process::Command;

use serde_json::json;

use crate::site::*;
use crate::work::Work;

/// The release's files, on this site's ports and with its certificates.
pub fn released(version: &str) -> Site {
    let site = Site::new("process");
    let archive = Path::new(env!("CARGO_MANIFEST_DIR")).join("../tests/releases");
    let unpacked = Command::new("tar")
        .args(["--no-same-owner", "-C", text(&site.path("")), "-xzf"])
        .arg(archive.join(format!("{version}.tar.gz")))
        .status();
    assert!(unpacked.unwrap().success());
    for (service, port) in [("host", 8443), ("verifier", 8444), ("transparency", 8445)] {
        site.configure(
            &format!("127.0.0.1:{port}"),
            site.url(service).trim_start_matches("https://"),
        );
    }
    site
}

#[test]
fn a_deployment_of_0_1_0_goes_on_with_its_key_log_and_stores() {
    let site = released("0.1.0");
    let before = site.verified();
    assert_eq!(before.records("SAR_GENERATED").len(), 1);

    let _up = site.up();
    let work = Work::resume(&site);
    let read = work.client.batch(&work.agent, &[json!({"read": {"collection": "sars"}})]).unwrap();
    assert_eq!(read.rows[0][0]["sar"]["sar_id"], before.records("SAR_GENERATED")[0]["sar_id"]);
    let mut session = work.open();
    let [mut intent, done] = session.action("read");
    intent["submit_intent"]["metadata"] = json!({"to": "sam@example.org"});
    work.client.batch(&work.agent, &[intent, done, session.close()]).unwrap();

    let after = site.verified();
    assert_eq!(after.log[..before.log.len()], before.log);
    let boots = after.records("ENCLAVE_ATTESTED");
    assert_eq!((&boots[0]["log_version"], &boots[1]["log_version"]), (&json!(1), &json!(2)));
    assert_eq!(boots[0]["public_key"], boots[1]["public_key"]);
    assert_eq!(session.opened["session_sequence_number"], 3);
    let sent: Vec<_> =
        after.records("IDP_SUBMITTED").iter().map(|idp| &idp["metadata"]["to"]).collect();
    assert_eq!(sent, ["sam@example.org", "sam@example.org", "[REDACTED:EMAIL]"]);
}
