//! Reads from the index.

use gec_records::entry::{Entry, Payload};
use gec_records::json::Json;
use gec_records::key::{Ed25519, PublicKey};
use gec_records::request::{Collection, Query};
use gec_records::{Digest, Name, Uuid};
use rusqlite::types::FromSql;
use rusqlite::{OptionalExtension, Params, named_params, params};

use super::Store;
use crate::Error;

/// A page of rows ends early once it is this large.
const PAGE_BYTES: usize = 16 << 20;

/// An alert that has yet to reach one of its addressees.
pub(crate) struct Delivery {
    pub alert_id: String,
    pub alert: Vec<u8>,
}

impl Store {
    fn one<T: FromSql>(&self, sql: &str, values: impl Params) -> Result<Option<T>, Error> {
        Ok(self.0.prepare_cached(sql)?.query_row(values, |row| row.get(0)).optional()?)
    }

    fn all<A: FromSql, B: FromSql>(
        &self,
        sql: &str,
        values: impl Params,
    ) -> Result<Vec<(A, B)>, Error> {
        let mut statement = self.0.prepare_cached(sql)?;
        Ok(statement
            .query_map(values, |row| Ok((row.get(0)?, row.get(1)?)))?
            .collect::<Result<_, _>>()?)
    }

    pub fn entry(&self, sequence: u64) -> Result<Option<Vec<u8>>, Error> {
        self.one("SELECT line FROM entries WHERE sequence = ?1", [sequence])
    }

    pub fn request_entry(&self, hash: Digest) -> Result<Option<Vec<u8>>, Error> {
        self.one(
            "SELECT line FROM requests JOIN entries USING (sequence) WHERE hash = ?1",
            [hash.0],
        )
    }

    /// The `SAR_GENERATED` entry of a session.
    pub fn generated_entry(&self, session: Uuid) -> Result<Option<Vec<u8>>, Error> {
        self.one(
            "SELECT line FROM sessions JOIN entries ON sequence = generated WHERE id = ?1",
            [session.to_string()],
        )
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

    /// Hands over the payloads that a closing session's SAR is built from.
    pub fn summarised_payloads(
        &self,
        session: u64,
        mut take: impl FnMut(&[u8]),
    ) -> Result<(), Error> {
        let sql = "SELECT event_type, line FROM entries
            WHERE session = ?1 AND sequence <= (SELECT closing FROM sessions WHERE number = ?1) ORDER BY sequence";
        let mut statement = self.0.prepare_cached(sql)?;
        let mut rows = statement.query([session])?;
        while let Some(row) = rows.next()? {
            if row.get::<_, String>(0)?.parse::<gec_records::event::EventType>()?.is_summarised() {
                take(Entry::from_line(&row.get::<_, Vec<u8>>(1)?)?.payload.as_bytes());
            }
        }
        Ok(())
    }

    /// Audits and packages that are not finished, each with the entry that asked for it.
    pub fn pending_jobs(&self) -> Result<Vec<(String, Vec<u8>)>, Error> {
        self.all("SELECT id, line FROM jobs JOIN entries USING (sequence) WHERE finished IS NULL ORDER BY sequence", [])
    }

    /// The entry that asked for a job, and the one that ended it.
    #[allow(clippy::type_complexity)]
    pub fn job(&self, id: Uuid) -> Result<Option<(Vec<u8>, Option<Vec<u8>>)>, Error> {
        let sql = "SELECT asked.line, ended.line FROM jobs JOIN entries asked USING (sequence)
            LEFT JOIN entries ended ON ended.sequence = finished WHERE id = ?1";
        Ok(self.all(sql, [id.to_string()])?.pop())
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
        let sql = "SELECT alert_id, line FROM deliveries JOIN entries USING (sequence)
            WHERE principal = ?1 AND (?2 IS NULL OR alert_id = ?2) ORDER BY sequence LIMIT ?3";
        let delivery = |(alert_id, line): (String, Vec<u8>)| {
            let payload: Payload<'_> = Entry::from_line(&line)?.payload.decode()?;
            Ok(Delivery { alert_id, alert: payload.record.as_bytes().to_vec() })
        };
        self.all(sql, params![principal.as_str(), alert_id, limit])?
            .into_iter()
            .map(delivery)
            .collect()
    }

    /// Runs a query that the enclave has authorised. Each row is a log entry, or for a SAR
    /// `{"entry", "sar"}`.
    pub fn page(&self, query: &Query) -> Result<Vec<Vec<u8>>, Error> {
        let (from, body) = match query.collection {
            Collection::Entries | Collection::Sessions | Collection::Escalations => {
                ("entries", "NULL")
            }
            Collection::Ales => ("ales CROSS JOIN entries USING (sequence)", "NULL"),
            Collection::Rationale => ("rationale CROSS JOIN entries USING (sequence)", "NULL"),
            Collection::Sars => ("attachments CROSS JOIN entries USING (sequence)", "body"),
        };
        let by_session =
            query.scope.0.is_some() || query.session_id.0.is_some() || query.agent_id.0.is_some();
        // A PRD belongs to no session, and governs all of them.
        let sessionless = match query.collection {
            Collection::Sars => "FALSE",
            Collection::Rationale => "session IS NULL",
            _ if by_session => "FALSE",
            _ => "session IS NULL",
        };
        // Naming the session outright lets SQLite use its index on it.
        let one_session = match query.session_id.0 {
            Some(_) => "session = (SELECT number FROM sessions WHERE id = :id)",
            None => ":id IS NULL",
        };
        let sql = format!(
            "SELECT line, {body} FROM {from} LEFT JOIN sessions ON number = session
             WHERE sequence >= :from AND (:type IS NULL OR event_type = :type) AND {one_session}
               AND ({sessionless} OR (number BETWEEN :first AND :last AND opened_at BETWEEN :since AND :until
                    AND (:so_type IS NULL OR so_type_id = :so_type) AND (:owner IS NULL OR owner = :owner)))
             ORDER BY sequence LIMIT :limit"
        );
        let scope = query.scope.0.unwrap_or_default();
        let (numbers, times) = (scope.numbers(), scope.times());
        let mut statement = self.0.prepare_cached(&sql)?;
        let mut rows = statement.query(named_params! {
            ":from": query.from_sequence.0.unwrap_or(0),
            ":type": query.event_type.0.map(|kind| kind.as_str()),
            ":id": query.session_id.0.map(|id| id.to_string()),
            ":first": numbers.start(),
            ":last": i64::try_from(*numbers.end()).unwrap_or(i64::MAX),
            ":since": times.start().millis(),
            ":until": times.end().millis(),
            ":so_type": scope.so_type_filter.map(|name| name.to_string()),
            ":owner": query.agent_id.0.map(|name| name.to_string()),
            ":limit": query.limit.0.unwrap_or(0),
        })?;
        let (mut page, mut bytes) = (Vec::new(), 0);
        while let Some(row) = rows.next()?.filter(|_| bytes < PAGE_BYTES) {
            let row = match (row.get::<_, Vec<u8>>(0)?, row.get::<_, Option<Vec<u8>>>(1)?) {
                (line, Some(sar)) => {
                    [br#"{"entry":"#, &line[..], br#","sar":"#, &sar, b"}"].concat()
                }
                (line, None) => line,
            };
            bytes += row.len();
            page.push(row);
        }
        Ok(page)
    }
}
