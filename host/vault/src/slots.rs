//! The only place where a secret is stored under the master key.
//!
//! When SQLite rebalances a tree it can leave old copies of rows in the unused part of a page, even
//! with `secure_delete`. Slots are all of one size, are added only at the end and are never deleted,
//! so they never move, and overwriting one overwrites its only copy. Whatever else is secret is
//! encrypted under the secret in a slot.

use rusqlite::{Connection, OptionalExtension};

use crate::Error;
use crate::cipher::{NONCE, TAG};

pub(crate) type Wrapped = [u8; NONCE + 32 + TAG];

pub(crate) fn add(db: &Connection, wrapped: &Wrapped) -> Result<u64, Error> {
    let sql =
        "DELETE FROM spare_slots WHERE slot = (SELECT min(slot) FROM spare_slots) RETURNING slot";
    if let Some(slot) = db.prepare_cached(sql)?.query_row([], |row| row.get(0)).optional()? {
        return overwrite(db, slot, wrapped).map(|()| slot);
    }
    let sql = "INSERT INTO slots (wrapped) VALUES (?1) RETURNING slot";
    Ok(db.prepare_cached(sql)?.query_row([wrapped], |row| row.get(0))?)
}

pub(crate) fn overwrite(db: &Connection, slot: u64, wrapped: &Wrapped) -> Result<(), Error> {
    db.prepare_cached("UPDATE slots SET wrapped = ?2 WHERE slot = ?1")?.execute((slot, wrapped))?;
    Ok(())
}

pub(crate) fn clear(db: &Connection, slot: u64) -> Result<(), Error> {
    db.prepare_cached("INSERT INTO spare_slots VALUES (?1)")?.execute([slot])?;
    overwrite(db, slot, &[0; size_of::<Wrapped>()])
}
