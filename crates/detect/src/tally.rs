//! Counts over sliding windows of event time, for events that arrive in any order.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::Evidence;
use crate::incident::Context;

const MAX_SAMPLES: usize = 8;
/// A late event falls into many windows. Trying this many keeps its cost flat.
const MAX_WINDOWS_TRIED: usize = 16;

#[derive(Debug, Default, Deserialize)]
#[serde(from = "Stored")]
pub(crate) struct Tally {
    /// In order of time.
    marks: VecDeque<Mark>,
    /// The item and time of each mark that has an item.
    items: BTreeSet<(Item, i64)>,
    /// The time, log and sequence number of the events that came last.
    samples: VecDeque<(i64, Arc<str>, u64)>,
}

/// A short hash of what was counted. A collision, one in 130,000 on a full tally, costs one count.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Item(u32);

#[derive(Clone, Copy, Debug)]
struct Mark {
    time: i64,
    item: Item,
    verified: bool,
}

/// The marks from second `first` to second `last`, both included.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Window {
    pub(crate) count: u64,
    pub(crate) first: i64,
    pub(crate) last: i64,
}

impl Item {
    /// Stands for something that counts every time.
    pub(crate) const ANY: Self = Self(0);

    pub(crate) fn named(parts: &[&str]) -> Self {
        let mut hasher = crc32fast::Hasher::new();
        for part in parts {
            hasher.update(part.as_bytes());
            hasher.update(b"\n");
        }
        Self(hasher.finalize())
    }
}

impl Tally {
    pub(crate) const MAX_MARKS: usize = 32_768;

    /// Counts the current event, unless `item` was counted less than `window` seconds from it.
    pub(crate) fn add(&mut self, cx: &Context<'_>, item: Item, window: i64) -> bool {
        let time = cx.second();
        if item != Item::ANY {
            if self.items.range((item, time - window + 1)..(item, time + window)).next().is_some() {
                return false;
            }
            self.items.insert((item, time));
        }
        // Measured from this event and not from the latest, so that one wrong clock cannot blind the rules.
        self.forget_before(time - window - cx.settings.lateness.0);
        if self.marks.len() >= Self::MAX_MARKS {
            self.forget_oldest();
        }
        self.marks.insert(self.index_after(time), Mark { time, item, verified: cx.verified });

        if self.samples.len() >= MAX_SAMPLES {
            self.samples.pop_front();
        }
        let known = self.samples.iter().map(|(_, log, _)| log).find(|log| ***log == cx.event.log);
        let log = known.cloned().unwrap_or_else(|| cx.event.log.as_str().into());
        self.samples.push_back((time, log, cx.event.seq));
        true
    }

    /// The fullest window of `length` seconds that holds `time`.
    pub(crate) fn fullest(&self, time: i64, length: i64) -> Window {
        let ends = self.index_after(time).saturating_sub(1)..self.index_after(time + length - 1);
        let tried = ends.clone().rev().step_by(ends.len() / MAX_WINDOWS_TRIED + 1).chain(ends.take(1));
        let windows = tried.map(|end| self.between(self.marks[end].time - length + 1, self.marks[end].time));
        windows.max_by_key(|window| window.count).unwrap_or(Window { count: 0, first: time, last: time })
    }

    /// The marks from `first` to `last`, with the bounds drawn in to the outermost of them.
    pub(crate) fn between(&self, first: i64, last: i64) -> Window {
        let (start, end) = (self.index_after(first - 1), self.index_after(last));
        if start >= end {
            return Window { count: 0, first, last };
        }
        Window { count: (end - start) as u64, first: self.marks[start].time, last: self.marks[end - 1].time }
    }

    pub(crate) fn is_verified(&self, window: Window) -> bool {
        let marks = self.marks.range(self.index_after(window.first - 1)..);
        marks.take_while(|mark| mark.time <= window.last).all(|mark| mark.verified)
    }

    pub(crate) fn evidence(&self, window: Window) -> impl Iterator<Item = Evidence> {
        let inside =
            self.samples.iter().filter(move |(time, ..)| (window.first..=window.last).contains(time));
        inside.map(|(_, log, seq)| Evidence { log: log.to_string(), seq: *seq })
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.marks.is_empty()
    }

    /// An estimate that depends on content alone, so that a restored detector evicts what the old one would.
    pub(crate) fn weight_bytes(&self) -> usize {
        24 * self.marks.len() + 32 * self.items.len() + 64 * self.samples.len()
    }

    fn index_after(&self, time: i64) -> usize {
        if self.marks.back().is_none_or(|mark| mark.time <= time) {
            return self.marks.len();
        }
        self.marks.partition_point(|mark| mark.time <= time)
    }

    fn forget_before(&mut self, time: i64) {
        while self.marks.front().is_some_and(|mark| mark.time < time) {
            self.forget_oldest();
        }
        if self.marks.capacity() > 4 * self.marks.len() + 16 {
            self.marks.shrink_to(2 * self.marks.len());
        }
    }

    fn forget_oldest(&mut self) {
        if let Some(mark) = self.marks.pop_front() {
            self.items.remove(&(mark.item, mark.time));
        }
    }
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
struct Stored {
    /// Pairs: the seconds since the mark before, and the item. An unverified mark has its item's bits inverted.
    marks: Vec<(i64, i64)>,
    samples: VecDeque<(i64, Arc<str>, u64)>,
}

impl Serialize for Tally {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut before = 0;
        let marks = self.marks.iter().map(|mark| {
            let item = i64::from(mark.item.0);
            (mark.time - std::mem::replace(&mut before, mark.time), if mark.verified { item } else { !item })
        });
        Stored { marks: marks.collect(), samples: self.samples.clone() }.serialize(serializer)
    }
}

impl From<Stored> for Tally {
    fn from(stored: Stored) -> Self {
        let (earliest, latest) = (jiff::Timestamp::MIN.as_second(), jiff::Timestamp::MAX.as_second());
        let mut time = 0_i64;
        let marks = stored.marks.into_iter().map(|(step, item)| {
            time = time.saturating_add(step).clamp(earliest, latest);
            Mark { time, item: Item(item.max(!item) as u32), verified: item >= 0 }
        });
        let marks: VecDeque<_> = marks.collect();
        let items =
            marks.iter().filter(|mark| mark.item != Item::ANY).map(|mark| (mark.item, mark.time)).collect();
        Self { marks, items, samples: stored.samples }
    }
}
