use std::thread;

use gec_os::file::FileError;
use gec_records::Digest;
use gec_records::key::{Ed25519, KeyId};
use gec_records::merkle::{Range, leaf_hash};
use gec_records::scitt::{CoseError, Receipt, ReceiptError, Statement};
use gec_transparency::{
    Issuers, OpenError, Policy, RegisterError, Service, StoreError, Unavailable,
};
use tempfile::tempdir;

use crate::assert_refused;
use crate::fixtures::*;

struct Answering(Result<Option<Ed25519>, Unavailable>);

impl Issuers for Answering {
    fn key(&self, _: KeyId) -> Result<Option<Ed25519>, Unavailable> {
        self.0.clone()
    }
}

#[test]
fn every_leaf_has_a_receipt_at_every_size() {
    let directory = tempdir().unwrap();
    let service = open(directory.path(), service_key());
    let (mut tree, mut logged) = (Range::starting_at(0), Vec::new());
    for statement in (0..19).map(statement) {
        let (id, receipt) = service.register(&statement).unwrap();
        assert_eq!(id, Digest::of(&statement));
        tree.push(leaf_hash(&id.0)).unwrap();
        assert_eq!(check(&receipt, &statement, &service_key()), Ok(tree.root()));
        logged.push((id, statement));
        for (id, statement) in &logged {
            let receipt = service.receipt(*id).unwrap().unwrap();
            assert_eq!(check(&receipt, statement, &service_key()), Ok(tree.root()));
        }
    }
}

#[test]
fn a_receipt_names_the_service_its_key_and_the_subject() {
    let directory = tempdir().unwrap();
    let (_, receipt) = open(directory.path(), service_key()).register(&statement(7)).unwrap();
    let header = Receipt::parse(&receipt).unwrap().message.protected;
    assert_eq!(header.issuer, Some(SERVICE_URI));
    assert_eq!(header.key_id, Some(service_key().id().to_string().as_bytes()));
    assert_eq!(header.subject, Some(format!("urn:uuid:{}", uuid(7)).as_str()));
}

#[test]
fn a_statement_keeps_its_entry_whatever_its_unprotected_header() {
    let directory = tempdir().unwrap();
    let service = open(directory.path(), service_key());
    let first = service.register(&transparent(&statement(0), &[b"noise"])).unwrap();
    assert_eq!(service.register(&statement(0)).unwrap(), first);
    assert_eq!(service.size().unwrap(), 1);
    assert_eq!(service.statement(first.0).unwrap(), Some(statement(0)));
}

#[test]
fn the_tree_goes_on_after_a_restart_under_a_new_key() {
    let directory = tempdir().unwrap();
    let (first, _) = open(directory.path(), service_key()).register(&statement(0)).unwrap();
    let service = open(directory.path(), stranger());
    let (second, receipt) = service.register(&statement(1)).unwrap();

    let mut tree = Range::starting_at(0);
    [first, second].iter().try_for_each(|id| tree.push(leaf_hash(&id.0))).unwrap();
    assert_eq!(check(&receipt, &statement(1), &stranger()), Ok(tree.root()));
    assert_eq!(check(&receipt, &statement(1), &service_key()), Err(ReceiptError::NotIncluded));
    assert_eq!(service.keys(), [stranger().public(), service_key().public()]);
    drop(service);
    let keys = [service_key().public(), stranger().public()];
    assert_eq!(open(directory.path(), service_key()).keys(), keys);
}

#[test]
fn concurrent_and_repeated_registrations_each_get_one_entry() {
    let directory = tempdir().unwrap();
    let service = &open(directory.path(), service_key());
    thread::scope(|scope| {
        for worker in 0..8 {
            scope.spawn(move || {
                for statement in (0..10).map(|step| statement(worker / 2 * 10 + step)) {
                    let (_, receipt) = service.register(&statement).unwrap();
                    check(&receipt, &statement, &service_key()).unwrap();
                }
            });
        }
    });
    assert_eq!(service.size().unwrap(), 40);
}

#[test]
fn only_a_known_key_with_its_own_signature_registers() {
    let directory = tempdir().unwrap();
    let service = open(directory.path(), service_key());
    let unknown = signed(Statement { key_id: stranger().id(), ..draft(0) }, &stranger());
    assert_refused!(service.register(&unknown), RegisterError::UnknownIssuer(id) if id == stranger().id());
    let forged = signed(draft(0), &stranger());
    assert_refused!(service.register(&forged), RegisterError::Cose(CoseError::Signature));
    assert_eq!(service.size().unwrap(), 0);
    service.register(&statement(0)).unwrap();
}

#[test]
fn a_key_that_is_not_the_one_named_is_not_believed() {
    let directory = tempdir().unwrap();
    let policy = Policy::new(SERVICE_URI, Answering(Ok(Some(stranger().public()))));
    let service = open_under(directory.path(), service_key(), policy);
    let misnamed = signed(draft(0), &stranger());
    assert_refused!(service.register(&misnamed), RegisterError::UnknownIssuer(_));
    service
        .register(&signed(Statement { key_id: stranger().id(), ..draft(0) }, &stranger()))
        .unwrap();
}

#[test]
fn without_its_issuers_the_service_answers_only_for_what_it_has() {
    let directory = tempdir().unwrap();
    let first = open(directory.path(), service_key()).register(&statement(0)).unwrap();
    let policy = Policy::new(SERVICE_URI, Answering(Err(Unavailable("down".into()))));
    let service = open_under(directory.path(), service_key(), policy);
    assert_eq!(service.register(&statement(0)).unwrap(), first);
    assert_refused!(service.register(&statement(1)), RegisterError::Unavailable(_));
}

#[test]
fn a_log_has_one_writer_and_a_name() {
    let directory = tempdir().unwrap();
    let again =
        |uri: &str| Service::open(directory.path(), service_key(), Policy::new(uri, vec![]));
    let service = again(SERVICE_URI).unwrap();
    assert_refused!(again(SERVICE_URI), OpenError::File(FileError::Locked { .. }));
    drop(service);
    assert_refused!(again(""), OpenError::Uri);
    again(SERVICE_URI).unwrap();
}

#[test]
fn a_failed_commit_gives_no_receipt_and_leaves_no_trace() {
    let directory = tempdir().unwrap();
    let service = open_in_file(directory.path(), service_key());
    let database = rusqlite::Connection::open(directory.path().join("transparency.db")).unwrap();
    let fault = "CREATE TRIGGER fault BEFORE INSERT ON nodes BEGIN SELECT raise(FAIL, 'full'); END";
    database.execute_batch(fault).unwrap();
    assert_refused!(service.register(&statement(0)), RegisterError::Store(StoreError::Database(_)));
    assert_eq!(service.statement(Digest::of(&statement(0))).unwrap(), None);

    database.execute_batch("DROP TRIGGER fault").unwrap();
    let (_, receipt) = service.register(&statement(0)).unwrap();
    check(&receipt, &statement(0), &service_key()).unwrap();
}

#[test]
fn a_damaged_tree_is_not_signed() {
    let directory = tempdir().unwrap();
    let service = open_in_file(directory.path(), service_key());
    let [(id, _), _] = [0, 1].map(|number| service.register(&statement(number)).unwrap());
    service.receipt(id).unwrap().unwrap();
    let database = rusqlite::Connection::open(directory.path().join("transparency.db")).unwrap();
    database.execute_batch("UPDATE nodes SET hash = zeroblob(32) WHERE position = 1").unwrap();
    assert_refused!(service.receipt(id), StoreError::Damaged(0));
}

#[test]
fn a_log_does_not_begin_again_or_go_back_under_the_same_key() {
    let directory = tempdir().unwrap();
    let (store, older) = (directory.path().join("transparency.db"), directory.path().join("older"));
    let try_open = |key| {
        Service::open(directory.path(), key, Policy::new(SERVICE_URI, vec![issuer().public()]))
    };
    let register = |number| try_open(service_key()).unwrap().register(&statement(number)).unwrap();
    let is_lost = || matches!(try_open(service_key()), Err(OpenError::Store(StoreError::Lost(2))));
    register(0);
    std::fs::copy(&store, &older).unwrap();
    register(1);

    std::fs::remove_file(&store).unwrap();
    assert!(is_lost() && !store.exists());
    std::fs::copy(&older, &store).unwrap();
    assert!(is_lost());
    assert_eq!(try_open(stranger()).unwrap().size().unwrap(), 1);
}
