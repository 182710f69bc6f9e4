//! The way back: ALE-004, 006, 008 and 012.

use gec_records::event::Event;
use gec_records::event::lifecycle::*;
use gec_records::event::registry::{Principal, Role};
use gec_records::json::Omit;
use gec_records::outcome::{Created, Outcome, PendingRecovery, RecoveryStep};
use gec_records::request::{InitiateRecovery, RestoreAuthority, RestoreCredential};
use gec_records::{Name, Uuid};

use super::ale;
use crate::Platform;
use crate::limits::SESSIONS;
use crate::log::Gec;
use crate::refusal::{Result, room};
use crate::request::Caller;
use crate::scratch::{Array, check_text, lend};
use crate::state::{Lineage, PartialState, Recovery, Session, Stage};

impl<P: Platform> Gec<'_, P> {
    pub(super) fn recovery_of(&self, agent: Name) -> Result<Recovery> {
        // Each step may be proposed to the verifier, and an incident needs the rest of the queue.
        room(self.state.proposals.len(), 2 * SESSIONS, "ALEs that wait for the verifier")?;
        let recovery = self.state.recoveries.get(&agent).copied();
        recovery.ok_or_else(|| {
            refusal!(RecoveryOutOfOrder, "`{agent}` has not been revoked or suspended")
        })
    }

    fn undecided(&self, agent: Name) -> impl Iterator<Item = &PartialState> {
        self.state.partial_states.values().filter(move |partial| partial.agent_id == agent)
    }

    pub fn list_recoveries<'o>(&self, scratch: &'o mut P::Buffer) -> Result<Outcome<'o>> {
        let pending = self.state.recoveries.iter().map(|(&agent_id, recovery)| PendingRecovery {
            agent_id,
            next_step: match recovery.stage {
                Stage::Revoked => RecoveryStep::Initiate,
                Stage::Initiated { .. } if recovery.incident.is_some() => RecoveryStep::Reattest,
                Stage::Initiated { .. } => RecoveryStep::RestoreCredential,
                Stage::Restorable { .. } => RecoveryStep::RestoreAuthority,
            },
            attestation_failure: recovery.incident.is_some(),
            undecided_partial_states: self.undecided(agent_id).count() as u64,
        });
        lend(pending, scratch).map(Outcome::Recoveries)
    }

    /// ALE-004.
    pub fn initiate_recovery(
        &mut self,
        caller: &Caller<'_>,
        asked: InitiateRecovery,
    ) -> Result<Outcome<'static>> {
        let agent_id = asked.agent_id;
        let recovery = self.recovery_of(agent_id)?;
        let r3 = recovery.incident.is_some();
        require!(
            recovery.stage == Stage::Revoked,
            RecoveryOutOfOrder,
            "the recovery of `{agent_id}` has begun already"
        );
        require!(
            recovery.permitted,
            Forbidden,
            "the suspension of `{agent_id}` does not permit recovery"
        );
        require!(
            r3 == (asked.recovery_type == RecoveryType::KiaReattestation),
            RecoveryOutOfOrder,
            "KIA_REATTESTATION recovers from an R-3 revocation, and nothing else does"
        );
        let recovery_ref = self.new_id();
        let initiated = ale!(
            self,
            self.new_id(),
            RecoveryInitiated {
                prior_event_id: recovery.root,
                agent_id,
                recovery_ref,
                initiated_by: if caller.role == Role::Operator {
                    Initiator::Operator
                } else {
                    Initiator::HumanPrincipal
                },
                initiator_ref: caller.id,
                revocation_ref: recovery.root,
                recovery_type: asked.recovery_type,
                estimated_completion: asked.estimated_completion,
                mandate_hold: true,
            }
        );
        self.record_ale(None, r3, initiated)?;
        recovery
            .lineage
            .map_or(Ok(()), |lineage| self.recover_tree(&lineage, recovery_ref, &asked))?;
        Ok(Outcome::Created(Created { id: recovery_ref }))
    }

    /// ALE-012, on the session at the root of the agent's delegation tree, if that is still open.
    fn recover_tree(
        &mut self,
        lineage: &Lineage,
        recovery_ref: Uuid,
        asked: &InitiateRecovery,
    ) -> Result {
        let root = lineage.root_mandate;
        let orchestrator =
            self.on_object(lineage.so_id, |session| session.mandate_id == root).first().copied();
        let Some((number, notice)) = orchestrator.zip(lineage.notice) else { return Ok(()) };
        let fallen = || {
            self.state
                .recoveries
                .iter()
                .filter_map(|(id, r)| Some((*id, r.lineage.filter(|l| l.root_mandate == root)?)))
        };
        let revoked = Array::<P::Buffer>::of(fallen().map(|(agent_id, l)| TreeMember {
            agent_id,
            mandate_jwt_id: l.mandate,
            so_id: l.so_id,
            completion_state: l.completion.into(),
        }))?;
        // Narrowing keeps a whole tree on one object.
        let partial =
            fallen().find(|(_, l)| l.completion != CompletionState::Clean).map(|(_, l)| l.so_id);
        let standing = self
            .state
            .sessions
            .values()
            .filter(|s| s.closing.is_none() && s.terms().is_some() && s.root_mandate() == root);
        let active = Array::<P::Buffer>::of(standing.map(
            |&Session { agent_id, mandate_id, so_id, .. }| TreeMember {
                agent_id,
                mandate_jwt_id: mandate_id,
                so_id,
                completion_state: Omit::NONE,
            },
        ))?;
        let initiated = ale!(
            self,
            self.new_id(),
            TreeRecoveryInitiated {
                prior_event_id: notice,
                root_mandate_jwt_id: root,
                orchestrator_session_id: self.state.session(number)?.id,
                recovery_ref,
                revoked_subtree_root: lineage.mandate,
                revoked_agents: revoked.read()?,
                still_active_agents: active.read()?,
                partial_so_ids: gec_records::json::List::new(partial.as_slice()),
                tree_recovery_strategy: asked
                    .tree_recovery_strategy
                    .0
                    .unwrap_or(TreeStrategy::HumanDecision),
                mandate_hold_scope: asked.mandate_hold_scope.0.unwrap_or(HoldScope::SubtreeOnly),
            }
        );
        self.record(number, initiated)
    }

    /// ALE-006.
    pub fn restore_credential(&mut self, asked: &RestoreCredential<'_>) -> Result {
        let agent_id = asked.agent_id;
        let recovery = self.recovery_of(agent_id)?;
        require!(
            recovery.incident.is_none(),
            RecoveryOutOfOrder,
            "only the verifier's ALE-007 can end an R-3 recovery"
        );
        let Stage::Initiated { recovery_ref, event } = recovery.stage else {
            return Err(refusal!(
                RecoveryOutOfOrder,
                "the recovery of `{agent_id}` does not wait for a credential"
            ));
        };
        check_text(asked.new_credential_ref, "new_credential_ref", 1000)?;
        check_text(asked.old_credential_ref, "old_credential_ref", 1000)?;
        let rotates = asked.rotation_method == RotationMethod::KeyRotation;
        require!(
            rotates == asked.new_key.0.is_some(),
            OperationInvalid,
            "KEY_ROTATION, and only KEY_ROTATION, has `new_key`"
        );
        if let Some(key) = asked.new_key.0 {
            let jurisdiction = self.state.principal(&agent_id, Role::Agent)?.jurisdiction;
            self.check_new_key(&key)?;
            let rekeyed = Principal {
                principal_id: agent_id,
                principal_type: Role::Agent,
                key,
                delivery_url: Omit::NONE,
                person: Omit::NONE,
                jurisdiction: Omit(jurisdiction),
            };
            self.record(None, Event::PrincipalRegistered(rekeyed))?;
        }
        let restored = ale!(
            self,
            self.new_id(),
            CredentialRestored {
                prior_event_id: event,
                recovery_ref,
                agent_id,
                credential_type: asked.credential_type,
                new_credential_ref: asked.new_credential_ref,
                old_credential_ref: asked.old_credential_ref,
                rotation_method: asked.rotation_method,
                pt_score_at_restoration: asked.pt_score_at_restoration,
            }
        );
        self.record(None, restored)
    }

    /// ALE-008.
    pub fn restore_authority(&mut self, asked: &RestoreAuthority<'_>) -> Result {
        let agent_id = asked.agent_id;
        let recovery = self.recovery_of(agent_id)?;
        let Stage::Restorable { recovery_ref, event } = recovery.stage else {
            return Err(refusal!(
                RecoveryOutOfOrder,
                "ALE-008 must follow an ALE-006 or ALE-007 for `{agent_id}`"
            ));
        };
        require!(
            recovery.permitted,
            Forbidden,
            "the suspension of `{agent_id}` does not permit recovery"
        );
        if let Some(partial) = self.undecided(agent_id).next() {
            return Err(refusal!(
                PartialStateUnresolved,
                "the partial state of session {} is undecided or deferred",
                partial.session_id
            ));
        }
        let (constrained, threshold) =
            (!asked.constraints.is_empty(), self.state.head().settings.reauthorization_threshold);
        require!(
            constrained || asked.pt_score_at_restoration >= threshold,
            OperationInvalid,
            "a score below {} needs `constraints`",
            threshold.get()
        );
        if constrained {
            self.check_constraints(asked.constraints.iter())?;
        }
        let restored = ale!(
            self,
            self.new_id(),
            AuthorityRestored {
                prior_event_id: event,
                recovery_ref,
                agent_id,
                restored_by: Initiator::Operator,
                restoration_scope: if constrained {
                    RestorationScope::Constrained
                } else {
                    RestorationScope::Full
                },
                constraints: asked.constraints,
                prior_revocation_ref: recovery.root,
                partial_state_disposition_ref: recovery.last_disposition,
                pt_score_at_restoration: asked.pt_score_at_restoration,
                mandate_hold_lifted: true,
                new_mandate_jwt_id: asked.new_mandate_jwt_id,
            }
        );
        self.record_ale(None, recovery.incident.is_some(), restored)
    }
}
