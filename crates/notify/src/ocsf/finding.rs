//! A finding as a Detection Finding (class 2004).

use keytrail_detect::{Finding, Severity, rules};
use serde_json::{Value, json};

use super::{SCHEMA_VERSION, classify, event_uid, object, product, revision_uid, user};

pub(crate) fn detection_finding(finding: &Finding, link: Option<String>) -> Value {
    let is_behavioural = rules::BEHAVIOUR.iter().any(|rule| rule.name == finding.rule);
    let analytic = if is_behavioural { (2, "Behavioral") } else { (1, "Rule") };
    let confidence = if finding.verified { (3, "High") } else { (1, "Low") };
    let related = finding.evidence.iter().map(|event| object! { "uid": event_uid(&event.log, event.seq) });
    let attack = finding.attack.as_deref().map(|id| match id.split_once('.') {
        Some((parent, _)) => json!([{ "technique": { "uid": parent }, "sub_technique": { "uid": id } }]),
        None => json!([{ "technique": { "uid": id } }]),
    });
    let mut record = object! {
        "time": finding.last_seen.as_millisecond(),
        "start_time": finding.first_seen.as_millisecond(),
        "end_time": finding.last_seen.as_millisecond(),
        "count": finding.count,
        "message": finding.summary.as_str(),
        "status_id": 1, "status": "New",
        "confidence_id": confidence.0, "confidence": confidence.1,
        "is_alert": finding.severity >= Severity::Medium,
        "metadata": object! { "version": SCHEMA_VERSION, "product": product(), "uid": revision_uid(finding) },
        "finding_info": object! {
            "uid": finding.id.as_str(),
            "title": finding.title.as_str(),
            "desc": finding.summary.as_str(),
            "src_url": link,
            "created_time": finding.time.as_millisecond(),
            "first_seen_time": finding.first_seen.as_millisecond(),
            "last_seen_time": finding.last_seen.as_millisecond(),
            "analytic": object! { "name": finding.rule.as_str(), "type_id": analytic.0, "type": analytic.1 },
            "attacks": attack,
            "related_events": related.collect::<Vec<_>>(),
        },
        "evidences": finding.email.as_deref().map(|email| vec![object! { "user": user(email) }]),
        "unmapped": object! { "revision": finding.revision, "verified": finding.verified, "usual": json!(finding.usual) },
    };
    let activity = if finding.revision <= 1 { (1, "Create") } else { (2, "Update") };
    let severity = match finding.severity {
        Severity::Low => (2, "Low"),
        Severity::Medium => (3, "Medium"),
        Severity::High => (4, "High"),
        Severity::Critical => (5, "Critical"),
    };
    classify(&mut record, (2, "Findings"), (2004, "Detection Finding"), activity, severity);
    record
}
