//! Telling parents (ALE-009) and peers (ALE-011) that a session was revoked.

use gec_records::Uuid;
use gec_records::event::lifecycle::*;
use heapless::Vec;

use super::ale;
use crate::Platform;
use crate::limits::{ROWS_IN_A_SESSION, SESSIONS_ON_AN_OBJECT};
use crate::log::Gec;
use crate::refusal::Result;
use crate::state::Session;

impl<P: Platform> Gec<'_, P> {
    /// ALE-009. If the parent has fallen too, or has no session, the nearest ancestor is told.
    pub(super) fn tell_parents(
        &mut self,
        child: &Session,
        revoked: &SessionRevoked<'_>,
        unachievable: bool,
        falls: &dyn Fn(&Session) -> bool,
    ) -> Result {
        let standing = child.ancestors().iter().rev().find_map(|&mandate| {
            let sessions = self.on_object(child.so_id, |s| s.mandate_id == mandate && !falls(s));
            (!sessions.is_empty()).then_some((mandate, sessions))
        });
        let Some((terms, (parent_mandate, parents))) = child.terms().zip(standing) else {
            return Ok(());
        };
        let is_parent = child.ancestors().last() == Some(&parent_mandate);
        let impact = match terms.blocking.filter(|_| is_parent) {
            _ if unachievable => GoalImpact::Blocking,
            Some(true) => GoalImpact::Blocking,
            Some(false) => GoalImpact::NonBlocking,
            None => GoalImpact::Unknown,
        };
        let open = self.state.sessions.values().filter(|session| session.closing.is_none());
        let below = open.filter_map(|session| {
            session.ancestors().iter().rev().position(|id| *id == child.mandate_id)
        });
        let cascade_depth_remaining =
            below.max().map_or(0, |depth| (depth as u64).saturating_add(1));
        for number in parents {
            let Session { id, last_entry_id, .. } = *self.state.session(number)?;
            let notice = ale!(
                self,
                self.new_id(),
                ChildRevoked {
                    prior_event_id: last_entry_id,
                    parent_session_id: id,
                    parent_mandate_jwt_id: parent_mandate,
                    revoked_child_mandate_id: child.mandate_id,
                    revoked_agent_id: child.agent_id,
                    revoked_so_id: child.so_id,
                    revocation_class: revoked.revocation_class,
                    child_completion_state: revoked.completion_state,
                    delegation_depth: child.ancestors().len() as u64,
                    cascade_depth_remaining,
                    cluster_id: terms.cluster_id,
                    parent_goal_impact: impact,
                }
            );
            self.record(number, notice)?;
        }
        Ok(())
    }

    /// ALE-011. It tells a peer, and takes nothing from it.
    pub(super) fn tell_siblings(
        &mut self,
        fallen: &Session,
        revoked: &SessionRevoked<'_>,
        falls: &dyn Fn(&Session) -> bool,
    ) -> Result {
        let is_peer = |other: &Session| {
            other.id != fallen.id
                && !falls(other)
                && !fallen.ancestors().contains(&other.mandate_id)
        };
        let span = |session: &Session| {
            session.first_transition_at.zip(session.last_transition.map(|last| last.occurred_at))
        };
        for number in self.on_object(fallen.so_id, is_peer) {
            let event_id = self.new_id();
            let peer = self.state.session(number)?;
            let (own, theirs) = (fallen.ancestors(), peer.ancestors());
            let overlap =
                span(fallen).zip(span(peer)).is_some_and(|(a, b)| a.0 <= b.1 && b.0 <= a.1);
            let notice = ale!(
                self,
                event_id,
                SiblingRevoked {
                    prior_event_id: peer.last_entry_id,
                    notified_session_id: peer.id,
                    notified_agent_id: peer.agent_id,
                    shared_so_id: fallen.so_id,
                    revoked_agent_id: fallen.agent_id,
                    revoked_session_id: fallen.id,
                    revoked_mandate_jwt_id: fallen.mandate_id,
                    revocation_class: revoked.revocation_class,
                    last_revoked_event_id: fallen.last_entry_id,
                    peer_relationship: match () {
                        () if !own.is_empty() && own.last() == theirs.last() =>
                            PeerRelationship::Sibling,
                        () if !own.is_empty() && own.first() == theirs.first() =>
                            PeerRelationship::Cousin,
                        () => PeerRelationship::Unrelated,
                    },
                    contamination_assessment: match revoked.completion_state {
                        _ if overlap => Contamination::Interleaved,
                        CompletionState::Unknown => Contamination::Unknown,
                        _ => Contamination::CleanSeparation,
                    },
                }
            );
            self.record(number, notice)?;
        }
        Ok(())
    }

    /// The open sessions on an object that `wanted` picks and that have room for a notice.
    pub(super) fn on_object(
        &self,
        so_id: Uuid,
        wanted: impl Fn(&Session) -> bool,
    ) -> Vec<u64, { SESSIONS_ON_AN_OBJECT as usize }> {
        let listens = |s: &Session| {
            s.so_id == so_id
                && s.closing.is_none()
                && s.terms().is_some()
                && s.tally.rows < ROWS_IN_A_SESSION
        };
        let found =
            self.state.sessions.iter().filter(|(_, session)| listens(session) && wanted(session));
        found.map(|(number, _)| *number).take(SESSIONS_ON_AN_OBJECT.into()).collect()
    }
}
