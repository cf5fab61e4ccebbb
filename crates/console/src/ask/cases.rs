//! Findings, and verdicts on them.

use hyper::StatusCode;
use keytrail_access::operator::Action;
use keytrail_auditor::{Case, CaseFilter, Reading, TriageState, Zone};
use serde::Deserialize;

use crate::call::Fields;
use crate::failure::{Failure, Result};
use crate::visitor::Visitor;

pub(crate) const FILTER_FIELDS: &[&str] = &["state", "severity", "user"];

pub(crate) fn filter(query: &Fields) -> Result<CaseFilter> {
    Ok(CaseFilter {
        period: query.period(&Zone::default())?,
        state: query.parsed("state")?,
        min_severity: query.parsed("severity")?,
        email: query.owned("user"),
    })
}

/// A finding outside the token's period is told apart from none in no way.
pub(crate) fn open(visitor: &Visitor<'_>, id: &str) -> Result<(Case, Reading)> {
    let reading = visitor.open(Action::Read, "finding", id)?;
    let case = reading.case(id)?.ok_or_else(|| {
        Failure::not_found("there is no such finding in the part of the trail that your token covers")
    })?;
    Ok((case, reading))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Verdict {
    pub(crate) state: TriageState,
    pub(crate) note: Option<String>,
    /// The one that was looked at.
    pub(crate) revision: Option<u32>,
}

pub(crate) fn triage(visitor: &Visitor<'_>, id: &str, verdict: &Verdict) -> Result<()> {
    visitor.require(Action::Triage)?;
    let (case, _) = open(visitor, id)?;
    let closes = matches!(verdict.state, TriageState::Resolved | TriageState::FalsePositive);
    if closes && verdict.revision.is_some_and(|seen| seen < case.finding.revision) {
        let details = "the finding has grown since you looked at it; look again before you close it";
        return Err(Failure::new(StatusCode::CONFLICT, details));
    }
    Ok(visitor.app.auditor.triage(&visitor.operator.name, id, verdict.state, verdict.note.as_deref())?)
}
