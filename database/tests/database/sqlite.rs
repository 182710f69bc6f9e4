use gec_database::{DatabaseError, open};
use rusqlite::Connection;
use tempfile::tempdir;

use crate::assert_refused;

const FIRST: &str = "CREATE TABLE a (n INTEGER); INSERT INTO a VALUES (1)";
const SECOND: &str = "INSERT INTO a VALUES (2)";

fn number(connection: &Connection, sql: &str) -> i64 {
    connection.query_row(sql, [], |row| row.get(0)).unwrap()
}

#[test]
fn each_migration_runs_once_and_commits_are_synced() {
    let directory = tempdir().unwrap();
    let path = directory.path().join("db");
    open(&path, &[FIRST]).unwrap();
    open(&path, &[FIRST, SECOND]).unwrap();
    let connection = open(&path, &[FIRST, SECOND]).unwrap();
    assert_eq!(number(&connection, "SELECT sum(n) FROM a"), 3);
    assert_eq!(number(&connection, "PRAGMA synchronous"), 2);
    assert_eq!(number(&connection, "SELECT journal_mode = 'wal' FROM pragma_journal_mode"), 1);
}

#[test]
fn a_newer_database_is_refused() {
    let directory = tempdir().unwrap();
    let path = directory.path().join("db");
    open(&path, &[FIRST, SECOND]).unwrap();
    assert_refused!(open(&path, &[FIRST]), DatabaseError::Newer { found: 2, supported: 1, .. });
}

#[test]
fn a_failed_migration_changes_nothing() {
    let directory = tempdir().unwrap();
    let path = directory.path().join("db");
    open(&path, &[FIRST]).unwrap();
    let broken = open(&path, &[FIRST, SECOND, "INSERT INTO missing VALUES (1)"]);
    assert_refused!(broken, DatabaseError::Migration { version: 3, .. });
    assert_eq!(number(&open(&path, &[FIRST]).unwrap(), "SELECT sum(n) FROM a"), 1);
}

#[test]
fn a_file_that_is_no_database_is_named() {
    let directory = tempdir().unwrap();
    let text = directory.path().join("notes.txt");
    std::fs::write(&text, "words ".repeat(100)).unwrap();
    assert_refused!(open(&text, &[FIRST]), DatabaseError::Open { path, .. } if path == text);
}
