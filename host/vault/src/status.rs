//! What the vault holds, for an operator or a compliance report. It tells nothing secret.

use std::collections::BTreeMap;

use gec_database as database;
use gec_records::Time;
use gec_records::envelope::Purpose;
use gec_records::event::privacy::VaultKey;
use rusqlite::OptionalExtension;
use serde::Serialize;

use crate::master::Masters;
use crate::rotation::current;
use crate::{Config, Error, MIGRATIONS, keys};

#[derive(Debug, Clone, Serialize)]
pub struct Status {
    /// Where the current master key is: `FILE` or `PKCS11`.
    pub provider: &'static str,
    /// Both are None until the host first starts.
    pub master: Option<KeyAge>,
    pub index: Option<KeyAge>,
    pub archived_masters: u64,
    /// How many data keys there are for each purpose.
    pub keys: BTreeMap<&'static str, u64>,
    /// When the oldest key of personal data was made, in RFC 3339.
    pub oldest_personal_data_key: Option<String>,
    pub oldest_personal_data_days: Option<u64>,
    /// Data keys that a rotation has yet to reach.
    pub awaiting_rewrap: u64,
    /// Data keys whose master key is missing, and the ids of those.
    pub unreadable: u64,
    pub missing_masters: Vec<String>,
    /// Key operations that have yet to reach the log.
    pub unreported: u64,
}

#[derive(Debug, Clone, Serialize)]
pub struct KeyAge {
    pub id: String,
    /// Both in RFC 3339.
    pub created_at: String,
    pub rotates_at: String,
    pub age_days: u64,
    pub is_overdue: bool,
}

impl Config {
    /// If this vault has nothing to do with the `other`: how many data keys it holds.
    pub fn keys_if_unrelated_to(&self, other: &Self) -> Result<Option<u64>, Error> {
        if !(self.database().exists() && other.database().exists()) {
            return Ok(None);
        }
        let db = database::open(self.database(), MIGRATIONS)?;
        db.execute("ATTACH ?1 AS other", [other.database().to_string_lossy()])?;
        let sql = "SELECT (SELECT count(*) FROM main.keys)
            WHERE NOT EXISTS (SELECT 1 FROM main.masters JOIN other.masters USING (id))";
        Ok(db.query_row(sql, [], |row| row.get(0)).optional()?)
    }
}

impl Status {
    /// Changes no key, so the host may be running.
    pub fn read(config: &Config, now: Time) -> Result<Self, Error> {
        let db = if config.database().exists() {
            database::open(config.database(), MIGRATIONS)?
        } else {
            let empty = rusqlite::Connection::open_in_memory()?;
            MIGRATIONS.iter().try_for_each(|sql| empty.execute_batch(sql)).map(|()| empty)?
        };
        let days = |since| now.seconds_since(since) / 86_400;
        let age = |key| {
            Ok::<_, Error>(current(&db, key)?.map(|key| KeyAge {
                id: key.id,
                created_at: key.created_at.to_string(),
                rotates_at: key.due_at.to_string(),
                age_days: days(key.created_at),
                is_overdue: key.due_at <= now,
            }))
        };
        let count = |rows: &str| {
            db.query_row(&format!("SELECT count(*) FROM {rows}"), [], |row| row.get::<_, u64>(0))
        };
        let for_purpose = |purpose: &Purpose| {
            count(&format!("keys WHERE purpose = '{purpose}'")).map(|n| (purpose.as_str(), n))
        };
        let sql = "SELECT min(created_at) FROM keys WHERE purpose = 'PERSONAL_DATA'";
        let oldest =
            db.query_row(sql, [], |row| row.get::<_, Option<_>>(0))?.map(Time::from_millis);
        let missing = keys::unreadable(&db, &Masters::load(config, &db)?)?;
        let unreadable = missing.iter().map(|(_, count)| count).sum();
        let stale = count(
            "keys WHERE master NOT IN (SELECT id FROM masters WHERE state = 'current')
                OR index_key NOT IN (SELECT id FROM index_keys WHERE is_current)",
        )?;
        let provider =
            current(&db, VaultKey::Master)?.map_or(config.provider(), |key| key.provider);
        Ok(Self {
            provider: provider.as_str(),
            master: age(VaultKey::Master)?,
            index: age(VaultKey::Index)?,
            archived_masters: count("masters WHERE state IN ('archived', 'revoking')")?,
            keys: Purpose::ALL.iter().map(for_purpose).collect::<Result<_, _>>()?,
            oldest_personal_data_key: oldest.map(|time| time.to_string()),
            oldest_personal_data_days: oldest.map(days),
            awaiting_rewrap: stale.saturating_sub(unreadable),
            unreadable,
            missing_masters: missing.into_iter().map(|(id, _)| id).collect(),
            unreported: count("reports")?,
        })
    }
}
