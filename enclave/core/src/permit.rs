//! Giving a permit, denying one, and the end of one whose outcome never came.

use gec_records::event::Event;
use gec_records::event::history::{Counted, ShadowDecision};
use gec_records::event::session::*;
use gec_records::json::{List, Omit};
use gec_records::outcome::{Code, Decided};
use gec_records::sar::GovernanceDecision;
use gec_records::{Uuid, name};

use crate::facts::denial;
use crate::limits::{COUNTERS, HISTORIES, IRREVERSIBLE_ACTIONS, SESSIONS};
use crate::log::Gec;
use crate::refusal::{OrRefuse, Result, has_share};
use crate::state::{Cause, IntentStage, Session, Tag};
use crate::{Judgement, Platform};

type Additions = heapless::Vec<Counted, HISTORIES>;

impl Judgement {
    pub(crate) fn cause(&self) -> Cause {
        Cause { record_id: self.verdict.record_id, policy_reference: Some(self.verdict.policy) }
    }
}

pub(crate) fn decided(idp_id: Uuid, decision: CedarOutcome, cause: Cause) -> Decided {
    let (record_id, policy_reference) = (Omit(cause.record_id), Omit(cause.policy_reference));
    let (deny_code, hem_id, limit, evaluation_failed, keep_result) = Default::default();
    Decided {
        idp_id,
        decision,
        deny_code,
        record_id,
        policy_reference,
        hem_id,
        limit,
        evaluation_failed,
        keep_result,
    }
}

impl<P: Platform> Gec<'_, P> {
    /// The histories are counted in the permit's own entry, so no other intent can come between.
    /// If there is no room to count it, the intent is denied.
    pub fn permit(&mut self, number: u64, judgement: &Judgement) -> Result<Decided> {
        let session = self.state.session(number)?;
        let intent = session.intent.or_refuse(Code::Internal, "no intent to permit")?;
        let Some(counted) = self.additions(session, judgement) else {
            return self.deny_for(number, &denial(name!("gec:capacity")));
        };
        let permit = CedarPermit {
            idp_id: intent.idp_id,
            so_state: self.so_state(number),
            policy_reference: Some(judgement.verdict.policy),
            counted: List::new(&counted).unless_empty(),
            expires_in: Omit(judgement.expires_in),
        };
        self.witness_required |= intent.edge.is_some_and(|edge| edge.irreversible)
            || self.platform.asks_for_witness(judgement.verdict.policy);
        self.record(number, Event::CedarPermit(permit))?;
        Ok(decided(intent.idp_id, CedarOutcome::Permit, judgement.cause()))
    }

    /// None if a history that is enforced needs a new counter, and the agent can have no more.
    fn additions(&self, session: &Session, judgement: &Judgement) -> Option<Additions> {
        let (counters, mut counted, mut new) = (&self.state.counters, Additions::new(), 0usize);
        for addition in &judgement.additions {
            let history = self.state.histories.get(addition.history)?;
            let Some(key) = session.counter_key(history) else { continue };
            if !counters.contains_key(&key) {
                let owner = Tag::of_name(session.agent_id);
                let own = || counters.values().filter(|counter| counter.owner == owner).count();
                match has_share(counters.len().saturating_add(new), COUNTERS, own) {
                    true => new = new.saturating_add(1),
                    false if addition.is_enforced => return None,
                    false => continue,
                }
            }
            counted.push(addition.counted(history)).ok()?;
        }
        Some(counted)
    }

    /// Each open session may have one more on its way.
    pub fn has_room_for_irreversible(&self, session: &Session) -> bool {
        let own = || session.tally.irreversible as usize;
        has_share(self.state.irreversible.len(), IRREVERSIBLE_ACTIONS - SESSIONS, own)
    }

    pub fn deny_for(&mut self, number: u64, judgement: &Judgement) -> Result<Decided> {
        self.record_denial(number, DenyCode::Policy, judgement.cause(), Some(judgement))
    }

    pub fn deny(&mut self, number: u64, code: DenyCode, cause: Cause) -> Result<Decided> {
        self.record_denial(number, code, cause, None)
    }

    fn record_denial(
        &mut self,
        number: u64,
        deny_code: DenyCode,
        cause: Cause,
        judgement: Option<&Judgement>,
    ) -> Result<Decided> {
        let session = self.state.session(number)?;
        let idp_id = session.intent.or_refuse(Code::Internal, "no intent to deny")?.idp_id;
        let limit = Omit(judgement.and_then(|judgement| judgement.limit));
        let evaluation_failed = Omit(judgement.is_some_and(|it| it.failed).then_some(true));
        let deny = CedarDeny {
            idp_id,
            agent_id: Some(session.agent_id),
            so_state: self.so_state(number),
            governance_decision: GovernanceDecision::Deny,
            deny_code,
            record_id: cause.record_id,
            policy_reference: cause.policy_reference,
            limit,
            evaluation_failed,
        };
        self.record(number, Event::CedarDeny(deny))?;
        let denied = decided(idp_id, CedarOutcome::Deny, cause);
        Ok(Decided { deny_code: deny_code.into(), limit, evaluation_failed, ..denied })
    }

    /// The agent is not told.
    pub fn record_shadow(&mut self, number: u64, idp_id: Uuid, judgement: &Judgement) -> Result {
        let Some(shadow) = judgement.shadow else { return Ok(()) };
        let (decision, policy_reference) = (shadow.outcome, shadow.policy);
        self.record(
            number,
            Event::ShadowDecision(ShadowDecision { idp_id, decision, policy_reference }),
        )
    }

    /// Ends the permit that a governed session holds, if it holds one.
    pub fn end_permit(&mut self, number: u64, cause: PermitEnd) -> Result {
        let session = self.state.session(number)?;
        let held = session.terms().and(session.intent_at(IntentStage::Permitted));
        let Some(intent) = held else { return Ok(()) };
        let (session_id, idp_id, action) = (session.id, intent.idp_id, intent.action);
        let ended = PermitWithoutOutcome { session_id, idp_id, action, cause, detail: Omit::NONE };
        self.record(number, Event::PermitWithoutOutcome(ended))
    }
}
