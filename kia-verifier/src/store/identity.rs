//! Certified keys, and the attestations that certified them.

use gec_database::Row;
use gec_records::anchors::RootOfTrust;
use gec_records::key::{Ed25519, KeyId};
use gec_records::{Digest, Time, Uuid};

use super::{Read, Store, parse};
use crate::Error;

pub(crate) struct Key {
    pub instance: KeyId,
    pub public: Ed25519,
    pub endorsement: Option<Digest>,
    pub rank: u64,
    pub witnessed: bool,
    pub compromised: bool,
}

#[derive(Clone, Copy)]
pub(crate) struct Attestation {
    /// From 1, for each instance.
    pub number: u64,
    pub id: Uuid,
    pub public_key: Ed25519,
    pub boot_id: Uuid,
    pub issued_at: Time,
    pub expires_at: Time,
    pub root_of_trust: RootOfTrust,
    pub evidence_hash: Digest,
    pub result_hash: Digest,
}

fn read_key(row: &Row) -> Read<Key> {
    Ok(Key {
        instance: KeyId(Digest(row.get(1)?)),
        public: Ed25519(row.get(2)?),
        endorsement: row.get::<Option<_>>(3)?.map(Digest),
        rank: row.get(4)?,
        witnessed: row.get(5)?,
        compromised: row.get(6)?,
    })
}

fn read_attestation(row: &Row) -> Read<Attestation> {
    Ok(Attestation {
        number: row.get(1)?,
        id: Uuid(row.get(2)?),
        public_key: Ed25519(row.get(3)?),
        boot_id: Uuid(row.get(4)?),
        issued_at: Time::from_millis(row.get(5)?),
        expires_at: Time::from_millis(row.get(6)?),
        root_of_trust: parse(row, 7)?,
        evidence_hash: Digest(row.get(8)?),
        result_hash: Digest(row.get(9)?),
    })
}

impl Store<'_> {
    pub fn key(self, id: KeyId) -> Result<Option<Key>, Error> {
        self.first("SELECT * FROM keys WHERE id = ?", [id.0.0], read_key)
    }

    /// Ending with the one that was attested last.
    pub fn keys(self, instance: KeyId) -> Result<Vec<Key>, Error> {
        self.all("SELECT * FROM keys WHERE instance = ? ORDER BY rank", [instance.0.0], read_key)
    }

    /// Adds the key, or raises its rank.
    pub fn certify(
        self,
        instance: KeyId,
        key: Ed25519,
        endorsement: Option<Digest>,
        rank: u64,
    ) -> Result<(), Error> {
        let sql = "INSERT INTO keys (id, instance, public, endorsement, rank)
                   VALUES (?1, ?2, ?3, ?4, ?5) ON CONFLICT (id) DO UPDATE SET rank = ?5";
        self.run(sql, (key.id().0.0, instance.0.0, key.0, endorsement.map(|id| id.0), rank))
    }

    pub fn mark_witnessed(self, key: KeyId) -> Result<(), Error> {
        self.run("UPDATE keys SET witnessed = 1 WHERE id = ? AND witnessed = 0", [key.0.0])
    }

    /// Returns whether the instance has that key.
    pub fn mark_compromised(self, instance: KeyId, key: KeyId) -> Result<bool, Error> {
        let sql = "UPDATE keys SET compromised = 1 WHERE instance = ? AND id = ?";
        self.change(sql, [instance.0.0, key.0.0])
    }

    /// Whether a key above `rank` has signed a witnessed checkpoint. Ranks start at 1.
    pub fn was_witnessed_after(self, instance: KeyId, rank: u64) -> Result<bool, Error> {
        let sql = "SELECT 1 FROM keys WHERE instance = ? AND rank > ? AND witnessed = 1";
        self.exists(sql, (instance.0.0, rank))
    }

    pub fn attestation(self, instance: KeyId, id: Uuid) -> Result<Option<Attestation>, Error> {
        let sql = "SELECT * FROM attestations WHERE instance = ? AND id = ?";
        self.first(sql, (instance.0.0, id.0), read_attestation)
    }

    /// For an id that the store itself holds.
    pub fn known_attestation(self, instance: KeyId, id: Uuid) -> Result<Attestation, Error> {
        self.attestation(instance, id)?.ok_or(Error::Damaged("attestation id"))
    }

    /// An enrolled instance has one.
    pub fn newest_attestation(self, instance: KeyId) -> Result<Attestation, Error> {
        let sql = "SELECT * FROM attestations WHERE instance = ? ORDER BY number DESC LIMIT 1";
        self.first(sql, [instance.0.0], read_attestation)?.ok_or(Error::Damaged("instance"))
    }

    pub fn has_booted(self, instance: KeyId, boot_id: Uuid, key: Ed25519) -> Result<bool, Error> {
        let sql =
            "SELECT 1 FROM attestations WHERE instance = ? AND boot_id = ? AND public_key = ?";
        self.exists(sql, (instance.0.0, boot_id.0, key.0))
    }

    pub fn boots(self, instance: KeyId) -> Result<u64, Error> {
        let sql = "SELECT count(DISTINCT boot_id) FROM attestations WHERE instance = ?";
        Ok(self.first(sql, [instance.0.0], |row| row.get(0))?.unwrap_or(0))
    }

    pub fn add_attestation(self, instance: KeyId, new: &Attestation) -> Result<(), Error> {
        let values = (
            instance.0.0,
            new.number,
            new.id.0,
            new.public_key.0,
            new.boot_id.0,
            new.issued_at.millis(),
            new.expires_at.millis(),
            new.root_of_trust.as_str(),
            new.evidence_hash.0,
            new.result_hash.0,
        );
        self.run("INSERT INTO attestations VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)", values)
    }
}
