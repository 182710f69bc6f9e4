//! Keeps an enclave running: boots it, serves from it, and boots again when it ends.

use std::net::Shutdown;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use gec_records::key::KeyId;
use gec_records::wire::Command;
use gec_service::file::Lock;

use crate::journal::Journal;
use crate::link::Link;
use crate::pipeline::{self, Pipeline};
use crate::privacy::{self, Privacy};
use crate::serving::{Serving, lock};
use crate::store::{Fence, Store};
use crate::worker::{self, Snapshots, Witness};
use crate::{Config, Error, boot};

const TICK: Duration = Duration::from_millis(200);
/// A launch that has never worked is given up after this many tries.
const FIRST_LAUNCHES: u32 = 3;

pub struct Host {
    config: Arc<Config>,
    serving: Mutex<Option<Arc<Serving>>>,
    stopping: AtomicBool,
    /// One log has one writer.
    _lock: Lock,
}

impl Host {
    pub fn open(config: Config) -> Result<Arc<Self>, Error> {
        let lock = config.files.lock("host")?;
        Ok(Arc::new(Self {
            config: Arc::new(config),
            serving: Mutex::default(),
            stopping: false.into(),
            _lock: lock,
        }))
    }

    /// The API. It answers 503 whenever no enclave is serving.
    pub fn router(self: &Arc<Self>) -> axum::Router {
        crate::api::router(self.clone())
    }

    /// The instance, while an enclave is serving.
    pub fn instance(&self) -> Option<KeyId> {
        self.serving().map(|serving| serving.instance)
    }

    pub(crate) fn serving(&self) -> Option<Arc<Serving>> {
        lock(&self.serving).clone()
    }

    /// Makes [`Self::run`] finish what it has accepted, and return.
    pub fn stop(&self) {
        self.stopping.store(true, SeqCst);
    }

    /// Runs until it is stopped, or meets a refusal that only an operator can mend.
    pub fn run(&self) -> Result<(), Error> {
        let (mut failures, mut has_served) = (0u32, false);
        while !self.stopping.load(SeqCst) {
            let free =
                self.config.files.lock("enclave").ok().filter(|_| !self.config.files.is_paused());
            let Some(_lock) = free else {
                std::thread::sleep(TICK / 4);
                continue;
            };
            let mut served = false;
            let ended = self.run_one_boot(&mut served);
            has_served |= served;
            failures = if served { 0 } else { failures + 1 };
            match ended {
                Err(error) if error.needs_operator() => return Err(error),
                Err(_) if self.is_interrupted() => {}
                Err(error) if !has_served && failures >= FIRST_LAUNCHES => return Err(error),
                Err(error) => {
                    tracing::warn!("booting again: {error}");
                    let again = Instant::now() + Duration::from_millis(20 << failures.min(8));
                    while Instant::now() < again && !self.is_interrupted() {
                        std::thread::sleep(Duration::from_millis(10));
                    }
                }
                Ok(()) => {}
            }
        }
        Ok(())
    }

    fn is_interrupted(&self) -> bool {
        self.stopping.load(SeqCst) || self.config.files.is_paused()
    }

    fn run_one_boot(&self, served: &mut bool) -> Result<(), Error> {
        let config = &self.config;
        let privacy = Privacy::open(config)?;
        let (mut store, known) = Store::open_for(config)?;
        let mut journal = Journal::open(&config.files.journal(), known, config.disk.clone())?;
        let mut fence = Fence::take(config, &journal)?;
        store.catch_up(&config.files.journal(), journal.end())?;

        // The last boot's entries are witnessed first, while their key is still the newest.
        let mut witness = Witness::new(config, &store)?;
        if let Err(error) = witness.catch_up(config, &store, journal.end()) {
            tracing::warn!("the end of the log is not witnessed: {error}");
        }
        let launched = config.launcher.launch(&|| self.is_interrupted())?;
        let mut link = Link::new(&launched.stream, config.enclave_timeout)?;
        let attestation =
            boot::boot(config, &mut link, &mut journal, &store, &|| self.is_interrupted())?;
        let indexed = store.catch_up(&config.files.journal(), journal.end())?;

        let (pipeline, intake) = Pipeline::new();
        let serving =
            Arc::new(Serving::new(config.clone(), pipeline, privacy, attestation, &journal));
        serving.indexed.send_replace(indexed);
        std::thread::scope(|scope| {
            pipeline::spawn(scope, &serving, intake, link, journal);
            worker::spawn(scope, &serving, store, witness);
            let ready = fence.hold(serving.instance).and_then(|()| privacy::prepare(&serving));
            serving.end_on_error(ready.and_then(|()| {
                *lock(&self.serving) = Some(serving.clone());
                *served = true;
                let instance = serving.instance;
                tracing::info!(%instance, entries = indexed, "the enclave is attested and serving");
                self.tend(&serving, &mut fence)
            }));
            *lock(&self.serving) = None;
            let ended_well = !serving.has_ended();
            serving.end();
            if !ended_well {
                let _may_be_closed = launched.stream.shutdown(Shutdown::Both);
            }
        });
        serving.take_cause().filter(|cause| !matches!(cause, Error::Stopping)).map_or(Ok(()), Err)
    }

    /// Gives the core its ticks and takes its snapshots. When asked to stop, has the log witnessed.
    fn tend(&self, serving: &Serving, fence: &mut Fence) -> Result<(), Error> {
        let mut snapshots = Snapshots::new(serving);
        while !self.is_interrupted() {
            fence.hold(serving.instance)?;
            serving.pipeline.ask(Command::Tick)?;
            snapshots.tend(serving, false)?;
            serving.wake.supervise.sleep(TICK);
        }
        *lock(&self.serving) = None;
        snapshots.tend(serving, true)?;
        serving.waiting.fetch_add(1, SeqCst);
        serving.hurry();
        let patience = Instant::now() + Duration::from_secs(3);
        while *serving.witnessed.borrow() < serving.durable.load(SeqCst)
            && Instant::now() < patience
            && !serving.has_ended()
        {
            std::thread::sleep(Duration::from_millis(5));
        }
        snapshots.tend(serving, false)
    }
}
