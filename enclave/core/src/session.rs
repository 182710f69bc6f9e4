//! Opening and closing sessions.

use gec_records::buffer::Buffer;
use gec_records::event::Event;
use gec_records::event::history::Limit;
use gec_records::event::registry::Role;
use gec_records::event::session::{
    MandateTerms, PermitEnd, SarGenerated, SessionClosing, SessionOpened,
};
use gec_records::json::{Encode, Json, List, Omit};
use gec_records::mandate::Mandate;
use gec_records::outcome::{Closed, Code, Opened, Outcome, Overruled, SessionPhase, Status};
use gec_records::request::{CloseSession, OpenSession};
use gec_records::sar::{CloseReason, GovernanceDecision};
use gec_records::{Digest, Time, Uuid, name};

use crate::Platform;
use crate::limits::*;
use crate::log::Gec;
use crate::mandate::holders;
use crate::refusal::{OrRefuse, Result, room};
use crate::request::Caller;
use crate::scratch::kept;
use crate::state::{Cause, Session};

impl<P: Platform> Gec<'_, P> {
    pub fn open_session(
        &mut self,
        caller: &Caller<'_>,
        asked: &OpenSession<'_>,
    ) -> Result<Outcome<'static>> {
        self.check_authority(caller.id)?;
        let mut canonical = P::Buffer::default();
        let ancestors = self.check_mandate(caller, asked.mandate, &mut canonical)?.1;
        let mandate: Mandate<'_> = kept(&canonical)?;
        let sessions = self.state.object(&mandate.so_id)?.0.sessions;
        room(sessions.into(), SESSIONS_ON_AN_OBJECT.into(), "open sessions on this object")?;
        let budget = mandate.budget.0.unwrap_or(0);
        if let Some(cluster_id) = mandate.gec_cluster_id.0 {
            self.check_can_join(cluster_id, budget)?;
        }
        // A token cannot be scrubbed, so one that may hold personal data stays out of the log.
        let is_plain = mandate.digest() == Digest::of(canonical.bytes())
            && mandate.on_behalf_of.0.is_none()
            && mandate.wid.as_str().is_some_and(|wid| self.mask(wid).is_ok_and(|it| it == wid));
        let holders = holders(&mandate);
        let terms = MandateTerms {
            issuer: mandate.iss,
            human_principal_id: mandate.human_principal_id,
            expires_at: Time::from_seconds(mandate.exp),
            cedar_actions: mandate.cedar_actions,
            permitted_states: mandate.permitted_states.0,
            ancestors: List::new(&ancestors),
            holders: List::new(&holders).unless_empty(),
            cluster_id: mandate.gec_cluster_id.0,
            blocking: mandate.blocking.0,
            budget,
            token: Omit((is_plain && ancestors.is_empty()).then(|| asked.mandate.trim_ascii())),
        };
        let new = self.new_session(asked.timeout_seconds, asked.causal_parent)?;
        let opened = SessionOpened {
            task_id: asked.task_id,
            end_user: Omit(self.meet_end_user(mandate.on_behalf_of.0, asked.on_behalf_of.0)?),
            agent_id: caller.id,
            so_id: mandate.so_id,
            so_type_id: mandate.so_type_id,
            mandate_id: mandate.jti,
            mission_ref: mandate.mission_ref.0,
            mandate: terms.into(),
            ..new
        };
        self.record_opening(None, opened)
    }

    /// A session or an erasure is begun only if its end can be remembered until it is witnessed.
    pub fn check_room_to_finish(&self) -> Result {
        let state = &self.state;
        let held = [
            state.sessions.len(),
            state.unwitnessed.len(),
            state.partial_states.len(),
            state.erasures.len(),
        ];
        room(held.into_iter().fold(0, usize::saturating_add), SESSIONS, "sessions")
    }

    /// What any new session has, whoever decides it. The caller fills in whose it is.
    pub fn new_session(
        &mut self,
        timeout: Omit<u64>,
        parent: Omit<Json<'_>>,
    ) -> Result<SessionOpened<'static>> {
        self.check_room_to_finish()?;
        let timeout_seconds = timeout.0.unwrap_or(DEFAULT_TIMEOUT_SECONDS);
        require!(
            (1..=MANDATE_SECONDS).contains(&timeout_seconds),
            OperationInvalid,
            "`timeout_seconds` must be 1 second to 366 days"
        );
        // The core has forgotten closed sessions, so the caller shows that the parent exists.
        let parent = parent.0.map(|record| self.own_record::<SarGenerated>(record)).transpose()?;
        let session_id = self.new_id();
        Ok(SessionOpened {
            session_id,
            session_sequence_number: self.state.head().next_session,
            agent_id: name!("-"),
            so_id: session_id,
            so_type_id: name!("-"),
            mandate_id: session_id,
            mission_ref: None,
            causal_parent_id: parent.map(|parent| parent.sar_id),
            cedar_policy_hash: self.identity.policy_hash,
            timeout_seconds,
            mandate: Omit::NONE,
            task_id: Omit::NONE,
            end_user: Omit::NONE,
        })
    }

    pub fn record_opening(
        &mut self,
        source: Option<&Caller<'_>>,
        opened: SessionOpened<'_>,
    ) -> Result<Outcome<'static>> {
        let SessionOpened {
            session_id, session_sequence_number, so_id, mandate_id, task_id, ..
        } = opened;
        self.record_from(
            source.map(|s| s.id),
            Some(session_sequence_number),
            &Event::SessionOpened(opened),
        )?;
        Ok(Outcome::Opened(Opened {
            session_id,
            session_sequence_number,
            so_id,
            mandate_id,
            task_id,
        }))
    }

    /// The number of one of the caller's own sessions, once any deadline that it has missed has
    /// taken effect. Another's session looks like none at all.
    pub fn own_session(&mut self, caller: &Caller<'_>, id: Uuid) -> Result<u64> {
        let number = self.state.session_numbers.get(&id).copied();
        let is_own = |number: &u64| {
            let session = self.state.session(*number);
            session.is_ok_and(|s| {
                s.owner() == caller.id && s.terms().is_some() == (caller.role == Role::Agent)
            })
        };
        let number = number
            .filter(is_own)
            .ok_or_else(|| refusal!(SessionNotOpen, "you have no open session {id}"))?;
        self.enforce_deadlines(number)?;
        Ok(number)
    }

    pub fn open_own_session(&mut self, caller: &Caller<'_>, id: Uuid) -> Result<u64> {
        let number = self.own_session(caller, id)?;
        match self.state.session(number)?.closing {
            Some(closing) => {
                Err(refusal!(SessionNotOpen, "session {id} has ended: {}", closing.reason))
            }
            None => Ok(number),
        }
    }

    /// An open session that no escalation or hold stops from acting.
    pub fn acting_session(&mut self, caller: &Caller<'_>, id: Uuid) -> Result<u64> {
        self.check_authority(caller.id)?;
        let number = self.open_own_session(caller, id)?;
        self.check_no_escalation(number)?;
        self.check_unheld(self.state.session(number)?).map(|()| number)
    }

    /// Refuses while a human has yet to settle what was done under the session's root mandate, or
    /// on its object.
    pub fn check_unheld(&self, session: &Session) -> Result {
        let root = session.root_mandate();
        if let Some((number, _)) = self.state.held_roots.iter().find(|(_, held)| **held == root) {
            return Err(refusal!(
                HemPending,
                "nothing is permitted under mandate {root} until a human has decided on session {number}"
            ));
        }
        require!(
            self.state.object(&session.so_id)?.0.overdue == 0,
            PartialStateUnresolved,
            "nothing is permitted on the object until a human has decided its partial state, which is overdue"
        );
        Ok(())
    }

    pub fn check_no_escalation(&self, number: u64) -> Result {
        let pending = self.state.session(number)?.escalation.is_some();
        require!(!pending, HemPending, "the session waits for a human's decision");
        Ok(())
    }

    pub fn session_status(&mut self, caller: &Caller<'_>, id: Uuid) -> Result<Outcome<'static>> {
        let number = self.own_session(caller, id)?;
        let session = self.state.session(number)?;
        let phase = match (session.closing, session.escalation, session.intent) {
            (Some(_), ..) => SessionPhase::Closing,
            (_, Some(_), _) => SessionPhase::HemPending,
            (_, _, Some(_)) => SessionPhase::Permitted,
            _ => SessionPhase::Ready,
        };
        // This is how an agent learns of an approval, and could learn of any permit that is held.
        self.witness_required |= phase == SessionPhase::Permitted && session.terms().is_some();
        Ok(Outcome::Status(Status {
            phase,
            step_sequence: session.tally.step_sequence,
            idp_id: session.intent.map(|intent| intent.idp_id),
            so_state: self.so_state(number).0,
            last_hem_decision: session.last_hem_decision,
            redirect_action: session.redirect_action,
            overruled: Omit(session.overruled.map(|(policy_reference, limit)| {
                let limit = limit.map(|(history, total)| Limit { history, total });
                Overruled { policy_reference, limit: Omit(limit) }
            })),
        }))
    }

    /// Closing a session that is already closing changes nothing, and is confirmed alike.
    pub fn close_session(
        &mut self,
        caller: &Caller<'_>,
        asked: CloseSession,
    ) -> Result<Outcome<'static>> {
        let number = self.own_session(caller, asked.session_id)?;
        let reason = asked.close_reason.0.unwrap_or(CloseReason::NormalCompletion);
        require!(
            caller.role == Role::EventSource
                || matches!(reason, CloseReason::NormalCompletion | CloseReason::Error),
            OperationInvalid,
            "an agent closes a session with NORMAL_COMPLETION or ERROR"
        );
        let session = self.state.session(number)?;
        if session.closing.is_none() {
            require!(
                !self.state.held_roots.contains_key(&number),
                HemPending,
                "a human has yet to decide on what the session did, so it stays open"
            );
            let ends_task = asked.end_task.0 == Some(true) && session.task_id.is_some();
            self.end(number, reason, None, ends_task)?;
        }
        self.witness_required = true;
        let closing =
            self.state.session(number)?.closing.or_refuse(Code::Internal, "not closing")?;
        Ok(Outcome::Closed(Closed { session_id: asked.session_id, sar_id: closing.sar_id }))
    }

    /// For a close that the agent did not ask for. `imposed` is given when the GEC or a human cuts
    /// the session short.
    pub fn close(
        &mut self,
        number: u64,
        close_reason: CloseReason,
        imposed: Option<Cause>,
    ) -> Result {
        self.end(number, close_reason, imposed, false)
    }

    /// Every close comes through here, and so gets a SAR.
    fn end(
        &mut self,
        number: u64,
        close_reason: CloseReason,
        imposed: Option<Cause>,
        ends_task: bool,
    ) -> Result {
        self.end_permit(number, PermitEnd::SessionEnded)?;
        self.waiting.forget(number);
        self.state.unsaved.declared.swap_remove(&number);
        let session = self.state.session(number)?;
        // A session with a violation is never ALLOW, whatever it did afterwards.
        let denial = imposed.or(session.last_denial).or(session.last_violation.map(Cause::record));
        let (governance_decision, cause) = match (close_reason, session.escalation, denial) {
            (CloseReason::CapSuspension, ..) => (GovernanceDecision::Suspend, denial),
            (CloseReason::TerminateDecision, ..) => (GovernanceDecision::Deny, denial),
            (_, Some(pending), _) => (GovernanceDecision::Escalate, Some(pending.cause)),
            (_, None, Some(_)) => (GovernanceDecision::Deny, denial),
            (_, None, None) => (GovernanceDecision::Allow, None),
        };
        let Cause { record_id, policy_reference } = cause.unwrap_or_default();
        let (session_id, sar_id) = (session.id, self.new_id());
        let closing = SessionClosing {
            session_id,
            sar_id,
            close_reason,
            governance_decision,
            record_id,
            policy_reference,
            task_ended: Omit(ends_task.then_some(true)),
        };
        self.record(number, Event::SessionClosing(closing))
    }
}
