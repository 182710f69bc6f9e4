//! Rotation and revocation (ACGP-5 5.1, 5.2).
//!
//! One transaction makes the new key current. Each data key says what it is stored under, so the
//! rest can be done a page at a time, and taken up again after a crash.

use gec_records::envelope::DataKey;
use gec_records::event::Event;
use gec_records::event::privacy::{KeyOperation, KeyProvider, VaultKey, VaultKeyChanged};
use gec_records::json::Encode;
use gec_records::{Bytes, Time};
use rusqlite::{Connection, OptionalExtension, params};

use crate::cipher;
use crate::keys::{Row, binding, index, unindex};
use crate::{Error, Vault, slots};

pub const MASTER_DAYS: u64 = 90;
pub const INDEX_DAYS: u64 = 30;
/// Few enough that storing new keys is not kept waiting.
const PAGE: usize = 64;

pub(crate) struct Current {
    pub id: String,
    pub created_at: Time,
    pub due_at: Time,
    /// Of an index key, that of the master key which wraps it.
    pub provider: KeyProvider,
}

pub(crate) fn current(db: &Connection, key: VaultKey) -> Result<Option<Current>, Error> {
    let (days, sql) = match key {
        VaultKey::Master => {
            (MASTER_DAYS, "SELECT id, created_at, provider FROM masters WHERE state = 'current'")
        }
        VaultKey::Index => (
            INDEX_DAYS,
            "SELECT k.id, k.created_at, provider FROM index_keys k
             JOIN masters ON masters.id = master WHERE is_current",
        ),
    };
    let found = db.prepare_cached(sql)?.query_row([], |row| <(_, _, String)>::try_from(row));
    let Some((id, created_at, provider)) = found.optional()? else { return Ok(None) };
    let created_at = Time::from_millis(created_at);
    let due_at = created_at.plus_seconds(days * 86_400);
    Ok(Some(Current { id, created_at, due_at, provider: provider.parse()? }))
}

fn report(
    db: &Connection,
    (key, operation): (VaultKey, KeyOperation),
    id: &str,
    provider: KeyProvider,
    occurred_at: Time,
) -> Result<(), Error> {
    let changed = VaultKeyChanged { key, operation, key_id: id.parse()?, provider, occurred_at };
    db.execute(
        "INSERT INTO reports VALUES (NULL, ?1)",
        [Event::VaultKeyChanged(changed).to_json()],
    )?;
    Ok(())
}

fn all<T>(db: &Connection, sql: &str) -> Result<Vec<T>, Error>
where
    T: for<'r> TryFrom<&'r rusqlite::Row<'r>, Error = rusqlite::Error>,
{
    Ok(db.prepare(sql)?.query_map([], |row| T::try_from(row))?.collect::<Result<_, _>>()?)
}

impl Vault {
    /// Unwraps the index keys, and makes a current key of either kind if there is none to use.
    pub(crate) fn take_up_keys(&mut self, now: Time) -> Result<(), Error> {
        let sql = "SELECT id, master, wrapped FROM index_keys JOIN slots USING (slot)";
        for (id, master, wrapped) in all::<(String, String, Vec<u8>)>(&self.db, sql)? {
            let key = self.masters.unwrap(&master, &binding("index", id.as_bytes()), &wrapped)?;
            self.index_keys.extend(key.map(|key| (id, key)));
        }
        let id_of =
            |key| current(&self.db, key).map(|key| key.map(|key| key.id).unwrap_or_default());
        (self.master, self.index) = (id_of(VaultKey::Master)?, id_of(VaultKey::Index)?);
        if !self.masters.has(&self.master) {
            self.replace_master(now, &[])?;
        }
        // Whoever had a revoked master key has the index key too, and a crash must not spare it.
        let sql = "SELECT 1 FROM index_keys JOIN masters ON masters.id = master
            WHERE is_current AND state = 'revoking'";
        if !self.index_keys.contains_key(&self.index) || self.db.prepare(sql)?.exists([])? {
            self.replace_index(now)?;
        }
        let sql = "SELECT 1 FROM masters WHERE state = 'revoking'
            UNION ALL SELECT 1 FROM index_keys WHERE NOT is_current OR master != ?1
            UNION ALL SELECT 1 FROM keys WHERE index_key = ?2 AND master < ?1
            UNION ALL SELECT 1 FROM keys WHERE index_key = ?2 AND master > ?1";
        self.rewrapped = self.db.prepare(sql)?.exists([&self.master, &self.index])?.then_some(0);
        Ok(())
    }

    /// Starts the rotations that are due. A master key is also due if it is not with the provider
    /// that is configured.
    pub fn rotate_if_due(&mut self, now: Time) -> Result<(), Error> {
        let master = current(&self.db, VaultKey::Master)?;
        if master.is_none_or(|key| key.due_at <= now || key.provider != self.config.provider()) {
            self.replace_master(now, &[])?;
        }
        if current(&self.db, VaultKey::Index)?.is_none_or(|key| key.due_at <= now) {
            self.replace_index(now)?;
        }
        Ok(())
    }

    /// Starts a rotation of both keys. [`Self::rewrap`] does the rest.
    pub fn rotate(&mut self, now: Time) -> Result<(), Error> {
        self.replace_master(now, &[])?;
        self.replace_index(now)
    }

    /// As [`Self::rotate`], and [`Self::rewrap`] ends by destroying every earlier master key, so
    /// that no backup opens. Data keys that cannot be unwrapped stop it, unless they may be lost.
    pub fn revoke(&mut self, now: Time, abandon_unreadable: bool) -> Result<(), Error> {
        let unreadable = self.unreadable()?;
        if !unreadable.is_empty() && !abandon_unreadable {
            return Err(Error::Unreadable(unreadable.iter().map(|(_, count)| count).sum()));
        }
        let mut doomed = crate::master::in_directory(&self.config.master_dir)?;
        let sql = "SELECT id, provider FROM masters WHERE state != 'revoked'";
        for (id, provider) in all::<(String, String)>(&self.db, sql)? {
            doomed.push((id, provider.parse()?));
        }
        self.replace_master(now, &doomed)?;
        self.replace_index(now)
    }

    fn replace_master(&mut self, now: Time, doomed: &[(String, KeyProvider)]) -> Result<(), Error> {
        let (id, provider) = (self.masters.create()?, self.config.provider());
        let db = self.db.transaction()?;
        let old = current(&db, VaultKey::Master)?;
        db.execute("UPDATE masters SET state = 'archived' WHERE state = 'current'", [])?;
        let insert =
            "INSERT INTO masters VALUES (?1, ?2, ?3, ?4) ON CONFLICT DO UPDATE SET state = ?4";
        for (id, provider) in doomed {
            db.execute(insert, params![id, provider.as_str(), now.millis(), "revoking"])?;
        }
        db.execute(insert, params![id, provider.as_str(), now.millis(), "current"])?;
        report(&db, (VaultKey::Master, KeyOperation::Created), &id, provider, now)?;
        if let Some(old) = old.filter(|old| doomed.is_empty() && self.masters.has(&old.id)) {
            report(&db, (VaultKey::Master, KeyOperation::Archived), &old.id, old.provider, now)?;
        }
        db.commit()?;
        (self.master, self.rewrapped) = (id, Some(0));
        Ok(())
    }

    fn replace_index(&mut self, now: Time) -> Result<(), Error> {
        let (id, key) = (hex::encode(gec_os::random::<8>()), cipher::new_secret());
        let db = self.db.transaction()?;
        let wrapped = self.masters.wrap(&self.master, &binding("index", id.as_bytes()), &key)?;
        db.execute("UPDATE index_keys SET is_current = FALSE", [])?;
        let values = params![id, now.millis(), self.master, slots::add(&db, &wrapped)?];
        db.execute("INSERT INTO index_keys VALUES (?1, ?2, TRUE, ?3, ?4)", values)?;
        report(&db, (VaultKey::Index, KeyOperation::Created), &id, self.config.provider(), now)?;
        db.commit()?;
        self.index_keys.insert(id.clone(), key);
        (self.index, self.rewrapped) = (id, Some(0));
        Ok(())
    }

    /// Takes a rotation one step further, and returns whether there is more to do.
    pub fn rewrap(&mut self, now: Time) -> Result<bool, Error> {
        let Some(after) = self.rewrapped else { return Ok(false) };
        let rows = self.rows(
            "number > ?1 AND (master != ?2 OR index_key != ?3) ORDER BY number LIMIT ?4",
            params![after, self.master, self.index, PAGE],
        )?;
        let db = self.db.transaction()?;
        for Row { stored, slot, secret } in &rows {
            let Some((secret, line)) = secret.as_ref().zip(stored.line.as_ref()) else { continue };
            let wrapped =
                self.masters.wrap(&self.master, &binding("data", &stored.id.0), secret)?;
            slots::overwrite(&db, *slot, &wrapped)?;
            db.prepare_cached("UPDATE keys SET master = ?2, index_key = ?3 WHERE number = ?1")?
                .execute(params![stored.number, self.master, self.index])?;
            unindex(&db, stored.number)?;
            index(&db, &DataKey::from_line(line)?, stored.number, &self.index_keys[&self.index])?;
        }
        db.commit()?;
        if rows.is_empty() {
            self.finish_rotation(now)?;
        }
        self.rewrapped = rows.last().map(|row| row.stored.number);
        Ok(self.rewrapped.is_some())
    }

    fn finish_rotation(&mut self, now: Time) -> Result<(), Error> {
        // Whatever is still under a revoked key could not be unwrapped, and now never will be.
        let sql = "SELECT keys.id FROM masters CROSS JOIN keys ON masters.id = master
            WHERE state = 'revoking'";
        let lost: Vec<_> = all(&self.db, sql)?.into_iter().map(|(id,)| Bytes(id)).collect();
        self.destroy(&lost)?;
        self.retire_index_keys(now)?;
        self.flush()?;
        let sql = "SELECT id, provider FROM masters WHERE state = 'revoking'";
        for (id, provider) in all::<(String, String)>(&self.db, sql)? {
            let provider = provider.parse()?;
            let is_destroyed = self.masters.destroy(&id, provider)?;
            let db = self.db.transaction()?;
            let state = if is_destroyed { "revoked" } else { "archived" };
            db.execute("UPDATE masters SET state = ?2 WHERE id = ?1", [&id, state])?;
            if is_destroyed {
                report(&db, (VaultKey::Master, KeyOperation::Revoked), &id, provider, now)?;
            } else {
                tracing::warn!("master key {id} is in an HSM that is not configured, and remains");
            }
            db.commit()?;
        }
        Ok(())
    }

    /// Destroys the old index keys that nothing is indexed under, and rewraps the others.
    fn retire_index_keys(&mut self, now: Time) -> Result<(), Error> {
        let db = self.db.transaction()?;
        let sql = "SELECT k.id, slot, provider,
                is_current OR EXISTS (SELECT 1 FROM keys WHERE index_key = k.id)
            FROM index_keys k JOIN masters ON masters.id = k.master";
        let index_keys = all::<(String, u64, String, bool)>(&db, sql)?;
        for (id, slot, provider, is_needed) in &index_keys {
            if !is_needed {
                db.execute("DELETE FROM index_keys WHERE id = ?1", [id])?;
                slots::clear(&db, *slot)?;
                report(&db, (VaultKey::Index, KeyOperation::Revoked), id, provider.parse()?, now)?;
            } else if let Some(key) = self.index_keys.get(id) {
                let bound = binding("index", id.as_bytes());
                slots::overwrite(&db, *slot, &self.masters.wrap(&self.master, &bound, key)?)?;
                db.execute("UPDATE index_keys SET master = ?2 WHERE id = ?1", [id, &self.master])?;
            }
        }
        db.commit()?;
        self.index_keys.retain(|id, _| index_keys.iter().any(|key| key.0 == *id && key.3));
        Ok(())
    }
}
