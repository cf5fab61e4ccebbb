//! Records that the source may have had, and that were never read. They could have been a whole log.

use std::ops::Range;

use jiff::Timestamp;
use serde::Serialize;

use super::{Alarm, Intake};
use crate::error::Result;
use crate::store::{Store, values};
use crate::{clock, findings};

const MAX_LISTED: usize = 1000;

codes! {
    /// How records were lost.
    #[non_exhaustive]
    pub enum LossKind {
        /// The topic had lost its start before it was first read.
        Start = "start",
        /// Kafka deleted records before they were read.
        Expired = "expired",
        /// The topic was made again, or is another cluster's.
        Replaced = "replaced",
    }
}

/// A time from which the topic may have had records that the store lacks.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Loss {
    pub kind: LossKind,
    /// When the source was last read to its end; `None` if it never was.
    pub since: Option<Timestamp>,
    pub until: Timestamp,
    /// `None` if their number is not known.
    pub records: Option<u64>,
    /// Somebody has closed its finding.
    pub accounted_for: bool,
}

impl Intake<'_> {
    pub(super) fn note_loss(&mut self, loss: &Loss) -> Result<()> {
        self.alarms.raise(Alarm::Lost(loss.kind), "", 0, loss.records.unwrap_or(1));
        let since = loss.since.map(Timestamp::as_microsecond);
        let row = values![loss.kind.as_str(), since, loss.until.as_microsecond(), loss.records];
        self.store.insert("losses (kind, since, until, records)", [row], "")
    }
}

impl Loss {
    /// Those that overlap `times`, oldest first.
    pub(crate) fn within(store: &Store, times: &Range<i64>) -> Result<Vec<Self>> {
        let sql = "SELECT kind, since, until, records FROM losses WHERE until >= ?1 AND (since IS NULL OR since < ?2) \
            ORDER BY until, kind LIMIT ?3";
        let mut losses = store.rows(sql, &values![times.start, times.end, MAX_LISTED], |row| {
            Ok(Self {
                kind: row.get(0)?,
                since: row.get::<Option<i64>>(1)?.map(clock::timestamp),
                until: clock::timestamp(row.get(2)?),
                records: row.get(3)?,
                accounted_for: false,
            })
        })?;
        for loss in &mut losses {
            loss.accounted_for = findings::is_settled(store, &Alarm::Lost(loss.kind).subject(""))?;
        }
        Ok(losses)
    }

    /// What happened, in a sentence.
    pub fn describe(&self) -> String {
        let records = self.records.map_or_else(|| "records".into(), |number| crate::count(number, "record"));
        match self.kind {
            LossKind::Start => format!("The topic had already lost {records} when it was first read"),
            LossKind::Expired => format!("Kafka deleted {records} before the auditor read them"),
            LossKind::Replaced => "The topic was replaced, and may have taken unread records with it".into(),
        }
    }
}
