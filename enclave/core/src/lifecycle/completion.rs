//! Ending a revoked session (ALE-001), and recording what it left half done (ALE-003).

use gec_records::event::Event;
use gec_records::event::escalation::TriggerClass;
use gec_records::event::lifecycle::*;
use gec_records::json::List;
use gec_records::sar::CloseReason;
use gec_records::{Uuid, name};
use heapless::Vec;

use super::{Grounds, ale};
use crate::Platform;
use crate::escalation::Referral;
use crate::limits::{CLUSTER_MEMBERS, DAY, STATES};
use crate::log::Gec;
use crate::refusal::Result;
use crate::scratch::Array;
use crate::state::{Cause, IntentStage, ObjectType, Session};

/// How long a human has to decide on a partial state. After that its object is stopped.
const DISPOSITION_SECONDS: u64 = DAY;

impl<P: Platform> Gec<'_, P> {
    /// Revokes and closes each open session that `falls` picks. A parent is older than its
    /// children,
    /// so it goes first.
    pub fn revoke_sessions(
        &mut self,
        grounds: &Grounds<'_>,
        falls: impl Fn(&Session) -> bool,
    ) -> Result {
        for number in self.state.open_sessions(&falls) {
            if let Some(halted) = self.revoke_session(number, grounds, &falls)? {
                self.halt_cluster(&halted, grounds)?;
            }
        }
        Ok(())
    }

    /// Returns the members that must halt, if this leaves a cluster unable to reach its goal.
    pub(super) fn revoke_session(
        &mut self,
        number: u64,
        grounds: &Grounds<'_>,
        falls: &dyn Fn(&Session) -> bool,
    ) -> Result<Option<Vec<Uuid, CLUSTER_MEMBERS>>> {
        let session = self.state.session(number)?.clone();
        let Some(terms) = session.terms().filter(|_| session.closing.is_none()) else {
            return Ok(None);
        };
        let (object, kind) = self.state.object(&session.so_id)?;
        let unreported = session.intent_at(IntentStage::Permitted);
        let at_breakpoint = object.state == terms.state_at_open || kind.is_breakpoint(object.state);
        // What an undeclared action did to the object is not known until a human has looked.
        let in_gap = session.has_open_gap;
        let in_doubt = unreported.is_some() || in_gap;
        let completion_state = match (in_doubt, at_breakpoint || session.tally.transitions == 0) {
            (true, _) => CompletionState::Unknown,
            (false, true) => CompletionState::Clean,
            (false, false) => CompletionState::Partial,
        };
        let (state, rollback) =
            (kind.state_name(object.state), rollback_path(kind, object.state, terms.state_at_open));
        let rollback = rollback.filter(|_| session.tally.irreversible == 0);
        let depth = grounds
            .mandate
            .and_then(|named| session.ancestors().iter().rev().position(|id| *id == named));
        let r3 = grounds.class == RevocationClass::Attestation;

        let revoked = SessionRevoked {
            event_type: gec_records::event::EventType::SessionRevoked,
            event_id: self.new_id(),
            prior_event_id: session.last_entry_id,
            occurred_at: self.now,
            session_id: session.id,
            agent_id: session.agent_id,
            mandate_jwt_id: session.mandate_id,
            so_id: session.so_id,
            revocation_class: grounds.class,
            revocation_reason: grounds.reason,
            // The session that was halted is the cause, even if a mandate above its own is named.
            revocation_source: if depth.is_some() && !session.halted {
                RevocationSource::Cascade
            } else {
                grounds.source
            },
            trigger_event_ref: grounds.trigger,
            completion_state,
            natural_breakpoint_reached: at_breakpoint && !in_doubt,
            irreversible_actions_taken: session.tally.irreversible > 0,
            rollback_available: rollback.is_some(),
            so_state_at_revocation: state,
            iterations_completed: session.tally.transitions,
            cascade_depth: depth.map_or(0, |depth| (depth as u64).saturating_add(1)),
        };
        self.record_ale(Some(number), r3, Event::SessionRevoked(revoked))?;

        if completion_state != CompletionState::Clean {
            let (hem_id, rollback) = (self.new_id(), rollback.unwrap_or_default());
            let own = self.state.irreversible.iter().filter(|(session, _)| *session == number);
            let irreversible = Array::<P::Buffer>::of(own.map(|(_, action)| action))?;
            let partial = ale!(
                self,
                self.new_id(),
                PartialStateRecorded {
                    prior_event_id: revoked.event_id,
                    session_id: session.id,
                    agent_id: session.agent_id,
                    so_id: session.so_id,
                    so_state_at_suspension: state,
                    last_committed_action: session.last_transition.map(|last| last.action),
                    last_committed_event_id: session.last_transition.map(|last| last.event_id),
                    uncommitted_idp_ref: unreported.map(|intent| intent.idp_id),
                    irreversible_actions: irreversible.read()?,
                    rollback_path: List::new(&rollback),
                    hem_escalation_id: hem_id,
                    disposition_required_by: self.now.plus_seconds(DISPOSITION_SECONDS),
                }
            );
            self.record_ale(Some(number), r3, partial)?;
            let (cause, detail) = (
                Cause::policy(name!("gec:partial-state")),
                "a revoked session left its object in a partial state",
            );
            self.escalate(
                number,
                hem_id,
                &Referral::new(TriggerClass::ProximityTriggered, cause, detail),
            )?;
        }

        // In an R-3 flow every session falls at once, so none is left to tell.
        let mut halted = None;
        if !r3 {
            halted = self.assess_cluster(&session, &revoked)?;
            self.tell_parents(&session, &revoked, halted.is_some(), falls)?;
            self.tell_siblings(&session, &revoked, falls)?;
        }
        let reason = match grounds.class {
            RevocationClass::Prohibition => CloseReason::CapSuspension,
            RevocationClass::Attestation => CloseReason::Error,
            _ => CloseReason::TerminateDecision,
        };
        self.close(number, reason, Some(grounds.cause)).map(|()| halted)
    }
}

/// The shortest way back from `from` to `to`, if the state machine has one.
fn rollback_path(kind: &ObjectType, from: u8, to: u8) -> Option<Vec<RollbackStep, STATES>> {
    // Searching backwards from the target leaves, for each state, the edge that leads towards it.
    let mut towards = [None; STATES];
    let mut reached = Vec::<u8, STATES>::new();
    reached.push(to).ok()?;
    for at in 0..STATES {
        let Some(&state) = reached.get(at) else { break };
        for edge in kind.edges.iter().filter(|edge| edge.to == state) {
            if !reached.contains(&edge.from) {
                reached.push(edge.from).ok()?;
                *towards.get_mut(usize::from(edge.from))? = Some(edge);
            }
        }
    }
    let (mut path, mut state) = (Vec::new(), from);
    while state != to {
        let edge = (*towards.get(usize::from(state))?)?;
        let (from_state, to_state) = (kind.state_name(edge.from), kind.state_name(edge.to));
        path.push(RollbackStep { action: edge.action, from_state, to_state }).ok()?;
        state = edge.to;
    }
    Some(path)
}
