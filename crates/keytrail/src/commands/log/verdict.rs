//! The result of a verification, for people and for scripts.

use keytrail_event::SeqRange;
use keytrail_files::printable;
use keytrail_journal::verify::{Fault, LogReport, Report};
use keytrail_journal::witness::Witnessed;
use serde::Serialize;
use serde_json::{Value, json};

use super::witnesses;

const VERSION: u32 = 1;

/// What is asked for beyond a trail that is as it was signed.
#[derive(Clone, Copy)]
pub(super) struct Demands {
    pub(super) start: bool,
    pub(super) strict: bool,
    /// Every witnessed log must be in the trail.
    pub(super) all_logs: bool,
}

#[derive(Serialize)]
pub(super) struct Verdict {
    v: u32,
    pub(super) whole: bool,
    /// The logs that `--require-start` fails.
    lacking_start: Vec<String>,
    /// The logs that `--strict` fails for their unsigned tails.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    unsigned_tails: Vec<String>,
    /// The logs that are not witnessed as far as is demanded.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    unwitnessed: Vec<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    witnesses: Option<Value>,
    #[serde(flatten)]
    report: Report,
    #[serde(skip)]
    witnessed: Option<Witnessed>,
    #[serde(skip)]
    lacks_a_log: bool,
}

impl Verdict {
    pub(super) fn new(report: Report, demands: Demands, witnessed: Option<Witnessed>) -> Self {
        let logs_that = |fails: &dyn Fn(&LogReport) -> bool| -> Vec<String> {
            report.logs.iter().filter(|log| fails(log)).map(|log| log.log.clone()).collect()
        };
        let lacking_start = logs_that(&|log| demands.start && !log.has_its_start());
        let unsigned_tails = logs_that(&|log| demands.strict && log.uncovered.is_some());
        let is_witnessed = |log: &LogReport| {
            log.witnessed_size.is_some_and(|size| !demands.strict || size >= log.signed_size)
        };
        let unwitnessed = logs_that(&|log| witnessed.is_some() && !is_witnessed(log));
        let lacks_a_log = demands.all_logs && !report.witnessed_elsewhere.is_empty();
        let meets_demands = lacking_start.is_empty() && unsigned_tails.is_empty() && unwitnessed.is_empty();
        let witnesses = witnessed.as_ref().map(|it| {
            let each = it.cosignatures.iter().map(|it| json!({"name": it.witness.name(), "time": it.time}));
            json!({"origin": it.origin, "cosigned_by": each.collect::<Vec<_>>()})
        });
        let whole = report.is_whole() && meets_demands && !lacks_a_log;
        Self {
            v: VERSION,
            whole,
            lacking_start,
            unsigned_tails,
            unwitnessed,
            witnesses,
            report,
            witnessed,
            lacks_a_log,
        }
    }

    pub(super) fn in_words(&self) -> Vec<String> {
        let mut lines = Vec::new();
        for log in &self.report.logs {
            lines.push(format!("log {}", log.log));
            lines.extend(describe(log).into_iter().map(|line| format!("  {line}")));
            for (logs, problem) in [
                (
                    &self.lacking_start,
                    "missing start: --require-start needs event 0 or a signed pruning, as does --witnessed without --partial",
                ),
                (&self.unsigned_tails, "unsigned: --strict needs a checkpoint after the last event"),
                (
                    &self.unwitnessed,
                    "not witnessed: no witnessed checkpoint covers its events, or with --strict all of them",
                ),
            ] {
                lines.extend(logs.contains(&log.log).then(|| format!("  PROBLEM {problem}")));
            }
        }
        lines.extend(self.describe_witnesses());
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

    fn describe_witnesses(&self) -> Vec<String> {
        let Some(witnessed) = &self.witnessed else { return Vec::new() };
        let mut lines = vec![format!(
            "{} is cosigned by {}",
            witnessed.origin,
            witnesses::in_words(&witnessed.cosignatures)
        )];
        for log in &self.report.witnessed_elsewhere {
            lines.push(match self.lacks_a_log {
                true => format!("PROBLEM cut tail: the witnessed log {log} is not here; for part of a trail, add --partial"),
                false => format!("note: the witnessed log {log} is not here, and was not checked"),
            });
        }
        let mut problems = self.report.logs.iter().flat_map(|log| &log.problems);
        if problems.any(|problem| problem.fault == Fault::CutTail) {
            lines.push("note: a trail that was exported before the evidence also looks cut".into());
        }
        lines
    }

    fn summary(&self) -> String {
        let logs = &self.report.logs;
        if logs.is_empty() {
            return "FAILED: no events were checked".into();
        }
        let has_bad_checkpoint =
            logs.iter().flat_map(|log| &log.problems).any(|problem| problem.fault == Fault::BadCheckpoint);
        if logs.iter().all(|log| log.checkpoints == 0) {
            let why = if has_bad_checkpoint {
                " under this key; check that it is this trail's"
            } else {
                ": the trail has none"
            };
            return format!("FAILED: no checkpoint is valid{why}");
        }
        if !self.whole {
            return "FAILED: the trail is not whole".into();
        }
        let signed = logs.iter().filter_map(|log| Some(log.signed_size - log.events?.first)).sum();
        let mut summary =
            format!("OK: {} in {}, as signed", count(signed, "event"), count(logs.len() as u64, "log"));
        if self.witnessed.is_some() {
            let witnessed = logs.iter().filter_map(|log| {
                Some(log.witnessed_size?.min(log.signed_size).saturating_sub(log.events?.first))
            });
            summary += &format!("; {} of them witnessed", witnessed.sum::<u64>());
        }
        match logs.iter().filter_map(|log| log.uncovered).map(|range| range.last - range.first + 1).sum() {
            0 => summary,
            uncovered => {
                format!("{summary}; {uncovered} more not covered yet, which are unsigned and may be forged")
            }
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
    lines.extend(
        log.witnessed_size.map(|size| format!("agrees with the witnessed checkpoints, up to size {size}")),
    );
    if log.quarantines > 0 {
        let times = count(log.quarantines, "log.quarantined event");
        lines.push(format!("note: its node found writes that were not its own, and left them out ({times})"));
    }
    let on_trust =
        |range| format!("note: at its upgrade the node signed {} on trust, for lack of a MAC", events(range));
    lines.extend(log.taken_on_trust.map(on_trust));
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
