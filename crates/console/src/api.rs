//! The JSON API, as `openapi.json` describes it.

use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use keytrail_access::operator::Action;
use keytrail_auditor::{Case, Format, Reading, Stored, Suspect};
use keytrail_files::Span;
use keytrail_journal::leaf_hash;
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::value::RawValue;
use serde_json::{Value, json};

use crate::ask::activity::Window;
use crate::ask::{PERIOD_FIELDS, Place, cases, downloads, events, overview};
use crate::call::Fields;
use crate::controls;
use crate::failure::{Failure, Result};
use crate::reply::{self, Reply};
use crate::visitor::Visitor;

pub(crate) const DESCRIPTION: &str = include_str!("../openapi.json");

const DEFAULT_LIMIT: usize = 100;
const MAX_LIMIT: usize = 1000;
/// After this a search gives what it has, with a cursor, so that others get their turn.
const SEARCH_PATIENCE: Duration = Duration::from_secs(2);

pub(crate) fn me(visitor: &Visitor<'_>) -> Result<Reply> {
    use Action::*;
    let shortest_block = controls::block_for(Some(Span(Duration::from_secs(1))));
    let requests = [Read.into(), Export.into(), List.into(), Triage.into(), shortest_block, Unblock.into()];
    let actions: Vec<_> =
        requests.iter().filter(|&it| visitor.may(it.clone())).map(|it| it.action.as_str()).collect();
    let operator = &visitor.operator;
    reply::json(&json!({
        "operator": operator.name,
        "role": operator.role.as_str(),
        "token_id": operator.id(),
        "expires": operator.expires,
        "period": operator.period.as_ref().map(|_| visitor.scope()),
        "actions": actions,
    }))
}

pub(crate) fn overview(visitor: &Visitor<'_>, query: &Fields) -> Result<Reply> {
    query.allow_only(&[&["range"]])?;
    reply::json(&overview::ask(visitor, query)?.0)
}

pub(crate) fn activity(visitor: &Visitor<'_>, query: &Fields) -> Result<Reply> {
    query.allow_only(&[&["user", "range", "to"]])?;
    let (window, user) = (query.parsed("range")?.unwrap_or(Window::MONTH), query.get("user"));
    let end = query.period(&Default::default())?.end.min(visitor.present());
    let asked = format!("user {}, {} up to {end:.0}", user.unwrap_or("any"), window.title);
    let reading = visitor.open(Action::Read, "activity", &asked)?;
    reply::json(&json!({"activity": window.count(&reading, user, end)?}))
}

pub(crate) fn events(visitor: &Visitor<'_>, query: &Fields) -> Result<Reply> {
    #[derive(Serialize)]
    struct Page<'a> {
        events: Vec<&'a RawValue>,
        next: Option<String>,
        gaps: usize,
    }
    query.allow_only(&[events::FILTER_FIELDS, PERIOD_FIELDS, &["cursor", "limit"]])?;
    let (filter, cursor, limit) = (events::filter(query)?, query.parsed("cursor")?, limit(query)?);
    let reading = visitor.open(Action::Read, "search", &filter.to_string())?;
    let page = reading.search_for(&filter, cursor, limit, SEARCH_PATIENCE)?;
    let events = page.events.iter().map(verbatim).collect::<Result<_>>()?;
    reply::json(&Page {
        events,
        next: page.next.map(|cursor| cursor.to_string()),
        gaps: reading.damage(&filter.period)?,
    })
}

pub(crate) fn events_csv(visitor: &Visitor<'_>, query: &Fields) -> Result<Reply> {
    query.allow_only(&[events::FILTER_FIELDS, PERIOD_FIELDS, &["unverified"]])?;
    downloads::events(visitor, query)
}

pub(crate) fn event(visitor: &Visitor<'_>, place: &Place) -> Result<Reply> {
    #[derive(Serialize)]
    struct Found<'a> {
        event: Option<&'a RawValue>,
        leaf_hash: Option<String>,
        checkpoint: Option<Value>,
        unverified: Vec<Value>,
    }
    let records = events::at(visitor, place)?;
    reply::json(&Found {
        event: records.event.as_ref().map(verbatim).transpose()?,
        leaf_hash: records.event.as_ref().map(|event| STANDARD.encode(leaf_hash(&event.line))),
        checkpoint: records.checkpoint.map(|it| json!({"size": it.size, "note": it.note})),
        unverified: records.suspects.iter().map(suspect).collect(),
    })
}

pub(crate) fn unverified(visitor: &Visitor<'_>, query: &Fields) -> Result<Reply> {
    query.allow_only(&[events::FILTER_FIELDS, PERIOD_FIELDS, &["limit"]])?;
    let (filter, limit) = (events::filter(query)?, limit(query)?);
    let reading = visitor.open(Action::Read, "search", &format!("{filter}, unverified"))?;
    let (found, more) = events::suspects(&reading, &filter, limit)?;
    reply::json(&json!({"unverified": found.iter().map(suspect).collect::<Vec<_>>(), "more": more}))
}

pub(crate) fn findings(visitor: &Visitor<'_>, query: &Fields) -> Result<Reply> {
    query.allow_only(&[cases::FILTER_FIELDS, PERIOD_FIELDS, &["offset", "limit"]])?;
    let (filter, offset, limit) = (cases::filter(query)?, query.parsed("offset")?, limit(query)?);
    let reading = visitor.open(Action::Read, "findings", &filter.to_string())?;
    let total: u64 = reading.count_cases(&filter)?.iter().map(|(.., count)| count).sum();
    reply::json(&json!({"findings": reading.cases(&filter, offset.unwrap_or(0), limit)?, "total": total}))
}

pub(crate) fn finding(visitor: &Visitor<'_>, id: &str) -> Result<Reply> {
    let (case, reading) = cases::open(visitor, id)?;
    with_verdicts(&case, &reading)
}

pub(crate) fn triage(visitor: &Visitor<'_>, id: &str, body: &[u8]) -> Result<Reply> {
    cases::triage(visitor, id, &parse(body)?)?;
    finding(visitor, id)
}

pub(crate) fn controls(visitor: &Visitor<'_>) -> Result<Reply> {
    drop(visitor.open(Action::List, "controls", "in force")?);
    let controls = visitor.app.standing.in_force(|_| true);
    reply::json(&json!({"nodes": visitor.app.standing.nodes(&controls), "controls": controls}))
}

pub(crate) fn order(visitor: &Visitor<'_>, body: &[u8]) -> Result<Reply> {
    reply::json(&controls::give(visitor, parse(body)?)?)
}

pub(crate) fn report(visitor: &Visitor<'_>, query: &Fields) -> Result<Reply> {
    query.allow_only(&[downloads::REPORT_FIELDS, PERIOD_FIELDS])?;
    downloads::report(visitor, query, Some(query.parsed("format")?.unwrap_or(Format::Json)))
}

fn with_verdicts(case: &Case, reading: &Reading) -> Result<Reply> {
    let verdicts = reading.verdicts(case)?.into_iter();
    let verdicts = verdicts.map(
        |(state, it)| json!({"state": state, "operator": it.operator, "time": it.time, "note": it.note}),
    );
    reply::json(&json!({"finding": case, "verdicts": verdicts.collect::<Vec<_>>()}))
}

/// Nothing writes an event anew: the reply holds the bytes that were signed.
fn verbatim(event: &Stored) -> Result<&RawValue> {
    serde_json::from_slice(&event.line).map_err(Failure::internal)
}

/// In base64, so that no client mistakes it for an event.
fn suspect(suspect: &Suspect) -> Value {
    json!({"doubt": suspect.doubt, "received": suspect.received, "bytes": STANDARD.encode(&suspect.claim.line)})
}

fn limit(query: &Fields) -> Result<usize> {
    let limit =
        Some(query.parsed("limit")?.unwrap_or(DEFAULT_LIMIT)).filter(|it| (1..=MAX_LIMIT).contains(it));
    limit.ok_or_else(|| Failure::bad_request(format!("limit: choose from 1 to {MAX_LIMIT}")))
}

fn parse<T: DeserializeOwned>(body: &[u8]) -> Result<T> {
    serde_json::from_slice(body)
        .map_err(|error| Failure::bad_request(format!("the body is not valid: {error}")))
}
