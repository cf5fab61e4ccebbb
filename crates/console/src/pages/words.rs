//! Numbers, times and codes as people read them. All times are UTC.

use askama::Template;
use jiff::{SignedDuration, Timestamp};
use keytrail_auditor::Period;
pub(super) use keytrail_auditor::{count, grouped};
use keytrail_event::Control;

use crate::call::Fields;

const DRIVE_FILES: &str = "//googleapis.com/drive/files/";

/// A word in the colour of what it means.
#[derive(Template)]
#[template(ext = "html", source = r#"<span class="tag {{ tone }}">{{ text }}</span>"#)]
pub(super) struct Tag {
    pub(super) tone: &'static str,
    pub(super) text: String,
}

pub(super) fn tag(code: &str) -> Tag {
    let tone = match code {
        "allowed" | "whole" | "resolved" | "verified" | "confirmed" | "cosigned" => "good",
        "medium" | "failing" | "failed" | "questioned" | "silent" | "waiting" | "unproven" => "warn",
        "high" | "unconfirmed" | "denied" | "forged" | "unsigned" | "foreign" | "unreadable" => "bad",
        "critical" | "damaged" | "fork" => "grave",
        "open" => "fresh",
        _ => "plain",
    };
    Tag { tone, text: label(code) }
}

/// One of our own messages, with what it has in backticks set as code.
#[derive(Template)]
#[template(
    ext = "html",
    source = "{% for part in text.split('`') %}{% if loop.index % 2 == 0 %}<code>{{ part }}</code>\
        {% else %}{{ part }}{% endif %}{% endfor %}"
)]
pub(super) struct Prose {
    text: String,
}

pub(super) fn prose(text: &str) -> Prose {
    Prose { text: text.into() }
}

/// One of the choices of a menu, or of a row of links.
pub(super) struct Choice {
    pub(super) value: String,
    pub(super) text: String,
    pub(super) is_chosen: bool,
}

#[derive(Template)]
#[template(path = "parts/select.html")]
pub(super) struct Select {
    title: &'static str,
    name: &'static str,
    choices: Vec<Choice>,
}

impl Select {
    /// A value that came in a link and is not on the list joins it, so that sending the form keeps it.
    pub(super) fn new<'a>(
        title: &'static str,
        name: &'static str,
        query: &'a Fields,
        choices: impl IntoIterator<Item = (&'a str, &'a str)>,
    ) -> Self {
        let (chosen, mut choices) = (query.text(name), Vec::from_iter(choices));
        if !chosen.is_empty() && choices.iter().all(|(value, _)| *value != chosen) {
            choices.push((chosen, chosen));
        }
        let choice = |(value, text): (&str, &str)| Choice {
            value: value.into(),
            text: text.into(),
            is_chosen: value == chosen,
        };
        Self { title, name, choices: choices.into_iter().map(choice).collect() }
    }
}

/// `false_positive` becomes `False positive`.
pub(super) fn label(code: &str) -> String {
    capitalised(&code.replace('_', " "))
}

pub(super) fn sentence(text: &str) -> String {
    format!("{}.", capitalised(text.trim_end_matches('.')))
}

fn capitalised(text: &str) -> String {
    let mut letters = text.chars();
    letters.next().map(|first| first.to_ascii_uppercase()).into_iter().chain(letters).collect()
}

pub(super) fn second(time: Timestamp) -> String {
    time.strftime("%F %T").to_string()
}

pub(super) fn minute(time: Timestamp) -> String {
    time.strftime("%-d %b %Y, %R").to_string()
}

pub(super) fn period(Period { start, end }: Period) -> String {
    format!("{} to {} UTC", minute(start), minute(end))
}

/// In its largest sensible unit.
pub(super) fn length(length: SignedDuration) -> String {
    let (seconds, units) = (length.as_secs().max(0), [(86_400, "day"), (3600, "hour"), (60, "minute")]);
    let (width, unit) = units.into_iter().find(|(width, _)| seconds >= 2 * width).unwrap_or((1, "second"));
    count((seconds / width) as u64, unit)
}

pub(super) fn ago(time: Timestamp) -> String {
    let since = Timestamp::now().duration_since(time);
    if since.as_secs() < 2 { "just now".into() } else { format!("{} ago", length(since)) }
}

/// Who gave an order, until when, and why.
pub(super) fn order(Control { operator, until, reason, .. }: &Control) -> String {
    let until = until.map_or("it is lifted".into(), |until| format!("{} UTC", minute(until)));
    format!("By {operator}, until {until}{}{reason}", if reason.is_empty() { "" } else { ": " })
}

/// A Drive file by its id, as its link has it.
pub(super) fn resource(name: &str) -> &str {
    name.strip_prefix(DRIVE_FILES).or(name.strip_prefix("//")).filter(|rest| !rest.is_empty()).unwrap_or(name)
}

pub(super) fn link(path: &str, name: &str, value: &str) -> String {
    Fields::default().with(name, value).link(path)
}

pub(super) fn person_link(email: &str) -> String {
    link("/person", "user", email)
}

pub(super) fn resource_link(name: &str) -> String {
    link("/resource", "resource", name)
}
