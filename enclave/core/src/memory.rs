//! What the core keeps for one boot only: secrets that the vault hands back, and counters that are
//! not worth an entry each.

use gec_records::Uuid;
use gec_records::envelope::{DataKey, DataKeyId, Purpose, SubjectTag};
use gec_records::{Name, totp};
use heapless::index_map::FnvIndexMap as Map;
use zeroize::Zeroizing;

use crate::access::{Rates, Refusals};
use crate::limits::{ADMINISTRATORS, LEGAL_HOLDS};
use crate::privacy::ExpiryRun;
use crate::state::State;
use crate::witness::Exposure;

#[derive(Default)]
pub(crate) struct Memory {
    /// The subject of each legal hold.
    pub held: Map<Uuid, SubjectTag, LEGAL_HOLDS>,
    pub totp: Map<Name, (DataKeyId, Zeroizing<totp::Secret>), ADMINISTRATORS>,
    /// The version of the privacy settings whose patterns the platform has.
    pub patterns_of: Option<u64>,
    pub rates: Rates,
    pub refusals: Refusals,
    pub expiry: Option<ExpiryRun>,
    pub exposure: Exposure,
    /// The size of the latest of this boot's checkpoints to be witnessed.
    pub witnessed: u64,
}

impl Memory {
    /// Keeps the secret in `key`, if the log names that key. Any other is ignored.
    pub fn take_key(&mut self, state: &State, key: &DataKey<'_>) {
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
            _ => {}
        }
    }
}
