//! Searching the trail. The whole question is in the address, so it can be shared.

use std::time::Duration;

use askama::Template;
use hyper::StatusCode;
use jiff::Timestamp;
use keytrail_access::operator::Action;
use keytrail_event::{Body, Operation};

use super::Section;
use super::rows::{EventTable, PAGE_ROWS, Pager};
use super::words::{self, Select};
use crate::ask::{PERIOD_FIELDS, events};
use crate::call::Fields;
use crate::failure::Result;
use crate::reply::Reply;
use crate::visitor::Visitor;

const MAX_UNVERIFIED_ROWS: usize = 200;
/// A page that is not full by then says how far it came, and offers to search on.
const PATIENCE: Duration = Duration::from_millis(120);
const THOROUGH_PATIENCE: Duration = Duration::from_secs(10);
const ANY: [(&str, &str); 1] = [("", "Any")];
const OUTCOMES: [(&str, &str); 4] =
    [("allowed", "Allowed"), ("denied", "Denied"), ("failed", "Failed"), ("refused", "Denied or failed")];
const APPS: [(&str, &str); 5] = [
    ("drive", "Drive"),
    ("meet", "Meet"),
    ("calendar", "Calendar"),
    ("gmail", "Gmail"),
    ("migration", "Migration"),
];
const ROLES: [&str; 7] = ["reader", "writer", "upgrader", "migrator", "verifier", "decrypter", "signer"];

#[derive(Template)]
#[template(path = "search.html")]
struct Page<'a> {
    query: &'a Fields,
    menus: [Select; 2],
    rare_menus: [Select; 3],
    found: Result<Found>,
}

struct Found {
    table: EventTable,
    pager: Pager,
    is_unverified: bool,
    is_cut: bool,
    gaps: Option<String>,
    /// How far back the search came, if it ran out of time, and the link that goes on.
    unfinished: Option<(Timestamp, String)>,
    export: Option<String>,
    /// The filters and the period as they were understood.
    asked: String,
}

pub(crate) fn show(visitor: &Visitor<'_>, query: &Fields) -> Result<Reply> {
    let operations = Operation::ALL.iter().map(|it| (it.as_str(), it.as_str()));
    let types = Body::KINDS.iter().filter(|kind| **kind != "decision").map(|&kind| (kind, kind));
    let page = Page {
        query,
        menus: [
            Select::new("Outcome", "outcome", query, ANY.into_iter().chain(OUTCOMES)),
            Select::new("Role", "role", query, ANY.into_iter().chain(ROLES.map(|role| (role, role)))),
        ],
        rare_menus: [
            Select::new("App", "app", query, ANY.into_iter().chain(APPS)),
            Select::new("Operation", "operation", query, ANY.into_iter().chain(operations)),
            Select::new("Type of event", "type", query, [("", "Decisions")].into_iter().chain(types)),
        ],
        found: unless_mistaken(find(visitor, query))?,
    };
    let reply = super::page(visitor, Section::SEARCH, "Search", &page)?;
    Ok(super::with_mistake(reply, page.found.as_ref().err()))
}

impl Page<'_> {
    fn uses_rare_filters(&self) -> bool {
        ["app", "operation", "type", "privileged", "unverified"]
            .iter()
            .any(|name| self.query.get(name).is_some())
    }
}

fn find(visitor: &Visitor<'_>, query: &Fields) -> Result<Found> {
    query.allow_only(&[events::FILTER_FIELDS, PERIOD_FIELDS, &["cursor", "thorough", "unverified"]])?;
    let (filter, cursor, is_unverified) =
        (events::filter(query)?, query.parsed("cursor")?, query.flag("unverified")?);
    let asked = format!("{filter}{}", if is_unverified { ", unverified" } else { "" });
    let reading = visitor.open(Action::Read, "search", &asked)?;
    let export = visitor.may(Action::Export).then(|| query.with("cursor", "").link("/search.csv"));
    if is_unverified {
        let (suspects, is_cut) = events::suspects(&reading, &filter, MAX_UNVERIFIED_ROWS)?;
        let (table, pager) = (EventTable::unverified(&suspects), Pager::default());
        return Ok(Found {
            table,
            pager,
            is_unverified,
            is_cut,
            gaps: None,
            unfinished: None,
            export,
            asked,
        });
    }
    let patience = if query.flag("thorough")? { THOROUGH_PATIENCE } else { PATIENCE };
    let page = reading.search_for(&filter, cursor, PAGE_ROWS, patience)?;
    let onward = page.next.map(|cursor| query.with("thorough", true).with("cursor", cursor).link("/search"));
    Ok(Found {
        table: EventTable::new(&page.events),
        pager: Pager::by_cursor("/search", query, page.next.filter(|_| page.stopped_at.is_none())),
        is_unverified,
        is_cut: false,
        gaps: events::gaps(&reading, &filter)?,
        unfinished: page.stopped_at.zip(onward),
        export,
        asked,
    })
}

/// Keeps a mistake in what was typed for the form to show, and lets every other failure through.
pub(super) fn unless_mistaken<T>(outcome: Result<T>) -> Result<Result<T>> {
    match outcome {
        Err(failure) if failure.status != StatusCode::BAD_REQUEST => Err(failure),
        outcome => Ok(outcome),
    }
}
