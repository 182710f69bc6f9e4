//! Sessions: their numbers, their commitment records, and the order of their close.

use std::collections::{BTreeMap, HashSet};
use std::ops::Range;

use gec_records::attestation::NoticeKind;
use gec_records::event::session::{
    Commitment, MatchResult, PermitEnd, SarGenerated, SessionClosing, SessionOpened,
};
use gec_records::event::{Event, EventType};
use gec_records::json::{Json, Omit};
use gec_records::retention::Stub;
use gec_records::sar::GovernanceDecision;
use gec_records::{Name, Time, Uuid};
use serde::{Deserialize, Serialize};

use super::attestation::Attested;
use super::obligation::{Obligations, Owed};
use super::sar::{self, Submission};
use super::tally::Tally;
use super::{Attachments, Step};
use crate::finding::{Code, Disclosure};
use crate::inquiry::{Extent, Inquiry};

/// A session that has no SAR yet.
#[derive(Serialize, Deserialize)]
pub struct Session {
    entry: u64,
    #[serde(
        serialize_with = "crate::carried::as_json::serialize",
        deserialize_with = "read_opened"
    )]
    pub opened: SessionOpened<'static>,
    pub opened_at: Time,
    pub reported_by: Option<Name>,
    pub tally: Tally,
    pub closing: Option<Closing>,
    pub submission: Option<Submission>,
    /// The earliest evidence that a stub of it cites. With one, its steps cannot be checked.
    pub expired_by: Option<u64>,
    uncommitted: Option<Transition>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Closing(#[serde(with = "crate::carried::as_json")] pub SessionClosing, pub Time);

#[derive(Serialize, Deserialize)]
struct Transition {
    entry: u64,
    id: Uuid,
    action: Name,
    was_declared: bool,
}

#[derive(Default, Serialize, Deserialize)]
pub struct Sessions {
    unfinished: BTreeMap<u64, Box<Session>>,
    /// The number of the first session that was seen to open, and the highest that has been used.
    first: Option<u64>,
    last: u64,
    /// Numbers that a declared loss took with it.
    pub lost: Vec<Range<u64>>,
    pub sar_ids: HashSet<Uuid>,
    /// By `sar_id`, for the sessions that opened before a period.
    submissions: BTreeMap<Uuid, Submission>,
    log_version: u64,
}

impl Sessions {
    /// Whether this session opened before the period that is in view.
    pub fn is_earlier(&self, inquiry: &Inquiry<'_>, number: Option<u64>) -> bool {
        inquiry.outcome.extent == Extent::Period
            && number.is_some_and(|number| self.first.is_none_or(|first| number < first))
    }

    /// Of such a session, only the SAR's signature and receipt can be checked.
    pub fn take_earlier(
        &mut self,
        inquiry: &mut Inquiry<'_>,
        step: &Step<'_>,
        attested: &Attested,
        attachments: &mut dyn Attachments,
    ) {
        let is_own = step.payload.reported_by.0.is_none();
        match &step.event {
            Event::IdpSubmitted(_) if is_own => inquiry.outcome.counts.decisions_unknown += 1,
            Event::HemDecisionReceived(_) | Event::PartialStateDisposition(_) if is_own => {
                inquiry.outcome.counts.approvals_unchecked += 1;
                inquiry.outcome.grounds.has_unnamed_approver = true;
            }
            Event::SarScittSubmitted(submitted) => {
                let read = Submission::read(inquiry, submitted);
                self.submissions.extend(read.map(|submission| (submitted.sar_id, submission)));
            }
            Event::SarGenerated(generated) => {
                self.sar_ids.insert(generated.sar_id);
                let submission = self.submissions.remove(&generated.sar_id);
                if let Some(bytes) = attachments.sar(inquiry, generated.sar_id) {
                    sar::check(inquiry, None, submission, generated, &bytes, attested, attachments);
                }
            }
            _ => {}
        }
    }

    /// Whether the GEC lets an agent go ahead here.
    pub fn is_permit(&self, step: &Step<'_>) -> bool {
        let is_own = step.payload.reported_by.0.is_none();
        let session = step.payload.session.0.and_then(|number| self.unfinished.get(&number));
        match &step.event {
            Event::SessionOpened(_) => true,
            Event::CedarPermit(_) => is_own,
            // After a close, a decision is about a partial state and lets nothing go ahead.
            Event::HemResolved(resolved) => {
                is_own
                    && resolved.decision_type.approves()
                    && session.is_some_and(|session| session.closing.is_none())
            }
            _ => false,
        }
    }

    pub fn take(
        &mut self,
        inquiry: &mut Inquiry<'_>,
        step: &Step<'_>,
        attested: &Attested,
        obligations: &mut Obligations,
        attachments: &mut dyn Attachments,
    ) {
        match &step.event {
            Event::SessionOpened(opened) => return self.open(inquiry, step, opened, attested),
            Event::SarGenerated(generated) => {
                return self.generate(inquiry, step, generated, attested, attachments);
            }
            Event::EnclaveAttested(attested) => self.log_version = attested.log_version,
            Event::VerifierNotice(notice) if notice.kind == NoticeKind::LossDeclared => {
                let next = notice.next_session_number.0.unwrap_or(0);
                self.lost.push(self.last + 1..next);
                self.last = self.last.max(next.saturating_sub(1));
            }
            _ => {}
        }
        let (kind, number) = (step.payload.event_type, step.payload.session.0);
        let session = number.and_then(|number| self.unfinished.get_mut(&number));
        match (session, &step.event) {
            (Some(session), _)
                if session.closing.is_none() && kind != EventType::SarScittSubmitted =>
            {
                if let (Event::SessionClosing(closing), 4..) = (&step.event, self.log_version) {
                    let is_allowed = closing.governance_decision == GovernanceDecision::Allow;
                    let message = "the session broke a prohibition, and closes as ALLOW";
                    inquiry.require(
                        !(is_allowed && session.tally.has_violations()),
                        Code::SessionMismatch,
                        message,
                    );
                }
                session.take(inquiry, step, obligations);
            }
            (Some(session), Event::SarScittSubmitted(submitted)) => {
                let awaited = session
                    .closing
                    .is_some_and(|Closing(closing, _)| closing.sar_id == submitted.sar_id);
                let message = "it is not for the SAR that the session waits for";
                inquiry.require(
                    awaited && session.submission.is_none(),
                    Code::SessionMismatch,
                    message,
                );
                session.submission = Submission::read(inquiry, submitted);
            }
            _ => {
                let message = format_args!("{kind} belongs to no session that is open");
                inquiry.require(!needs_open_session(kind), Code::SessionMismatch, message);
            }
        }
    }

    pub fn take_stub(&mut self, inquiry: &mut Inquiry<'_>, stub: &Stub<'_>) {
        let (kind, number) = (stub.event_type, stub.session.0);
        let session = number.and_then(|number| self.unfinished.get_mut(&number));
        if let Some(session) = session.filter(|session| session.closing.is_none()) {
            inquiry.outcome.counts.expired_sessions += u64::from(session.expired_by.is_none());
            session.expired_by = Some(stub.expired_by.min(session.expired_by.unwrap_or(u64::MAX)));
            session.uncommitted = None;
        } else {
            let was_opened = number.is_none_or(|number| (1..=self.last).contains(&number));
            let message = format_args!("{kind} belongs to no session that is open");
            inquiry.require(
                was_opened && !needs_open_session(kind),
                Code::SessionMismatch,
                message,
            );
        }
    }

    fn open(
        &mut self,
        inquiry: &mut Inquiry<'_>,
        step: &Step<'_>,
        opened: &SessionOpened<'_>,
        attested: &Attested,
    ) {
        let (number, last) = (opened.session_sequence_number, self.last);
        let is_in_period = inquiry.outcome.extent == Extent::Period && self.first.is_some();
        self.first.get_or_insert(number);
        let follows =
            if inquiry.sees_all() || is_in_period { number == last + 1 } else { number > last };
        let gap = format_args!(
            "session {number} follows session {last}: sessions are missing or repeated"
        );
        inquiry.require(follows, Code::SessionGap, gap);
        self.last = last.max(number);
        inquiry.compare(
            Code::SessionMismatch,
            "the entry's record",
            &[("session", step.payload.session.0 == Some(number))],
        );
        let policy = [("cedar_policy_hash", opened.cedar_policy_hash == attested.policy_hash)];
        inquiry.compare(Code::PolicyMismatch, "the attested policy", &policy);
        if let Some(parent) = opened.causal_parent_id.filter(|_| inquiry.sees_all()) {
            let message =
                format_args!("its causal parent, SAR {parent}, is not earlier in the log");
            inquiry.require(self.sar_ids.contains(&parent), Code::CausalParentMissing, message);
        }
        let reported_by = step.payload.reported_by.0;
        inquiry.outcome.counts.sessions += 1;
        inquiry.outcome.counts.reported_sessions += u64::from(reported_by.is_some());
        let session = Session {
            entry: step.sequence,
            opened: without_terms(opened),
            opened_at: step.payload.recorded_at,
            reported_by,
            tally: Tally::default(),
            closing: None,
            submission: None,
            expired_by: None,
            uncommitted: None,
        };
        self.unfinished.insert(number, Box::new(session));
    }

    fn generate(
        &mut self,
        inquiry: &mut Inquiry<'_>,
        step: &Step<'_>,
        generated: &SarGenerated,
        attested: &Attested,
        attachments: &mut dyn Attachments,
    ) {
        inquiry.outcome.counts.sars += 1;
        inquiry.require(
            self.sar_ids.insert(generated.sar_id),
            Code::SarMismatch,
            "its `sar_id` was used before",
        );
        // Taken in any case, so that a package's later SARs keep their places.
        let bytes = attachments.sar(inquiry, generated.sar_id);
        let session = step.payload.session.0.and_then(|number| self.unfinished.remove(&number));
        let session = session.ok_or("its session was never opened, or has a SAR already");
        let Some(mut session) = inquiry.accept(Code::SarMismatch, session) else { return };
        if self.log_version >= 4 {
            session.tally.state_later_counts();
        }
        session.require_kept_until(inquiry, step.sequence);
        if let Some(bytes) = bytes {
            let submission = session.submission.take();
            sar::check(
                inquiry,
                Some(&session),
                submission,
                generated,
                &bytes,
                attested,
                attachments,
            );
        }
    }

    pub fn finish(&mut self, inquiry: &mut Inquiry<'_>) {
        for (number, session) in &mut self.unfinished {
            inquiry.outcome.counts.unfinished_sessions += 1;
            session.require_commitment(inquiry);
            let is_period = inquiry.outcome.extent == Extent::Period;
            if !is_period {
                session.require_kept_until(inquiry, u64::MAX);
            }
            let (disclosure, state) = match session.closing {
                _ if is_period => (Disclosure::SessionOpen, "has no SAR by the end of the period"),
                Some(_) => {
                    (Disclosure::SessionPending, "has closed, and its SAR waits for a receipt")
                }
                None => (Disclosure::SessionOpen, "is still open, and so has no SAR"),
            };
            let agent = session.opened.agent_id;
            inquiry.warn_at(
                session.entry,
                disclosure,
                format_args!("session {number} of `{agent}` {state}"),
            );
        }
    }
}

fn without_terms(opened: &SessionOpened<'_>) -> SessionOpened<'static> {
    SessionOpened {
        session_id: opened.session_id,
        session_sequence_number: opened.session_sequence_number,
        agent_id: opened.agent_id,
        so_id: opened.so_id,
        so_type_id: opened.so_type_id,
        mandate_id: opened.mandate_id,
        mission_ref: opened.mission_ref,
        causal_parent_id: opened.causal_parent_id,
        cedar_policy_hash: opened.cedar_policy_hash,
        timeout_seconds: opened.timeout_seconds,
        mandate: Omit::NONE,
        task_id: opened.task_id,
        end_user: opened.end_user,
    }
}

fn read_opened<'de, D: serde::Deserializer<'de>>(
    from: D,
) -> Result<SessionOpened<'static>, D::Error> {
    let text = Vec::<u8>::deserialize(from)?;
    let json = Json::assume_canonical(&text).map_err(serde::de::Error::custom)?;
    json.decode().map(|opened| without_terms(&opened)).map_err(serde::de::Error::custom)
}

/// Whether the entry would change a SAR that is already fixed, or has no meaning without a session.
fn needs_open_session(kind: EventType) -> bool {
    use EventType::*;
    matches!(
        kind,
        IdpSubmitted
            | CedarPermit
            | CedarDeny
            | StateTransitioned
            | CommitmentVerified
            | CommitmentGap
            | SessionClosing
            | SarScittSubmitted
    )
}

impl Session {
    fn take(&mut self, inquiry: &mut Inquiry<'_>, step: &Step<'_>, obligations: &mut Obligations) {
        if let Some(source) = step.payload.reported_by.0 {
            let message = format_args!("`{source}` reported in a session that is not its own");
            inquiry.require(self.reported_by == Some(source), Code::NotReportable, message);
        }
        match &step.event {
            Event::StateTransitioned(_)
            | Event::CommitmentVerified(_)
            | Event::CommitmentGap(_)
                if self.expired_by.is_some() => {}
            Event::StateTransitioned(done) => {
                self.require_commitment(inquiry);
                let (entry, id, action) = (step.sequence, done.state_transition_id, done.action);
                let intent = self.tally.intent.as_mut().filter(|intent| intent.id == done.idp_id);
                let was_declared = intent.as_ref().is_some_and(|intent| intent.action == action);
                // A permit is good for one transition.
                if !intent.is_some_and(|intent| std::mem::take(&mut intent.permitted)) {
                    obligations.demand(entry, Owed::Anomaly { entry });
                }
                self.uncommitted = Some(Transition { entry, id, action, was_declared });
            }
            Event::CommitmentVerified(record) => self.commit(inquiry, record, MatchResult::Matched),
            Event::CommitmentGap(record) => self.commit(inquiry, record, MatchResult::Gap),
            Event::PermitWithoutOutcome(ended) => {
                let (number, action) = (self.opened.session_sequence_number, ended.action);
                let said = match ended.cause {
                    PermitEnd::ReportedUnknown => "did not know",
                    _ => "never said",
                };
                let message =
                    format_args!("session {number} {said} what came of its permit for `{action}`");
                inquiry.warn(Disclosure::PermitWithoutOutcome, message);
            }
            Event::SessionClosing(closing) => {
                self.require_commitment(inquiry);
                let id = [("session_id", closing.session_id == self.opened.session_id)];
                inquiry.compare(Code::SessionMismatch, "the session", &id);
                self.closing = Some(Closing(*closing, step.payload.recorded_at));
                let intent = self.tally.intent.as_ref().filter(|_| self.expired_by.is_none());
                if let Some(intent) = intent.filter(|intent| intent.lacks_outcome()) {
                    let message = format_args!(
                        "session {} closed, and nothing says what came of its permit for `{}`",
                        self.opened.session_sequence_number, intent.action
                    );
                    inquiry.warn(Disclosure::PermitWithoutOutcome, message);
                }
            }
            _ => {}
        }
        self.tally.take(step);
    }

    fn commit(&mut self, inquiry: &mut Inquiry<'_>, record: &Commitment, result: MatchResult) {
        let done = self.uncommitted.take().ok_or("no transition waits for this commitment record");
        let Some(done) = inquiry.accept(Code::CommitmentMismatch, done) else { return };
        let fields = [
            ("session_id", record.session_id == self.opened.session_id),
            ("state_transition_id", record.state_transition_id == done.id),
            ("actual_action", record.actual_action == done.action),
            (
                "match_result",
                record.match_result == result
                    && (result == MatchResult::Gap
                        || (done.was_declared && record.arguments_match.0 != Some(false))),
            ),
        ];
        inquiry.compare(Code::CommitmentMismatch, "the intent and its transition", &fields);
    }

    /// Nothing of a session may expire before its SAR, which is at `entry`.
    fn require_kept_until(&self, inquiry: &mut Inquiry<'_>, entry: u64) {
        if let Some(evidence) = self.expired_by.filter(|evidence| *evidence < entry) {
            let number = self.opened.session_sequence_number;
            let message = format_args!("entries of session {number} expired before it had ended");
            inquiry.fail_at(evidence, Code::ExpiryEarly, message);
        }
    }

    fn require_commitment(&mut self, inquiry: &mut Inquiry<'_>) {
        if let Some(done) = self.uncommitted.take() {
            inquiry.fail_at(
                done.entry,
                Code::CommitmentMissing,
                "the transition has no commitment record",
            );
        }
    }
}
