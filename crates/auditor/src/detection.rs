//! Feeds verified events to the detector, in an order that is stored with them and so the same on every replay.

use std::time::{Duration, Instant};

use keytrail_detect::Detector;
use keytrail_event::Event;

use crate::error::{Error, Result};
use crate::store::{State, Store, values};
use crate::{Auditor, findings};

const EVENTS_PER_STEP: usize = 500;
const RECORDS_PER_PAGE: usize = 1000;
/// After a crash, this much work is done again.
const REMEMBER_EVERY: Duration = Duration::from_secs(10);

/// An event's turn, time and id.
type Place = [i64; 3];

/// Only the holder of the store's lead may have one.
pub(crate) struct Detection {
    detector: Detector,
    after: Place,
    remembered: Place,
    remembered_at: Instant,
}

impl Detection {
    pub(crate) fn resume(auditor: &Auditor, store: &Store) -> Result<Self> {
        let mut detector = Detector::new(auditor.0.settings.detect.clone());
        let (sql, mut key) =
            ("SELECT key, record FROM detector WHERE key > ?1 ORDER BY key LIMIT ?2", String::new());
        loop {
            let page = store.rows(sql, &values![key.clone(), RECORDS_PER_PAGE], |row| {
                key = row.get(0)?;
                detector.restore(&row.get::<Vec<u8>>(1)?).map_err(|error| Error::Store(error.to_string()))
            })?;
            if page.is_empty() {
                break;
            }
        }
        let mut after = Place::default();
        for (part, value) in after.iter_mut().enumerate() {
            *value = store.get(State::Remembered(part))?;
        }
        Ok(Self { detector, after, remembered: after, remembered_at: Instant::now() })
    }

    /// Runs the rules over the next events that are due. Returns whether more are.
    /// After an error, resume afresh: findings may have been taken from the detector and not stored.
    pub(crate) fn step(&mut self, store: &Store) -> Result<bool> {
        store.refuse_if_rebuilding()?;
        let horizon = store.get(State::Horizon)?;
        let sql = format!(
            "SELECT turn, time, id, line FROM events {} WHERE turn IS NOT NULL AND turn <= ?1 \
             AND (turn, time) >= (?2, ?3) AND (turn > ?2 OR time > ?3 OR id > ?4) ORDER BY turn, time, id LIMIT ?5",
            store.using("events_by_turn")
        );
        let [turn, time, id] = self.after;
        let mut due = store.rows(&sql, &values![horizon, turn, time, id, EVENTS_PER_STEP], |row| {
            Ok(([row.get(0)?, row.get(1)?, row.get(2)?], Event::parse(&row.get::<Vec<u8>>(3)?).ok()))
        })?;
        let has_more = due.len() == EVENTS_PER_STEP;
        self.observe(&mut due, has_more);

        let findings = self.detector.take_findings();
        let is_done = !has_more && store.get(State::Detected)? < horizon;
        if is_done || !findings.is_empty() {
            store.write(|| {
                findings.iter().try_for_each(|finding| findings::save(store, finding, None))?;
                if is_done { store.set(State::Detected, horizon) } else { Ok(()) }
            })?;
        }
        if self.remembered_at.elapsed() >= REMEMBER_EVERY {
            self.remember(store)?;
        }
        Ok(has_more)
    }

    /// Events of one instant go in the order of their logs' names, which does not depend on how they arrived.
    fn observe(&mut self, due: &mut [(Place, Option<Event>)], has_more: bool) {
        let mut instants: Vec<_> = due.chunk_by_mut(|a, b| a.0[..2] == b.0[..2]).collect();
        if has_more && instants.len() > 1 {
            instants.pop();
        }
        for instant in instants {
            self.after = instant[instant.len() - 1].0;
            let mut events: Vec<_> = instant.iter().filter_map(|(_, event)| event.as_ref()).collect();
            events.sort_by_key(|event| (&event.log, event.seq));
            events.into_iter().for_each(|event| self.detector.observe(event, true));
        }
    }

    /// Stores the detector's memory, so that the next holder of the lead goes on from here.
    pub(crate) fn remember(&mut self, store: &Store) -> Result<()> {
        self.remembered_at = Instant::now();
        if self.after == self.remembered {
            return Ok(());
        }
        let changes = self.detector.take_changes();
        store.write(|| {
            for change in &changes {
                match &change.record {
                    Some(record) => store.insert(
                        "detector (key, record)",
                        [values![&*change.key, &record[..]]],
                        "ON CONFLICT (key) DO UPDATE SET record = excluded.record",
                    )?,
                    None => store
                        .execute("DELETE FROM detector WHERE key = ?1", &values![&*change.key])
                        .map(drop)?,
                }
            }
            self.after
                .iter()
                .enumerate()
                .try_for_each(|(part, &value)| store.set(State::Remembered(part), value))
        })?;
        self.remembered = self.after;
        Ok(())
    }
}
