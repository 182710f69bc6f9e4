//! How entries change the session that they belong to. A source may report events in any order,
//! so nothing here assumes that they make sense: the self-audit judges that.

use gec_records::buffer::Full;
use gec_records::event::Event;
use gec_records::event::escalation::{
    DecisionType, HemDecisionReceived, HemTriggered, ReassignmentCause,
};
use gec_records::event::history::END_USERS;
use gec_records::event::lifecycle::IrreversibleAction;
use gec_records::event::prohibition::Tier;
use gec_records::event::session::{Idp, SessionClosing, SessionOpened, StateTransitioned};
use gec_records::json::Encode;
use gec_records::sar::CloseReason;

use super::apply::{Applied, bump, fits};
use super::*;

impl State {
    pub(super) fn apply_to_session(&mut self, committed: Committed<'_>) -> Applied {
        let Committed { entry, payload, event } = committed;
        let (Some(number), now) = (payload.session.0, entry.timestamp) else { return Ok(()) };
        if let Event::SessionOpened(opened) = event {
            self.open(opened, committed)?;
        }
        let Some(session) = self.sessions.get_mut(&number) else { return Ok(()) };
        if let Some(closing) = &mut session.closing {
            match event {
                Event::SarScittFailed(_) => closing.registration_failed = true,
                Event::SarGenerated(_) => self.finish(number, entry.sequence)?,
                _ => {}
            }
            return Ok(());
        }
        session.last_entry_id = entry.entry_id;
        if payload.event_type.is_summarised() {
            session.digest = fold(session.digest, entry.payload_hash);
            session.active_at = now;
            bump(&mut session.tally.rows);
            let bytes = entry.payload.as_bytes().len() as u64;
            session.tally.row_bytes = session.tally.row_bytes.saturating_add(bytes);
        }
        match *event {
            Event::IdpSubmitted(ref idp) => self.declare(number, idp, committed)?,
            Event::CedarPermit(permit) => {
                let seconds =
                    permit.expires_in.0.unwrap_or(session.timeout_seconds.min(PERMIT_SECONDS));
                if let Some(intent) = session.intent.as_mut().filter(|i| i.idp_id == permit.idp_id)
                {
                    (intent.stage, session.last_denial) = (IntentStage::Permitted, None);
                    intent.expires_at = now.plus_seconds(seconds);
                }
                let mut counted = permit.counted.0.iter().flat_map(|all| all.iter());
                counted.try_for_each(|counted| self.count(number, counted, now))?;
            }
            Event::PermitWithoutOutcome(ended) => {
                _ = session.intent.take_if(|i| i.idp_id == ended.idp_id)
            }
            Event::CedarDeny(deny) => {
                let denied = session.intent.take_if(|intent| intent.idp_id == deny.idp_id);
                let limit = deny.limit.0.map(|limit| (limit.history, limit.total));
                let approved = denied.filter(|intent| intent.stage == IntentStage::Escalated);
                session.overruled = approved.and(deny.policy_reference).map(|by| (by, limit));
                let (record_id, policy_reference) = (deny.record_id, deny.policy_reference);
                session.last_denial = Some(Cause { record_id, policy_reference });
            }
            Event::StateTransitioned(ref transition) => self.transition(number, transition)?,
            Event::ActionResult(result) => {
                _ = session.intent.take_if(|i| i.idp_id == result.idp_id)
            }
            Event::CapViolation(violation) => {
                bump(&mut session.tally.violations);
                session.last_violation = Some(violation.prohibition_id);
                // A source names whatever agent it likes, so its word is no strike.
                let is_strike = violation.tier == Tier::Absolute && session.terms().is_some();
                if let Some(agent) =
                    self.principals.get_mut(&session.agent_id).filter(|_| is_strike)
                {
                    bump(&mut agent.strikes);
                }
            }
            Event::SessionCapSuspended(suspended) => {
                session.halted = true;
                session.last_denial =
                    suspended.record_id.map(Cause::record).or(session.last_denial);
            }
            Event::MandateDelegated(_) => session.blocked_on_child = false,

            Event::HemTriggered(ref triggered) => self.escalate(number, triggered, committed)?,
            Event::HemDecisionReceived(ref decision) if payload.reported_by.0.is_none() => {
                self.take_decision(number, decision, now)?
            }
            Event::HemChainExhausted(_) => {
                let gap = session.escalation.as_mut().filter(|escalation| escalation.is_about_gap);
                gap.into_iter().for_each(|escalation| escalation.deadline = Time::MAX);
            }
            Event::CapHumanViolation(violation) => {
                bump(&mut session.tally.violations);
                session.last_violation = Some(violation.prohibition_id);
                if let Some(escalation) = &mut session.escalation {
                    escalation.last_violation_id = Some(violation.violation_id);
                    bump(&mut escalation.refusals_here);
                    bump(&mut escalation.refusals);
                }
            }
            Event::HemReassigned(moved) => {
                // In a replay, the escalation's own entry may have expired.
                let Some(escalation) = &mut session.escalation else { return Ok(()) };
                escalation.position = moved.position.try_into().map_err(|_| Full)?;
                escalation.deadline = moved.deadline;
                escalation.deferred = moved.cause == ReassignmentCause::Deferred;
                escalation.timed_out |= moved.cause == ReassignmentCause::Timeout;
                if !escalation.deferred {
                    escalation.refusals_here = 0;
                }
            }
            Event::HemResolved(resolved) => {
                if let Some(ended) = session.escalation.take_if(|e| e.hem_id == resolved.hem_id) {
                    resolve(session, resolved.decision_type, ended.cause, now);
                    session.has_open_gap &= resolved.decided_by.is_none();
                    if !session.has_open_gap {
                        self.held_roots.swap_remove(&number);
                    }
                }
            }
            Event::SessionClosing(ref closing) => self.close(number, closing, now)?,
            _ => {}
        }
        Ok(())
    }

    fn open(&mut self, opened: &SessionOpened<'_>, committed: Committed<'_>) -> Applied {
        let number = opened.session_sequence_number;
        let authority = match (opened.mandate.0, committed.payload.reported_by.0) {
            (Some(mandate), None) => {
                let (object, kind) = self.object(&opened.so_id).map_err(|_| Full)?;
                let mut terms = Terms {
                    expires_at: mandate.expires_at,
                    actions: Vec::new(),
                    states: mandate
                        .permitted_states
                        .map_or(StateSet::ALL, |s| kind.state_set(s.iter())),
                    state_at_open: object.state,
                    ancestors: Vec::new(),
                    holders: Vec::new(),
                    cluster_id: mandate.cluster_id,
                    blocking: mandate.blocking,
                };
                let mut actions = mandate.cedar_actions.iter().map(ActionPattern::new);
                fits(actions.try_for_each(|action| terms.actions.push(action)))?;
                fits(mandate.ancestors.iter().try_for_each(|id| terms.ancestors.push(id)))?;
                let mut holders = mandate.holders.0.iter().flat_map(|all| all.iter());
                fits(holders.try_for_each(|agent| terms.holders.push(Tag::of_name(agent))))?;
                let object = self.objects.get_mut(&opened.so_id).ok_or(Full)?;
                object.sessions = object.sessions.saturating_add(1);
                if let Some(cluster) = mandate.cluster_id.and_then(|id| self.clusters.get_mut(&id))
                {
                    cluster.unallocated = cluster.unallocated.saturating_sub(mandate.budget);
                    let (session_id, agent_id, budget) =
                        (opened.session_id, opened.agent_id, mandate.budget);
                    fits(cluster.members.push(Member {
                        session_id,
                        agent_id,
                        standing: Standing::Active,
                        budget,
                    }))?;
                }
                Authority::Mandate(terms)
            }
            (None, Some(source)) => Authority::ReportedBy(source),
            _ => return Err(Full),
        };
        let end_user = opened.end_user.0.map(|user| (user.key_id.0, user.in_mandate));
        if let Some((id, _)) = end_user {
            // A replay that lacks their expired permits may have forgotten them sooner.
            let unknown =
                ListMember { list: Tag::of_name(END_USERS), sessions: 0, until: Time::MIN };
            let user = self.members.get(&id).copied().unwrap_or(unknown);
            fits(
                self.members
                    .insert(id, ListMember { sessions: user.sessions.saturating_add(1), ..user }),
            )?;
        }
        let session = Session {
            id: opened.session_id,
            agent_id: opened.agent_id,
            so_id: opened.so_id,
            mandate_id: opened.mandate_id,
            mission_ref: opened.mission_ref,
            causal_parent_id: opened.causal_parent_id,
            authority,
            timeout_seconds: opened.timeout_seconds,
            active_at: committed.entry.timestamp,
            last_entry_id: committed.entry.entry_id,
            digest: Digest::ZERO,
            tally: Tally::default(),
            last_idp_id: None,
            intent: None,
            escalation: None,
            last_hem_decision: None,
            redirect_action: None,
            last_denial: None,
            first_transition_at: None,
            last_transition: None,
            last_violation: None,
            overruled: None,
            has_open_gap: false,
            task_id: opened.task_id.0,
            end_user,
            blocked_on_child: false,
            halted: false,
            closing: None,
        };
        self.head_mut().next_session = number.saturating_add(1);
        fits(self.session_numbers.insert(opened.session_id, number))?;
        fits(self.sessions.insert(number, session))
    }

    fn declare(&mut self, number: u64, idp: &Idp<'_>, committed: Committed<'_>) -> Applied {
        let session = self.sessions.get(&number).ok_or(Full)?;
        let object = session.terms().and_then(|_| self.object(&session.so_id).ok());
        let edge = object.and_then(|(object, kind)| kind.edge(object.state, &idp.requested_action));
        if edge.is_some_and(|edge| edge.from != edge.to) {
            self.objects.get_mut(&idp.so_id).ok_or(Full)?.mover = number;
        }
        let session = self.sessions.get_mut(&number).ok_or(Full)?;
        let (idp_id, action) = (idp.idp_id, idp.requested_action);
        let is_as_sent = !committed.payload.has_markers();
        session.intent = Some(Intent {
            idp_id,
            action,
            edge,
            stage: IntentStage::Submitted,
            entry: committed.entry.payload_hash.into(),
            arguments: is_as_sent.then(|| Tag::of_arguments(idp.metadata)),
            expires_at: Time::MAX,
        });
        session.overruled = None;
        session.last_idp_id = Some(idp_id);
        let tally = &mut session.tally;
        tally.step_sequence = tally.step_sequence.max(idp.step_sequence);
        let goal_bytes = idp.declared_goal.0.map_or(0, |goal| goal.description.size());
        tally.goal_bytes = tally.goal_bytes.saturating_add(goal_bytes);
        bump(&mut tally.intents);
        Ok(())
    }

    fn transition(&mut self, number: u64, transition: &StateTransitioned) -> Applied {
        let session = self.sessions.get_mut(&number).ok_or(Full)?;
        let intent = session.intent.take_if(|intent| intent.idp_id == transition.idp_id);
        let done = IrreversibleAction {
            action: transition.action,
            event_id: transition.state_transition_id,
            occurred_at: transition.timestamp,
        };
        bump(&mut session.tally.transitions);
        session.first_transition_at.get_or_insert(transition.timestamp);
        session.last_transition = Some(done);
        // From the record alone, because in a replay its intent may have expired.
        let moved = (session.terms().is_some() && transition.from_state != transition.to_state)
            .then_some(session.so_id);
        if let Some(object) = moved.and_then(|so_id| self.objects.get_mut(&so_id)) {
            let kind = self.types.get(usize::from(object.type_index));
            object.state = kind.and_then(|k| k.state_number(&transition.to_state)).ok_or(Full)?;
        }
        let Some(edge) = intent.filter(|i| i.action == transition.action).and_then(|i| i.edge)
        else {
            return Ok(());
        };
        if edge.irreversible {
            bump(&mut session.tally.irreversible);
            // Only a log from before version 4 can hold more than fit.
            let _room_was_kept = self.irreversible.push((number, done));
        }
        Ok(())
    }

    fn take_decision(
        &mut self,
        number: u64,
        decision: &HemDecisionReceived<'_>,
        now: Time,
    ) -> Applied {
        let so_id = self.sessions.get(&number).ok_or(Full)?.so_id;
        let chain = self.object(&so_id).map_or(&[][..], |(_, kind)| &kind.chain);
        let place = chain.iter().position(|link| link.principal_id == decision.principal_id);
        let session = self.sessions.get_mut(&number).ok_or(Full)?;
        session.redirect_action = decision.redirect_action.0;
        let approving = place.filter(|_| decision.decision_type.approves());
        if let Some((escalation, place)) = session.escalation.as_mut().zip(approving) {
            escalation.approved |= Escalation::bit(place);
        }
        let Some(text) = decision.constraints.0 else { return Ok(()) };
        let Some(until) = decision.constraints_until.0 else {
            return self.constrain(Constrained::Session(number), text);
        };
        let (subject, mut policies) = (Constrained::Mandate(session.first_held()), String::new());
        append(&mut policies, text).and(fits(policies.push('\n')))?;
        let spares = (decision.bind_waiting.0 != Some(true)).then_some(decision.hem_id);
        let is_same = |it: &&mut Constraint| {
            it.subject == subject && it.until > now && it.policies == policies
        };
        match self.constraints.iter_mut().find(is_same) {
            Some(same) => {
                (same.until, same.spares) = (same.until.max(until), same.spares.and(spares))
            }
            None => fits(self.constraints.push(Constraint { subject, until, spares, policies }))?,
        }
        Ok(())
    }

    fn escalate(
        &mut self,
        number: u64,
        triggered: &HemTriggered<'_>,
        committed: Committed<'_>,
    ) -> Applied {
        let (now, entry_sequence) = (committed.entry.timestamp, committed.entry.sequence);
        let shown = committed.payload.record.digest();
        let first =
            self.object(&triggered.so_id).ok().and_then(|(_, kind)| kind.chain.first().copied());
        let session = self.sessions.get_mut(&number).ok_or(Full)?;
        bump(&mut session.tally.escalations);
        if triggered.policy_rationale_id.is_none() {
            bump(&mut session.tally.rationale_gaps);
        }
        // The escalation of a partial state outlives its session.
        if let Some(partial) = self.partial_states.get_mut(&number) {
            (partial.hem_sequence, partial.shown) = (entry_sequence, shown);
            return Ok(());
        }
        if let Some(intent) = session.intent.as_mut().filter(|i| Some(i.idp_id) == triggered.idp_id)
        {
            intent.stage = IntentStage::Escalated;
        }
        (session.blocked_on_child, session.last_hem_decision, session.redirect_action) =
            (false, None, None);
        let holds_mandate = session.terms().is_some() && triggered.holds_mandate();
        session.has_open_gap = holds_mandate && triggered.is_about_gap();
        if holds_mandate {
            fits(self.held_roots.insert(number, session.root_mandate()))?;
        }
        session.escalation = Some(Escalation {
            is_about_gap: session.has_open_gap,
            holds_mandate,
            call_hash: triggered.call_hash.0,
            approvals_needed: triggered.approvals_needed.0.unwrap_or(1),
            approved: 0,
            hem_id: triggered.hem_id,
            class: triggered.trigger_class,
            cause: Cause {
                record_id: triggered.record_id,
                policy_reference: triggered.policy_reference,
            },
            triggered_at: now,
            entry_sequence,
            shown,
            position: 0,
            deadline: now.plus_seconds(first.map_or(0, |link| link.timeout_seconds)),
            deferred: false,
            refusals_here: 0,
            refusals: 0,
            last_violation_id: None,
            timed_out: false,
        });
        Ok(())
    }

    fn close(&mut self, number: u64, closing: &SessionClosing, now: Time) -> Applied {
        let session = self.sessions.get_mut(&number).ok_or(Full)?;
        session.intent = None;
        session.closing = Some(Closing {
            sar_id: closing.sar_id,
            reason: closing.close_reason,
            decision: closing.governance_decision,
            cause: Cause {
                record_id: closing.record_id,
                policy_reference: closing.policy_reference,
            },
            at: now,
            registration_failed: false,
        });
        let Some(terms) = session.terms() else { return Ok(()) };
        let object = self.objects.get_mut(&session.so_id).ok_or(Full)?;
        object.sessions = object.sessions.saturating_sub(1);
        let cluster = terms.cluster_id.and_then(|id| self.clusters.get_mut(&id));
        let mut members = cluster.into_iter().flat_map(|cluster| cluster.members.iter_mut());
        if let Some(member) =
            members.find(|m| m.session_id == session.id && m.standing == Standing::Active)
        {
            let completed = closing.close_reason == CloseReason::NormalCompletion;
            member.standing = if completed { Standing::Completed } else { Standing::Ended };
        }
        if let Some(user) = session.end_user.and_then(|(id, _)| self.members.get_mut(&id)) {
            user.sessions = user.sessions.saturating_sub(1);
        }
        if session.tally.irreversible > 0 {
            self.irreversible.retain(|(own, _)| *own != number);
        }
        // A gap's hold passes to the partial state that a revocation made of it.
        if !(session.has_open_gap && self.partial_states.contains_key(&number)) {
            self.held_roots.swap_remove(&number);
        }
        if session.task_id.is_none() || closing.task_ended.0 == Some(true) {
            self.end_task(number);
        }
        self.clusters.retain(|_, cluster| cluster.orchestrator != number);
        self.constraints.retain(|constraint| constraint.subject != Constrained::Session(number));
        Ok(())
    }

    fn finish(&mut self, number: u64, sequence: u64) -> Applied {
        let session = self.sessions.swap_remove(&number).ok_or(Full)?;
        self.session_numbers.swap_remove(&session.id);
        let day = session.closing.ok_or(Full)?.at.seconds() / DAY;
        let is_full = self.sars_by_day.is_full();
        match self.sars_by_day.back_mut() {
            Some((latest, count)) if *latest >= day || is_full => bump(count),
            _ => fits(self.sars_by_day.push_back((day, 1)))?,
        }
        fits(self.unwitnessed.push_back((sequence, session.id)))
    }
}

fn resolve(session: &mut Session, decision: DecisionType, cause: Cause, now: Time) {
    session.last_hem_decision = Some(decision);
    session.halted |= decision == DecisionType::Terminate;
    if !decision.approves() {
        // Whoever redirects a session means to stop what it was about to do. After TERMINATE, a
        // permit stays for the revocation to see: nobody knows whether it was used.
        let terminates = decision == DecisionType::Terminate;
        session.intent.take_if(|intent| !terminates || intent.stage != IntentStage::Permitted);
        session.last_denial = Some(cause);
    } else if let Some(intent) = &mut session.intent {
        // Before version 4 of the log the approval was itself the permit. And one that was held
        // through an escalation could not have its outcome reported meanwhile.
        let was_held = intent.stage == IntentStage::Permitted && intent.expires_at <= now;
        if intent.stage == IntentStage::Escalated || was_held {
            (intent.stage, session.last_denial) = (IntentStage::Permitted, None);
            intent.expires_at = now.plus_seconds(session.timeout_seconds.min(PERMIT_SECONDS));
        }
    }
}
