//! The GEC's own attestation in the log: gaining it, losing it, and ALE-007.

use gec_records::attestation::NoticeKind;
use gec_records::entry::LOG_VERSION;
use gec_records::event::instance::*;
use gec_records::event::lifecycle::*;
use gec_records::event::{Event, EventType};
use gec_records::json::{Json, List, Text};
use gec_records::outcome::Code;
use gec_records::sar::CloseReason;
use gec_records::signature::{Field, Label, Signature};
use gec_records::{Uuid, name};

use super::Grounds;
use crate::limits::HISTORIES;
use crate::log::Gec;
use crate::refusal::{OrRefuse, Result, detail};
use crate::state::{Cause, Stage, proposal_tag};
use crate::{KERNEL_VERSION, Platform};

impl<P: Platform> Gec<'_, P> {
    /// Records the result that has just been accepted, and whatever the verifier has to tell.
    pub fn record_attestation(&mut self, renewal: bool) -> Result {
        let identity = self.identity;
        let ((result, certificate), policy) = (identity.certificate()?, identity.policy()?);
        let attested = EnclaveAttested {
            attestation_id: certificate.attestation_id,
            gec_instance_id: identity.instance,
            public_key: identity.signer.public(),
            label: identity.label,
            root_of_trust: certificate.root_of_trust,
            renewal,
            boot_counter: identity.boot_counter,
            cedar_policy_hash: identity.policy_hash,
            kernel_version: KERNEL_VERSION,
            log_version: LOG_VERSION,
            anchors: identity.anchors()?,
            evidence_hash: certificate.evidence_hash,
            expires_at: certificate.expires_at,
            context_hash: self.state.head().landmarks.context.into(),
            result,
        };
        self.record(None, Event::EnclaveAttested(attested))?;
        if self.state.head().policy != Some((policy.version, identity.policy_hash)) {
            let histories: heapless::Vec<_, HISTORIES> =
                self.platform.histories().iter().copied().take(HISTORIES).collect();
            let loaded = PolicyLoaded {
                histories: List::new(&histories).unless_empty(),
                cedar_policy_hash: identity.policy_hash,
                version: policy.version,
                policies: policy.policies,
            };
            self.record(None, Event::PolicyLoaded(loaded))?;
        }
        for notice in certificate.notices.iter() {
            if notice.number <= self.state.head().notices {
                continue;
            }
            self.record(None, Event::VerifierNotice(notice))?;
            if notice.kind == NoticeKind::AppraisalFailed {
                let prior = notice.prior_attestation_id.0.unwrap_or(certificate.attestation_id);
                self.lose_attestation(LossCause::AppraisalFailed, prior, notice.detail)?;
            }
        }
        Ok(())
    }

    /// Time that the enclave spends switched off is no lapse: it permits nothing then.
    pub fn notice_lapse(&mut self) -> Result {
        let (head, expired_at) = (self.state.head(), self.identity.expires_at);
        match head.signer {
            Some((_, attestation))
                if expired_at <= self.now && head.lapsed_attestation != Some(attestation) =>
            {
                let why = detail(format_args!(
                    "the attestation expired at {expired_at}, and was not renewed"
                ));
                self.lose_attestation(LossCause::Lapsed, attestation, Text::new(&why))
            }
            _ => Ok(()),
        }
    }

    fn lose_attestation(
        &mut self,
        cause: LossCause,
        prior_attestation_id: Uuid,
        why: Text<'_>,
    ) -> Result {
        // A second loss must not shorten the gap of one that has had no ALE-007.
        let prior_attestation_id =
            self.state.head().unmeasured_since.unwrap_or(prior_attestation_id);
        let incident_id = self.new_id();
        self.record(
            None,
            Event::AttestationLost(AttestationLost {
                incident_id,
                cause,
                prior_attestation_id,
                detail: why,
            }),
        )?;
        let (trigger, cause) =
            (detail(format_args!("{incident_id}")), Cause::policy(name!("gec:attestation")));
        for number in self.state.open_sessions(|session| session.terms().is_none()) {
            self.close(number, CloseReason::Error, Some(cause))?;
        }
        let grounds = Grounds::new(
            RevocationClass::Attestation,
            RevocationSource::KiaAttestation,
            why,
            &trigger,
        );
        self.revoke_sessions(&Grounds { cause, ..grounds }, |_| true)?;
        self.root_incident()
    }

    /// An incident needs a flow even when there was no session to revoke, so the instance itself is
    /// suspended. That waits while its last flow expects an ALE-007, or the verifier's queue is
    /// full.
    fn root_incident(&mut self) -> Result {
        let (state, Some(incident)) = (&self.state, self.state.head().incident) else {
            return Ok(());
        };
        let own = state.recoveries.get(&INSTANCE_AGENT);
        if state.recoveries.values().any(|recovery| recovery.incident == Some(incident))
            || own.is_some_and(|own| matches!(own.stage, Stage::Initiated { .. }))
            || state.proposals.is_full()
        {
            return Ok(());
        }
        let (reason, trigger) =
            (SuspensionReason::KiaAttestationFailure, detail(format_args!("{incident}")));
        self.suspend(
            INSTANCE_AGENT,
            reason,
            SuspensionSource::KiaAttestation,
            Text::new(&trigger),
            true,
        )
    }

    /// Takes an ALE-007, or the oldest proposed ALE with its countersignature.
    pub fn take_verifier_ale(&mut self, record: Json<'_>) -> Result {
        let (invalid, verifier) = (Code::RecordInvalid, self.identity.verifier);
        let signature =
            Signature::find(record, Field::KiaVerifier).or_refuse(invalid, "the ALE")?;
        require!(
            (signature.label, signature.key_id) == (Label::Kia, verifier.id()),
            RecordInvalid,
            "the ALE is not signed by the verifier"
        );
        verifier
            .prepare()
            .and_then(|key| signature.verify(record, &key))
            .or_refuse(invalid, "the verifier's ALE")?;
        let header: AleHeader = record.decode().or_refuse(invalid, "the ALE")?;
        let event = Event::from_record(header.event_type, record).or_refuse(invalid, "the ALE")?;
        let has = |field: Field| record.get(field.as_str()).is_some();
        require!(
            !has(Field::Kernel) && has(Field::Gec) == (header.event_type != EventType::Reattested),
            RecordInvalid,
            "the verifier alone signs ALE-007, and it countersigns the GEC on the rest of the flow"
        );
        if let Event::Reattested(reattested) = event {
            self.notice_lapse()?;
            self.take_reattestation(&reattested, record)?;
            return self.root_incident();
        }
        let proposal = self.state.proposals.front().filter(|(tag, _)| *tag == proposal_tag(record));
        let &(_, session) = proposal
            .or_refuse(Code::RecoveryOutOfOrder, "that is not the next ALE to be countersigned")?;
        self.commit(None, session, &event, record, &Default::default())?;
        self.root_incident()
    }

    fn take_reattestation(&mut self, ale: &Reattested<'_>, record: Json<'_>) -> Result {
        let awaited =
            Stage::Initiated { recovery_ref: ale.recovery_ref, event: ale.prior_event_id };
        let recovery =
            self.state.recoveries.get(&ale.agent_id).filter(|recovery| recovery.stage == awaited);
        let incident = recovery.and_then(|recovery| recovery.incident);
        require!(
            incident.is_some(),
            RecoveryOutOfOrder,
            "the ALE-007 is not for an R-3 recovery that is open"
        );
        let head = self.state.head();
        require!(
            ale.gec_instance_id == self.identity.instance
                && head.signer.is_some_and(|(_, id)| id == ale.new_attestation_id),
            RecordInvalid,
            "the ALE-007 is not about this instance's present attestation"
        );
        require!(
            head.lapsed_attestation != Some(ale.new_attestation_id),
            RecordInvalid,
            "the attestation that the ALE-007 is about has lapsed"
        );
        let warned = recovery.map_or(0, |recovery| recovery.warned_up_to);
        self.commit(None, None, &Event::Reattested(*ale), record, &Default::default())?;
        for (session_id, number) in ale
            .sessions_during_gap
            .iter()
            .zip(ale.session_numbers_during_gap.iter())
            .filter(|(_, number)| *number > warned)
        {
            let (reattestation_event_id, gap_start, gap_end) =
                (ale.event_id, ale.gap_start, ale.occurred_at);
            self.record(
                number,
                Event::AttestationGapWarning(AttestationGapWarning {
                    session_id,
                    reattestation_event_id,
                    gap_start,
                    gap_end,
                }),
            )?;
        }
        Ok(())
    }
}
