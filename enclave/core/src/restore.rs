//! Getting the state back at boot, from a signed snapshot and the entries after it.
//!
//! The host supplies both, so nothing is served until [`check`] has tied the result to a signed
//! checkpoint and to what the verifier has witnessed.

use gec_records::Digest;
use gec_records::buffer::Buffer;
use gec_records::checkpoint::{Checkpoint, TreeHead};
use gec_records::entry::{Entry, LOG_VERSION, Line, lines};
use gec_records::event::Event;
use gec_records::key::{Ed25519, Signer};
use gec_records::outcome::Code;
use gec_records::retention::Unvouched;
use gec_records::wire::MAX_FRAME;

use crate::identity::Identity;
use crate::refusal::{OrRefuse, Result};
use crate::state::{Committed, State};

/// A snapshot only saves time. One of any other version is refused, and the log is replayed whole.
const SNAPSHOT_VERSION: &[u8] = b"gec-snapshot/v4\n";

/// The version, the signer's key, the tables, and a signature over the version and a digest.
pub(crate) fn save(state: &mut State, signer: &Signer, out: &mut dyn Buffer) -> Result {
    out.put(SNAPSHOT_VERSION)?;
    out.put(&signer.public().0)?;
    state.tables().try_for_each(|table| table.save(out))?;
    let fits = out.bytes().len() < MAX_FRAME - 1024;
    require!(fits, CapacityReached, "the state is too large for a snapshot; keep the last one");
    let signature = signer.sign(&[SNAPSHOT_VERSION, &Digest::of(out.bytes()).0]);
    Ok(out.put(&signature)?)
}

pub(crate) fn load<B: Buffer + Default>(
    state: &mut State,
    identity: &Identity<B>,
    snapshot: &[u8],
) -> Result {
    let invalid = Code::SnapshotInvalid;
    let parts = snapshot.split_last_chunk::<64>().and_then(|(signed, signature)| {
        let (key, tables) = signed.strip_prefix(SNAPSHOT_VERSION)?.split_first_chunk()?;
        Some((signed, signature, Ed25519(*key), tables))
    });
    let (signed, signature, key, tables) =
        parts.or_refuse(invalid, "the snapshot is of another version")?;
    let key = identity
        .trusted_key(|own| *own == key)
        .or_refuse(invalid, "the snapshot's key is not trusted")?;
    key.verify(&[SNAPSHOT_VERSION, &Digest::of(signed).0], signature)
        .or_refuse(invalid, "snapshot")?;

    state.clear();
    let rest = state.tables().try_fold(tables, |rest, table| table.load(rest));
    rest.filter(|rest| rest.is_empty())
        .or_refuse(invalid, "the snapshot's tables cannot be read")?;
    let size = state.head().chain.size();
    require!(
        size <= identity.witnessed.size,
        SnapshotInvalid,
        "the snapshot is ahead of the witness"
    );
    state.forget_witnessed(identity.witnessed.size);
    passes_witness(state, identity.witnessed)
}

pub(crate) fn replay(
    state: &mut State,
    unvouched: &mut Unvouched,
    witnessed: TreeHead,
    entries: &[u8],
) -> Result {
    for line in lines(entries) {
        match Line::read(line).or_refuse(Code::LogInvalid, "an entry")? {
            Line::Whole(entry) => replay_entry(state, unvouched, &entry)?,
            // A host could otherwise make the core forget a revocation by calling it expired.
            Line::Expired(stub) => {
                state.head_mut().chain.follow_stub(&stub).or_refuse(Code::LogInvalid, "the log")?;
                unvouched.add(&stub).or_refuse(Code::LogInvalid, "the log")?;
                state.note_if_late(stub.sequence, stub.session.0);
            }
        }
        state.forget_witnessed(witnessed.size);
        passes_witness(state, witnessed)?;
    }
    Ok(())
}

fn replay_entry(state: &mut State, unvouched: &mut Unvouched, entry: &Entry<'_>) -> Result {
    let payload = state.head_mut().chain.follow(entry).or_refuse(Code::LogInvalid, "the log")?;
    let event = payload.event().or_refuse(Code::LogInvalid, "an entry's record")?;
    match event {
        Event::EnclaveAttested(attested) => {
            let version = attested.log_version;
            require!(
                version <= LOG_VERSION,
                LogInvalid,
                "log version {version} needs a newer image"
            );
        }
        Event::RecordsExpired(evidence) => {
            unvouched.vouch(entry.sequence, &evidence).or_refuse(Code::LogInvalid, "the log")?;
        }
        _ => {}
    }
    let applied = state.apply(Committed { entry, payload: &payload, event: &event });
    require!(applied.is_ok(), LogInvalid, "entry {} cannot follow those before it", entry.sequence);
    Ok(())
}

fn passes_witness(state: &State, witnessed: TreeHead) -> Result {
    let chain = &state.head().chain;
    require!(
        chain.size() != witnessed.size || chain.head() == witnessed,
        LogRolledBack,
        "the host's first {} entries are not those that the verifier witnessed",
        witnessed.size
    );
    Ok(())
}

pub(crate) fn check<B: Buffer + Default>(
    state: &State,
    identity: &Identity<B>,
    note: &[u8],
) -> Result {
    let (head, witnessed) = (state.head().chain.head(), identity.witnessed.size);
    require!(
        head.size >= witnessed,
        LogRolledBack,
        "the host's log has {} entries, and the verifier has witnessed {witnessed}",
        head.size
    );
    if head.size > witnessed {
        let signer =
            state.head().signer.and_then(|(key, _)| identity.trusted_key(|own| *own == key));
        let key = signer
            .or_refuse(Code::LogInvalid, "the unwitnessed end of the log has no trusted key")?;
        let checkpoint = Checkpoint::parse(note).or_refuse(Code::LogInvalid, "the log")?;
        checkpoint.verify(&key).or_refuse(Code::LogInvalid, "the log")?;
        require!(
            (checkpoint.instance, checkpoint.head) == (identity.instance, head),
            LogInvalid,
            "the checkpoint is not over the entries that were replayed"
        );
    }
    if let Some((newest, hash)) = state.head().policy {
        let version = identity.policy()?.version;
        require!(
            version > newest || (version == newest && hash == identity.policy_hash),
            PolicyRolledBack,
            "policy version {version} does not succeed version {newest}, which the log holds"
        );
    }
    Ok(())
}
