//! One connection to PostgreSQL, as blocking calls that each have a deadline.
//!
//! Any failure closes it, so nothing is ever committed after a statement that failed.

use std::collections::HashMap;
use std::io::Cursor;
use std::pin::pin;
use std::time::Duration;

use futures_util::SinkExt;
use rusqlite::types::Value;
use tokio::runtime::Runtime;
use tokio_postgres::types::{ToSql, Type};
use tokio_postgres::{Client, Statement};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::{DatabaseError, Row, Server, dialect};

/// A little longer than the server's own limit, which gives the better error.
const PATIENCE: Duration = Duration::from_secs(35);
const SETTINGS: &str = "SET statement_timeout = '30s';
    SET idle_in_transaction_session_timeout = '30s';
    SET client_min_messages = warning;
    SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off'";

type Failure = Box<dyn std::error::Error + Send + Sync>;

pub(super) struct Session {
    name: String,
    open: Option<(Runtime, Client)>,
    statements: HashMap<String, Statement>,
    pub patience: Duration,
}

impl Session {
    pub fn connect(server: &Server, schema: &str) -> Result<Self, DatabaseError> {
        let name = server.to_string();
        let failed = |cause: String| DatabaseError::Server { name: name.clone(), cause };
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
        let runtime = runtime.map_err(|error| failed(error.to_string()))?;
        // The driver's own limit is for each address, and does not cover the handshake.
        let each = server.config.get_connect_timeout().copied().unwrap_or(PATIENCE);
        let limit = each.saturating_mul(server.config.get_hosts().len() as u32);
        let connected = within(&runtime, limit, async {
            let tls = MakeRustlsConnect::new((*server.tls).clone());
            let (client, connection) = server.config.connect(tls).await?;
            tokio::spawn(connection);
            client.batch_execute(&format!("SET search_path = {schema}; {SETTINGS}")).await?;
            Ok(client)
        });
        match connected {
            Ok(client) => {
                let (open, statements) = (Some((runtime, client)), HashMap::new());
                Ok(Self { name, open, statements, patience: PATIENCE })
            }
            Err(cause) => {
                runtime.shutdown_background();
                Err(failed(cause))
            }
        }
    }

    fn call<T>(
        &mut self,
        work: impl AsyncFnOnce(&Client, &mut HashMap<String, Statement>) -> Result<T, Failure>,
    ) -> Result<T, DatabaseError> {
        let done = match &self.open {
            Some((runtime, client)) => {
                within(runtime, self.patience, work(client, &mut self.statements))
            }
            None => Err("the connection is closed".into()),
        };
        done.map_err(|cause| {
            self.close();
            DatabaseError::Server { name: self.name.clone(), cause }
        })
    }

    /// Unlike dropping a runtime, this may be done on a thread of another.
    fn close(&mut self) {
        if let Some((runtime, _)) = self.open.take() {
            runtime.shutdown_background();
        }
    }

    pub fn script(&mut self, sql: &str) -> Result<(), DatabaseError> {
        self.call(async |client, _| Ok(client.batch_execute(sql).await?))
    }

    pub fn change(&mut self, sql: &str, values: Vec<Value>) -> Result<u64, DatabaseError> {
        self.call(async |client, statements| {
            let statement = prepare(client, statements, sql).await?;
            Ok(client.execute_raw(&statement, bind(&statement, values)?).await?)
        })
    }

    pub fn query(&mut self, sql: &str, values: Vec<Value>) -> Result<Vec<Row>, DatabaseError> {
        self.call(async |client, statements| {
            let statement = prepare(client, statements, sql).await?;
            let values = bind(&statement, values)?;
            let values: Vec<_> = values.iter().map(Box::as_ref).collect();
            client.query(&statement, &values).await?.iter().map(read).collect()
        })
    }

    pub fn copy(&mut self, table: &str, text: Vec<u8>) -> Result<u64, DatabaseError> {
        self.call(async |client, statements| {
            let statement =
                prepare(client, statements, &format!("COPY {table} FROM STDIN")).await?;
            let mut sink = pin!(client.copy_in(&statement).await?);
            sink.send(Cursor::new(text)).await?;
            Ok(sink.finish().await?)
        })
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.close();
    }
}

fn within<T>(
    runtime: &Runtime,
    limit: Duration,
    work: impl Future<Output = Result<T, Failure>>,
) -> Result<T, String> {
    match runtime.block_on(async { tokio::time::timeout(limit, work).await }) {
        Ok(done) => done.map_err(|error| explain(&*error)),
        Err(_) => Err(format!("no answer within {} seconds", limit.as_secs())),
    }
}

/// The server's `DETAIL` is left out, since it can quote a row.
pub(super) fn explain(error: &(dyn std::error::Error + 'static)) -> String {
    match (error.downcast_ref().and_then(tokio_postgres::Error::as_db_error), error.source()) {
        (Some(refusal), _) => refusal.message().to_owned(),
        (None, Some(cause)) => format!("{error}: {cause}"),
        (None, None) => error.to_string(),
    }
}

async fn prepare(
    client: &Client,
    statements: &mut HashMap<String, Statement>,
    sql: &str,
) -> Result<Statement, Failure> {
    if let Some(known) = statements.get(sql) {
        return Ok(known.clone());
    }
    let statement = client.prepare(&dialect::statement(sql)).await?;
    statements.insert(sql.to_owned(), statement.clone());
    Ok(statement)
}

type Bound = Box<dyn ToSql + Sync>;

/// Gives each value the type that the server expects in its place.
fn bind(statement: &Statement, values: Vec<Value>) -> Result<Vec<Bound>, Failure> {
    if values.len() != statement.params().len() {
        return Err("a statement was given the wrong number of values".into());
    }
    let bound = |(value, kind): (Value, &Type)| -> Result<Bound, Failure> {
        Ok(match (value, kind) {
            (Value::Integer(number), &Type::INT4) => Box::new(i32::try_from(number)?),
            (Value::Integer(number), _) => Box::new(number),
            (Value::Real(number), _) => Box::new(number),
            (Value::Text(text), _) => Box::new(text),
            (Value::Blob(bytes), _) => Box::new(bytes),
            (Value::Null, &Type::INT8) => Box::new(None::<i64>),
            (Value::Null, &Type::BYTEA) => Box::new(None::<Vec<u8>>),
            (Value::Null, _) => Box::new(None::<String>),
        })
    };
    values.into_iter().zip(statement.params()).map(bound).collect()
}

fn read(row: &tokio_postgres::Row) -> Result<Row, Failure> {
    let value = |(index, column): (usize, &tokio_postgres::Column)| -> Result<Value, Failure> {
        Ok(match *column.type_() {
            Type::BOOL => row.try_get::<_, Option<bool>>(index)?.into(),
            Type::INT4 => row.try_get::<_, Option<i32>>(index)?.into(),
            Type::INT8 => row.try_get::<_, Option<i64>>(index)?.into(),
            Type::BYTEA => row.try_get::<_, Option<Vec<u8>>>(index)?.into(),
            _ => row.try_get::<_, Option<String>>(index)?.into(),
        })
    };
    row.columns().iter().enumerate().map(value).collect::<Result<_, _>>().map(Row)
}
