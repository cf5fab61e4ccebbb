//! The settings that decide who may have a key, whatever their comments and order.

use std::collections::BTreeSet;

use ring::digest::{SHA256, digest};
use serde_json::Value;
use url::Url;

/// No section that can hold a secret is among them, as events show their values.
const DECISIVE: &[&str] = &[
    "url",
    "owner_domains",
    "cors_origins",
    "proxies",
    "policy",
    "two_person_rule",
    "google",
    "idp",
    "migration",
    "networks",
    "key_sets",
    "limits",
];

#[derive(Default)]
pub(super) struct Decisive {
    pub(super) digest: String,
    /// Each as `key: value`.
    pub(super) values: BTreeSet<String>,
}

impl Decisive {
    pub(super) fn of(text: &str) -> Self {
        let table: toml::Table = text.parse().unwrap_or_default();
        let mut settings: Value = DECISIVE
            .iter()
            .filter_map(|&key| Some((key, serde_json::to_value(table.get(key)?).ok()?)))
            .collect();
        settings.sort_all_objects();
        let mut values = BTreeSet::new();
        list("", &settings, "", &mut values);
        Self { digest: hex::encode(&digest(&SHA256, settings.to_string().as_bytes()).as_ref()[..8]), values }
    }
}

/// `of` says which `[[idp]]` the key is in.
fn list(key: &str, value: &Value, of: &str, values: &mut BTreeSet<String>) {
    match value {
        Value::Object(table) => {
            let issuer = table.get("issuer").and_then(Value::as_str);
            let of = issuer.map(|issuer| format!(" (of {})", shown(issuer))).unwrap_or_default();
            for (name, value) in table {
                let of = if name == "issuer" { "" } else { &of };
                list(format!("{key}.{name}").trim_start_matches('.'), value, of, values);
            }
        }
        Value::Array(items) => items.iter().for_each(|item| list(key, item, of, values)),
        Value::String(text) => drop(values.insert(format!("{key}: {}{of}", shown(text)))),
        other => drop(values.insert(format!("{key}: {other}{of}"))),
    }
}

/// A URL can carry credentials before its host and after its path.
fn shown(text: &str) -> String {
    match Url::parse(text) {
        Ok(url) if url.has_host() && text.contains(['@', '?']) => {
            url.origin().ascii_serialization() + url.path()
        }
        _ => text.to_owned(),
    }
}
