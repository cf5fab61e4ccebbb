//! What only the passing of time shows: a log that has gone quiet, and records that nothing will vouch for.

use keytrail_journal::{Link, implausible_tail, leaf_hash};

use super::Intake;
use super::alarms::Alarm;
use super::logs::Log;
use super::stretch::{Anchor, Stretch};
use super::unverified::Doubt;
use crate::clock::SECOND;
use crate::error::Result;
use crate::keys::Trust;
use crate::store::{Row, values};

/// A node signs within a second.
pub(crate) const CHECKPOINT_OVERDUE: i64 = 10 * SECOND;
/// More events than a node makes between two checkpoints. Records past it stay candidates, but are not swept again.
const LONGEST_TAIL: u64 = 50_000;
const MAX_LOGS_PER_SWEEP: usize = 1000;

impl Intake<'_> {
    /// Everything that the source held at `read_up_to` is in the store, so our own lag looks like nothing else.
    pub(crate) fn sweep(&mut self, trust: &Trust, read_up_to: i64) -> Result<()> {
        for mut log in Log::all(self.store)? {
            if log.is_running() && !log.silent && read_up_to - log.last_time > self.silence {
                let alarm = Alarm::Silence { since: log.last_time, until: read_up_to };
                self.alarms.raise(alarm, &log.name, log.next - 1, 1);
                log.silent = true;
                log.save(self.store)?;
            }
        }
        self.report_unmatched()?;
        let overdue = read_up_to - CHECKPOINT_OVERDUE;
        let sql = "SELECT log, MIN(received), MAX(time) FROM unverified WHERE status = 'waiting' AND received < ?1 \
            GROUP BY log LIMIT ?2";
        let read = |row: &dyn Row| Ok((row.get::<String>(0)?, row.get::<i64>(1)?.min(row.get(2)?)));
        for (name, since) in self.store.rows(sql, &values![overdue, MAX_LOGS_PER_SWEEP], read)? {
            let log = Log::load(self.store, &name)?;
            self.judge_tail(&log, trust, overdue, read_up_to.saturating_sub(since) > self.silence)?;
        }
        Ok(())
    }

    /// Names the records of `log` that have waited since before `overdue`.
    ///
    /// What a node can have left unsigned may be true, with its checkpoint still to come: the node or its relay
    /// may be down. Only once that `has_lasted` is it reported, and then not as tampering.
    fn judge_tail(&mut self, log: &Log, trust: &Trust, overdue: i64, has_lasted: bool) -> Result<()> {
        if !log.is_known && !self.may_be_new(log, trust)? {
            return self.stop_waiting(log, 0, overdue, Doubt::Foreign, Alarm::Foreign);
        }
        let start = Stretch::load(self.store, log.id, u64::MAX, u64::MAX, 1)?.pop().unwrap_or_default().start;
        let end = self.end_of_unbroken_tail(log, start.seq())?;
        let is_plausible = self.is_plausible(log, &start, end)?;
        let (doubt, alarm) =
            if log.is_known { (Doubt::Unsigned, Alarm::Unsigned) } else { (Doubt::Foreign, Alarm::Foreign) };
        self.stop_waiting(log, if is_plausible { end } else { 0 }, overdue, doubt, alarm)?;
        if has_lasted {
            let alarm = if log.is_known { Alarm::UnsignedTail } else { Alarm::UnsignedLog };
            self.stop_waiting(log, 0, overdue, Doubt::Unsigned, alarm)?;
        }
        Ok(())
    }

    /// Whether a log with no valid checkpoint could be that of a node which has not signed one yet.
    fn may_be_new(&self, log: &Log, trust: &Trust) -> Result<bool> {
        let bad_checkpoint = "SELECT seq FROM unverified WHERE log = ?1 AND status = 'foreign' LIMIT 1";
        let is_ours = trust.keys_for(&log.name).iter().any(|key| key.may_sign(&log.name));
        Ok(is_ours && self.store.value::<u64>(bad_checkpoint, &values![&*log.name])?.is_none())
    }

    /// The first number from `start` on that no record claims, or that is too far on to be true.
    fn end_of_unbroken_tail(&self, log: &Log, start: u64) -> Result<u64> {
        let limit = start.saturating_add(LONGEST_TAIL);
        let sql = "SELECT seq + 1 FROM unverified AS this WHERE log = ?1 AND seq >= ?2 AND (seq >= ?3 OR NOT EXISTS \
            (SELECT 1 FROM unverified WHERE log = this.log AND seq = this.seq + 1)) ORDER BY seq LIMIT 1";
        Ok(self.store.value(sql, &values![&*log.name, start, limit])?.map_or(0, |end: u64| end.min(limit)))
    }

    /// By the rule that `log verify` applies.
    fn is_plausible(&self, log: &Log, start: &Anchor, end: u64) -> Result<bool> {
        let sql = "SELECT seq, line FROM unverified WHERE log = ?1 AND seq >= ?2 AND seq < ?3 AND status <> 'signed' \
            ORDER BY seq LIMIT ?4";
        let params = values![&*log.name, start.seq(), end, LONGEST_TAIL];
        let records =
            self.store.rows(sql, &params, |row| Ok((row.get::<u64>(0)?, row.get::<Vec<u8>>(1)?)))?;
        let checkpoint = (!start.checkpoint.is_empty()).then_some(start.seq());
        if !checkpoint.iter().chain(records.iter().map(|(seq, _)| seq)).is_sorted_by(|a, b| a < b) {
            return Ok(false);
        }
        let signed = (log.next > 0 && log.next == start.seq()).then_some((log.last_time, log.stopped));
        let link = (!start.checkpoint.is_empty()).then(|| Link::to(&leaf_hash(&start.checkpoint)));
        Ok(implausible_tail(signed, link, records.iter().map(|(_, line)| &line[..])).is_none())
    }

    fn stop_waiting(&mut self, log: &Log, from: u64, overdue: i64, doubt: Doubt, alarm: Alarm) -> Result<()> {
        let sql = "UPDATE unverified SET status = ?1 \
            WHERE log = ?2 AND seq >= ?3 AND status = 'waiting' AND received < ?4 RETURNING seq";
        let seqs =
            self.store.rows(sql, &values![doubt.as_str(), &*log.name, from, overdue], |row| row.get(0))?;
        if let Some(&seq) = seqs.iter().min() {
            self.alarms.raise(alarm, &log.name, seq, seqs.len() as u64);
        }
        Ok(())
    }
}
