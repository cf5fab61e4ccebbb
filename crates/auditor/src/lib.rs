//! The auditor: verifies Keytrail's events as it stores them, and turns them into findings and reports.
//!
//! It needs the public keys of the logs, and never the keyring. Everything here blocks, so call it from a plain
//! thread and not from an async task.
//!
//! ```no_run
//! # use std::{path::Path, time::Duration};
//! use keytrail_auditor::{Auditor, CaseFilter, Freshness, Origin, Report, Settings};
//!
//! let auditor = Auditor::open(Settings::default(), Origin::Journal("journal".into()), Path::new("log.pub"))?;
//! let running = auditor.start()?; // until it is dropped
//! auditor.catch_up(Freshness::Findings, Duration::from_secs(10), |_| {})?;
//! let findings = auditor.read("ann", "findings", "all")?.cases(&CaseFilter::default(), 0, 100)?;
//! auditor.report("ann", &Report::default(), &mut std::io::stdout())?;
//! # Ok::<(), keytrail_auditor::Error>(())
//! ```

#[macro_use]
mod codes;

mod actions;
mod calls;
mod catch_up;
mod clock;
mod consume;
mod database;
mod detection;
mod error;
mod findings;
mod import;
mod ingest;
mod keys;
#[cfg(test)]
mod model;
mod nodes;
mod outbox;
mod period;
mod read;
mod rebuild;
mod report;
mod run;
mod schedule;
mod settings;
mod source;
mod store;
mod tally;
mod watch;
mod witness;
mod words;
mod zone;

use std::path::{Path, PathBuf};
use std::sync::Arc;

pub use catch_up::Freshness;
pub use error::Error;
pub use findings::{Case, CaseFilter, Triage, TriageState};
pub use ingest::{Counts, Doubt, Fault, Loss, LossKind};
pub use period::Period;
pub use read::{
    Coverage, Cursor, Filter, Hole, LogCoverage, MAX_PAGE, NodeCoverage, OutcomeFilter, Page, Pause, Reading,
    Stored, Suspect, Verdict, WitnessCoverage,
};
pub use rebuild::Rebuilt;
pub use report::{EventCsv, Format, Framework, Report};
pub use run::{Health, Running};
pub use schedule::Schedule;
pub use settings::Settings;
pub use source::Origin;
pub use tally::{Dimension, Tally};
pub use watch::{ControlFeed, Gauges, NodeLog};
pub use witness::{WitnessServer, WitnessSettings};
pub use words::{count, grouped};
pub use zone::Zone;

use crate::database::Database;
use crate::store::Store;

/// A store and its source. It is cheap to clone, and any number of threads and processes may use one store.
#[derive(Clone)]
pub struct Auditor(Arc<Parts>);

struct Parts {
    settings: Settings,
    origin: Origin,
    verifier_keys: PathBuf,
    database: Database,
    signer: Arc<keytrail_journal::Signer>,
}

impl Auditor {
    /// Makes or migrates the store. `verifier_keys` is the file of the logs' public keys, one a line.
    pub fn open(settings: Settings, origin: Origin, verifier_keys: &Path) -> Result<Self, Error> {
        keys::read_verifiers(verifier_keys)?;
        settings.check()?;
        let (database, store) = Database::open(&settings)?;
        let (signer, verifier_keys) = (actions::signer(&settings.dir, &store)?, verifier_keys.to_owned());
        Ok(Self(Arc::new(Parts { settings, origin, verifier_keys, database, signer })))
    }

    fn connect(&self) -> Result<Store, Error> {
        self.0.database.connect(&self.0.settings)
    }

    fn silence(&self) -> i64 {
        clock::micros(self.0.settings.silence.0)
    }
}
