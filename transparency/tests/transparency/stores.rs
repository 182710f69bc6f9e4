//! The log on PostgreSQL, and the way there from a file of version 1.

use std::thread;

use gec_database::DatabaseError;
use gec_records::Digest;
use gec_records::merkle::{Range, leaf_hash};
use gec_transparency::{OpenError, Policy, Service, StoreError};
use tempfile::tempdir;

use crate::assert_refused;
use crate::cluster::{Cluster, Database};
use crate::fixtures::*;

fn open_on(database: &Database) -> Service {
    let policy = Policy::new(SERVICE_URI, vec![issuer().public()]);
    Service::open_on(tempdir().unwrap(), Some(&database.server()), service_key(), policy).unwrap()
}

#[test]
fn services_that_share_a_database_sign_only_roots_of_one_tree() {
    let database = Cluster::shared().database(tempdir().unwrap().path());
    let signed: Vec<Digest> = thread::scope(|scope| {
        let database = &database;
        let workers = [0, 1, 2, 3].map(|worker| {
            scope.spawn(move || {
                let service = open_on(database);
                let statements = (0..20).map(|step| statement(worker * 10 + step));
                let register = |statement: Vec<u8>| {
                    check(&service.register(&statement).unwrap().1, &statement, &service_key())
                };
                statements.map(register).map(Result::unwrap).collect::<Vec<_>>()
            })
        });
        workers.into_iter().flat_map(|worker| worker.join().unwrap()).collect()
    });
    let (mut tree, mut roots) = (Range::starting_at(0), Vec::new());
    let sql = "SELECT id FROM gec_transparency.entries ORDER BY leaf_index";
    for row in database.connect().all(sql, ()).unwrap() {
        tree.push(leaf_hash(&row.get::<[u8; 32]>(0).unwrap())).unwrap();
        roots.push(tree.root());
    }
    assert_eq!(roots.len(), 50);
    assert!(signed.iter().all(|root| roots.contains(root)));

    let damage = "UPDATE gec_transparency.nodes SET hash = sha256(hash) WHERE height = 0";
    database.connect().script(damage).unwrap();
    assert_refused!(open_on(&database).receipt(Digest::of(&statement(0))), StoreError::Damaged(_));
}

#[test]
fn a_file_of_version_1_opens_and_moves_with_its_tree_and_keys() {
    let directory = tempdir().unwrap();
    open_in_file(directory.path(), stranger()).register(&statement(0)).unwrap();
    let (id, receipt) =
        open_in_file(directory.path(), service_key()).register(&statement(1)).unwrap();
    let path = directory.path().join("transparency.db");
    let downgrade = "ALTER TABLE keys DROP COLUMN rank; PRAGMA user_version = 1";
    let file = rusqlite::Connection::open(&path).unwrap();
    file.execute("UPDATE entries SET statement = ?1 WHERE leaf_index = 1", [statement(1)]).unwrap();
    file.execute_batch(downgrade).unwrap();
    drop(file);
    let before = std::fs::read(&path).unwrap();

    let database = Cluster::shared().database(directory.path());
    let copy = || Service::copy_store(directory.path(), &database.server());
    assert_eq!([copy().unwrap(), copy().unwrap()], [7, 7]);
    assert!(std::fs::read(&path).unwrap() == before);
    for service in [open_on(&database), open_in_file(directory.path(), service_key())] {
        assert_eq!(service.receipt(id).unwrap().as_ref(), Some(&receipt));
        assert_eq!(service.statement(id).unwrap(), Some(statement(1)));
        assert_eq!(service.keys(), [service_key().public(), stranger().public()]);
    }
    assert_refused!(copy(), OpenError::Database(DatabaseError::InUse { .. }));
}
