//! Exports, reports and proofs. Each is made whole before it is sent, so that a failure is never a short file.

use bytes::Bytes;
use hyper::StatusCode;
use jiff::SignedDuration;
use keytrail_access::operator::Action;
use keytrail_auditor::{EventCsv, Format, Period, Report, Zone};

use super::{Place, events};
use crate::call::Fields;
use crate::failure::{Failure, Result};
use crate::reply::{self, Reply, WithHeader};
use crate::spool::Spool;
use crate::visitor::Visitor;

pub(crate) const REPORT_FIELDS: &[&str] = &["format", "framework", "zone", "table"];

const CSV: &str = "text/csv; charset=utf-8";
const DEFAULT_REPORT_LENGTH: SignedDuration = SignedDuration::from_hours(30 * 24);
/// A report is one file, with its style inside it.
const REPORT_POLICY: &str = "default-src 'none'; style-src 'unsafe-inline'; form-action 'none'; base-uri 'none'; frame-ancestors 'none'";

pub(crate) fn events(visitor: &Visitor<'_>, query: &Fields) -> Result<Reply> {
    let (filter, is_unverified) = (events::filter(query)?, query.flag("unverified")?);
    let asked = format!("{filter}{}", if is_unverified { ", unverified" } else { "" });
    let reading = visitor.open(Action::Export, "export", &asked)?;
    let body = Spool::fill(visitor, "keytrail search", |out| {
        let mut csv = EventCsv::new(out, &Zone::default())?;
        match is_unverified {
            true => reading.suspects(&filter, u64::MAX, |it| csv.write(&it.claim, Some(it.doubt)))?,
            false => reading.each(&filter, u64::MAX, |event| csv.write(&event, None))?,
        }
        csv.finish()
    })?;
    Ok(attachment(CSV, body, "keytrail-events.csv"))
}

pub(crate) fn proof(visitor: &Visitor<'_>, place: &Place) -> Result<Reply> {
    let reading = visitor.open(Action::Export, "proof", &place.to_string())?;
    let (proof, _) =
        visitor.app.auditor.vouch(&reading, &place.log, place.seq)?.ok_or_else(Place::not_held)?;
    let log = place.log.rsplit('/').next().unwrap_or_default();
    let log: String = log.chars().filter(char::is_ascii_alphanumeric).collect();
    let name = format!("{log}-{}.tlog-proof", place.seq);
    Ok(attachment("text/plain; charset=utf-8", proof.to_string().into(), &name))
}

/// `format` is `None` for a report that is only shown.
pub(crate) fn report(visitor: &Visitor<'_>, query: &Fields, format: Option<Format>) -> Result<Reply> {
    let zone: Zone = query.parsed("zone")?.unwrap_or_default();
    let (Period { start, end }, scope) = (query.period(&zone)?, visitor.scope());
    let end =
        if query.get("period").is_some() || query.get("to").is_some() { end } else { visitor.present() };
    let start = match query.get("period").or(query.get("from")) {
        Some(_) => start,
        None if visitor.operator.period.is_some() => scope.start,
        None => end.checked_sub(DEFAULT_REPORT_LENGTH).unwrap_or(start),
    };
    let period = Period { start: start.max(scope.start), end: end.min(scope.end) }.if_not_empty();
    let period = period.map_err(|_| Failure::bad_request("your token covers none of this period"))?;
    let last_moment = period.end.checked_sub(SignedDuration::from_micros(1)).unwrap_or(period.end);
    let [first_day, last_day] = [period.start, last_moment].map(|it| zone.at(it).strftime("%F").to_string());
    let report = Report {
        period,
        zone,
        format: format.unwrap_or(Format::Html),
        framework: query.parsed("framework")?,
        table: query.owned("table"),
        max_rows: None,
    };

    let (action, what) =
        if format.is_some() { (Action::Export, "report") } else { (Action::Read, "view-report") };
    let reading = visitor.open(action, what, &report.to_string())?;
    let body = Spool::fill(visitor, "keytrail report", |out| reading.report(&report, out))?;
    let content_type = match report.format {
        Format::Html => reply::HTML,
        Format::Json => reply::JSON,
        Format::Csv => CSV,
    };
    Ok(match format {
        Some(format) => {
            attachment(content_type, body, &format!("keytrail-{first_day}-to-{last_day}.{format}"))
        }
        None => reply::with_type(StatusCode::OK, content_type, body)
            .with("content-security-policy", REPORT_POLICY),
    })
}

fn attachment(content_type: &'static str, body: Bytes, name: &str) -> Reply {
    let disposition = format!("attachment; filename=\"{name}\"");
    reply::with_type(StatusCode::OK, content_type, body).with("content-disposition", &disposition)
}
