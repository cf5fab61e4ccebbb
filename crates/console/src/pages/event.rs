//! One event: its fields, its bytes, and what vouches for it.

use askama::Template;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use keytrail_access::operator::Action;
use keytrail_auditor::{Stored, Suspect};
use keytrail_journal::{SignedCheckpoint, leaf_hash};
use serde_json::{Map, Value};

use super::words::{self, Tag};
use super::{Section, causes};
use crate::ask::Place;
use crate::ask::events::{self, Records};
use crate::failure::Result;
use crate::reply::Reply;
use crate::visitor::Visitor;

const MAX_SUSPECTS: usize = 20;
/// The fields that come first, with their names for people. All others follow by their own names.
const LEADING: [(&str, &str); 17] = [
    ("time", "Time"),
    ("email", "Person"),
    ("operator", "Operator"),
    ("operation", "Operation"),
    ("action", "Action"),
    ("resource_name", "Resource"),
    ("message_id", "Message"),
    ("app", "App"),
    ("role", "Role"),
    ("email_type", "Kind of account"),
    ("idp", "Signed in by"),
    ("client_ip", "Address"),
    ("reason", "Reason given"),
    ("status", "HTTP status"),
    ("key_id", "Key"),
    ("policy", "Policy"),
    ("request_id", "Request"),
];
/// The page has another place for each of these.
const ELSEWHERE: [&str; 6] = ["v", "log", "seq", "prev", "type", "claimed"];

#[derive(Template)]
#[template(path = "event.html")]
struct Page<'a> {
    place: &'a Place,
    title: String,
    event: Option<Shown>,
    checkpoint: Option<SignedCheckpoint>,
    proof: Option<String>,
    suspects: &'a [Suspect],
}

struct Shown {
    outcome: Option<Tag>,
    refusal: Option<Refusal>,
    fields: Vec<Field>,
    claimed: Vec<Field>,
    bytes: String,
    length: String,
    leaf: String,
}

struct Refusal {
    code: String,
    meaning: &'static str,
    detail: Option<String>,
}

struct Field {
    name: String,
    value: String,
    link: Option<String>,
}

pub(crate) fn show(visitor: &Visitor<'_>, place: &Place) -> Result<Reply> {
    let Records { event, checkpoint, suspects } = events::at(visitor, place)?;
    let title = match &event {
        Some(event) => event.decision().map_or(event.body.kind(), |it| it.operation.as_str()),
        None => "Unverified record",
    };
    let page = Page {
        place,
        title: title.into(),
        event: event.as_ref().map(Shown::new),
        checkpoint,
        proof: visitor.may(Action::Export).then(|| format!("{}/proof", Place::link(&place.log, place.seq))),
        suspects: &suspects,
    };
    super::page(visitor, Section::SEARCH, &format!("Event {}", place.seq), &page)
}

impl Shown {
    fn new(event: &Stored) -> Self {
        let mut fields: Map<String, Value> = serde_json::from_slice(&event.line).unwrap_or_default();
        let claimed = fields.get("claimed").and_then(Value::as_object).cloned().unwrap_or_default();
        let refusal = event.decision().and_then(|it| {
            let cause = it.cause()?;
            let meaning = causes::explain(cause).unwrap_or("This release does not know the cause.");
            Some(Refusal { code: cause.to_string(), meaning, detail: it.detail.clone() })
        });
        let outcome = event.decision().map(|it| words::tag(it.outcome.as_str()));
        fields.retain(|name, _| match &**name {
            "outcome" => outcome.is_none(),
            "denial" | "failure" | "detail" => refusal.is_none(),
            name => !ELSEWHERE.contains(&name),
        });
        Self {
            outcome,
            refusal,
            fields: list(fields, link),
            claimed: list(claimed, |_, _| None),
            bytes: String::from_utf8_lossy(&event.line).into(),
            length: words::count(event.line.len() as u64, "byte"),
            leaf: STANDARD.encode(leaf_hash(&event.line)),
        }
    }
}

fn list(mut fields: Map<String, Value>, link: fn(&str, &str) -> Option<String>) -> Vec<Field> {
    let field = |name: &str, title: String, value: Value| {
        let value = value.as_str().map_or_else(|| value.to_string(), str::to_owned);
        Field { name: title, link: link(name, &value), value }
    };
    let leading =
        LEADING.iter().filter_map(|&(name, title)| Some(field(name, title.into(), fields.remove(name)?)));
    let mut list: Vec<_> = leading.collect();
    list.extend(fields.into_iter().map(|(name, value)| field(&name, words::label(&name), value)));
    list
}

fn link(name: &str, value: &str) -> Option<String> {
    match name {
        "email" | "authorized_email" => Some(words::person_link(value)),
        "resource_name" => Some(words::resource_link(value)),
        "message_id" => Some(words::link("/search", "message_id", value)),
        "finding" if value.bytes().all(|byte| byte.is_ascii_alphanumeric()) => {
            Some(format!("/findings/{value}"))
        }
        _ => None,
    }
}
