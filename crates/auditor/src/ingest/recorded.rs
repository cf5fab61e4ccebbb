//! Holds the store to the checkpoints that the auditor's own journal records for the witnesses.
//!
//! The journal outlives the store. So when a store is filled afresh, these records show a log that has been
//! rewritten, cut or removed since. Only a record that the store's events bear out counts as witnessing them.

use std::ops::Range;

use keytrail_event::{Body, CheckpointsRecorded, Event};

use super::alarms::Alarm;
use super::logs::Log;
use super::record::Record;
use super::{Intake, indexable};
use crate::error::Result;
use crate::store::{Row, Store, values};

/// A witnessed part of a log that the store lacks, or holds differently.
pub(crate) struct Unmatched {
    pub(crate) log: Log,
    pub(crate) seqs: Range<u64>,
    pub(crate) is_rival: bool,
    /// When the last of it was recorded.
    pub(crate) time: i64,
    is_reported: bool,
}

impl Unmatched {
    pub(crate) fn all(store: &Store) -> Result<Vec<Self>> {
        let sql = "SELECT log, rival, MAX(size), MAX(time), MIN(reported) FROM unmatched GROUP BY log, rival \
            ORDER BY log, rival";
        let read = |row: &dyn Row| {
            Ok((row.get::<String>(0)?, row.get(1)?, row.get::<u64>(2)?, row.get(3)?, row.get(4)?))
        };
        let mut all = Vec::new();
        for (name, is_rival, size, time, is_reported) in store.rows(sql, &[], read)? {
            let log = Log::load(store, &name)?;
            let agreed = "SELECT MAX(size) FROM recorded WHERE log = ?1 \
                AND size < (SELECT MIN(size) FROM unmatched WHERE log = ?1 AND rival = 1)";
            let first = if is_rival { store.value(agreed, &values![&*name])?.unwrap_or(0) } else { log.next };
            // A record before the log's end falls in a hole, which is reported as such.
            if first < size {
                all.push(Self { log, seqs: first..size, is_rival, time, is_reported });
            }
        }
        Ok(all)
    }
}

impl Intake<'_> {
    pub(super) fn note_recorded(
        &mut self,
        journal: &Log,
        at: &Record,
        it: &CheckpointsRecorded,
    ) -> Result<()> {
        for (log, size, root) in it.checkpoints.iter().filter_map(|note| read_note(note)) {
            let row = values![indexable(log), size, &*journal.name, at.seq, at.time, root, false, false];
            let into = "unmatched (log, size, journal, seq, time, root, rival, reported)";
            self.store.insert(into, [row], "ON CONFLICT DO NOTHING")?;
            self.note_reached(indexable(log), size..size + 1);
        }
        Ok(())
    }

    /// Has the records of these sizes compared when the transaction ends.
    pub(super) fn note_reached(&mut self, log: &str, sizes: Range<u64>) {
        let reached = self.reached.entry(log.to_owned()).or_insert(sizes.clone());
        *reached = reached.start.min(sizes.start)..reached.end.max(sizes.end);
    }

    pub(super) fn match_recorded(&mut self) -> Result<()> {
        let store = self.store;
        for (name, sizes) in std::mem::take(&mut self.reached) {
            let sql = "SELECT size, journal, seq, root FROM unmatched \
                WHERE log = ?1 AND size >= ?2 AND size < ?3 AND rival = 0 ORDER BY size";
            let read = |row: &dyn Row| {
                Ok((row.get::<u64>(0)?, row.get::<String>(1)?, row.get::<u64>(2)?, row.get::<String>(3)?))
            };
            for (size, journal, seq, root) in
                store.rows(sql, &values![&*name, sizes.start, sizes.end], read)?
            {
                let Some(line) = line_at(store, &name, size)? else { continue };
                let key = values![&*name, size, &*journal];
                if signs(&line, &root) {
                    let row = values![&*journal, &*name, size, seq];
                    store.insert("recorded (journal, log, size, seq)", [row], "ON CONFLICT DO NOTHING")?;
                    store.execute(
                        "DELETE FROM unmatched WHERE log = ?1 AND size = ?2 AND journal = ?3",
                        &key,
                    )?;
                } else {
                    let sql = "UPDATE unmatched SET rival = 1 WHERE log = ?1 AND size = ?2 AND journal = ?3";
                    store.execute(sql, &key)?;
                    self.alarms.raise(Alarm::Rewritten, &name, size, 1);
                }
            }
        }
        Ok(())
    }

    /// To be called when the source has been read to its end.
    pub(super) fn report_unmatched(&mut self) -> Result<()> {
        for Unmatched { log, seqs, is_rival, is_reported, .. } in Unmatched::all(self.store)? {
            if !is_rival && !is_reported {
                self.alarms.raise(Alarm::Vanished, &log.name, seqs.start, seqs.end - seqs.start);
                self.store
                    .execute("UPDATE unmatched SET reported = 1 WHERE log = ?1", &values![&*log.name])?;
            }
        }
        Ok(())
    }
}

/// A checkpoint's log, size and root.
fn read_note(note: &str) -> Option<(&str, u64, &str)> {
    let mut lines = note.lines();
    Some((lines.next()?, lines.next()?.parse::<i64>().ok()?.try_into().ok()?, lines.next()?))
}

/// The verified event or signed checkpoint at `seq`. A checkpoint's line has the number of its size.
fn line_at(store: &Store, log: &str, seq: u64) -> Result<Option<Vec<u8>>> {
    let sql = "SELECT line FROM events WHERE log = (SELECT id FROM logs WHERE name = ?1) AND seq = ?2 UNION ALL \
        SELECT start_checkpoint FROM stretches WHERE log = (SELECT id FROM logs WHERE name = ?1) AND start_seq = ?2 \
        LIMIT 1";
    store.value(sql, &values![log, seq])
}

fn signs(line: &[u8], root: &str) -> bool {
    let Ok(Body::Checkpoint(checkpoint)) = Event::parse(line).map(|event| event.body) else { return false };
    read_note(&checkpoint.note).is_some_and(|(_, _, signed)| signed == root)
}
