//! All that the core remembers. It holds no secret, and can be rebuilt from the log.

mod apply;
mod apply_lifecycle;
mod apply_privacy;
mod apply_session;
mod history;
mod rows;
mod session;
mod table;
mod tidy;

use gec_records::entry::Chain;
use gec_records::envelope::DataKeyId;
use gec_records::event::access::AccessSettings;
use gec_records::event::history::History;
use gec_records::event::lifecycle::IrreversibleAction;
use gec_records::event::privacy::{ArgumentSetting, Transfer};
use gec_records::event::registry::{ConflictResolution, Role, Settings};
use gec_records::json::{Encode, Ratio};
use gec_records::key::{Ed25519, KeyId, PublicKey};
use gec_records::landmark::Landmarks;
use gec_records::outcome::Code;
use gec_records::{Digest, Name, Time, Uuid};
use heapless::index_map::FnvIndexMap as Map;
use heapless::{Deque, String, Vec};
use serde::{Deserialize, Serialize};

pub(crate) use self::apply::{Committed, append, object_type, prohibition};
pub(crate) use self::apply_lifecycle::{effective_ale, proposal_tag};
pub(crate) use self::history::{Counter, ListMember, MemberId};
pub(crate) use self::rows::*;
pub(crate) use self::session::*;
use self::table::Slot;
pub(crate) use self::table::Table;
use crate::limits::*;
use crate::memory::Unsaved;
use crate::refusal::{OrRefuse, Result};

/// Over a hundred megabytes, so it belongs in a `static`. Only the rows in use are ever touched.
pub struct State {
    head: Slot<Head>,
    pub(crate) principals: Map<Name, Principal, PRINCIPALS>,
    /// The latest to be removed, newest last.
    pub(crate) former: Deque<Former, PRINCIPALS>,
    pub(crate) types: Vec<ObjectType, OBJECT_TYPES>,
    pub(crate) objects: Map<Uuid, Object, OBJECTS>,
    /// By `session_sequence_number`, until the SAR is generated.
    pub(crate) sessions: Map<u64, Session, SESSIONS>,
    pub(crate) session_numbers: Map<Uuid, u64, SESSIONS>,
    /// Sessions and erasures whose last entry, at this sequence, the verifier has yet to witness.
    pub(crate) unwitnessed: Deque<(u64, Uuid), SESSIONS>,
    pub(crate) constraints: Vec<Constraint, CONSTRAINED>,
    pub(crate) revocations: Map<Tag, Revocation, REVOCATIONS>,
    pub(crate) rationales: Map<Name, Rationale, RATIONALES>,
    pub(crate) prohibitions: Map<Name, Prohibition, PROHIBITIONS>,
    pub(crate) clearances: Vec<Clearance, CLEARANCES>,
    pub(crate) jobs: Map<Uuid, Job, JOBS>,
    /// How many SARs were generated on each day, until that day's retention warning.
    pub(crate) sars_by_day: Deque<(u64, u64), 16_384>,
    pub(crate) requests: Map<Tag, Processed, RECENT_REQUESTS>,
    pub(crate) request_order: Deque<Tag, RECENT_REQUESTS>,
    /// By agent. An agent is registered only if there is room for it, and for the instance itself.
    pub(crate) recoveries: Map<Name, Recovery, RECOVERIES>,
    /// By `session_sequence_number`. They count against the limit on sessions.
    pub(crate) partial_states: Map<u64, PartialState, SESSIONS>,
    pub(crate) clusters: Map<Uuid, Cluster, CLUSTERS>,
    /// The ALEs that wait for the verifier's countersignature, in order, each with its session.
    pub(crate) proposals: Deque<(Tag, Option<u64>), { 4 * SESSIONS }>,
    pub(crate) patterns: Vec<(Name, String<PATTERN_BYTES>), PATTERNS>,
    pub(crate) transfers: Vec<Transfer, TRANSFERS>,
    /// Every tag that a record may ever have been given.
    pub(crate) jurisdictions: Vec<Name, JURISDICTIONS>,
    /// Until when each agent was safety-critical. It is the end of time for one that still is.
    pub(crate) critical_until: Map<Name, Time, PRINCIPALS>,
    pub(crate) holds: Map<Uuid, Hold, LEGAL_HOLDS>,
    pub(crate) erasures: Map<Uuid, Erasure, ERASURES>,
    /// Those of the policy in force.
    pub(crate) histories: Vec<History, HISTORIES>,
    pub(crate) counters: Map<Tag, Counter, COUNTERS>,
    pub(crate) lists: Vec<Name, LISTS>,
    pub(crate) members: Map<MemberId, ListMember, MEMBERS>,
    /// By session: the root mandate that is stopped until a human has decided on that session.
    pub(crate) held_roots: Map<u64, Uuid, SESSIONS>,
    /// Those of the open sessions, in order.
    pub(crate) irreversible: Vec<(u64, IrreversibleAction), IRREVERSIBLE_ACTIONS>,
    pub(crate) earlier_keys: Deque<(KeyId, Ed25519), EARLIER_KEYS>,
    /// By agent and action: the hash of the tool's definition.
    pub(crate) pins: Map<(Tag, Tag), Digest, PINS>,
    pub(crate) argument_settings: Vec<ArgumentSetting, ARGUMENT_SETTINGS>,
    pub(crate) kept_results: Vec<Name, KEPT_RESULTS>,
    pub(crate) unsaved: Unsaved,
}

/// The state that is not in a table.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Head {
    pub chain: Chain,
    pub last_entry_id: Option<Uuid>,
    /// The key that signs this part of the log, and its attestation.
    pub signer: Option<(Ed25519, Uuid)>,
    pub landmarks: Landmarks,
    pub policy: Option<(u64, Digest)>,
    pub settings: Settings,
    pub next_session: u64,
    pub notices: u64,
    /// The number of the latest notice of a declared loss, or 0.
    pub latest_loss: u64,
    pub disclosure_version: u64,
    /// The latest `iat` of any request that has left `requests`.
    pub forgotten_up_to: u64,
    /// The incident for which nothing is permitted.
    pub incident: Option<Uuid>,
    /// The latest attestation to have lapsed.
    pub lapsed_attestation: Option<Uuid>,
    /// The attestation at which a gap began that no ALE-007 has measured yet.
    pub unmeasured_since: Option<Uuid>,
    /// When the key first signed, and whether its rotation has been called for.
    pub key_since: Time,
    pub rotation_is_flagged: bool,
    pub access: AccessSettings,
    pub personal_data_days: u64,
    pub jurisdiction: Option<Name>,
    /// As the table of that name, for all agents.
    pub critical_until: Time,
    /// Rises with each change to what is detected or how long it is kept.
    pub privacy_version: u64,
    pub tidied_at: Time,
}

static NEW_HEAD: Head = Head {
    chain: Chain::EMPTY,
    last_entry_id: None,
    signer: None,
    landmarks: Landmarks::NONE,
    policy: None,
    settings: Settings {
        sar_retention_days: 366,
        reauthorization_threshold: Ratio::ZERO,
        conflict_resolution: ConflictResolution::MostProtective,
        primary_jurisdiction: None,
    },
    next_session: 1,
    notices: 0,
    latest_loss: 0,
    disclosure_version: 0,
    forgotten_up_to: 0,
    incident: None,
    lapsed_attestation: None,
    unmeasured_since: None,
    key_since: Time::MIN,
    rotation_is_flagged: false,
    access: AccessSettings { require_sign_in: false, requests_per_minute: 600_000 },
    personal_data_days: 90,
    jurisdiction: None,
    critical_until: Time::MIN,
    privacy_version: 0,
    tidied_at: Time::MIN,
};

/// Lists the tables once, for making, saving and loading them.
macro_rules! tables {
    ($($table:ident: $kind:ident),* $(,)?) => {
        impl State {
            #[allow(clippy::new_without_default, reason = "it is meant for a constant")]
            pub const fn new() -> Self {
                Self { head: Slot::Empty, unsaved: Unsaved::new(), $($table: $kind::new()),* }
            }

            pub(crate) fn tables(&mut self) -> impl Iterator<Item = &mut dyn Table> {
                [&mut self.head as &mut dyn Table, $(&mut self.$table),*].into_iter()
            }
        }
    };
}

tables! {
    principals: Map, types: Vec, objects: Map, sessions: Map, session_numbers: Map,
    unwitnessed: Deque, constraints: Vec, revocations: Map, rationales: Map, prohibitions: Map,
    clearances: Vec, jobs: Map, sars_by_day: Deque, requests: Map, request_order: Deque,
    recoveries: Map, partial_states: Map, clusters: Map, proposals: Deque,
    patterns: Vec, transfers: Vec, jurisdictions: Vec, critical_until: Map, holds: Map,
    erasures: Map, former: Deque, histories: Vec, counters: Map, lists: Vec, members: Map,
    held_roots: Map, irreversible: Vec, earlier_keys: Deque, pins: Map, argument_settings: Vec,
    kept_results: Vec,
}

impl State {
    pub(crate) fn clear(&mut self) {
        self.tables().for_each(Table::empty);
    }

    pub(crate) fn head(&self) -> &Head {
        self.head.iter().next().unwrap_or(&NEW_HEAD)
    }

    pub(crate) fn head_mut(&mut self) -> &mut Head {
        loop {
            match self.head {
                Slot::Filled(ref mut head) => return head,
                Slot::Empty => self.head = Slot::Filled(NEW_HEAD.clone()),
            }
        }
    }

    pub(crate) fn principal(&self, id: &Name, role: Role) -> Result<&Principal> {
        let found = self.principals.get(id).filter(|principal| principal.role == role);
        found.ok_or_else(|| refusal!(NotFound, "no principal `{id}` is registered as {role}"))
    }

    /// What is remembered of the last principal of this name, which is not registered now.
    pub(crate) fn former(&self, id: &Name) -> Option<&Former> {
        let id = Tag::of_name(*id);
        self.former.iter().rev().find(|former| former.id == id)
    }

    /// Whether registering `id` brings a name back with another key. Removing many others makes the
    /// core forget a key, so for a name in a designation chain, not knowing counts as a change.
    pub(crate) fn is_rekeying(&self, id: &Name, key: &PublicKey) -> bool {
        let mut links = self.types.iter().flat_map(|kind| &kind.chain);
        match (self.principals.get(id), self.former(id)) {
            (Some(present), _) => present.key != *key,
            (None, Some(former)) => former.key != key.digest().into(),
            (None, None) => self.former.is_full() && links.any(|link| link.principal_id == *id),
        }
    }

    pub(crate) fn totp_key(&self, id: &Name) -> Option<DataKeyId> {
        Some(gec_records::Bytes(self.principals.get(id)?.totp?.key_id))
    }

    pub(crate) fn session(&self, number: u64) -> Result<&Session> {
        self.sessions.get(&number).or_refuse(Code::SessionNotOpen, "the session is not open")
    }

    /// The numbers of the sessions that are not closing and that `wanted` picks, oldest first.
    pub(crate) fn open_sessions(&self, wanted: impl Fn(&Session) -> bool) -> Vec<u64, SESSIONS> {
        let picked = self.sessions.iter().filter(|(_, s)| s.closing.is_none() && wanted(s));
        let mut numbers: Vec<u64, SESSIONS> = picked.map(|(number, _)| *number).collect();
        numbers.sort_unstable();
        numbers
    }

    /// An object with its type. A reported session's object is not here.
    pub(crate) fn object(&self, id: &Uuid) -> Result<(&Object, &ObjectType)> {
        let object = self.objects.get(id);
        let found = object.and_then(|o| Some((o, self.types.get(usize::from(o.type_index))?)));
        found.ok_or_else(|| refusal!(NotFound, "there is no object {id}"))
    }

    pub(crate) fn constraints_on(&self, subject: Constrained) -> &str {
        self.constraints.iter().find(|it| it.subject == subject).map_or("", |it| &it.policies)
    }

    /// Closed sessions cost nothing once the log that holds their SAR is witnessed.
    pub(crate) fn forget_witnessed(&mut self, witnessed: u64) {
        while self.unwitnessed.front().is_some_and(|(sequence, _)| *sequence < witnessed) {
            self.unwitnessed.pop_front();
        }
    }
}
