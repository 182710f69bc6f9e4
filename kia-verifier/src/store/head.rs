//! The history of witnessed heads: all the newest, and before them the last of each minute.

use gec_records::checkpoint::TreeHead;
use gec_records::entry::Chain;
use gec_records::key::KeyId;
use gec_records::{Digest, Time};

use super::{Store, pack, unpack};
use crate::Error;

const RECENT_HEADS: u64 = 256;
const MINUTE: u64 = 60_000;

impl Store<'_> {
    pub fn add_head(self, instance: KeyId, chain: &Chain, now: Time) -> Result<(), Error> {
        let (id, head) = (instance.0.0, chain.head());
        // A head that is witnessed again after a loss keeps its first time.
        let sql = "INSERT INTO heads VALUES (?1, ?2, ?3, ?4, ?5)
                   ON CONFLICT (instance, size) DO UPDATE SET root = ?3, chain = ?5, witnessed_at =
                   CASE WHEN heads.root = ?3 THEN heads.witnessed_at ELSE ?4 END";
        self.run(sql, (id, head.size, head.root.0, now.millis(), pack(chain)?))?;

        let sql = "SELECT size FROM heads WHERE instance = ? AND chain IS NOT NULL
                   ORDER BY size DESC LIMIT 1 OFFSET ?";
        let Some(aged) = self.first(sql, (id, RECENT_HEADS), |row| row.get::<u64>(0))? else {
            return Ok(());
        };
        self.run("UPDATE heads SET chain = NULL WHERE instance = ? AND size = ?", (id, aged))?;
        let sql = "DELETE FROM heads WHERE instance = ?1 AND size = ?2 AND witnessed_at / ?3 =
                   (SELECT witnessed_at / ?3 FROM heads WHERE instance = ?1 AND size > ?2
                    ORDER BY size LIMIT 1)";
        self.run(sql, (id, aged, MINUTE))
    }

    pub fn head_before(self, instance: KeyId, time: Time) -> Result<TreeHead, Error> {
        let sql = "SELECT size, root FROM heads WHERE instance = ? AND witnessed_at < ?
                   ORDER BY size DESC LIMIT 1";
        let head = self.first(sql, (instance.0.0, time.millis()), |row| {
            Ok(TreeHead { size: row.get(0)?, root: Digest(row.get(1)?) })
        })?;
        Ok(head.unwrap_or_else(|| Chain::EMPTY.head()))
    }

    /// The witnessed log as it was at the first recent head of at least `size`.
    pub fn recent_chain(self, instance: KeyId, size: u64) -> Result<Option<Chain>, Error> {
        let sql = "SELECT chain FROM heads WHERE instance = ? AND size >= ? AND chain IS NOT NULL
                   ORDER BY size LIMIT 1";
        Ok(self.first(sql, (instance.0.0, size), |row| unpack(row, 0))?.flatten())
    }

    /// The heads that are left still date a compromise, but no longer prove a fork.
    pub fn lose_heads(self, instance: KeyId, remaining: u64) -> Result<(), Error> {
        self.run("DELETE FROM heads WHERE instance = ? AND size > ?", (instance.0.0, remaining))?;
        let sql = "UPDATE heads SET chain = NULL WHERE instance = ? AND chain IS NOT NULL";
        self.run(sql, [instance.0.0])
    }
}
