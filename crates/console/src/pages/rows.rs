//! The lists of events and of findings, which several pages show.

use askama::Template;
use keytrail_auditor::{Case, Cursor, Doubt, Stored, Suspect};
use keytrail_event::clip;

use super::words::{self, Tag};
use crate::ask::Place;
use crate::call::Fields;

pub(super) const PAGE_ROWS: usize = 50;

#[derive(Template)]
#[template(path = "parts/events.html")]
pub(super) struct EventTable {
    pub(super) rows: Vec<EventRow>,
    /// Off where every row would say the same.
    shows_person: bool,
    shows_subject: bool,
}

pub(super) struct EventRow {
    /// Heads the first row of each day in a timeline.
    day: Option<String>,
    time: String,
    link: String,
    tag: Option<Tag>,
    cause: String,
    person: Mention,
    operation: String,
    context: String,
    subject: Mention,
    client_ip: String,
}

#[derive(Default, Template)]
#[template(
    ext = "html",
    source = r#"{% if let Some(link) = link %}<a href="{{ link }}">{{ text }}</a>{% else %}{{ text }}{% endif %}"#
)]
struct Mention {
    text: String,
    link: Option<String>,
}

impl EventTable {
    pub(super) fn new(events: &[Stored]) -> Self {
        Self::of(events.iter().map(|event| EventRow::new(event, None)).collect())
    }

    pub(super) fn unverified(suspects: &[Suspect]) -> Self {
        Self::of(suspects.iter().map(|it| EventRow::new(&it.claim, Some(it.doubt))).collect())
    }

    /// Grouped by day, and about one person or else about one resource.
    pub(super) fn timeline(events: &[Stored], is_of_person: bool) -> Self {
        let (mut table, mut today) = (Self::new(events), String::new());
        for (row, event) in table.rows.iter_mut().zip(events) {
            let day = event.time.strftime("%A %-d %B %Y").to_string();
            row.day = (day != std::mem::replace(&mut today, day.clone())).then_some(day);
            row.time = event.time.strftime("%T").to_string();
        }
        Self { shows_person: !is_of_person, shows_subject: is_of_person, ..table }
    }

    pub(super) fn of(rows: Vec<EventRow>) -> Self {
        Self { rows, shows_person: true, shows_subject: true }
    }
}

impl EventRow {
    /// What a token or an unverified record merely claims links to nobody's page.
    pub(super) fn new(event: &Stored, doubt: Option<Doubt>) -> Self {
        let plain = |text: &str| Mention { text: clip(text, 300), link: None };
        let mut row = Self {
            day: None,
            time: if event.log.is_empty() { "Unknown".into() } else { words::second(event.time) },
            link: Place::link(&event.log, event.seq),
            tag: doubt.map(|doubt| words::tag(doubt.as_str())),
            cause: String::new(),
            person: Mention::default(),
            operation: event.body.kind().into(),
            context: String::new(),
            subject: Mention::default(),
            client_ip: String::new(),
        };
        let Some(decision) = event.decision() else {
            let detail = if event.log.is_empty() {
                String::from_utf8_lossy(&event.line).into()
            } else {
                event.detail()
            };
            return Self {
                person: plain(event.operator().unwrap_or_default()),
                subject: plain(&detail),
                ..row
            };
        };
        let mention =
            |text: &str, link: String| Mention { link: doubt.is_none().then_some(link), ..plain(text) };
        if let Some(email) = &decision.email {
            row.person = mention(email, words::person_link(email));
        }
        if let Some(id) = &decision.message_id {
            row.subject = mention(id, words::link("/search", "message_id", id));
        } else if let Some(name) = &decision.resource_name {
            row.subject = mention(words::resource(name), words::resource_link(name));
        }
        row.tag.get_or_insert_with(|| words::tag(decision.outcome.as_str()));
        row.cause = decision.cause().map(|cause| words::label(cause.as_str())).unwrap_or_default();
        row.operation = decision.operation.to_string();
        row.context =
            [&decision.app, &decision.role].into_iter().flatten().cloned().collect::<Vec<_>>().join(" · ");
        row.client_ip = decision.client_ip.map(|ip| ip.to_string()).unwrap_or_default();
        row
    }
}

#[derive(Template)]
#[template(path = "parts/findings.html")]
pub(super) struct CaseList {
    pub(super) cases: Vec<Case>,
    pub(super) shows_state: bool,
}

/// Links to the pages around one.
#[derive(Default, Template)]
#[template(path = "parts/pager.html")]
pub(super) struct Pager {
    pub(super) newest: Option<String>,
    pub(super) newer: Option<String>,
    pub(super) older: Option<String>,
}

impl Pager {
    pub(super) fn by_cursor(path: &str, query: &Fields, next: Option<Cursor>) -> Self {
        Self {
            newest: query.get("cursor").map(|_| query.with("cursor", "").link(path)),
            newer: None,
            older: next.map(|cursor| query.with("cursor", cursor).link(path)),
        }
    }
}
