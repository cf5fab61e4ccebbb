//! All that one person did, and all that was done with one resource.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use askama::Template;
use jiff::Timestamp;
use keytrail_access::operator::Action;
use keytrail_auditor::{CaseFilter, Filter, Reading, Stored};
use keytrail_event::Outcome;

use super::chart::Chart;
use super::containment::{self, Containment};
use super::rows::{CaseList, EventTable, PAGE_ROWS, Pager};
use super::{Section, words};
use crate::ask::activity::{self, Window};
use crate::ask::events;
use crate::call::Fields;
use crate::failure::Result;
use crate::reply::Reply;
use crate::visitor::Visitor;

const MAX_CASES: usize = 5;
/// The store keeps no counts by resource, so its users are counted from this many of its newest events.
const EVENTS_COUNTED: usize = 500;
const MAX_USERS: usize = 12;

#[derive(Template)]
#[template(path = "parts/timeline.html")]
struct Timeline {
    table: EventTable,
    pager: Pager,
    gaps: Option<String>,
    search: String,
    export: Option<String>,
}

impl Timeline {
    fn new(visitor: &Visitor<'_>, reading: &Reading, filter: &Filter, query: &Fields) -> Result<Self> {
        let (path, subject) = match (&filter.email, &filter.resource) {
            (Some(user), _) => ("/person", Fields::default().with("user", user)),
            (None, name) => {
                ("/resource", Fields::default().with("resource", name.as_deref().unwrap_or_default()))
            }
        };
        let page = reading.search(filter, query.parsed("cursor")?, PAGE_ROWS)?;
        Ok(Self {
            table: EventTable::timeline(&page.events, filter.email.is_some()),
            pager: Pager::by_cursor(path, &subject.with("cursor", query.text("cursor")), page.next),
            gaps: events::gaps(reading, filter)?,
            search: subject.link("/search"),
            export: visitor.may(Action::Export).then(|| subject.link("/search.csv")),
        })
    }
}

#[derive(Template)]
#[template(path = "person.html")]
struct PersonPage<'a> {
    user: &'a str,
    chart: Chart,
    cases: CaseList,
    containment: Option<Containment>,
    timeline: Timeline,
    done: Option<&'static str>,
}

pub(crate) fn person(visitor: &Visitor<'_>, query: &Fields) -> Result<Reply> {
    let user = &query.required("user")?.to_ascii_lowercase();
    let filter = Filter { email: Some(user.clone()), ..Filter::default() };
    let (reading, present) =
        (visitor.open(Action::Read, "timeline", &filter.to_string())?, visitor.present());
    let days = Window::MONTH.count(&reading, Some(user), present)?;
    let cases =
        reading.cases(&CaseFilter { email: filter.email.clone(), ..CaseFilter::default() }, 0, MAX_CASES)?;
    let chart = Chart::new("Requests each day", &days, &Fields::default().with("user", user));
    let chart = chart.against(activity::usual(&days, present), "Usual day");
    let page = PersonPage {
        user,
        chart: cases.iter().fold(chart, |chart, case| chart.marking(&case.finding)),
        cases: CaseList { cases, shows_state: true },
        containment: Containment::new(visitor, user, None),
        timeline: Timeline::new(visitor, &reading, &filter, query)?,
        done: containment::what_was_done(query),
    };
    super::page(visitor, Section::SEARCH, user, &page)
}

#[derive(Template)]
#[template(path = "resource.html")]
struct ResourcePage<'a> {
    name: &'a str,
    users: Vec<User<'a>>,
    /// How many events were counted, if that was not all.
    counted: Option<usize>,
    timeline: Timeline,
}

struct User<'a> {
    email: &'a str,
    allowed: u64,
    refused: u64,
    last: Timestamp,
}

pub(crate) fn resource(visitor: &Visitor<'_>, query: &Fields) -> Result<Reply> {
    let asked = query.required("resource")?;
    let filter = Filter { resource: Some(asked.into()), ..Filter::default() };
    let reading = visitor.open(Action::Read, "timeline", &filter.to_string())?;
    let newest = reading.search(&filter, None, EVENTS_COUNTED)?;
    let name =
        newest.events.iter().find_map(|event| event.decision()?.resource_name.as_deref()).unwrap_or(asked);
    let page = ResourcePage {
        name,
        users: users(&newest.events),
        counted: newest.next.map(|_| newest.events.len()),
        timeline: Timeline::new(visitor, &reading, &filter, query)?,
    };
    super::page(visitor, Section::SEARCH, words::resource(name), &page)
}

/// The latest first, as `events` are.
fn users(events: &[Stored]) -> Vec<User<'_>> {
    let mut users = BTreeMap::new();
    for event in events {
        let Some((decision, email)) = event.decision().and_then(|it| Some((it, it.email.as_deref()?))) else {
            continue;
        };
        let user = users.entry(email).or_insert(User { email, allowed: 0, refused: 0, last: event.time });
        *if decision.outcome == Outcome::Allowed { &mut user.allowed } else { &mut user.refused } += 1;
    }
    let mut users: Vec<_> = users.into_values().collect();
    users.sort_by_key(|user| Reverse(user.last));
    users
}
