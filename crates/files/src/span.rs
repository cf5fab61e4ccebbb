//! Lengths of time in settings and flags.

use std::str::FromStr;
use std::time::Duration;

use serde::{Deserialize, Deserializer, de};

/// A twelfth of 365.25 days, so that `7y` is never short of seven calendar years by more than a leap day.
const MONTH: Duration = Duration::from_secs(2_629_800);

/// A length of time as people write it: `500ms`, `90s`, `15m`, `12h`, `30d`, `2 weeks`, `13 months`, `7y`.
///
/// A day is 24 hours, a year 365.25 days, and a month a twelfth of that.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Span(pub Duration);

impl FromStr for Span {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.trim();
        let number = text.strip_suffix('M').map(str::trim_end).filter(|it| it.parse::<u32>().is_ok());
        if let Some(number) = number {
            return Err(format!("{text:?} could be months or minutes; write {number}mo or {number}min"));
        }
        if text.parse::<u64>().is_ok() {
            return Err(format!("{text:?} needs a unit, as in {text}s, {text}h or {text}d"));
        }
        parse(text).map(Self).ok_or_else(|| {
            format!("{text:?} is not a length of time such as 90s, 15m, 12h, 30d, 6 months or 7y")
        })
    }
}

fn parse(text: &str) -> Option<Duration> {
    let words = text.to_lowercase().replace(" and ", " ");
    // In `1Y6M`, lower case would turn the months into minutes.
    let is_case_harmless = !(text.ends_with('M') && words.contains('y'));
    let span: jiff::Span = text.parse().ok().or_else(|| words.parse().ok().filter(|_| is_case_harmless))?;
    let months = u32::try_from(i32::from(span.get_years()) * 12 + span.get_months()).ok()?;
    let rest = span.years(0).months(0).to_duration(jiff::SpanRelativeTo::days_are_24_hours()).ok()?;
    MONTH.checked_mul(months)?.checked_add(rest.try_into().ok()?)
}

impl<'de> Deserialize<'de> for Span {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?.parse().map_err(de::Error::custom)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spans_read_as_people_write_them() {
        let hours = |text: &str| text.parse::<Span>().unwrap().0.as_secs_f64() / 3600.0;
        for (forms, expected) in [
            ("30d|30D|30 Days|P30D", 720.0),
            ("1h 30m|1H30M|90min|1.5h|1 hour and 30 minutes", 1.5),
            ("1y|1 Year|12 months|12mo|P1Y", 8766.0),
            ("1 year, 6 months|18 months|P18M", 13_149.0),
        ] {
            forms.split('|').for_each(|text| assert_eq!(hours(text), expected, "{text}"));
        }
    }

    #[test]
    fn what_has_two_meanings_or_none_is_refused_with_the_fix() {
        for (text, fix) in [("6M", "6mo or 6min"), ("30", "30d"), ("1Y6M", "6 months")] {
            assert!(text.parse::<Span>().unwrap_err().contains(fix), "{text}");
        }
        for text in ["-5s", "-1 month", "1 year ago", "", "99999y"] {
            assert!(text.parse::<Span>().is_err(), "{text}");
        }
    }
}
