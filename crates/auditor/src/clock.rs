//! Times as the store holds them: microseconds since 1970.

use std::time::Duration;

use jiff::Timestamp;

pub(crate) const SECOND: i64 = 1_000_000;
pub(crate) const MINUTE: i64 = 60 * SECOND;
pub(crate) const HOUR: i64 = 60 * MINUTE;
pub(crate) const DAY: i64 = 24 * HOUR;

pub(crate) fn now() -> i64 {
    Timestamp::now().as_microsecond()
}

pub(crate) fn timestamp(micros: i64) -> Timestamp {
    Timestamp::from_microsecond(micros).unwrap_or(if micros < 0 { Timestamp::MIN } else { Timestamp::MAX })
}

/// Cut to a thousand years, so that sums of times cannot overflow.
pub(crate) fn micros(duration: Duration) -> i64 {
    duration.as_micros().min(365_000 * DAY as u128) as i64
}

pub(crate) fn floor(micros: i64, width: i64) -> i64 {
    micros - micros.rem_euclid(width)
}

pub(crate) fn ceil(micros: i64, width: i64) -> i64 {
    floor(micros + width - 1, width)
}

/// A length of time in its largest sensible unit.
pub(crate) fn in_words(micros: i64) -> String {
    let units = [(DAY, "day"), (HOUR, "hour"), (MINUTE, "minute")];
    let (width, unit) =
        units.into_iter().find(|(width, _)| micros >= 2 * width).unwrap_or((SECOND, "second"));
    crate::words::count((micros / width).max(0) as u64, unit)
}
