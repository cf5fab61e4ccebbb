//! The queue of findings.

use askama::Template;
use keytrail_access::operator::Action;
use keytrail_auditor::{CaseFilter, TriageState};

use super::Section;
use super::rows::{CaseList, PAGE_ROWS, Pager};
use super::words::{self, Choice, Select};
use crate::ask::cases;
use crate::call::Fields;
use crate::failure::{Failure, Result};
use crate::reply::Reply;
use crate::visitor::Visitor;

const STATES: [TriageState; 4] =
    [TriageState::Open, TriageState::Acknowledged, TriageState::Resolved, TriageState::FalsePositive];
const SEVERITIES: [(&str, &str); 5] = [
    ("", "Any"),
    ("low", "Low or above"),
    ("medium", "Medium or above"),
    ("high", "High or above"),
    ("critical", "Critical"),
];

#[derive(Template)]
#[template(path = "queue.html")]
struct Page<'a> {
    query: &'a Fields,
    severity: Select,
    found: Result<Found>,
}

struct Found {
    tabs: Vec<(Choice, u64)>,
    list: CaseList,
    pager: Pager,
}

pub(crate) fn show(visitor: &Visitor<'_>, query: &Fields) -> Result<Reply> {
    let found = super::search::unless_mistaken(find(visitor, query))?;
    let page = Page { query, severity: Select::new("Severity", "severity", query, SEVERITIES), found };
    let reply = super::page(visitor, Section::FINDINGS, "Findings", &page)?;
    Ok(super::with_mistake(reply, page.found.as_ref().err()))
}

fn find(visitor: &Visitor<'_>, query: &Fields) -> Result<Found, Failure> {
    let filter = match query.get("state") {
        Some("all") => cases::filter(&query.with("state", ""))?,
        state => cases::filter(&query.with("state", state.unwrap_or("open")))?,
    };
    let skip: usize = query.parsed("offset")?.unwrap_or(0);
    let reading = visitor.open(Action::Read, "findings", &filter.to_string())?;
    let counts = reading.count_cases(&CaseFilter { state: None, ..filter.clone() })?;
    let tab = |state: Option<TriageState>| {
        let (code, is_chosen) = (state.map_or("all", TriageState::as_str), state == filter.state);
        let value = query.with("offset", "").with("state", code).link("/findings");
        let number = counts.iter().filter(|it| state.is_none_or(|state| it.0 == state)).map(|it| it.2).sum();
        (Choice { value, text: words::label(code), is_chosen }, number)
    };
    let mut cases = reading.cases(&filter, skip, PAGE_ROWS + 1)?;
    let from = |offset: usize| query.with("offset", offset).link("/findings");
    let pager = Pager {
        newest: None,
        newer: (skip > 0).then(|| from(skip.saturating_sub(PAGE_ROWS))),
        older: (cases.len() > PAGE_ROWS).then(|| from(skip + PAGE_ROWS)),
    };
    cases.truncate(PAGE_ROWS);
    let tabs = STATES.map(Some).into_iter().chain([None]).map(tab).collect();
    Ok(Found { tabs, list: CaseList { cases, shows_state: filter.state.is_none() }, pager })
}
