//! The store's operations in PostgreSQL's words.

mod server;
mod tls;
mod url;

use std::cell::RefCell;
use std::collections::HashMap;
use std::error::Error as StdError;
use std::pin::pin;

use bytes::BytesMut;
use futures_util::TryStreamExt;
use tokio_postgres::types::{IsNull, ToSql, Type, to_sql_checked};
use tokio_postgres::{Client, Statement};

use self::server::Driver;
pub(crate) use self::server::Server;
use super::{Backend, Row, Value};
use crate::error::{Error, Result};

/// Advisory locks: "keytrai" and a number.
const WRITER_LOCK: i64 = 0x6b65_7974_7261_6901;
const LEAD_LOCK: i64 = 0x6b65_7974_7261_6902;
const MAX_PREPARED_STATEMENTS: usize = 256;

/// The keep-alives free both locks when their holder's machine vanishes. Every large query has an index
/// that gives its order, and a plan that was made while the tables were empty must not pass it over.
const SESSION: &str = "SET lock_timeout = '120s'; SET client_min_messages = warning; SET jit = off; \
    SET enable_seqscan = off; SET enable_bitmapscan = off; \
    SET tcp_keepalives_idle = 10; SET tcp_keepalives_interval = 5; SET tcp_keepalives_count = 3;";

pub(super) struct Postgres {
    client: Client,
    prepared: RefCell<HashMap<String, Statement>>,
    driver: Driver,
}

impl Postgres {
    pub(super) fn connect(server: &Server) -> Result<Self> {
        let (client, driver) = server.connect()?;
        let connected = Self { client, prepared: RefCell::default(), driver };
        connected.script(SESSION)?;
        connected.check_encoding().map(|()| connected)
    }

    /// In another encoding, the first address with a letter that it lacks would stop ingest for good.
    fn check_encoding(&self) -> Result<()> {
        let row = self.driver.wait(self.client.query_one("SHOW server_encoding", &[]))?;
        match row.try_get(0)? {
            // The second stores any bytes as they come.
            "UTF8" | "SQL_ASCII" => Ok(()),
            other => Err(Error::Settings(format!(
                "auditor.database has the encoding {other}, which cannot hold every name; use a database made \
                 with `createdb --encoding=UTF8 --template=template0`, and move any data there with pg_dump"
            ))),
        }
    }

    fn prepare(&self, sql: &str) -> Result<Statement> {
        let mut prepared = self.prepared.borrow_mut();
        if let Some(statement) = prepared.get(sql) {
            return Ok(statement.clone());
        }
        if prepared.len() >= MAX_PREPARED_STATEMENTS {
            prepared.clear();
        }
        let statement = self.driver.wait(self.client.prepare(&sql.replace('?', "$")))?;
        prepared.insert(sql.to_owned(), statement.clone());
        Ok(statement)
    }
}

impl Backend for Postgres {
    fn script(&self, sql: &str) -> Result<()> {
        self.driver.wait(self.client.batch_execute(sql))
    }

    fn execute(&self, sql: &str, params: &[Value<'_>]) -> Result<u64> {
        let statement = self.prepare(sql)?;
        self.driver.wait(self.client.execute_raw(&statement, params))
    }

    fn each(
        &self,
        sql: &str,
        params: &[Value<'_>],
        visit: &mut dyn FnMut(&dyn Row) -> Result<()>,
    ) -> Result<()> {
        let statement = self.prepare(sql)?;
        let mut rows = pin!(self.driver.wait(self.client.query_raw(&statement, params))?);
        while let Some(row) = self.driver.wait(rows.try_next())? {
            visit(&row)?;
        }
        Ok(())
    }

    fn begin_reading(&self) -> Result<()> {
        self.script("BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY")
    }

    fn begin_writing(&self) -> Result<()> {
        self.script(&format!(
            "BEGIN ISOLATION LEVEL READ COMMITTED; SET LOCAL idle_in_transaction_session_timeout = '60s'; \
             SELECT pg_advisory_xact_lock({WRITER_LOCK})"
        ))
    }

    fn try_lead(&self) -> Result<bool> {
        let leads = self
            .driver
            .wait(self.client.query_one("SELECT pg_try_advisory_lock($1)", &[&LEAD_LOCK]))?
            .try_get(0)?;
        if leads {
            // A process that freezes loses the lead.
            self.script("SET idle_session_timeout = '30s'")?;
        }
        Ok(leads)
    }

    fn expect_bulk(&self) -> Result<()> {
        Ok(())
    }

    fn rows_per_insert(&self) -> usize {
        256
    }

    fn index_hint(&self, _: &str) -> String {
        String::new()
    }

    fn translate(&self, migration: &str) -> String {
        // Text sorts by its bytes, as in SQLite, whatever the database's locale.
        migration.replace(" TEXT", " TEXT COLLATE \"C\"")
    }
}

impl ToSql for Value<'_> {
    fn to_sql(&self, kind: &Type, out: &mut BytesMut) -> Result<IsNull, Box<dyn StdError + Sync + Send>> {
        match self {
            Self::Null => Ok(IsNull::Yes),
            Self::Int(number) => number.to_sql_checked(kind, out),
            Self::Text(text) => (&**text).to_sql_checked(kind, out),
            Self::Bytes(bytes) => (&**bytes).to_sql_checked(kind, out),
        }
    }

    fn accepts(_: &Type) -> bool {
        true
    }

    to_sql_checked!();
}

impl Row for tokio_postgres::Row {
    fn value(&self, column: usize) -> Result<Value<'_>> {
        Ok(match self.columns().get(column).map(|column| column.type_()) {
            Some(&Type::TEXT) => self.try_get::<_, Option<&str>>(column)?.into(),
            Some(&Type::BYTEA) => self.try_get::<_, Option<&[u8]>>(column)?.into(),
            _ => self.try_get::<_, Option<i64>>(column)?.into(),
        })
    }
}

impl From<tokio_postgres::Error> for Error {
    fn from(error: tokio_postgres::Error) -> Self {
        Self::Store(explain(&error))
    }
}

fn explain(error: &tokio_postgres::Error) -> String {
    error.source().map_or_else(|| error.to_string(), |cause| format!("{error}: {cause}"))
}
