//! What is read out of the witnessed log: policies, sessions, incidents and R-3 flows.

use gec_records::key::KeyId;
use gec_records::{Digest, Name, Time, Uuid};

use super::{Store, parse};
use crate::Error;

/// An open R-3 recovery.
pub(crate) struct Recovery {
    /// Of its ALE-004.
    pub event_id: Uuid,
    pub recovery_ref: Uuid,
    pub agent_id: Name,
    pub prior_attestation: Uuid,
}

impl Store<'_> {
    pub fn add_policy(self, instance: KeyId, sequence: u64, version: u64) -> Result<(), Error> {
        let sql = "INSERT INTO policies VALUES (?1, ?2, ?3)
                   ON CONFLICT (instance, sequence) DO UPDATE SET version = ?3";
        self.run(sql, (instance.0.0, sequence, version))
    }

    pub fn policy_version(self, instance: KeyId) -> Result<Option<u64>, Error> {
        let sql = "SELECT version FROM policies WHERE instance = ? ORDER BY sequence DESC LIMIT 1";
        self.first(sql, [instance.0.0], |row| row.get(0))
    }

    pub fn open_session(
        self,
        instance: KeyId,
        id: Uuid,
        number: u64,
        at: Time,
    ) -> Result<(), Error> {
        let sql = "INSERT INTO sessions VALUES (?1, ?2, ?3, ?4, NULL)
                   ON CONFLICT (instance, id, number) DO UPDATE SET opened_at = ?4, closed_at = NULL";
        self.run(sql, (instance.0.0, id.0, number, at.millis()))
    }

    pub fn close_session(self, instance: KeyId, id: Uuid, at: Time) -> Result<(), Error> {
        let sql = "UPDATE sessions SET closed_at = ?
                   WHERE instance = ? AND id = ? AND closed_at IS NULL";
        self.run(sql, (at.millis(), instance.0.0, id.0))
    }

    /// The id and number of each session that was open at any time from `start` on.
    pub fn sessions_since(self, instance: KeyId, start: Time) -> Result<Vec<(Uuid, u64)>, Error> {
        let sql = "SELECT id, number FROM sessions
                   WHERE instance = ? AND (closed_at IS NULL OR closed_at >= ?) ORDER BY number";
        self.all(sql, (instance.0.0, start.millis()), |row| Ok((Uuid(row.get(0)?), row.get(1)?)))
    }

    pub fn add_incident(
        self,
        instance: KeyId,
        sequence: u64,
        id: Uuid,
        prior_attestation: Uuid,
    ) -> Result<(), Error> {
        let values = (instance.0.0, sequence, id.0, prior_attestation.0);
        self.run("INSERT INTO incidents VALUES (?, ?, ?, ?)", values)
    }

    /// The attestation before the incident `id` or, if there is no such incident, the last one.
    pub fn before_incident(self, instance: KeyId, id: Uuid) -> Result<Option<Uuid>, Error> {
        let sql = "SELECT prior_attestation FROM incidents WHERE instance = ?
                   ORDER BY id = ? DESC, sequence DESC LIMIT 1";
        self.first(sql, (instance.0.0, id.0), |row| row.get(0).map(Uuid))
    }

    /// Returns whether the event id is new.
    pub fn add_proposal(
        self,
        instance: KeyId,
        sequence: u64,
        event_id: Uuid,
        ale: &[u8],
        prior_attestation: Option<Uuid>,
    ) -> Result<bool, Error> {
        let values = (instance.0.0, event_id.0, sequence, ale, prior_attestation.map(|id| id.0));
        self.change("INSERT INTO proposals VALUES (?, ?, ?, ?, ?) ON CONFLICT DO NOTHING", values)
    }

    pub fn pending_proposals(self, instance: KeyId) -> Result<Vec<Vec<u8>>, Error> {
        let sql = "SELECT ale FROM proposals WHERE instance = ? AND ale IS NOT NULL
                   ORDER BY sequence";
        self.all(sql, [instance.0.0], |row| row.get(0))
    }

    /// Returns whether the proposal was pending.
    pub fn settle_proposal(self, instance: KeyId, event_id: Uuid) -> Result<bool, Error> {
        let sql = "UPDATE proposals SET ale = NULL
                   WHERE instance = ? AND event_id = ? AND ale IS NOT NULL";
        self.change(sql, (instance.0.0, event_id.0))
    }

    /// The attestation before the gap, if `event_id` is a proposed R-3 revocation.
    pub fn before_revocation(self, instance: KeyId, event_id: Uuid) -> Result<Option<Uuid>, Error> {
        let sql = "SELECT prior_attestation FROM proposals
                   WHERE instance = ? AND event_id = ? AND prior_attestation IS NOT NULL";
        self.first(sql, (instance.0.0, event_id.0), |row| row.get(0).map(Uuid))
    }

    pub fn open_recovery(
        self,
        instance: KeyId,
        sequence: u64,
        new: &Recovery,
    ) -> Result<(), Error> {
        let (agent, prior) = (new.agent_id.as_str(), new.prior_attestation.0);
        let values = (instance.0.0, new.event_id.0, sequence, new.recovery_ref.0, agent, prior);
        self.run("INSERT INTO recoveries VALUES (?, ?, ?, ?, ?, ?)", values)
    }

    pub fn close_recovery(self, instance: KeyId, event_id: Uuid) -> Result<(), Error> {
        let sql = "DELETE FROM recoveries WHERE instance = ? AND event_id = ?";
        self.run(sql, (instance.0.0, event_id.0))
    }

    pub fn recoveries(self, instance: KeyId) -> Result<Vec<Recovery>, Error> {
        let sql = "SELECT event_id, recovery_ref, agent_id, prior_attestation FROM recoveries
                   WHERE instance = ? ORDER BY sequence";
        self.all(sql, [instance.0.0], |row| {
            Ok(Recovery {
                event_id: Uuid(row.get(0)?),
                recovery_ref: Uuid(row.get(1)?),
                agent_id: parse(row, 2)?,
                prior_attestation: Uuid(row.get(3)?),
            })
        })
    }

    pub fn add_unvouched(self, instance: KeyId, cited: u64, digest: Digest) -> Result<(), Error> {
        self.run("INSERT INTO unvouched VALUES (?, ?, ?)", (instance.0.0, cited, digest.0))
    }

    /// Removes and returns the digest of the stubs that cite this entry.
    pub fn take_unvouched(self, instance: KeyId, cited: u64) -> Result<Option<Digest>, Error> {
        let sql = "DELETE FROM unvouched WHERE instance = ? AND expired_by = ? RETURNING digest";
        self.first(sql, (instance.0.0, cited), |row| row.get(0).map(Digest))
    }

    pub fn first_unvouched(self, instance: KeyId) -> Result<Option<u64>, Error> {
        let sql = "SELECT expired_by FROM unvouched WHERE instance = ? ORDER BY expired_by LIMIT 1";
        self.first(sql, [instance.0.0], |row| row.get(0))
    }

    /// Forgets what the log is about to tell again. The remaining log's policies stay in force.
    pub fn lose_log(self, instance: KeyId, remaining: u64) -> Result<(), Error> {
        for table in ["sessions", "incidents", "proposals", "recoveries", "unvouched"] {
            self.run(&format!("DELETE FROM {table} WHERE instance = ?"), [instance.0.0])?;
        }
        let sql = "DELETE FROM policies WHERE instance = ? AND sequence >= ?";
        self.run(sql, (instance.0.0, remaining))
    }
}
