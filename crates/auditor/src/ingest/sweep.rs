//! What only the passing of time shows: a log that has gone quiet, and records that nothing will vouch for.

use super::Intake;
use super::alarms::Alarm;
use super::logs::Log;
use super::stretch::Stretch;
use super::unverified::Doubt;
use crate::clock::SECOND;
use crate::error::Result;
use crate::store::values;

/// A node signs within a second.
pub(crate) const CHECKPOINT_OVERDUE: i64 = 10 * SECOND;
/// More events than a node makes between two checkpoints. Records past it stay candidates, but are not swept again.
const LONGEST_TAIL: u64 = 50_000;
const MAX_LOGS_PER_SWEEP: usize = 1000;

impl Intake<'_> {
    /// Everything that the source held at `read_up_to` is in the store, so our own lag looks like nothing else.
    pub(crate) fn sweep(&mut self, read_up_to: i64) -> Result<()> {
        for mut log in Log::all(self.store)? {
            if log.is_running() && !log.silent && read_up_to - log.last_time > self.silence {
                let alarm = Alarm::Silence { since: log.last_time, until: read_up_to };
                self.alarms.raise(alarm, &log.name, log.next - 1, 1);
                log.silent = true;
                log.save(self.store)?;
            }
        }
        let overdue = read_up_to - CHECKPOINT_OVERDUE;
        let sql = "SELECT log, MIN(seq), MIN(received) FROM unverified WHERE status = 'waiting' AND received < ?1 \
            GROUP BY log LIMIT ?2";
        let read = |row: &dyn crate::store::Row| Ok((row.get::<String>(0)?, row.get(1)?, row.get::<i64>(2)?));
        for (name, first, received) in self.store.rows(sql, &values![overdue, MAX_LOGS_PER_SWEEP], read)? {
            let log = Log::load(self.store, &name)?;
            // The node or its relay may be down, with its next checkpoint still to come.
            let may_be_true = log.is_known && (!log.stopped || read_up_to - received <= self.silence);
            let from = if may_be_true { self.end_of_unbroken_tail(&log)? } else { first };
            let (doubt, alarm) = if log.is_known {
                (Doubt::Unsigned, Alarm::Unsigned)
            } else {
                (Doubt::Foreign, Alarm::Foreign)
            };
            let sql = "UPDATE unverified SET status = ?1 \
                WHERE log = ?2 AND seq >= ?3 AND status = 'waiting' AND received < ?4 RETURNING seq";
            let seqs =
                self.store.rows(sql, &values![doubt.as_str(), &*name, from, overdue], |row| row.get(0))?;
            if let Some(&seq) = seqs.iter().min() {
                self.alarms.raise(alarm, &name, seq, seqs.len() as u64);
            }
        }
        Ok(())
    }

    /// The first number after the log's newest checkpoint that no record claims, or that is too far on to be true.
    fn end_of_unbroken_tail(&self, log: &Log) -> Result<u64> {
        let start =
            Stretch::load(self.store, log.id, u64::MAX, u64::MAX, 1)?.pop().unwrap_or_default().start.seq();
        let limit = start.saturating_add(LONGEST_TAIL);
        let sql = "SELECT seq + 1 FROM unverified AS this WHERE log = ?1 AND seq >= ?2 AND (seq >= ?3 OR NOT EXISTS \
            (SELECT 1 FROM unverified WHERE log = this.log AND seq = this.seq + 1)) ORDER BY seq LIMIT 1";
        Ok(self.store.value(sql, &values![&*log.name, start, limit])?.map_or(0, |end: u64| end.min(limit)))
    }
}
