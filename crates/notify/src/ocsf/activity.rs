//! Any event as an API Activity (class 6003).

use keytrail_event::{Body, Draft, Event, Operation, Stamp};
use serde_json::{Map, Value};

use super::{Code, PRODUCT, SCHEMA_VERSION, classify, event_uid, object, product, user};

/// The user's name when no verified token gives one. It cannot be mistaken for an address.
const UNVERIFIED: &str = "(unverified)";

const CREATE: Code = (1, "Create");
const READ: Code = (2, "Read");
const UPDATE: Code = (3, "Update");
const DELETE: Code = (4, "Delete");
const OTHER: u32 = 99;

const INFORMATIONAL: Code = (1, "Informational");
const LOW: Code = (2, "Low");
const MEDIUM: Code = (3, "Medium");

/// An event's own fields. What no OCSF attribute takes is left for `unmapped`, so a new field or type of event
/// needs no change here.
struct Fields(Map<String, Value>);

pub(crate) fn api_activity(event: &Event) -> Value {
    let (mut fields, kind) = (Fields::of(event), event.body.kind());
    let operation = fields.take("operation").unwrap_or_else(|| kind.into());
    let outcome = fields.take("outcome");
    let (status, action, disposition) = match outcome.as_deref() {
        Some("allowed") => ((1, "Success"), (1, "Allowed"), (1, "Allowed")),
        Some("denied") => ((2, "Failure"), (2, "Denied"), (2, "Blocked")),
        Some("failed") => ((2, "Failure"), (2, "Denied"), (27, "Error")),
        Some(_) => ((0, "Unknown"), (0, "Unknown"), (0, "Unknown")),
        None if is_trouble(&event.body) => ((2, "Failure"), (3, "Observed"), (17, "Logged")),
        None => ((1, "Success"), (3, "Observed"), (17, "Logged")),
    };
    let is_privileged = matches!(&event.body, Body::Decision(decision) if decision.operation.is_privileged());
    let severity = match (status.0, is_privileged) {
        (_, true) => MEDIUM,
        (1, _) => INFORMATIONAL,
        _ => LOW,
    };

    let is_call = outcome.is_some();
    let name =
        fields.take("email").or_else(|| fields.take("operator")).or(is_call.then(|| UNVERIFIED.into()));
    let idp = fields.take("idp");
    let (request_id, app, ip) = (fields.take("request_id"), fields.take("app"), fields.take("client_ip"));
    let cause = fields.take("denial").or_else(|| fields.take("failure"));
    let http_status = fields.0.remove("status");
    let resource =
        fields.take("resource_name").map(|uid| object! { "uid": uid, "type": app.clone(), "role_id": 1 });

    let mut record = object! {
        "time": event.time.as_millisecond(),
        "status_id": status.0, "status": status.1,
        "status_code": http_status.as_ref().map(Value::to_string),
        "status_detail": cause.clone(),
        "action_id": action.0, "action": action.1,
        "disposition_id": disposition.0, "disposition": disposition.1,
        "message": fields.take("detail"),
        "metadata": object! {
            "version": SCHEMA_VERSION,
            "profiles": vec!["security_control"],
            "product": product(),
            "uid": event_uid(&event.log, event.seq),
            "log_name": event.log.as_str(),
            "sequence": event.seq,
            "event_code": kind,
            "correlation_uid": request_id.clone(),
            "is_truncated": fields.0.remove("truncated"),
        },
        "actor": object! {
            "user": name.as_deref().map(user),
            "app_name": if name.is_some() { app } else { Some(PRODUCT.into()) },
            "idp": object! { "name": idp.clone(), "issuer": idp },
        },
        "api": object! {
            "operation": operation.as_str(),
            "request": object! { "uid": request_id },
            "response": object! { "code": http_status, "error": cause },
        },
        "src_endpoint": object! {
            "name": ip.is_none().then_some(if is_call { "(unknown)" } else { event.log.as_str() }),
            "ip": ip,
        },
        "resources": resource.map(|resource| vec![resource]),
        "policy": object! { "uid": fields.take("policy") },
        "unmapped": (!fields.0.is_empty()).then_some(fields.0),
    };
    let activity = activity(&event.body).unwrap_or((OTHER, &operation));
    classify(&mut record, (6, "Application Activity"), (6003, "API Activity"), activity, severity);
    record
}

fn activity(body: &Body) -> Option<Code> {
    use Operation::*;
    match body {
        Body::Decision(decision) => match decision.operation {
            Wrap | PrivilegedWrap | WrapPrivateKey => Some(CREATE),
            Unwrap | PrivilegedUnwrap | PrivateKeyDecrypt | PrivilegedPrivateKeyDecrypt | Digest => {
                Some(READ)
            }
            Rewrap => Some(UPDATE),
            _ => None,
        },
        Body::Checkpoint(_) | Body::CheckpointsRecorded(_) => Some(CREATE),
        Body::TrailRead(_) => Some(READ),
        Body::PolicyChanged(_)
        | Body::ConfigChanged(_)
        | Body::KeysChanged(_)
        | Body::KeySetChanged(_)
        | Body::Control(_)
        | Body::FindingTriaged(_) => Some(UPDATE),
        Body::Pruned(_) => Some(DELETE),
        _ => None,
    }
}

fn is_trouble(body: &Body) -> bool {
    matches!(
        body,
        Body::Withheld(_)
            | Body::Quarantined(_)
            | Body::StateRebuilt(_)
            | Body::DependencyFailed(_)
            | Body::PolicyRejected(_)
            | Body::ConfigRejected(_)
    )
}

impl Fields {
    fn of(event: &Event) -> Self {
        let fields = match &event.body {
            Body::Decision(decision) => serde_json::to_value(decision).ok(),
            // Only a draft knows how to write every type.
            body => Draft::new(body.clone()).and_then(|draft| {
                let mut line = Vec::new();
                draft.stamp(Stamp { log: "", seq: 0, time: event.time, prev: None }, &mut line);
                serde_json::from_slice(&line).ok()
            }),
        };
        let Some(Value::Object(mut fields)) = fields else { return Self(Map::new()) };
        fields.retain(|name, _| !["v", "log", "seq", "time", "type"].contains(&name.as_str()));
        fields.extend(event.root_token_id.clone().map(|id| ("root_token_id".into(), id.into())));
        Self(fields)
    }

    fn take(&mut self, name: &str) -> Option<String> {
        match self.0.remove_entry(name)? {
            (_, Value::String(text)) => Some(text),
            (name, other) => {
                self.0.insert(name, other);
                None
            }
        }
    }
}
