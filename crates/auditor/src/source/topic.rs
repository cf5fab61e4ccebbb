//! Reads the Kafka topic, and notices when a stored position no longer means what it did.
//!
//! A position is an offset and two marks: the last record that was read, and the last that a probe saw again.
//! A probe must find both before the first becomes the second. So records that come after the topic was replaced
//! cannot hide the change, however many there are. A position that is new to this consumer, or that has jumped,
//! is not stored until a probe has judged it.

use std::collections::{BTreeMap, HashMap};
use std::time::{Duration, Instant};

use jiff::Timestamp;
use keytrail_files::Backoff;
use keytrail_kafka::{Consumer, Mark, Partition, Probe, ProbeError, Settings, Standing};

use super::{Batch, Progress};
use crate::clock;
use crate::error::Result;
use crate::ingest::{Loss, LossKind, Record};
use crate::store::{Row, Store, values};

const PROBE_EVERY: Duration = Duration::from_secs(5);
const RETRY: Backoff = Backoff::new(Duration::from_secs(1), PROBE_EVERY);

pub(crate) struct TopicSource {
    settings: Settings,
    group: Option<String>,
    name: String,
    consumer: Consumer,
    /// Made anew after a failure, so that it reads its secrets again.
    probe: Option<Probe>,
    retry_at: Instant,
    backoff: Backoff,
    /// As of the last batch.
    partitions: BTreeMap<i32, Partition>,
    /// When each partition was last found sound, and how often it had jumped by then.
    probed: HashMap<i32, (Instant, u64)>,
}

/// A partition's stored position.
#[derive(Clone, Copy, Default)]
struct Position {
    next: i64,
    /// When its end was last reached; zero if never.
    at_end: i64,
    marks: Marks,
}

#[derive(Clone, Copy, Default, PartialEq)]
pub(super) struct Marks {
    last: Option<Mark>,
    checked: Option<Mark>,
    /// The position's `at_end` when a probe last found the marks.
    sound_until: Option<i64>,
}

impl TopicSource {
    pub(super) fn open(settings: &Settings, group: Option<&str>) -> Result<Self> {
        Ok(Self {
            consumer: Consumer::new(settings, group)?,
            probe: None,
            settings: settings.clone(),
            group: group.map(Into::into),
            name: format!("kafka:{}", settings.topic),
            retry_at: Instant::now(),
            backoff: RETRY,
            partitions: BTreeMap::new(),
            probed: HashMap::new(),
        })
    }

    pub(super) fn fault(&self) -> Option<&str> {
        self.consumer.fault()
    }

    pub(super) fn read(&mut self, store: &Store, wait: Duration) -> Result<Batch> {
        let stored = self.positions(store)?;
        self.consumer.ask_for_ends();
        let polled = self.consumer.poll(stored.iter().map(|(&part, it)| (part, it.next)).collect(), wait)?;
        let place = |(&part, it): (&i32, &Partition)| (part, it.next);
        if polled.partitions.iter().map(place).ne(self.partitions.iter().map(place)) {
            self.consumer.publish(&self.partitions);
        }
        self.partitions = polled.partitions;
        if self.partitions.is_empty() {
            // Nothing would ask it, and so nothing would drain its events.
            self.probe = None;
        }
        // A partition that came back from another member has begun again at the stored position.
        self.probed.retain(|part, (_, jumps)| self.partitions.get(part).is_some_and(|it| it.jumps == *jumps));

        let records = polled.records.into_iter().map(Record::read).collect();
        let mut batch =
            Batch { records, progress: Progress::new(&self.name), withdrawn: None, losses: Vec::new() };
        let is_beyond = |count: Option<i32>, part: i32| count.is_some_and(|count| part >= count);
        if stored.keys().any(|&part| is_beyond(polled.partition_count, part)) {
            // The consumer's count may be from before the topic grew.
            let count = self.ask(Probe::partition_count);
            for (&part, position) in stored.iter().filter(|(part, _)| is_beyond(count, **part)) {
                batch.progress.gone.push(part);
                batch.losses.push(position.loss(LossKind::Replaced, None, None));
            }
        }
        // One routine probe at a time keeps a topic of many partitions flowing.
        let due =
            self.probed.iter().filter(|(_, (at, _))| at.elapsed() >= PROBE_EVERY).min_by_key(|(_, it)| it.0);
        let due = due.map(|(&part, _)| part);
        for (part, partition) in self.partitions.clone() {
            self.advance(part, partition, stored.get(&part).copied(), due == Some(part), &mut batch);
        }
        if batch.losses.iter().any(|loss| loss.kind == LossKind::Replaced) {
            // The next consumer begins at the positions that this batch stores.
            *self = Self::open(&self.settings, self.group.as_deref())?;
        }
        Ok(batch)
    }

    /// Adds to `batch` where the partition stands now, if that is known.
    fn advance(
        &mut self,
        part: i32,
        partition: Partition,
        stored: Option<Position>,
        is_due: bool,
        batch: &mut Batch,
    ) {
        let position = stored.unwrap_or_default();
        let is_continuous = self.probed.contains_key(&part);
        let mut next = partition.next.max(position.next);
        let mut marks = position.marks.after(partition.last);
        let mut at_end = partition.read_up_to.and_then(|time| Timestamp::try_from(time).ok());
        // Records from before the stored position came again.
        let was_reset = !is_continuous && partition.jumps > 0 && partition.next < position.next;
        let read_before = if is_continuous { next } else { position.next };
        let standing = (is_due || !is_continuous)
            .then(|| self.ask(|probe| probe.standing(part, read_before, &position.marks.both())))
            .flatten();
        match standing {
            None if is_continuous => {}
            None => {
                // The row keeps the source from counting as read while this partition is in doubt.
                batch.progress.parts.push((part.to_string(), position.next, None));
                return;
            }
            Some(standing) if standing == Standing::Replaced || was_reset => {
                batch.losses.push(position.loss(LossKind::Replaced, None, None));
                (next, marks, at_end) = (0, Marks::default(), None);
            }
            Some(standing) => {
                if let Standing::Expired { start, time } = standing {
                    let was_read = position.next > 0 || position.at_end > 0;
                    let kind = if was_read { LossKind::Expired } else { LossKind::Start };
                    batch.losses.push(position.loss(kind, Some((start - read_before) as u64), time));
                    next = next.max(start);
                }
                marks.checked = position.marks.last.or(marks.checked);
                marks.sound_until = Some(at_end.map_or(position.at_end, Timestamp::as_microsecond));
                self.probed.insert(part, (Instant::now(), partition.jumps));
            }
        }
        batch.progress.parts.push((part.to_string(), next, at_end.map(Timestamp::as_microsecond)));
        if marks != position.marks {
            batch.progress.marks.push((part, marks));
        }
    }

    /// `None` if the brokers do not answer now.
    fn ask<T>(&mut self, question: impl FnOnce(&Probe) -> Result<T, ProbeError>) -> Option<T> {
        if Instant::now() < self.retry_at {
            return None;
        }
        let probe = self.probe.take().or_else(|| Probe::new(&self.settings).ok())?;
        let answer =
            question(&probe).inspect_err(|error| tracing::debug!(%error, "a position cannot be checked now"));
        if answer.is_ok() {
            self.probe = Some(probe);
            self.backoff.reset();
        } else {
            self.retry_at = Instant::now() + self.backoff.next_delay();
        }
        answer.ok()
    }

    fn positions(&self, store: &Store) -> Result<HashMap<i32, Position>> {
        let sql = "SELECT positions.part, next, at_end, last_offset, last_digest, checked_offset, checked_digest, \
            sound_until FROM positions LEFT JOIN marks ON marks.source = positions.source AND marks.part = positions.part \
            WHERE positions.source = ?1";
        let mark = |row: &dyn Row, column| -> Result<_> {
            let fields = row.get::<Option<i64>>(column)?.zip(row.get(column + 1)?);
            Ok(fields.map(|(offset, digest)| Mark { offset, digest }))
        };
        let rows = store.rows(sql, &values![&*self.name], |row| {
            let marks = Marks { last: mark(row, 3)?, checked: mark(row, 5)?, sound_until: row.get(7)? };
            Ok((row.get::<String>(0)?, Position { next: row.get(1)?, at_end: row.get(2)?, marks }))
        })?;
        Ok(rows.into_iter().filter_map(|(part, position)| Some((part.parse().ok()?, position))).collect())
    }
}

impl Position {
    /// `until` is the time, in milliseconds, of the first record that is left.
    fn loss(&self, kind: LossKind, records: Option<u64>, until: Option<i64>) -> Loss {
        let now = clock::now();
        // An end that was reached since the last probe may be a new topic's, or lie beyond expired records.
        let read_until = self.marks.sound_until.unwrap_or(self.at_end);
        let until =
            until.map(|millis| millis.saturating_mul(1000)).filter(|time| (self.at_end..now).contains(time));
        let since = (read_until > 0).then(|| clock::timestamp(read_until));
        Loss { kind, since, until: clock::timestamp(until.unwrap_or(now)), records, accounted_for: false }
    }
}

impl Marks {
    /// Until a probe has seen a record again, the first mark stands in. Without one, a topic that is replaced
    /// before that probe would supply the only mark itself.
    fn after(self, newest: Option<Mark>) -> Self {
        Self { last: newest.or(self.last), checked: self.checked.or(self.last).or(newest), ..self }
    }

    fn both(self) -> Vec<Mark> {
        self.checked.filter(|_| self.checked != self.last).into_iter().chain(self.last).collect()
    }

    pub(super) fn save(self, store: &Store, source: &str, part: i32) -> Result<()> {
        let Self { last, checked, sound_until } = self;
        let row = values![
            source,
            part.to_string(),
            last.map(|mark| mark.offset),
            last.map(|mark| mark.digest),
            checked.map(|mark| mark.offset),
            checked.map(|mark| mark.digest),
            sound_until,
        ];
        let upsert = "ON CONFLICT (source, part) DO UPDATE SET last_offset = excluded.last_offset, \
            last_digest = excluded.last_digest, checked_offset = excluded.checked_offset, \
            checked_digest = excluded.checked_digest, sound_until = excluded.sound_until";
        store.insert(
            "marks (source, part, last_offset, last_digest, checked_offset, checked_digest, sound_until)",
            [row],
            upsert,
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_later_record_never_displaces_every_earlier_mark() {
        let [first, second, third] = [3, 9, 12].map(|offset| Mark { offset, digest: offset });
        let marks = [None, Some(first), Some(second), None, Some(third)];
        assert!(marks.into_iter().fold(Marks::default(), Marks::after).both() == [first, third]);
    }

    #[test]
    fn a_loss_is_dated_from_the_last_probe_and_not_from_the_last_read() {
        let marks = Marks { sound_until: Some(10), ..Marks::default() };
        for kind in [LossKind::Replaced, LossKind::Expired] {
            let loss = Position { next: 7, at_end: 14, marks }.loss(kind, None, None);
            assert_eq!(loss.since, Some(clock::timestamp(10)));
        }
    }
}
