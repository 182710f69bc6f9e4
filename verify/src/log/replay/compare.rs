//! One decision in the log, against what the rules give.

use std::fmt;

use gec_policy::Judgement;
use gec_records::Name;
use gec_records::event::Event;
use gec_records::event::escalation::TriggerClass;
use gec_records::event::history::{History, Measure, Per};
use gec_records::event::session::{CedarPermit, DenyCode, Idp};
use gec_records::json::Json;

use super::facts::View;
use super::rules::Expected;
use super::{Intent, Referral, Replay, Silence};
use crate::finding::Code;
use crate::inquiry::Inquiry;
use crate::log::Step;

/// Denials by the GEC itself, for want of something that the log does not show.
const FOR_WANT: [&str; 6] = [
    "gec:too-large-to-approve",
    "gec:capacity",
    "gec:too-few-approvers",
    "gec:state-changed",
    "gec:arguments-lost",
    "gec:member-keys-missing",
];

/// A decision, as far as the log shows what made it.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Decision {
    Permit(Option<Name>),
    Deny(DenyCode, Option<Name>),
    /// With the number of people who must approve.
    Escalate(TriggerClass, u64),
}

impl Decision {
    fn is_denial_by(self, picks: impl Fn(&str) -> bool) -> bool {
        matches!(self, Self::Deny(DenyCode::Policy, Some(by)) if picks(by.as_str()))
    }

    fn is_by_constraint(self) -> bool {
        self.is_denial_by(|by| by.starts_with("constraint:"))
    }
}

impl fmt::Display for Decision {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let by = |name: Option<Name>| name.map_or(String::new(), |name| format!(" by `{name}`"));
        match *self {
            Self::Permit(policy) => write!(f, "a permit{}", by(policy)),
            Self::Deny(code, cause) => write!(f, "a denial ({code}){}", by(cause)),
            Self::Escalate(class, 1) => write!(f, "an escalation of class {class}"),
            Self::Escalate(_, people) => write!(f, "an escalation to {people} different people"),
        }
    }
}

impl Replay {
    pub(super) fn compare(&mut self, inquiry: &mut Inquiry<'_>, step: &Step<'_>) {
        let (idp_id, stated, recorded) = match &step.event {
            Event::CedarPermit(it) => {
                (Some(it.idp_id), it.so_state.0, Decision::Permit(it.policy_reference))
            }
            Event::CedarDeny(it) => (
                Some(it.idp_id),
                it.so_state.0,
                Decision::Deny(it.deny_code, it.policy_reference.or(it.record_id)),
            ),
            Event::HemTriggered(it) => (
                it.idp_id,
                it.so_state.0,
                Decision::Escalate(it.trigger_class, it.approvals_needed.0.unwrap_or(1)),
            ),
            _ => return,
        };
        let session = step.payload.session.0.and_then(|number| self.sessions.get_mut(&number));
        let Some(session) = session else { return };
        let Some(intent) = session.intent.take_if(|intent| Some(intent.id) == idp_id) else {
            let is_sound = !matches!(recorded, Decision::Permit(_)) || session.has_expired_intent;
            return inquiry.require(
                is_sound,
                Code::DecisionWrong,
                "it permits no intent that was waiting",
            );
        };
        let known = self.states.get(&session.so_id).copied();
        if let Some((known, stated)) = known.zip(stated).filter(|(known, stated)| known != stated) {
            let message = format_args!(
                "it was decided for the state `{stated}`, and the object was in `{known}`"
            );
            inquiry.fail(Code::DecisionWrong, message);
        }
        let idp = Json::assume_canonical(&intent.record)
            .ok()
            .and_then(|json| json.decode::<Idp<'_>>().ok());
        let (now, mut expected, mut silence) =
            (step.payload.recorded_at, Expected::Unknown, Silence::Unknown);
        if let Some((idp, state)) = idp.zip(known.or(stated)).filter(|_| self.log_version > 1) {
            let view = View {
                known: &self.known,
                session,
                now,
                sees_all: inquiry.sees_all(),
                has_markers: intent.has_markers,
                hem_id: intent.referral.as_ref().map(|referral| referral.hem_id),
            };
            silence = self.rules.silence(session, idp.requested_action, state, now);
            self.rules.set_bounded(self.log_version >= 4);
            if let Some(judgement) = self.rules.judge(&view, &idp, state) {
                expected = self.rules.decide((session, &intent, &idp), state, &judgement, recorded);
                if let Event::CedarPermit(permit) = &step.event {
                    let histories = self.known.ledger.histories();
                    check_counted(
                        inquiry,
                        permit,
                        &judgement,
                        histories,
                        session.owners.user.is_some(),
                    );
                }
            }
        }
        if let (Event::HemTriggered(raised), Decision::Escalate(_, approvals_needed)) =
            (&step.event, recorded)
        {
            let (hem_id, approvers) = (raised.hem_id, Default::default());
            let referral =
                Some(Referral { hem_id, approvals_needed, approvers, is_exhausted: false });
            (session.intent, session.silence) = (Some(Intent { referral, ..intent }), silence);
        }
        self.weigh(inquiry, expected, recorded);
    }

    fn weigh(&self, inquiry: &mut Inquiry<'_>, expected: Expected, recorded: Decision) {
        let sees_all = inquiry.sees_all();
        let counts = &mut inquiry.outcome.counts;
        match expected {
            _ if self.log_version >= 4 && recorded.is_denial_by(|by| FOR_WANT.contains(&by)) => {
                counts.decisions_unknown += 1
            }
            Expected::Redacted => counts.decisions_redacted += 1,
            Expected::Uncounted if sees_all => counts.decisions_expired += 1,
            Expected::Uncounted | Expected::Unknown => counts.decisions_unknown += 1,
            Expected::Is(it)
                if it == recorded || (it.is_by_constraint() && recorded.is_by_constraint()) =>
            {
                counts.decisions_replayed += 1
            }
            // A package leaves out the ALE-008 or the other session that made the constraint.
            _ if recorded.is_by_constraint() && !sees_all => counts.decisions_unknown += 1,
            _ if recorded.is_by_constraint() && self.known.may_lack_constraints => {
                counts.decisions_expired += 1
            }
            Expected::Is(expected) => {
                counts.decisions_replayed += 1;
                let message = format_args!(
                    "the log has {recorded}, and the rules then in force give {expected}"
                );
                inquiry.fail(Code::DecisionWrong, message);
            }
        }
    }
}

/// A permit that counted too little would let later ones past a limit.
fn check_counted(
    inquiry: &mut Inquiry<'_>,
    permit: &CedarPermit<'_>,
    judgement: &Judgement,
    histories: &[History],
    has_user: bool,
) {
    let mut recorded = permit.counted.0.iter().flat_map(|all| all.iter()).peekable();
    let additions =
        judgement.additions.iter().filter_map(|it| Some((it, histories.get(it.history)?)));
    let mut due = additions.filter(|(_, history)| has_user || history.per != Per::User);
    let are_all_there =
        due.all(|(addition, history)| match recorded.next_if(|it| it.history == history.name) {
            Some(it) if addition.amount.is_none() => {
                it.amount.0.is_some() == (history.measure == Measure::Sum)
            }
            Some(it) => it == addition.counted(history),
            // A full table drops what only shadow rules count.
            None => !addition.is_enforced,
        });
    let fields = [
        ("counted", are_all_there && recorded.next().is_none()),
        ("expires_in", judgement.unjudged.is_some() || permit.expires_in.0 == judgement.expires_in),
    ];
    inquiry.compare(
        Code::DecisionWrong,
        "what the policy has a permit count, and how long it lasts",
        &fields,
    );
}
