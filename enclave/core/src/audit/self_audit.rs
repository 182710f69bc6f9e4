//! Type 1: the check of each entry against those before it (GAR 4.1). It has no switch.

use gec_records::event::Event;
use gec_records::event::audit::{Anomaly, AnomalyKind};
use gec_records::json::Text;
use gec_records::sar::GovernanceDecision;

use crate::Platform;
use crate::log::Gec;
use crate::refusal::Result;
use crate::state::{IntentStage, State};

impl State {
    /// What is wrong with `event` as the next event of its session, if anything.
    pub(crate) fn inconsistency(&self, number: u64, event: &Event<'_>) -> Option<AnomalyKind> {
        use AnomalyKind::*;
        let session = self.sessions.get(&number).filter(|session| session.closing.is_none())?;
        let stopped = session.halted || session.escalation.is_some();
        let intent = |idp_id| session.intent.filter(|intent| intent.idp_id == idp_id);
        let pending = |hem_id| session.escalation.filter(|escalation| escalation.hem_id == hem_id);
        let decided = |hem_id, decision| match pending(hem_id) {
            None => Some(ResolutionWithoutTrigger),
            Some(escalation) => {
                (!escalation.class.allows(decision)).then_some(DecisionNotPermitted)
            }
        };
        match *event {
            Event::IdpSubmitted(ref idp) if idp.mandate_id != session.mandate_id => {
                Some(UnknownMandate)
            }
            Event::IdpSubmitted(ref idp)
                if (idp.session_id, idp.so_id) != (session.id, session.so_id) =>
            {
                Some(WrongSessionOrObject)
            }
            Event::IdpSubmitted(ref idp) if idp.step_sequence <= session.tally.step_sequence => {
                Some(StepOutOfOrder)
            }
            Event::IdpSubmitted(_) | Event::StateTransitioned(_) if stopped => {
                Some(ActedWhileHalted)
            }
            Event::StateTransitioned(ref done) if done.so_id != session.so_id => {
                Some(WrongSessionOrObject)
            }
            Event::StateTransitioned(ref done) => match intent(done.idp_id) {
                None => Some(TransitionWithoutIdp),
                Some(intent) => {
                    (intent.stage != IntentStage::Permitted).then_some(TransitionWithoutPermit)
                }
            },
            Event::CedarPermit(permit) => {
                intent(permit.idp_id).is_none().then_some(DecisionWithoutIdp)
            }
            Event::CedarDeny(deny) if intent(deny.idp_id).is_none() => Some(DecisionWithoutIdp),
            Event::CedarDeny(deny) => {
                deny.record_id.or(deny.policy_reference).is_none().then_some(TransparencyRefMissing)
            }
            Event::HemTriggered(ref hem)
                if (hem.session_id, hem.so_id) != (session.id, session.so_id) =>
            {
                Some(WrongSessionOrObject)
            }
            Event::HemTriggered(ref hem) => {
                hem.record_id.or(hem.policy_reference).is_none().then_some(TransparencyRefMissing)
            }
            Event::HemDecisionReceived(ref received) => {
                decided(received.hem_id, received.decision_type)
            }
            Event::HemResolved(resolved) => decided(resolved.hem_id, resolved.decision_type),
            Event::SessionClosing(closing)
                if closing.governance_decision != GovernanceDecision::Allow =>
            {
                closing
                    .record_id
                    .or(closing.policy_reference)
                    .is_none()
                    .then_some(TransparencyRefMissing)
            }
            _ => None,
        }
    }
}

impl<P: Platform> Gec<'_, P> {
    pub fn record_anomaly(
        &mut self,
        number: u64,
        entry_sequence: u64,
        kind: AnomalyKind,
    ) -> Result {
        let detail = Text::new(match kind {
            AnomalyKind::TransitionWithoutIdp => "a state transition has no IDP",
            AnomalyKind::TransitionWithoutPermit => "a state transition's IDP was not permitted",
            AnomalyKind::DecisionWithoutIdp => "a decision has no IDP",
            AnomalyKind::ResolutionWithoutTrigger => "a HEM decision has no pending trigger",
            AnomalyKind::DecisionNotPermitted => {
                "a HEM decision is not one that its trigger class allows"
            }
            AnomalyKind::UnknownMandate => "an IDP cites a mandate that is not the session's",
            AnomalyKind::WrongSessionOrObject => "an event names another session or object",
            AnomalyKind::StepOutOfOrder => "an IDP's step_sequence does not rise",
            AnomalyKind::ActedWhileHalted => {
                "the agent acted while its session was escalated or ended"
            }
            AnomalyKind::TransparencyRefMissing => {
                "a DENY, ESCALATE or SUSPEND cites no record or policy"
            }
        });
        let (session_id, anomaly_id) = (self.state.session(number)?.id, self.new_id());
        let anomaly =
            Anomaly { anomaly_id, kind, session_id, entry_sequence, detail, detected_at: self.now };
        self.record(number, Event::Anomaly(anomaly))
    }
}
