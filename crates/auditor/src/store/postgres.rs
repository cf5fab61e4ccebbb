use std::cell::RefCell;
use std::collections::HashMap;
use std::error::Error as StdError;
use std::net::IpAddr;
use std::path::Path;
use std::time::Duration;

use postgres::config::{ChannelBinding, Host, SslMode};
use postgres::fallible_iterator::FallibleIterator;
use postgres::types::private::BytesMut;
use postgres::types::{IsNull, ToSql, Type, to_sql_checked};
use postgres::{Client, Config, Statement};

use super::tls::Tls;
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

#[derive(Clone)]
pub(crate) struct Server {
    config: Config,
    tls: Option<Tls>,
}

impl Server {
    pub(super) fn new(url: &str, ca: Option<&Path>) -> Result<Self> {
        // Here `require` checks all that those two do.
        let url = url
            .replace("sslmode=verify-full", "sslmode=require")
            .replace("sslmode=verify-ca", "sslmode=require");
        // The parser's message could quote the password.
        let mut config: Config = url.parse().map_err(|_| {
            Error::Settings(
                "auditor.database is not a URL like postgres://user:password@host/database?sslmode=require, or has an \
                 option that is not supported: sslcert, sslkey, or sslrootcert, for which there is `database_ca`"
                    .into(),
            )
        })?;
        if config.get_channel_binding() == ChannelBinding::Require {
            let why = "auditor.database: channel_binding=require is not supported; remove it. Under TLS the \
                server's certificate and name are always checked";
            return Err(Error::Settings(why.into()));
        }
        if config.get_connect_timeout().is_none() {
            config.connect_timeout(Duration::from_secs(10));
        }
        config.application_name("keytrail").keepalives_idle(Duration::from_secs(10));
        config.tcp_user_timeout(Duration::from_secs(60));
        let is_local =
            config.get_hostaddrs().iter().all(IpAddr::is_loopback) && config.get_hosts().iter().all(is_local);
        // `prefer`, the default, would let anybody on the path switch TLS off.
        let is_plain = match config.get_ssl_mode() {
            SslMode::Disable => true,
            SslMode::Prefer => is_local && ca.is_none(),
            _ => false,
        };
        config.ssl_mode(if is_plain { SslMode::Disable } else { SslMode::Require });
        Ok(Self { config, tls: (!is_plain).then(|| Tls::new(ca)).transpose()? })
    }

    pub(super) fn connect(&self) -> Result<Postgres> {
        let connected = match &self.tls {
            Some(tls) => self.config.connect(tls.clone()),
            None => self.config.connect(postgres::NoTls),
        };
        let mut client = connected
            .map_err(|error| Error::Store(format!("{}; check auditor.database", explain(&error))))?;
        client.batch_execute(SESSION)?;
        Ok(Postgres { client: client.into(), prepared: RefCell::default() })
    }
}

fn is_local(host: &Host) -> bool {
    match host {
        Host::Tcp(name) => {
            name == "localhost" || name.parse().is_ok_and(|address: IpAddr| address.is_loopback())
        }
        Host::Unix(_) => true,
    }
}

pub(super) struct Postgres {
    client: RefCell<Client>,
    prepared: RefCell<HashMap<String, Statement>>,
}

impl Postgres {
    fn prepare(&self, sql: &str) -> Result<Statement> {
        let mut prepared = self.prepared.borrow_mut();
        if let Some(statement) = prepared.get(sql) {
            return Ok(statement.clone());
        }
        if prepared.len() >= MAX_PREPARED_STATEMENTS {
            prepared.clear();
        }
        let statement = self.client.borrow_mut().prepare(&sql.replace('?', "$"))?;
        prepared.insert(sql.to_owned(), statement.clone());
        Ok(statement)
    }
}

impl Backend for Postgres {
    fn script(&self, sql: &str) -> Result<()> {
        Ok(self.client.borrow_mut().batch_execute(sql)?)
    }

    fn execute(&self, sql: &str, params: &[Value<'_>]) -> Result<u64> {
        let statement = self.prepare(sql)?;
        let params: Vec<_> = params.iter().map(|value| value as &(dyn ToSql + Sync)).collect();
        Ok(self.client.borrow_mut().execute(&statement, &params)?)
    }

    fn each(
        &self,
        sql: &str,
        params: &[Value<'_>],
        visit: &mut dyn FnMut(&dyn Row) -> Result<()>,
    ) -> Result<()> {
        let statement = self.prepare(sql)?;
        let mut client = self.client.borrow_mut();
        let mut rows = client.query_raw(&statement, params)?;
        while let Some(row) = rows.next()? {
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
            .client
            .borrow_mut()
            .query_one("SELECT pg_try_advisory_lock($1)", &[&LEAD_LOCK])?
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

impl Row for postgres::Row {
    fn value(&self, column: usize) -> Result<Value<'_>> {
        Ok(match self.columns().get(column).map(|column| column.type_()) {
            Some(&Type::TEXT) => self.try_get::<_, Option<&str>>(column)?.into(),
            Some(&Type::BYTEA) => self.try_get::<_, Option<&[u8]>>(column)?.into(),
            _ => self.try_get::<_, Option<i64>>(column)?.into(),
        })
    }
}

impl From<postgres::Error> for Error {
    fn from(error: postgres::Error) -> Self {
        Self::Store(explain(&error))
    }
}

fn explain(error: &postgres::Error) -> String {
    error.source().map_or_else(|| error.to_string(), |cause| format!("{error}: {cause}"))
}
