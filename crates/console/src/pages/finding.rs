//! One finding: what happened, against what is usual, with its evidence and what can be done about it.

use askama::Template;
use jiff::{SignedDuration, Timestamp};
use keytrail_access::operator::Action;
use keytrail_auditor::{Case, Reading, Triage, TriageState};
use keytrail_detect::{Baseline, Finding};

use super::chart::Chart;
use super::containment::{self, Containment};
use super::rows::{EventRow, EventTable};
use super::{Section, words};
use crate::ask::activity::{self, Window};
use crate::ask::cases::{self, Verdict};
use crate::call::Fields;
use crate::failure::{Failure, Result};
use crate::reply::{self, Reply};
use crate::visitor::Visitor;

#[derive(Template)]
#[template(path = "finding.html")]
struct Page<'a> {
    finding: &'a Finding,
    state: TriageState,
    /// It was closed, and has grown since.
    is_reopened: bool,
    verdicts: Vec<(TriageState, Triage)>,
    usual: Option<String>,
    charts: Vec<Chart>,
    evidence: EventTable,
    /// Places that the finding names and that hold nothing.
    absent: Vec<String>,
    surroundings: String,
    may_triage: bool,
    containment: Option<Containment>,
    form_key: &'a str,
    done: Option<&'static str>,
}

pub(crate) fn show(visitor: &Visitor<'_>, id: &str, query: &Fields) -> Result<Reply> {
    let (case, reading) = cases::open(visitor, id)?;
    let (Case { finding, state, .. }, verdicts) = (&case, reading.verdicts(&case)?);
    let (evidence, absent) = evidence(&reading, finding)?;
    let search = Fields::default().with("user", finding.email.as_deref().unwrap_or_default());
    let (from, to) = (after(finding.first_seen, -1), after(finding.last_seen, 1));
    let page = Page {
        finding,
        state: *state,
        is_reopened: *state == TriageState::Open && verdicts.first().is_some_and(|it| it.0 != *state),
        verdicts,
        usual: finding.usual.map(|usual| {
            let whose = if usual.baseline == Baseline::Person { "this person" } else { "the organisation" };
            let length =
                words::length(SignedDuration::from_secs(usual.seconds.try_into().unwrap_or(i64::MAX)));
            format!("{} in {length}, for {whose}", words::grouped(usual.count))
        }),
        charts: charts(&reading, finding, &search, visitor.present())?,
        evidence,
        absent,
        surroundings: search
            .with("from", format!("{from:.0}"))
            .with("to", format!("{to:.0}"))
            .link("/search"),
        may_triage: visitor.may(Action::Triage),
        containment: finding
            .email
            .as_ref()
            .and_then(|email| Containment::new(visitor, email, Some(&finding.id))),
        form_key: &visitor.form_key,
        done: containment::what_was_done(query),
    };
    super::page(visitor, Section::FINDINGS, &finding.title, &page)
}

pub(crate) fn triage(visitor: &Visitor<'_>, id: &str, form: &Fields) -> Result<Reply> {
    let state = form.parsed("state")?.ok_or_else(|| Failure::bad_request("choose a verdict"))?;
    // Browsers send each line end as two characters.
    let note = form.get("note").map(|note| note.replace("\r\n", "\n"));
    cases::triage(visitor, id, &Verdict { state, note, revision: form.parsed("revision")? })?;
    Ok(reply::redirect(&format!("/findings/{id}?done=triage")))
}

/// The person's month and the day itself, or everybody's day if the finding is about nobody.
fn charts(reading: &Reading, finding: &Finding, search: &Fields, present: Timestamp) -> Result<Vec<Chart>> {
    let user = finding.email.as_deref();
    let last = finding.last_seen;
    let hours = Window::DAY.count(reading, user, after(last, 3).min(after(finding.time, 18)).min(present))?;
    let title = if user.is_some() { "Their requests each hour" } else { "Everybody's requests each hour" };
    let hourly = Chart::new(title, &hours, search).marking(finding);
    if user.is_none() {
        return Ok(vec![hourly]);
    }
    let days =
        Window::MONTH.count(reading, user, after(last, 48).min(after(finding.time, 14 * 24)).min(present))?;
    let usual = activity::usual(&days, finding.first_seen);
    let daily = Chart::new("Their requests each day", &days, search).against(usual, "Usual day");
    Ok(vec![daily.marking(finding), hourly])
}

/// A finding about the trail itself points at records that are false, or at none.
fn evidence(reading: &Reading, finding: &Finding) -> Result<(EventTable, Vec<String>)> {
    let (mut rows, mut absent) = (Vec::new(), Vec::new());
    for place in &finding.evidence {
        let (event, suspects) =
            (reading.event(&place.log, place.seq)?, reading.suspects_at(&place.log, place.seq)?);
        if event.is_none() && suspects.is_empty() {
            absent.push(format!("{}#{}", place.log, place.seq));
        }
        rows.extend(event.map(|event| EventRow::new(&event, None)));
        rows.extend(suspects.first().map(|it| EventRow::new(&it.claim, Some(it.doubt))));
    }
    Ok((EventTable::of(rows), absent))
}

fn after(time: Timestamp, hours: i64) -> Timestamp {
    time.checked_add(SignedDuration::from_hours(hours)).unwrap_or(time)
}
