//! The phrases that summaries are made of.

use keytrail_event::clip;
use keytrail_files::printable;

use crate::settings::{DAY, HOUR, MINUTE};
use crate::{Baseline, Finding, Usual};

/// Somebody else's text, short and on one line.
pub(crate) fn quoted(text: &str) -> String {
    clip(printable(text), 320)
}

/// Enough of a digest to tell it from the others.
pub(crate) fn short(digest: &str) -> String {
    clip(printable(digest), 24)
}

pub(crate) fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// Rounded up, so that "within" stays true.
pub(crate) fn duration(seconds: i64) -> String {
    let units = [(DAY, "day"), (HOUR, "hour"), (MINUTE, "minute")];
    let fitting = units.into_iter().find(|(unit, _)| seconds >= 2 * unit || seconds == *unit);
    let (unit, noun) = fitting.unwrap_or((1, "second"));
    counted((seconds.max(1) as u64).div_ceil(unit as u64), noun)
}

/// Such as "300 files in 4 minutes", or "1 file".
pub(crate) fn amount(finding: &Finding, noun: &str) -> String {
    if finding.count == 1 {
        return counted(1, noun);
    }
    let seconds = finding.last_seen.as_second() - finding.first_seen.as_second();
    format!("{} in {}", counted(finding.count, noun), duration(seconds))
}

pub(crate) fn against_usual(finding: &Finding) -> String {
    let Some(Usual { count, seconds, baseline }) = finding.usual else {
        return "with no history to compare".into();
    };
    let whose = match baseline {
        Baseline::Person => "their",
        Baseline::Organisation => "the organisation's",
    };
    match seconds as i64 {
        DAY => format!("against {whose} usual {count} a day"),
        seconds => format!("against {whose} usual peak of {count} in {}", duration(seconds)),
    }
}
