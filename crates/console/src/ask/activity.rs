//! Decisions over time, in buckets that the store has ready.

use std::str::FromStr;

use jiff::Timestamp;
use keytrail_auditor::{Dimension, Period, Reading};
use serde::Serialize;

use crate::failure::Result;

const HOUR: i64 = 3600;
pub(crate) const DAY: i64 = 24 * HOUR;

/// A number of buckets of one width.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Window {
    pub(crate) name: &'static str,
    pub(crate) title: &'static str,
    pub(crate) seconds: i64,
    buckets: i64,
}

impl Window {
    pub(crate) const DAY: Self = Self { name: "24h", title: "24 hours", seconds: HOUR, buckets: 24 };
    pub(crate) const WEEK: Self = Self { name: "7d", title: "7 days", seconds: 6 * HOUR, buckets: 28 };
    pub(crate) const MONTH: Self = Self { name: "30d", title: "30 days", seconds: DAY, buckets: 30 };
    pub(crate) const ALL: [Self; 3] = [Self::DAY, Self::WEEK, Self::MONTH];

    /// The buckets up to the end of the one that `end` falls in or ends.
    pub(crate) fn bounds(self, end: Timestamp) -> Vec<Timestamp> {
        let last = (end.as_microsecond() - 1).div_euclid(self.seconds * 1_000_000) + 1;
        let bound = |index: i64| Timestamp::from_second(index * self.seconds).unwrap_or(end);
        (last - self.buckets..=last).map(bound).collect()
    }

    pub(crate) fn period(self, end: Timestamp) -> Period {
        let bounds = self.bounds(end);
        Period { start: bounds[0], end: bounds[bounds.len() - 1] }
    }

    /// Of one person, or of everybody.
    pub(crate) fn count(self, reading: &Reading, user: Option<&str>, end: Timestamp) -> Result<Vec<Bucket>> {
        let (bounds, dimension) = (self.bounds(end), user.map_or(Dimension::All, |_| Dimension::Person));
        let tallies = reading.series(dimension, &user.unwrap_or_default().to_ascii_lowercase(), &bounds)?;
        let buckets = bounds.windows(2).zip(tallies).map(|(pair, it)| Bucket {
            start: pair[0],
            end: pair[1],
            allowed: it.allowed(),
            denied: it.denied,
            failed: it.failed,
        });
        Ok(buckets.collect())
    }
}

impl FromStr for Window {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        Self::ALL.into_iter().find(|window| window.name == text).ok_or("choose from 24h, 7d and 30d")
    }
}

#[derive(Clone, Copy, Serialize)]
pub(crate) struct Bucket {
    pub(crate) start: Timestamp,
    pub(crate) end: Timestamp,
    pub(crate) allowed: u64,
    pub(crate) denied: u64,
    pub(crate) failed: u64,
}

impl Bucket {
    pub(crate) fn total(&self) -> u64 {
        self.allowed + self.denied + self.failed
    }
}

/// The median of the buckets that had any decision and were over by `before`.
pub(crate) fn usual(buckets: &[Bucket], before: Timestamp) -> Option<u64> {
    let earlier = buckets.iter().filter(|bucket| bucket.end <= before);
    let mut totals: Vec<_> = earlier.map(Bucket::total).filter(|total| *total > 0).collect();
    totals.sort_unstable();
    totals.get(totals.len() / 2).copied()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_window_ends_with_the_bucket_that_its_end_falls_in_or_ends() {
        for end in ["2026-11-30T00:00:00.5Z", "2026-11-30T23:59:59Z", "2026-12-01T00:00:00Z"] {
            let Period { start, end } = Window::MONTH.period(end.parse().unwrap());
            assert_eq!(format!("{start} {end}"), "2026-11-01T00:00:00Z 2026-12-01T00:00:00Z");
        }
    }

    #[test]
    fn the_ends_of_time_give_a_window_too() {
        assert_eq!([Timestamp::MIN, Timestamp::MAX].map(|end| Window::DAY.bounds(end).len()), [25, 25]);
    }
}
