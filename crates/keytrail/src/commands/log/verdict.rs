//! The result of a verification, for people and for scripts.

use keytrail_event::SeqRange;
use keytrail_files::printable;
use keytrail_journal::verify::{Fault, LogReport, Report};
use serde::Serialize;

const VERSION: u32 = 1;

#[derive(Serialize)]
pub(super) struct Verdict {
    v: u32,
    pub(super) whole: bool,
    /// The logs that `--require-start` fails.
    lacking_start: Vec<String>,
    #[serde(flatten)]
    report: Report,
}

impl Verdict {
    pub(super) fn new(report: Report, require_start: bool) -> Self {
        let lacking_start = report.logs.iter().filter(|log| require_start && !log.has_its_start());
        let lacking_start: Vec<_> = lacking_start.map(|log| log.log.clone()).collect();
        Self { v: VERSION, whole: report.is_whole() && lacking_start.is_empty(), lacking_start, report }
    }

    pub(super) fn in_words(&self) -> Vec<String> {
        let mut lines = Vec::new();
        for log in &self.report.logs {
            lines.push(format!("log {}", log.log));
            lines.extend(describe(log).into_iter().map(|line| format!("  {line}")));
            if self.lacking_start.contains(&log.log) {
                lines.push(
                    "  PROBLEM missing start: --require-start needs event 0 or a signed pruning".into(),
                );
            }
        }
        lines.extend(self.report.unreadable.iter().map(|what| format!("PROBLEM {what}")));
        if let more @ 1.. = self.report.unreadable_count - self.report.unreadable.len() as u64 {
            lines.push(format!("PROBLEM and {more} more of this kind"));
        }
        if self.report.logs.iter().flat_map(|log| &log.problems).any(|problem| problem.fault == Fault::Edit) {
            lines.push(
                "note: a tool that re-encodes JSON also makes edits; only the exact bytes verify".into(),
            );
        }
        lines.push(self.summary());
        // A line end in a log's name could otherwise add a line that says OK.
        lines.iter().map(|line| printable(line).into_owned()).collect()
    }

    fn summary(&self) -> String {
        let logs = &self.report.logs;
        if logs.is_empty() {
            return "FAILED: no events were checked".into();
        }
        let is_muddled =
            |log: &LogReport| log.problems.iter().any(|problem| problem.fault == Fault::Insertion);
        if logs.iter().all(|log| log.checkpoints == 0 && !is_muddled(log)) {
            return "FAILED: no checkpoint is valid under this key; check that it is this trail's".into();
        }
        if !self.whole {
            return "FAILED: the trail is not whole".into();
        }
        let signed = logs.iter().filter_map(|log| Some(log.signed_size - log.events?.first)).sum();
        let summary =
            format!("OK: {} in {}, as signed", count(signed, "event"), count(logs.len() as u64, "log"));
        match logs.iter().filter_map(|log| log.uncovered).map(|range| range.last - range.first + 1).sum() {
            0 => summary,
            uncovered => format!("{summary}; {uncovered} more not covered yet"),
        }
    }
}

fn describe(log: &LogReport) -> Vec<String> {
    let mut lines = Vec::new();
    if let (Some(events), Some(time)) = (log.events, &log.begins) {
        let earlier = match events.first {
            0 => "",
            _ if log.has_its_start() => "; retention removed the earlier events",
            _ => "; the earlier events are not here, and no pruning explains that",
        };
        lines.push(format!("begins at event {}, {time}{earlier}", events.first));
        lines.push(format!(
            "ends at event {}{}",
            events.last,
            if log.stopped { ", with a clean stop" } else { "" }
        ));
    }
    if log.checkpoints > 0 {
        lines.push(format!(
            "{}, the last at event {}",
            count(log.checkpoints, "valid checkpoint"),
            log.signed_size
        ));
    }
    if log.repeats > 0 {
        lines.push(format!("{} dropped", count(log.repeats, "exact repeat")));
    }
    if let Some(last) = log.kept_confirmed.last() {
        let kept = count(log.kept_confirmed.len() as u64, "kept checkpoint");
        lines.push(format!("agrees with {kept}, up to size {last}"));
    }
    lines.extend(log.uncovered.map(|range| format!("no checkpoint covers {} yet", events(range))));
    lines.extend(log.problems.iter().map(|problem| format!("PROBLEM {problem}")));
    if log.more_problems > 0 {
        lines.push(format!("PROBLEM and {} more", log.more_problems));
    }
    lines
}

fn events(SeqRange { first, last }: SeqRange) -> String {
    if first == last { format!("event {first}") } else { format!("events {first} to {last}") }
}

fn count(number: u64, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}
