//! The grounds on which mandates are revoked and agents suspended (ALE-002).

use gec_records::event::Event;
use gec_records::event::lifecycle::*;
use gec_records::event::prohibition::SessionCapSuspended;
use gec_records::event::registry::{MandateRevoked, Role};
use gec_records::json::Text;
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
    Mission(Name),
}

impl<P: Platform> Gec<'_, P> {
    pub fn revoke_on_request(&mut self, caller: &Caller<'_>, asked: &RevokeMandate<'_>) -> Result {
        use RevocationClass::*;
        check_text(asked.reason, "reason", 1000)?;
        let target = match (asked.mandate_id.0, asked.session_id.0, asked.mission_ref.0) {
            (Some(mandate), None, None) => Target::Mandate(mandate),
            (None, Some(session), None) => self.mandate_of(session)?,
            (None, None, Some(mission)) => Target::Mission(mission),
            _ => {
                return Err(refusal!(
                    OperationInvalid,
                    "give one of `mandate_id`, `session_id` and `mission_ref`"
                ));
            }
        };
        let class = asked.revocation_class.0.unwrap_or(Operator);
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
        self.check_revocation_room()?;
        self.revoke_mandates(
            caller.id,
            target,
            asked.cascade.0.unwrap_or(class != Rotation),
            &grounds,
        )
    }

    pub(super) fn mandate_of(&self, session_id: Uuid) -> Result<Target> {
        let session = self
            .state
            .session_numbers
            .get(&session_id)
            .and_then(|number| self.state.sessions.get(number));
        let mandate = session
            .filter(|session| session.terms().is_some())
            .map(|session| Target::Mandate(session.mandate_id));
        mandate.ok_or_else(|| {
            refusal!(SessionNotOpen, "this GEC governs no open session {session_id}")
        })
    }

    pub(super) fn check_revocation_room(&mut self) -> Result {
        self.state.make_room(self.now);
        room(self.state.revocations.len(), REVOCATIONS, "revocations; suspend the agent instead")
    }

    pub(super) fn revoke_mandates(
        &mut self,
        by: Name,
        target: Target,
        cascade: bool,
        grounds: &Grounds<'_>,
    ) -> Result {
        let (mandate_id, mission_ref) = match target {
            Target::Mandate(id) => (Some(id), None),
            Target::Mission(mission) => (None, Some(mission)),
        };
        // When the GEC itself revokes, a full table must not stop the sessions from ending.
        if self.check_revocation_room().is_ok() {
            let revoked = MandateRevoked {
                mandate_id,
                mission_ref,
                cascade,
                revoked_by: by,
                reason: grounds.reason,
            };
            self.record(None, Event::MandateRevoked(revoked))?;
        }
        self.revoke_sessions(&Grounds { mandate: mandate_id, ..*grounds }, |session| {
            session.terms().is_some()
                && match target {
                    Target::Mandate(id) => {
                        session.mandate_id == id || (cascade && session.ancestors().contains(&id))
                    }
                    Target::Mission(mission) => session.mission_ref == Some(mission),
                }
        })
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
        let (mandate, trigger) =
            (self.state.session(number)?.mandate_id, detail(format_args!("{}", escalation.hem_id)));
        let reason = "an escalation ended in TERMINATE";
        let grounds =
            Grounds::new(RevocationClass::Operator, RevocationSource::Operator, reason, &trigger);
        let grounds = Grounds { cause: escalation.cause, ..grounds };
        self.revoke_mandates(by.unwrap_or(INSTANCE_AGENT), Target::Mandate(mandate), true, &grounds)
    }

    pub fn suspend_for(&mut self, number: u64, suspension: Suspension) -> Result {
        let Some((violation_id, prohibition)) = suspension else { return Ok(()) };
        let Session { id: session_id, mandate_id, .. } = *self.state.session(number)?;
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
        self.revoke_mandates(INSTANCE_AGENT, Target::Mandate(mandate_id), true, &grounds)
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
                operator_authority_ref: (source != SuspensionSource::RiscSignal).then_some(trigger),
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
