//! The figures of a period, from which the tables, the controls and the opening page are all made.

use std::collections::BTreeMap;

use jiff::civil::Date;
use jiff::{Timestamp, ToSpan};
use keytrail_detect::Severity;
use keytrail_event::{Body, Operation};

use super::Report;
use crate::clock::{self, DAY};
use crate::error::Result;
use crate::store::values;
use crate::tally::{Dimension, Tally};
use crate::words::count;
use crate::{CaseFilter, Coverage, Doubt, Fault, Filter, LossKind, Period, Reading, TriageState, Verdict};

/// A longer period lists only the days from its first event to its last.
const MAX_DAYS_LISTED_IN_FULL: i64 = 400;
const MAX_DAYS: usize = 5000;

pub(super) struct Facts<'a> {
    pub(super) reading: &'a Reading,
    pub(super) report: &'a Report,
    pub(super) coverage: Coverage,
    sums: BTreeMap<Dimension, BTreeMap<String, Tally>>,
    pub(super) days: Vec<(Date, Tally)>,
    pub(super) findings: Vec<(TriageState, Severity, u64)>,
    /// What the trail says of each wrapping key, up to the end of the period.
    pub(super) keys: BTreeMap<String, KeyLife>,
    /// The time of the oldest event held.
    pub(super) oldest: Option<Timestamp>,
}

#[derive(Clone, Default)]
pub(super) struct KeyLife {
    pub(super) created: Option<Timestamp>,
    pub(super) state: String,
}

impl<'a> Facts<'a> {
    pub(super) fn gather(reading: &'a Reading, report: &'a Report) -> Result<Self> {
        use Dimension::*;
        let dimensions = [All, App, Operation, Cause, Key, Person, Guest, Lacking, Summarised, Type];
        let period = report.period;
        let oldest = "SELECT time FROM events WHERE time >= ?1 AND time < ?2 ORDER BY time LIMIT 1";
        let held = reading.times(&Period { start: Timestamp::MIN, ..period });
        let mut facts = Self {
            reading,
            report,
            coverage: reading.coverage(&period)?,
            sums: reading.sum(&dimensions, None, period.micros())?,
            days: Vec::new(),
            findings: reading.count_cases(&CaseFilter { period, ..CaseFilter::default() })?,
            keys: key_lives(reading, period.end)?,
            oldest: reading.store.value(oldest, &values![held.start, held.end])?.map(clock::timestamp),
        };
        facts.days = facts.count_days()?;
        Ok(facts)
    }

    pub(super) fn by(&self, dimension: Dimension) -> impl Iterator<Item = (&str, &Tally)> {
        self.sums.get(&dimension).into_iter().flatten().map(|(key, tally)| (&**key, tally))
    }

    pub(super) fn of(&self, dimension: Dimension, key: &str) -> Tally {
        self.sums.get(&dimension).and_then(|sums| sums.get(key)).copied().unwrap_or_default()
    }

    pub(super) fn total(&self, dimension: Dimension) -> u64 {
        self.by(dimension).map(|(_, tally)| tally.total).sum()
    }

    pub(super) fn distinct(&self, dimension: Dimension) -> u64 {
        self.by(dimension).count() as u64
    }

    pub(super) fn decisions(&self) -> Tally {
        self.of(Dimension::All, "")
    }

    pub(super) fn events(&self, types: &[&str]) -> u64 {
        types.iter().map(|kind| self.of(Dimension::Type, kind).total).sum()
    }

    pub(super) fn privileged(&self) -> u64 {
        let calls = self
            .by(Dimension::Operation)
            .filter(|(operation, _)| Operation::from(*operation).is_privileged());
        calls.map(|(_, tally)| tally.total).sum()
    }

    pub(super) fn count_findings(&self, state: Option<TriageState>) -> u64 {
        self.findings.iter().filter(|it| state.is_none_or(|state| it.0 == state)).map(|it| it.2).sum()
    }

    /// The key services' verified events, and their logs.
    pub(super) fn verified(&self) -> (u64, u64) {
        let logs = self.coverage.logs.iter().filter(|log| !log.auditors);
        logs.fold((0, 0), |(events, logs), log| (events + log.events, logs + 1))
    }

    pub(super) fn checkpoints(&self) -> u64 {
        self.events(&[Body::CHECKPOINT])
    }

    /// The times of the key services' first and last event.
    fn span(&self) -> Option<(Timestamp, Timestamp)> {
        let logs = self.coverage.logs.iter().filter(|log| !log.auditors);
        logs.clone().map(|log| log.since).min().zip(logs.map(|log| log.until).max())
    }

    /// A key's age in days at the period's last event.
    pub(super) fn key_age(&self, key: &str) -> Option<u64> {
        let (_, last_event) = self.span()?;
        Some((last_event.duration_since(self.keys.get(key)?.created?).as_hours() / 24).max(0) as u64)
    }

    pub(super) fn statement(&self) -> String {
        let (events, logs) = self.verified();
        let show = |time| self.report.zone.at(time).strftime("%F %H:%M").to_string();
        let span = self.span().map(|(first, last)| format!(" from {} to {}", show(first), show(last)));
        let held =
            format!("{} in {}{}", count(events, "event"), count(logs, "log"), span.unwrap_or_default());
        let verdict = match self.coverage.verdict {
            Verdict::Whole => format!("Signed checkpoints vouch for {held}, with no gap, fork or silence."),
            Verdict::Questioned => {
                format!("Signed checkpoints vouch for {held}, but the points below need an answer.")
            }
            Verdict::Damaged => format!(
                "Part of the trail is missing, altered or forked. The figures count only what verifies: {held}."
            ),
            Verdict::Empty => {
                "No key service logged anything in this period, so this report shows nothing.".into()
            }
        };
        [vec![verdict], self.coverage.assurances(show)].concat().join(" ")
    }

    /// What a reader should look into, the gravest first.
    pub(super) fn attention(&self) -> Vec<(Severity, &'static str, String)> {
        use Severity::*;
        let (coverage, mut points) = (&self.coverage, Vec::new());
        let mut note = |severity, table, number: u64, noun: &str, sentence: &str| {
            if number > 0 {
                points.push((severity, table, sentence.replace("{}", &count(number, noun))));
            }
        };
        let holes = |fault| coverage.holes.iter().filter(|hole| hole.fault == fault).count() as u64;
        let records = |doubt| coverage.unverified.get(&doubt).copied().unwrap_or(0);
        note(Critical, "gaps", holes(Fault::Altered), "place", "Events were altered in {}.");
        note(
            Critical,
            "gaps",
            holes(Fault::Fork),
            "place",
            "A log's checkpoints contradict each other in {}.",
        );
        note(
            Critical,
            "unverified",
            records(Doubt::Fork),
            "checkpoint",
            "A log's key signed {} of another history.",
        );
        note(High, "gaps", holes(Fault::Gap), "place", "Events are missing in {}; import the node's export.");
        note(
            Medium,
            "gaps",
            holes(Fault::Start),
            "log",
            "The start of {} is not held, and may fall in this period.",
        );
        note(High, "pauses", coverage.silences() as u64, "time", "A log went quiet without a stop event {}.");
        let false_records = coverage.doubtful() - records(Doubt::Fork);
        note(
            High,
            "unverified",
            false_records,
            "record",
            "No checkpoint vouches for {}, which no figure counts.",
        );
        note(
            Low,
            "unverified",
            records(Doubt::Waiting),
            "record",
            "Not counted until the next checkpoint: {}.",
        );
        for &(_, severity, number) in self.findings.iter().filter(|it| it.0 == TriageState::Open) {
            note(severity, "findings", number, &format!("{severity} finding"), "Nobody has triaged {}.");
        }
        let acknowledged = self.count_findings(Some(TriageState::Acknowledged));
        note(Low, "findings", acknowledged, "finding", "Acknowledged, and not closed yet: {}.");
        note(
            Medium,
            "service",
            self.events(&["release.withheld"]),
            "request",
            "Counted as allowed, though no key left: {}.",
        );
        note(
            High,
            "service",
            coverage.quarantines,
            "time",
            "A node set aside writes that were not its own {}.",
        );
        let outages = self.events(&["log.resumed"]);
        note(
            Medium,
            "service",
            outages,
            "time",
            "A journal could not be written {}; no key was released meanwhile.",
        );
        note(Medium, "service", self.events(&["log.recovered"]), "time", "A node recovered from a crash {}.");
        note(Medium, "refusals", self.decisions().failed, "request", "The service or a peer failed {}.");
        note(
            Low,
            "privileged",
            self.privileged(),
            "privileged call",
            "Confirm that a reason is on file for {}.",
        );
        if let Some((first, _)) =
            self.span().filter(|it| it.0.duration_since(self.report.period.start).as_hours() >= 24)
        {
            let date = self.report.zone.date(first);
            points.push((
                Low,
                "logs",
                format!("The period has no record before {date}; confirm that no key service ran then."),
            ));
        }
        if coverage.behind {
            points.push((
                High,
                "logs",
                "The auditor has not read its source to the end of this period.".into(),
            ));
        }
        for loss in coverage.open_losses() {
            let severity = if loss.kind == LossKind::Start { Medium } else { High };
            points.push((severity, "losses", format!("{}; a whole log could be missing.", loss.describe())));
        }
        for node in &coverage.nodes {
            let point = |why| (High, "nodes", format!("The node {} is not covered: {why}.", node.url));
            points.extend(node.problem.as_ref().map(point));
        }
        for witness in &coverage.witnesses {
            let severity = if witness.conflict { Critical } else { Medium };
            let point = |why| {
                (severity, "witnesses", format!("The witness {} does not cosign: {why}.", witness.name))
            };
            points.extend(witness.problem.as_ref().map(point));
        }
        points.sort_by_key(|point| std::cmp::Reverse(point.0));
        points
    }

    fn count_days(&self) -> Result<Vec<(Date, Tally)>> {
        let (Report { period, zone, .. }, decisions) = (self.report, self.decisions());
        let (first, last) = match period.micros() {
            times if times.end - times.start <= MAX_DAYS_LISTED_IN_FULL * DAY => (times.start, times.end - 1),
            _ if decisions.total > 0 => (decisions.first, decisions.last),
            _ => return Ok(Vec::new()),
        };
        let (first, last) = (zone.date(clock::timestamp(first)), zone.date(clock::timestamp(last)));
        let mut days = Vec::new();
        for date in last.series(-1.day()).take_while(|date| *date >= first).take(MAX_DAYS) {
            let Some(day) = zone.days(date, 1.day()) else { continue };
            let bounds = [day.start.max(period.start), day.end.min(period.end)];
            days.push((date, self.reading.series(Dimension::All, "", &bounds)?.pop().unwrap_or_default()));
        }
        Ok(days)
    }
}

fn key_lives(reading: &Reading, end: Timestamp) -> Result<BTreeMap<String, KeyLife>> {
    let types = vec!["service.started".into(), "keys.changed".into()];
    let filter = Filter { period: Period { end, ..Period::default() }, types, ..Filter::default() };
    let (mut keys, mut has_active) = (BTreeMap::<String, KeyLife>::new(), false);
    // Newest first, so the first word on a key is its state, and the first key to be active is the only one.
    reading.each(&filter, u64::MAX, |event| {
        let (id, created, action) = match event.body {
            Body::Started(it) => (it.key_id, it.key_created, "activated".to_owned()),
            Body::KeysChanged(it) if it.purpose.as_deref() == Some("wrapping") => {
                (it.key_id, (it.action == "staged").then_some(it.at), it.action)
            }
            _ => return Ok(()),
        };
        let Some(id) = id else { return Ok(()) };
        let key = keys.entry(id).or_default();
        key.created = created.or(key.created);
        if key.state.is_empty() {
            key.state = match &*action {
                "activated" if !has_active => "active".into(),
                "activated" | "enabled" => "unwraps only".into(),
                _ => action.clone(),
            };
        }
        has_active |= action == "activated";
        Ok(())
    })?;
    Ok(keys)
}
