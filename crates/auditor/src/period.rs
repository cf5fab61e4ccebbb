//! Periods and time zones, as people type them.

use std::fmt;
use std::ops::Range;
use std::str::FromStr;

use jiff::civil::{Date, DateTime, Time};
use jiff::fmt::temporal::DateTimeParser;
use jiff::tz::TimeZone;
use jiff::{Span, Timestamp, ToSpan, ZonedDateTime};
use serde::{Deserialize, Deserializer, Serialize, de};

const EXAMPLES: &str = "write it like 2026-11-30, 2026-11-30 14:00, 30 Nov 2026, 2026-11, 2026-Q4, yesterday, \
    last month or 7d";

/// From `start` up to, and not including, `end`. The default is all time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub struct Period {
    pub start: Timestamp,
    pub end: Timestamp,
}

impl Default for Period {
    fn default() -> Self {
        Self { start: Timestamp::MIN, end: Timestamp::MAX }
    }
}

impl Period {
    /// The period that `text` names. For a time of day it is empty; for a length such as `7d` it ends `now`.
    pub fn parse(text: &str, zone: &Zone, now: Timestamp) -> Result<Self, String> {
        if let Some((from, to)) = text.split_once(" to ").or_else(|| text.split_once("..")) {
            return Self::between(Some(from), Some(to), None, zone, now);
        }
        let period = read(text, zone, now)?;
        Ok(if is_length(text) { Self { end: now, ..period } } else { period })
    }

    /// From the start of what `from` names to the end of what `to` names, so a last day is included.
    /// Without `to` it ends `now`; without `from` it is `days` long, or has no start.
    pub fn between(
        from: Option<&str>,
        to: Option<&str>,
        days: Option<i32>,
        zone: &Zone,
        now: Timestamp,
    ) -> Result<Self, String> {
        let end = to.map_or(Ok(now), |to| read(to, zone, now).map(|period| period.end))?;
        let start = match from {
            Some(from) => read(from, zone, now)?.start,
            None => days.and_then(|days| end.checked_sub((24 * days).hours()).ok()).unwrap_or(Timestamp::MIN),
        };
        Self { start, end }.if_not_empty()
    }

    pub fn if_not_empty(self) -> Result<Self, String> {
        let Self { start, end } = self;
        if start < end { Ok(self) } else { Err(format!("the period from {start:.0} to {end:.0} is empty")) }
    }

    pub(crate) fn micros(&self) -> Range<i64> {
        self.start.as_microsecond()..self.end.as_microsecond()
    }
}

/// A time zone: `UTC`, which is the default, a name such as `Europe/Paris`, or an offset such as `+05:30`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Zone(TimeZone);

impl Default for Zone {
    fn default() -> Self {
        Self(TimeZone::UTC)
    }
}

impl Zone {
    pub fn at(&self, time: Timestamp) -> ZonedDateTime {
        time.to_zoned_datetime(self.0.clone())
    }

    pub(crate) fn date(&self, time: Timestamp) -> Date {
        self.0.to_datetime(time).date()
    }

    /// From the start of `first`, for `length` by the calendar.
    pub(crate) fn days(&self, first: Date, length: Span) -> Option<Period> {
        let start_of = |date: Date| self.0.to_timestamp(date.to_datetime(Time::midnight())).ok();
        Some(Period { start: start_of(first)?, end: start_of(first.checked_add(length).ok()?)? })
    }
}

impl FromStr for Zone {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.trim() {
            utc if ["utc", "z"].contains(&&*utc.to_ascii_lowercase()) => Ok(Self::default()),
            name => DateTimeParser::new().parse_time_zone(name).map(Self).map_err(|_| {
                format!("{text:?} is not a time zone that this system knows; write it like UTC, Europe/Paris or +05:30")
            }),
        }
    }
}

impl<'de> Deserialize<'de> for Zone {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?.parse().map_err(de::Error::custom)
    }
}

impl fmt::Display for Zone {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0.iana_name() {
            Some(name) => f.write_str(name),
            None => write!(f, "UTC{}", self.at(Timestamp::UNIX_EPOCH).strftime("%:z")),
        }
    }
}

fn words(text: &str) -> String {
    text.to_lowercase().replace(',', " ").split_whitespace().collect::<Vec<_>>().join(" ")
}

fn length(words: &str) -> Option<Span> {
    let words = ["last ", "past "].iter().find_map(|word| words.strip_prefix(word)).unwrap_or(words);
    words.parse::<Span>().ok().map(Span::abs)
}

fn is_length(text: &str) -> bool {
    length(&words(text)).is_some()
}

/// A length gives the instant that long ago.
fn read(text: &str, zone: &Zone, now: Timestamp) -> Result<Period, String> {
    let (instant, words) = (|time| Period { start: time, end: time }, words(text));
    if words == "now" {
        return Ok(instant(now));
    }
    if let Ok(time) = text.trim().parse::<Timestamp>() {
        return Ok(instant(time));
    }
    let ago = |span| zone.at(now).checked_sub(span).ok().map(|time| instant(time.timestamp()));
    let by_calendar = || relative(&words, zone.date(now)).or_else(|| named(&words));
    if let Some(period) =
        length(&words).and_then(ago).or_else(|| by_calendar().and_then(|it| zone.days(it.0, it.1)))
    {
        return Ok(period);
    }
    let (words, zone) =
        words.strip_suffix(" utc").map_or((&*words, zone.clone()), |rest| (rest, Zone::default()));
    if let Some(time) = date_and_time(words).and_then(|time| zone.0.to_timestamp(time).ok()) {
        return Ok(instant(time));
    }
    match day_month_readings(words.split(' ').next().unwrap_or_default())[..] {
        [one, other] => Err(format!("{text:?} could be {one} or {other}; write the one you mean")),
        _ => Err(format!("{text:?} is not a date or a period; {EXAMPLES}")),
    }
}

fn relative(words: &str, today: Date) -> Option<(Date, Span)> {
    if let Some(month) = month_by_name(words) {
        return Some((Date::new(today.year() - i16::from(month > today.month()), month, 1).ok()?, 1.month()));
    }
    let (is_past, unit) = match words {
        "today" => (false, "day"),
        "yesterday" => (true, "day"),
        _ => match words.split_once([' ', '-'])? {
            ("this", unit) => (false, unit),
            ("last" | "previous", unit) => (true, unit),
            _ => return None,
        },
    };
    let (start, length) = match unit {
        "day" => (today, 1.day()),
        "week" => (today.checked_sub(today.weekday().to_monday_zero_offset().days()).ok()?, 1.week()),
        "month" => (today.first_of_month(), 1.month()),
        "quarter" => (Date::new(today.year(), (today.month() - 1) / 3 * 3 + 1, 1).ok()?, 3.months()),
        "year" => (today.first_of_year(), 1.year()),
        _ => return None,
    };
    Some((if is_past { start.checked_sub(length).ok()? } else { start }, length))
}

/// A day, a month, a quarter or a year.
fn named(words: &str) -> Option<(Date, Span)> {
    let parts: Vec<_> = words.split([' ', '-', '/']).collect();
    let quarter = |year: &str, quarter: &str| {
        let quarter: i8 =
            quarter.strip_prefix('q')?.parse().ok().filter(|number| (1..=4).contains(number))?;
        Some((date(&format!("{year}-{}-1", 3 * quarter - 2))?, 3.months()))
    };
    let month = |year: &str, month: &str| Some((date(&format!("{year}-{month}-1"))?, 1.month()));
    date(words).map(|day| (day, 1.day())).or_else(|| match parts[..] {
        [year] => Some((date(&format!("{year}-1-1"))?, 1.year())),
        [a, b] => {
            [(a, b), (b, a)].into_iter().find_map(|(year, part)| quarter(year, part).or(month(year, part)))
        }
        _ => None,
    })
}

fn date(words: &str) -> Option<Date> {
    if let [only] = day_month_readings(words)[..] {
        return Some(only);
    }
    let parts: Vec<_> = words.split([' ', '-', '/', '.']).filter(|part| !part.is_empty()).collect();
    let (year, month, day) = match parts[..] {
        [digits] if digits.len() == 8 => (digits.get(..4)?, digits.get(4..6)?, digits.get(6..)?),
        [year, month, day] if year.len() == 4 && year.parse::<i16>().is_ok() => (year, month, day),
        [day, month, year] if month_by_name(month).is_some() => (year, month, day),
        [month, day, year] if month_by_name(month).is_some() => (year, month, day),
        _ => return None,
    };
    let day = ["st", "nd", "rd", "th"].iter().find_map(|end| day.strip_suffix(end)).unwrap_or(day);
    let month = month_by_name(month).or_else(|| month.parse().ok())?;
    Date::new(year.parse().ok().filter(|_| year.len() == 4)?, month, day.parse().ok()?).ok()
}

/// The dates that `01/02/2026` can mean. With dots, the day is always first.
fn day_month_readings(words: &str) -> Vec<Date> {
    let numbers: Option<Vec<i16>> = words.split(['/', '-', '.']).map(|part| part.parse().ok()).collect();
    let Some(&[a @ 1..=31, b @ 1..=31, year @ 1000..=9999]) = numbers.as_deref() else { return Vec::new() };
    let orders = [Some((b, a)), (a != b && !words.contains('.')).then_some((a, b))];
    orders
        .into_iter()
        .flatten()
        .filter_map(|(month, day)| Date::new(year, month as i8, day as i8).ok())
        .collect()
}

fn month_by_name(word: &str) -> Option<i8> {
    let months = "january february march april may june july august september october november december";
    (1..)
        .zip(months.split(' '))
        .find(|(_, name)| word.len() >= 3 && name.starts_with(word))
        .map(|(number, _)| number)
}

fn date_and_time(words: &str) -> Option<DateTime> {
    let words = words.replace(" am", "am").replace(" pm", "pm");
    let (day, clock) = words.rsplit_once(' ').or_else(|| words.rsplit_once('t'))?;
    let formats = ["%H:%M:%S%.f", "%H:%M", "%I:%M:%S%p", "%I:%M%p", "%I%p"];
    Some(date(day)?.to_datetime(formats.iter().find_map(|format| Time::strptime(format, clock).ok())?))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(text: &str, zone: &str) -> Result<String, String> {
        let period = Period::parse(text, &zone.parse()?, "2026-12-21T11:00:00Z".parse().unwrap())?;
        Ok(format!("{} {}", period.start.strftime("%F %R"), period.end.strftime("%F %R")))
    }

    #[test]
    fn a_day_reads_the_same_however_it_is_typed() {
        let forms = "2026-11-30|2026/11/30|20261130|30 Nov 2026|30-NOV-2026|November 30th, 2026| 30.11.2026 \
            |11/30/2026|30/11/2026";
        for text in forms.split('|') {
            assert_eq!(parse(text, "UTC").unwrap(), "2026-11-30 00:00 2026-12-01 00:00", "{text}");
        }
    }

    #[test]
    fn periods_follow_the_calendar_of_their_zone() {
        for (text, zone, expected) in [
            ("2026-10", "+05:30", "2026-09-30 18:30 2026-10-31 18:30"),
            ("Oct 2026", "Europe/Paris", "2026-09-30 22:00 2026-10-31 23:00"),
            ("Q3 2026", "utc", "2026-07-01 00:00 2026-10-01 00:00"),
            ("2025", "UTC", "2025-01-01 00:00 2026-01-01 00:00"),
            ("last week", "UTC", "2026-12-14 00:00 2026-12-21 00:00"),
            ("Last Quarter", "UTC", "2026-07-01 00:00 2026-10-01 00:00"),
            ("yesterday", "+13:00", "2026-12-20 11:00 2026-12-21 11:00"),
            ("last 7 days", "UTC", "2026-12-14 11:00 2026-12-21 11:00"),
            ("2026-10 to 2027-03", "UTC", "2026-10-01 00:00 2027-04-01 00:00"),
            ("November", "UTC", "2026-11-01 00:00 2026-12-01 00:00"),
            ("36h", "UTC", "2026-12-19 23:00 2026-12-21 11:00"),
            ("2026-11-30T14:05", "+01:00", "2026-11-30 13:05 2026-11-30 13:05"),
            ("Nov 30, 2026 2:05 PM UTC", "+01:00", "2026-11-30 14:05 2026-11-30 14:05"),
            ("2026-11-30 14:05:00-02:00", "+01:00", "2026-11-30 16:05 2026-11-30 16:05"),
        ] {
            assert_eq!(parse(text, zone).as_deref(), Ok(expected), "{text}");
        }
    }

    #[test]
    fn what_is_ambiguous_or_impossible_is_refused() {
        assert!(parse("01/02/2026", "UTC").unwrap_err().contains("could be 2026-02-01 or 2026-01-02"));
        for text in ["", "2026-02-30", "1/2/26", "Q5 2026", "é2026é", "9999-12-31", "99999999 years"] {
            assert!(parse(text, "UTC").is_err(), "{text}");
        }
        assert!(parse("today", "Mars/Olympus").unwrap_err().contains("Europe/Paris"));
    }

    #[test]
    fn the_last_day_is_included() {
        let between = |from, to| Period::between(from, to, Some(30), &Zone::default(), Timestamp::UNIX_EPOCH);
        let november = between(Some("2026-11-01"), Some("2026-11-30")).unwrap();
        assert_eq!(november.end.to_string(), "2026-12-01T00:00:00Z");
        assert_eq!(between(None, Some("2026-11")), Ok(november));
        assert!(between(Some("2026-12"), Some("2026-11")).unwrap_err().contains("empty"));
    }
}
