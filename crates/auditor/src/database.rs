//! Where the store is. PostgreSQL's URL and authority are read again for each connection, so that a rotated
//! password or certificate needs no restart.

use parking_lot::Mutex;

use crate::Settings;
use crate::error::{Error, Result};
use crate::store::{Location, State, Store};

pub(crate) struct Database {
    /// The last that could be read. It serves while a secret's file is being replaced, or after it was removed.
    location: Mutex<Location>,
    store_id: i64,
}

impl Database {
    /// Makes or migrates the store.
    pub(crate) fn open(settings: &Settings) -> Result<(Self, Store)> {
        let location = settings.location()?;
        let store = Store::connect(&location)?;
        store.migrate()?;
        Ok((Self { location: location.into(), store_id: store.get(State::StoreId)? }, store))
    }

    pub(crate) fn connect(&self, settings: &Settings) -> Result<Store> {
        let mut location = self.location.lock().clone();
        if matches!(location, Location::Sqlite(_)) {
            return Store::connect(&location);
        }
        match settings.location() {
            Ok(reread @ Location::Postgres(_)) => {
                self.location.lock().clone_from(&reread);
                location = reread;
            }
            Ok(Location::Sqlite(_)) => {
                tracing::warn!("a change of auditor.database to SQLite needs a restart")
            }
            Err(error) => tracing::warn!(%error, "using the database settings that were read last"),
        }
        let store = Store::connect(&location)?;
        // Connections to two stores would split the auditor's work between them.
        if store.get(State::StoreId)? != self.store_id {
            return Err(Error::Settings(
                "auditor.database now names another store; restart the auditor".into(),
            ));
        }
        Ok(store)
    }

    /// The Kafka consumer group to join, if any.
    pub(crate) fn group(&self, settings: &Settings) -> Option<String> {
        group(settings, matches!(*self.location.lock(), Location::Postgres(_)).then_some(self.store_id))
    }
}

/// See [`Settings::check_database`].
pub(crate) fn check(settings: &Settings) -> Result<Option<String>> {
    let shared_store = match settings.location()? {
        Location::Sqlite(_) => None,
        location => {
            let store = Store::connect(&location)?;
            let is_made = store.value::<i64>("SELECT COUNT(to_regclass('migrations'))", &[])? == Some(1);
            Some(if is_made { store.get(State::StoreId)? } else { 0 })
        }
    };
    Ok(group(settings, shared_store))
}

/// Auditors that share a store share the topic. SQLite's has one reader, which needs no group.
fn group(settings: &Settings, shared_store: Option<i64>) -> Option<String> {
    settings.group.clone().or(shared_store.map(|id| format!("keytrail-auditor-{id:016x}")))
}
