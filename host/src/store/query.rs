//! Reads from the index.

use std::ops::RangeInclusive;

use gec_records::entry::{Entry, Payload, lines};
use gec_records::json::Json;
use gec_records::key::{Ed25519, PublicKey};
use gec_records::{Digest, Name, Uuid};
use rusqlite::types::FromSql;
use rusqlite::{OptionalExtension, Params, params};

use super::Store;
use super::header::{Header, request_hash};
use super::place::Place;
use crate::Error;

pub(super) fn request_key(hash: Digest) -> i64 {
    i64::from_be_bytes(std::array::from_fn(|index| hash.0[index]))
}

/// An alert that has yet to reach one of its addressees.
pub(crate) struct Delivery {
    pub alert_id: String,
    pub alert: Vec<u8>,
}

impl Store {
    fn one<T: FromSql>(&self, sql: &str, values: impl Params) -> Result<Option<T>, Error> {
        Ok(self.db.prepare_cached(sql)?.query_row(values, |row| row.get(0)).optional()?)
    }

    fn all<A: FromSql, B: FromSql>(
        &self,
        sql: &str,
        values: impl Params,
    ) -> Result<Vec<(A, B)>, Error> {
        let mut statement = self.db.prepare_cached(sql)?;
        Ok(statement
            .query_map(values, |row| Ok((row.get(0)?, row.get(1)?)))?
            .collect::<Result<_, _>>()?)
    }

    /// The entry, or its stub.
    pub fn entry(&self, sequence: u64) -> Result<Option<Vec<u8>>, Error> {
        let sql = "SELECT sequence, start, length FROM stretches WHERE sequence <= ?1 ORDER BY sequence DESC LIMIT 1";
        let stretch = self.db.prepare_cached(sql)?.query_row([sequence], Place::of).optional()?;
        stretch.map_or(Ok(None), |stretch| self.line_at(stretch, sequence))
    }

    /// For a sequence that the index itself holds.
    pub(super) fn known_entry(&self, sequence: u64) -> Result<Vec<u8>, Error> {
        self.entry(sequence)?
            .ok_or_else(|| Error::Index(format!("it has no place for entry {sequence}")))
    }

    pub fn request_entry(&self, hash: Digest) -> Result<Option<Vec<u8>>, Error> {
        let sql = "SELECT hash, sequence FROM requests WHERE hash = ?1 ORDER BY sequence DESC";
        for (_, sequence) in self.all::<i64, u64>(sql, [request_key(hash)])? {
            let line = self.known_entry(sequence)?;
            if request_hash(&line)? == hash {
                return Ok(Some(line));
            }
        }
        Ok(None)
    }

    /// The `SAR_GENERATED` entry of a session.
    pub fn generated_entry(&self, session: Uuid) -> Result<Option<Vec<u8>>, Error> {
        let sql = "SELECT generated FROM sessions WHERE id = ?1 AND generated IS NOT NULL";
        self.one(sql, [session.to_string()])?.map(|at| self.known_entry(at)).transpose()
    }

    pub fn keys(&self) -> Result<Vec<Ed25519>, Error> {
        let keys =
            self.all::<u64, String>("SELECT sequence, public_key FROM keys ORDER BY sequence", [])?;
        keys.into_iter().map(|(_, key)| Ok(key.parse()?)).collect()
    }

    /// The sessions that wait for their SAR.
    pub fn closing_sessions(&self) -> Result<Vec<(u64, Uuid)>, Error> {
        let sql = "SELECT number, id FROM sessions WHERE closing IS NOT NULL AND generated IS NULL ORDER BY number";
        self.all::<u64, String>(sql, [])?
            .into_iter()
            .map(|(number, id)| Ok((number, id.parse()?)))
            .collect()
    }

    /// Whether a session that has yet to get its SAR has entries among these.
    pub fn has_unfinished_session(&self, entries: RangeInclusive<u64>) -> Result<bool, Error> {
        let sql = "SELECT 1 FROM runs CROSS JOIN sessions ON number = session
            WHERE size > ?1 AND size <= coalesce((SELECT min(size) FROM batches WHERE size > ?2), ?2)
              AND generated IS NULL LIMIT 1";
        Ok(self.one::<u8>(sql, [entries.start(), entries.end()])?.is_some())
    }

    /// Hands over the payloads that a closing session's SAR is built from.
    pub fn summarised_payloads(
        &self,
        session: u64,
        mut take: impl FnMut(&[u8]),
    ) -> Result<(), Error> {
        let sql = "SELECT closing, places FROM sessions CROSS JOIN runs ON session = number
            WHERE number = ?1 AND closing IS NOT NULL ORDER BY size";
        for (closing, places) in self.all::<u64, Vec<u8>>(sql, [session])? {
            for place in Place::unpack(&places)? {
                let bytes = self.bytes_at(place)?;
                // The enclave checks them against its digest, so their hashes are not checked here.
                for (_, line) in (place.sequence..=closing).zip(lines(&bytes)) {
                    let Header { kind, payload, .. } = Header::of(line)?;
                    payload.filter(|_| kind.is_summarised()).map(&mut take);
                }
            }
        }
        Ok(())
    }

    /// Audits and packages that are not finished, each with the entry that asked for it.
    pub fn pending_jobs(&self) -> Result<Vec<(String, Vec<u8>)>, Error> {
        let sql = "SELECT id, sequence FROM jobs WHERE finished IS NULL ORDER BY sequence";
        self.all(sql, [])?.into_iter().map(|(id, at)| Ok((id, self.known_entry(at)?))).collect()
    }

    /// The entry that asked for a job, and the one that ended it.
    #[allow(clippy::type_complexity)]
    pub fn job(&self, id: Uuid) -> Result<Option<(Vec<u8>, Option<Vec<u8>>)>, Error> {
        let sql = "SELECT sequence, finished FROM jobs WHERE id = ?1";
        let Some((asked, ended)) = self.all::<u64, Option<u64>>(sql, [id.to_string()])?.pop()
        else {
            return Ok(None);
        };
        Ok(Some((self.known_entry(asked)?, ended.map(|at| self.known_entry(at)).transpose()?)))
    }

    /// An Audit Principal's key.
    pub fn auditor_key(&self, id: Name) -> Result<Option<PublicKey>, Error> {
        let key = self.one::<Vec<u8>>("SELECT key FROM auditors WHERE id = ?1", [id.as_str()])?;
        Ok(key.and_then(|key| Json::assume_canonical(&key).ok()?.decode().ok()))
    }

    /// The Audit Principals with alerts to be pushed, and where to.
    pub fn push_receivers(&self) -> Result<Vec<(String, String)>, Error> {
        self.all(
            "SELECT id, delivery_url FROM auditors WHERE delivery_url IS NOT NULL
            AND EXISTS (SELECT 1 FROM deliveries WHERE principal = id)",
            [],
        )
    }

    /// A principal's undelivered alerts, oldest first: all, or just the one with this id.
    pub fn deliveries(
        &self,
        principal: Name,
        alert_id: Option<&str>,
        limit: usize,
    ) -> Result<Vec<Delivery>, Error> {
        let sql = "SELECT alert_id, sequence FROM deliveries
            WHERE principal = ?1 AND (?2 IS NULL OR alert_id = ?2) ORDER BY sequence LIMIT ?3";
        let delivery = |(alert_id, sequence): (String, u64)| {
            let line = self.known_entry(sequence)?;
            let payload: Payload<'_> = Entry::from_line(&line)?.payload.decode()?;
            Ok(Delivery { alert_id, alert: payload.record.as_bytes().to_vec() })
        };
        self.all(sql, params![principal.as_str(), alert_id, limit])?
            .into_iter()
            .map(delivery)
            .collect()
    }
}
