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

/// About a minute in all.
const MAX_TRIES: i32 = 30_000;
const TRY_EVERY: Duration = Duration::from_millis(2);

/// A power cut may take back the last commits, but always a position together with its rows, so the source
/// gives them again.
const PRAGMAS: &str = "PRAGMA synchronous = NORMAL; PRAGMA cache_size = -4096; \
    PRAGMA wal_autocheckpoint = 8192; PRAGMA journal_size_limit = 268435456;";

pub(super) struct Sqlite {
    connection: Connection,
    path: PathBuf,
    lead: OnceCell<File>,
    next_writer: OnceCell<File>,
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
        let mut connection = Connection::open(path).map_err(named)?;
        connection.busy_handler(Some(try_again)).map_err(named)?;
        connection.set_prepared_statement_cache_capacity(128);
        use_write_ahead_log(&connection).map_err(named)?;
        connection.execute_batch(PRAGMAS).map_err(named)?;
        Ok(Self { connection, path: path.to_owned(), lead: OnceCell::new(), next_writer: OnceCell::new() })
    }

    fn lock_file(&self, suffix: &str) -> Result<File> {
        let mut path = self.path.clone().into_os_string();
        path.push(suffix);
        OpenOptions::new()
            .append(true)
            .create(true)
            .mode(0o600)
            .open(&path)
            .map_err(Error::file(Path::new(&path)))
    }

    fn try_lock(&self, file: &File) -> Result<bool> {
        match file.try_lock() {
            Ok(()) => Ok(true),
            Err(TryLockError::WouldBlock) => Ok(false),
            Err(TryLockError::Error(error)) => Err(Error::file(&self.path)(error)),
        }
    }
}

/// Pauses, and says whether another try is allowed.
fn try_again(tries: i32) -> bool {
    std::thread::sleep(TRY_EVERY);
    tries < MAX_TRIES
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

    /// SQLite's writers do not queue, so ingest of a backlog would shut out detection and triage. Whoever waits
    /// holds a lock file, which the writer before needs for its next turn.
    fn begin_writing(&self) -> Result<()> {
        let next = match self.next_writer.get() {
            Some(file) => file,
            None => self.lock_file("-next").map(|file| self.next_writer.get_or_init(|| file))?,
        };
        // Only fairness rests on it, so a holder that is frozen is passed over.
        let mut tries = 0;
        while !self.try_lock(next)? && try_again(tries) {
            tries += 1;
        }
        let begun = self.script("BEGIN IMMEDIATE");
        let _ = next.unlock();
        begun
    }

    fn try_lead(&self) -> Result<bool> {
        if self.lead.get().is_some() {
            return Ok(true);
        }
        let file = self.lock_file("-lead")?;
        Ok(self.try_lock(&file)? && self.lead.set(file).is_ok())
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

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

    use super::*;

    #[test]
    fn a_writer_that_waits_goes_before_the_last_ones_next_turn() {
        let dir = tempfile::tempdir().unwrap();
        let [busy, other] = [(); 2].map(|()| Sqlite::open(&dir.path().join("store.db")).unwrap());
        let (probe, turns) = (busy.lock_file("-next").unwrap(), &AtomicU32::new(0));
        let take_turn = |writer: &Sqlite| {
            writer.begin_writing().unwrap();
            let turn = turns.fetch_add(1, SeqCst);
            writer.script("COMMIT").map(|()| turn).unwrap()
        };
        busy.begin_writing().unwrap();
        std::thread::scope(|scope| {
            scope.spawn(move || take_turn(&other));
            keytrail_testbed::eventually("the other to wait", || {
                (!busy.try_lock(&probe).unwrap() || probe.unlock().is_err()).then_some(())
            });
            busy.script("COMMIT").unwrap();
            assert_eq!(take_turn(&busy), 1);
        });
    }
}
