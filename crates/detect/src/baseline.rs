//! What is usual: for one person from their recent active days, and for newcomers from everybody's.

use std::collections::VecDeque;
use std::sync::OnceLock;

use serde::{Deserialize, Serialize};

use crate::incident::Context;
use crate::settings::{Count, DAY, Factor, HOUR, Seconds};
use crate::tally::{Item, Tally};
use crate::{Baseline, Usual};

pub(crate) const HISTORY_DAYS: usize = 30;
const MAX_PEER_DAYS: usize = 512;
/// With fewer person-days than this, the organisation has no baseline yet.
const MIN_PEER_DAYS: usize = 20;
/// Someone whose bursts have come in this many different hours of the day keeps no timetable.
const SCATTERED_HOURS: u32 = 8;

/// One kind of activity: its recent events, and its totals by day.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct Meter {
    pub(crate) tally: Tally,
    /// Active days only, in order.
    days: Vec<Day>,
}

/// A day in UTC.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(from = "[i32; 4]", into = "[i32; 4]")]
struct Day {
    number: i32,
    count: u32,
    /// The most in one burst window.
    peak: u32,
    /// Bit `h` is set if hour `h` came near to a burst.
    busy_hours: u32,
}

/// The latest finished days of everybody, as their count and their peak.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(transparent)]
pub(crate) struct Peers {
    days: VecDeque<(u32, u32)>,
    #[serde(skip)]
    norms: OnceLock<Option<Norms>>,
}

#[derive(Clone, Copy, Debug)]
struct Norms {
    usual_day: u64,
    busy_day: u64,
    usual_peak: u64,
}

/// The count at which a rule trips, and the baseline that led to it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Limit {
    pub(crate) count: u64,
    pub(crate) usual: Option<Usual>,
}

impl Meter {
    /// Counts the current event unless it repeats `item`. A day that this ends is handed to `day_ended`.
    pub(crate) fn add(
        &mut self,
        cx: &Context<'_>,
        item: Item,
        window: Seconds,
        day_ended: impl FnOnce(u32, u32),
    ) -> bool {
        if !self.tally.add(cx, item, window.0) {
            return false;
        }
        let number = day_number(cx.second());
        let index = self.days.partition_point(|day| day.number < number);
        if let Some(day) = self.days.get_mut(index).filter(|day| day.number == number) {
            day.count = day.count.saturating_add(1);
            return true;
        }
        if let Some(ended) = self.days.last().filter(|day| day.number < number) {
            day_ended(ended.count, ended.peak);
        }
        self.days.insert(index, Day { number, count: 1, peak: 0, busy_hours: 0 });
        if self.days.len() > HISTORY_DAYS + 1 {
            self.days.remove(0);
        }
        true
    }

    /// Remembers that a burst window at this time held `count`.
    pub(crate) fn note_peak(&mut self, cx: &Context<'_>, count: u64) {
        let number = day_number(cx.second());
        if let Some(day) = self.days.iter_mut().rfind(|day| day.number == number) {
            day.peak = day.peak.max(count as u32);
            if 2 * count >= cx.settings.burst.min.0 {
                day.busy_hours |= 1 << hour(cx.second());
            }
        }
    }

    pub(crate) fn is_established(&self, cx: &Context<'_>) -> bool {
        self.history(cx).len() >= cx.settings.learning_days.0
    }

    /// The median of the earlier active days.
    pub(crate) fn usual_day(&self, cx: &Context<'_>, baseline: Baseline) -> Option<Usual> {
        let count = median(self.history(cx).iter().map(|day| day.count))?;
        Some(Usual { count, seconds: DAY as u64, baseline })
    }

    /// The limit for a working day: a multiple of the usual day, and clear of the busy days too.
    pub(crate) fn day_limit(&self, cx: &Context<'_>, min: Count, factor: Factor, peers: &Peers) -> Limit {
        let counts = self.history(cx).iter().map(|day| day.count);
        let floor = min.0.max(clear_of(repeated_high(counts)));
        // One day is no habit.
        let own = self.usual_day(cx, Baseline::Person).filter(|_| self.history(cx).len() > 1);
        let floor = floor.max(own.map_or(0, |own| factor.times(own.count)));
        if self.is_established(cx) {
            return Limit { count: floor, usual: own };
        }
        match peers.norms() {
            Some(Norms { usual_day: count, busy_day, .. }) => Limit {
                count: floor.max(factor.times(count)).max(clear_of(busy_day)),
                usual: Some(Usual { count, seconds: DAY as u64, baseline: Baseline::Organisation }),
            },
            // In a deployment's first days, a busy organisation must not look like a crowd of thieves.
            None => Limit { count: floor.max(2 * min.0), usual: None },
        }
    }

    /// The same for somebody with a history, as if their busy days had not been.
    pub(crate) fn day_limit_without_precedent(&self, cx: &Context<'_>, min: Count, factor: Factor) -> Limit {
        let usual = self.usual_day(cx, Baseline::Person).filter(|_| self.is_established(cx));
        Limit { count: usual.map_or(u64::MAX, |usual| min.0.max(factor.times(usual.count))), usual }
    }

    /// The limit for a burst window. A habit is what somebody does on most days, such as a nightly job, and it
    /// raises the limit only around its own hours.
    pub(crate) fn burst_limit(&self, cx: &Context<'_>, peers: &Peers) -> Limit {
        let (burst, history) = (cx.settings.burst, self.history(cx));
        let all_hours = history.iter().fold(0, |hours, day| hours | day.busy_hours);
        let near = match all_hours.count_ones() {
            SCATTERED_HOURS.. => all_hours,
            _ => [23, 0, 1].iter().fold(0, |hours, step| hours | 1 << ((hour(cx.second()) + step) % 24)),
        };
        let is_busy_elsewhen = |day: &Day| day.busy_hours != 0 && day.busy_hours & near == 0;
        let own = median(history.iter().map(|day| if is_busy_elsewhen(day) { 0 } else { day.peak }));
        // One day is no habit.
        let own = own.filter(|_| history.len() > 1).map(|peak| (peak, Baseline::Person));
        let peers = peers.norms().filter(|_| !self.is_established(cx));
        let usual = own.into_iter().chain(peers.map(|norms| (norms.usual_peak, Baseline::Organisation)));
        let usual = usual.max_by_key(|&(peak, _)| peak);
        Limit {
            count: burst.min.0.max(usual.map_or(0, |(peak, _)| burst.factor.times(peak))),
            usual: usual.map(|(count, baseline)| Usual { count, seconds: burst.window.0 as u64, baseline }),
        }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.days.is_empty()
    }

    pub(crate) fn weight_bytes(&self) -> usize {
        self.tally.weight_bytes() + size_of_val(&self.days[..])
    }

    /// The active days before the current event's, so that an attack is never its own baseline.
    fn history(&self, cx: &Context<'_>) -> &[Day] {
        let today = day_number(cx.second());
        &self.days[..self.days.partition_point(|day| day.number < today)]
    }
}

impl Peers {
    pub(crate) fn add(&mut self, count: u32, peak: u32) {
        if self.days.len() >= MAX_PEER_DAYS {
            self.days.pop_front();
        }
        self.days.push_back((count, peak));
        self.norms.take();
    }

    fn norms(&self) -> Option<Norms> {
        let counts = || self.days.iter().map(|&(count, _)| count);
        *self.norms.get_or_init(|| {
            (self.days.len() >= MIN_PEER_DAYS).then_some(Norms {
                usual_day: median(counts())?,
                busy_day: percentile(95, counts())?,
                usual_peak: median(self.days.iter().map(|&(_, peak)| peak))?,
            })
        })
    }
}

impl Limit {
    pub(crate) fn fixed(count: Count) -> Self {
        Self { count: count.0, usual: None }
    }
}

impl From<[i32; 4]> for Day {
    fn from([number, count, peak, busy_hours]: [i32; 4]) -> Self {
        Self { number, count: count as u32, peak: peak as u32, busy_hours: busy_hours as u32 }
    }
}

impl From<Day> for [i32; 4] {
    fn from(day: Day) -> Self {
        [day.number, day.count as i32, day.peak as i32, day.busy_hours as i32]
    }
}

fn day_number(second: i64) -> i32 {
    second.div_euclid(DAY) as i32
}

fn hour(second: i64) -> u32 {
    (second.rem_euclid(DAY) / HOUR) as u32
}

fn median(values: impl Iterator<Item = u32>) -> Option<u64> {
    percentile(50, values)
}

fn percentile(percent: usize, values: impl Iterator<Item = u32>) -> Option<u64> {
    let mut values: Vec<_> = values.collect();
    let rank = values.len().checked_sub(1)? * percent / 100;
    Some((*values.select_nth_unstable(rank).1).into())
}

/// The level that was reached at least twice. One wild day, which may have been an attack, sets no precedent.
fn repeated_high(values: impl Iterator<Item = u32>) -> u64 {
    let (_, second) =
        values.fold((0, 0), |(first, second), value| (value.max(first), value.min(first).max(second)));
    second.into()
}

fn clear_of(busy_day: u64) -> u64 {
    busy_day + busy_day / 2
}
