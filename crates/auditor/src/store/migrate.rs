//! Brings a store's schema up to this release's.

use super::{State, Store, values};
use crate::error::{Error, Result};

/// Version `n` is entry `n - 1`. A released migration never changes.
const MIGRATIONS: &[&str] = &[
    include_str!("../../migrations/0001_trail.sql"),
    include_str!("../../migrations/0002_witnesses.sql"),
    include_str!("../../migrations/0003_unmatched.sql"),
    include_str!("../../migrations/0004_sound_until.sql"),
];

impl Store {
    pub(crate) fn migrate(&self) -> Result<()> {
        // Looking first keeps a reader from waiting for the writers' turn.
        if self.version().is_ok_and(|version| version == MIGRATIONS.len()) {
            return Ok(());
        }
        self.write(|| {
            self.0.script("CREATE TABLE IF NOT EXISTS migrations (version BIGINT PRIMARY KEY)")?;
            let version = self.version()?;
            let Some(missing) = MIGRATIONS.get(version..) else {
                return Err(Error::Store(format!(
                    "its schema has version {version}, and this release knows {}; upgrade Keytrail",
                    MIGRATIONS.len()
                )));
            };
            for (version, migration) in (version + 1..).zip(missing) {
                self.0.script(&self.0.translate(migration))?;
                self.insert("migrations (version)", [values![version]], "")?;
            }
            if version == 0 {
                self.set(State::StoreId, i64::from_le_bytes(crate::actions::random()?))?;
            }
            Ok(())
        })
    }

    fn version(&self) -> Result<usize> {
        Ok(self.value::<u64>("SELECT MAX(version) FROM migrations", &[])?.unwrap_or(0) as usize)
    }
}
