//! What the core does unasked, when its time has come.

use gec_records::event::Event;
use gec_records::event::audit::{PrdReviewDateExceeded, SarRetentionExpiring};
use gec_records::event::escalation::ReassignmentCause;
use gec_records::event::lifecycle::INSTANCE_AGENT;
use gec_records::event::privacy::RotationDue;
use gec_records::event::session::PermitEnd;
use gec_records::json::Text;
use gec_records::package::Scope;
use gec_records::sar::CloseReason;
use gec_records::{Name, Time};

use crate::Platform;
use crate::limits::{DAY, JOBS};
use crate::log::Gec;
use crate::refusal::Result;
use crate::state::{IntentStage, Session};

const RETENTION_WARNING_DAYS: u64 = 30;
/// ACGP-5 5.1.
const SIGNING_KEY_DAYS: u64 = 365;
/// How long a close may wait for its receipt before that is a finding.
const REGISTRATION_SECONDS: u64 = 600;

enum Due {
    Close(CloseReason),
    Escalation,
    Permit,
}

impl Session {
    fn due(&self, now: Time) -> Option<Due> {
        // A session that waits for a human is not idle. A reported one has its humans elsewhere.
        let waiting = self.terms().and(self.escalation.as_ref());
        // An agent could otherwise end a hold by giving itself a short mandate.
        let may_expire = waiting.is_none_or(|escalation| !escalation.holds_mandate);
        let permit = self.terms().and(self.intent_at(IntentStage::Permitted));
        if self.closing.is_some() {
            None
        } else if may_expire && self.terms().is_some_and(|terms| terms.expires_at <= now) {
            Some(Due::Close(CloseReason::MandateExpiry))
        } else if let Some(escalation) = waiting {
            (escalation.deadline <= now).then_some(Due::Escalation)
        } else if self.active_at.plus_seconds(self.timeout_seconds) <= now {
            Some(Due::Close(CloseReason::SessionTimeout))
        } else {
            permit.filter(|permit| permit.expires_at <= now).map(|_| Due::Permit)
        }
    }
}

impl<P: Platform> Gec<'_, P> {
    pub fn enforce_deadlines(&mut self, number: u64) -> Result {
        match self.state.session(number)?.due(self.now) {
            Some(Due::Close(reason)) => self.close(number, reason, None),
            Some(Due::Escalation) if !self.pass_on(number, ReassignmentCause::Timeout)? => {
                self.exhaust_chain(number)
            }
            Some(Due::Permit) => self.end_permit(number, PermitEnd::Expired),
            _ => Ok(()),
        }
    }

    pub fn sweep(&mut self) -> Result {
        let (now, booted_at) = (self.now, self.identity.now(0));
        for number in self.state.open_sessions(|session| session.due(now).is_some()) {
            self.enforce_deadlines(number)?;
        }
        // A host that keeps quiet about a failed registration does not avoid the alert.
        let is_late = |session: &Session| {
            session.closing.is_some_and(|c| {
                !c.registration_failed
                    && c.at.max(booted_at).plus_seconds(REGISTRATION_SECONDS) <= now
            })
        };
        let late = self.state.sessions.iter().filter(|(_, session)| is_late(session));
        let late: heapless::Vec<u64, 256> = late.map(|(number, _)| *number).take(256).collect();
        late.into_iter().try_for_each(|number| self.record_failed_registration(number))?;
        self.record_overdue_dispositions()?;
        if self.memory.members.lacks_listed || self.memory.members.lacks_users {
            self.memory.members.take_stock(self.state, now);
        }
        while let Some(auditor) = self.expired_grant() {
            self.revoke_access(auditor, Text::new("the grant expired"))?;
        }
        self.abandon_ungranted_packages()?;
        while let Some(overdue) = self.overdue_rationale() {
            self.record(None, Event::PrdReviewDateExceeded(overdue))?;
            // GAR 4.4. Callers cannot fill the table of jobs, so only a flood of PRDs can.
            if self.state.jobs.len() < JOBS {
                self.start_audit(INSTANCE_AGENT, Scope::default(), Some(overdue.policy_id))?;
            }
        }
        while let Some(expiring) = self.expiring_sars() {
            self.record(None, Event::SarRetentionExpiring(expiring))?;
        }
        let (head, key_id) = (self.state.head(), self.identity.signer.id());
        if !head.rotation_is_flagged && head.key_since.plus_seconds(SIGNING_KEY_DAYS * DAY) <= now {
            let due = RotationDue { key_id, in_use_since: head.key_since };
            self.record(None, Event::RotationDue(due))?;
        }
        self.record_refusals()
    }

    fn expired_grant(&self) -> Option<Name> {
        let mut principals = self.state.principals.iter();
        principals
            .find(|(_, p)| p.grant.is_some_and(|(_, expiry)| expiry <= self.now))
            .map(|(id, _)| *id)
    }

    fn overdue_rationale(&self) -> Option<PrdReviewDateExceeded> {
        let (&prd_id, prd) = self
            .state
            .rationales
            .iter()
            .find(|(_, prd)| !prd.flagged && prd.review_date < self.now)?;
        Some(PrdReviewDateExceeded {
            prd_id,
            policy_id: prd.policy_id,
            review_date: prd.review_date,
            detected_at: self.now,
        })
    }

    fn expiring_sars(&self) -> Option<SarRetentionExpiring> {
        let &(day, sar_count) = self.state.sars_by_day.front()?;
        let closed_on = Time::from_seconds(day.saturating_mul(DAY));
        let expires_at = closed_on
            .plus_seconds(self.state.head().settings.sar_retention_days.saturating_mul(DAY));
        let near = expires_at <= self.now.plus_seconds(RETENTION_WARNING_DAYS * DAY);
        // A day is warned of once, so it has to be over.
        (near && closed_on.plus_seconds(DAY) <= self.now).then_some(SarRetentionExpiring {
            closed_on,
            sar_count,
            expires_at,
        })
    }
}
