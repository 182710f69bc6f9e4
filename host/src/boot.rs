//! One boot, up to the point where the enclave serves: attest, restore, resume.

use std::time::{Duration, Instant};

use gec_kia_verifier::ClientError;
use gec_os::file;
use gec_records::Time;
use gec_records::attestation::{AttestationResult, Binding};
use gec_records::checkpoint::{Checkpoint, TreeHead};
use gec_records::entry::{Entry, Payload, lines};
use gec_records::event::instance::EnclaveAttested;
use gec_records::json::Json;
use gec_records::jws::Jws;
use gec_records::key::KeyId;
use gec_records::outcome::Code;
use gec_records::wire::{Command, MAX_FRAME};

use crate::files::head_of;
use crate::journal::{Batch, Journal, Reader};
use crate::link::{Answer, Link};
use crate::store::{Overlap, Store, server_of};
use crate::{Config, Error, clock};

const REPLAY_BYTES: usize = 1 << 20;

/// The verifier's latest word on the enclave.
#[derive(Clone)]
pub(crate) struct Attestation {
    pub instance: KeyId,
    /// The endorsement certificate and attestation key to be challenged.
    pub identity: (Vec<u8>, Vec<u8>),
    pub evidence: Vec<u8>,
    pub result: String,
    pub ales: Vec<String>,
    pub renew_at: Instant,
    pub expires_at: Instant,
    /// The verifier's time, and when it came.
    clock: (Time, Instant),
}

impl Attestation {
    /// What the enclave's clock says.
    pub fn now(&self) -> Time {
        self.clock.0.plus_millis(self.clock.1.elapsed().as_millis().try_into().unwrap_or(u64::MAX))
    }
}

impl crate::Files {
    /// While this file exists, a new instance waits for the verifier to list it, and puts its id
    /// here. It cannot be listed sooner, since the id is that of a key which is not yet kept.
    pub fn joining(&self) -> std::path::PathBuf {
        self.directory().join("joining")
    }
}

fn awaits_listing(config: &Config, error: &Error) -> bool {
    matches!(error, Error::Verifier(ClientError::Refused { code, .. }) if code == "INSTANCE_NOT_LISTED")
        && config.files.joining().exists()
}

/// Takes a challenge to the enclave, and its evidence to the verifier. `logged` is the time that
/// the log has reached.
pub(crate) fn attest(
    config: &Config,
    identity: &(Vec<u8>, Vec<u8>),
    logged: Time,
    mut enclave: impl FnMut(Command<'_>) -> Result<Answer, Error>,
) -> Result<Attestation, Error> {
    // First, so that the verifier is left with no record of a result that is not used.
    if let Some(theirs) = config.verifier.time()? {
        clock::check(theirs, logged, gec_os::now())?;
    }
    let challenge = config.verifier.challenge(&identity.0, &identity.1)?;
    let (id_object, encrypted_secret) = (&challenge.id_object, &challenge.encrypted_secret);
    let (evidence, activation) =
        enclave(Command::Attest { nonce: challenge.nonce, id_object, encrypted_secret })?.pair()?;
    let attested = config.verifier.attest(&evidence, &activation).map_err(Error::from);
    if attested.as_ref().is_err_and(|refusal| awaits_listing(config, refusal)) {
        let binding = Json::assume_canonical(&evidence).ok().and_then(|json| json.get("binding"));
        let binding: Binding<'_> = binding.unwrap_or(Json::NULL).decode()?;
        file::write(config.files.joining(), binding.gec_instance_id.to_string())?;
    }
    let attested = attested?;

    let (mut scratch, mut claims) = (Vec::new(), Vec::new());
    let claims = Jws::parse(attested.result.as_bytes())
        .and_then(|jws| jws.unverified_claims(&mut scratch, &mut claims));
    let claims: AttestationResult<'_> =
        claims.map_err(|error| ClientError::Unreachable(error.to_string()))?.decode()?;
    let certificate = claims.gec_key_certificate;
    clock::check(certificate.issued_at, logged, gec_os::now())?;
    let lifetime = Duration::from_millis(
        certificate.expires_at.millis().saturating_sub(certificate.issued_at.millis()),
    );
    Ok(Attestation {
        instance: certificate.gec_instance_id,
        identity: identity.clone(),
        evidence,
        renew_at: Instant::now() + lifetime / 2,
        expires_at: Instant::now() + lifetime,
        clock: (certificate.issued_at, Instant::now()),
        result: attested.result,
        ales: attested.ales,
    })
}

/// The verifier may lag behind the database. A journal that only the database shows to be old would
/// be accepted, and acknowledged entries set aside, so that takes the operator's word.
pub(crate) fn check_against_database(config: &Config, store: &Store) -> Result<(), Error> {
    let behind = server_of(config)?.map(|server| store.behind(&server)).transpose()?;
    let Some(Overlap { instance, stored, shared }) = behind.flatten() else { return Ok(()) };
    // If the verifier knows better too, the boot goes on to be refused, which leaves a notice.
    if config.files.declared_loss().is_some_and(|size| shared <= size)
        || config.verifier.status(instance)?.witnessed.size > shared
    {
        return Ok(());
    }
    let detail = format!(
        "the database holds {stored} entries of this instance, and the journal only {shared} of \
         them; put the current journal in place, or run `gec declare-loss`"
    );
    Err(Error::Behind(detail))
}

pub(crate) fn boot(
    config: &Config,
    link: &mut Link,
    journal: &mut Journal,
    store: &Store,
    stopping: &dyn Fn() -> bool,
) -> Result<(Attestation, u64), Error> {
    let files = &config.files;
    let (anchors, policy) = (
        file::read_text(&config.anchors_path, 1 << 20)?,
        file::read_text(&config.policy_path, 8 << 20)?,
    );
    if files.joining().exists() {
        // The id that an earlier boot left there was of a key that was never kept.
        file::write(files.joining(), "")?;
    }
    let sealed_key = read_if_there(&files.sealed_key())?;
    let instance =
        Checkpoint::parse(journal.checkpoint()).ok().map(|checkpoint| checkpoint.instance);
    let mut entries = Vec::new();
    let mut call = |command: Command<'_>| link.call(&command, &mut entries);
    let identity = call(Command::Boot {
        anchors: anchors.as_bytes(),
        policy: policy.as_bytes(),
        sealed_key: &sealed_key,
        instance,
    })?
    .pair()?;

    // Whether the last wait that was logged was for the verifier to list the instance.
    let mut told = None;
    let logged = files.last_time_after(store.offset_before(journal.size())?)?;
    let mut told_of_clock = false;
    let attestation = loop {
        match attest(config, &identity, logged, &mut call) {
            Err(Error::Clock(fault)) if !stopping() => {
                if !std::mem::replace(&mut told_of_clock, true) {
                    tracing::warn!("waiting for the clocks to agree: {fault}");
                }
                std::thread::sleep(Duration::from_millis(500));
            }
            Err(error @ Error::Verifier(_))
                if (!error.needs_operator() || awaits_listing(config, &error)) && !stopping() =>
            {
                match std::mem::replace(&mut told, awaits_listing(config, &error).into()) {
                    before if before == told => {}
                    _ if told == Some(true) => tracing::info!("waiting to be enrolled: {error}"),
                    _ => tracing::warn!("waiting for the verifier: {error}"),
                }
                std::thread::sleep(Duration::from_millis(200));
            }
            Err(error) if awaits_listing(config, &error) => return Err(Error::Stopping),
            attested => break attested?,
        }
    };
    let sealed = call(Command::Certify { result: attestation.result.as_bytes() })?.done()?;

    // Only now that the verifier knows the key: one that it never certified would look planted.
    if sealed != sealed_key {
        file::write_secret(files.sealed_key(), &sealed)?;
    }

    let _only_there_before_the_first_boot = std::fs::remove_file(files.joining());

    let resumed = restore(config, journal, store, &mut call);
    if let Err(Error::Enclave { code: Code::LogRolledBack, .. }) = resumed {
        let empty = TreeHead { size: 0, root: gec_records::Digest::of(&[]) };
        if let Err(error) = config
            .verifier
            .report_rollback(&attestation.result, head_of(journal.checkpoint()).unwrap_or(empty))
        {
            tracing::warn!("the verifier did not take the report of a rollback: {error}");
        }
    }
    resumed?;

    let checkpoint = call(Command::Checkpoint)?.done()?;
    let log_version = log_version(&entries)?;
    let (size, attachments) = (head_of(&checkpoint)?.size, vec![attestation.evidence.clone()]);
    journal.append(&Batch { size, entries, checkpoint, attachments })?;
    Ok((attestation, log_version))
}

/// A boot's first entry says which version the enclave writes.
fn log_version(entries: &[u8]) -> Result<u64, Error> {
    let first = Entry::from_line(lines(entries).next().unwrap_or_default())?;
    let attested: EnclaveAttested<'_> = first.payload.decode::<Payload<'_>>()?.record.decode()?;
    Ok(attested.log_version)
}

/// Starts from the snapshot if the enclave takes it, and otherwise from the first entry.
fn restore(
    config: &Config,
    journal: &Journal,
    store: &Store,
    call: &mut impl FnMut(Command<'_>) -> Result<Answer, Error>,
) -> Result<(), Error> {
    let stored = read_if_there(&config.files.snapshot())?;
    let snapshot =
        stored.split_first_chunk().map(|(size, snapshot)| (u64::from_be_bytes(*size), snapshot));
    let mut next = 0;
    if let Some((size, snapshot)) = snapshot.filter(|(size, _)| *size <= journal.size()) {
        match call(Command::Restore { snapshot })? {
            Answer::Refused { detail, .. } => tracing::warn!("replaying the whole log: {detail}"),
            _ => next = size,
        }
    }
    let mut reader = Reader::open(&config.files.journal(), store.offset_before(next)?)?;
    let mut entries = Vec::new();
    while let Some(batch) = reader.next_before(journal.end())? {
        let wanted = usize::try_from(batch.size.saturating_sub(next)).unwrap_or(usize::MAX);
        let in_batch: Vec<&[u8]> = lines(&batch.entries).collect();
        for line in &in_batch[in_batch.len().saturating_sub(wanted)..] {
            entries.extend_from_slice(line);
            entries.push(b'\n');
            if entries.len() >= REPLAY_BYTES {
                call(Command::Replay { entries: &std::mem::take(&mut entries) })?.done()?;
            }
        }
    }
    call(Command::Replay { entries: &entries })?.done()?;
    call(Command::Resume { checkpoint: journal.checkpoint() })?.done().map(drop)
}

fn read_if_there(path: &std::path::Path) -> Result<Vec<u8>, Error> {
    match file::read(path, MAX_FRAME as u64) {
        Err(error) if error.is_not_found() => Ok(Vec::new()),
        read => Ok(read?),
    }
}
