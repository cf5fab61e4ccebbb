//! One event, and what vouches for it.

use keytrail_event::Body;
use keytrail_journal::{Proof, Prover};

use super::{Reading, Stored};
use crate::Period;
use crate::error::{Error, Result};
use crate::store::{Store, values};

const EVENTS_PER_PAGE: usize = 512;

impl Reading {
    /// A verified event. [`Self::suspects_at`] gives the other records that claim its place.
    pub fn event(&self, log: &str, seq: u64) -> Result<Option<Stored>> {
        Ok(self.locate(log, seq)?.map(|(_, line)| Stored::read(line)))
    }

    /// A proof that can be checked offline, under the first checkpoint after the event.
    pub fn proof(&self, log: &str, seq: u64) -> Result<Option<Proof>> {
        let Some((log, _)) = self.locate(log, seq)? else { return Ok(None) };
        let (mut prover, mut outcome) = (Prover::new(seq), Ok(None));
        walk_log(&self.store, log, checkpoint_at_or_before(&self.store, log, seq)?, |_, line| {
            outcome = prover.push(line);
            matches!(outcome, Ok(None))
        })?;
        if let (Ok(None), Some(checkpoint)) = (&outcome, self.checkpoint_after(log, seq)?) {
            outcome = prover.push(&checkpoint.line);
        }
        outcome
            .ok()
            .flatten()
            .map(Some)
            .ok_or_else(|| Error::corrupt("the part of the log around this event"))
    }

    /// A proof of a verified event under the checkpoint in `note`.
    pub(super) fn proof_under(&self, log: &str, seq: u64, note: &str) -> Result<Proof> {
        let damaged = || {
            Error::NotWitnessed(format!("the store's events of {log} do not give the witnessed checkpoint"))
        };
        let (id, _) = self.locate(log, seq)?.ok_or_else(damaged)?;
        let mut prover = Prover::under(seq, note).map_err(|_| damaged())?;
        let mut outcome = Ok(None);
        walk_log(&self.store, id, checkpoint_at_or_before(&self.store, id, seq)?, |_, line| {
            outcome = prover.push(line);
            matches!(outcome, Ok(None))
        })?;
        outcome.ok().flatten().ok_or_else(damaged)
    }

    /// The first checkpoint that covers a verified event.
    pub(super) fn checkpoint_after(&self, log: i64, seq: u64) -> Result<Option<Stored>> {
        let sql = "SELECT start_seq, start_checkpoint FROM stretches WHERE log = ?1 AND start_seq > ?2 \
            ORDER BY start_seq LIMIT 1";
        let next_stretch =
            self.store.row(sql, &values![log, seq], |row| Ok((row.get::<i64>(0)?, row.get(1)?)))?;
        let Some((end, last)) = next_stretch else { return Ok(None) };
        let sql = "SELECT line FROM events WHERE log = ?1 AND seq > ?2 AND seq < ?3 AND type = ?4 ORDER BY seq LIMIT 1";
        Ok(Some(Stored::read(
            self.store.value(sql, &values![log, seq, end, Body::CHECKPOINT])?.unwrap_or(last),
        )))
    }

    fn locate(&self, log: &str, seq: u64) -> Result<Option<(i64, Vec<u8>)>> {
        let sql = "SELECT log, time, line FROM events WHERE log = (SELECT id FROM logs WHERE name = ?1) AND seq = ?2";
        let found =
            self.store.row(sql, &values![log, seq], |row| Ok((row.get(0)?, row.get(1)?, row.get(2)?)))?;
        let scope = self.times(&Period::default());
        Ok(found.filter(|(_, time, _)| scope.contains(time)).map(|(log, _, line)| (log, line)))
    }
}

/// Every run of verified events begins with a checkpoint, or with event 0.
pub(crate) fn checkpoint_at_or_before(store: &Store, log: i64, seq: u64) -> Result<u64> {
    let sql = "SELECT seq FROM events WHERE log = ?1 AND seq <= ?2 AND type = ?3 ORDER BY seq DESC LIMIT 1";
    Ok(store.value(sql, &values![log, seq, Body::CHECKPOINT])?.unwrap_or(0))
}

/// Gives `visit` the events from `next` on, until it returns false or one is missing.
pub(crate) fn walk_log(
    store: &Store,
    log: i64,
    mut next: u64,
    mut visit: impl FnMut(u64, &[u8]) -> bool,
) -> Result<()> {
    let sql = "SELECT seq, line FROM events WHERE log = ?1 AND seq >= ?2 ORDER BY seq LIMIT ?3";
    loop {
        let read = |row: &dyn crate::store::Row| Ok((row.get::<u64>(0)?, row.get::<Vec<u8>>(1)?));
        let page = store.rows(sql, &values![log, next, EVENTS_PER_PAGE], read)?;
        for (seq, line) in &page {
            if *seq != next || !visit(*seq, line) {
                return Ok(());
            }
            next += 1;
        }
        if page.len() < EVENTS_PER_PAGE {
            return Ok(());
        }
    }
}
