//! How Authority Lifecycle Events change recoveries, partial states and clusters.

use gec_records::buffer::Full;
use gec_records::event::instance::LossCause;
use gec_records::event::lifecycle::*;
use gec_records::event::{Event, EventType};
use gec_records::json::Json;
use gec_records::outcome::{ContextTrigger, TriggerType};
use gec_records::signature::{Field, signed_bytes};

use super::apply::{Applied, fits};
use super::*;

/// The ALE in an entry, if that is where it takes effect. A countersigned one took effect when it
/// was proposed.
pub(crate) fn effective_ale<'a>(
    event: &Event<'a>,
    record: Json<'a>,
) -> Option<(EventType, Json<'a>)> {
    match (event, event.kind()) {
        (Event::AleProposed(proposed), _) => {
            Some((proposed.ale.get("event_type")?.decode().ok()?, proposed.ale))
        }
        (_, EventType::Reattested) => Some((EventType::Reattested, record)),
        (_, kind) if kind.is_ale() && record.get(Field::KiaVerifier.as_str()).is_none() => {
            Some((kind, record))
        }
        _ => None,
    }
}

/// Covers an ALE and our own signature on it, so that the host can change neither.
pub(crate) fn proposal_tag(ale: Json<'_>) -> Tag {
    let own = ale.get(Field::Gec.as_str()).unwrap_or(Json::NULL);
    Tag::of(&[&Digest::of_parts(&signed_bytes(ale)).0, own.as_bytes()])
}

impl State {
    pub(super) fn apply_to_lifecycle(&mut self, committed: Committed<'_>) -> Applied {
        let Committed { payload, event, .. } = committed;
        match event {
            Event::AttestationLost(lost) => {
                let head = self.head_mut();
                head.incident = Some(lost.incident_id);
                head.unmeasured_since = Some(lost.prior_attestation_id);
                if lost.cause == LossCause::Lapsed {
                    head.lapsed_attestation = head.signer.map(|(_, attestation)| attestation);
                }
            }
            Event::ClusterCreated(new) => {
                let cluster = Cluster {
                    orchestrator: payload.session.0.ok_or(Full)?,
                    rule: new.aggregation_rule,
                    quorum: new.quorum.unwrap_or(0),
                    resource: new.resource_type,
                    unallocated: new.budget,
                    members: Vec::new(),
                    block: None,
                };
                fits(self.clusters.insert(new.cluster_id, cluster))?;
            }
            Event::DispositionOverdue(_) => {
                self.set_overdue(payload.session.0.ok_or(Full)?, true)?
            }
            Event::AleProposed(proposed) => {
                fits(self.proposals.push_back((proposal_tag(proposed.ale), payload.session.0)))?;
            }
            _ => {}
        }
        match effective_ale(event, payload.record) {
            Some((kind, ale)) => {
                self.apply_ale(&Event::from_record(kind, ale).map_err(|_| Full)?, payload.session.0)
            }
            None if payload.event_type.is_ale() => self.proposals.pop_front().map(drop).ok_or(Full),
            None => Ok(()),
        }
    }

    fn apply_ale(&mut self, ale: &Event<'_>, number: Option<u64>) -> Applied {
        match *ale {
            Event::SessionRevoked(ref revoked) => self.revoke(revoked, number.ok_or(Full)?)?,
            Event::AuthoritySuspended(suspended) => {
                let r3 = suspended.suspension_reason == SuspensionReason::KiaAttestationFailure;
                let recovery =
                    self.begin_recovery(suspended.agent_id, suspended.event_id, r3, true)?;
                recovery.suspended = true;
                recovery.permitted = suspended.recovery_permitted;
            }
            Event::PartialStateRecorded(partial) => {
                let row = PartialState {
                    session_id: partial.session_id,
                    agent_id: partial.agent_id,
                    so_id: partial.so_id,
                    event: partial.event_id,
                    recorded_at: partial.occurred_at,
                    hem_id: partial.hem_escalation_id,
                    hem_sequence: 0,
                    shown: Digest::ZERO,
                    deadline: partial.disposition_required_by,
                    is_overdue: false,
                };
                fits(self.partial_states.insert(number.ok_or(Full)?, row))?;
            }
            Event::RecoveryInitiated(begun) => {
                let recovery = self.recovery(begun.agent_id)?;
                recovery.stage =
                    Stage::Initiated { recovery_ref: begun.recovery_ref, event: begun.event_id };
                recovery.mandate_hold = true;
            }
            Event::PartialStateDisposition(ref decided) => {
                self.dispose(decided, number.ok_or(Full)?)?
            }
            Event::CredentialRestored(restored) => {
                let (recovery_ref, event) = (restored.recovery_ref, restored.event_id);
                self.recovery(restored.agent_id)?.stage = Stage::Restorable { recovery_ref, event };
            }
            Event::Reattested(reattested) => {
                let recovery = self.recovery(reattested.agent_id)?;
                let (recovery_ref, event) = (reattested.recovery_ref, reattested.event_id);
                recovery.stage = Stage::Restorable { recovery_ref, event };
                let incident = recovery.incident;
                let same_gap = self.recoveries.values_mut().filter(|r| r.incident == incident);
                let last = reattested.session_numbers_during_gap.iter().max().unwrap_or(0);
                same_gap.for_each(|recovery| recovery.warned_up_to = last);
                let since = &mut self.head_mut().unmeasured_since;
                since.take_if(|prior| *prior == reattested.prior_attestation_id);
            }
            Event::AuthorityRestored(restored) => {
                let ended = self.recoveries.swap_remove(&restored.agent_id).ok_or(Full)?;
                self.head_mut().incident.take_if(|incident| Some(*incident) == ended.incident);
                if let Some(agent) =
                    self.principals.get_mut(&restored.agent_id).filter(|_| ended.suspended)
                {
                    agent.strikes = 0;
                }
                let agent = Constrained::Agent(Tag::of_name(restored.agent_id));
                self.constraints.retain(|constraint| constraint.subject != agent);
                restored
                    .constraints
                    .iter()
                    .try_for_each(|policies| self.constrain(agent, policies))?;
            }

            Event::ChildRevoked(child) => {
                let recovery = self.recoveries.get_mut(&child.revoked_agent_id);
                if let Some(lineage) = recovery.and_then(|recovery| recovery.lineage.as_mut()) {
                    lineage.notice = Some(child.event_id);
                }
                let impact = child.parent_goal_impact;
                let news =
                    trigger(TriggerType::DelegationEvent, child.parent_session_id, child.event_id);
                self.tell(
                    ContextTrigger { goal_impact: Some(impact), ..news },
                    impact == GoalImpact::Blocking,
                );
            }
            Event::SiblingRevoked(notice) => {
                let kind = TriggerType::SiblingRevocation;
                self.tell(trigger(kind, notice.notified_session_id, notice.event_id), false);
            }
            Event::TreeRecoveryInitiated(tree)
                if tree.mandate_hold_scope == HoldScope::FullTree =>
            {
                let kind = TriggerType::MandateRevocation;
                self.tell(trigger(kind, tree.orchestrator_session_id, tree.event_id), true);
            }
            Event::ClusterPartialRevocation(change) => {
                self.tell_cluster(
                    change.cluster_id,
                    change.event_id,
                    change.cluster_achievability,
                )?;
            }
            Event::ClusterBlockStart(start) => {
                let block = Block {
                    event: start.event_id,
                    since: start.occurred_at,
                    reason: start.block_reason,
                };
                self.clusters.get_mut(&start.cluster_id).ok_or(Full)?.block = Some(block);
                self.tell_cluster(start.cluster_id, start.event_id, Achievability::Degraded)?;
            }
            Event::ClusterBlockEnd(end) => {
                let cluster = self.clusters.get_mut(&end.cluster_id).ok_or(Full)?;
                cluster.block = None;
                let achievability = cluster.achievability();
                self.tell_cluster(end.cluster_id, end.event_id, achievability)?;
            }
            Event::BudgetTransfer(transfer) => {
                for member in &mut self.clusters.get_mut(&transfer.cluster_id).ok_or(Full)?.members
                {
                    if member.session_id == transfer.source_session_id {
                        member.budget = member.budget.saturating_sub(transfer.transferred_amount);
                    } else if member.session_id == transfer.destination_session_id {
                        member.budget = member.budget.saturating_add(transfer.transferred_amount);
                    }
                }
            }
            _ => {}
        }
        Ok(())
    }

    fn recovery(&mut self, agent: Name) -> core::result::Result<&mut Recovery, Full> {
        self.recoveries.get_mut(&agent).ok_or(Full)
    }

    /// Makes `root` the root of the agent's chain, unless a weightier one stands there: an R-3
    /// root gives way only to a later incident's, and a suspension only to another or to R-3.
    fn begin_recovery(
        &mut self,
        agent: Name,
        root: Uuid,
        r3: bool,
        suspends: bool,
    ) -> core::result::Result<&mut Recovery, Full> {
        let incident = self.head().incident.filter(|_| r3);
        let earlier = self.recoveries.get(&agent).copied();
        let stands = earlier.is_some_and(|earlier| match (earlier.incident, incident) {
            (Some(_), None) => true,
            (None, None) => earlier.suspended && !suspends,
            (earlier, Some(_)) => earlier == incident,
        });
        if !stands {
            let recovery = Recovery {
                root,
                stage: Stage::Revoked,
                incident,
                warned_up_to: 0,
                suspended: earlier.is_some_and(|earlier| earlier.suspended),
                permitted: earlier.is_none_or(|earlier| earlier.permitted),
                mandate_hold: earlier.is_some_and(|earlier| earlier.mandate_hold),
                last_disposition: earlier.and_then(|earlier| earlier.last_disposition),
                lineage: None,
                removed_at: earlier.and_then(|earlier| earlier.removed_at),
            };
            fits(self.recoveries.insert(agent, recovery))?;
        }
        self.recovery(agent)
    }

    fn revoke(&mut self, revoked: &SessionRevoked<'_>, number: u64) -> Applied {
        let session = self.sessions.get(&number).ok_or(Full)?;
        let lineage = session.ancestors().first().map(|root| Lineage {
            root_mandate: *root,
            mandate: session.mandate_id,
            so_id: session.so_id,
            completion: revoked.completion_state,
            notice: None,
        });
        let cluster = session.terms().and_then(|terms| self.clusters.get_mut(&terms.cluster_id?));
        let mut members = cluster.into_iter().flat_map(|cluster| cluster.members.iter_mut());
        if let Some(member) = members.find(|member| member.session_id == revoked.session_id) {
            member.standing = Standing::Revoked;
        }
        let class = revoked.revocation_class;
        let r3 = class == RevocationClass::Attestation;
        let recovery = self.begin_recovery(revoked.agent_id, revoked.event_id, r3, false)?;
        recovery.lineage = lineage;
        // After a Tier 0 suspension, a fresh mandate is not enough.
        recovery.suspended |= revoked.revocation_source == RevocationSource::CapViolation;
        self.tell(
            trigger(TriggerType::MandateRevocation, revoked.session_id, revoked.event_id),
            false,
        );
        Ok(())
    }

    fn set_overdue(&mut self, number: u64, is_overdue: bool) -> Applied {
        let partial = self.partial_states.get_mut(&number).ok_or(Full)?;
        let was_overdue = core::mem::replace(&mut partial.is_overdue, is_overdue);
        let count = &mut self.objects.get_mut(&partial.so_id).ok_or(Full)?.overdue;
        *count = count.saturating_add(is_overdue.into()).saturating_sub(was_overdue.into());
        Ok(())
    }

    fn dispose(&mut self, decided: &PartialStateDisposition<'_>, number: u64) -> Applied {
        self.set_overdue(number, false)?;
        if let Some(deadline) = decided.defer_deadline {
            self.partial_states.get_mut(&number).ok_or(Full)?.deadline = deadline;
            return Ok(());
        }
        self.partial_states.swap_remove(&number);
        self.held_roots.swap_remove(&number);
        self.recovery(decided.agent_id)?.last_disposition = Some(decided.event_id);
        if let Some(target) = decided.rollback_target_state {
            let (_, kind) = self.object(&decided.so_id).map_err(|_| Full)?;
            let state = kind.state_number(&target).ok_or(Full)?;
            self.objects.get_mut(&decided.so_id).ok_or(Full)?.state = state;
        }
        Ok(())
    }

    /// Queues news for the agent of a session. When its queue is full the oldest news goes; what
    /// the news announces is enforced all the same.
    fn tell(&mut self, news: ContextTrigger, blocks: bool) {
        let number = self.session_numbers.get(&news.session_id);
        let Some(session) = number.and_then(|number| self.sessions.get_mut(number)) else { return };
        session.blocked_on_child |= blocks;
        if let Some(agent) = self.principals.get_mut(&session.agent_id) {
            if agent.triggers.is_full() {
                agent.triggers.rotate_left(1);
                agent.triggers.pop();
            }
            let _has_room = agent.triggers.push(news);
        }
    }

    fn tell_cluster(&mut self, id: Uuid, event: Uuid, achievability: Achievability) -> Applied {
        let cluster = self.clusters.get(&id).ok_or(Full)?;
        let orchestrator = self.sessions.get(&cluster.orchestrator).ok_or(Full)?.id;
        for session_id in
            cluster.members_that_are(Standing::Active).into_iter().chain([orchestrator])
        {
            let news = trigger(TriggerType::ClusterStatusChange, session_id, event);
            self.tell(ContextTrigger { cluster_achievability: Some(achievability), ..news }, false);
        }
        Ok(())
    }
}

fn trigger(trigger: TriggerType, session_id: Uuid, ale_event_id: Uuid) -> ContextTrigger {
    ContextTrigger {
        trigger,
        session_id,
        ale_event_id,
        goal_impact: None,
        cluster_achievability: None,
    }
}

impl Cluster {
    pub(crate) fn members_that_are(&self, standing: Standing) -> Vec<Uuid, CLUSTER_MEMBERS> {
        self.members.iter().filter(|m| m.standing == standing).map(|m| m.session_id).collect()
    }

    /// Whether the members that are left can still meet the aggregation rule.
    pub(crate) fn achievability(&self) -> Achievability {
        let count = |standing| self.members_that_are(standing).len() as u64;
        let (completed, all) = (count(Standing::Completed), self.members.len() as u64);
        let possible = completed.saturating_add(count(Standing::Active));
        let needed = match self.rule {
            AggregationRule::AllComplete => all,
            AggregationRule::Quorum => self.quorum,
            AggregationRule::FirstComplete | AggregationRule::Any => 1,
        };
        if completed >= needed || possible == all {
            Achievability::Achievable
        } else if possible >= needed {
            Achievability::Degraded
        } else {
            Achievability::Unachievable
        }
    }
}
