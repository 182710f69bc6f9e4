//! Witnessing: a checkpoint is cosigned only if its log extends the one witnessed before.

mod expiry;
mod extension;
mod track;

use gec_database::Writes;
use gec_records::Time;
use gec_records::anchors::Trust;
use gec_records::buffer::collect;
use gec_records::checkpoint::{CLOCK_TOLERANCE_SECONDS, Checkpoint, CheckpointError};
use gec_records::key::Ed25519;

use crate::store::{Instance, Store};
use crate::trust::require_listed;
use crate::verifier::Refusal;
use crate::{Error, Verifier, Witnessed, recovery};

impl Verifier {
    /// `entries` are the log's lines from the witnessed size, or earlier, up to the checkpoint's.
    pub fn witness(&self, note: &[u8], entries: &[u8], now: Time) -> Result<Witnessed, Error> {
        let checkpoint = Checkpoint::parse(note)?;
        self.trust.with(|trust| {
            require_listed(trust, checkpoint.instance)?;
            // Replicas take turns on one instance, and so never cosign two histories of it.
            self.transact_on(Writes::Part(&checkpoint.instance.0.0), now, |store| {
                let instance = advance(store, trust, &checkpoint, entries, now)?;
                let cosigned = collect(|out| checkpoint.cosign(&self.signer, now, out));
                Ok(Witnessed {
                    checkpoint: String::from_utf8_lossy(&cosigned).into_owned(),
                    ales: recovery::countersign_pending(store, &instance, &self.signer)?,
                    reattest: !store.undelivered(instance.id)?.is_empty()
                        || !recovery::open(store, &instance)?.is_empty(),
                })
            })
        })
    }
}

fn advance(
    store: Store<'_>,
    trust: &Trust<'_>,
    checkpoint: &Checkpoint<'_>,
    entries: &[u8],
    now: Time,
) -> Result<Instance, Refusal> {
    let mut instance = store.enrolled(checkpoint.instance)?;
    let signers = signers(store, checkpoint)?;
    let grows = checkpoint.head != instance.chain.head();
    let extension::Followed { chain, tracked, stubs } =
        match extension::follow(&instance, checkpoint.head, entries) {
            Ok(followed) => followed,
            Err(_) if extension::proves_fork(store, &instance, checkpoint.head, entries)? => {
                return Err(Error::Fork { size: checkpoint.head.size }.caused_by(instance.id));
            }
            Err(error) => return Err(error.into()),
        };
    // No regulator would take such a cosignature.
    if chain.last_time().seconds_since(now) > CLOCK_TOLERANCE_SECONDS {
        return Err(Error::LogAhead(chain.last_time()).into());
    }
    expiry::fold(store, instance.id, &stubs)?;
    let attestation = track::apply(store, trust, &mut instance, &tracked)?;
    if instance.loss.is_some() {
        expiry::require_evidence(store, instance.id, chain.size())?;
    }
    let key = attestation.map(|attestation| attestation.public_key);
    let key = key.filter(|key| signers.contains(key)).ok_or(Error::WrongSigner)?;
    if grows {
        instance.loss.take_if(|loss| loss.remaining.size <= chain.size());
        instance.chain = chain;
        store.save(&instance)?;
        store.add_head(instance.id, &instance.chain, now)?;
        store.mark_witnessed(key.id())?;
    }
    Ok(instance)
}

/// The instance's uncompromised keys that signed the note. There is at least one.
fn signers(store: Store<'_>, checkpoint: &Checkpoint<'_>) -> Result<Vec<Ed25519>, Error> {
    let (mut signers, mut refusal) = (Vec::new(), Error::from(CheckpointError::NotSigned));
    for key in store.keys(checkpoint.instance)? {
        match checkpoint.verify(&key.public) {
            Ok(()) if key.compromised => refusal = Error::KeyCompromised(key.public.id()),
            Ok(()) => signers.push(key.public),
            Err(_) => {}
        }
    }
    if signers.is_empty() { Err(refusal) } else { Ok(signers) }
}
