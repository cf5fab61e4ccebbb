//! Moves records from the source into the store, a batch and its position at a time.

use std::time::{Duration, Instant};

use crate::Auditor;
use crate::clock::{self, SECOND};
use crate::error::Result;
use crate::ingest::{Counts, Log, unverified};
use crate::source::{Origin, Source};
use crate::store::{State, Store};

/// How long detection waits for an idle log, in case it has an earlier event on the way: a checkpoint's delay
/// and the relay's, with room to spare.
const SETTLE: i64 = 3 * SECOND / 2;
/// How long a backlog may hold detection back, in case an unread partition holds earlier events.
const BACKLOG_PATIENCE: Duration = Duration::from_secs(60);
/// How often the passing of time is stored: while the last records settle, and after that.
const SETTLING_WRITE_EVERY: Duration = Duration::from_millis(100);
const IDLE_WRITE_EVERY: Duration = Duration::from_millis(500);
const SWEEP_EVERY: Duration = Duration::from_secs(1);
const RECORDS_PER_RETRY: usize = 5000;

pub(crate) struct Consumption<'a> {
    auditor: &'a Auditor,
    source: Source,
    written_at: Option<Instant>,
    swept_at: Option<Instant>,
    current_at: Instant,
    record_at: i64,
}

impl<'a> Consumption<'a> {
    pub(crate) fn open(auditor: &'a Auditor, group: Option<&str>) -> Result<Self> {
        let source = Source::open(&auditor.0.origin, group)?;
        Ok(Self {
            auditor,
            source,
            written_at: None,
            swept_at: None,
            current_at: Instant::now(),
            record_at: clock::now(),
        })
    }

    pub(crate) fn source_fault(&self) -> Option<&str> {
        self.source.fault()
    }

    /// Returns whether any record came. After an error, open another: the source is ahead of the store.
    pub(crate) fn step(&mut self, store: &Store, wait: Duration) -> Result<bool> {
        let batch = self.source.read(store, wait)?;
        let (auditor, has_records) = (self.auditor, !batch.is_empty());
        if has_records {
            self.record_at = clock::now();
        }
        let is_settling = clock::now() - self.record_at < 2 * SETTLE;
        if !has_records
            && !batch.moves_marks()
            && !is_due(self.written_at, if is_settling { SETTLING_WRITE_EVERY } else { IDLE_WRITE_EVERY })
        {
            return Ok(false);
        }
        let trust = auditor.trust(store)?;
        if store.get(State::TrustedKeys)? != trust.digest() {
            auditor.retry_unverified(store, Store::refuse_if_rebuilding)?;
            store.write(|| store.set(State::TrustedKeys, trust.digest()))?;
        }
        store.write(|| {
            store.refuse_if_rebuilding()?;
            let at_end = batch.progress.save(store)?;
            let read_up_to = self.advance_read_up_to(store, at_end, has_records)?;
            auditor.intake(store, |intake| {
                intake.take_batch(&trust, batch)?;
                if read_up_to > 0 && is_due(self.swept_at, SWEEP_EVERY) {
                    self.swept_at = Some(Instant::now());
                    intake.sweep(&trust, read_up_to)?;
                }
                intake.confirm_nodes(&trust, read_up_to)
            })?;
            self.advance_horizon(store, read_up_to)
        })?;
        self.written_at = Some(Instant::now());
        Ok(has_records)
    }

    /// Stores how far the source has really been read, and returns the time up to which silence counts.
    fn advance_read_up_to(&self, store: &Store, at_end: Option<i64>, has_records: bool) -> Result<i64> {
        let (now, silence) = (clock::now(), self.auditor.silence());
        if has_records {
            store.set(State::LastRecordAt, now)?;
        }
        // A source that cannot be reached at all must lead to a finding too.
        let is_cut_off = self.current_at.elapsed().as_micros() as i64 > silence
            && now - store.get(State::LastRecordAt)? > silence;
        let floor = if is_cut_off { now - silence } else { 0 };
        let read_up_to = at_end.unwrap_or(0).max(store.get(State::ReadUpTo)?).min(now);
        store.set(State::ReadUpTo, read_up_to).map(|()| read_up_to.max(floor))
    }

    /// Lets detection go up to the time before which no more events are expected.
    fn advance_horizon(&mut self, store: &Store, read_up_to: i64) -> Result<()> {
        let now = clock::now();
        let is_current = now - read_up_to < SETTLE;
        if is_current {
            self.current_at = Instant::now();
        }
        let mut horizon = read_up_to - SETTLE;
        let is_one_log = matches!(self.auditor.0.origin, Origin::Journal(_));
        if is_current || is_one_log || self.current_at.elapsed() > BACKLOG_PATIENCE {
            let mut logs = Log::all(store)?;
            logs.retain(|log| !log.is_auditors());
            let slowest =
                logs.iter().filter(|log| log.is_running() && !log.silent).map(|log| log.last_time).min();
            horizon = horizon.max(slowest.or(logs.iter().map(|log| log.last_time).max()).unwrap_or(0));
        }
        match store.get(State::Horizon)? {
            // Our clock has gone back. New events take the next turn, and must not wait for it to catch up.
            stored if stored > now => store.set(State::Horizon, stored + 1),
            stored if stored < horizon.min(now) => store.set(State::Horizon, horizon.min(now)),
            _ => Ok(()),
        }
    }
}

impl Auditor {
    /// Gives every unverified record another chance, as after a new key is trusted.
    pub(crate) fn retry_unverified(&self, store: &Store, check: fn(&Store) -> Result<()>) -> Result<Counts> {
        let (mut place, mut counts, mut is_done) = (unverified::Place::default(), Counts::default(), false);
        while !is_done {
            counts += store.write(|| {
                check(store)?;
                let records = unverified::page(store, &mut place, RECORDS_PER_RETRY)?;
                is_done = records.len() < RECORDS_PER_RETRY;
                self.intake(store, |intake| intake.take(&self.trust(store)?, records))
            })?;
        }
        Ok(counts)
    }
}

fn is_due(last: Option<Instant>, every: Duration) -> bool {
    last.is_none_or(|last| last.elapsed() >= every)
}
