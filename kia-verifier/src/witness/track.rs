//! What the verifier checks in the entries that it witnesses, and keeps of them.

use gec_records::Digest;
use gec_records::anchors::{RootOfTrust, Trust};
use gec_records::entry::Payload;
use gec_records::event::instance::{AttestationLost, EnclaveAttested};
use gec_records::event::lifecycle::{AleHeader, RecoveryType, RevocationClass, SuspensionReason};
use gec_records::event::{Event, EventType, rules};
use gec_records::json::Json;
use gec_records::key::Ed25519;
use gec_records::signature::{Field, Label, Signature};

use crate::store::{Attestation, Instance, Recovery, Store};
use crate::{EntryProblem, Error};

pub(super) struct Tracked<'a> {
    pub sequence: u64,
    pub payload: Payload<'a>,
}

/// The records of all other entries are hashed but never decoded.
pub(super) fn is_tracked(event_type: EventType) -> bool {
    event_type.rules().verifier == rules::Verifier::Read
}

/// Takes the entries in. Returns the attestation whose key signs the log after them.
pub(super) fn apply(
    store: Store<'_>,
    trust: &Trust<'_>,
    instance: &mut Instance,
    entries: &[Tracked<'_>],
) -> Result<Option<Attestation>, Error> {
    let logged = instance.logged_attestation.map(|id| store.known_attestation(instance.id, id));
    let mut tracker = Tracker { store, trust, attestation: logged.transpose()?, instance };
    entries.iter().try_for_each(|entry| tracker.take(entry))?;
    Ok(tracker.attestation)
}

struct Tracker<'a> {
    store: Store<'a>,
    trust: &'a Trust<'a>,
    instance: &'a mut Instance,
    attestation: Option<Attestation>,
}

impl Tracker<'_> {
    fn take(&mut self, &Tracked { sequence, payload }: &Tracked<'_>) -> Result<(), Error> {
        let (store, id, at) = (self.store, self.instance.id, payload.recorded_at);
        match payload.event().map_err(|error| EntryProblem::from(error).at(sequence))? {
            Event::EnclaveAttested(record) => self.attested(sequence, &record),
            Event::PolicyLoaded(policy) => store.add_policy(id, sequence, policy.version),
            Event::VerifierNotice(notice) => match store.deliver(id, &notice, sequence)? {
                true => Ok(()),
                false => Err(EntryProblem::NoticeNotIssued.at(sequence)),
            },
            Event::AttestationLost(incident) => self.lost(sequence, &incident),
            Event::SessionOpened(session) => {
                let (number, next) =
                    (session.session_sequence_number, &mut self.instance.next_session_number);
                *next = (number + 1).max(*next);
                store.open_session(id, session.session_id, number, at)
            }
            Event::SessionClosing(session) => store.close_session(id, session.session_id, at),
            Event::AleProposed(proposal) => self.proposed(sequence, proposal.ale),
            Event::RecordsExpired(evidence) => match store.take_unvouched(id, sequence)? {
                Some(folded) if folded != evidence.digest => {
                    Err(EntryProblem::ExpiryUnproved.at(sequence))
                }
                _ => Ok(()),
            },
            ale => self.logged_ale(sequence, &ale, payload.record),
        }
    }

    fn attested(&mut self, sequence: u64, record: &EnclaveAttested<'_>) -> Result<(), Error> {
        let label = if record.root_of_trust == RootOfTrust::None { Label::L2 } else { Label::L3 };
        let issued = self.store.attestation(self.instance.id, record.attestation_id)?;
        let issued = issued.filter(|issued| {
            issued.result_hash == Digest::of(record.result.as_bytes())
                && issued.public_key == record.public_key
                && issued.evidence_hash == record.evidence_hash
                && issued.root_of_trust == record.root_of_trust
                && issued.expires_at == record.expires_at
                && record.gec_instance_id == self.instance.id
                && record.label == label
        });
        let issued = issued.ok_or(EntryProblem::AttestationNotIssued.at(sequence))?;
        // Otherwise a retired key could take the log back by repeating its old entry.
        if self.attestation.is_some_and(|logged| issued.number < logged.number) {
            return Err(EntryProblem::AttestationReplayed.at(sequence));
        }
        (self.instance.logged_attestation, self.attestation) = (Some(issued.id), Some(issued));
        Ok(())
    }

    fn lost(&self, sequence: u64, incident: &AttestationLost<'_>) -> Result<(), Error> {
        let prior = self.store.attestation(self.instance.id, incident.prior_attestation_id)?;
        let prior = prior.ok_or(EntryProblem::AttestationNotIssued.at(sequence))?;
        self.store.add_incident(self.instance.id, sequence, incident.incident_id, prior.id)
    }

    fn proposed(&self, sequence: u64, ale: Json<'_>) -> Result<(), Error> {
        let unreadable = |error| EntryProblem::Unreadable(error).at(sequence);
        let refusal = || EntryProblem::Proposal.at(sequence);
        let header: AleHeader = ale.decode().map_err(unreadable)?;
        let current = self.attestation.ok_or_else(refusal)?;
        // A countersigned ALE-007 would pass for one that the verifier had written.
        if header.event_type.signature_field() != Some(Field::Gec)
            || ale.get(Field::KiaVerifier.as_str()).is_some()
            || !is_signed(ale, Field::Gec, [current.public_key].into_iter())
        {
            return Err(refusal());
        }
        let starts_flow = match Event::from_record(header.event_type, ale).map_err(unreadable)? {
            Event::SessionRevoked(ale) => ale.revocation_class == RevocationClass::Attestation,
            Event::AuthoritySuspended(ale) => {
                ale.suspension_reason == SuspensionReason::KiaAttestationFailure
            }
            _ => false,
        };
        let (store, id) = (self.store, self.instance.id);
        let prior = match starts_flow {
            true => Some(store.before_incident(id, header.prior_event_id)?.unwrap_or(current.id)),
            false => None,
        };
        let is_new = store.add_proposal(id, sequence, header.event_id, ale.as_bytes(), prior)?;
        if is_new { Ok(()) } else { Err(refusal()) }
    }

    /// An ALE that the verifier did not sign neither settles, opens nor ends anything.
    fn logged_ale(&self, sequence: u64, ale: &Event<'_>, record: Json<'_>) -> Result<(), Error> {
        if !is_signed(record, Field::KiaVerifier, self.trust.verifier_keys.iter()) {
            return Ok(());
        }
        let (store, id) = (self.store, self.instance.id);
        if let Event::Reattested(ale) = ale {
            let is_ours = ale.event_type == EventType::Reattested && ale.gec_instance_id == id;
            return if is_ours { store.close_recovery(id, ale.prior_event_id) } else { Ok(()) };
        }
        let header: AleHeader =
            record.decode().map_err(|error| EntryProblem::Unreadable(error).at(sequence))?;
        if header.event_type == ale.kind()
            && store.settle_proposal(id, header.event_id)?
            && let Event::RecoveryInitiated(ale) = ale
            && ale.recovery_type == RecoveryType::KiaReattestation
            && let Some(prior_attestation) = store.before_revocation(id, ale.revocation_ref)?
        {
            let (event_id, recovery_ref, agent_id) = (ale.event_id, ale.recovery_ref, ale.agent_id);
            let recovery = Recovery { event_id, recovery_ref, agent_id, prior_attestation };
            store.open_recovery(id, sequence, &recovery)?;
        }
        Ok(())
    }
}

fn is_signed(record: Json<'_>, field: Field, mut keys: impl Iterator<Item = Ed25519>) -> bool {
    Signature::find(record, field).is_ok_and(|signature| {
        let key = keys.find(|key| key.id() == signature.key_id);
        key.is_some_and(|key| key.prepare().and_then(|key| signature.verify(record, &key)).is_ok())
    })
}
