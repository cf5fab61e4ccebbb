//! Numbers and queries in words.

use std::fmt;

use crate::Period;

/// With a comma between thousands.
pub fn grouped(number: u64) -> String {
    let digits = number.to_string();
    let mut text = String::new();
    for (index, digit) in digits.char_indices() {
        if index > 0 && (digits.len() - index).is_multiple_of(3) {
            text.push(',');
        }
        text.push(digit);
    }
    text
}

/// `1 gap` or `2 gaps`.
pub fn count(number: u64, noun: &str) -> String {
    match (number, noun) {
        (1, "time") => "once".into(),
        (1, _) => format!("1 {noun}"),
        (_, "person") => format!("{} people", grouped(number)),
        _ => format!("{} {noun}s", grouped(number)),
    }
}

/// The terms that are set, each cut short so that padding one cannot push another off the record.
pub(crate) fn query(
    f: &mut fmt::Formatter<'_>,
    terms: &[(&str, Option<&str>)],
    period: &Period,
) -> fmt::Result {
    for (name, value) in terms {
        value.iter().try_for_each(|value| write!(f, "{name} {}, ", keytrail_event::clip(*value, 400)))?;
    }
    match *period {
        all if all == Period::default() => f.write_str("all time"),
        Period { start, end } if start == jiff::Timestamp::MIN => write!(f, "up to {end:.0}"),
        Period { start, end } => write!(f, "from {start:.0} to {end:.0}"),
    }
}
