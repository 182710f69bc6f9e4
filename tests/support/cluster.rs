//! Throwaway PostgreSQL clusters and databases, for the tests of several crates.

#![allow(dead_code, reason = "each crate uses a part of it")]

use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::LazyLock;

use gec_database::{Connection, Schema, Server};
use gec_records::Digest;

/// It ends when this is dropped, or when the tests' process does.
pub struct Cluster {
    url: String,
    pg_ctl: PathBuf,
    script: Option<Child>,
}

impl Cluster {
    pub fn start() -> Self {
        let tell_and_wait = r#"echo "$GEC_TEST_POSTGRES"; echo "$GEC_TEST_PG_CTL"; cat"#;
        let mut script =
            Command::new(Path::new(env!("CARGO_MANIFEST_DIR")).join("../scripts/with-postgres"))
                .args(["sh", "-c", tell_and_wait])
                .stdin(Stdio::piped())
                .stdout(Stdio::piped())
                .spawn()
                .unwrap();
        let mut told = BufReader::new(script.stdout.take().unwrap()).lines();
        let mut next = || told.next().expect("the cluster starts").unwrap();
        Self { url: next(), pg_ctl: next().into(), script: Some(script) }
    }

    /// For tests that do not stop it: that of `scripts/with-postgres`, or else one per process.
    pub fn shared() -> &'static Self {
        static SHARED: LazyLock<Cluster> =
            LazyLock::new(|| match std::env::var("GEC_TEST_POSTGRES") {
                Ok(url) => {
                    let pg_ctl = std::env::var_os("GEC_TEST_PG_CTL").unwrap_or_default().into();
                    Cluster { url, pg_ctl, script: None }
                }
                Err(_) => Cluster::start(),
            });
        &SHARED
    }

    pub fn pg_ctl(&self, arguments: &[&str]) {
        let status = Command::new(&self.pg_ctl).args(arguments).stdout(Stdio::null()).status();
        assert!(status.unwrap().success(), "pg_ctl {arguments:?}");
    }

    pub fn directory(&self) -> &Path {
        self.pg_ctl.parent().unwrap()
    }

    /// The database that goes with a test's temporary directory. It is made if need be.
    pub fn database(&self, directory: &Path) -> Database {
        let hash = Digest::of(directory.as_os_str().as_encoded_bytes()).hex().to_string();
        let (name, admin) = (format!("test_{}", &hash[..16]), connect(&self.url).unwrap());
        if admin.first("SELECT 1 FROM pg_database WHERE datname = ?", [&name]).unwrap().is_none() {
            admin.script(&format!("CREATE DATABASE {name}")).unwrap();
        }
        let url = self.url.replace("/postgres?", &format!("/{name}?"));
        Database { url, name, admin: self.url.clone() }
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        // Waiting closes its input.
        self.script.take().map(|mut script| script.wait());
    }
}

pub struct Database {
    pub url: String,
    pub name: String,
    admin: String,
}

impl Database {
    /// None unless `GEC_TEST_STORE` is `postgres`.
    pub fn if_chosen(directory: &Path) -> Option<Self> {
        match std::env::var("GEC_TEST_STORE").as_deref() {
            Ok("postgres") => Some(Cluster::shared().database(directory)),
            Ok("sqlite") | Err(_) => None,
            Ok(other) => panic!("GEC_TEST_STORE is `{other}`, not sqlite or postgres"),
        }
    }

    pub fn server(&self) -> Server {
        Server::parse(&self.url).unwrap()
    }

    pub fn connect(&self) -> Connection {
        connect(&self.url).unwrap()
    }

    pub fn number(&self, sql: &str) -> u64 {
        self.connect().value(sql, ()).unwrap().unwrap()
    }
}

impl Drop for Database {
    fn drop(&mut self) {
        let sql = format!("DROP DATABASE IF EXISTS {} WITH (FORCE)", self.name);
        let _the_cluster_may_have_gone = connect(&self.admin).and_then(|admin| admin.script(&sql));
    }
}

pub fn connect(url: &str) -> Result<Connection, gec_database::DatabaseError> {
    Schema { name: "public", migrations: &[] }.attach(&Server::parse(url)?)
}
