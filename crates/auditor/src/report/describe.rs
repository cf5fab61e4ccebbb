//! Events as rows for people.

use keytrail_event::{Body, Decision, IssuerKey, SeqRange};

use super::table::{Cell, cells};
use crate::Stored;
use crate::words::count;

pub(super) const DECISION_COLUMNS: &[&str] = &[
    "time",
    "email",
    "operation",
    "outcome",
    "cause",
    "app",
    "role",
    "resource_name",
    "message_id",
    "client_ip",
    "reason",
    "log",
    "seq",
    "request_id",
    "peer",
];

pub(super) const EVENT_COLUMNS: &[&str] = &["time", "type", "operator", "detail", "log", "seq"];

/// What a token claimed without proof is left out, so that no row can frame anybody.
pub(super) fn decision(event: &Stored) -> Vec<Cell> {
    let it = event.decision();
    let text = |field: fn(&Decision) -> &Option<String>| it.and_then(|it| field(it).as_deref());
    cells![
        event.time,
        text(|it| &it.email),
        it.map_or(event.body.kind(), |it| it.operation.as_str()),
        it.map(|it| it.outcome.as_str()),
        it.and_then(Decision::cause).map(|cause| cause.as_str()),
        text(|it| &it.app),
        text(|it| &it.role),
        text(|it| &it.resource_name),
        text(|it| &it.message_id),
        it.and_then(|it| it.client_ip).map(|ip| ip.to_string()),
        text(|it| &it.reason),
        &*event.log,
        event.seq,
        text(|it| &it.request_id),
        text(|it| &it.peer),
    ]
}

pub(super) fn event(event: &Stored) -> Vec<Cell> {
    cells![event.time, event.body.kind(), event.operator(), event.detail(), &*event.log, event.seq]
}

pub(crate) fn operator(body: &Body) -> Option<&str> {
    match body {
        Body::KeysChanged(it) => Some(&it.operator),
        Body::AdminCall(it) => it.operator.as_deref(),
        Body::Control(it) => Some(&it.operator),
        Body::TrailRead(it) => Some(&it.operator),
        Body::FindingTriaged(it) => Some(&it.operator),
        _ => None,
    }
}

impl Stored {
    /// Who did it, for an event that is not a decision.
    pub fn operator(&self) -> Option<&str> {
        operator(&self.body)
    }

    /// What an event that is not a decision says, in a few words. They may quote anybody's text.
    pub fn detail(&self) -> String {
        let maybe = |before: &str, text: Option<&str>| {
            text.filter(|text| !text.is_empty()).map(|text| format!("{before}{text}")).unwrap_or_default()
        };
        let range = |range: Option<SeqRange>| range.map(|it| format!("{} to {}", it.first, it.last));
        match &self.body {
            Body::Started(it) => format!(
                "Release {}{}{}{}",
                it.version,
                maybe(", key ", it.key_id.as_deref()),
                maybe(", settings ", it.config.as_deref()),
                maybe(", policy ", it.policy.as_deref())
            ),
            Body::Stopped(_) => "Clean shutdown".into(),
            Body::Recovered(it) => format!(
                "Opened after a crash; cut {} of an unfinished write",
                count(it.trimmed_bytes, "byte")
            ),
            Body::Resumed(it) => {
                format!(
                    "Unwritable since {:.0} ({}); turned away {}{}{}",
                    it.since,
                    it.detail,
                    count(it.refused, "request"),
                    maybe("; no key left for events ", range(it.unreleased).as_deref()),
                    maybe("; the node lost events ", range(it.lost).as_deref())
                )
            }
            Body::Pruned(it) => format!("Retention removed the node's events before {}", it.before),
            Body::Quarantined(it) => {
                format!("Moved {} without a valid MAC to {}", count(it.records, "record"), it.file)
            }
            Body::Upgraded(it) => format!(
                "The journal went from format {} to {}{}",
                it.from,
                it.to,
                maybe("; took on trust events ", range(it.unauthenticated).as_deref())
            ),
            Body::StateRebuilt(it) => format!("Rebuilt the state from event {} on: {}", it.from, it.detail),
            Body::CheckpointsRecorded(it) => {
                format!("Recorded {} for the witnesses", count(it.checkpoints.len() as u64, "checkpoint"))
            }
            Body::ClockStepped(it) => format!("The clock went back from {:.0}", it.from),
            Body::Withheld(it) => {
                format!("Request {} was allowed but got no key: {}", it.request_id, it.failure)
            }
            Body::DependencyFailed(it) => format!("{}: {}", it.dependency, it.detail),
            Body::DependencyRestored(it) => format!("{} works again", it.dependency),
            Body::PolicyChanged(it) => format!("Policy {} replaced {}", it.policy, it.previous),
            Body::PolicyRejected(it) => format!("Policy {} stays in force: {}", it.policy, it.detail),
            Body::ConfigChanged(it) => format!(
                "Settings {} replaced {}{}{}",
                it.config,
                it.previous,
                maybe(". Added ", Some(&it.added.join("; "))),
                maybe(". Removed ", Some(&it.removed.join("; ")))
            ),
            Body::ConfigRejected(it) => format!("The new {} was not taken: {}", it.file, it.detail),
            Body::KeysChanged(it) => {
                format!(
                    "{}{}{}",
                    it.action,
                    maybe(": ", it.purpose.as_deref()),
                    maybe(" key ", it.key_id.as_deref())
                )
            }
            Body::KeySetChanged(it) => {
                let names = |keys: &[IssuerKey]| {
                    let names: Vec<_> =
                        keys.iter().map(|key| key.kid.as_deref().unwrap_or(&key.thumbprint)).collect();
                    names.join(", ")
                };
                format!(
                    "The keys of {} changed{}{}",
                    it.issuer,
                    maybe(". Added ", Some(&names(&it.added))),
                    maybe(". Removed ", Some(&names(&it.removed)))
                )
            }
            Body::MigrationRequested(it) => format!("Asked {} for the key of {}", it.peer, it.resource_name),
            Body::AdminCall(it) => format!(
                "{}{}: {}{}",
                it.action,
                maybe(" ", it.target.as_deref()),
                it.outcome,
                maybe(", ", it.detail.as_deref())
            ),
            Body::Control(it) => {
                let until = it.until.map(|until| format!(" until {until:.0}")).unwrap_or_default();
                format!(
                    "{}{}{until}{}",
                    it.action,
                    maybe(" ", Some(&it.target)),
                    maybe(": ", Some(&it.reason))
                )
            }
            Body::TrailRead(it) => format!("{}{}", it.action, maybe(": ", Some(&it.query))),
            Body::FindingTriaged(it) => {
                format!("{} is {}{}", it.finding, it.state, maybe(": ", it.note.as_deref()))
            }
            _ => self.other_fields(),
        }
    }

    fn other_fields(&self) -> String {
        let mut fields: serde_json::Map<_, _> = serde_json::from_slice(&self.line).unwrap_or_default();
        fields.retain(|name, _| !["v", "log", "seq", "time", "type", "prev"].contains(&&**name));
        serde_json::Value::Object(fields).to_string()
    }
}
