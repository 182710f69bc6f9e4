//! SO Clusters: achievability (ALE-010), budgets (ALE-018) and blocks (ALE-019, 020).

use gec_records::event::Event;
use gec_records::event::lifecycle::*;
use gec_records::event::registry::{ClusterCreated, Role};
use gec_records::event::session::CedarOutcome;
use gec_records::json::{List, Omit};
use gec_records::outcome::{Code, Created, Outcome};
use gec_records::request::{CreateCluster, TransferBudget};
use gec_records::{Uuid, name};
use heapless::Vec;

use super::{Grounds, ale};
use crate::Platform;
use crate::intent::check_room;
use crate::limits::{CLUSTER_MEMBERS, CLUSTERS};
use crate::log::Gec;
use crate::refusal::{OrRefuse, Result, room};
use crate::request::Caller;
use crate::state::{Cluster, Session, Standing};

impl<P: Platform> Gec<'_, P> {
    fn cluster(&self, id: Uuid) -> Result<&Cluster> {
        self.state.clusters.get(&id).ok_or_else(|| {
            refusal!(NotFound, "there is no cluster {id}; it ends with its orchestrator's session")
        })
    }

    fn cluster_of(&self, orchestrator: u64) -> Option<(Uuid, &Cluster)> {
        let mut clusters = self.state.clusters.iter();
        clusters
            .find(|(_, cluster)| cluster.orchestrator == orchestrator)
            .map(|(id, cluster)| (*id, cluster))
    }

    pub fn create_cluster(
        &mut self,
        caller: &Caller<'_>,
        asked: CreateCluster,
    ) -> Result<Outcome<'static>> {
        let number = self.acting_session(caller, asked.session_id)?;
        require!(self.cluster_of(number).is_none(), Conflict, "a session orchestrates one cluster");
        room(self.state.clusters.len(), CLUSTERS, "clusters")?;
        let quorum = asked.quorum.0;
        require!(
            quorum.is_some() == (asked.aggregation_rule == AggregationRule::Quorum)
                && quorum.is_none_or(|quorum| (1..=CLUSTER_MEMBERS as u64).contains(&quorum)),
            OperationInvalid,
            "QUORUM, and only QUORUM, has a `quorum` of 1 to {CLUSTER_MEMBERS}"
        );
        let created = ClusterCreated {
            cluster_id: self.new_id(),
            orchestrator_session_id: asked.session_id,
            aggregation_rule: asked.aggregation_rule,
            quorum,
            resource_type: asked.resource_type,
            budget: asked.budget,
        };
        self.record(number, Event::ClusterCreated(created))?;
        Ok(Outcome::Created(Created { id: created.cluster_id }))
    }

    pub fn check_can_join(&self, id: Uuid, budget: u64) -> Result {
        let cluster = self.cluster(id)?;
        require!(
            cluster.block.is_none(),
            ClusterBlocked,
            "the cluster is blocked, and takes no new member"
        );
        require!(
            budget <= cluster.unallocated,
            Conflict,
            "the cluster has only {} of its budget left",
            cluster.unallocated
        );
        room(cluster.members.len(), CLUSTER_MEMBERS, "members of this cluster")
    }

    /// ALE-010. Returns the members that are left, if they can no longer reach the goal.
    pub(super) fn assess_cluster(
        &mut self,
        member: &Session,
        revoked: &SessionRevoked<'_>,
    ) -> Result<Option<Vec<Uuid, CLUSTER_MEMBERS>>> {
        let joined = member
            .terms()
            .and_then(|terms| terms.cluster_id)
            .filter(|id| self.cluster(*id).is_ok());
        let Some(cluster_id) = joined else { return Ok(None) };
        let event_id = self.new_id();
        let cluster = self.cluster(cluster_id)?;
        let [active, completed, fallen] =
            [Standing::Active, Standing::Completed, Standing::Revoked]
                .map(|s| cluster.members_that_are(s));
        let (achievability, orchestrator) = (cluster.achievability(), cluster.orchestrator);
        let change = ale!(
            self,
            event_id,
            ClusterPartialRevocation {
                prior_event_id: revoked.event_id,
                cluster_id,
                orchestrator_session_id: self.state.session(orchestrator)?.id,
                revoked_member_agent_id: member.agent_id,
                revoked_member_so_id: member.so_id,
                revoked_completion_state: revoked.completion_state,
                members_still_active: List::new(&active),
                members_completed: List::new(&completed),
                members_revoked: List::new(&fallen),
                aggregation_rule: cluster.rule,
                cluster_achievability: achievability,
                recommended_disposition: match achievability {
                    Achievability::Achievable => ClusterDisposition::Continue,
                    Achievability::Degraded => ClusterDisposition::ReassignRevoked,
                    Achievability::Unachievable => ClusterDisposition::HaltRemaining,
                },
            }
        );
        self.record(orchestrator, change)?;
        Ok((achievability == Achievability::Unachievable).then_some(active))
    }

    /// GAR 12.12.
    pub(super) fn halt_cluster(&mut self, members: &[Uuid], grounds: &Grounds<'_>) -> Result {
        let halt = Grounds::new(
            RevocationClass::Operator,
            RevocationSource::Cascade,
            "the cluster can no longer reach its goal",
            "",
        );
        let halt = Grounds { trigger: grounds.trigger, ..halt };
        for id in members {
            let number = *self
                .state
                .session_numbers
                .get(id)
                .or_refuse(Code::Internal, "an active member is not open")?;
            self.revoke_session(number, &halt, &|session| members.contains(&session.id))?;
        }
        Ok(())
    }

    /// ALE-018. The orchestrator needs a policy that permits BUDGET_TRANSFER; the operator does
    /// not.
    pub fn transfer_budget(&mut self, caller: &Caller<'_>, asked: TransferBudget) -> Result {
        let number = self.cluster(asked.cluster_id)?.orchestrator;
        let mut transfer_authority = TransferAuthority::OperatorConfigured;
        if caller.role == Role::Agent {
            self.acting_session(caller, self.state.session(number)?.id).map_err(|refusal| {
                match refusal.code {
                    Code::SessionNotOpen => {
                        refusal!(Forbidden, "only the cluster's orchestrator moves its budget")
                    }
                    _ => refusal,
                }
            })?;
            let verdict =
                self.judge(number, name!("BUDGET_TRANSFER"), None, Default::default())?.verdict;
            require!(
                verdict.outcome == CedarOutcome::Permit,
                PolicyDeny,
                "policy `{}` does not permit BUDGET_TRANSFER",
                verdict.policy
            );
            transfer_authority = TransferAuthority::GecInitiated;
        }
        let event_id = self.new_id();
        let (cluster, orchestrator) =
            (self.cluster(asked.cluster_id)?, self.state.session(number)?);
        check_room(orchestrator.tally)?;
        let member = |id| cluster.members.iter().find(|member| member.session_id == id);
        let source = member(asked.source_session_id)
            .or_refuse(Code::NotFound, "the source is not a member")?;
        let destination = member(asked.destination_session_id)
            .filter(|m| m.standing == Standing::Active && m.session_id != source.session_id);
        let destination = destination
            .or_refuse(Code::NotFound, "the destination is not another active member")?;
        require!(
            (1..=source.budget).contains(&asked.amount),
            Conflict,
            "`amount` must be 1 to the source's budget, {}",
            source.budget
        );
        let transfer = ale!(
            self,
            event_id,
            BudgetTransfer {
                prior_event_id: orchestrator.last_entry_id,
                cluster_id: asked.cluster_id,
                source_agent_id: source.agent_id,
                source_session_id: source.session_id,
                destination_agent_id: destination.agent_id,
                destination_session_id: destination.session_id,
                transferred_resource_type: cluster.resource,
                transferred_amount: asked.amount,
                remaining_cluster_budget: cluster
                    .members
                    .iter()
                    .map(|member| member.budget)
                    .fold(cluster.unallocated, u64::saturating_add),
                transfer_authority,
            }
        );
        self.record(number, transfer)
    }

    /// A cluster is blocked while its orchestrator is escalated or suspended.
    pub fn follow_with_cluster_block(&mut self, number: u64, event: &Event<'_>) -> Result {
        let (reason, reference) = match event {
            Event::HemTriggered(hem) => (Some(BlockReason::HemEscalationPending), hem.hem_id),
            Event::SessionCapSuspended(suspended) => {
                (Some(BlockReason::CapSuspension), suspended.violation_id)
            }
            Event::HemResolved(resolved) => (None, resolved.hem_id),
            _ => return Ok(()),
        };
        let Some((id, cluster)) = self.cluster_of(number) else { return Ok(()) };
        match (reason, cluster.block.map(|block| block.reason)) {
            (Some(reason), None) => self.block(id, reason, reference),
            (None, Some(BlockReason::HemEscalationPending)) => {
                self.unblock(id, BlockResolution::HemResolved, reference)
            }
            _ => Ok(()),
        }
    }

    pub fn hold_cluster(&mut self, id: Uuid) -> Result {
        let cluster = self.cluster(id)?;
        require!(cluster.block.is_none(), Conflict, "the cluster is blocked already");
        check_room(self.state.session(cluster.orchestrator)?.tally)?;
        let reference = self.new_id();
        self.block(id, BlockReason::OperatorHold, reference)
    }

    pub fn release_cluster(&mut self, id: Uuid) -> Result {
        let cluster = self.cluster(id)?;
        let held = cluster.block.filter(|block| block.reason == BlockReason::OperatorHold);
        let (held, orchestrator) = (
            held.or_refuse(Code::Conflict, "the operator has no hold on the cluster")?,
            cluster.orchestrator,
        );
        self.unblock(id, BlockResolution::OperatorReleased, held.event)?;
        let pending = self.state.session(orchestrator)?.escalation;
        pending.map_or(Ok(()), |escalation| {
            self.block(id, BlockReason::HemEscalationPending, escalation.hem_id)
        })
    }

    fn block(&mut self, cluster_id: Uuid, block_reason: BlockReason, block_ref: Uuid) -> Result {
        let event_id = self.new_id();
        let cluster = self.cluster(cluster_id)?;
        let orchestrator = self.state.session(cluster.orchestrator)?;
        let start = ale!(
            self,
            event_id,
            ClusterBlockStart {
                prior_event_id: orchestrator.last_entry_id,
                cluster_id,
                orchestrator_session_id: orchestrator.id,
                block_reason,
                block_ref,
                affected_member_count: cluster.members_that_are(Standing::Active).len() as u64,
                estimated_resolution_time: Omit(
                    orchestrator.escalation.map(|escalation| escalation.deadline)
                ),
            }
        );
        self.record(cluster.orchestrator, start)
    }

    fn unblock(
        &mut self,
        cluster_id: Uuid,
        resolution_type: BlockResolution,
        resolution_ref: Uuid,
    ) -> Result {
        let event_id = self.new_id();
        let cluster = self.cluster(cluster_id)?;
        let block = cluster.block.or_refuse(Code::Internal, "not blocked")?;
        let end = ale!(
            self,
            event_id,
            ClusterBlockEnd {
                prior_event_id: block.event,
                cluster_id,
                orchestrator_session_id: self.state.session(cluster.orchestrator)?.id,
                resolution_type,
                resolution_ref,
                block_duration_seconds: self.now.seconds_since(block.since),
            }
        );
        self.record(cluster.orchestrator, end)
    }
}
