//! The grounds on which mandates are revoked and agents suspended (ALE-002).

use gec_records::event::Event;
use gec_records::event::lifecycle::*;
use gec_records::event::prohibition::SessionCapSuspended;
use gec_records::event::registry::{MandateRevoked, Role};
use gec_records::json::{Omit, Text};
use gec_records::outcome::Code;
use gec_records::request::{RevokeMandate, SuspendAgent};
use gec_records::{Name, Uuid, name};

use super::ale;
use crate::Platform;
use crate::limits::REVOCATIONS;
use crate::log::Gec;
use crate::prohibition::Suspension;
use crate::refusal::{OrRefuse, Result, detail, room};
use crate::request::Caller;
use crate::scratch::{Array, check_text};
use crate::state::{Cause, Escalation, Session};

/// Why sessions are being revoked.
#[derive(Clone, Copy)]
pub(crate) struct Grounds<'a> {
    pub class: RevocationClass,
    pub source: RevocationSource,
    pub reason: Text<'a>,
    pub trigger: Text<'a>,
    pub cause: Cause,
    /// The mandate that was named. Sessions under its descendants fall by cascade.
    pub mandate: Option<Uuid>,
}

impl<'a> Grounds<'a> {
    pub fn new(
        class: RevocationClass,
        source: RevocationSource,
        reason: impl Into<Text<'a>>,
        trigger: &'a str,
    ) -> Self {
        let cause = Cause::policy(name!("gec:revocation"));
        Self {
            class,
            source,
            reason: reason.into(),
            trigger: Text::new(trigger),
            cause,
            mandate: None,
        }
    }
}

/// Which mandates a revocation names.
#[derive(Clone, Copy)]
pub(super) enum Target {
    Mandate(Uuid),
    /// A mandate on this object.
    OnObject(Uuid, Uuid),
    Mission(Name),
}

impl Session {
    /// What its agent loses when it is stopped. A mandate that it gave itself is not all of that.
    fn authority_at_stake(&self) -> Target {
        Target::OnObject(self.first_held(), self.so_id)
    }
}

impl<P: Platform> Gec<'_, P> {
    pub fn revoke_on_request(&mut self, caller: &Caller<'_>, asked: &RevokeMandate<'_>) -> Result {
        use RevocationClass::*;
        check_text(asked.reason, "reason", 1000)?;
        let class = asked.revocation_class.0.unwrap_or(Operator);
        let cascade = asked.cascade.0.unwrap_or(class != Rotation);
        let target = match (asked.mandate_id.0, asked.session_id.0, asked.mission_ref.0) {
            (Some(mandate), None, None) => Target::Mandate(mandate),
            (None, Some(session), None) => self.mandate_of(session, cascade)?,
            (None, None, Some(mission)) => Target::Mission(mission),
            _ => {
                return Err(refusal!(
                    OperationInvalid,
                    "give one of `mandate_id`, `session_id` and `mission_ref`"
                ));
            }
        };
        require!(
            !matches!(class, Prohibition | Attestation),
            OperationInvalid,
            "only the GEC revokes as {class}"
        );
        require!(
            asked.cascade.0.is_none() || class == Operator,
            OperationInvalid,
            "only R-6 has a choice of `cascade`"
        );
        let trigger = detail(format_args!("{}", caller.request_hash));
        let grounds = Grounds::new(class, RevocationSource::Operator, asked.reason, &trigger);
        self.revoke_mandates(caller.id, target, cascade, &grounds)
    }

    pub(super) fn mandate_of(&self, session_id: Uuid, cascade: bool) -> Result<Target> {
        let number = self.state.session_numbers.get(&session_id);
        let session = number.and_then(|number| self.state.sessions.get(number));
        match session.filter(|session| session.terms().is_some()) {
            Some(session) if cascade => Ok(session.authority_at_stake()),
            Some(session) => Ok(Target::OnObject(session.mandate_id, session.so_id)),
            None => Err(refusal!(SessionNotOpen, "this GEC governs no open session {session_id}")),
        }
    }

    /// With the table full, a revocation whose object is known takes every mandate on that object,
    /// which needs no row. Any other is refused.
    pub(super) fn revoke_mandates(
        &mut self,
        by: Name,
        target: Target,
        cascade: bool,
        grounds: &Grounds<'_>,
    ) -> Result {
        let (mandate_id, so_id, mission_ref) = match target {
            Target::Mandate(id) => (Some(id), None, None),
            Target::OnObject(id, so_id) => (Some(id), Some(so_id), None),
            Target::Mission(mission) => (None, None, Some(mission)),
        };
        self.state.make_room(self.now);
        let rows = self.state.revocations.len();
        let all_on_object = match room(rows, REVOCATIONS, "revocations; revoke by session instead")
        {
            Ok(()) => None,
            Err(full) => Some(so_id.ok_or(full)?),
        };
        let revoked = MandateRevoked {
            mandate_id,
            mission_ref,
            cascade,
            all_on_object: Omit(all_on_object),
            revoked_by: by,
            reason: grounds.reason,
        };
        self.record(None, Event::MandateRevoked(revoked))?;
        let falls = |session: &Session| {
            let is_named = match mandate_id {
                Some(id) => session.mandate_id == id || (cascade && session.is_under(id)),
                None => session.mission_ref == mission_ref,
            };
            session.terms().is_some() && (is_named || all_on_object == Some(session.so_id))
        };
        if self.state.sessions.values().any(|session| session.closing.is_none() && falls(session)) {
            return self.revoke_sessions(&Grounds { mandate: mandate_id, ..*grounds }, falls);
        }
        let idle = ale!(
            self,
            self.new_id(),
            IdleMandateRevoked {
                prior_event_id: self
                    .state
                    .head()
                    .last_entry_id
                    .or_refuse(Code::Internal, "empty log")?,
                mandate_jwt_id: mandate_id,
                mission_ref,
                revocation_class: grounds.class,
                revocation_reason: grounds.reason,
                revocation_source: grounds.source,
                trigger_event_ref: grounds.trigger,
            }
        );
        self.record(None, idle)
    }

    /// Whether a revocation reaches past one mandate, which is the trigger MISSION_REVOKE_CASCADE.
    pub fn revocation_spreads(&self, revoked: &MandateRevoked<'_>) -> bool {
        let mut open = self.state.sessions.values().filter(|session| session.closing.is_none());
        revoked.mandate_id.is_none_or(|id| {
            revoked.cascade && open.any(|session| session.ancestors().contains(&id))
        })
    }

    /// TERMINATE revokes the mandate too, or the agent could open another session under it.
    pub fn terminate(&mut self, number: u64, escalation: &Escalation, by: Option<Name>) -> Result {
        let target = self.state.session(number)?.authority_at_stake();
        let trigger = detail(format_args!("{}", escalation.hem_id));
        let reason = match by {
            Some(_) => "an escalation ended in TERMINATE",
            None => "no human settled an escalation, so the GEC ended it in TERMINATE",
        };
        let grounds =
            Grounds::new(RevocationClass::Operator, RevocationSource::Operator, reason, &trigger);
        let grounds = Grounds { cause: escalation.cause, ..grounds };
        self.revoke_mandates(by.unwrap_or(INSTANCE_AGENT), target, true, &grounds)
    }

    pub fn suspend_for(&mut self, number: u64, suspension: Suspension) -> Result {
        let Some((violation_id, prohibition)) = suspension else { return Ok(()) };
        let session = self.state.session(number)?;
        let (session_id, target) = (session.id, session.authority_at_stake());
        let suspended = SessionCapSuspended {
            session_id,
            violation_id,
            record_id: Some(prohibition),
            suspended_at: self.now,
        };
        self.record(number, Event::SessionCapSuspended(suspended))?;
        let (reason, trigger) =
            ("a Tier 0 prohibition was violated", detail(format_args!("{violation_id}")));
        let grounds = Grounds::new(
            RevocationClass::Prohibition,
            RevocationSource::CapViolation,
            reason,
            &trigger,
        );
        let grounds = Grounds { cause: Cause::record(prohibition), ..grounds };
        self.revoke_mandates(INSTANCE_AGENT, target, true, &grounds)
    }

    pub fn suspend_on_request(&mut self, asked: &SuspendAgent<'_>) -> Result {
        check_text(asked.authority_ref, "authority_ref", 1000)?;
        let source = match asked.suspension_reason {
            SuspensionReason::KiaAttestationFailure => {
                return Err(refusal!(OperationInvalid, "only the GEC gives that reason"));
            }
            SuspensionReason::RegulatoryHold => SuspensionSource::RegulatoryAuthority,
            _ => SuspensionSource::Operator,
        };
        self.state.principal(&asked.agent_id, Role::Agent)?;
        let permitted = asked.recovery_permitted.0.unwrap_or(true);
        self.suspend(
            asked.agent_id,
            asked.suspension_reason,
            source,
            asked.authority_ref,
            permitted,
        )
    }

    /// ALE-002. Each of the agent's sessions then gets its ALE-001, so that partial states are
    /// recorded.
    pub(super) fn suspend(
        &mut self,
        agent_id: Name,
        reason: SuspensionReason,
        source: SuspensionSource,
        trigger: Text<'_>,
        recovery_permitted: bool,
    ) -> Result {
        let is_affected =
            |session: &Session| session.agent_id == agent_id && session.terms().is_some();
        let affected = || {
            self.state
                .sessions
                .values()
                .filter(|session| session.closing.is_none() && is_affected(session))
        };
        let sessions = Array::<P::Buffer>::of(affected().map(|session| session.id))?;
        let objects = Array::<P::Buffer>::of(affected().map(|session| session.so_id))?;
        let is_a_persons =
            matches!(source, SuspensionSource::Operator | SuspensionSource::RegulatoryAuthority);
        let event = ale!(
            self,
            self.new_id(),
            AuthoritySuspended {
                prior_event_id: self
                    .state
                    .head()
                    .last_entry_id
                    .or_refuse(Code::Internal, "empty log")?,
                agent_id,
                suspension_reason: reason,
                suspension_source: source,
                trigger_event_ref: trigger,
                affected_session_ids: sessions.read()?,
                affected_so_ids: objects.read()?,
                recovery_permitted,
                operator_authority_ref: is_a_persons.then_some(trigger),
            }
        );
        self.record_ale(None, reason == SuspensionReason::KiaAttestationFailure, event)?;
        let source = if source == SuspensionSource::RiscSignal {
            RevocationSource::CaepSignal
        } else {
            RevocationSource::Operator
        };
        let grounds =
            Grounds::new(RevocationClass::Operator, source, "the agent was suspended", "");
        self.revoke_sessions(&Grounds { trigger, ..grounds }, is_affected)
    }
}
