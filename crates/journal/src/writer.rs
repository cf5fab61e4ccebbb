//! The journal's two threads: group commit with its timers and outages, and the archiver.

use std::io;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use jiff::Timestamp;
use keytrail_event::{Pruned, Resumed, SeqRange, clip};

use crate::archive;
use crate::disk::Folder;
use crate::handle::{CommitError, DISK_FULL, Queued, Shared, State};
use crate::log::Log;
use crate::reserve::{self, Reserve, Room};

/// Half of the promised second, which leaves the other half for two syncs.
const SIGN_AFTER: Duration = Duration::from_millis(500);
const PROBE_EVERY: Duration = Duration::from_secs(1);
const RETRY_EVERY: Duration = Duration::from_millis(250);
const ARCHIVE_EVERY: Duration = Duration::from_secs(600);
const MAX_EVENTS_PER_WRITE: usize = 1024;
/// A sync costs as much CPU as several requests. So after one that this many events shared, the next begins no
/// sooner than [`BUSY_SYNC_EVERY`] after it did. A caller who is alone never waits.
const BUSY_EVENTS: usize = 3;
const BUSY_SYNC_EVERY: Duration = Duration::from_millis(2);

pub(crate) fn write_until_closed(shared: &Shared, log: Log<Folder>, heartbeat: Duration) {
    let sign_at = Instant::now() + if log.head().uncovered > 0 { Duration::ZERO } else { heartbeat };
    let mut writer = Writer {
        shared,
        log,
        heartbeat,
        sign_at,
        had_last_try: false,
        reserve: Reserve::default(),
        full_since: None,
    };
    let mut result = writer.make_room(&mut Vec::new()).and_then(|()| writer.serve());
    while let Err(error) = result {
        let Some(outage) = writer.outlast(&error) else { return };
        result = writer.write(|log, now| log.append_body(outage, now)).and_then(|_| writer.serve());
    }
}

struct Writer<'a> {
    shared: &'a Shared,
    log: Log<Folder>,
    heartbeat: Duration,
    /// On the monotonic clock, so that a step of the wall clock delays no checkpoint.
    sign_at: Instant,
    /// A closing journal gets one repair, so that a bad disk cannot hold up the shutdown.
    had_last_try: bool,
    reserve: Reserve,
    /// When requests began to be refused for lack of room.
    full_since: Option<Timestamp>,
}

impl Writer<'_> {
    /// Returns `Ok` after a clean stop.
    fn serve(&mut self) -> io::Result<()> {
        loop {
            let (mut batch, closing) = self.take_batch();
            let is_last = closing && batch.is_empty();
            self.make_room(&mut batch)?;
            if !batch.is_empty() {
                let (started, is_busy) =
                    (Instant::now(), (BUSY_EVENTS..MAX_EVENTS_PER_WRITE).contains(&batch.len()));
                self.commit(batch)?;
                if is_busy {
                    std::thread::sleep(BUSY_SYNC_EVERY.saturating_sub(started.elapsed()));
                }
            } else if is_last {
                return self.write(Log::stop);
            } else {
                self.log.probe()?;
            }
            let is_due = Instant::now() >= self.sign_at;
            if is_due || self.log.is_segment_full() {
                self.log.may_start_segment = reserve::allows_new_segment(&self.shared.dir);
                if is_due || self.log.may_start_segment {
                    self.write(Log::checkpoint)?;
                    self.sign_at = Instant::now() + self.heartbeat;
                    // A new segment needs its reserve at once.
                    self.make_room(&mut Vec::new())?;
                }
            }
        }
    }

    /// Keeps the reserve whole, and refuses the part of `batch` that may not use it.
    fn make_room(&mut self, batch: &mut Vec<Queued>) -> io::Result<()> {
        let bytes = batch.iter().map(|queued| queued.draft.max_bytes() as u64).sum();
        if self.full_since.is_none() && self.reserve.covers(self.log.head(), bytes) {
            return Ok(());
        }
        self.shared.state.lock().writing_since = Some(Instant::now());
        let room = self.reserve.extend(&self.shared.dir, self.log.head(), bytes, self.full_since.is_some());
        let mut state = self.shared.state.lock();
        state.writing_since = None;
        state.room = room;
        for refused in batch.extract_if(.., |queued| queued.needs > room && queued.answer.is_some()) {
            state.refused += 1;
            let _ = refused.answer.map(|answer| answer.send(Err(CommitError::Unavailable(DISK_FULL.into()))));
        }
        match self.full_since {
            None if room < Room::Plenty => {
                tracing::error!(dir = %self.shared.dir.display(), "{DISK_FULL}: no key is released");
                self.full_since = Some(Timestamp::now());
            }
            Some(since) if room == Room::Plenty => {
                let refused = std::mem::take(&mut state.refused);
                drop(state);
                tracing::info!("the journal's disk has room again");
                self.full_since = None;
                let outage =
                    Resumed { since, detail: DISK_FULL.into(), refused, unreleased: None, lost: None };
                self.write(|log, now| log.append_body(outage, now))?;
            }
            _ => {}
        }
        Ok(())
    }

    /// Group commit: the batch is whatever arrived during the last sync.
    fn take_batch(&self) -> (Vec<Queued>, bool) {
        let deadline = self.sign_at.min(Instant::now() + PROBE_EVERY);
        let mut state = self.shared.state.lock();
        self.shared.wake_writer.wait_while_until(
            &mut state,
            |it| it.queue.is_empty() && !it.closing,
            deadline,
        );
        let count = state.queue.len().min(MAX_EVENTS_PER_WRITE);
        (state.queue.drain(..count).collect(), state.closing)
    }

    fn commit(&mut self, batch: Vec<Queued>) -> io::Result<()> {
        let written = self.write(|log, now| log.append(batch.iter().map(|queued| &queued.draft), now));
        for (index, queued) in (0..).zip(batch) {
            let Some(answer) = queued.answer else { continue };
            let result = written.as_ref().map(|first| first + index);
            // The caller may have stopped waiting.
            let _ = answer.send(result.map_err(|error| CommitError::Unavailable(error.to_string())));
        }
        written.map(drop)
    }

    /// Runs one durable change of the log, and tells everyone who watches it.
    fn write<T>(
        &mut self,
        change: impl FnOnce(&mut Log<Folder>, Timestamp) -> io::Result<T>,
    ) -> io::Result<T> {
        let started = Instant::now();
        {
            let mut state = self.shared.state.lock();
            state.writing_since = Some(started);
            if let Some(signer) = state.new_signer.take() {
                self.log.signer = signer;
            }
        }
        let result = change(&mut self.log, Timestamp::now());

        let (head, mut state) = (self.log.head(), self.shared.state.lock());
        state.writing_since = None;
        state.fault = result.as_ref().err().map(io::Error::to_string);
        if result.is_ok() {
            state.syncs += 1;
            state.tree.clone_from(&head.tree);
            state.checkpoint.clone_from(&head.checkpoint);
            state.time_syncing += started.elapsed();
            self.shared.durable.store(head.tree.size(), Ordering::Release);
            self.shared.grown.notify_all();
            if std::mem::replace(&mut state.active_segment, head.segment.first) != head.segment.first {
                self.shared.wake_archiver.notify_one();
            }
        }
        if head.uncovered > 0 {
            self.sign_at = self.sign_at.min(started + SIGN_AFTER);
        }
        result
    }

    /// Refuses callers until the disk works again, and gives the record of the outage. `None` if closed first.
    fn outlast(&mut self, error: &io::Error) -> Option<Resumed> {
        let dir = self.shared.dir.display();
        tracing::error!(%error, %dir, "the journal cannot be written: no key is released");
        let (since, first, end) = (Timestamp::now(), self.shared.durable(), self.log.head().tree.size());
        self.refuse_waiting(error);
        while !self.had_last_try {
            let mut state = self.shared.state.lock();
            self.shared.wake_writer.wait_while_for(&mut state, |state| !state.closing, RETRY_EVERY);
            self.had_last_try = state.closing;
            drop(state);
            if self.write(|log, _| log.repair()).is_ok() {
                tracing::info!("the journal can be written again");
                let lost = self.take_stock();
                return Some(Resumed {
                    since,
                    detail: clip(error.to_string(), 1024),
                    // Callers are queued again by now, so the count is final.
                    refused: std::mem::take(&mut self.shared.state.lock().refused),
                    unreleased: (end > first).then(|| SeqRange { first, last: end - 1 }),
                    lost,
                });
            }
        }
        None
    }

    /// The sealed events that went with a deleted folder.
    fn take_stock(&self) -> Option<SeqRange> {
        let (held, mut state) = (self.log.oldest().ok()?, self.shared.state.lock());
        let lost = (held > state.oldest).then(|| SeqRange { first: state.oldest, last: held - 1 })?;
        state.oldest = held;
        tracing::error!(
            lost.first,
            lost.last,
            "sealed events are gone from the journal's folder; restore their files"
        );
        Some(lost)
    }

    fn refuse_waiting(&self, error: &io::Error) {
        let mut state = self.shared.state.lock();
        state.fault = Some(error.to_string());
        for mut queued in std::mem::take(&mut state.queue) {
            if let Some(answer) = queued.answer.take() {
                state.refused += 1;
                let _ = answer.send(Err(CommitError::Unavailable(error.to_string())));
            } else {
                state.queue.push_back(queued);
            }
        }
    }
}

pub(crate) fn archive_until_closed(shared: &Shared, retention: Option<Duration>) {
    let mut folder = Folder::unlocked(&shared.dir);
    loop {
        let due = |state: &State| (state.active_segment, state.confirmed == 0);
        let seen @ (active, _) = due(&shared.state.lock());
        if let Err(error) = tidy(shared, &mut folder, active, retention) {
            tracing::warn!(%error, "old journal segments were left as they are, until the next try");
        }
        let mut state = shared.state.lock();
        shared.wake_archiver.wait_while_for(&mut state, |it| due(it) == seen && !it.closing, ARCHIVE_EVERY);
        if state.closing {
            return;
        }
    }
}

fn tidy(shared: &Shared, folder: &mut Folder, active: u64, retention: Option<Duration>) -> io::Result<()> {
    let is_open = || !shared.state.lock().closing;
    while is_open() && archive::compress_one(folder, &shared.name, active)? {}
    let Some(cutoff) = retention.and_then(|keep| Timestamp::now().checked_sub(keep).ok()) else {
        return Ok(());
    };
    let relayed = *shared.relayed.borrow();
    let relayed = relayed.min(shared.state.lock().confirmed);
    let verifiers = shared.state.lock().verifiers.clone();
    while is_open()
        && let Some(before) = archive::expired_before(folder, &shared.name, &verifiers, cutoff, relayed)?
    {
        // On record first, so that no crash can leave a removal unexplained.
        shared.submit_and_wait(Pruned { before }.into()).map_err(io::Error::other)?;
        let mut state = shared.state.lock();
        state.oldest = before;
        state.pruned_before = before;
        drop(state);
        archive::remove_before(folder, before)?;
    }
    Ok(())
}
