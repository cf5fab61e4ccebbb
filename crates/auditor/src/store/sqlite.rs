use std::cell::OnceCell;
use std::fs::{File, OpenOptions, TryLockError};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use keytrail_files::{Visibility, create_dir, create_new};
use rusqlite::types::{Assign, ValueRef};
use rusqlite::{Connection, ToSql, params_from_iter};

use super::{Backend, Row, Value};
use crate::error::{Error, Result};

const WAIT_FOR_WRITER: Duration = Duration::from_secs(60);

/// A power cut may take back the last commits, but always a position together with its rows, so the source
/// gives them again.
const PRAGMAS: &str = "PRAGMA synchronous = NORMAL; PRAGMA cache_size = -4096; \
    PRAGMA wal_autocheckpoint = 8192; PRAGMA journal_size_limit = 268435456;";

pub(super) struct Sqlite {
    connection: Connection,
    path: PathBuf,
    lead: OnceCell<File>,
}

impl Sqlite {
    pub(super) fn open(path: &Path) -> Result<Self> {
        if !path.exists() {
            path.parent()
                .map_or(Ok(()), |dir| create_dir(dir, Visibility::Owner))
                .map_err(Error::file(path))?;
            // SQLite would let everyone read a file that it makes.
            create_new(path, b"", Visibility::Owner)
                .or_else(|error| if path.exists() { Ok(()) } else { Err(error) })
                .map_err(Error::file(path))?;
        }
        let named = |error| Error::Store(format!("{}: {error}", path.display()));
        let connection = Connection::open(path).map_err(named)?;
        connection.busy_timeout(WAIT_FOR_WRITER).map_err(named)?;
        connection.set_prepared_statement_cache_capacity(128);
        use_write_ahead_log(&connection).map_err(named)?;
        connection.execute_batch(PRAGMAS).map_err(named)?;
        Ok(Self { connection, path: path.to_owned(), lead: OnceCell::new() })
    }
}

/// When two processes make a store at once, SQLite fails one of them here without waiting.
fn use_write_ahead_log(connection: &Connection) -> rusqlite::Result<()> {
    let switch = || connection.execute_batch("PRAGMA page_size = 16384; PRAGMA journal_mode = WAL");
    for _ in 0..100 {
        match switch() {
            Err(error) if error.sqlite_error_code() == Some(rusqlite::ErrorCode::DatabaseBusy) => {
                std::thread::sleep(Duration::from_millis(20));
            }
            result => return result,
        }
    }
    switch()
}

impl Backend for Sqlite {
    fn script(&self, sql: &str) -> Result<()> {
        Ok(self.connection.execute_batch(sql)?)
    }

    fn execute(&self, sql: &str, params: &[Value<'_>]) -> Result<u64> {
        Ok(self.connection.prepare_cached(sql)?.execute(params_from_iter(params))? as u64)
    }

    fn each(
        &self,
        sql: &str,
        params: &[Value<'_>],
        visit: &mut dyn FnMut(&dyn Row) -> Result<()>,
    ) -> Result<()> {
        let mut statement = self.connection.prepare_cached(sql)?;
        let mut rows = statement.query(params_from_iter(params))?;
        while let Some(row) = rows.next()? {
            visit(row)?;
        }
        Ok(())
    }

    fn begin_reading(&self) -> Result<()> {
        self.script("BEGIN")
    }

    fn begin_writing(&self) -> Result<()> {
        self.script("BEGIN IMMEDIATE")
    }

    fn try_lead(&self) -> Result<bool> {
        if self.lead.get().is_some() {
            return Ok(true);
        }
        let mut path = self.path.clone().into_os_string();
        path.push("-lead");
        let path = Path::new(&path);
        let file =
            OpenOptions::new().append(true).create(true).mode(0o600).open(path).map_err(Error::file(path))?;
        match file.try_lock() {
            Ok(()) => Ok(self.lead.set(file).is_ok()),
            Err(TryLockError::WouldBlock) => Ok(false),
            Err(TryLockError::Error(error)) => Err(Error::file(path)(error)),
        }
    }

    fn expect_bulk(&self) -> Result<()> {
        // Room for the index pages that one batch changes.
        self.script("PRAGMA cache_size = -65536")
    }

    fn rows_per_insert(&self) -> usize {
        // A statement with several rows would keep an undo journal of its own.
        1
    }

    fn index_hint(&self, index: &str) -> String {
        format!("INDEXED BY {index}")
    }

    fn translate(&self, migration: &str) -> String {
        migration
            .replace("BIGINT", "INTEGER")
            .replace("BYTEA", "BLOB")
            .replace("/* WITHOUT ROWID */", "WITHOUT ROWID")
    }
}

impl ToSql for Value<'_> {
    fn to_sql(&self, parameter: Assign<'_>) -> rusqlite::Result<()> {
        let value = match self {
            Self::Null => ValueRef::Null,
            Self::Int(number) => ValueRef::Integer(*number),
            Self::Text(text) => ValueRef::Text(text.as_bytes()),
            Self::Bytes(bytes) => ValueRef::Blob(bytes),
        };
        value.to_sql(parameter)
    }
}

impl Row for rusqlite::Row<'_> {
    fn value(&self, column: usize) -> Result<Value<'_>> {
        Ok(match self.get_ref(column)? {
            ValueRef::Integer(number) => Value::Int(number),
            ValueRef::Text(text) => Value::Text(String::from_utf8_lossy(text)),
            ValueRef::Blob(bytes) => Value::Bytes(bytes.into()),
            _ => Value::Null,
        })
    }
}

impl From<rusqlite::Error> for Error {
    fn from(error: rusqlite::Error) -> Self {
        Self::Store(error.to_string())
    }
}
