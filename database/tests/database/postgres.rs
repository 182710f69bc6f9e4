use std::os::unix::fs::{MetadataExt, chown};

use gec_database::{Bulk, Database, DatabaseError, Schema, Server, ValueRef, Writes};
use gec_transport::tls;
use tempfile::tempdir;

use crate::assert_refused;
use crate::cluster::{Cluster, connect};

const FIRST: &str = "CREATE TABLE a (n INTEGER, t TEXT, b BLOB) STRICT; INSERT INTO a VALUES (1)";
const SECOND: &str = "INSERT INTO a VALUES (2)";
const OLD: Schema = Schema { name: "test", migrations: &[FIRST] };
const NEW: Schema = Schema { name: "test", migrations: &[FIRST, SECOND] };

#[test]
fn each_migration_runs_once_however_many_start_together() {
    let database = Cluster::shared().database(tempdir().unwrap().path());
    let server = database.server();
    for schema in [OLD, NEW] {
        std::thread::scope(|scope| {
            (0..4).for_each(|_| _ = scope.spawn(|| drop(schema.connect(&server).unwrap())));
        });
    }
    let broken = Schema { name: "test", migrations: &[FIRST, SECOND, SECOND, "SELECT missing"] };
    assert_refused!(broken.connect(&server), DatabaseError::Server { .. });
    assert_eq!(database.number("SELECT count(*) FROM test.a"), 2);
    assert_refused!(OLD.connect(&server), DatabaseError::Newer { found: 2, supported: 1, .. });
}

#[test]
fn a_lost_connection_commits_nothing_and_is_replaced() {
    let database = Cluster::shared().database(tempdir().unwrap().path());
    let store = Database::on_server(&database.server(), &OLD).unwrap();
    let cut = || {
        let sql = "SELECT pg_terminate_backend(pid, 60000) FROM pg_stat_activity
            WHERE datname = current_database() AND pid <> pg_backend_pid()";
        database.connect().script(sql)
    };
    let interrupted = store.write(Writes::Anything, |to| to.script(SECOND).and_then(|()| cut()));
    assert_refused!(interrupted, DatabaseError::Server { .. });
    store.write(Writes::Anything, |to| to.script(SECOND)).unwrap();
    cut().unwrap();
    assert_eq!(store.read(|from| from.value("SELECT count(*) FROM a", ())).unwrap(), Some(2));
    tokio::runtime::Runtime::new().unwrap().block_on(async { drop(store) });
}

#[test]
fn text_and_bytes_come_through_a_copy_unchanged() {
    let database = Cluster::shared().database(tempdir().unwrap().path());
    let connection = OLD.connect(&database.server()).unwrap();
    let (text, bytes) = ("\\N\t\\.\r\n\\u0000 '\" ? é", [0, b'\\', b'\n', 255]);
    let mut bulk = Bulk::default();
    bulk.push(&[ValueRef::Integer(7), text.into(), bytes[..].into()]);
    bulk.send(&connection, "a").unwrap();
    let found = connection.value("SELECT n FROM a WHERE t = ? AND b = ?", (text, bytes));
    assert_eq!(found.unwrap(), Some(7));
}

#[test]
fn no_error_shows_a_password() {
    let missing = tempdir().unwrap();
    let socket = format!("host={}", missing.path().display());
    for url in [
        format!("postgresql://gec:hunter2@/gec?{socket}"),
        format!("postgresql:///gec?{socket}&password=hunter2"),
        format!("postgresql://gec:a@hunter2@/gec?{socket}"),
        format!("postgresql://gec:hunter2/@/gec?{socket}"),
        format!("postgresql://gec:hunter2@/gec?{socket}&sslmode=maybe"),
        format!("postgresql://gec:hunter2@/gec?{socket}&colour=red"),
        "postgresql://gec:hunter2@/gec".into(),
        "mysql://gec:hunter2@/gec".into(),
    ] {
        let error = connect(&url).err().unwrap();
        assert!(!format!("{error} {error:?}").contains("hunter2"), "{error}");
    }
}

#[test]
fn a_server_is_believed_only_under_its_own_authority_and_name() {
    let cluster = Cluster::start();
    let port = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
    let (own, other) = (cluster.directory().join("tls"), cluster.directory().join("other"));
    let files = tls::generate(&own, &["127.0.0.1"]).unwrap();
    tls::generate(&other, &["127.0.0.1"]).unwrap();
    for path in [&own, &files.key, &files.certificate] {
        chown(path, Some(cluster.directory().metadata().unwrap().uid()), None).unwrap();
    }
    let try_with = |host: &str, authority: &std::path::Path| {
        let ca = authority.join(tls::CA_FILE);
        let options = format!("hostaddr=127.0.0.1&sslmode=require&sslrootcert={}", ca.display());
        let server = Server::parse(&format!("postgresql://gec@{host}:{port}/postgres?{options}"));
        OLD.attach(&server.unwrap()).map(drop).map_err(|error| error.to_string())
    };
    let listen = format!("-c listen_addresses=127.0.0.1 -c port={port}");
    cluster.pg_ctl(&["restart", "-o", &listen]);
    assert!(try_with("127.0.0.1", &own).unwrap_err().contains("does not support TLS"));

    let (certificate, key) = (files.certificate.display(), files.key.display());
    let secure = format!("{listen} -c ssl=on -c ssl_cert_file={certificate} -c ssl_key_file={key}");
    cluster.pg_ctl(&["restart", "-o", &secure]);
    assert_eq!(try_with("127.0.0.1", &own), Ok(()));
    assert!(try_with("127.0.0.1", &other).unwrap_err().contains("UnknownIssuer"));
    assert!(try_with("localhost", &own).unwrap_err().contains("not valid for name"));
}
