//! One connection to SQLite or PostgreSQL. Statements are written once, with `?1` for a parameter.

mod migrate;
mod postgres;
mod sqlite;
mod state;
mod value;

use std::path::PathBuf;

pub(crate) use state::State;
pub(crate) use value::{Column, Row, Value, values};

use crate::error::Result;

#[derive(Clone)]
pub(crate) enum Location {
    Sqlite(PathBuf),
    Postgres(Box<postgres::Server>),
}

impl Location {
    pub(crate) fn postgres(url: &str, ca: Option<&std::path::Path>) -> Result<Self> {
        postgres::Server::new(url, ca).map(|server| Self::Postgres(Box::new(server)))
    }
}

/// What differs between the two databases.
trait Backend: Send {
    /// Statements without parameters.
    fn script(&self, sql: &str) -> Result<()>;
    fn execute(&self, sql: &str, params: &[Value<'_>]) -> Result<u64>;
    fn each(
        &self,
        sql: &str,
        params: &[Value<'_>],
        visit: &mut dyn FnMut(&dyn Row) -> Result<()>,
    ) -> Result<()>;
    /// Begins a transaction that sees one state of the store throughout.
    fn begin_reading(&self) -> Result<()>;
    /// Begins the only writing transaction of the store, once the one before has ended.
    fn begin_writing(&self) -> Result<()>;
    /// Takes the lead until this connection ends, unless another has it.
    fn try_lead(&self) -> Result<bool>;
    /// Prepares for transactions of thousands of rows.
    fn expect_bulk(&self) -> Result<()>;
    fn rows_per_insert(&self) -> usize;
    fn index_hint(&self, index: &str) -> String;
    /// A migration in this database's words.
    fn translate(&self, migration: &str) -> String;
}

pub(crate) struct Store(Box<dyn Backend>);

impl Store {
    pub(crate) fn connect(location: &Location) -> Result<Self> {
        Ok(Self(match location {
            Location::Sqlite(path) => Box::new(sqlite::Sqlite::open(path)?),
            Location::Postgres(server) => Box::new(postgres::Postgres::connect(server)?),
        }))
    }

    /// Writers take turns, so `work` can read the store's state and rely on it.
    pub(crate) fn write<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        let result = self.0.begin_writing().and_then(|()| work());
        let result = result.and_then(|value| self.0.script("COMMIT").map(|()| value));
        if result.is_err() {
            // The first error is the one to tell.
            let _ = self.0.script("ROLLBACK");
        }
        result
    }

    /// From here on, this connection sees the store as it is now.
    pub(crate) fn freeze(&self) -> Result<()> {
        self.0.begin_reading()
    }

    pub(crate) fn expect_bulk(&self) -> Result<()> {
        self.0.expect_bulk()
    }

    pub(crate) fn try_lead(&self) -> Result<bool> {
        self.0.try_lead()
    }

    /// Words to put after a table's name. SQLite has no statistics to choose an index by.
    pub(crate) fn using(&self, index: &str) -> String {
        self.0.index_hint(index)
    }

    pub(crate) fn execute(&self, sql: &str, params: &[Value<'_>]) -> Result<u64> {
        self.0.execute(sql, params)
    }

    /// `read` must not use the store.
    pub(crate) fn rows<T>(
        &self,
        sql: &str,
        params: &[Value<'_>],
        mut read: impl FnMut(&dyn Row) -> Result<T>,
    ) -> Result<Vec<T>> {
        let mut rows = Vec::new();
        self.0.each(sql, params, &mut |row| read(row).map(|value| rows.push(value)))?;
        Ok(rows)
    }

    pub(crate) fn row<T>(
        &self,
        sql: &str,
        params: &[Value<'_>],
        read: impl FnMut(&dyn Row) -> Result<T>,
    ) -> Result<Option<T>> {
        Ok(self.rows(sql, params, read)?.pop())
    }

    /// The one value that a query gives; `None` for no row and for NULL.
    pub(crate) fn value<T: Column>(&self, sql: &str, params: &[Value<'_>]) -> Result<Option<T>> {
        Ok(self.row(sql, params, |row| row.get(0))?.flatten())
    }

    /// Inserts rows into `table (columns)`. `tail` may say what to do on a conflict.
    pub(crate) fn insert<'a, const N: usize>(
        &self,
        into: &str,
        rows: impl IntoIterator<Item = [Value<'a>; N]>,
        tail: &str,
    ) -> Result<()> {
        let most = self.0.rows_per_insert();
        let statement = |rows: usize| {
            let row =
                |row| (1..=N).map(|column| format!("?{}", row * N + column)).collect::<Vec<_>>().join(",");
            let rows: Vec<_> = (0..rows).map(row).collect();
            format!("INSERT INTO {into} VALUES ({}) {tail}", rows.join("),("))
        };
        let (mut full, mut held) = (None, Vec::new());
        for row in rows {
            held.extend(row);
            if held.len() == most * N {
                self.execute(full.get_or_insert_with(|| statement(most)), &held)?;
                held.clear();
            }
        }
        // Powers of two keep the number of prepared statements small.
        let mut rest = &held[..];
        while !rest.is_empty() {
            let rows = 1 << (rest.len() / N).ilog2();
            self.execute(&statement(rows), &rest[..rows * N])?;
            rest = &rest[rows * N..];
        }
        Ok(())
    }
}

/// A `WHERE` clause that is put together at run time. Values only ever enter it as parameters.
#[derive(Clone, Default)]
pub(crate) struct Conditions<'a> {
    clauses: Vec<String>,
    pub(crate) params: Vec<Value<'a>>,
}

impl<'a> Conditions<'a> {
    /// Each `?` in `clause` takes the next of `values`.
    pub(crate) fn and(&mut self, clause: &str, values: impl IntoIterator<Item = Value<'a>>) -> &mut Self {
        let mut parts = clause.split('?');
        let mut numbered = parts.next().unwrap_or_default().to_owned();
        for (part, value) in parts.zip(values) {
            self.params.push(value);
            numbered += &format!("?{}{part}", self.params.len());
        }
        self.clauses.push(numbered);
        self
    }

    pub(crate) fn equal(&mut self, column: &str, value: Option<impl Into<Value<'a>>>) -> &mut Self {
        match value {
            Some(value) => self.and(&format!("{column} = ?"), [value.into()]),
            None => self,
        }
    }

    pub(crate) fn sql(&self) -> String {
        if self.clauses.is_empty() { "1 = 1".into() } else { self.clauses.join(" AND ") }
    }
}
