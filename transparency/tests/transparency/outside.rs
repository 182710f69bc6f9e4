//! Programs that others wrote: a service for our client, and a checker for our receipts.

use std::fs;
use std::io::{BufRead, BufReader};
use std::net::TcpListener;
use std::path::Path;
use std::process::{Child, Command, Stdio};

use gec_os::keyfile::public_pem;
use gec_records::Digest;
use gec_records::scitt::{EntryRule, Statement};
use gec_transparency::{Client, ClientError, Inspection, inspect};
use tempfile::tempdir;

use crate::assert_refused;
use crate::fixtures::*;

struct Inspeximus(Child);

impl Inspeximus {
    /// Returns the server and its URL. Its key is [`service_key`].
    fn start(python: &Path, directory: &Path) -> (Self, String) {
        let hex = |bytes| Digest(bytes).hex().to_string();
        fs::write(directory.join("seed"), hex(service_key().as_dalek().to_bytes())).unwrap();
        // It does not report a port that the system chose for it.
        let port = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
        let child = Command::new(python)
            .current_dir(directory)
            .args(["-m", "inspeximus.scrapi", "--log", "log.jsonl", "--secret-file", "seed"])
            .args(["--host", "127.0.0.1", "--port", &port.to_string(), "--issuer"])
            .arg(format!("urn:gec:{}={}", issuer().id(), hex(issuer().public().0)))
            .stderr(Stdio::piped())
            .spawn();
        let mut server = Self(child.unwrap());
        let lines = BufReader::new(server.0.stderr.as_mut().unwrap()).lines();
        let mut lines = lines.map(Result::unwrap).inspect(|line| println!("{line}"));
        assert!(lines.any(|line| line.starts_with("SCRAPI on")), "inspeximus did not start");
        (server, format!("http://127.0.0.1:{port}"))
    }
}

impl Drop for Inspeximus {
    fn drop(&mut self) {
        let _may_have_ended = self.0.kill().and_then(|()| self.0.wait());
    }
}

#[test]
fn inspeximus_registers_our_statement_as_it_is() {
    let Some(python) = crate::needs::outside("GEC_PYTHON") else { return };
    let directory = tempdir().unwrap();
    let (_server, url) = Inspeximus::start(&python, directory.path());
    let client = Client::new(&url, None, EntryRule::ServiceRecord).unwrap();

    let ours = signed(Statement { causal_parent_id: Some(uuid(1)), ..draft(0) }, &issuer());
    let registration = done(client.submit(&ours).unwrap());
    let key = public_pem(&public(&service_key()));
    let input = Inspection {
        receipt: &registration.receipt,
        statement: Some(&ours),
        key: key.as_bytes(),
        entry_rule: None,
        service_record: Some(&registration.service_record),
    };
    assert_eq!(inspect(&input).unwrap().findings, [""; 0]);
    assert!(!inspect(&Inspection { statement: Some(&statement(1)), ..input }).unwrap().valid);
    let polled = done(client.poll(&format!("/entries/{}", registration.entry_id)).unwrap());
    assert_eq!(polled, registration);

    let large = signed(Statement { payload: &[b'1'; 4097], ..draft(0) }, &issuer());
    for (statement, reason) in [(signed(draft(0), &stranger()), "signature"), (large, "4096")] {
        assert_refused!(
            client.submit(&statement),
            ClientError::Refused { status: 400, detail, .. } if detail.contains(reason)
        );
    }
}

#[test]
fn scitt_cose_accepts_our_statements_and_receipts() {
    let Some(python) = crate::needs::outside("GEC_PYTHON") else { return };
    let directory = tempdir().unwrap();
    let write = |name: &str, bytes: &[u8]| fs::write(directory.path().join(name), bytes).unwrap();
    write("issuer.pem", public_pem(&public(&issuer())).as_bytes());
    write("service.pem", public_pem(&public(&service_key())).as_bytes());
    let accepts = |statement: &[u8], receipt: &[u8]| {
        write("statement.cose", statement);
        write("receipt.cose", receipt);
        let output = Command::new(&python)
            .current_dir(directory.path())
            .args(["-c", "import sys, scitt_cose.cli; sys.exit(scitt_cose.cli.main())"])
            .args(["--statement", "statement.cose", "--statement-pubkey", "issuer.pem"])
            .args(["--receipt", "receipt.cose", "--receipt-log-pubkey", "service.pem"])
            .args(["--leaf-entry-hex", &Digest::of(statement).hex().to_string()])
            .output()
            .unwrap();
        assert_eq!(String::from_utf8_lossy(&output.stderr), "");
        output.status.success()
    };

    let service = open(directory.path(), service_key());
    let entries = [0, 1, 2, 3, 4].map(|number| service.register(&statement(number)).unwrap());
    assert!(accepts(&statement(0), &entries[0].1), "a tree of one leaf");
    let receipt = service.receipt(entries[2].0).unwrap().unwrap();
    assert!(accepts(&statement(2), &receipt));
    assert!(!accepts(&statement(3), &receipt));
}
