//! The rows of the core's tables, apart from sessions.

use gec_records::event::lifecycle::{AggregationRule, BlockReason, CompletionState, ResourceType};
use gec_records::event::prohibition::{DisclosureLevel, Effect, Tier};
use gec_records::event::registry::{Designation, Role, TimeoutDisposition};
use gec_records::json::{Json, Omit};
use gec_records::key::PublicKey;
use gec_records::landmark::Landmarks;
use gec_records::outcome::ContextTrigger;
use gec_records::package::Scope;
use gec_records::{Digest, Name, Time, Uuid};
use heapless::{String, Vec};
use serde::{Deserialize, Serialize};

use crate::limits::{
    CLUSTER_MEMBERS, CONSTRAINT_BYTES, DESIGNATIONS, EDGES, GROUPS, SIGN_INS, STATES,
};

/// Half a SHA-256: enough that nobody can find a second input for a given one.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct Tag([u8; 16]);

impl From<Digest> for Tag {
    fn from(digest: Digest) -> Self {
        Self(digest.0.first_chunk().copied().unwrap_or_default())
    }
}

impl Tag {
    pub fn of(parts: &[&[u8]]) -> Self {
        Digest::of_parts(parts).into()
    }

    pub fn bytes(&self) -> &[u8] {
        &self.0
    }

    pub fn of_name(name: Name) -> Self {
        Self::of(&[name.as_str().as_bytes()])
    }

    pub fn of_arguments(metadata: Omit<Json<'_>>) -> Self {
        Self::of(&[metadata.0.map_or(b"{}", Json::as_bytes)])
    }

    pub fn of_mandate(id: Uuid) -> Self {
        Self::of(&[b"mandate", &id.0])
    }

    pub fn of_mission(name: Name) -> Self {
        Self::of(&[b"mission", name.as_str().as_bytes()])
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Principal {
    pub role: Role,
    pub key: PublicKey,
    /// The entry at which the name came back with another key, or 0.
    pub rekeyed_at: u64,
    /// Requests issued up to this second are refused: the GEC may have forgotten them.
    pub forgotten_up_to: u64,
    /// An external auditor's scope, and when it ends.
    pub grant: Option<(Scope, Time)>,
    /// An agent's latest undelivered news.
    pub triggers: Vec<ContextTrigger, 16>,
    pub jurisdiction: Option<Name>,
    pub reads_personal_data_until: Time,
    pub totp: Option<Totp>,
    /// The hash of each token, and when it times out.
    pub sign_ins: Vec<(Digest, Time), SIGN_INS>,
    pub groups: Vec<Name, GROUPS>,
    /// An agent's Tier 0 violations since it was last restored from a suspension.
    pub strikes: u64,
}

/// A principal that was removed, so that its return with another key is noticed.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Former {
    pub id: Tag,
    pub key: Tag,
    pub rekeyed_at: u64,
}

impl Principal {
    pub fn is_administrator(&self) -> bool {
        self.role.access_role().is_some_and(|role| role.needs_totp())
    }
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Totp {
    pub key_id: [u8; 16],
    pub last_step: u64,
    pub failures: u64,
    pub locked_until: Time,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Hold {
    /// None for a hold on everything.
    pub key_id: Option<[u8; 16]>,
    pub reason: String<800>,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Erasure {
    pub key_id: [u8; 16],
    pub reason: String<800>,
    pub keys_destroyed: u64,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Processed {
    pub principal: Name,
    pub issued_at: u64,
    /// Of its `REQUEST_PROCESSED` entry.
    pub chain_hash: Tag,
}

/// States are numbered by their place in `states`.
#[derive(Serialize, Deserialize)]
pub(crate) struct ObjectType {
    pub id: Name,
    pub states: Vec<Name, STATES>,
    pub initial: u8,
    pub breakpoints: StateSet,
    pub edges: Vec<Edge, EDGES>,
    pub chain: Vec<Designation, DESIGNATIONS>,
    pub on_timeout: TimeoutDisposition,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Edge {
    pub from: u8,
    pub to: u8,
    pub action: Name,
    pub requires_hem: bool,
    pub high_value: bool,
    pub irreversible: bool,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct StateSet(u32);

impl StateSet {
    pub const ALL: Self = Self(u32::MAX);

    pub fn has(self, state: u8) -> bool {
        self.0.checked_shr(state.into()).is_some_and(|bits| bits & 1 == 1)
    }
}

impl ObjectType {
    pub fn state_number(&self, name: &Name) -> Option<u8> {
        self.states.iter().position(|state| state == name)?.try_into().ok()
    }

    pub fn state_name(&self, state: u8) -> Name {
        self.states.get(usize::from(state)).copied().unwrap_or(self.id)
    }

    pub fn state_set(&self, names: impl Iterator<Item = Name>) -> StateSet {
        let bits = names.filter_map(|name| 1u32.checked_shl(self.state_number(&name)?.into()));
        StateSet(bits.fold(0, |set, bit| set | bit))
    }

    pub fn edge(&self, from: u8, action: &Name) -> Option<Edge> {
        self.edges.iter().find(|edge| edge.from == from && edge.action.covers(action)).copied()
    }

    pub fn is_breakpoint(&self, state: u8) -> bool {
        self.breakpoints.has(state) || self.edges.iter().all(|edge| edge.from != state)
    }
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Object {
    pub type_index: u16,
    pub state: u8,
    pub sessions: u16,
    /// The last session that asked to change the state. While that intent lasts, no other may.
    pub mover: u64,
    /// Mandates on it that were issued earlier are revoked.
    pub mandates_from: Time,
    /// Its partial states that are past their deadlines.
    pub overdue: u16,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) enum Constrained {
    Agent(Tag),
    Mandate(Uuid),
    /// Only by an approval from before version 4 of the log.
    Session(u64),
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Constraint {
    pub subject: Constrained,
    pub until: Time,
    /// The escalation whose waiting intent it does not bind.
    pub spares: Option<Uuid>,
    pub policies: String<CONSTRAINT_BYTES>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Revocation {
    pub at: Time,
    pub cascade: bool,
}

/// A PRD. Its text is in the log.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Rationale {
    pub policy_id: Name,
    pub review_date: Time,
    pub flagged: bool,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Prohibition {
    pub tier: Tier,
    pub class: Name,
    pub pattern: Name,
    pub effect: Effect,
    pub jurisdiction: Option<Name>,
    pub so_type_id: Option<Name>,
    pub authority_ref: String<256>,
    pub review_date: Option<Time>,
    pub disclosure: DisclosureLevel,
    /// A Tier 1 record is not in force until an Audit Principal certifies it.
    pub in_force_since: Option<Time>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Clearance {
    pub id: Name,
    pub prohibition_id: Name,
    pub agent_id: Name,
    pub expiry: Time,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Job {
    pub scope: Scope,
    pub product: Product,
    /// Of the entry that asked for it.
    pub sequence: u64,
    pub chain_hash: Digest,
    /// Of the log before that entry.
    pub landmarks: Landmarks,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) enum Product {
    Report { policy_id: Option<Name> },
    Package { auditor_id: Name, submit: bool },
}

/// An agent's place in the chain of GAR 12.2.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Recovery {
    /// The ALE-001 or ALE-002 at the root.
    pub root: Uuid,
    pub stage: Stage,
    /// Present in an R-3 flow.
    pub incident: Option<Uuid>,
    /// The highest session number that has its gap warning for the incident.
    pub warned_up_to: u64,
    pub suspended: bool,
    pub permitted: bool,
    pub mandate_hold: bool,
    pub last_disposition: Option<Uuid>,
    pub lineage: Option<Lineage>,
    pub removed_at: Option<Time>,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) enum Stage {
    Revoked,
    /// `event` is the ALE-004.
    Initiated {
        recovery_ref: Uuid,
        event: Uuid,
    },
    /// `event` is the ALE-006 or ALE-007.
    Restorable {
        recovery_ref: Uuid,
        event: Uuid,
    },
}

/// Where a revoked child mandate stood in its delegation tree.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Lineage {
    pub root_mandate: Uuid,
    pub mandate: Uuid,
    pub so_id: Uuid,
    pub completion: CompletionState,
    /// The ALE-009 that told its parent.
    pub notice: Option<Uuid>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct PartialState {
    pub session_id: Uuid,
    pub agent_id: Name,
    pub so_id: Uuid,
    /// The ALE-003.
    pub event: Uuid,
    pub recorded_at: Time,
    pub hem_id: Uuid,
    pub hem_sequence: u64,
    pub shown: Digest,
    pub deadline: Time,
    pub is_overdue: bool,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Cluster {
    pub orchestrator: u64,
    pub rule: AggregationRule,
    pub quorum: u64,
    pub resource: ResourceType,
    pub unallocated: u64,
    pub members: Vec<Member, CLUSTER_MEMBERS>,
    pub block: Option<Block>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Member {
    pub session_id: Uuid,
    pub agent_id: Name,
    pub standing: Standing,
    pub budget: u64,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) enum Standing {
    Active,
    Completed,
    Revoked,
    /// It closed for some other reason.
    Ended,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Block {
    /// The ALE-019.
    pub event: Uuid,
    pub since: Time,
    pub reason: BlockReason,
}
