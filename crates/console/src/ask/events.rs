//! Searches, and single events.

use std::fmt;

use keytrail_access::operator::Action;
use keytrail_auditor::{Filter, Reading, Stored, Suspect, Zone};
use keytrail_journal::SignedCheckpoint;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

use crate::call::Fields;
use crate::failure::{Failure, Result};
use crate::visitor::Visitor;

pub(crate) const FILTER_FIELDS: &[&str] =
    &["user", "email", "resource", "message_id", "role", "app", "operation", "outcome", "privileged", "type"];

const MAX_TYPES_BYTES: usize = 400;
const IN_PATH: &AsciiSet = &NON_ALPHANUMERIC.remove(b'.').remove(b'-').remove(b'_').remove(b':');

pub(crate) fn filter(query: &Fields) -> Result<Filter> {
    // The record of a search holds only so much, and padding must not push a type out of it.
    if query.all("type").map(|kind| kind.len() + " or ".len()).sum::<usize>() > MAX_TYPES_BYTES {
        return Err(Failure::bad_request("type: there are too many; search for fewer at a time"));
    }
    if query.get("user").is_some() && query.get("email").is_some() {
        return Err(Failure::bad_request("`user` and `email` are the same filter; give one of them"));
    }
    Ok(Filter {
        period: query.period(&Zone::default())?,
        email: query.owned("user").or_else(|| query.owned("email")),
        resource: query.owned("resource"),
        message_id: query.owned("message_id"),
        role: query.owned("role"),
        app: query.owned("app"),
        operation: query.owned("operation"),
        outcome: query.parsed("outcome")?,
        privileged: query.flag("privileged")?,
        types: query.all("type").map(str::to_owned).collect(),
    })
}

/// In how many places the trail is not whole where `filter` looks, in words.
pub(crate) fn gaps(reading: &Reading, filter: &Filter) -> Result<Option<String>> {
    let places = reading.damage(&filter.period)? as u64;
    Ok((places > 0).then(|| keytrail_auditor::count(places, "place")))
}

/// The first `limit` unverified records that claim to match, and whether there are more.
pub(crate) fn suspects(reading: &Reading, filter: &Filter, limit: usize) -> Result<(Vec<Suspect>, bool)> {
    reading.check(filter)?;
    let mut found = Vec::new();
    reading.suspects(filter, limit as u64 + 1, |suspect| {
        found.push(suspect);
        Ok(())
    })?;
    let has_more = found.len() > limit;
    found.truncate(limit);
    Ok((found, has_more))
}

/// An event's log and number.
pub(crate) struct Place {
    pub(crate) log: String,
    pub(crate) seq: u64,
}

impl Place {
    /// From the segments of a path. The slash in a log's name may be encoded or not.
    pub(crate) fn parse(segments: &[&str]) -> Result<Self> {
        let read = |(seq, log): (&&str, &[&str])| {
            Some(Self {
                log: percent_decode_str(&log.join("/")).decode_utf8().ok()?.into(),
                seq: seq.parse().ok()?,
            })
        };
        let place = segments.split_last().and_then(read);
        place.ok_or_else(|| Failure::not_found("an event's address ends in its log and its number"))
    }

    /// A forged record can claim any log, and must not steer its link to another page.
    pub(crate) fn link(log: &str, seq: u64) -> String {
        let is_tame = log.split('/').all(|part| !part.trim_matches('.').is_empty());
        let encoded = utf8_percent_encode(log, IN_PATH).to_string();
        format!("/events/{}/{seq}", if is_tame { encoded.replace("%2F", "/") } else { encoded })
    }

    pub(crate) fn not_held() -> Failure {
        Failure::not_found(
            "the auditor holds no such event in the part of the trail that your token covers; a new event \
             appears about a second after it happens",
        )
    }
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}#{}", self.log, self.seq)
    }
}

/// All that claims one place in a log. There is at least one record.
pub(crate) struct Records {
    pub(crate) event: Option<Stored>,
    /// Missing beside an event if its proof does not hold now.
    pub(crate) checkpoint: Option<SignedCheckpoint>,
    pub(crate) suspects: Vec<Suspect>,
}

pub(crate) fn at(visitor: &Visitor<'_>, place: &Place) -> Result<Records> {
    let (reading, Place { log, seq }) = (visitor.open(Action::Read, "event", &place.to_string())?, place);
    let (event, suspects) = (reading.event(log, *seq)?, reading.suspects_at(log, *seq)?);
    if event.is_none() && suspects.is_empty() {
        return Err(Place::not_held());
    }
    let vouched = visitor.app.auditor.vouch(&reading, log, *seq).unwrap_or_else(|error| {
        tracing::error!(%error, log, seq, "a stored event could not be proved");
        None
    });
    Ok(Records { event, checkpoint: vouched.map(|(_, checkpoint)| checkpoint), suspects })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_link_leads_back_to_its_place_whatever_the_log_is_called() {
        assert_eq!(Place::link("kacls.example.com/5f2c", 7), "/events/kacls.example.com/5f2c/7");
        for log in ["kacls.example.com/5f2c", "../../sign-in", "a?b#c%2F\"", "//example.com", ""] {
            let link = Place::link(log, 7);
            assert!(!link.contains("/../") && !link.contains(['?', '#', '"']), "{link}");
            let place = Place::parse(&link.split('/').skip(2).collect::<Vec<_>>()).unwrap();
            assert_eq!((&*place.log, place.seq), (log, 7));
        }
    }
}
