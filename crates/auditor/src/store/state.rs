//! The store's named numbers.

use super::{Store, values};
use crate::error::Result;

#[derive(Clone, Copy)]
pub(crate) enum State<'a> {
    /// A random number that tells this store from others.
    StoreId,
    LastEventId,
    /// Everything that the source held at this time has been read.
    ReadUpTo,
    LastRecordAt,
    /// Detection may take events up to this turn. An event that comes later gets a later turn.
    Horizon,
    /// The findings of all events up to this turn are stored.
    Detected,
    /// The turn, time and id of the last event that the detector's stored memory includes.
    Remembered(usize),
    /// The digest of the keys that the unverified records were last tried with.
    TrustedKeys,
    /// Not zero during a rebuild: the id of the next event to verify again.
    RebuildNext,
    /// The number of verified events when the rebuild began.
    RebuildEvents,
    /// The id of the last item that a sink has taken from a feed.
    Delivered {
        sink: &'a str,
        feed: &'a str,
    },
    /// The end of the last period that a schedule has reported on.
    Reported(&'a str),
}

impl State<'_> {
    fn name(self) -> String {
        match self {
            Self::StoreId => "store_id".into(),
            Self::LastEventId => "last_event_id".into(),
            Self::ReadUpTo => "read_up_to".into(),
            Self::LastRecordAt => "last_record_at".into(),
            Self::Horizon => "horizon".into(),
            Self::Detected => "detected".into(),
            Self::Remembered(part) => format!("remembered/{part}"),
            Self::TrustedKeys => "trusted_keys".into(),
            Self::RebuildNext => "rebuild_next".into(),
            Self::RebuildEvents => "rebuild_events".into(),
            Self::Delivered { sink, feed } => format!("delivered/{feed}/{sink}"),
            Self::Reported(schedule) => format!("reported/{schedule}"),
        }
    }
}

impl Store {
    /// Zero until it is set.
    pub(crate) fn get(&self, state: State<'_>) -> Result<i64> {
        Ok(self.value("SELECT value FROM state WHERE name = ?1", &values![state.name()])?.unwrap_or(0))
    }

    pub(crate) fn set(&self, state: State<'_>, value: i64) -> Result<()> {
        let upsert = "ON CONFLICT (name) DO UPDATE SET value = excluded.value";
        self.insert("state (name, value)", [values![state.name(), value]], upsert)
    }

    pub(crate) fn refuse_if_rebuilding(&self) -> Result<()> {
        if self.get(State::RebuildNext)? == 0 { Ok(()) } else { Err(crate::Error::Rebuilding) }
    }
}
