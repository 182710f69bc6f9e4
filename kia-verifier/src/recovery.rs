//! The verifier's signatures in an R-3 flow (GAR 12.1 and 12.9).

use gec_os::random;
use gec_records::attestation::Binding;
use gec_records::event::EventType;
use gec_records::event::lifecycle::Reattested;
use gec_records::json::{Encode, List};
use gec_records::key::Signer;
use gec_records::signature::{self, Field, Label};
use gec_records::{Time, Uuid};

use crate::Error;
use crate::store::{Instance, Recovery, Store};

/// Until the log that remains after a loss has been read again, its sessions are not all known,
/// and a recovery that looks open may end further on.
pub(crate) fn open(store: Store<'_>, instance: &Instance) -> Result<Vec<Recovery>, Error> {
    if instance.loss.is_some() { Ok(Vec::new()) } else { store.recoveries(instance.id) }
}

/// An ALE-007 for each open recovery. `binding` must have just passed its appraisal.
pub(crate) fn complete(
    store: Store<'_>,
    instance: &Instance,
    binding: &Binding<'_>,
    new_attestation_id: Uuid,
    signer: &Signer,
    now: Time,
) -> Result<Vec<String>, Error> {
    let mut ales = Vec::new();
    let recoveries = open(store, instance)?;
    for same_gap in recoveries.chunk_by(|a, b| a.prior_attestation == b.prior_attestation) {
        let prior = store.known_attestation(instance.id, same_gap[0].prior_attestation)?;
        let (sessions, numbers): (Vec<_>, Vec<_>) =
            store.sessions_since(instance.id, prior.issued_at)?.into_iter().unzip();
        for recovery in same_gap {
            let ale = Reattested {
                event_type: EventType::Reattested,
                event_id: Uuid::v7(now, random()),
                prior_event_id: recovery.event_id,
                occurred_at: now,
                recovery_ref: recovery.recovery_ref,
                agent_id: recovery.agent_id,
                gec_instance_id: instance.id,
                prior_attestation_id: prior.id,
                new_attestation_id,
                new_cedar_policy_hash: binding.cedar_policy_hash,
                new_kernel_version: binding.kernel_version,
                gap_start: prior.issued_at,
                attestation_gap_duration: now.seconds_since(prior.issued_at),
                sessions_during_gap: List::new(&sessions),
                session_numbers_during_gap: List::new(&numbers),
                kia_verifier_id: signer.id(),
            };
            ales.push(sign(ale.to_json(), signer)?);
        }
    }
    Ok(ales)
}

/// Signed afresh each time, so that the signature is by the key that the verifier has now.
pub(crate) fn countersign_pending(
    store: Store<'_>,
    instance: &Instance,
    signer: &Signer,
) -> Result<Vec<String>, Error> {
    store.pending_proposals(instance.id)?.into_iter().map(|ale| sign(ale, signer)).collect()
}

fn sign(mut ale: Vec<u8>, signer: &Signer) -> Result<String, Error> {
    let signed = signature::sign(&mut ale, Field::KiaVerifier, signer, Label::Kia);
    signed.ok().and_then(|()| String::from_utf8(ale).ok()).ok_or(Error::Damaged("ALE"))
}
