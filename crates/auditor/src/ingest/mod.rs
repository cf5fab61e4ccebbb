//! Records in; verified events, evidence and integrity findings out, in one transaction.
//!
//! Taking a record in twice changes nothing, and all state is in the store. So any process may take in any
//! record at any time, which is what makes redelivery, imports and several auditors safe.

mod alarms;
mod keep;
mod logs;
mod losses;
mod record;
mod recorded;
mod stretch;
mod sweep;
pub(crate) mod unverified;
mod verify;

use std::collections::{BTreeMap, HashMap, HashSet};
use std::ops::Range;

pub(crate) use alarms::Alarm;
pub(crate) use keep::indexable;
pub(crate) use logs::Log;
pub use losses::{Loss, LossKind};
pub(crate) use record::{Former, Record};
pub(crate) use recorded::Unmatched;
pub use stretch::Fault;
pub(crate) use stretch::Stretch;
pub(crate) use sweep::CHECKPOINT_OVERDUE;
pub use unverified::Doubt;

use self::alarms::Alarms;
use self::verify::LogCheck;
use crate::error::Result;
use crate::keys::Trust;
use crate::source::Batch;
use crate::store::{State, Store, values};
use crate::tally::Tallies;
use crate::{Auditor, clock};

const BULK_RECORDS: usize = 1000;

/// What became of some records.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Counts {
    /// Events that became verified, those that were waiting for these records included.
    pub verified: u64,
    pub repeated: u64,
    /// Records that were set aside as false, unreadable or not provable.
    pub doubtful: u64,
}

impl std::ops::AddAssign for Counts {
    fn add_assign(&mut self, more: Self) {
        self.verified += more.verified;
        self.repeated += more.repeated;
        self.doubtful += more.doubtful;
    }
}

/// The work of one writing transaction.
pub(crate) struct Intake<'a> {
    pub(crate) store: &'a Store,
    now: i64,
    pub(crate) silence: i64,
    horizon: i64,
    last_id: i64,
    tallies: Tallies,
    pub(crate) alarms: Alarms,
    counts: Counts,
    /// By log, the sizes at which a recorded checkpoint may have become comparable.
    reached: BTreeMap<String, Range<u64>>,
}

impl Auditor {
    /// Lets `work` take in records, inside the caller's transaction.
    pub(crate) fn intake(
        &self,
        store: &Store,
        work: impl FnOnce(&mut Intake<'_>) -> Result<()>,
    ) -> Result<Counts> {
        let last_id = store.get(State::LastEventId)?;
        let mut intake = Intake {
            store,
            now: clock::now(),
            silence: self.silence(),
            horizon: store.get(State::Horizon)?,
            last_id,
            tallies: Tallies::default(),
            alarms: Alarms::default(),
            counts: Counts::default(),
            reached: BTreeMap::new(),
        };
        work(&mut intake)?;
        intake.match_recorded()?;
        intake.tallies.save(store)?;
        if intake.last_id != last_id {
            store.set(State::LastEventId, intake.last_id)?;
        }
        intake.alarms.save(store, intake.now, intake.silence)?;
        Ok(intake.counts)
    }

    /// Takes in records that have no position to store.
    pub(crate) fn take_in(&self, store: &Store, records: Vec<Record>) -> Result<Counts> {
        store.write(|| {
            store.refuse_if_rebuilding()?;
            self.intake(store, |intake| intake.take(&self.trust(store)?, records))
        })
    }
}

/// Whether these very bytes were taken in before. A record only ever moves from the first table to the second.
pub(crate) fn is_held(store: &Store, record: &Record) -> Result<bool> {
    let unverified = "SELECT seq FROM unverified WHERE log = ?1 AND seq = ?2 AND line = ?3";
    let verified =
        "SELECT seq FROM events WHERE log = (SELECT id FROM logs WHERE name = ?1) AND seq = ?2 AND line = ?3";
    let has = |sql| {
        store.value::<i64>(sql, &values![&*record.log, record.seq, &record.line[..]]).map(|it| it.is_some())
    };
    Ok(has(unverified)? || has(verified)?)
}

impl Intake<'_> {
    pub(crate) fn take_batch(&mut self, trust: &Trust, batch: Batch) -> Result<()> {
        if let Some((log, seq)) = batch.withdrawn {
            self.alarms.raise(Alarm::RolledBack, &log, seq, 1);
        }
        batch.losses.iter().try_for_each(|loss| self.note_loss(loss))?;
        self.take(trust, batch.records)
    }

    pub(crate) fn take(&mut self, trust: &Trust, mut records: Vec<Record>) -> Result<()> {
        let given = records.len();
        if given >= BULK_RECORDS {
            self.store.expect_bulk()?;
        }
        let mut first_seen = HashMap::new();
        for run in records.chunk_by(|a, b| a.log == b.log) {
            first_seen.entry(run[0].log.clone()).or_insert(run[0].seq);
        }
        records.sort_by(|a, b| (&a.log, a.seq).cmp(&(&b.log, b.seq)));
        let mut seen = HashSet::with_capacity(given);
        records.retain(|record| seen.insert(record.leaf));
        self.counts.repeated += (given - records.len()) as u64;

        let mut records = records.into_iter().peekable();
        while let Some(log) = records.peek().map(|record| record.log.clone()) {
            let of_log: Vec<_> = std::iter::from_fn(|| records.next_if(|record| record.log == log)).collect();
            if log.is_empty() {
                of_log.iter().try_for_each(|record| self.set_aside(record, Doubt::Unreadable).map(drop))?;
            } else {
                LogCheck::run(self, trust.keys_for(&log), of_log, first_seen[&log])?;
            }
        }
        Ok(())
    }

    /// Returns false if it was there already.
    fn set_aside(&mut self, record: &Record, doubt: Doubt) -> Result<bool> {
        if !unverified::add(self.store, record, doubt, self.now)? {
            self.counts.repeated += 1;
            return Ok(false);
        }
        self.counts.doubtful += u64::from(!matches!(doubt, Doubt::Waiting | Doubt::Signed));
        let alarm = match doubt {
            Doubt::Waiting | Doubt::Signed | Doubt::Unproven => return Ok(true),
            Doubt::Forged => Alarm::Forged,
            Doubt::Fork => Alarm::Fork,
            Doubt::Unsigned => Alarm::Unsigned,
            Doubt::Foreign => Alarm::Foreign,
            Doubt::Unreadable => Alarm::Unreadable,
        };
        self.alarms.raise(alarm, &record.log, record.seq, 1);
        Ok(true)
    }
}
