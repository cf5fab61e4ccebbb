//! Asking for a compliance report.

use askama::Template;
use keytrail_access::operator::Action;
use keytrail_auditor::Framework;

use super::words::{self, Select};
use super::{Section, search};
use crate::ask::downloads;
use crate::call::Fields;
use crate::failure::{Failure, Result};
use crate::reply::Reply;
use crate::visitor::Visitor;

const PERIODS: [(&str, &str); 5] = [
    ("yesterday", "Yesterday"),
    ("last week", "Last week"),
    ("this month", "This month"),
    ("last month", "Last month"),
    ("last quarter", "Last quarter"),
];

#[derive(Template)]
#[template(path = "reports.html")]
struct Page<'a> {
    query: &'a Fields,
    framework: Select,
    default_period: &'static str,
    /// None for a token that covers one period.
    usual_periods: &'static [(&'static str, &'static str)],
    may_export: bool,
    mistake: Option<&'a Failure>,
}

pub(crate) fn form(visitor: &Visitor<'_>, query: &Fields, mistake: Option<&Failure>) -> Result<Reply> {
    visitor.require(Action::Read)?;
    let frameworks = Framework::ALL.map(|framework| (framework.as_str(), framework.title()));
    let is_narrowed = visitor.operator.period.is_some();
    let page = Page {
        query,
        framework: Select::new("Framework", "framework", query, [("", "None")].into_iter().chain(frameworks)),
        default_period: if is_narrowed { "all that your token does" } else { "the last 30 days" },
        usual_periods: if is_narrowed { &[] } else { &PERIODS },
        may_export: visitor.may(Action::Export),
        mistake,
    };
    Ok(super::with_mistake(super::page(visitor, Section::REPORTS, "Reports", &page)?, mistake))
}

pub(crate) fn make(visitor: &Visitor<'_>, query: &Fields) -> Result<Reply> {
    let report = query.parsed("format").and_then(|format| downloads::report(visitor, query, format));
    search::unless_mistaken(report)?.or_else(|mistake| form(visitor, query, Some(&mistake)))
}
