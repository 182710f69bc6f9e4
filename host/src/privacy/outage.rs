//! A vault that can store no key, as on a full disk. The enclave is told, and refuses only the
//! operations that would make one.
//!
//! An entry must not be logged without its key, so a write that fails unforeseen still ends the
//! boot. The next one begins with the vault closed.

use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use gec_os::lock;
use gec_records::envelope::DataKeyId;
use gec_records::wire::Command;

use super::Privacy;
use crate::Error;
use crate::serving::Serving;

const UNSAVED_BYTES: usize = 4 << 20;
/// After this long without a failure, the next counts as the first.
const FORGOTTEN_AFTER: Duration = Duration::from_secs(600);

/// The writes that have ended a boot. It outlives the boots.
#[derive(Default)]
pub(crate) struct Failures {
    in_a_row: u32,
    last: Option<Instant>,
}

impl Failures {
    fn add(&mut self) {
        let is_recent = self.last.is_some_and(|last| last.elapsed() < FORGOTTEN_AFTER);
        self.in_a_row = if is_recent { self.in_a_row.saturating_add(1) } else { 1 };
        self.last = Some(Instant::now());
    }

    /// A vault that passes its probe and fails real writes is left closed for longer each time.
    fn is_resting(&self) -> bool {
        let rest = Duration::from_secs(1 << self.in_a_row.min(8));
        self.last.is_some_and(|last| last.elapsed() < rest)
    }
}

/// What is to be done once the vault can be written again.
#[derive(Default)]
pub(super) struct Postponed {
    /// Of text that the enclave cannot refuse, such as its own words or a revocation signal's.
    keys: Vec<u8>,
    pub strays: Vec<DataKeyId>,
}

impl Privacy {
    /// Whether the enclave has been told that the vault takes no keys.
    pub fn is_closed(&self) -> bool {
        self.is_closed.load(SeqCst)
    }

    pub(super) fn store_or_postpone(&self, keys: &[u8]) -> Result<(), Error> {
        let mut postponed = lock(&self.postponed);
        let Err(error) = self.vault().store(keys) else { return Ok(()) };
        if self.is_closed() && postponed.keys.len() < UNSAVED_BYTES {
            tracing::warn!("data keys wait in memory for the vault, and a restart would lose them");
            postponed.keys.extend_from_slice(keys);
            return Ok(());
        }
        lock(&self.failures).add();
        Err(error.into())
    }

    fn reopen(&self) -> Result<(), Error> {
        if lock(&self.failures).is_resting() {
            return Err(Error::Stored("it has just failed to store one".into()));
        }
        let (mut postponed, mut vault) = (lock(&self.postponed), self.vault());
        vault.check_writable()?;
        vault.destroy(&postponed.strays)?;
        vault.store(&postponed.keys)?;
        postponed.keys.fill(0);
        *postponed = Postponed::default();
        self.is_closed.store(false, SeqCst);
        Ok(())
    }
}

/// Keeps the enclave told. Unless `probes`, an open vault gets only a cheap look.
pub(super) fn tend(serving: &Serving, probes: bool) -> Result<(), Error> {
    let (privacy, was_closed) = (&serving.privacy, serving.privacy.is_closed());
    if serving.log_version < 4 || !(probes || was_closed || privacy.vault().check_room().is_err()) {
        return Ok(());
    }
    match privacy.reopen() {
        Ok(()) if was_closed => {
            serving.pipeline.ask(Command::Vault { takes_keys: true })?;
            tracing::info!("the vault stores keys again");
        }
        Err(cause) if !was_closed => {
            serving.pipeline.ask(Command::Vault { takes_keys: false })?;
            privacy.is_closed.store(true, SeqCst);
            tracing::warn!(
                "the vault can store no key, so calls that need one are refused: {cause}"
            );
        }
        _ => {}
    }
    Ok(())
}
