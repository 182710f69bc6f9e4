//! The untrusted host: it carries requests to the enclave, and stores and delivers what comes out.
//!
//! Nothing here is trusted by a caller or a regulator. Its job is to lose nothing when it is honest.

mod api;
mod backlog;
mod boot;
mod clock;
mod error;
mod files;
pub mod journal;
mod link;
mod metrics;
mod pipeline;
mod privacy;
mod serving;
mod store;
mod supervisor;
mod unauthenticated;
mod worker;

use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

pub use backlog::Wal;
pub use clock::check as check_clock;
pub use error::Error;
pub use files::{Files, Pause};
pub use link::{Answer, Link};
pub use privacy::{VaultChange, VaultRequest};
pub use store::{Excerpt, Search, StoredLogs};
pub use supervisor::Host;
pub use worker::Witnesses;

pub struct Config {
    pub files: Files,
    /// The trust anchors and the signed policy set. Each boot reads them afresh.
    pub anchors_path: PathBuf,
    pub policy_path: PathBuf,
    pub launcher: Box<dyn Launcher>,
    pub verifier: gec_kia_verifier::Client,
    pub transparency: gec_transparency::Client,
    /// Where callers reach the API, for the Shared Signals discovery document.
    pub public_url: String,
    /// The CA of the receivers that alerts are pushed to, if it is not a public one.
    pub push_ca: Option<PathBuf>,
    /// How long a caller waits for a SAR or the witness, before it is told to ask again.
    pub hold: Duration,
    /// How long the enclave may take over one reply.
    pub enclave_timeout: Duration,
    pub disk: Arc<dyn journal::Disk>,
    /// A PostgreSQL URL. Without one, the store is a SQLite file beside the journal.
    pub database: Option<String>,
    pub wal: Wal,
    pub vault: gec_vault::Config,
}

/// Starts an enclave.
pub trait Launcher: Send + Sync {
    /// Comes before each boot reads any file, and never during a [`Pause`].
    fn prepare(&self) -> Result<(), Error> {
        Ok(())
    }

    /// Gives up soon after `stopping` turns true.
    fn launch(&self, stopping: &dyn Fn() -> bool) -> Result<Launched, Error>;

    /// How long an enclave may owe an answer and not be at work, before it counts as hung. None if
    /// the launcher cannot tell, which leaves [`Config::enclave_timeout`].
    fn hung_after(&self) -> Option<Duration> {
        None
    }

    /// Whether the enclave's machine is running, or waiting for a CPU or a disk, at this instant.
    fn is_at_work(&self) -> bool {
        true
    }
}

pub struct Launched {
    pub stream: UnixStream,
    /// Dropping it ends the enclave.
    pub machine: Box<dyn Send>,
}
