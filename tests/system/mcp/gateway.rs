//! A gateway with the test on both sides of it: as the client, and through two FIFOs as the server.

use std::fs::File;
use std::io::{BufRead, BufReader, Read, Write};
use std::process::{Command, Stdio};
use std::sync::mpsc::{self, Receiver};
use std::time::Duration;

use gec_qemu::Child;
use serde_json::{Value, json};
use tempfile::TempDir;

use super::office::Office;
use crate::site::{GEC, eventually};

/// It ends when the test closes its output.
const SERVER: &str = r#"env >"$0/env"; exec 3<&0; cat <&3 >"$0/in" & exec cat "$0/out""#;
/// So that a slow machine is not taken for an outage.
pub const PATIENT: [&str; 4] = ["--timeout", "120", "--approval-wait", "600"];

pub struct Lines(Receiver<Vec<u8>>);

impl Lines {
    pub fn of(source: impl Read + Send + 'static) -> Self {
        let (lines, received) = mpsc::channel();
        std::thread::spawn(move || {
            BufReader::new(source).split(b'\n').try_for_each(|line| lines.send(line.unwrap()))
        });
        Self(received)
    }

    /// None at the end of the stream.
    pub fn next(&self) -> Option<String> {
        let line = self.0.recv_timeout(Duration::from_secs(240));
        assert_ne!(line, Err(mpsc::RecvTimeoutError::Timeout));
        line.ok().map(|line| String::from_utf8(line).unwrap())
    }

    pub fn json(&self) -> Value {
        serde_json::from_str(&self.next().unwrap()).unwrap()
    }
}

pub struct Gateway {
    pub process: Child,
    pub at_client: Lines,
    pub at_server: Lines,
    pub server: Option<File>,
    pub dir: TempDir,
}

pub fn call(id: u64, name: &str, arguments: Value) -> Value {
    request(id, "tools/call", json!({"name": name, "arguments": arguments}))
}

pub fn request(id: u64, method: &str, params: Value) -> Value {
    json!({"jsonrpc": "2.0", "id": id, "method": method, "params": params})
}

pub fn large_refund(id: u64) -> Value {
    call(id, "refund", json!({"amount": 5000}))
}

pub fn cancellation(id: u64) -> Value {
    json!({"jsonrpc": "2.0", "method": "notifications/cancelled", "params": {"requestId": id}})
}

impl Gateway {
    pub fn start(office: &Office, flags: &[&str]) -> Self {
        let dir = tempfile::tempdir().unwrap();
        assert!(
            Command::new("mkfifo")
                .args(["in", "out"])
                .current_dir(&dir)
                .status()
                .unwrap()
                .success()
        );
        let credentials = office.credentials();
        let process = Child::spawn(GEC, |command| {
            command
                .args(["mcp", "--json"])
                .args(flags)
                .args(["--", "sh", "-c", SERVER])
                .arg(dir.path())
                .env("GEC_CREDENTIALS", &credentials)
                .env("GEC_DIR", office.site.path(""))
                .env("ALIAS", format!("--file={}", credentials.display()))
                .env("SERVER_SETTING", "kept")
                .stdin(Stdio::piped())
                .stdout(Stdio::piped())
                .stderr(File::create(office.site.scratch("gateway.log")).unwrap());
        });
        let mut process = process.unwrap();
        eventually("the server", || {
            assert_eq!(process.try_wait().unwrap(), None);
            dir.path().join("env").exists().then_some(())
        });
        Self {
            at_client: Lines::of(process.stdout.take().unwrap()),
            at_server: Lines::of(File::open(dir.path().join("in")).unwrap()),
            server: Some(File::create(dir.path().join("out")).unwrap()),
            process,
            dir,
        }
    }

    pub fn send_bytes(&self, line: &[u8]) {
        self.process.stdin.as_ref().unwrap().write_all(&[line, b"\n"].concat()).unwrap();
    }

    pub fn send(&self, line: impl ToString) {
        self.send_bytes(line.to_string().as_bytes());
    }

    /// The client's line must be the next that the server gets, unchanged.
    #[track_caller]
    pub fn pass(&self, line: impl ToString) {
        self.send(line.to_string());
        assert_eq!(self.at_server.next().unwrap(), line.to_string());
    }

    pub fn say(&self, line: impl ToString) {
        writeln!(self.server.as_ref().unwrap(), "{}", line.to_string()).unwrap();
    }

    /// The server's line must be the next that the client gets, unchanged.
    #[track_caller]
    pub fn pass_back(&self, line: impl ToString) {
        self.say(line.to_string());
        assert_eq!(self.at_client.next().unwrap(), line.to_string());
    }

    #[track_caller]
    pub fn answer(&self, id: u64, result: Value) {
        self.pass_back(json!({"jsonrpc": "2.0", "id": id, "result": result}));
    }

    #[track_caller]
    pub fn complete(&self, id: u64, name: &str) {
        self.pass(call(id, name, json!({})));
        self.answer(id, json!({"content": []}));
    }

    /// The client's next line must be a tool error that says this, and the server must get nothing.
    #[track_caller]
    pub fn assert_not_run(&self, id: u64, reason: &str) {
        let answer = self.at_client.json();
        assert_eq!((&answer["id"], &answer["result"]["isError"]), (&json!(id), &json!(true)));
        assert!(
            answer["result"]["content"][0]["text"].as_str().unwrap().contains(reason),
            "{answer}"
        );
        self.pass(json!({"jsonrpc": "2.0", "method": "notifications/next"}));
    }

    /// Takes a line from either side, if one has come, and says whether it was the server's.
    pub fn forwarded(&self) -> Option<bool> {
        let at_server = self.at_server.0.try_recv().map(|_| true);
        at_server.or_else(|_| self.at_client.0.try_recv().map(|_| false)).ok()
    }

    /// The client hangs up, and then the server. Returns the exit status.
    #[track_caller]
    pub fn finish(mut self) -> i32 {
        self.process.stdin = None;
        assert_eq!(self.at_server.next(), None);
        self.server = None;
        assert_eq!(self.at_client.next(), None);
        self.process.wait().unwrap().code().unwrap()
    }
}
