//! What the core keeps of an open session: counters and a running digest, never its history.

use gec_records::event::escalation::{DecisionType, TriggerClass};
use gec_records::event::history::History;
use gec_records::event::lifecycle::IrreversibleAction;
use gec_records::sar::{CloseReason, GovernanceDecision};
use gec_records::{Amount, Digest, Name, Time, Uuid};
use heapless::Vec;
use serde::{Deserialize, Serialize};

use super::{Edge, MemberId, StateSet, Tag};
use crate::limits::{DELEGATION_DEPTH, MANDATE_ACTIONS};

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Session {
    pub id: Uuid,
    pub agent_id: Name,
    pub so_id: Uuid,
    pub mandate_id: Uuid,
    pub mission_ref: Option<Name>,
    pub causal_parent_id: Option<Uuid>,
    pub authority: Authority,
    pub timeout_seconds: u64,
    pub active_at: Time,
    pub last_entry_id: Uuid,
    /// Over the payload hashes of the entries that the SAR is built from.
    pub digest: Digest,
    pub tally: Tally,
    pub last_idp_id: Option<Uuid>,
    pub intent: Option<Intent>,
    pub escalation: Option<Escalation>,
    pub last_hem_decision: Option<DecisionType>,
    pub redirect_action: Option<Name>,
    /// The cause of the latest decision, if that was not a permit.
    pub last_denial: Option<Cause>,
    pub first_transition_at: Option<Time>,
    pub last_transition: Option<IrreversibleAction>,
    pub last_violation: Option<Name>,
    /// The rule that denied the latest intent after its approval, with the total that it read.
    pub overruled: Option<(Name, Option<(History, Amount)>)>,
    /// No human has decided on its commitment gap.
    pub has_open_gap: bool,
    pub task_id: Option<Uuid>,
    /// With whether the mandate names them.
    pub end_user: Option<(MemberId, bool)>,
    /// GAR 12.11: it must delegate again or escalate before it acts.
    pub blocked_on_child: bool,
    /// A source has reported its suspension or termination.
    pub halted: bool,
    pub closing: Option<Closing>,
}

#[derive(Clone, Serialize, Deserialize)]
#[allow(clippy::large_enum_variant, reason = "there is no allocator to box with")]
pub(crate) enum Authority {
    Mandate(Terms),
    ReportedBy(Name),
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Terms {
    pub expires_at: Time,
    pub actions: Vec<ActionPattern, MANDATE_ACTIONS>,
    pub states: StateSet,
    pub state_at_open: u8,
    pub ancestors: Vec<Uuid, DELEGATION_DEPTH>,
    /// The agent that holds each. It is empty in a session from before version 4 of the log.
    pub holders: Vec<Tag, DELEGATION_DEPTH>,
    pub cluster_id: Option<Uuid>,
    pub blocking: Option<bool>,
}

/// One of a mandate's `cedar_actions`, in a fifth of the space.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct ActionPattern {
    text: Tag,
    /// The length of the text, if anything may follow it.
    prefix: Option<u8>,
}

impl ActionPattern {
    pub fn new(pattern: Name) -> Self {
        let prefix = pattern.as_str().strip_suffix('*');
        let text = Tag::of(&[prefix.unwrap_or(pattern.as_str()).as_bytes()]);
        Self { text, prefix: prefix.and_then(|prefix| prefix.len().try_into().ok()) }
    }

    pub fn covers(&self, action: &Name) -> bool {
        let action = action.as_str().as_bytes();
        let compared = self.prefix.map_or(Some(action), |length| action.get(..length.into()));
        compared.is_some_and(|text| Tag::of(&[text]) == self.text)
    }
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub(crate) struct Tally {
    pub step_sequence: u64,
    pub intents: u64,
    pub rows: u64,
    pub row_bytes: u64,
    pub goal_bytes: u64,
    pub transitions: u64,
    pub escalations: u64,
    pub rationale_gaps: u64,
    pub violations: u64,
    pub irreversible: u64,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Intent {
    pub idp_id: Uuid,
    pub action: Name,
    pub edge: Option<Edge>,
    pub stage: IntentStage,
    /// The `payload_hash` of its entry.
    pub entry: Tag,
    /// None if the log has markers in their place.
    pub arguments: Option<Tag>,
    /// Of its permit.
    pub expires_at: Time,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) enum IntentStage {
    Submitted,
    Escalated,
    Permitted,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Escalation {
    pub hem_id: Uuid,
    pub class: TriggerClass,
    pub cause: Cause,
    pub triggered_at: Time,
    pub entry_sequence: u64,
    /// The hash of the record in that entry.
    pub shown: Digest,
    /// In the designation chain.
    pub position: usize,
    /// The end of time for a gap that the whole chain left unanswered.
    pub deadline: Time,
    pub deferred: bool,
    /// Decisions that a prohibition refused: by the present principal, and in all.
    pub refusals_here: u64,
    pub refusals: u64,
    pub last_violation_id: Option<Uuid>,
    pub timed_out: bool,
    pub is_about_gap: bool,
    pub holds_mandate: bool,
    pub call_hash: Option<Digest>,
    pub approvals_needed: u64,
    /// A bit for each place in the chain whose principal has approved.
    pub approved: u8,
}

impl Escalation {
    pub fn bit(place: usize) -> u8 {
        1u8.checked_shl(place as u32).unwrap_or(0)
    }

    pub fn is_approved_at(&self, place: usize) -> bool {
        self.approved & Self::bit(place) != 0
    }
}

/// GAR 8.3: what every DENY, ESCALATE and SUSPEND must cite.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub(crate) struct Cause {
    pub record_id: Option<Name>,
    pub policy_reference: Option<Name>,
}

impl Cause {
    pub fn policy(name: Name) -> Self {
        Self { record_id: None, policy_reference: Some(name) }
    }

    pub fn record(name: Name) -> Self {
        Self { record_id: Some(name), policy_reference: None }
    }

    pub fn either(&self) -> Option<Name> {
        self.policy_reference.or(self.record_id)
    }
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Closing {
    pub sar_id: Uuid,
    pub reason: CloseReason,
    pub decision: GovernanceDecision,
    pub cause: Cause,
    pub at: Time,
    pub registration_failed: bool,
}

impl Session {
    pub fn terms(&self) -> Option<&Terms> {
        match &self.authority {
            Authority::Mandate(terms) => Some(terms),
            Authority::ReportedBy(_) => None,
        }
    }

    /// The principal that acts in the session.
    pub fn owner(&self) -> Name {
        match self.authority {
            Authority::Mandate(_) => self.agent_id,
            Authority::ReportedBy(source) => source,
        }
    }

    pub fn ancestors(&self) -> &[Uuid] {
        self.terms().map_or(&[], |terms| &terms.ancestors)
    }

    pub fn holders(&self) -> &[Tag] {
        self.terms().map_or(&[], |terms| &terms.holders)
    }

    /// Whether this is the session's mandate, or one above it.
    pub fn is_under(&self, mandate: Uuid) -> bool {
        self.mandate_id == mandate || self.ancestors().contains(&mandate)
    }

    /// The highest mandate of its line that its agent holds.
    pub fn first_held(&self) -> Uuid {
        let agent = Tag::of_name(self.agent_id);
        let mut above = self.ancestors().iter().zip(self.holders());
        above.find(|(_, holder)| **holder == agent).map_or(self.mandate_id, |(id, _)| *id)
    }

    pub fn root_mandate(&self) -> Uuid {
        self.ancestors().first().copied().unwrap_or(self.mandate_id)
    }

    pub fn intent_at(&self, stage: IntentStage) -> Option<Intent> {
        self.intent.filter(|intent| intent.stage == stage)
    }
}

pub(crate) fn fold(digest: Digest, payload_hash: Digest) -> Digest {
    Digest::of_parts(&[&digest.0, &payload_hash.0])
}
