//! The outside programs that the gateway is tested with, and the gateway as a service.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use gec_qemu::Child;
use serde_json::{Value, json};
use tempfile::NamedTempFile;

use super::gateway::Lines;
use super::office::{Office, printed};
use crate::site::{GEC, outside, script, signal, text};

/// A program that runs until it is dropped.
pub struct Service {
    pub process: Child,
    pub output: Lines,
}

impl Service {
    pub fn start(program: &str, prepare: impl FnOnce(&mut Command)) -> Self {
        let spawned = Child::spawn(program, |command| {
            prepare(command.stdin(Stdio::piped()).stdout(Stdio::piped()));
        });
        let mut process = spawned.unwrap();
        Self { output: Lines::of(process.stdout.take().unwrap()), process }
    }

    pub fn gateway(office: &Office, flags: &[&str]) -> Self {
        let log = std::fs::File::options().append(true).open(office.site.scratch("stderr"));
        Self::start(GEC, |command| {
            command.args(gateway_arguments(office, flags)).stderr(log.unwrap());
        })
    }

    /// Also returns its entry for a client's `mcpServers`.
    pub fn listening(office: &Office, flags: &[&str]) -> (Self, Value) {
        let file = office.site.scratch("token");
        let listen = ["--listen", "0", "--token-file", text(&file)];
        let gateway = Self::gateway(office, &[&listen, flags].concat());
        let (url, token) = (gateway.url(), std::fs::read_to_string(file).unwrap());
        let headers = json!({"Authorization": format!("Bearer {}", token.trim())});
        (gateway, json!({"url": url, "headers": headers}))
    }

    pub fn url(&self) -> String {
        self.output.next().unwrap()
    }

    pub fn send(&self, line: impl ToString) {
        writeln!(self.process.stdin.as_ref().unwrap(), "{}", line.to_string()).unwrap();
    }

    #[track_caller]
    pub fn stop(mut self) {
        signal("TERM", self.process.id());
        assert_eq!(self.process.wait().unwrap().code(), Some(0));
    }
}

fn gateway_arguments(office: &Office, flags: &[&str]) -> Vec<String> {
    let credentials = office.credentials();
    let own = ["mcp", "--timeout", "120", "--credentials", text(&credentials)];
    own.iter().chain(flags).map(|argument| argument.to_string()).collect()
}

/// The entry in a client's `mcpServers` with which it starts the gateway.
pub fn entry(office: &Office, flags: &[&str]) -> Value {
    json!({"command": GEC, "args": gateway_arguments(office, flags)})
}

pub enum Sdk {
    Python(PathBuf),
    /// With the directory of its packages.
    TypeScript(PathBuf),
}

/// An SDK's client at work. Its calls are in a file outside the deployment's directory.
pub struct Calling(std::process::Child, #[allow(dead_code, reason = "it is read")] NamedTempFile);

impl Calling {
    #[track_caller]
    pub fn report(self) -> Value {
        serde_json::from_str(&printed(self.0)).unwrap()
    }
}

pub fn node(modules: &Path, program: &str) -> Command {
    let mut node = Command::new("node");
    node.arg(script(program)).env("NODE_PATH", modules);
    node
}

impl Sdk {
    pub fn both() -> Option<[Self; 2]> {
        Some([Self::Python(outside("GEC_PYTHON")?), Self::TypeScript(outside("GEC_NODE_MODULES")?)])
    }

    pub fn path(&self) -> &Path {
        let (Self::Python(path) | Self::TypeScript(path)) = self;
        path
    }

    pub fn call(&self, mode: &str, server: &Value, calls: &Value) -> Calling {
        let file = NamedTempFile::new().unwrap();
        std::fs::write(&file, calls.to_string()).unwrap();
        let mut command = match self {
            Self::TypeScript(modules) => node(modules, "mcp_client.cjs"),
            Self::Python(python) => {
                let mut command = Command::new(python);
                command.arg(script("mcp_client.py")).env("PYTHONDONTWRITEBYTECODE", "1");
                command
            }
        };
        command.args([mode, &server.to_string(), text(file.path())]);
        Calling(command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap(), file)
    }
}
