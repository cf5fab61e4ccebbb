//! Stores verified events, with everything that is derived from them one by one.

use keytrail_event::{Body, FindingTriaged};

use super::Intake;
use super::alarms::Alarm;
use super::logs::Log;
use super::record::Record;
use crate::clock::DAY;
use crate::error::Result;
use crate::read::{hash, message_hash, resource_hash};
use crate::store::{Value, values};

const INTO: &str = "events (id, log, seq, time, turn, day, type, operation, outcome, privileged, app, role, \
    email, email_hash, resource_hash, message_hash, line)";

/// PostgreSQL indexes no entry over 2,700 bytes. Keytrail's own events are well under this.
const MAX_INDEXED_BYTES: usize = 512;

impl Intake<'_> {
    pub(super) fn keep(&mut self, log: &mut Log, records: &[Record]) -> Result<()> {
        let store = self.store;
        store.insert(INTO, records.iter().map(|record| self.row(log, record)), "")?;
        self.counts.verified += records.len() as u64;
        self.note_pauses(log, records)?;
        if let (Some(first), Some(last)) = (records.first(), records.last()) {
            self.note_reached(&log.name, first.seq..last.seq + 2);
        }
        for record in records {
            self.tallies.add(&log.name, record.time, &record.body);
            if record.seq >= log.next {
                self.advance(log, record);
            }
            match &record.body {
                // Only an auditor's key can give a verdict, or speak to the witnesses.
                Body::FindingTriaged(verdict) if log.is_auditors() => self.triage(verdict, record.time)?,
                Body::CheckpointsRecorded(it) if log.is_auditors() => self.note_recorded(log, record, it)?,
                Body::Quarantined(it) => self.alarms.raise_about(
                    Alarm::Quarantined,
                    &log.name,
                    record.seq,
                    it.records.max(1),
                    &it.file,
                ),
                Body::StateRebuilt(it) => {
                    let alarm = if it.file.is_some() { Alarm::SnapshotRejected } else { Alarm::StateRebuilt };
                    self.alarms.raise_about(alarm, &log.name, record.seq, 1, &it.detail);
                }
                _ => {}
            }
        }
        Ok(())
    }

    fn row<'r>(&mut self, log: &Log, record: &'r Record) -> [Value<'r>; 17] {
        let (id, turn) = record.former.map(|former| (former.id, former.turn)).unwrap_or_else(|| {
            self.last_id += 1;
            // Neither a late event nor a clock that is ahead may disturb the order of detection.
            let turn = record.time.min(self.now).max(self.horizon + 1);
            (self.last_id, (!record.is_checkpoint() && !log.is_auditors()).then_some(turn))
        });
        let decision = if let Body::Decision(decision) = &record.body { Some(&**decision) } else { None };
        let operator = || crate::report::operator(&record.body).map(str::to_ascii_lowercase).into();
        let who: Value<'_> = decision.map_or_else(operator, |it| it.email.as_deref().into());
        let is_routine = !record.is_checkpoint() && crate::tally::ends_an_action(&log.name, &record.body);
        values![
            id,
            log.id,
            record.seq,
            record.time,
            turn,
            record.time.div_euclid(DAY),
            if is_routine { "auditor.closed" } else { indexable(record.body.kind()) },
            decision.map(|it| it.operation.as_str()),
            decision.map(|it| it.outcome.as_str()),
            decision.is_some_and(|it| it.operation.is_privileged()),
            decision.and_then(|it| it.app.as_deref()),
            decision.and_then(|it| it.role.as_deref()),
            who,
            decision.and_then(|it| it.email.as_deref()).map(hash),
            decision.and_then(|it| it.resource_name.as_deref()).map(resource_hash),
            decision.and_then(|it| it.message_id.as_deref()).map(message_hash),
            &record.line[..],
        ]
    }

    /// `records` follow one another. They may fill a hole, and so have verified events on both sides.
    fn note_pauses(&self, log: &Log, records: &[Record]) -> Result<()> {
        let (Some(first), Some(last), false) = (records.first(), records.last(), log.is_auditors()) else {
            return Ok(());
        };
        let neighbour = |seq: u64| -> Result<_> {
            let sql = "SELECT time FROM events WHERE log = ?1 AND seq = ?2";
            let time =
                if seq < log.next { self.store.value::<i64>(sql, &values![log.id, seq])? } else { None };
            Ok(time.map(|time| (seq, time)))
        };
        let (before, after) = (neighbour(first.seq.wrapping_sub(1))?, neighbour(last.seq + 1)?);
        let times =
            before.into_iter().chain(records.iter().map(|record| (record.seq, record.time))).chain(after);
        let pauses =
            times.clone().zip(times.skip(1)).filter(|(since, until)| until.1 - since.1 > self.silence);
        let rows = pauses.map(|((_, since), (seq, until))| values![log.id, seq, since, until]);
        self.store.insert("pauses (log, seq, since, until)", rows, "ON CONFLICT DO NOTHING")
    }

    /// Makes `record` the log's newest event.
    fn advance(&mut self, log: &mut Log, record: &Record) {
        if record.seq == log.next
            && log.is_running()
            && !log.silent
            && record.time - log.last_time > self.silence
        {
            let alarm = Alarm::Silence { since: log.last_time, until: record.time };
            self.alarms.raise(alarm, &log.name, record.seq - 1, 1);
        }
        // A reported silence ends with the first event after it, not with those that were left unsigned before it.
        let is_from_before =
            record.time - log.last_time <= self.silence && self.now - record.time > self.silence;
        log.silent &= is_from_before || record.former.is_some();
        // The events that were passed over may have started the node again.
        log.stopped &= record.seq == log.next;
        (log.next, log.last_time) = (record.seq + 1, record.time);
        if !record.is_checkpoint() {
            log.stopped = matches!(record.body, Body::Stopped(_));
        }
    }

    fn triage(&self, verdict: &FindingTriaged, time: i64) -> Result<()> {
        let FindingTriaged { operator, finding, state, note, revision } = verdict;
        let row = values![
            indexable(finding),
            &**state,
            &**operator,
            note.as_deref(),
            time,
            revision.map(i64::from)
        ];
        let latest = "ON CONFLICT (finding) DO UPDATE SET state = excluded.state, operator = excluded.operator, \
            note = excluded.note, time = excluded.time, revision = excluded.revision \
            WHERE excluded.time >= triage.time";
        self.store.insert("triage (finding, state, operator, note, time, revision)", [row], latest)
    }
}

pub(crate) fn indexable(text: &str) -> &str {
    (0..=MAX_INDEXED_BYTES).rev().find_map(|length| text.get(..length.min(text.len()))).unwrap_or_default()
}
