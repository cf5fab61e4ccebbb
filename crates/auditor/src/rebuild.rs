//! Drops what is derived, and sends every stored event through verification and detection again.
//!
//! Events are taken out and put back a batch at a time, so it needs no second copy and can be resumed.

use std::time::{Duration, Instant};

use crate::detection::Detection;
use crate::error::{Error, Result};
use crate::ingest::{Alarm, Former, Record};
use crate::store::{State, Store, values};
use crate::tally::{self, Dimension, Edges};
use crate::{Auditor, findings};

const EVENTS_PER_BATCH: i64 = 5000;

/// How a rebuild ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Rebuilt {
    pub verified: u64,
    /// Events that were verified once and are not now: somebody changed the store, or a key is no longer trusted.
    pub lost: u64,
}

impl Auditor {
    /// `progress` hears how many events are done, and of how many.
    pub fn rebuild(&self, operator: &str, mut progress: impl FnMut(u64, u64)) -> Result<Rebuilt> {
        let store = self.connect()?;
        // A command that has just ended may hold the lead for another moment.
        let deadline = Instant::now() + Duration::from_secs(2);
        while !store.try_lead()? {
            std::thread::sleep(Duration::from_millis(20));
            if Instant::now() < deadline {
                continue;
            }
            return Err(Error::Request("an auditor is running on this store; stop it, then rebuild".into()));
        }
        self.record_use(operator, "rebuild", "")?;
        if store.get(State::RebuildNext)? == 0 {
            store.write(|| drop_derived(&store).and_then(|()| self.take_out_strays(&store)))?;
        }
        let last = store.get(State::LastEventId)?;
        while store.get(State::RebuildNext)? <= last {
            let next = store.write(|| self.verify_again(&store, last))?;
            progress(next as u64 - 1, last as u64);
        }
        // Each log's last checkpoint is among the unverified records.
        self.retry_unverified(&store, |_| Ok(()))?;
        let rebuilt = store.write(|| self.end_rebuild(&store))?;
        self.take_in_actions(&store)?;

        let mut detection = Detection::resume(self, &store)?;
        while detection.step(&store)? {}
        detection.remember(&store).map(|()| rebuilt)
    }

    /// Rows with ids that the auditor never gave. Each counts as lost unless it verifies.
    fn take_out_strays(&self, store: &Store) -> Result<()> {
        let sql = "DELETE FROM events WHERE id < 1 OR id > ?1 RETURNING line";
        let strays =
            store.rows(sql, &values![store.get(State::LastEventId)?], |row| Ok(Record::read(row.get(0)?)))?;
        store.set(State::RebuildEvents, store.get(State::RebuildEvents)? + strays.len() as i64)?;
        self.intake(store, |intake| intake.take(&self.trust(store)?, strays)).map(drop)
    }

    /// Returns the id to go on from.
    fn verify_again(&self, store: &Store, last: i64) -> Result<i64> {
        let first = store.get(State::RebuildNext)?;
        let next = (first + EVENTS_PER_BATCH).min(last + 1);
        let sql = "DELETE FROM events WHERE id >= ?1 AND id < ?2 RETURNING id, turn, line";
        let records = store.rows(sql, &values![first, next], |row| {
            Ok(Record {
                former: Some(Former { id: row.get(0)?, turn: row.get(1)? }),
                ..Record::read(row.get(2)?)
            })
        })?;
        store.set(State::RebuildNext, next)?;
        self.intake(store, |intake| intake.take(&self.trust(store)?, records)).map(|_| next)
    }

    fn end_rebuild(&self, store: &Store) -> Result<Rebuilt> {
        let verified = count_verified(store)?;
        let lost = (store.get(State::RebuildEvents)? as u64).saturating_sub(verified);
        store.set(State::RebuildNext, 0)?;
        if lost > 0 {
            self.intake(store, |intake| {
                intake.alarms.raise(Alarm::StoreChanged, "", 0, lost);
                Ok(())
            })?;
        }
        Ok(Rebuilt { verified, lost })
    }
}

fn drop_derived(store: &Store) -> Result<()> {
    store.set(State::RebuildEvents, count_verified(store)? as i64)?;
    // Logs keep their numbers, which the events that are still to come refer to.
    store.execute("UPDATE logs SET next = 0, last_time = 0, stopped = 0", &[])?;
    for table in ["stretches", "pauses", "tallies", "triage", "detector", "recorded", "unmatched"] {
        store.execute(&format!("DELETE FROM {table}"), &[])?;
    }
    let tails = "INSERT INTO stretches (log, start_seq, start_frontier, start_checkpoint) SELECT id, 0, ?1, ?1 FROM logs";
    store.execute(tails, &values![&b""[..]])?;
    store.execute("DELETE FROM findings WHERE subject IS NULL", &[])?;
    restore_delivered(store)?;
    for state in [State::Detected, State::Remembered(0), State::Remembered(1), State::Remembered(2)] {
        store.set(state, 0)?;
    }
    store.set(State::RebuildNext, 1)
}

/// Other settings may not raise a finding again, and that must not erase it. The replay brings the rest up to date.
fn restore_delivered(store: &Store) -> Result<()> {
    let sql = "SELECT id, json FROM outbox WHERE id > ?1 \
        AND finding NOT IN (SELECT id FROM findings WHERE subject IS NOT NULL) ORDER BY id LIMIT ?2";
    let mut after = 0_i64;
    loop {
        let page = store.rows(sql, &values![after, EVENTS_PER_BATCH], |row| {
            after = row.get(0)?;
            Ok(serde_json::from_str(&row.get::<String>(1)?).ok())
        })?;
        if page.is_empty() {
            return Ok(());
        }
        page.iter().flatten().try_for_each(|finding| findings::save(store, finding, None))?;
    }
}

fn count_verified(store: &Store) -> Result<u64> {
    let logs =
        tally::sum(store, &mut Edges::default(), &[Dimension::Log], None, crate::Period::default().micros())?;
    Ok(logs.values().flat_map(|logs| logs.values()).map(|tally| tally.total).sum())
}
