//! Periods, as people type them.

use std::ops::Range;

use jiff::civil::{Date, ISOWeekDate, Time, Weekday};
use jiff::fmt::rfc2822;
use jiff::{Span, Timestamp, ToSpan};
use serde::Serialize;

use crate::zone::Zone;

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
        if let Some((from, to)) = [" to ", "..", " - ", " – "]
            .iter()
            .find_map(|mark| text.split_once(mark))
            .filter(|_| date(&words(text)).is_none())
        {
            return Self::between(Some(from), Some(to), None, zone, now);
        }
        let period = read(text, zone, now, zone.date(now))?;
        Ok(if length(text).is_some() { Self { end: now, ..period } } else { period })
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
        let today = zone.date(now);
        let start = from.map(|from| read(from, zone, now, today)).transpose()?.map(|period| period.start);
        // In `Dec 1 to Dec 31`, the end is the first 31 December after the start, even if that is yet to come.
        let within_a_year = |start| zone.date(start).checked_add(1.year()).ok()?.yesterday().ok();
        let year_by = start.and_then(within_a_year).unwrap_or(today);
        let end = to.map_or(Ok(now), |to| read(to, zone, now, year_by).map(|period| period.end))?;
        let start = match from.zip(to).zip(start) {
            Some(((from, to), start)) => Some(start_for_end(from, to, start..end, zone, now)?),
            None => start,
        };
        let days_back = || days.and_then(|days| end.checked_sub((24 * days).hours()).ok());
        let start = start.or_else(days_back).unwrap_or(Timestamp::MIN);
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

impl Zone {
    /// From the start of `first`, for `length` by the calendar.
    pub(crate) fn days(&self, first: Date, length: Span) -> Option<Period> {
        let start_of = |date: Date| self.instant(date.to_datetime(Time::midnight()));
        Some(Period { start: start_of(first)?, end: start_of(first.checked_add(length).ok()?)? })
    }
}

/// Where `from` and `to`, each read alone as `alone`, do not make the period that was meant.
fn start_for_end(
    from: &str,
    to: &str,
    alone: Range<Timestamp>,
    zone: &Zone,
    now: Timestamp,
) -> Result<Timestamp, String> {
    let first = zone.date(alone.start);
    let last = zone.date(alone.end.checked_sub(1.nanosecond()).unwrap_or(alone.end));
    let is_reversed = first.month() == last.month() && first.year() < last.year() && alone.end > now;
    if is_reversed && without_year(&words(to), last).is_some() {
        return Err(format!("{to:?} comes before {from:?}; swap them, or give the years"));
    }
    // In `Oct 1 to Oct 5 2025` and `Monday to Friday`, the start is the last such day before the end.
    let from = words(from);
    let before_end = without_year(&from, last).map(|(day, _)| day).or_else(|| weekday(&from, last));
    let moved = before_end.filter(|_| alone.is_empty()).and_then(|day| zone.days(day, 1.day()));
    Ok(moved.map_or(alone.start, |day| day.start))
}

fn words(text: &str) -> String {
    text.to_lowercase().replace(',', " ").split_whitespace().collect::<Vec<_>>().join(" ")
}

/// `7d`, `last 90 days` or `3 weeks ago`. As on a chart's axis, `6M` is months and `6m` minutes.
fn length(text: &str) -> Option<Span> {
    let text = text.trim();
    let is_months = text.strip_suffix('M').is_some_and(|rest| {
        let unit_before = rest.trim_end_matches(|c: char| c.is_ascii_digit() || c == ' ');
        // Not in `1H30M`, nor in ISO 8601's `P6M` and `PT6M`, which say for themselves.
        unit_before.len() < rest.len() && !unit_before.contains(['H', 'h', 'D', 'd']) && !is_iso_length(text)
    });
    let follows_years = words(text).strip_suffix('m').is_some_and(|rest| {
        let before = rest.trim_end_matches(|c: char| c.is_ascii_digit() || c == ' ');
        ["y", "yr", "yrs", "year", "years"].iter().any(|unit| before.ends_with(unit))
            && !before.ends_with("day")
            && !is_iso_length(text)
    });
    let words = words(text) + if is_months || follows_years { "o" } else { "" };
    let words = ["last ", "past ", "now-"].iter().find_map(|word| words.strip_prefix(word)).unwrap_or(&words);
    let one = ["a ", "an "].iter().find_map(|word| words.strip_prefix(word)).map(|rest| format!("1 {rest}"));
    one.as_deref().unwrap_or(words).parse::<Span>().ok().map(Span::abs)
}

fn is_iso_length(text: &str) -> bool {
    text.starts_with('P') && !text.contains(' ')
}

/// A length gives the instant that long ago. A date with no year is the latest that has begun by `year_by`.
fn read(text: &str, zone: &Zone, now: Timestamp, year_by: Date) -> Result<Period, String> {
    let instant = |time| Period { start: time, end: time };
    let words = words(text);
    if words == "now" {
        return Ok(instant(now));
    }
    if let Some(time) = exact_time(text.trim()) {
        return Ok(instant(time));
    }
    if let Some(time) = length(text).and_then(|span| zone.at(now).checked_sub(span).ok()) {
        return Ok(instant(time.timestamp()));
    }
    let days = |words: &str, zone: &Zone| {
        relative(words, zone.date(now))
            .or_else(|| named(words))
            .or_else(|| without_year(words, year_by))
            .or_else(|| after_weekday(words, year_by))
    };
    if let Some(period) = days(&words, zone).and_then(|(first, length)| zone.days(first, length)) {
        return Ok(period);
    }
    let moment = |words: &str, zone: &Zone| {
        let (day, clock) = split_clock(words)?;
        let (day, _) = days(&day, zone).filter(|(_, length)| length.get_days() == 1)?;
        zone.instant(day.to_datetime(clock))
    };
    let in_own_zone = || {
        let (rest, own) = words.rsplit_once(' ')?;
        // `CET` and `EST` are read as zones too, and people write them in summer when they mean another offset.
        let is_exact = own.contains(['+', '-', '/']) || ["utc", "gmt", "z"].contains(&own);
        moment(rest, &own.parse().ok().filter(|_| is_exact)?)
    };
    if let Some(time) = moment(&words, zone).or_else(in_own_zone) {
        return Ok(instant(time));
    }
    match day_month_readings(words.split(' ').next().unwrap_or_default())[..] {
        [one, other] => Err(format!("{text:?} could be {one} or {other}; write the one you mean")),
        _ if split_clock(&format!("today {words}")).is_some_and(|(day, _)| day == "today") => {
            Err(format!("{text:?} needs a day, as in \"today {words}\""))
        }
        _ if words.rsplit_once(' ').is_some_and(|(rest, _)| moment(rest, zone).is_some()) => {
            Err(format!("the zone of {text:?} is not certain; write it like +01:00 or Europe/Paris"))
        }
        _ => Err(format!("{text:?} is not a date or a period; {EXAMPLES}")),
    }
}

/// RFC 3339, a mail header's date, or Unix time in seconds or milliseconds.
fn exact_time(text: &str) -> Option<Timestamp> {
    let digits = text.trim_start_matches('@');
    match (digits.len(), digits.parse::<u64>()) {
        (10, Ok(seconds)) => Timestamp::from_second(seconds.try_into().ok()?).ok(),
        (13, Ok(millis)) => Timestamp::from_millisecond(millis.try_into().ok()?).ok(),
        _ => text.parse().ok().or_else(|| mail_date(text)),
    }
}

/// RFC 2822 has a reader take any zone that it does not list, such as `CET`, for UTC.
fn mail_date(text: &str) -> Option<Timestamp> {
    const LISTED: [&str; 12] =
        ["ut", "utc", "gmt", "z", "est", "edt", "cst", "cdt", "mst", "mdt", "pst", "pdt"];
    let before_comment = words(text.split('(').next()?);
    let zone = before_comment.rsplit(' ').next()?;
    let time = rfc2822::DateTimeParser::new().parse_timestamp(text).ok();
    time.filter(|_| zone.starts_with(['+', '-']) || LISTED.contains(&zone))
}

/// `Dec 14`, `November` or `Q4`.
fn without_year(words: &str, latest: Date) -> Option<(Date, Span)> {
    let is_named = words.split([' ', '-', '/', '.']).any(|word| month_by_name(word).is_some());
    // A spreadsheet writes December 2026 as `Dec-26`.
    let may_be_year = words.split_once('-').is_some_and(|(month, _)| month_by_name(month).is_some());
    if may_be_year || !is_named && !words.starts_with(['q', 'h']) {
        return None;
    }
    // Far enough back to find a 29 February.
    let years = (latest.year().saturating_sub(8)..=latest.year()).rev();
    years.filter_map(|year| named(&format!("{words} {year}"))).find(|(first, _)| *first <= latest)
}

/// `Monday, 14 December`, if that day is one.
fn after_weekday(words: &str, latest: Date) -> Option<(Date, Span)> {
    let (name, rest) = words.split_once(' ')?;
    let (day, length) = named(rest).or_else(|| without_year(rest, latest))?;
    (length.get_days() == 1 && weekday(name, day) == Some(day)).then_some((day, length))
}

/// `monday` may be today, and `last monday` is not.
fn weekday(words: &str, today: Date) -> Option<Date> {
    let name = words.strip_prefix("last ").unwrap_or(words);
    let wanted = position_in("monday tuesday wednesday thursday friday saturday sunday", name)? - 1;
    let back = (today.weekday().to_monday_zero_offset() - wanted).rem_euclid(7);
    today.checked_sub(if back == 0 && name != words { 7 } else { back }.days()).ok()
}

fn relative(words: &str, today: Date) -> Option<(Date, Span)> {
    if let Some(day) = weekday(words, today) {
        return Some((day, 1.day()));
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

/// A day, an ISO week, a month, a quarter, a half or a year.
fn named(words: &str) -> Option<(Date, Span)> {
    if let Some(day) = date(words) {
        return Some((day, 1.day()));
    }
    let (one, other) = match words.split([' ', '-', '/']).collect::<Vec<_>>()[..] {
        [year] if year.len() == 4 => return Some((date(&format!("{year}-1-1"))?, 1.year())),
        [joined] if joined.starts_with(char::is_numeric) => joined.split_at(joined.find(['q', 'h', 'w'])?),
        [one, other] => (one, other),
        _ => return None,
    };
    part_of_year(one, other).or_else(|| part_of_year(other, one))
}

fn part_of_year(year: &str, part: &str) -> Option<(Date, Span)> {
    let first_of = |month: &str| date(&format!("{year}-{month}-1"));
    let number =
        |prefix, last: i8| part.strip_prefix(prefix)?.parse().ok().filter(|it| (1..=last).contains(it));
    if let Some(week) = number('w', 53) {
        return Some((ISOWeekDate::new(first_of("1")?.year(), week, Weekday::Monday).ok()?.date(), 1.week()));
    }
    match (number('q', 4), number('h', 2)) {
        (Some(quarter), _) => Some((first_of(&(3 * quarter - 2).to_string())?, 3.months())),
        (_, Some(half)) => Some((first_of(&(6 * half - 5).to_string())?, 6.months())),
        _ => Some((first_of(part).filter(|_| year.len() == 4)?, 1.month())),
    }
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
    position_in("january february march april may june july august september october november december", word)
}

/// From 1, for a name or at least its first three letters.
fn position_in(names: &str, word: &str) -> Option<i8> {
    let found = (1..).zip(names.split(' ')).find(|(_, name)| word.len() >= 3 && name.starts_with(word));
    found.map(|(number, _)| number)
}

/// The words for the day, and the time of day that follows them.
fn split_clock(words: &str) -> Option<(String, Time)> {
    let words =
        words.replace(" am", "am").replace(" pm", "pm").replace(" at ", " ").replace(" noon", " 12:00");
    let (day, clock) = words.rsplit_once(' ').or_else(|| words.rsplit_once('t'))?;
    let formats = ["%H:%M:%S%.f", "%H:%M", "%I:%M:%S%p", "%I:%M%p", "%I%p"];
    Some((day.to_owned(), formats.iter().find_map(|format| Time::strptime(format, clock).ok())?))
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
            ("6M", "UTC", "2026-06-21 11:00 2026-12-21 11:00"),
            ("last 1Y 6M", "UTC", "2025-06-21 11:00 2026-12-21 11:00"),
            ("1y 6m", "UTC", "2025-06-21 11:00 2026-12-21 11:00"),
            ("Oct 1 to Oct 5 2025", "UTC", "2025-10-01 00:00 2025-10-06 00:00"),
            ("Q1 to Q2 2025", "UTC", "2025-01-01 00:00 2025-07-01 00:00"),
            ("Monday to Friday", "UTC", "2026-12-14 00:00 2026-12-19 00:00"),
            ("6m", "UTC", "2026-12-21 10:54 2026-12-21 11:00"),
            ("1H30M", "UTC", "2026-12-21 09:30 2026-12-21 11:00"),
            ("PT6M", "UTC", "2026-12-21 10:54 2026-12-21 11:00"),
            ("a week ago", "UTC", "2026-12-14 11:00 2026-12-21 11:00"),
            ("Dec 14", "UTC+2", "2026-12-13 22:00 2026-12-14 22:00"),
            ("25th December", "UTC", "2025-12-25 00:00 2025-12-26 00:00"),
            ("Dec 1 to Dec 31", "UTC", "2026-12-01 00:00 2027-01-01 00:00"),
            ("Dec 28 to Jan 3", "UTC", "2025-12-28 00:00 2026-01-04 00:00"),
            ("Monday, December 14, 2026", "UTC", "2026-12-14 00:00 2026-12-15 00:00"),
            ("2026-12-14 - 2026-12-15", "UTC", "2026-12-14 00:00 2026-12-16 00:00"),
            ("2026Q4", "UTC", "2026-10-01 00:00 2027-01-01 00:00"),
            ("Q3", "UTC", "2026-07-01 00:00 2026-10-01 00:00"),
            ("H1 2026", "UTC", "2026-01-01 00:00 2026-07-01 00:00"),
            ("2026-W51", "UTC", "2026-12-14 00:00 2026-12-21 00:00"),
            ("last Monday", "UTC", "2026-12-14 00:00 2026-12-15 00:00"),
            ("fri", "UTC", "2026-12-18 00:00 2026-12-19 00:00"),
            ("yesterday 14:00", "+01:00", "2026-12-20 13:00 2026-12-20 13:00"),
            ("Dec 14 at 2 pm GMT-5", "+01:00", "2026-12-14 19:00 2026-12-14 19:00"),
            ("Mon, 14 Dec 2026 14:00:00 +0100", "UTC", "2026-12-14 13:00 2026-12-14 13:00"),
            ("1797256800", "UTC", "2026-12-14 14:00 2026-12-14 14:00"),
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
        assert!(parse("yesterday 14:00 to 16:00", "UTC").unwrap_err().contains("needs a day"));
        for text in [
            "12/11",
            "Dec-26",
            "Tue 14 Dec 2026",
            "Feb 30",
            "last month 14:00",
            "Dec 14 14:00 EST",
            "2026-W54",
            "Mon, 14 Dec 2026 14:00:00 JST",
            "Dec 20 to Dec 10",
        ] {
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
