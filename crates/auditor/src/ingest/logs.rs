//! What the store knows of each log.

use crate::actions;
use crate::error::Result;
use crate::store::{Row, Store, values};

const SELECT: &str = "SELECT id, name, next, last_time, stopped, silent FROM logs";

#[derive(Default)]
pub(crate) struct Log {
    pub(crate) id: i64,
    pub(crate) name: String,
    /// A trusted key has signed it. Other logs get no row, so that nobody can fill the table.
    pub(crate) is_known: bool,
    /// The number after the newest verified event.
    pub(crate) next: u64,
    pub(crate) last_time: i64,
    pub(crate) stopped: bool,
    /// Its present silence has been reported.
    pub(crate) silent: bool,
}

impl Log {
    pub(crate) fn load(store: &Store, name: &str) -> Result<Self> {
        if let Some(log) = store.row(&format!("{SELECT} WHERE name = ?1"), &values![name], Self::read)? {
            return Ok(log);
        }
        let id = store.value("SELECT MAX(id) FROM logs", &[])?.unwrap_or(0) + 1;
        Ok(Self { id, name: name.to_owned(), ..Self::default() })
    }

    /// In the order of their names.
    pub(crate) fn all(store: &Store) -> Result<Vec<Self>> {
        let mut logs = store.rows(SELECT, &[], Self::read)?;
        logs.sort_by(|a, b| a.name.cmp(&b.name));
        Ok(logs)
    }

    /// Whether it is an auditor's own, which is written only when somebody does something.
    pub(crate) fn is_auditors(&self) -> bool {
        actions::is_auditors_log(&self.name)
    }

    /// Whether a checkpoint is due from it at least once a minute.
    pub(crate) fn is_running(&self) -> bool {
        self.next > 0 && !self.stopped && !self.is_auditors()
    }

    pub(super) fn save(&self, store: &Store) -> Result<()> {
        let upsert = "ON CONFLICT (id) DO UPDATE SET next = excluded.next, last_time = excluded.last_time, \
            stopped = excluded.stopped, silent = excluded.silent";
        let row = values![self.id, &*self.name, self.next, self.last_time, self.stopped, self.silent];
        store.insert(
            "logs (id, name, next, last_time, stopped, silent)",
            self.is_known.then_some(row),
            upsert,
        )
    }

    fn read(row: &dyn Row) -> Result<Self> {
        Ok(Self {
            id: row.get(0)?,
            name: row.get(1)?,
            is_known: true,
            next: row.get(2)?,
            last_time: row.get(3)?,
            stopped: row.get(4)?,
            silent: row.get(5)?,
        })
    }
}
