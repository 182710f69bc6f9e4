//! The host's part in ACGP-5: it keeps the data keys, destroys those that the log says are
//! destroyed, and deletes the payloads that have expired.

mod erasure;
mod follow;
mod keeper;
mod log;
mod outage;
mod records;
mod request;
mod reveal;
mod schedule;
mod waiting;

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex, MutexGuard};

use gec_os::lock;
use gec_records::Time;
use gec_records::envelope::Purpose;
use gec_records::wire::{Command, KEYS_AT_ONCE};
use gec_vault::{Stored, Vault};
pub(crate) use keeper::Keeper;
pub(crate) use outage::Failures;
pub use request::{VaultChange, VaultRequest};
pub(crate) use reveal::{completion, reveal};

use self::follow::Cursor;
use crate::journal::ReadLock;
use crate::serving::Serving;
use crate::{Config, Error};

/// How many keys go to the enclave together: few enough that callers are not kept waiting.
const PAGE: u32 = KEYS_AT_ONCE as u32 / 5;

pub(crate) struct Privacy {
    vault: Mutex<Vault>,
    /// Locked before the vault, if both are.
    cursor: Mutex<Cursor>,
    /// Spares the worker a query each time it is woken for nothing.
    may_have_erasures: AtomicBool,
    /// The worker does nothing until [`prepare`] has succeeded.
    is_prepared: AtomicBool,
    is_closed: AtomicBool,
    /// Locked before the vault, if both are.
    postponed: Mutex<outage::Postponed>,
    failures: Arc<Mutex<Failures>>,
}

impl From<gec_vault::Error> for Error {
    fn from(error: gec_vault::Error) -> Self {
        Self::Stored(error.to_string())
    }
}

impl Privacy {
    /// Comes before the journal is opened, and finishes an expiry that a crash interrupted.
    pub fn open(config: &Config, failures: Arc<Mutex<Failures>>) -> Result<Self, Error> {
        ReadLock::wait(&config.files)?;
        let vault = Vault::open(&config.vault, gec_os::now())?;
        for (master, count) in vault.unreadable()? {
            tracing::warn!(
                "master key {master} is missing. Until it is put back in {} and the host is \
                 restarted, the {count} keys that it wraps are unreadable: their originals cannot \
                 be read or erased, their holds block every erasure, their TOTP secrets sign nobody \
                 in, and rules that read their lists deny",
                config.vault.master_dir.display()
            );
        }
        Ok(Self {
            vault: Mutex::new(vault),
            cursor: Mutex::default(),
            may_have_erasures: true.into(),
            is_prepared: false.into(),
            is_closed: false.into(),
            postponed: Mutex::default(),
            failures,
        })
    }

    /// Returns once the keys, one a line, are durable.
    pub fn store_keys(&self, keys: &[u8]) -> Result<(), Error> {
        self.store_or_postpone(keys)?;
        if memchr::memmem::find(keys, Purpose::Erasure.as_str().as_bytes()).is_some() {
            self.may_have_erasures.store(true, SeqCst);
        }
        Ok(())
    }

    /// The pipeline needs it too, so it is never held while waiting for the enclave.
    fn vault(&self) -> MutexGuard<'_, Vault> {
        lock(&self.vault)
    }

    /// Hands `take` one page of keys after another. `page` gets the last key of the one before.
    fn in_pages(
        &self,
        page: impl Fn(&Vault, Option<&Stored>) -> Result<Vec<Stored>, gec_vault::Error>,
        mut take: impl FnMut(&[Stored]) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let mut keys = Vec::new();
        loop {
            keys = page(&self.vault(), keys.last())?;
            if keys.is_empty() {
                return Ok(());
            }
            take(&keys)?;
        }
    }
}

/// The lines of those keys that can be read.
fn joined<'a>(keys: impl IntoIterator<Item = &'a Stored>) -> Vec<u8> {
    let lines: Vec<&[u8]> =
        keys.into_iter().filter_map(|key| Some(&key.line.as_ref()?[..])).collect();
    lines.join(&b'\n')
}

/// Whether the enclave's image has the commands of ACGP-5.
fn is_understood(serving: &Serving) -> bool {
    serving.log_version >= 2
}

/// Comes once the pipeline runs, and before any caller is served.
pub(crate) fn prepare(serving: &Serving) -> Result<(), Error> {
    let privacy = &serving.privacy;
    outage::tend(serving, true)?;
    // What a closed vault cannot do now, the worker does later.
    follow::resume(serving).or_else(|error| privacy.is_closed().then_some(()).ok_or(error))?;
    let strays = follow::strays(serving)?;
    match privacy.is_closed() {
        true => lock(&privacy.postponed).strays = strays,
        false => privacy.vault().destroy(&strays)?,
    }
    if is_understood(serving) {
        for purpose in [Purpose::Hold, Purpose::Totp, Purpose::Member] {
            privacy.in_pages(
                |vault, after| vault.for_purpose(purpose, Time::MAX, after, PAGE),
                |keys| serving.pipeline.ask(Command::OfferKeys { keys: &joined(keys) }).map(drop),
            )?;
        }
        if serving.log_version >= 4 && log::unless_away(waiting::hand_back(serving))?.is_none() {
            tracing::warn!("a call that waits for approval is in a segment that is away");
        }
        keeper::report(serving)?;
    } else {
        static WARNED: std::sync::Once = std::sync::Once::new();
        WARNED.call_once(|| {
            tracing::warn!(
                "the enclave's image is of an earlier release: personal data is not filtered, and \
                 nothing is erased or expires, until you run `gec image upgrade`"
            )
        });
    }
    privacy.is_prepared.store(true, SeqCst);
    serving.wake.privacy.wake();
    Ok(())
}
