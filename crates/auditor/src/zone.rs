//! Time zones, as people type them.

use std::fmt;
use std::str::FromStr;

use jiff::civil::{Date, DateTime};
use jiff::fmt::temporal::DateTimeParser;
use jiff::tz::{self, Offset, TimeZone};
use jiff::{Timestamp, ZonedDateTime};
use serde::{Deserialize, Deserializer, de};

/// A time zone: `UTC`, which is the default, a name such as `Europe/Paris`, or an offset such as `+05:30`.
///
/// Signs are ISO 8601's, so `UTC+2` is east of Greenwich.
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

    /// When the zone's clocks show `time`.
    pub(crate) fn instant(&self, time: DateTime) -> Option<Timestamp> {
        self.0.to_timestamp(time).ok()
    }
}

impl FromStr for Zone {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let name = text.trim().replace(['\u{2212}', '\u{2013}'], "-");
        let lower = name.to_ascii_lowercase();
        if ["utc", "z"].contains(&&*lower) {
            return Ok(Self::default());
        }
        let unprefixed = ["utc", "gmt"].iter().find_map(|it| lower.strip_prefix(it)).unwrap_or(&lower);
        if let Some(offset) = offset(&unprefixed.replace(' ', "")) {
            return Ok(Self(TimeZone::fixed(offset)));
        }
        if let Some(zone) = TimeZone::get(&name.replace(' ', "_")).ok().or_else(|| by_city(&name)) {
            return Ok(Self(zone));
        }
        match DateTimeParser::new().parse_time_zone(&name) {
            // A POSIX rule with daylight saving time is nobody's slip. In a bare `CET+1`, the sign is.
            Ok(zone) if name.contains(',') || name.starts_with(['+', '-']) || has_posix_sign(&name) => {
                Ok(Self(zone))
            }
            Ok(_) => {
                Err(format!("the sign in {text:?} can be read two ways; write it like UTC+2 or Europe/Paris"))
            }
            Err(_) => Err(format!(
                "{text:?} is not a time zone that this system knows; write it like UTC, Europe/Paris or +05:30"
            )),
        }
    }
}

/// `+2`, `-0530` or `+5:30`.
fn offset(text: &str) -> Option<Offset> {
    let sign = if text.starts_with('-') { -1 } else { 1 };
    let digits = text.strip_prefix(['+', '-'])?;
    let (hours, minutes) = match digits.split_once(':') {
        Some(parts) => parts,
        None if digits.len() > 2 => digits.split_at_checked(digits.len() - 2)?,
        None => (digits, "00"),
    };
    let number = |text: &str, limit| text.parse::<u8>().ok().filter(|it| *it < limit).map(i32::from);
    let minutes = number(minutes, 60).filter(|_| minutes.len() == 2)?;
    Offset::from_seconds(sign * (number(hours, 24)? * 3600 + minutes * 60)).ok()
}

/// Whether POSIX's reading, in which a minus is east, puts the zone on its own side of Greenwich.
fn has_posix_sign(name: &str) -> bool {
    const WESTERN: &str = "EST EDT CST CDT MST MDT PST PDT AKST AKDT HST AST ADT NST NDT BRT ART";
    const CHINA: &str = "CST-8";
    let name = name.to_ascii_uppercase();
    let Some((abbreviation, _)) = name.split_once(['+', '-']) else { return true };
    name == CHINA || WESTERN.split(' ').any(|it| it == abbreviation) == name.contains('+')
}

/// `Paris` or `new york`, if just one zone ends so.
fn by_city(city: &str) -> Option<TimeZone> {
    let ending = format!("/{}", city.replace(' ', "_").to_ascii_lowercase());
    let mut names = tz::db().available().filter(|it| it.as_str().to_ascii_lowercase().ends_with(&ending));
    let name = names.next().filter(|_| names.next().is_none())?;
    TimeZone::get(name.as_str()).ok()
}

impl<'de> Deserialize<'de> for Zone {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let text = String::deserialize(deserializer)?;
        text.parse().or_else(|mistake| {
            // A configuration with a POSIX zone such as `CET+1` must go on loading.
            let zone = DateTimeParser::new().parse_time_zone(text.trim()).map(Self);
            let zone = zone.map_err(|_| de::Error::custom(&mistake))?;
            tracing::warn!("{mistake}; it is taken as {zone}");
            Ok(zone)
        })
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn signs_are_those_of_iso_8601_and_a_label_reads_back() {
        for (forms, label) in [
            ("UTC+2|gmt+2|UTC +02:00|+2|+0200|GMT+0200", "UTC+02:00"),
            ("EST5|EST+5", "UTC-05:00"),
            ("CST-8|HKT-8", "UTC+08:00"),
            ("UTC-3:30|\u{2212}03:30|-330", "UTC-03:30"),
            ("america/new york|New York", "America/New_York"),
        ] {
            for text in forms.split('|').chain([label]) {
                assert_eq!(text.parse::<Zone>().unwrap().to_string(), label, "{text}");
            }
        }
    }

    #[test]
    fn a_sign_that_may_be_a_slip_is_refused_when_typed_and_still_loads_from_a_file() {
        for text in ["CET+1", "PST-8", "UTC+5.5", "UTC+2:5", "PDT"] {
            assert!(text.parse::<Zone>().unwrap_err().contains("Europe/Paris"), "{text}");
        }
        assert_eq!(serde_json::from_str::<Zone>("\"CET+1\"").unwrap().to_string(), "UTC-01:00");
    }
}
