//! How things stand.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use jiff::Timestamp;
use keytrail_access::operator::Action;
use keytrail_auditor::{CaseFilter, Coverage, Dimension, Period, Reading, TriageState};
use keytrail_detect::Severity;
use keytrail_event::Operation;
use serde::Serialize;

use super::activity::{Bucket, Window};
use crate::call::Fields;
use crate::failure::Result;
use crate::visitor::Visitor;

#[derive(Serialize)]
pub(crate) struct Overview {
    #[serde(skip)]
    pub(crate) window: Window,
    pub(crate) period: Period,
    pub(crate) read_up_to: Option<Timestamp>,
    pub(crate) trail: Coverage,
    pub(crate) activity: Vec<Bucket>,
    pub(crate) privileged_calls: u64,
    /// The most frequent first.
    pub(crate) refusals: Vec<Refusals>,
    /// Of any time, as an old finding still needs its verdict.
    pub(crate) open_findings: BTreeMap<Severity, u64>,
}

#[derive(Serialize)]
pub(crate) struct Refusals {
    pub(crate) cause: String,
    pub(crate) count: u64,
}

pub(crate) fn ask(visitor: &Visitor<'_>, query: &Fields) -> Result<(Overview, Reading)> {
    let (window, end) = (query.parsed("range")?.unwrap_or(Window::MONTH), visitor.present());
    let reading = visitor.open(Action::Read, "overview", window.title)?;
    let (whole, scope) = (window.period(end), visitor.scope());
    let period = Period { start: whole.start.max(scope.start), end: whole.end.min(scope.end) };

    let mut operations = reading.totals(Dimension::Operation, &period)?;
    operations.retain(|name, _| Operation::from(&**name).is_privileged());
    let causes = reading.totals(Dimension::Cause, &period)?.into_iter();
    let mut refusals: Vec<_> = causes.map(|(cause, tally)| Refusals { cause, count: tally.total }).collect();
    refusals.sort_by_key(|it| Reverse(it.count));
    let mut open_findings = BTreeMap::from(Severity::ALL.map(|severity| (severity, 0)));
    let open = CaseFilter { state: Some(TriageState::Open), ..CaseFilter::default() };
    open_findings
        .extend(reading.count_cases(&open)?.into_iter().map(|(_, severity, count)| (severity, count)));

    let overview = Overview {
        window,
        period,
        read_up_to: visitor.app.running.health().read_up_to,
        trail: reading.coverage(&period)?,
        activity: window.count(&reading, None, end)?,
        privileged_calls: operations.values().map(|tally| tally.total).sum(),
        refusals,
        open_findings,
    };
    Ok((overview, reading))
}
