//! Instances, and the machines that are bound to them.

use gec_database::Row;
use gec_records::checkpoint::TreeHead;
use gec_records::entry::Chain;
use gec_records::key::KeyId;
use gec_records::{Digest, Uuid};
use serde::{Deserialize, Serialize};

use super::{Store, pack, unpack};
use crate::Error;

pub(crate) struct Instance {
    pub id: KeyId,
    pub endorsement: Option<Digest>,
    pub chain: Chain,
    pub logged_attestation: Option<Uuid>,
    pub next_session_number: u64,
    pub loss: Option<Loss>,
}

/// A declared loss whose remaining log has yet to be witnessed again.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Loss {
    pub lost: TreeHead,
    pub remaining: TreeHead,
}

pub(crate) struct Machine {
    pub instance: KeyId,
    pub boot_counter: u64,
}

impl Instance {
    pub fn new(id: KeyId, endorsement: Option<Digest>) -> Self {
        let chain = Chain::EMPTY;
        Self {
            id,
            endorsement,
            chain,
            logged_attestation: None,
            next_session_number: 1,
            loss: None,
        }
    }

    /// What a log must hold for an enclave to resume from it.
    pub fn required_head(&self) -> TreeHead {
        self.loss.map_or_else(|| self.chain.head(), |loss| loss.remaining)
    }
}

impl Store<'_> {
    pub fn instance(self, id: KeyId) -> Result<Option<Instance>, Error> {
        let sql = "SELECT endorsement, chain, logged_attestation, next_session_number, loss
                   FROM instances WHERE id = ?";
        self.first(sql, [id.0.0], |row| {
            Ok(Instance {
                id,
                endorsement: row.get::<Option<_>>(0)?.map(Digest),
                chain: unpack(row, 1)?.ok_or_else(|| Row::damaged(1, "it is null"))?,
                logged_attestation: row.get::<Option<_>>(2)?.map(Uuid),
                next_session_number: row.get(3)?,
                loss: unpack(row, 4)?,
            })
        })
    }

    pub fn other_instances(self, id: KeyId) -> Result<Vec<KeyId>, Error> {
        let sql = "SELECT id FROM instances WHERE id <> ? ORDER BY id LIMIT 16";
        self.all(sql, [id.0.0], |row| Ok(KeyId(Digest(row.get(0)?))))
    }

    pub fn enrolled(self, id: KeyId) -> Result<Instance, Error> {
        self.instance(id)?.ok_or(Error::InstanceUnknown(id))
    }

    pub fn save(self, instance: &Instance) -> Result<(), Error> {
        let sql = "INSERT INTO instances VALUES (?1, ?2, ?3, ?4, ?5, ?6)
                   ON CONFLICT (id) DO UPDATE SET endorsement = ?2, chain = ?3, logged_attestation = ?4,
                   next_session_number = ?5, loss = ?6";
        let values = (
            instance.id.0.0,
            instance.endorsement.map(|id| id.0),
            pack(&instance.chain)?,
            instance.logged_attestation.map(|id| id.0),
            instance.next_session_number,
            instance.loss.as_ref().map(pack).transpose()?,
        );
        self.run(sql, values)
    }

    /// Removes the instance with all that belongs to it.
    pub fn forget(self, id: KeyId) -> Result<(), Error> {
        self.run("DELETE FROM instances WHERE id = ?", [id.0.0])
    }

    pub fn machine(self, endorsement: Digest) -> Result<Option<Machine>, Error> {
        let sql = "SELECT instance, boot_counter FROM machines WHERE endorsement = ?";
        self.first(sql, [endorsement.0], |row| {
            Ok(Machine { instance: KeyId(Digest(row.get(0)?)), boot_counter: row.get(1)? })
        })
    }

    pub fn count_boot(self, endorsement: Digest, id: KeyId, counter: u64) -> Result<(), Error> {
        let sql = "INSERT INTO machines VALUES (?1, ?2, ?3)
                   ON CONFLICT (endorsement) DO UPDATE SET instance = ?2, boot_counter = ?3";
        self.run(sql, (endorsement.0, id.0.0, counter))
    }
}
