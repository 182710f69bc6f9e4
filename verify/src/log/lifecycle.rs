//! The chains of Authority Lifecycle Events (GAR 12), and who must sign each link.

use std::collections::{HashMap, HashSet};

use gec_records::event::lifecycle::{
    AleHeader, Reattested, RecoveryType, RevocationClass, SuspensionReason,
};
use gec_records::event::{Event, EventType};
use gec_records::json::Json;
use gec_records::signature::{Field, Signature, signed_bytes};
use gec_records::{Digest, Uuid};
use serde::{Deserialize, Serialize};

use super::Step;
use super::attestation::Attested;
use super::obligation::{Obligations, Owed};
use crate::finding::{Code, Disclosure};
use crate::inquiry::{Extent, Inquiry};

/// What is kept of an ALE that a later one may name.
#[derive(Clone, Copy, Serialize, Deserialize)]
struct Link {
    kind: EventType,
    agent: Option<Digest>,
    recovery_ref: Option<Uuid>,
    /// For a link of an R-3 flow: the entry at which its attestation was lost.
    incident: Option<u64>,
}

#[derive(Default, Serialize, Deserialize)]
pub struct Lifecycle {
    links: HashMap<Uuid, Link>,
    /// The R-3 recoveries that have begun and not ended.
    r3_recoveries: HashSet<Uuid>,
    /// The ALEs that wait for the verifier: the entry of each, and its [`seal`].
    proposals: HashMap<Uuid, (u64, Digest)>,
    /// The entry at which attestation was lost, until a recovery from that ends.
    incident: Option<u64>,
    /// The incidents whose gap an ALE-007 has measured.
    measured: HashSet<u64>,
}

/// Covers an ALE and the GEC's signature on it.
fn seal(ale: Json<'_>) -> Digest {
    let own = ale.get(Field::Gec.as_str()).unwrap_or(Json::NULL);
    Digest::of_parts(&[&Digest::of_parts(&signed_bytes(ale)).0, own.as_bytes()])
}

fn has(record: Json<'_>, field: Field) -> bool {
    record.get(field.as_str()).is_some()
}

impl Lifecycle {
    pub fn is_in_incident(&self) -> bool {
        self.incident.is_some()
    }

    pub fn take(
        &mut self,
        inquiry: &mut Inquiry<'_>,
        step: &Step<'_>,
        attested: &Attested,
        obligations: &mut Obligations,
    ) {
        let (record, at) = (step.payload.record, step.payload.recorded_at);
        match &step.event {
            Event::AttestationLost(lost) => {
                self.incident = Some(step.sequence);
                let message = format_args!(
                    "at {at} the GEC lost its attestation ({}): {}",
                    lost.cause, lost.detail
                );
                inquiry.warn(Disclosure::AttestationLost, message);
            }
            Event::AleProposed(proposed) => {
                self.propose(inquiry, step.sequence, proposed.ale, attested)
            }
            Event::Reattested(ale) => self.reattest(inquiry, step, ale, attested, obligations),
            event if event.kind().is_ale() && has(record, Field::KiaVerifier) => {
                self.countersign(inquiry, event.kind(), record);
            }
            event if event.kind().is_ale() => {
                inquiry.signed(record, Field::Gec, &attested.signatory, Code::SignatureInvalid);
                let is_r3 = self.link(inquiry, event, record).is_some_and(|(_, is_r3)| is_r3);
                let message = "it is part of an R-3 flow, and the verifier did not countersign it";
                inquiry.require(!is_r3, Code::AleNotCountersigned, message);
            }
            _ => {}
        }
    }

    fn propose(
        &mut self,
        inquiry: &mut Inquiry<'_>,
        entry: u64,
        ale: Json<'_>,
        attested: &Attested,
    ) {
        let Some(header) = inquiry.accept(Code::EntryMalformed, ale.decode::<AleHeader>()) else {
            return;
        };
        let kind = header.event_type;
        if kind == EventType::Reattested {
            return inquiry.fail(Code::ReattestationSelfSigned, "the GEC proposed its own ALE-007");
        }
        inquiry.require(kind.is_ale(), Code::EntryMalformed, format_args!("{kind} is not an ALE"));
        let Some(event) = inquiry.accept(Code::EntryMalformed, Event::from_record(kind, ale))
        else {
            return;
        };
        inquiry.signed(ale, Field::Gec, &attested.signatory, Code::SignatureInvalid);
        self.link(inquiry, &event, ale);
        let is_new = self.proposals.insert(header.event_id, (entry, seal(ale))).is_none();
        inquiry.require(is_new, Code::AleChainBroken, "this ALE was proposed before");
    }

    /// The ALE took effect when it was proposed, and the GEC's signature was checked there, under
    /// the key of that time.
    fn countersign(&mut self, inquiry: &mut Inquiry<'_>, kind: EventType, record: Json<'_>) {
        inquiry.countersigned(record, Code::AleNotCountersigned);
        let header = record.decode::<AleHeader>().ok().filter(|header| header.event_type == kind);
        let proposal = header.and_then(|header| self.proposals.remove(&header.event_id));
        let may_be_earlier = inquiry.outcome.extent == Extent::Period;
        let proposed = proposal.map_or(may_be_earlier, |(_, sealed)| sealed == seal(record));
        inquiry.require(
            proposed,
            Code::AleChainBroken,
            "it is not an ALE that waited for its countersignature",
        );
    }

    fn reattest(
        &mut self,
        inquiry: &mut Inquiry<'_>,
        step: &Step<'_>,
        ale: &Reattested<'_>,
        attested: &Attested,
        obligations: &mut Obligations,
    ) {
        let record = step.payload.record;
        let signer =
            Signature::find(record, Field::KiaVerifier).ok().map(|signature| signature.key_id);
        let is_own = has(record, Field::Gec)
            || has(record, Field::Kernel)
            || signer == Some(attested.signatory.id);
        let message = "the GEC signed its own re-attestation, which only the verifier may do";
        inquiry.require(!is_own, Code::ReattestationSelfSigned, message);
        inquiry.countersigned(record, Code::ReattestationUnsigned);
        let fields = [
            ("gec_instance_id", Some(ale.gec_instance_id) == inquiry.outcome.instance),
            ("new_attestation_id", ale.new_attestation_id == attested.id),
            ("new_cedar_policy_hash", ale.new_cedar_policy_hash == attested.policy_hash),
        ];
        inquiry.compare(Code::ReattestationReplayed, "the attestation in force", &fields);

        let incident = self.link(inquiry, &step.event, record).and_then(|(link, _)| link.incident);
        // Each agent's recovery has its own ALE-007, and the first one speaks for the incident.
        if incident.is_some_and(|incident| self.measured.insert(incident)) {
            // Another agent's may have come before a period, and the warnings with it.
            let sessions =
                ale.sessions_during_gap.iter().zip(ale.session_numbers_during_gap.iter());
            let is_first = inquiry.outcome.extent != Extent::Period;
            for (session_id, session) in sessions.filter(|_| is_first) {
                let owed = Owed::GapWarning { session, session_id, reattestation: ale.event_id };
                obligations.demand(step.sequence, owed);
            }
            let (from, to, seconds) =
                (ale.gap_start, ale.occurred_at, ale.attestation_gap_duration);
            let sessions = ale.sessions_during_gap.len();
            let message = format_args!(
                "nothing vouches for the GEC from {from} to {to} ({seconds} s); the number of \
                 sessions open in that time is {sessions}"
            );
            inquiry.warn(Disclosure::AttestationGap, message);
        }
    }

    /// Adds an ALE to its chain. Returns its link, and whether the verifier must sign it.
    fn link(
        &mut self,
        inquiry: &mut Inquiry<'_>,
        event: &Event<'_>,
        ale: Json<'_>,
    ) -> Option<(Link, bool)> {
        inquiry.outcome.counts.ales += 1;
        let (kind, header) =
            (event.kind(), inquiry.accept(Code::EntryMalformed, ale.decode::<AleHeader>())?);
        inquiry.compare(
            Code::AleChainBroken,
            "the entry's type",
            &[("event_type", header.event_type == kind)],
        );
        let is_rootless =
            !kind.ale_parents().is_empty() && !self.links.contains_key(&header.prior_event_id);
        if is_rootless && inquiry.outcome.extent == Extent::Period {
            return None;
        }
        let agent = header.agent_id.map(|agent| Digest::of(agent.as_str().as_bytes()));
        let mut link = Link { kind, agent, recovery_ref: header.recovery_ref, incident: None };
        link.incident =
            self.parent(inquiry, &link, header.prior_event_id).and_then(|parent| parent.incident);

        let is_root = match event {
            Event::SessionRevoked(root) => root.revocation_class == RevocationClass::Attestation,
            Event::AuthoritySuspended(root) => {
                root.suspension_reason == SuspensionReason::KiaAttestationFailure
            }
            _ => false,
        };
        if is_root {
            link.incident = self.incident;
            let baseless = "it begins an R-3 flow, and no attestation was lost";
            inquiry.require(self.incident.is_some(), Code::AleChainBroken, baseless);
        }
        let in_r3_recovery = header.recovery_ref.is_some_and(|id| self.r3_recoveries.contains(&id));
        let is_r3 = is_root
            || link.incident.is_some()
            || (kind == EventType::PartialStateDisposition && in_r3_recovery);
        match event {
            Event::RecoveryInitiated(begun) => {
                let fields = [
                    (
                        "recovery_type",
                        (begun.recovery_type == RecoveryType::KiaReattestation) == is_r3,
                    ),
                    ("revocation_ref", begun.revocation_ref == begun.prior_event_id),
                ];
                inquiry.compare(Code::AleChainBroken, "the revocation that it follows", &fields);
                self.r3_recoveries.extend(is_r3.then_some(begun.recovery_ref));
            }
            Event::CredentialRestored(_) if is_r3 => {
                inquiry.fail(
                    Code::AleChainBroken,
                    "ALE-006 cannot end an R-3 recovery: only the verifier's ALE-007 can",
                );
                link.incident = None;
            }
            Event::Reattested(_) => {
                inquiry.require(
                    in_r3_recovery,
                    Code::ReattestationReplayed,
                    "it is not for an R-3 recovery that is open",
                );
            }
            Event::AuthorityRestored(restored) => {
                self.r3_recoveries.remove(&restored.recovery_ref);
                self.incident.take_if(|incident| Some(*incident) == link.incident);
            }
            _ => {}
        }
        if EventType::ALL.iter().any(|child| child.ale_parents().contains(&kind)) {
            let is_new = self.links.insert(header.event_id, link).is_none();
            inquiry.require(is_new, Code::AleChainBroken, "its `event_id` was used before");
        }
        Some((link, is_r3))
    }

    fn parent(&mut self, inquiry: &mut Inquiry<'_>, child: &Link, id: Uuid) -> Option<Link> {
        use EventType::*;
        let allowed = child.kind.ale_parents();
        if allowed.is_empty() {
            return None;
        }
        let code = if child.kind == Reattested {
            Code::ReattestationReplayed
        } else {
            Code::AleChainBroken
        };
        let Some(parent) = self.links.get(&id).copied() else {
            let message =
                format_args!("the ALE before it, {id}, is missing or was followed already");
            inquiry.require(!inquiry.sees_all(), code, message);
            return None;
        };
        let fields = [
            ("prior_event_id", allowed.contains(&parent.kind)),
            ("agent_id", child.agent.zip(parent.agent).is_none_or(|(ours, theirs)| ours == theirs)),
            (
                "recovery_ref",
                parent.recovery_ref.is_none_or(|theirs| child.recovery_ref == Some(theirs)),
            ),
        ];
        inquiry.compare(code, "the ALE before it", &fields);
        // These have one successor each, so a second is a replay.
        if matches!(
            parent.kind,
            RecoveryInitiated | CredentialRestored | Reattested | ClusterBlockStart
        ) {
            self.links.remove(&id);
        }
        Some(parent)
    }

    pub fn finish(&self, inquiry: &mut Inquiry<'_>) {
        for (entry, _) in self.proposals.values() {
            let message = "this ALE of an R-3 flow still waits for the verifier's countersignature";
            inquiry.warn_at(*entry, Disclosure::CountersignaturePending, message);
        }
        if let Some(entry) = self.incident.filter(|_| inquiry.sees_all()) {
            let message = "the log ends before the GEC has recovered from this loss of attestation";
            inquiry.warn_at(entry, Disclosure::RecoveryOpen, message);
        }
    }
}
