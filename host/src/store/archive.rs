//! The log's entries on PostgreSQL, copied from the journal in order.

use std::path::Path;

use gec_database::{Bulk, Connection, DatabaseError, Schema, Server, ValueRef};
use gec_records::checkpoint::Checkpoint;
use gec_records::entry::{Entry, Payload};
use gec_records::event::EventType;
use gec_records::event::session::SessionOpened;
use gec_records::key::KeyId;

use super::Store;
use super::header::{Header, timestamp};
use super::place::placed;
use crate::journal::{Batch, Reader};
use crate::{Error, Pause};

pub(super) const SCHEMA: Schema =
    Schema { name: "gec_host", migrations: &[include_str!("archive.sql")] };
const TRANSACTION_BYTES: u64 = 8 << 20;
const BEGIN: &str = "BEGIN ISOLATION LEVEL READ COMMITTED";

pub(super) struct Archive {
    server: Server,
    /// The token under which the fence lets this host write.
    holder: String,
    connection: Option<Connection>,
    cursor: Option<Cursor>,
    /// The offset up to which the database was last known to have the journal.
    committed: Option<u64>,
    /// Whether the verifier has accepted this journal, so that what differs from it is lost.
    is_authority: bool,
}

/// Where copying goes on.
struct Cursor {
    instance: String,
    reader: Reader,
    size: u64,
}

impl Archive {
    pub fn new(server: Server, holder: String, is_authority: bool) -> Self {
        Self { server, holder, connection: None, cursor: None, committed: None, is_authority }
    }

    /// After a failure nothing is assumed, not even that the commit did not happen.
    fn transaction<T>(
        &mut self,
        work: impl FnOnce(&Connection, &mut Self) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let connection = self.connection.take().map_or_else(|| SCHEMA.attach(&self.server), Ok)?;
        let done = connection.transaction(BEGIN, |connection| work(connection, self));
        match done {
            Ok(_) => {
                let offset = self.cursor.as_ref().map(|cursor| cursor.reader.offset());
                (self.connection, self.committed) = (Some(connection), offset.or(self.committed));
            }
            Err(_) => self.cursor = None,
        }
        done
    }

    /// Copies one transaction's worth, and returns the offset in the journal up to which the
    /// database has it. None while another host holds the instance.
    pub fn advance(&mut self, store: &Store, end: u64) -> Result<Option<u64>, Error> {
        if let Some(cursor) = self.cursor.as_ref().filter(|cursor| cursor.reader.offset() >= end) {
            return Ok(Some(cursor.reader.offset()));
        }
        self.transaction(|connection, archive| {
            let known = archive.cursor.take();
            let instance = match &known {
                Some(cursor) => cursor.instance.clone(),
                None => store.instance()?,
            };
            // The row stays locked, so no other host can take the instance before the commit.
            let sql = "SELECT size, checkpoint FROM instances WHERE instance = ? AND holder = ? FOR UPDATE";
            let Some(row) = connection.first(sql, [&instance, &archive.holder])? else {
                return Ok(None);
            };
            let (size, checkpoint): (u64, Option<String>) = (row.get(0)?, row.get(1)?);
            let mut cursor = match known.filter(|cursor| cursor.size == size) {
                Some(cursor) => cursor,
                None => archive.find(connection, store, instance, (size, checkpoint), end)?,
            };
            cursor.copy(connection, end)?;
            Ok(Some(archive.cursor.insert(cursor).reader.offset()))
        })
    }

    /// Finds the end of the database's entries in the journal.
    fn find(
        &self,
        connection: &Connection,
        store: &Store,
        instance: String,
        (size, checkpoint): (u64, Option<String>),
        end: u64,
    ) -> Result<Cursor, Error> {
        let reader_before =
            |size| Ok::<_, Error>(Reader::open(&store.journal, store.offset_before(size)?)?);
        let mut reader = reader_before(size)?;
        while let Some(batch) = reader.next_before(end)?.filter(|batch| batch.size <= size) {
            if checkpoint.as_ref().is_some_and(|stored| stored.as_bytes() == batch.checkpoint) {
                return Ok(Cursor { instance, reader, size });
            }
        }
        let shared = shared_size(connection, store, &instance, size)?;
        if shared < size && !self.is_authority {
            return Err(Error::Stored(format!(
                "{} holds {size} entries of this instance, and the journal only {shared} of them: \
                 this directory is an older copy",
                self.server
            )));
        } else if shared < size {
            tracing::warn!(
                from = shared,
                to = size,
                "setting aside entries that the journal has lost"
            );
            for sql in [
                "WITH lost AS (DELETE FROM entries WHERE instance = ?1 AND sequence >= ?2 RETURNING *)
                 INSERT INTO lost_entries SELECT *, now() FROM lost",
                "DELETE FROM sessions WHERE instance = ?1 AND opened >= ?2",
                "UPDATE instances SET size = ?2, checkpoint = NULL WHERE instance = ?1",
            ] {
                connection.change(sql, (&instance, shared))?;
            }
        }
        Ok(Cursor { instance, reader: reader_before(shared)?, size: shared })
    }

    pub fn replace_with_stubs(
        &mut self,
        instance: &str,
        stubs: &[(u64, Vec<u8>)],
    ) -> Result<(), Error> {
        let sql = "UPDATE entries SET line = stub, expired = TRUE
            FROM unnest(string_to_array(?2, ',')::bigint[], string_to_array(?3, chr(10))) AS stubs (at, stub)
            WHERE instance = ?1 AND sequence = at";
        stubs.chunks(4096).try_for_each(|stubs| {
            let (sequences, lines): (Vec<_>, Vec<_>) = stubs
                .iter()
                .map(|(at, stub)| (at.to_string(), String::from_utf8_lossy(stub.trim_ascii())))
                .unzip();
            self.transaction(|connection, archive| {
                let held = "SELECT 1 FROM instances WHERE instance = ? AND holder = ? FOR UPDATE";
                let values = (instance, sequences.join(","), lines.join("\n"));
                // An entry that is on its way may have been read while it was whole.
                match connection.first(held, [instance, &archive.holder])?.is_some()
                    && connection.change(sql, values)? == stubs.len() as u64
                {
                    true => Ok(()),
                    false => Err(Error::Stored(format!(
                        "{} has yet to catch up with the entries that expire",
                        archive.server
                    ))),
                }
            })
        })
    }
}

/// How many entries the database and the journal agree on. Each covers all before it.
fn shared_size(
    connection: &Connection,
    store: &Store,
    instance: &str,
    size: u64,
) -> Result<u64, Error> {
    let chain_hash = |line: &[u8]| line.split(|byte| *byte == b',').next().map(Vec::from);
    let (mut agreed, mut at_most) = (0, size);
    while agreed < at_most {
        let middle = agreed.midpoint(at_most);
        let sql = "SELECT line FROM entries WHERE instance = ? AND sequence = ?";
        let theirs = connection.value::<String>(sql, (instance, middle))?;
        match theirs.zip(store.entry(middle)?) {
            Some((theirs, ours)) if chain_hash(theirs.as_bytes()) == chain_hash(&ours) => {
                agreed = middle + 1
            }
            _ => at_most = middle,
        }
    }
    Ok(agreed)
}

impl Cursor {
    fn copy(&mut self, connection: &Connection, end: u64) -> Result<(), Error> {
        let end = end.min(self.reader.offset() + TRANSACTION_BYTES);
        let (mut entries, mut sessions, mut checkpoint) = (Bulk::default(), Bulk::default(), None);
        while let Some(batch) = self.reader.next_before(end)? {
            if batch.size > self.size {
                self.add(&batch, &mut entries, &mut sessions)?;
                (self.size, checkpoint) = (batch.size, Some(batch.checkpoint));
            }
        }
        let Some(checkpoint) = checkpoint else { return Ok(()) };
        entries.send(connection, "entries")?;
        sessions.send(connection, "sessions")?;
        let values = (self.size, &*String::from_utf8_lossy(&checkpoint), &self.instance);
        connection
            .change("UPDATE instances SET size = ?, checkpoint = ? WHERE instance = ?", values)?;
        Ok(())
    }

    fn add(&self, batch: &Batch, entries: &mut Bulk, sessions: &mut Bulk) -> Result<(), Error> {
        let number = |number: u64| ValueRef::Integer(number.cast_signed());
        let instance = ValueRef::from(self.instance.as_str());
        for (place, line) in placed(batch, 0) {
            if place.sequence < self.size {
                continue;
            }
            let Header { kind, session, payload } = Header::of(line)?;
            let attachment = matches!(kind, EventType::SarGenerated | EventType::EnclaveAttested)
                .then(|| batch.attachment_of(line));
            entries.push(&[
                instance,
                number(place.sequence),
                ValueRef::Text(timestamp(line)),
                kind.as_str().into(),
                session.map_or(ValueRef::Null, number),
                number(payload.is_none().into()),
                ValueRef::Text(line),
                attachment.flatten().map_or(ValueRef::Null, ValueRef::Text),
            ]);
            if kind == EventType::SessionOpened {
                let payload: Payload<'_> = Entry::from_line(line)?.payload.decode()?;
                let opened: SessionOpened<'_> = payload.record.decode()?;
                sessions.push(&[
                    instance,
                    number(opened.session_sequence_number),
                    number(place.sequence),
                    opened.session_id.to_string().as_str().into(),
                    opened.agent_id.as_str().into(),
                    opened.so_type_id.as_str().into(),
                ]);
            }
        }
        Ok(())
    }
}

impl Store {
    /// How far into the journal both the index and PostgreSQL have got. A boot fills only the first.
    pub fn stored_up_to(&self, indexed: u64) -> u64 {
        let copied = self.archive.as_ref().and_then(|archive| archive.borrow().committed);
        copied.map_or(indexed, |copied| copied.min(indexed))
    }

    pub(super) fn instance(&self) -> Result<String, Error> {
        let (_, checkpoint) = self.last_batch()?.unwrap_or_default();
        let checkpoint = Checkpoint::parse(&checkpoint);
        Ok(checkpoint.map_err(|error| Error::Stored(error.to_string()))?.instance.to_string())
    }
}

/// How far the database's copy of a log goes, and how much of that a journal has.
pub(crate) struct Overlap {
    pub instance: KeyId,
    pub stored: u64,
    pub shared: u64,
}

impl Store {
    /// None unless the database has entries of this instance that the journal lacks.
    pub fn behind(&self, server: &Server) -> Result<Option<Overlap>, Error> {
        if self.last_batch()?.is_none() {
            return Ok(None);
        }
        let (connection, instance) = (SCHEMA.connect(server)?, self.instance()?);
        let sql = "SELECT size FROM instances WHERE instance = ?";
        let stored = connection.value(sql, [&instance])?.unwrap_or(0);
        let shared = shared_size(&connection, self, &instance, stored)?;
        Ok((shared < stored).then_some(Overlap { instance: instance.parse()?, stored, shared }))
    }
}

impl crate::Files {
    /// How many entries PostgreSQL has that the journal lacks.
    pub fn missing_from_journal(&self, server: &Server, _: &Pause) -> Result<u64, Error> {
        let behind = self.index_whole_journal()?.0.behind(server)?;
        Ok(behind.map_or(0, |overlap| overlap.stored - overlap.shared))
    }

    /// Returns the index, the end of the journal and the size of the log.
    fn index_whole_journal(&self) -> Result<(Store, u64, u64), Error> {
        let (mut store, known) = Store::matching(self)?;
        let mut reader = Reader::open(&self.journal(), known)?;
        while reader.next_undamaged()?.is_some() {}
        let size = store.catch_up(&self.journal(), reader.offset())?;
        Ok((store, reader.offset(), size))
    }

    /// Brings PostgreSQL up to the end of the journal, while no host runs. Returns the log's size.
    pub fn copy_to_database(&self, server: &Server) -> Result<u64, Error> {
        let _lock = self.lock("host")?;
        let (store, end, size) = self.index_whole_journal()?;
        let instance = store.instance()?;

        let fence = super::Fence::around(server.clone(), self.directory(), Some(instance.clone()))?;
        fence.claim(instance.clone());
        let mut archive = Archive::new(server.clone(), holder(self.directory()), false);
        loop {
            fence.check()?;
            match archive.advance(&store, end)? {
                Some(copied) if copied >= end => break,
                Some(_) => {}
                None => std::thread::sleep(std::time::Duration::from_millis(10)),
            }
        }
        // An earlier copy may hold payloads that have expired since.
        let mut reader = Reader::open(&self.journal(), None)?;
        while let Some(batch) = reader.next_before(end)? {
            let is_stub = |line: &[u8]| Header::of(line).is_ok_and(|it| it.payload.is_none());
            let stubs = placed(&batch, 0).into_iter().filter(|(_, line)| is_stub(line));
            let stubs: Vec<_> = stubs.map(|(place, line)| (place.sequence, line.into())).collect();
            archive.replace_with_stubs(&instance, &stubs)?;
        }
        Ok(size)
    }
}

/// Names the host of this directory in this process. A copy of the directory has another.
pub(super) fn holder(directory: &Path) -> String {
    static PROCESS: std::sync::LazyLock<[u8; 16]> = std::sync::LazyLock::new(gec_os::random);
    let parts = [&PROCESS[..], directory.as_os_str().as_encoded_bytes()];
    gec_records::Digest::of_parts(&parts).hex().to_string()
}

pub(crate) fn server_of(config: &crate::Config) -> Result<Option<Server>, DatabaseError> {
    config.database.as_deref().map(Server::parse).transpose()
}
