//! Whether each log is whole, and whether the auditor is keeping up.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use askama::Template;
use jiff::Timestamp;
use keytrail_auditor::{Coverage, Fault, Health, Hole, Verdict};

use super::words::{self, Tag, count, grouped};

const MAX_LOGS: usize = 8;
const MAX_NOTES_PER_LOG: usize = 3;

#[derive(Template)]
#[template(path = "parts/trail.html")]
pub(super) struct TrailPanel {
    logs: Vec<LogRow>,
    more_logs: usize,
    /// The nodes that are asked directly, the witnesses, and what the topic lost.
    outside: Vec<OutsideRow>,
}

struct OutsideRow {
    name: String,
    state: Tag,
    up_to: Option<Timestamp>,
    note: Option<String>,
}

struct LogRow {
    name: String,
    state: Tag,
    events: u64,
    newest: Option<Timestamp>,
    notes: Vec<String>,
    is_auditors: bool,
}

impl TrailPanel {
    pub(super) fn new(trail: &Coverage) -> Self {
        let names = trail.logs.iter().map(|it| &it.log).chain(trail.holes.iter().map(|it| &it.log));
        let names: BTreeSet<_> =
            names.chain(trail.pauses.iter().filter(|it| !it.stopped).map(|it| &it.log)).collect();
        let mut logs: Vec<_> = names.into_iter().map(|name| LogRow::new(name, trail)).collect();
        logs.sort_by_key(|log| (log.notes.is_empty(), log.is_auditors, Reverse(log.newest)));
        let more_logs = logs.drain(logs.len().min(MAX_LOGS)..).count();
        Self { logs, more_logs, outside: OutsideRow::all(trail) }
    }
}

impl OutsideRow {
    fn all(trail: &Coverage) -> Vec<Self> {
        let nodes = trail.nodes.iter().map(|node| Self {
            name: format!("Node {}", node.url),
            state: words::tag(if node.problem.is_none() { "confirmed" } else { "unconfirmed" }),
            up_to: node.confirmed,
            note: node.problem.clone(),
        });
        let witnesses = trail.witnesses.iter().map(|witness| Self {
            name: format!("Witness {}", witness.name),
            state: words::tag(witness.status()),
            up_to: witness.up_to,
            note: witness.problem.clone(),
        });
        let losses = trail.open_losses().take(MAX_NOTES_PER_LOG).map(|loss| Self {
            name: "Kafka".into(),
            state: words::tag("questioned"),
            up_to: Some(loss.until),
            note: Some(loss.describe()),
        });
        nodes.chain(witnesses).chain(losses).collect()
    }
}

impl LogRow {
    fn new(name: &str, trail: &Coverage) -> Self {
        let held = trail.logs.iter().find(|it| it.log == name);
        let holes: Vec<_> = trail.holes.iter().filter(|it| it.log == name).collect();
        let silences: Vec<_> = trail.pauses.iter().filter(|it| it.log == name && !it.stopped).collect();
        let state = match () {
            () if holes.iter().any(|hole| hole.fault != Fault::Start) => "damaged",
            () if silences.iter().any(|silence| silence.until.is_none()) => "silent",
            () if !holes.is_empty() || !silences.is_empty() => "questioned",
            () => "whole",
        };
        let quiet = silences.iter().rev().map(|it| match it.until {
            Some(until) => {
                format!(
                    "Silent for {} from {}.",
                    words::length(until.duration_since(it.since)),
                    words::minute(it.since)
                )
            }
            None => format!("Silent since {}. Check the node and its relay.", words::minute(it.since)),
        });
        let mut notes: Vec<_> = holes.into_iter().map(describe).chain(quiet).collect();
        if notes.len() > MAX_NOTES_PER_LOG {
            let more = notes.split_off(MAX_NOTES_PER_LOG).len();
            notes.push(format!("A report lists these and {more} more."));
        }
        Self {
            name: name.into(),
            state: words::tag(state),
            events: held.map_or(0, |it| it.events),
            newest: held.map(|it| it.until),
            notes,
            is_auditors: held.is_some_and(|it| it.auditors),
        }
    }
}

fn describe(Hole { fault, first, last, .. }: &Hole) -> String {
    let what = match fault {
        Fault::Start => "were never seen. Import the node's export.",
        Fault::Gap => "are missing. Import the node's export.",
        Fault::Altered => "are not the ones that were signed.",
        Fault::Fork => "lie between checkpoints of different histories.",
    };
    format!("Events {} to {} {what} Fault: {}.", grouped(*first), grouped(*last), fault.in_verify().term())
}

/// The one line at the top of the overview.
pub(super) struct Headline {
    pub(super) tone: &'static str,
    pub(super) title: &'static str,
    pub(super) text: String,
}

impl Headline {
    pub(super) fn new(trail: &Coverage, health: &Health) -> Self {
        let logs = trail.logs.iter().filter(|log| !log.auditors);
        let events = count(logs.clone().map(|log| log.events).sum(), "event");
        let held = format!("Signed checkpoints vouch for {events} in {}", count(logs.count() as u64, "log"));
        let faults = [
            (trail.holes.len() as u64, "gap"),
            (trail.silences() as u64, "silence"),
            (trail.doubtful(), "unverified record"),
            (trail.open_losses().count() as u64, "unread topic range"),
            (trail.quarantines, "quarantined write"),
            (trail.nodes.iter().filter(|node| node.problem.is_some()).count() as u64, "unconfirmed node"),
            (trail.witnesses.iter().filter(|witness| witness.conflict).count() as u64, "witnessed fork"),
        ];
        let faults =
            faults.into_iter().filter(|(number, _)| *number > 0).map(|(number, noun)| count(number, noun));
        let faults: Vec<_> = faults.chain(trail.behind.then(|| "the auditor is behind".into())).collect();
        let faults = if faults.is_empty() { "a checkpoint is overdue".into() } else { faults.join(", ") };
        let (tone, title, text) = match trail.verdict {
            Verdict::Damaged => ("bad", "The trail is damaged", format!("{held}. To look into: {faults}.")),
            _ if health.read_up_to.is_none() => {
                ("warn", "Still reading the trail", format!("{held} so far. The figures grow until the end is reached."))
            }
            Verdict::Questioned => ("warn", "The trail needs a look", format!("{held}. To look into: {faults}.")),
            Verdict::Whole => ("good", "The trail is whole", format!("{held}, with no gap, fork or silence.")),
            Verdict::Empty => (
                "plain",
                "Nothing was logged in this period",
                "Check that `keytrail serve` is running, and that the auditor reads its journal or its topic.".into(),
            ),
        };
        let text = [vec![text], trail.assurances(|time| words::minute(time).to_string())].concat().join(" ");
        Self { tone, title, text }
    }
}

/// What is failing inside the auditor.
pub(super) fn troubles(health: &Health) -> Vec<String> {
    let faults =
        health.faults.iter().map(|(task, why)| format!("The auditor's {task} task keeps failing: {why}"));
    let sinks = health.sinks.iter().filter_map(|sink| {
        let (since, why) = (words::minute(sink.failing_since?), sink.error.as_deref().unwrap_or_default());
        Some(format!("Nothing has reached {} since {since}, and deliveries wait for it: {why}", sink.name))
    });
    faults.chain(sinks).collect()
}
