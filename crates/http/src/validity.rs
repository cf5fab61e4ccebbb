//! The two dates of an X.509 certificate, which rustls checks but does not give.

use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::Offset;

const VERSION: u8 = 0xa0;
const UTC_TIME: u8 = 0x17;

/// From when and until when. RFC 5280, section 4.1, has the order of the fields.
pub fn validity(der: &[u8]) -> Option<(Timestamp, Timestamp)> {
    let (_, certificate) = elements(der).next()?;
    let (_, signed_part) = elements(certificate).next()?;
    // After the serial number, the algorithm and the issuer.
    let (_, dates) = elements(signed_part).skip_while(|(tag, _)| *tag == VERSION).nth(3)?;
    let mut times = elements(dates).map(|(tag, text)| time(tag, text));
    times.next()?.zip(times.next()?)
}

/// The tag and content of each DER element, up to the first that is cut short.
fn elements(mut rest: &[u8]) -> impl Iterator<Item = (u8, &[u8])> {
    std::iter::from_fn(move || {
        let (&[tag, first], after) = rest.split_first_chunk()?;
        let (length, after) = match first {
            0..=0x7f => (first.into(), after),
            0x81..=0x83 => {
                let (digits, after) = after.split_at_checked((first & 0x7f).into())?;
                (digits.iter().fold(0, |length, &digit| length << 8 | usize::from(digit)), after)
            }
            _ => return None,
        };
        let (content, after) = after.split_at_checked(length)?;
        rest = after;
        Some((tag, content))
    })
}

fn time(tag: u8, text: &[u8]) -> Option<Timestamp> {
    let century = match (tag, text.first()?) {
        (UTC_TIME, b'0'..=b'4') => "20",
        (UTC_TIME, _) => "19",
        _ => "",
    };
    let (date, clock) = format!("{century}{}", str::from_utf8(text).ok()?)
        .strip_suffix('Z')?
        .split_at_checked(8)
        .map(|(date, clock)| (date.to_owned(), clock.to_owned()))?;
    let civil: DateTime = format!("{date}T{clock}").parse().ok()?;
    // The last second of 9999, which stands for no end, is past the last timestamp.
    Some(Offset::UTC.to_timestamp(civil).unwrap_or(Timestamp::MAX))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_forms_of_time_are_read() {
        assert_eq!(time(UTC_TIME, b"491231235959Z"), "2049-12-31T23:59:59Z".parse().ok());
        assert_eq!(time(UTC_TIME, b"500101000000Z"), "1950-01-01T00:00:00Z".parse().ok());
        assert_eq!(time(0x18, b"99991231235959Z"), Some(Timestamp::MAX));
    }

    #[test]
    fn what_is_cut_short_is_no_certificate() {
        for der in [&[][..], &[0x30], &[0x30, 0x82, 1], &[0x30, 0x83, 0xff, 0xff, 0xff], &[0x30, 2, 0x30, 9]]
        {
            assert_eq!(validity(der), None);
        }
    }
}
