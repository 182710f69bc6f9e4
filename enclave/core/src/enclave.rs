//! The phases of one boot, and which commands each takes.

use gec_records::buffer::Buffer;
use gec_records::event::Event;
use gec_records::event::instance::EnclaveStopped;
use gec_records::json::Json;
use gec_records::key::KeyId;
use gec_records::outcome::Code;
use gec_records::retention::Unvouched;
use gec_records::wire::{Answer, Command, Reply};
use gec_records::{Time, Uuid};
use zeroize::Zeroize;

use crate::audit::Scan;
use crate::identity::{Boot, Identity, Random};
use crate::log::Gec;
use crate::memory::Memory;
use crate::refusal::{OrRefuse, Refusal, Result};
use crate::restore;
use crate::sar::SarBuilder;
use crate::waiting::Waiting;
use crate::{Platform, State};

/// How often requests look for what has fallen due. A session's own deadlines are exact.
const SWEEP_MILLIS: u64 = 200;
/// Entries of up to this size leave their memory to the next command's.
const KEPT_BYTES: usize = 1 << 20;

#[derive(Debug, Clone, Copy, PartialEq)]
enum Phase {
    /// It serves nothing until the verifier has certified its key.
    Uncertified,
    Restoring,
    Serving,
    /// It has logged its last entry, and waits for that to be witnessed.
    Stopped,
    /// The core met a fault of its own. Only a new boot, from the log, goes on.
    Halted,
}

pub struct Enclave<'s, P: Platform> {
    phase: Phase,
    state: &'s mut State,
    identity: Identity<P::Buffer>,
    memory: Memory,
    waiting: Waiting<P::Buffer>,
    /// While the log is replayed.
    unvouched: Unvouched,
    platform: P,
    random: Random,
    swept_at: Time,
    sar: Option<SarBuilder<P::Buffer>>,
    scan: Option<Scan>,
    // The parts of the latest reply.
    entries: P::Buffer,
    keys: P::Buffer,
    body: P::Buffer,
    statement: P::Buffer,
    refusal: Option<Refusal>,
}

pub struct Handled<'a> {
    /// New data keys, one a line. The vault must have them before the entries are made durable.
    pub keys: &'a [u8],
    pub reply: Reply<'a>,
}

/// An answer, less the bytes that are in the enclave's buffers.
enum Answered {
    Body,
    Held(Code),
    Package,
}

impl<'s, P: Platform> Enclave<'s, P> {
    pub fn boot(boot: &Boot<'_>, mut platform: P, state: &'s mut State) -> Result<Self> {
        let mut random = Random::new(boot.entropy);
        state.clear();
        state.unsaved.clear();
        Ok(Self {
            phase: Phase::Uncertified,
            state,
            identity: Identity::new(boot, &mut platform, &mut random)?,
            memory: Memory::default(),
            waiting: Waiting::default(),
            unvouched: Unvouched::default(),
            platform,
            random,
            swept_at: Time::MIN,
            sar: None,
            scan: None,
            entries: P::Buffer::default(),
            keys: P::Buffer::default(),
            body: P::Buffer::default(),
            statement: P::Buffer::default(),
            refusal: None,
        })
    }

    pub fn instance(&self) -> KeyId {
        self.identity.instance
    }

    /// Writes the binding that the runtime is to quote, and returns the proof of possession.
    /// `uptime`, here and below, is in milliseconds from a clock that never runs backwards.
    pub fn bind(
        &mut self,
        nonce: [u8; 32],
        uptime: u64,
        binding: &mut P::Buffer,
    ) -> Result<[u8; 64]> {
        binding.clear();
        self.identity.bind(nonce, self.random.bytes(), uptime, binding)
    }

    /// Takes any command but `Boot` and `Attest`, which need the runtime's TPM.
    pub fn handle(&mut self, command: &Command<'_>, uptime: u64) -> Handled<'_> {
        self.keys.bytes_mut().zeroize();
        (self.keys, self.body, self.statement) = Default::default();
        if self.entries.bytes().len() > KEPT_BYTES {
            self.entries = P::Buffer::default();
        }
        self.entries.clear();
        let answer = match self.dispatch(command, uptime) {
            Ok(Answered::Body) => Answer::Done(self.body.bytes()),
            Ok(Answered::Held(code)) => Answer::Held(code),
            Ok(Answered::Package) => {
                Answer::Package { text: self.body.bytes(), statement: self.statement.bytes() }
            }
            Err(refusal) => {
                if refusal.code == Code::Internal {
                    self.phase = Phase::Halted;
                    self.entries.clear();
                }
                let refusal = self.refusal.insert(refusal);
                Answer::Refused { code: refusal.code, detail: &refusal.detail }
            }
        };
        Handled { keys: self.keys.bytes(), reply: Reply { entries: self.entries.bytes(), answer } }
    }

    fn dispatch(&mut self, command: &Command<'_>, uptime: u64) -> Result<Answered> {
        match (self.phase, *command) {
            (Phase::Halted, _) => return Err(refusal!(Internal, "the core has halted")),
            (Phase::Uncertified, Command::Certify { result }) => {
                self.identity.certify(result, uptime)?;
                self.identity.witnessed = self.identity.certificate()?.1.witnessed;
                self.phase = Phase::Restoring;
            }
            (Phase::Restoring, Command::Restore { snapshot }) => {
                self.unvouched.clear();
                restore::load(self.state, &self.identity, snapshot)
                    .inspect_err(|_| self.state.clear())?;
            }
            (Phase::Restoring, Command::Replay { entries }) => {
                let replayed = restore::replay(
                    self.state,
                    &mut self.unvouched,
                    self.identity.witnessed,
                    entries,
                );
                replayed.inspect_err(|_| {
                    self.state.clear();
                    self.unvouched.clear();
                })?;
            }
            (Phase::Restoring, Command::Resume { checkpoint }) => {
                self.unvouched.finish().or_refuse(Code::LogInvalid, "the log")?;
                restore::check(self.state, &self.identity, checkpoint)?;
                self.phase = Phase::Serving;
                self.memory.exposure.boot_entry = self.state.head().chain.size();
                let (mut gec, _) = self.at(uptime);
                gec.memory.members.take_stock(gec.state, gec.now);
                gec.record_attestation(false)?;
            }
            (Phase::Serving, Command::Certify { result }) => {
                // A result that comes late does not undo the lapse.
                self.at(uptime).0.notice_lapse()?;
                self.identity.certify(result, uptime)?;
                self.at(uptime).0.record_attestation(true)?;
            }
            (Phase::Serving, Command::Stop) => {
                let stopped = EnclaveStopped { boot_counter: self.identity.boot_counter };
                self.at(uptime).0.record(None, Event::EnclaveStopped(stopped))?;
                self.phase = Phase::Stopped;
            }
            (Phase::Serving, _)
            | (
                Phase::Stopped,
                Command::Checkpoint
                | Command::Witnessed { .. }
                | Command::Snapshot
                | Command::Acknowledge { .. },
            ) => return self.serve(command, uptime),
            (Phase::Stopped, _) => return Err(refusal!(Unavailable, "the enclave has stopped")),
            (phase, _) => {
                return Err(refusal!(WrongPhase, "that command does not fit the phase {phase:?}"));
            }
        }
        Ok(Answered::Body)
    }

    fn at(&mut self, uptime: u64) -> (Gec<'_, P>, Work<'_, P::Buffer>) {
        let now = self.identity.now(uptime).max(self.state.head().chain.last_time());
        let Self {
            state,
            identity,
            memory,
            waiting,
            platform,
            random,
            entries,
            keys,
            swept_at,
            sar,
            scan,
            body,
            statement,
            ..
        } = self;
        let gec = Gec {
            state,
            identity,
            memory,
            waiting,
            platform,
            random,
            entries,
            keys,
            marks: Default::default(),
            sealed_bytes: 0,
            now,
            witness_required: false,
        };
        (gec, Work { swept_at, sar, scan, body, statement })
    }

    fn serve(&mut self, command: &Command<'_>, uptime: u64) -> Result<Answered> {
        let (mut gec, Work { swept_at, sar, scan, body, statement }) = self.at(uptime);
        let mut canonical = P::Buffer::default();
        let not_begun = "nothing has been begun for that command to continue";
        if matches!(command, Command::Request { .. } | Command::Tick) {
            gec.notice_lapse()?;
            if matches!(command, Command::Tick) || swept_at.plus_millis(SWEEP_MILLIS) <= gec.now {
                *swept_at = gec.now;
                gec.sweep()?;
            }
            gec.witness_required = false;
        }
        let held = |pending: Option<Code>| pending.map_or(Answered::Body, Answered::Held);
        match *command {
            Command::Request { token } => return gec.request(token, body).map(held),
            Command::Acknowledge { entry } => return gec.acknowledge(entry, body).map(held),
            Command::Tick => {}
            Command::Ready => gec.check_attested().and_then(|()| gec.check_window())?,
            Command::Vault { takes_keys } => gec.memory.vault_is_closed = !takes_keys,
            Command::Checkpoint => gec.checkpoint(body)?,
            Command::Witnessed { checkpoint } => gec.take_witnessed(checkpoint)?,
            Command::Countersigned { ale } => gec.take_verifier_ale(parse(ale, &mut canonical)?)?,
            Command::Snapshot => restore::save(gec.state, &gec.identity.signer, body)?,

            Command::BeginSar { session_id } => {
                *sar = Some(SarBuilder::new(closing(&gec, session_id)?))
            }
            Command::SarRows { payloads } => {
                let mut builder = sar.take().or_refuse(Code::WrongPhase, not_begun)?;
                builder.take_rows(payloads)?;
                *sar = Some(builder);
            }
            Command::FinishSar => {
                gec.sign_sar(sar.take().or_refuse(Code::WrongPhase, not_begun)?, body)?
            }
            Command::Registered { statement, receipt, entry_id, service_record } => {
                gec.take_receipt(statement, receipt, entry_id, service_record)?;
            }
            Command::RegistrationFailed { session_id } => {
                gec.record_failed_registration(closing(&gec, session_id)?)?;
            }

            Command::AlertToken { alert, principal_id } => {
                gec.write_alert_token(parse(alert, &mut canonical)?, principal_id, body)?;
            }
            Command::AlertDelivered { alert, principal_id } => {
                gec.record_delivery(parse(alert, &mut canonical)?, principal_id)?;
            }

            Command::BeginScan { job_id } => gec.begin_scan(job_id, scan)?,
            Command::Scan { lines } => {
                let running = scan.as_mut().or_refuse(Code::WrongPhase, not_begun)?;
                running.take_lines(lines, body).inspect_err(|_| *scan = None)?;
            }
            Command::FinishScan { checkpoint } => {
                let running = scan.as_mut().or_refuse(Code::WrongPhase, not_begun)?;
                gec.finish_scan(running, checkpoint).inspect_err(|_| *scan = None)?;
            }
            Command::PackagePart { section, text } => {
                let running = scan.as_mut().or_refuse(Code::WrongPhase, not_begun)?;
                gec.take_package_part(running, section, text, body)
                    .inspect_err(|_| *scan = None)?;
            }
            Command::FinishPackage => {
                let running = scan.as_mut().or_refuse(Code::WrongPhase, not_begun)?;
                let finished = gec.sign_package(running, body, statement);
                *scan = None;
                return finished.map(|()| Answered::Package);
            }
            Command::OfferKeys { keys } => gec.take_keys(keys)?,
            Command::OfferIntent { entry, call } => gec.take_intent(entry, call)?,
            Command::Redact { erasure, keys } => gec.redact(erasure, keys)?,
            Command::FinishErasure { erasure, withheld } => {
                gec.finish_erasure(erasure, withheld)?
            }
            Command::ExpireKeys { keys } => gec.expire_keys(keys, body)?,
            Command::BeginExpiry => gec.begin_expiry(),
            Command::Expire { entries } => gec.expire(entries, body)?,
            Command::FinishExpiry => gec.finish_expiry(body)?,
            Command::Report { event } => gec.take_report(parse(event, &mut canonical)?)?,

            Command::Boot { .. }
            | Command::Attest { .. }
            | Command::Certify { .. }
            | Command::Restore { .. }
            | Command::Replay { .. }
            | Command::Resume { .. }
            | Command::Stop
            | Command::Equip { .. }
            | Command::TimeSignatures { .. } => {
                return Err(refusal!(WrongPhase, "the enclave is already serving"));
            }
        }
        Ok(Answered::Body)
    }
}

/// What [`Enclave::serve`] needs besides the [`Gec`].
struct Work<'a, B> {
    swept_at: &'a mut Time,
    sar: &'a mut Option<SarBuilder<B>>,
    scan: &'a mut Option<Scan>,
    body: &'a mut B,
    statement: &'a mut B,
}

fn parse<'a>(record: &[u8], canonical: &'a mut dyn Buffer) -> Result<Json<'a>> {
    Json::parse(record, canonical).or_refuse(Code::RecordInvalid, "the record")
}

fn closing<P: Platform>(gec: &Gec<'_, P>, session_id: Uuid) -> Result<u64> {
    let number = gec.state.session_numbers.get(&session_id).copied();
    let closing =
        number.filter(|n| gec.state.session(*n).is_ok_and(|session| session.closing.is_some()));
    closing.ok_or_else(|| refusal!(NotFound, "session {session_id} is not waiting for its SAR"))
}
