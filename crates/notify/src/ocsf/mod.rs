//! OCSF 1.8 views. The event stays the record: nothing here is hashed, signed or read back.

mod activity;
mod finding;

use keytrail_detect::Finding;
use serde_json::{Map, Value};

pub(crate) use activity::api_activity;
pub(crate) use finding::detection_finding;

const SCHEMA_VERSION: &str = "1.8.0";
const PRODUCT: &str = "Keytrail";

/// An OCSF enum's number and caption.
type Code = (u32, &'static str);

/// An object that leaves out what is absent: OCSF has no nulls. Unlike `json!`, it copies no value.
macro_rules! object {
    ($($name:literal: $value:expr),* $(,)?) => {
        $crate::ocsf::present([$(($name, serde_json::Value::from($value))),*])
    };
}
use object;

pub(crate) fn event_uid(log: &str, seq: u64) -> String {
    format!("{log}#{seq}")
}

pub(crate) fn revision_uid(finding: &Finding) -> String {
    format!("{}-{}", finding.id, finding.revision)
}

/// Null if no field is present.
fn present<const N: usize>(fields: [(&str, Value); N]) -> Value {
    let fields = fields.into_iter().filter(|(_, value)| !value.is_null());
    let fields: Map<_, _> = fields.map(|(name, value)| (name.to_owned(), value)).collect();
    if fields.is_empty() { Value::Null } else { fields.into() }
}

fn classify(record: &mut Value, category: Code, class: Code, activity: (u32, &str), severity: Code) {
    let names = object! {
        "category_uid": category.0, "category_name": category.1,
        "class_uid": class.0, "class_name": class.1,
        "activity_id": activity.0, "activity_name": activity.1,
        "type_uid": 100 * class.0 + activity.0,
        "severity_id": severity.0, "severity": severity.1,
    };
    if let (Value::Object(record), Value::Object(names)) = (record, names) {
        record.extend(names);
    }
}

fn product() -> Value {
    object! { "name": PRODUCT, "vendor_name": PRODUCT, "version": env!("CARGO_PKG_VERSION") }
}

/// `email_addr` has a narrow pattern, and one address outside it would make the whole record invalid.
fn user(name: &str) -> Value {
    let is_made_of = |text: &str, others: &str| {
        !text.is_empty() && text.chars().all(|c| c.is_ascii_alphanumeric() || others.contains(c))
    };
    let fits = name.split_once('@').is_some_and(|(local, domain)| {
        is_made_of(local, "._+-'")
            && domain.contains('.')
            && domain.split('.').all(|label| is_made_of(label, "-"))
    });
    object! { "name": name, "email_addr": fits.then_some(name) }
}
