//! Counts of verified events, rolled up so that the cost of a figure does not grow with the events behind it.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::ops::Range;

use keytrail_event::{Body, Decision, Outcome};

use crate::clock::{DAY, HOUR, MINUTE, ceil, floor};
use crate::error::Result;
use crate::ingest::{Record, indexable};
use crate::store::{Conditions, Store, values};

const EVENTS_PER_PAGE: usize = 5000;
/// Both ends of a period, for both widths of bucket.
const EDGES_KEPT: usize = 4;

codes! {
    /// What events are counted by. All but the last three count decisions.
    pub enum Dimension {
        /// One key, which is empty.
        All = "all",
        App = "app",
        Operation = "operation",
        Role = "role",
        Cause = "cause",
        Key = "key",
        Person = "person",
        Guest = "guest",
        /// Allowed decisions that lack a field which assessors ask for, by field.
        Lacking = "lacking",
        /// Requests that a node counted instead of recording one by one, by cause.
        Summarised = "summarised",
        Log = "log",
        Type = "type",
    }
}

impl Dimension {
    /// The narrowest bucket. Every time zone's day is made of whole quarters of an hour.
    pub(crate) fn width(self) -> i64 {
        if matches!(self, Self::Person | Self::Guest) { HOUR } else { 15 * MINUTE }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Tally {
    pub total: u64,
    pub denied: u64,
    pub failed: u64,
    pub(crate) first: i64,
    pub(crate) last: i64,
}

impl Tally {
    pub fn allowed(&self) -> u64 {
        self.total.saturating_sub(self.denied).saturating_sub(self.failed)
    }

    pub(crate) fn merge(&mut self, other: &Self) {
        if self.total == 0 {
            *self = *other;
        } else if other.total > 0 {
            self.total = self.total.saturating_add(other.total);
            (self.denied, self.failed) = (self.denied + other.denied, self.failed + other.failed);
            (self.first, self.last) = (self.first.min(other.first), self.last.max(other.last));
        }
    }
}

/// Counts that are not in the store yet, by dimension and the start of their narrowest bucket.
#[derive(Default)]
pub(crate) struct Tallies(BTreeMap<(Dimension, i64), HashMap<String, Tally>>);

impl Tallies {
    pub(crate) fn add(&mut self, log: &str, time: i64, body: &Body) {
        count(log, time, body, |dimension, key, tally| {
            let bucket = self.0.entry((dimension, floor(time, dimension.width()))).or_default();
            match bucket.get_mut(key) {
                Some(sum) => sum.merge(&tally),
                None => drop(bucket.insert(key.to_owned(), tally)),
            }
        });
    }

    pub(crate) fn save(&self, store: &Store) -> Result<()> {
        let mut rows = BTreeMap::<_, Tally>::new();
        for (&(dimension, start), bucket) in &self.0 {
            for (key, tally) in bucket {
                for width in [dimension.width(), DAY] {
                    rows.entry((dimension, width, floor(start, width), &**key)).or_default().merge(tally);
                }
            }
        }
        let rows = rows.into_iter().map(|((dimension, width, start, key), it)| {
            values![dimension.as_str(), width, start, key, it.total, it.denied, it.failed, it.first, it.last]
        });
        let add = "ON CONFLICT (dimension, width, start, key) DO UPDATE SET total = tallies.total + excluded.total, \
            denied = tallies.denied + excluded.denied, failed = tallies.failed + excluded.failed, \
            first_time = CASE WHEN excluded.first_time < tallies.first_time \
                THEN excluded.first_time ELSE tallies.first_time END, \
            last_time = CASE WHEN excluded.last_time > tallies.last_time \
                THEN excluded.last_time ELSE tallies.last_time END";
        let into = "tallies (dimension, width, start, key, total, denied, failed, first_time, last_time)";
        store.insert(into, rows, add)
    }
}

/// An auditor's journal stops and signs after every action, which is not news.
pub(crate) fn ends_an_action(log: &str, body: &Body) -> bool {
    matches!(body, Body::Checkpoint(_) | Body::Stopped(_)) && crate::actions::is_auditors_log(log)
}

/// Gives `add` everything that one event counts towards.
fn count(log: &str, time: i64, body: &Body, mut add: impl FnMut(Dimension, &str, Tally)) {
    // Keys that differ only in what the store cannot hold must be one key before they get there.
    let mut add = |dimension, key: &str, tally| match key.contains('\0') {
        true => add(dimension, indexable(&key.replace('\0', "\u{fffd}")), tally),
        false => add(dimension, indexable(key), tally),
    };
    let one = Tally { total: 1, denied: 0, failed: 0, first: time, last: time };
    add(Dimension::Log, log, one);
    if !ends_an_action(log, body) {
        add(Dimension::Type, body.kind(), one);
    }
    match body {
        Body::Decision(decision) => {
            let is = |outcome| u64::from(decision.outcome == outcome);
            let denied = is(Outcome::Denied);
            let tally = Tally { denied, failed: 1 - denied - is(Outcome::Allowed), ..one };
            for (dimension, key) in keys(decision) {
                key.into_iter().for_each(|key| add(dimension, key, tally));
            }
        }
        Body::Summarised(summary) => {
            for group in summary.counts.iter().filter(|group| group.count > 0) {
                add(
                    Dimension::Summarised,
                    &group.cause,
                    Tally { total: group.count.min(u32::MAX.into()), ..one },
                );
            }
        }
        _ => {}
    }
}

fn keys(decision: &Decision) -> [(Dimension, Option<&str>); 9] {
    let (is_allowed, email) = (decision.outcome == Outcome::Allowed, decision.email.as_deref());
    let lacking = [
        ("user", email.is_none() && decision.peer.is_none()),
        ("origin", decision.client_ip.is_none()),
        ("object", decision.resource_name.is_none() && decision.spki_hash.is_none()),
    ];
    [
        (Dimension::All, Some("")),
        (Dimension::App, Some(decision.app.as_deref().unwrap_or_default())),
        (Dimension::Operation, Some(decision.operation.as_str())),
        (Dimension::Role, decision.role.as_deref()),
        (Dimension::Cause, (!is_allowed).then(|| decision.cause().map_or("", |cause| cause.as_str()))),
        (Dimension::Key, decision.key_id.as_deref()),
        (Dimension::Person, email),
        (Dimension::Guest, email.filter(|_| decision.is_guest())),
        (Dimension::Lacking, lacking.into_iter().find(|field| is_allowed && field.1).map(|field| field.0)),
    ]
}

/// Exact sums over `times`, by dimension and key: whole days, then narrower buckets, then the events at the edges.
pub(crate) fn sum(
    store: &Store,
    edges: &mut Edges,
    dimensions: &[Dimension],
    key: Option<&str>,
    times: Range<i64>,
) -> Result<BTreeMap<Dimension, BTreeMap<String, Tally>>> {
    let mut sums: BTreeMap<_, BTreeMap<String, Tally>> =
        dimensions.iter().map(|&it| (it, BTreeMap::new())).collect();
    for (&dimension, sum) in &mut sums {
        let (days, beside_days) = split(times.clone(), DAY);
        add_buckets(store, dimension, key, DAY, days, sum)?;
        for part in beside_days {
            let (buckets, rest) = split(part, dimension.width());
            add_buckets(store, dimension, key, dimension.width(), buckets, sum)?;
            for edge in rest.into_iter().filter(|edge| !edge.is_empty()) {
                // When a bucket's events all lie inside or all outside the edge, none of them has to be read.
                match bucket_if_uncut(store, dimension.width(), &edge)? {
                    Some(bucket) => add_buckets(store, dimension, key, dimension.width(), bucket, sum)?,
                    None => edges.add(store, dimension, key, edge, sum)?,
                }
            }
        }
    }
    Ok(sums)
}

/// The counts of the last part buckets that were read event by event, as a page asks for several sums over one
/// period. They hold for as long as the store is frozen.
#[derive(Default)]
pub(crate) struct Edges(VecDeque<Edge>);

struct Edge {
    times: Range<i64>,
    /// Whose counts are whole, if not everybody's.
    email: Option<String>,
    tallies: Tallies,
}

impl Edges {
    fn add(
        &mut self,
        store: &Store,
        dimension: Dimension,
        key: Option<&str>,
        times: Range<i64>,
        sum: &mut BTreeMap<String, Tally>,
    ) -> Result<()> {
        let bucket = (dimension, floor(times.start, dimension.width()));
        let tallies = self.counted(store, times, key.filter(|_| dimension == Dimension::Person))?;
        let counts = tallies.0.get(&bucket).into_iter().flatten();
        for (found, tally) in counts.filter(|(found, _)| key.is_none_or(|key| key == *found)) {
            sum.entry(found.clone()).or_default().merge(tally);
        }
        Ok(())
    }

    fn counted(&mut self, store: &Store, times: Range<i64>, email: Option<&str>) -> Result<&Tallies> {
        if let Some(at) = self.0.iter().position(|it| it.times == times && it.email.as_deref() == email) {
            return Ok(&self.0[at].tallies);
        }
        let mut tallies = Tallies::default();
        each_event(store, times.clone(), email, |it| tallies.add(&it.log, it.time, &it.body))?;
        self.0.truncate(EDGES_KEPT - 1);
        self.0.push_front(Edge { times, email: email.map(str::to_owned), tallies });
        Ok(&self.0[0].tallies)
    }
}

/// The whole buckets in `times`, and what lies before and after them, each within one bucket.
fn split(times: Range<i64>, width: i64) -> (Range<i64>, [Range<i64>; 2]) {
    let start = ceil(times.start, width).min(times.end);
    let end = floor(times.end, width).max(start);
    (start..end, [times.start..start, end..times.end])
}

fn bucket_if_uncut(store: &Store, width: i64, edge: &Range<i64>) -> Result<Option<Range<i64>>> {
    let bucket = floor(edge.start, width)..floor(edge.start, width) + width;
    let is_empty = |times: Range<i64>| {
        let sql = "SELECT time FROM events WHERE time >= ?1 AND time < ?2 ORDER BY time LIMIT 1";
        store.value::<i64>(sql, &values![times.start, times.end]).map(|found| found.is_none())
    };
    Ok((is_empty(bucket.start..edge.start)? && is_empty(edge.end..bucket.end)?).then_some(bucket))
}

fn add_buckets(
    store: &Store,
    dimension: Dimension,
    key: Option<&str>,
    width: i64,
    starts: Range<i64>,
    sum: &mut BTreeMap<String, Tally>,
) -> Result<()> {
    if starts.is_empty() {
        return Ok(());
    }
    let mut conditions = Conditions::default();
    conditions.equal("dimension", Some(dimension.as_str())).equal("width", Some(width)).equal("key", key);
    conditions.and("start >= ? AND start < ?", values![starts.start, starts.end]);
    let sql = format!(
        "SELECT key, total, denied, failed, first_time, last_time FROM tallies WHERE {}",
        conditions.sql()
    );
    let add = |row: &dyn crate::store::Row| {
        let (total, denied, failed) = (row.get(1)?, row.get(2)?, row.get(3)?);
        let tally = Tally { total, denied, failed, first: row.get(4)?, last: row.get(5)? };
        sum.entry(row.get(0)?).or_default().merge(&tally);
        Ok(())
    };
    store.rows(&sql, &conditions.params, add).map(drop)
}

/// `times` lies within one day. With an `email`, most events of other people are not read.
fn each_event(
    store: &Store,
    times: Range<i64>,
    email: Option<&str>,
    mut visit: impl FnMut(&Record),
) -> Result<()> {
    let index = store.using(email.map_or("events_by_time", |_| "events_by_email"));
    let mut after = (times.start, 0_i64);
    loop {
        let mut conditions = Conditions::default();
        conditions
            .equal("day", email.map(|_| times.start.div_euclid(DAY)))
            .equal("email_hash", email.map(crate::read::hash))
            .and(
                "time >= ? AND time < ? AND (time > ? OR id > ?)",
                values![after.0, times.end, after.0, after.1],
            );
        let sql = format!(
            "SELECT time, id, line FROM events {index} WHERE {} ORDER BY time, id LIMIT {EVENTS_PER_PAGE}",
            conditions.sql()
        );
        let page = store.rows(&sql, &conditions.params, |row| {
            after = (row.get(0)?, row.get(1)?);
            visit(&Record::read(row.get(2)?));
            Ok(())
        })?;
        if page.len() < EVENTS_PER_PAGE {
            return Ok(());
        }
    }
}
