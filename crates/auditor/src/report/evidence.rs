//! What a period's data shows about a control.

use super::facts::Facts;
use super::tables::CHANGES;
use crate::tally::Dimension;
use crate::words::{count, grouped};
use crate::{TriageState, Verdict};

/// Frameworks leave a key's period to the organisation. A year is what is most often chosen.
const KEY_PERIOD_DAYS: u64 = 365;

codes! {
    pub(super) enum Status {
        Supported = "supported",
        NeedsAttention = "needs_attention",
        Outside = "outside_this_product",
    }
}

#[derive(Clone, Copy)]
pub(super) enum Check {
    Accesses,
    Attribution,
    Catalogue,
    Changes,
    Copy,
    Fields,
    FollowUp,
    Generation,
    Integrity,
    KeyAge,
    Keys,
    Lifecycle,
    Outages,
    Privileged,
    Reads,
    Refusals,
    Reproducible,
    Retention { days: Option<u64> },
    Review,
    Timestamps,
    Outside(&'static str),
}

impl Check {
    pub(super) fn run(self, facts: &Facts<'_>) -> (Status, String) {
        if let Self::Outside(why) = self {
            return (Status::Outside, why.into());
        }
        let (holds, mut evidence) = self.measure(facts);
        let needs_the_past = matches!(self, Self::KeyAge | Self::Keys | Self::Retention { .. });
        if needs_the_past && !holds && facts.reading.hides_the_past() {
            evidence += " This rests on earlier events, which your token hides; ask for a report made without that limit.";
        }
        // Whatever is counted from the trail is only as good as the trail.
        match facts.coverage.verdict {
            Verdict::Empty => {
                (Status::NeedsAttention, "No key service logged anything in this period.".into())
            }
            Verdict::Damaged => (Status::NeedsAttention, format!("The trail is damaged. {evidence}")),
            _ if facts.coverage.behind => {
                (Status::NeedsAttention, format!("The auditor is behind. {evidence}"))
            }
            _ => (if holds { Status::Supported } else { Status::NeedsAttention }, evidence),
        }
    }

    fn measure(self, facts: &Facts<'_>) -> (bool, String) {
        let (coverage, decisions, (events, logs)) = (&facts.coverage, facts.decisions(), facts.verified());
        let counted = |types: &[&str], noun| count(facts.events(types), noun);
        let (silences, holes) = (coverage.silences() as u64, coverage.holes.len() as u64);
        let (findings, open) = (facts.count_findings(None), facts.count_findings(Some(TriageState::Open)));
        let (gaps, allowed) = (count(holes, "gap"), count(decisions.allowed(), "allowed request"));
        match self {
            Self::Accesses => {
                let people = count(facts.distinct(Dimension::Person), "person");
                (true, format!("{allowed} by {people}, each on record before its key left."))
            }
            Self::Attribution => {
                let unnamed = facts.of(Dimension::Lacking, "user").total;
                let evidence = format!(
                    "Of {allowed}, {} name no verified caller. Each event has an inclusion proof under the \
                     service's key; users do not sign their own requests.",
                    grouped(unnamed)
                );
                (unnamed == 0 && holes == 0, evidence)
            }
            Self::Catalogue => {
                let types: Vec<_> = facts.by(Dimension::Type).map(|(kind, _)| kind).collect();
                (
                    true,
                    format!(
                        "Every decision is logged, and this cannot be switched off. Seen: {}.",
                        types.join(", ")
                    ),
                )
            }
            Self::Changes => (
                true,
                format!(
                    "{} of configuration, policy, keys or controls on record.",
                    counted(CHANGES, "change")
                ),
            ),
            Self::Copy => (
                holes == 0,
                format!(
                    "The auditor holds its own verified copy of {}, with {gaps}.",
                    count(events, "event")
                ),
            ),
            Self::Fields => {
                let lacking = facts
                    .by(Dimension::Lacking)
                    .map(|(field, it)| format!("{} lack the {field}", grouped(it.total)));
                match lacking.collect::<Vec<_>>().join(", ") {
                    none if none.is_empty() => {
                        (true, format!("{allowed}, all with user, type, time, outcome, origin and object."))
                    }
                    some => (false, format!("Of {allowed}, {some}.")),
                }
            }
            Self::FollowUp => {
                let unfinished = open + facts.count_findings(Some(TriageState::Acknowledged));
                (
                    unfinished == 0,
                    format!(
                        "{}, of which {} not yet closed.",
                        count(findings, "finding"),
                        grouped(unfinished)
                    ),
                )
            }
            Self::Generation => {
                let evidence = format!(
                    "{} in {}, with {gaps} and {}.",
                    count(events, "event"),
                    count(logs, "log"),
                    count(silences, "silence")
                );
                (holes + silences == 0, evidence)
            }
            Self::Integrity => {
                let doubtful = count(coverage.doubtful(), "unverified record");
                let evidence =
                    format!("Signed checkpoints vouch for {}; {gaps}, {doubtful}.", count(events, "event"));
                (coverage.verdict == Verdict::Whole, evidence)
            }
            Self::KeyAge => key_age(facts),
            Self::Keys => {
                let unexplained =
                    facts.by(Dimension::Key).filter(|(id, _)| !facts.keys.contains_key(*id)).count() as u64;
                let evidence = format!(
                    "{} in use, of which {} with no start or change on record; {} of the keyring.",
                    count(facts.distinct(Dimension::Key), "wrapping key"),
                    grouped(unexplained),
                    counted(&["keys.changed"], "recorded change")
                );
                (unexplained == 0, evidence)
            }
            Self::Lifecycle => {
                let (starts, stops) =
                    (counted(&["service.started"], "start"), counted(&["service.stopped"], "clean stop"));
                (silences == 0, format!("{starts}, {stops} and {}.", count(silences, "silence")))
            }
            Self::Outages => {
                let faults = facts.events(&["log.resumed", "log.recovered"]) + silences;
                let (outages, crashes) = (
                    counted(&["log.resumed"], "journal outage"),
                    counted(&["log.recovered"], "unclean stop"),
                );
                let silences = count(silences, "silence");
                (
                    faults == 0,
                    format!(
                        "{outages}, {crashes} and {silences}. While it cannot log, the service releases no key."
                    ),
                )
            }
            Self::Privileged => {
                let (calls, admin) = (
                    count(facts.privileged(), "privileged call"),
                    counted(&["admin.call"], "admin API call"),
                );
                (true, format!("{calls} and {admin}, each listed with its caller."))
            }
            Self::Reads => (
                true,
                format!(
                    "{} of the trail in the auditor's own signed journal.",
                    counted(&["trail.read"], "read")
                ),
            ),
            Self::Refusals => {
                let summarised = grouped(facts.total(Dimension::Summarised));
                (
                    true,
                    format!(
                        "{} with a cause, and {summarised} more requests counted in floods.",
                        count(decisions.denied, "denial")
                    ),
                )
            }
            Self::Reproducible => (
                true,
                format!(
                    "This report rests on {}, which it names.",
                    count(coverage.logs.len() as u64, "checkpoint")
                ),
            ),
            Self::Retention { days } => retention(facts, days),
            Self::Review => {
                let (decisions, disabled) =
                    (count(decisions.total, "decision"), &facts.reading.disabled_rules);
                let off = if disabled.is_empty() {
                    String::new()
                } else {
                    format!(" Now switched off: {}.", disabled.join(", "))
                };
                (
                    open == 0 && disabled.is_empty(),
                    format!(
                        "Rules ran over {decisions} and raised {}, of which {} not triaged.{off}",
                        count(findings, "finding"),
                        grouped(open)
                    ),
                )
            }
            Self::Timestamps => {
                let steps = facts.events(&["clock.stepped"]);
                (
                    steps == 0,
                    format!(
                        "Every event is stamped in UTC, to the microsecond. A clock stepped back {}.",
                        count(steps, "time")
                    ),
                )
            }
            Self::Outside(why) => (false, why.into()),
        }
    }
}

fn key_age(facts: &Facts<'_>) -> (bool, String) {
    let active = facts.keys.iter().find(|(_, key)| key.state == "active");
    match active.and_then(|(id, _)| facts.key_age(id)) {
        Some(days) => (
            days <= KEY_PERIOD_DAYS,
            format!(
                "The active key is {} old, against an assumed period of {KEY_PERIOD_DAYS}.",
                count(days, "day")
            ),
        ),
        None => (false, "The trail does not say when the active key was made.".into()),
    }
}

fn retention(facts: &Facts<'_>, required: Option<u64>) -> (bool, String) {
    let last = facts.coverage.logs.iter().map(|log| log.until).max();
    let (Some(oldest), Some(last)) = (facts.oldest, last) else { return (false, String::new()) };
    let days = (last.duration_since(oldest).as_hours() / 24).max(0) as u64;
    let evidence = format!(
        "The store reaches back {}, to {}. All of it can be searched, and the auditor deletes nothing.",
        count(days, "day"),
        facts.report.zone.date(oldest)
    );
    (required.is_none_or(|required| days >= required), evidence)
}
