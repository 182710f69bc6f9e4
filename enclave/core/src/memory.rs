//! What the core keeps for one boot only: secrets that the vault hands back, and counters that are
//! not worth an entry each.

use gec_records::Uuid;
use gec_records::envelope::{DataKey, DataKeyId, Purpose, SubjectTag};
use gec_records::{Name, totp};
use heapless::index_map::FnvIndexMap as Map;
use zeroize::Zeroizing;

use crate::access::{Rates, Refusals};
use crate::limits::{ADMINISTRATORS, LEGAL_HOLDS, MEMBERS, SESSIONS};
use crate::list::Members;
use crate::privacy::ExpiryRun;
use crate::state::{MemberId, State, Tag};
use crate::witness::Exposure;

#[derive(Default)]
pub(crate) struct Memory {
    /// The subject of each legal hold.
    pub held: Map<Uuid, SubjectTag, LEGAL_HOLDS>,
    pub totp: Map<Name, (DataKeyId, Zeroizing<totp::Secret>), ADMINISTRATORS>,
    pub members: Members,
    /// The version of the privacy settings whose patterns the platform has.
    pub patterns_of: Option<u64>,
    /// The host's word that it can store no data key.
    pub vault_is_closed: bool,
    pub rates: Rates,
    pub refusals: Refusals,
    pub expiry: Option<ExpiryRun>,
    pub exposure: Exposure,
    /// The size of the latest of this boot's checkpoints to be witnessed.
    pub witnessed: u64,
}

/// The part of it that is too large to be moved about, and so lies beside the tables of the state.
/// No snapshot holds it.
pub(crate) struct Unsaved {
    /// Who the members are, by list and subject. Some may have left the state since.
    pub member_ids: Map<Tag, MemberId, MEMBERS>,
    /// By session: the arguments of its intent as they were sent, where the log has markers.
    pub declared: Map<u64, Tag, SESSIONS>,
}

impl Unsaved {
    pub const fn new() -> Self {
        Self { member_ids: Map::new(), declared: Map::new() }
    }

    pub fn clear(&mut self) {
        self.member_ids.clear();
        self.declared.clear();
    }
}

impl Memory {
    /// Keeps the secret in `key`, if the log names that key. Any other is ignored.
    pub fn take_key(&mut self, state: &mut State, key: &DataKey<'_>) {
        let id = key.id();
        match key.purpose {
            Purpose::Hold => {
                self.held.retain(|hold_id, _| state.holds.contains_key(hold_id));
                let hold = state.holds.iter().find(|(_, hold)| hold.key_id == Some(id.0));
                if let Some(((hold_id, _), subject)) = hold.zip(key.subjects.iter().next()) {
                    let _has_room = self.held.insert(*hold_id, subject);
                }
            }
            Purpose::Totp => {
                self.totp.retain(|name, (id, _)| state.totp_key(name) == Some(*id));
                let owner = state.principals.keys().find(|name| state.totp_key(name) == Some(id));
                if let Some((name, secret)) = owner.zip(key.key.0.first_chunk()) {
                    let _has_room = self.totp.insert(*name, (id, Zeroizing::new(*secret)));
                }
            }
            Purpose::Member => state.take_member_key(key),
            _ => {}
        }
    }
}
