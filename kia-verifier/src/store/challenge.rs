//! The challenges that wait for an answer, where replicas share them.

use super::{Store, pack, unpack};
use crate::challenge::Pending;
use crate::{Error, MAX_CHALLENGES};

impl Store<'_> {
    pub fn add_challenge(self, pending: &Pending) -> Result<(), Error> {
        let sql = "INSERT INTO challenges (nonce, pending) VALUES (?, ?) RETURNING number";
        let number = self.0.value::<i64>(sql, (pending.nonce, pack(pending)?))?.unwrap_or(0);
        self.run("DELETE FROM challenges WHERE number <= ?", [number - MAX_CHALLENGES as i64])
    }

    /// Of all who ask for one nonce, at most one gets it.
    pub fn take_challenge(self, nonce: &[u8; 32]) -> Result<Option<Pending>, Error> {
        let sql = "DELETE FROM challenges WHERE nonce = ? RETURNING pending";
        Ok(self.first(sql, [nonce], |row| unpack(row, 0))?.flatten())
    }
}
