//! Storing, finding and destroying data keys.

use std::ops::RangeInclusive;

use gec_records::entry::lines;
use gec_records::envelope::{DataKey, DataKeyId, Purpose, SubjectTag};
use gec_records::{Bytes, Time};
use rusqlite::{Connection, OptionalExtension, Params, params};

use crate::cipher::{self, Plain, Secret};
use crate::master::Masters;
use crate::{Error, Vault, erased, slots};

/// What the vault has of a data key.
pub struct Stored {
    /// Rises with each key that is stored.
    pub number: u64,
    pub id: DataKeyId,
    pub created_at: Time,
    pub sequence: u64,
    /// As the enclave wrote it. None if its master key is missing, or it is damaged.
    pub line: Option<Plain>,
}

pub enum Found {
    Readable(Plain),
    /// The vault has it, and cannot unwrap it.
    Unreadable,
    Absent,
}

pub(crate) struct Row {
    pub stored: Stored,
    pub slot: u64,
    pub secret: Option<Secret>,
}

/// What ties a wrapped secret to its key.
pub(crate) fn binding(kind: &str, id: &[u8]) -> Vec<u8> {
    [b"gec-vault/v1 ", kind.as_bytes(), b" ", id].concat()
}

pub(crate) fn index(
    db: &Connection,
    key: &DataKey<'_>,
    number: u64,
    under: &Secret,
) -> Result<(), Error> {
    let mut insert = db.prepare_cached("INSERT OR IGNORE INTO subjects VALUES (?1, ?2)")?;
    for subject in key.subjects.iter() {
        insert.execute((cipher::mac(under, subject), number))?;
    }
    Ok(())
}

pub(crate) fn unindex(db: &Connection, number: u64) -> Result<(), Error> {
    db.prepare_cached("DELETE FROM subjects WHERE number = ?1")?.execute([number])?;
    Ok(())
}

/// The master keys that are missing, each with how many data keys it wraps.
pub(crate) fn unreadable(db: &Connection, masters: &Masters) -> Result<Vec<(String, u64)>, Error> {
    let (mut select, mut missing) = (db.prepare_cached("SELECT id FROM masters")?, Vec::new());
    for id in select.query_map([], |row| row.get::<_, String>(0))? {
        let id = id?;
        if !masters.has(&id) {
            let sql = "SELECT count(*) FROM keys
                WHERE index_key IN (SELECT id FROM index_keys) AND master = ?1";
            let count = db.prepare_cached(sql)?.query_row([&id], |row| row.get(0))?;
            missing.extend((count > 0).then_some((id, count)));
        }
    }
    Ok(missing)
}

impl Vault {
    /// Returns once the keys, one a line, are durable. It takes all of them or none.
    pub fn store(&mut self, keys: &[u8]) -> Result<(), Error> {
        let db = self.db.transaction()?;
        for line in lines(keys) {
            let key = DataKey::from_line(line)?;
            let (id, secret) = (key.id(), cipher::new_secret());
            let bound = binding("data", &id.0);
            let slot = slots::add(&db, &self.masters.wrap(&self.master, &bound, &secret)?)?;
            let sql =
                "INSERT INTO keys VALUES (NULL, ?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8) RETURNING number";
            let values = params![
                id.0,
                key.purpose.as_str(),
                key.created_at.millis(),
                key.sequence,
                self.master,
                self.index,
                slot,
                cipher::seal(&secret, &bound, line),
            ];
            let number = db.prepare_cached(sql)?.query_row(values, |row| row.get(0))?;
            index(&db, &key, number, &self.index_keys[&self.index])?;
        }
        Ok(db.commit()?)
    }

    pub(crate) fn rows(&self, condition: &str, values: impl Params) -> Result<Vec<Row>, Error> {
        let mut select = self.db.prepare_cached(&format!(
            "SELECT number, id, created_at, sequence, master, slot, wrapped, line
             FROM keys JOIN slots USING (slot) WHERE {condition}"
        ))?;
        type Columns = (u64, [u8; 16], u64, u64, String, u64, Vec<u8>, Vec<u8>);
        let rows = select.query_map(values, |row| Columns::try_from(row))?.map(|row| {
            let (number, id, created_at, sequence, master, slot, wrapped, line) = row?;
            let (bound, created_at) = (binding("data", &id), Time::from_millis(created_at));
            let secret = self.masters.unwrap(&master, &bound, &wrapped)?;
            let line = secret.as_ref().and_then(|secret| cipher::open(secret, &bound, &line));
            Ok(Row {
                stored: Stored { number, id: Bytes(id), created_at, sequence, line },
                slot,
                secret,
            })
        });
        rows.collect()
    }

    fn select(&self, condition: &str, values: impl Params) -> Result<Vec<Stored>, Error> {
        Ok(self.rows(condition, values)?.into_iter().map(|row| row.stored).collect())
    }

    pub fn has(&self, id: DataKeyId) -> Result<bool, Error> {
        Ok(self.db.prepare_cached("SELECT 1 FROM keys WHERE id = ?1")?.exists([id.0])?)
    }

    pub fn find(&self, id: DataKeyId) -> Result<Found, Error> {
        let stored = self.select("id = ?1", [id.0])?.pop();
        Ok(stored.map_or(Found::Absent, |key| key.line.map_or(Found::Unreadable, Found::Readable)))
    }

    /// The keys for a purpose that were made by `latest`, oldest first, from the one behind `after`.
    pub fn for_purpose(
        &self,
        purpose: Purpose,
        latest: Time,
        after: Option<&Stored>,
        limit: u32,
    ) -> Result<Vec<Stored>, Error> {
        let (time, number) = after.map_or((0, 0), |key| (key.created_at.millis(), key.number));
        self.select(
            "purpose = ?1 AND created_at <= ?2 AND (created_at, number) > (?3, ?4)
             ORDER BY created_at, number LIMIT ?5",
            params![purpose.as_str(), latest.millis(), time, number, limit],
        )
    }

    /// The sequence and id of each key for a purpose, among those of some entries. It unwraps none.
    pub fn list(
        &self,
        purpose: Purpose,
        sequences: RangeInclusive<u64>,
    ) -> Result<Vec<(u64, DataKeyId)>, Error> {
        let sql = "SELECT sequence, id FROM keys WHERE purpose = ?1 AND sequence BETWEEN ?2 AND ?3";
        let last = i64::try_from(*sequences.end()).unwrap_or(i64::MAX);
        let mut select = self.db.prepare_cached(sql)?;
        let rows = select.query_map((purpose.as_str(), sequences.start(), last), |row| {
            Ok((row.get(0)?, Bytes(row.get(1)?)))
        })?;
        Ok(rows.collect::<Result<_, _>>()?)
    }

    /// The keys of envelopes that name a subject, up to the entry at `last`, from the one behind
    /// `after`.
    pub fn of_subject(
        &self,
        subject: SubjectTag,
        last: u64,
        after: Option<&Stored>,
        limit: u32,
    ) -> Result<Vec<Stored>, Error> {
        let mut found = Vec::new();
        // During a rotation, some are indexed under each.
        for index_key in self.index_keys.values() {
            found.extend(self.select(
                "number IN (SELECT number FROM subjects JOIN keys USING (number)
                    WHERE mac = ?1 AND subjects.number > ?2 AND sequence <= ?3
                      AND purpose NOT IN ('HOLD', 'ERASURE') ORDER BY subjects.number LIMIT ?4)",
                params![
                    cipher::mac(index_key, subject),
                    after.map_or(0, |key| key.number),
                    last,
                    limit
                ],
            )?);
        }
        found.sort_by_key(|key| key.number);
        found.truncate(limit as usize);
        Ok(found)
    }

    /// How many keys of personal data [`Self::of_subject`] cannot find, whoever they name, because
    /// their index key cannot be unwrapped.
    pub fn unsearchable(&self) -> Result<u64, Error> {
        let (mut select, mut count) = (self.db.prepare_cached("SELECT id FROM index_keys")?, 0);
        for id in select.query_map([], |row| row.get::<_, String>(0))? {
            let id = id?;
            if !self.index_keys.contains_key(&id) {
                let sql = "SELECT count(*) FROM keys
                    WHERE index_key = ?1 AND purpose IN ('PERSONAL_DATA', 'PSEUDONYM', 'MEMBER')";
                count += self.db.query_row(sql, [id], |row| row.get::<_, u64>(0))?;
            }
        }
        Ok(count)
    }

    /// The master keys that are missing, each with how many data keys it wraps.
    pub fn unreadable(&self) -> Result<Vec<(String, u64)>, Error> {
        unreadable(&self.db, &self.masters)
    }

    /// As [`Self::destroy`], and a backup that holds the keys loses them when it is restored.
    pub fn erase(&mut self, ids: &[DataKeyId]) -> Result<(), Error> {
        if !ids.is_empty() {
            erased::append(&self.config.master_dir, &self.master, ids)?;
        }
        self.destroy(ids)
    }

    /// Returns once none of the vault's files holds the keys. Those that it lacks are passed over.
    pub fn destroy(&mut self, ids: &[DataKeyId]) -> Result<(), Error> {
        if ids.is_empty() {
            return Ok(());
        }
        self.delete(ids).and_then(|()| self.flush())
    }

    pub(crate) fn delete(&mut self, ids: &[DataKeyId]) -> Result<(), Error> {
        let db = self.db.transaction()?;
        for id in ids {
            let sql = "DELETE FROM keys WHERE id = ?1 RETURNING number, slot";
            let found = db.prepare_cached(sql)?.query_row([id.0], |row| row.try_into());
            if let Some((number, slot)) = found.optional()? {
                unindex(&db, number)?;
                slots::clear(&db, slot)?;
            }
        }
        Ok(db.commit()?)
    }
}
