//! Whether the trail is whole for a period.

use std::collections::BTreeMap;
use std::ops::Range;

use jiff::Timestamp;
use keytrail_event::Body;
use serde::Serialize;

use super::{NodeCoverage, Reading, WitnessCoverage};
use crate::Period;
use crate::clock::{self, MINUTE, timestamp};
use crate::error::Result;
use crate::findings;
use crate::ingest::{Alarm, Doubt, Fault, Log, Loss, Stretch, Unmatched};
use crate::store::{State, values};
use crate::tally::{Dimension, Tally};

const MAX_HOLES_PER_LOG: usize = 10_000;

codes! {
    pub enum Verdict {
        /// Every event is verified, and nothing is missing.
        Whole = "whole",
        /// What is held is verified, but there are silences or false records, or the store may not have it all.
        Questioned = "questioned",
        /// Events are missing or altered, or a log has forked.
        Damaged = "damaged",
        /// No key service logged anything.
        Empty = "empty",
    }
}

#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Coverage {
    pub verdict: Verdict,
    pub logs: Vec<LogCoverage>,
    pub holes: Vec<Hole>,
    pub pauses: Vec<Pause>,
    pub unverified: BTreeMap<Doubt, u64>,
    /// The auditor had not read its source to the end of the period.
    pub behind: bool,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub losses: Vec<Loss>,
    /// How often a node set aside writes that were not its own. True events may have gone with them.
    #[serde(skip_serializing_if = "is_zero")]
    pub quarantines: u64,
    /// Those that the configuration lists. Without any, the verdict covers only the logs that the source showed.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub nodes: Vec<NodeCoverage>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub witnesses: Vec<WitnessCoverage>,
}

fn is_zero(number: &u64) -> bool {
    *number == 0
}

/// A log's verified events in the period.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct LogCoverage {
    pub log: String,
    /// It is an auditor's own, and not a key service's.
    pub auditors: bool,
    pub events: u64,
    pub first: u64,
    pub last: u64,
    pub since: Timestamp,
    pub until: Timestamp,
    /// The signed note of the first checkpoint that covers them all.
    pub checkpoint: String,
}

/// Events `first` to `last` cannot be verified. The times are those of the verified events around them.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Hole {
    pub log: String,
    pub fault: Fault,
    pub first: u64,
    pub last: u64,
    pub since: Option<Timestamp>,
    pub until: Option<Timestamp>,
}

/// A time without even a checkpoint. It is a silence unless the node had `stopped`.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Pause {
    pub log: String,
    pub stopped: bool,
    pub since: Timestamp,
    /// `None` if it lasted to the end of the period.
    pub until: Option<Timestamp>,
}

impl Coverage {
    pub fn silences(&self) -> usize {
        self.pauses.iter().filter(|pause| !pause.stopped).count()
    }

    /// The losses whose findings nobody has closed.
    pub fn open_losses(&self) -> impl Iterator<Item = &Loss> {
        self.losses.iter().filter(|loss| !loss.accounted_for)
    }

    /// Which nodes the verdict covers and up to when the trail is witnessed, in sentences. `show` writes a time.
    pub fn assurances(&self, show: impl Fn(Timestamp) -> String) -> Vec<String> {
        let mut sentences = Vec::new();
        let confirmed: Vec<_> = self.nodes.iter().filter(|node| node.problem.is_none()).collect();
        if let Some(time) = confirmed.iter().filter_map(|node| node.confirmed).min() {
            let nodes = match self.nodes.len() {
                1 => "the 1 configured node".to_owned(),
                all if all == confirmed.len() => format!("all {all} configured nodes"),
                all => format!("only {} of {all} configured nodes", confirmed.len()),
            };
            sentences.push(format!("This covers {nodes}, asked directly, up to {}.", show(time)));
        }
        for witness in &self.witnesses {
            sentences.push(match witness.up_to {
                _ if witness.conflict => format!("The witness {} knows another history.", witness.name),
                Some(time) => format!("Witnessed up to {} by {}.", show(time), witness.name),
                None => format!("Not witnessed by {}.", witness.name),
            });
        }
        sentences
    }

    /// The unverified records, without those that wait for their checkpoint.
    pub fn doubtful(&self) -> u64 {
        self.unverified.iter().filter(|(doubt, _)| **doubt != Doubt::Waiting).map(|(_, count)| count).sum()
    }
}

impl Reading {
    pub fn coverage(&self, period: &Period) -> Result<Coverage> {
        let (times, read_up_to) = (self.times(period), self.store.get(State::ReadUpTo)?);
        let mut coverage = Coverage {
            verdict: Verdict::Whole,
            logs: Vec::new(),
            holes: Vec::new(),
            pauses: Vec::new(),
            unverified: self.count_suspects(period)?,
            behind: read_up_to < times.end.min(clock::now()) - MINUTE,
            losses: Loss::within(&self.store, &times)?,
            quarantines: self.quarantines(&times)?,
            nodes: self.node_coverage(&times)?,
            witnesses: self.witness_coverage(&times)?,
        };
        let tallies = self.totals(Dimension::Log, period)?;
        for log in Log::all(&self.store)? {
            coverage
                .logs
                .extend(tallies.get(&log.name).map(|tally| self.log_coverage(&log, tally)).transpose()?);
            coverage.holes.extend(self.holes(&log, &times)?);
            coverage.pauses.extend(self.pauses(&log, &times, read_up_to)?);
        }
        // Until the source has been read, what the store lacks may still come.
        let unmatched = self.unmatched_holes(&times)?.into_iter();
        coverage.holes.extend(unmatched.filter(|hole| hole.fault == Fault::Fork || !coverage.behind));
        coverage.pauses.sort_by_key(|pause| pause.stopped);
        let is_damaged = coverage.holes.iter().any(|hole| hole.fault != Fault::Start)
            || coverage.unverified.contains_key(&Doubt::Fork)
            || coverage.witnesses.iter().any(|witness| witness.conflict);
        let is_questioned = coverage.behind
            || !coverage.holes.is_empty()
            || coverage.silences() > 0
            || coverage.doubtful() > 0
            || coverage.open_losses().next().is_some()
            || coverage.quarantines > 0
            || coverage.nodes.iter().any(|node| node.problem.is_some())
            || self.has_overdue_records(&times, read_up_to)?;
        coverage.verdict = match (is_damaged, is_questioned) {
            (true, _) => Verdict::Damaged,
            (_, true) => Verdict::Questioned,
            _ if coverage.logs.iter().all(|log| log.auditors) => Verdict::Empty,
            _ => Verdict::Whole,
        };
        Ok(coverage)
    }

    /// In how many places events of the period are missing, altered or forked, so that a search may lack some.
    pub fn damage(&self, period: &Period) -> Result<usize> {
        let times = self.times(period);
        let holes = Log::all(&self.store)?.into_iter().map(|log| self.holes(&log, &times).map(|it| it.len()));
        let has_fork = self.count_suspects(period)?.contains_key(&Doubt::Fork);
        let losses = Loss::within(&self.store, &times)?.iter().filter(|loss| !loss.accounted_for).count();
        Ok(holes.sum::<Result<usize>>()?
            + self.unmatched_holes(&times)?.len()
            + usize::from(has_fork)
            + losses)
    }

    /// Witnessed events that the store lacks or holds differently.
    fn unmatched_holes(&self, times: &Range<i64>) -> Result<Vec<Hole>> {
        let before = "SELECT time FROM events WHERE log = ?1 AND seq < ?2 ORDER BY seq DESC LIMIT 1";
        let mut holes = Vec::new();
        for Unmatched { log, seqs, is_rival, time, .. } in Unmatched::all(&self.store)? {
            let since = self.store.value::<i64>(before, &values![log.id, seqs.start])?;
            // All that follows a rewrite rests on it.
            let until = (!is_rival).then_some(time);
            if since.is_none_or(|since| since < times.end) && until.is_none_or(|until| until >= times.start) {
                holes.push(Hole {
                    log: log.name,
                    fault: if is_rival { Fault::Fork } else { Fault::Gap },
                    first: seqs.start,
                    last: seqs.end - 1,
                    since: since.map(timestamp),
                    until: until.map(timestamp),
                });
            }
        }
        Ok(holes)
    }

    fn quarantines(&self, times: &Range<i64>) -> Result<u64> {
        let sql = format!(
            "SELECT COUNT(*) FROM events {} WHERE type = 'log.quarantined' AND type <> 'decision' \
             AND type <> 'log.checkpoint' AND time >= ?1 AND time < ?2",
            self.store.using("events_by_type")
        );
        Ok(self.store.value(&sql, &values![times.start, times.end])?.unwrap_or(0))
    }

    fn has_overdue_records(&self, times: &Range<i64>, read_up_to: i64) -> Result<bool> {
        let sql = "SELECT seq FROM unverified WHERE status = 'waiting' AND time >= ?1 AND time < ?2 LIMIT 1";
        let end = times.end.min(read_up_to - crate::ingest::CHECKPOINT_OVERDUE);
        Ok(self.store.value::<i64>(sql, &values![times.start, end])?.is_some())
    }

    fn log_coverage(&self, log: &Log, tally: &Tally) -> Result<LogCoverage> {
        let seq_at = |pick: &str, time: i64| {
            // With `+ 0`, no planner is tempted to walk the whole log.
            let index = self.store.using("events_by_time");
            let sql = format!("SELECT {pick}(seq + 0) FROM events {index} WHERE time = ?1 AND log + 0 = ?2");
            self.store.value::<u64>(&sql, &values![time, log.id]).map(Option::unwrap_or_default)
        };
        let (first, last) = (seq_at("MIN", tally.first)?, seq_at("MAX", tally.last)?);
        let checkpoint = match self.checkpoint_after(log.id, last)?.map(|event| event.body) {
            Some(Body::Checkpoint(checkpoint)) => checkpoint.note,
            _ => String::new(),
        };
        let (since, until) = (timestamp(tally.first), timestamp(tally.last));
        let (events, auditors) = (tally.total, log.is_auditors());
        Ok(LogCoverage { log: log.name.clone(), auditors, events, first, last, since, until, checkpoint })
    }

    fn holes(&self, log: &Log, times: &Range<i64>) -> Result<Vec<Hole>> {
        let before = "SELECT time FROM events WHERE log = ?1 AND seq < ?2 ORDER BY seq DESC LIMIT 1";
        let after = "SELECT time FROM events WHERE log = ?1 AND seq >= ?2 ORDER BY seq LIMIT 1";
        // Holes that end before the period must not use up the cap.
        let first_in_period = "SELECT MIN(start_seq) FROM stretches WHERE log = ?1 AND COALESCE((SELECT time FROM events \
            WHERE log = stretches.log AND seq >= stretches.end_seq ORDER BY seq LIMIT 1), ?2) >= ?2";
        let from = self.store.value(first_in_period, &values![log.id, times.start])?.unwrap_or(0);
        let mut holes = Vec::new();
        for Stretch { start, hole } in Stretch::load(&self.store, log.id, from, u64::MAX, MAX_HOLES_PER_LOG)?
        {
            let Some((end, fault)) = hole else { continue };
            let since = self.store.value::<i64>(before, &values![log.id, start.seq()])?;
            let until = self.store.value::<i64>(after, &values![log.id, end.seq()])?;
            if since.is_none_or(|since| since < times.end) && until.is_none_or(|until| until >= times.start) {
                let (first, last, log) = (start.seq(), end.seq() - 1, log.name.clone());
                holes.push(Hole {
                    log,
                    fault,
                    first,
                    last,
                    since: since.map(timestamp),
                    until: until.map(timestamp),
                });
            }
        }
        Ok(holes)
    }

    fn pauses(&self, log: &Log, times: &Range<i64>, read_up_to: i64) -> Result<Vec<Pause>> {
        let pause = |stopped, since, until: i64| Pause {
            log: log.name.clone(),
            stopped,
            since: timestamp(since),
            until: (until < times.end).then(|| timestamp(until)),
        };
        // A clean shutdown is a stop event and a checkpoint.
        let sql = "SELECT (SELECT COUNT(*) FROM events WHERE log = pauses.log AND seq = pauses.seq - 2 \
            AND type = 'service.stopped'), since, until FROM pauses WHERE log = ?1 AND since < ?2 AND until > ?3 \
            ORDER BY seq";
        let read = |row: &dyn crate::store::Row| Ok(pause(row.get(0)?, row.get(1)?, row.get(2)?));
        let mut pauses = self.store.rows(sql, &values![log.id, times.end, times.start], read)?;
        // A node that is cut off may still be releasing keys, so later periods are in doubt until somebody says no.
        let began_in_period = log.last_time + self.silence >= times.start;
        let is_quiet =
            log.is_running() && read_up_to - log.last_time > self.silence && log.last_time < times.end;
        let subject = Alarm::Silence { since: 0, until: 0 }.subject(&log.name);
        if is_quiet && (began_in_period || !findings::is_settled(&self.store, &subject)?) {
            pauses.push(pause(false, log.last_time, i64::MAX));
        }
        Ok(pauses)
    }
}
