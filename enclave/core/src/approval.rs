//! What an approval does for a waiting intent. The permit is decided now, under the rules, the
//! history and the authority that are in force now, however long it waited.

use gec_records::event::session::{CedarOutcome, Idp};
use gec_records::outcome::{Approvals, Decided};
use gec_records::{Name, name};

use crate::facts::{Putting, denial};
use crate::log::Gec;
use crate::refusal::Result;
use crate::scratch::kept;
use crate::state::{Escalation, IntentStage, Session};
use crate::{Judgement, Platform};

#[allow(clippy::large_enum_variant, reason = "there is no allocator to box with")]
pub(crate) enum Approved {
    /// It waits for more people.
    InPart(Approvals),
    Decided(Decided),
}

impl<P: Platform> Gec<'_, P> {
    /// Puts the waiting intent to the policies again, or to constraints that are not in force yet.
    pub fn judge_waiting(&self, number: u64, only: Option<&str>) -> Result<Judgement> {
        let held = self.waiting_intent(number)?;
        let (idp, session) = (kept::<Idp<'_>>(&held.idp)?, self.state.session(number)?);
        let edge = session.intent_at(IntentStage::Escalated).and_then(|intent| intent.edge);
        // The approver was shown a state, and the mandate and the state machine were asked in it.
        if edge.map(|edge| edge.from) != Some(self.state.object(&session.so_id)?.0.state) {
            return Ok(denial(name!("gec:state-changed")));
        }
        if edge.is_some_and(|it| it.irreversible) && !self.has_room_for_irreversible(session) {
            return Ok(denial(name!("gec:capacity")));
        }
        let hem_id = Some(self.pending(number)?.hem_id);
        let putting = Putting { hem_id, has_markers: held.has_markers, only };
        self.judge(number, idp.requested_action, Some(&idp), putting)
    }

    /// Comes once the approval is recorded.
    pub fn decide_waiting(&mut self, number: u64) -> Result<Approved> {
        let judgement = self.judge_waiting(number, None)?;
        if judgement.verdict.outcome == CedarOutcome::Deny {
            return self.deny_for(number, &judgement).map(Approved::Decided);
        }
        let (session, escalation) = (self.state.session(number)?, self.pending(number)?);
        let needed = judgement.approvals.max(escalation.approvals_needed);
        let given = self.approvals_given(session, &escalation);
        if given >= needed {
            self.permit(number, &judgement).map(Approved::Decided)
        } else if self.approvers(session).count() as u64 >= needed {
            Ok(Approved::InPart(Approvals { given, needed }))
        } else {
            self.deny_for(number, &denial(TOO_FEW_APPROVERS)).map(Approved::Decided)
        }
    }

    /// The different people in a session's chain who are registered, each with their first place.
    pub fn approvers(&self, session: &Session) -> impl Iterator<Item = (usize, Name)> {
        let chain = self.state.object(&session.so_id).map_or(&[][..], |(_, kind)| &kind.chain);
        let names = || chain.iter().map(|link| link.principal_id);
        names().enumerate().filter(move |(place, name)| {
            self.state.principals.contains_key(name)
                && names().position(|it| it == *name) == Some(*place)
        })
    }

    /// An approval counts no more once its giver is removed, or has another key.
    pub fn approvals_given(&self, session: &Session, escalation: &Escalation) -> u64 {
        let stands = |name: &Name| {
            self.state
                .principals
                .get(name)
                .is_some_and(|it| it.rekeyed_at <= escalation.entry_sequence)
        };
        let given = self.approvers(session).filter(|(place, _)| escalation.is_approved_at(*place));
        given.filter(|(_, name)| stands(name)).count() as u64
    }
}

pub(crate) const TOO_FEW_APPROVERS: Name = name!("gec:too-few-approvers");
