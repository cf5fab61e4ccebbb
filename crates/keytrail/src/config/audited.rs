//! The configuration as the audit log records it, whatever its comments and order.
//!
//! It is built from the file and not from a list of settings, so a new setting is audited unless it is added
//! to [`NOT_AUDITED`], and its value is hidden if its type is [`Secret`].

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use keytrail_event::redact;
use keytrail_files::Secret;
use ring::digest::{SHA256, digest};
use serde::Deserialize;
use serde_json::{Value, json};
use url::Url;
use zeroize::Zeroizing;

use super::Config;

/// `[auditor]` configures another process. A node cannot say when a change to it takes effect.
const NOT_AUDITED: &[&str] = &["auditor"];

/// Settings that may differ between the nodes of one deployment. They are audited on each node, but a new
/// node's are not compared with another's.
const PER_NODE: &[&[&str]] = &[
    &["name"],
    &["listen"],
    &["admin_listen"],
    &["tls"],
    &["keys", "keyring"],
    &["keys", "root"],
    &["journal", "dir"],
    &["kafka", "properties", "client.id"],
];

/// Every librdkafka property has the type `Secret`. Those whose names end like this are known not to be one.
const PUBLIC_KAFKA_PROPERTIES: &[&str] = &[
    ".protocol",
    ".mechanism",
    ".mechanisms",
    ".username",
    ".location",
    ".verification",
    ".algorithm",
    ".ms",
    ".bytes",
    "client.id",
    ".scope",
];

const HIDDEN: &str = "(hidden)";
const MAX_CA_BYTES: u64 = 16 << 20;

#[derive(Default)]
pub(super) struct Audited {
    /// `<shared settings>-<per-node settings>`. No secret goes into it, so none can be guessed from it.
    pub(super) digest: String,
    /// Each as `key: value`.
    pub(super) values: BTreeSet<String>,
    /// The full text of the values that are shown only in part, by key.
    pub(super) secrets: BTreeMap<String, Secret>,
}

impl Audited {
    /// `ca` is the file that `outbound.ca` names. Its content decides who can pose as an issuer.
    pub(super) fn of(text: &str, ca: Option<&Path>) -> Self {
        let table: toml::Table = text.parse().unwrap_or_default();
        let mut settings: Value = table
            .iter()
            .filter(|(key, _)| !NOT_AUDITED.contains(&key.as_str()))
            .filter_map(|(key, value)| Some((key, serde_json::to_value(value).ok()?)))
            .collect();
        settings.sort_all_objects();

        let mut redactor = Redactor::default();
        for (name, value) in settings.as_object_mut().into_iter().flatten() {
            let section = json!({ name: value });
            redactor.visit(&section, name, &format!("/{name}"), value);
        }
        if let (Some(hash), Some(outbound)) = (ca.and_then(hash_file), settings["outbound"].as_object_mut()) {
            outbound.insert("ca_sha256".into(), hash.into());
        }

        let mut values = BTreeSet::new();
        list("", &settings, "", &mut values);
        let per_node: Value = PER_NODE.iter().map(|path| remove(&mut settings, path)).collect();
        let digest = format!("{}-{}", short_hash(&settings, 8), short_hash(&per_node, 3));
        let secrets = redactor.secrets.into_iter().map(|(key, text)| (key, Secret::Text(text))).collect();
        Self { digest, values, secrets }
    }
}

/// Replaces each value by what may be shown of it.
#[derive(Default)]
struct Redactor {
    is_secret: BTreeMap<String, bool>,
    secrets: BTreeMap<String, Zeroizing<String>>,
}

impl Redactor {
    /// `value` is at the JSON pointer `pointer` in `section`, and `key` is its dotted name.
    fn visit(&mut self, section: &Value, key: &str, pointer: &str, value: &mut Value) {
        let text = Zeroizing::new(match &mut *value {
            Value::Object(table) => {
                for (name, value) in table {
                    let step = name.replace('~', "~0").replace('/', "~1");
                    self.visit(section, &format!("{key}.{name}"), &format!("{pointer}/{step}"), value);
                }
                return;
            }
            Value::Array(items) => {
                for (index, item) in items.iter_mut().enumerate() {
                    self.visit(section, key, &format!("{pointer}/{index}"), item);
                }
                return;
            }
            Value::String(text) => text.clone(),
            other => other.to_string(),
        });
        let is_secret = *self
            .is_secret
            .entry(key.to_owned())
            .or_insert_with(|| !is_public_kafka_property(key) && has_secret_type(section, pointer));
        let shown = if is_secret { show_secret(key, &text) } else { show_plain(&text) };
        if shown != *text {
            self.secrets.entry(key.to_owned()).or_default().extend([text.as_str(), "\0"]);
            *value = shown.into();
        }
    }
}

/// Asks the configuration's own types: only a [`Secret`] takes `{ env = "…" }` in place of a value.
/// If the section does not load as it is, nothing can be learnt, and the value counts as secret.
fn has_secret_type(section: &Value, pointer: &str) -> bool {
    let mut probe = section.clone();
    if let Some(value) = probe.pointer_mut(pointer) {
        *value = json!({"env": "PROBE"});
    }
    Config::deserialize(&probe).is_ok() || Config::deserialize(section).is_err()
}

fn is_public_kafka_property(key: &str) -> bool {
    key.starts_with("kafka.properties.") && PUBLIC_KAFKA_PROPERTIES.iter().any(|end| key.ends_with(end))
}

/// Of all secrets, only the proxy's has a public part: where it is.
fn show_secret(key: &str, text: &str) -> String {
    let proxy = Url::parse(text).ok().filter(|url| key == "outbound.proxy" && url.has_host());
    let origin = proxy.filter(|url| url.path() == "/" && url.query().or(url.fragment()).is_none());
    origin.map_or_else(|| HIDDEN.to_owned(), |url| url.origin().ascii_serialization())
}

fn show_plain(text: &str) -> String {
    match Url::parse(text) {
        // Parsing escapes the spaces and quotes that a password may have.
        Ok(url) if url.has_host() && text.contains(['@', '?']) => redact(url.as_str()).into_owned(),
        _ => redact(text).into_owned(),
    }
}

/// `of` says which `[[idp]]` the key is in.
fn list(key: &str, value: &Value, of: &str, values: &mut BTreeSet<String>) {
    match value {
        Value::Object(table) => {
            let issuer = table.get("issuer").and_then(Value::as_str);
            let of = issuer.map(|issuer| format!(" (of {issuer})")).unwrap_or_default();
            for (name, value) in table {
                let of = if name == "issuer" { "" } else { &of };
                list(format!("{key}.{name}").trim_start_matches('.'), value, of, values);
            }
        }
        Value::Array(items) => items.iter().for_each(|item| list(key, item, of, values)),
        Value::String(text) => drop(values.insert(format!("{key}: {text}{of}"))),
        other => drop(values.insert(format!("{key}: {other}{of}"))),
    }
}

/// Takes the value at `path` out, along with any table that this leaves empty.
fn remove(settings: &mut Value, path: &[&str]) -> Option<Value> {
    let (name, rest) = path.split_first()?;
    let table = settings.as_object_mut()?;
    if rest.is_empty() {
        return table.remove(*name);
    }
    let inner = table.get_mut(*name)?;
    let removed = remove(inner, rest);
    if inner.as_object().is_some_and(|inner| inner.is_empty()) {
        table.remove(*name);
    }
    removed
}

fn short_hash(settings: &Value, bytes: usize) -> String {
    let mut settings = settings.clone();
    settings.sort_all_objects();
    hex::encode(&digest(&SHA256, settings.to_string().as_bytes()).as_ref()[..bytes])
}

/// A file that cannot be read stops the start or the reload, so it needs no record.
fn hash_file(path: &Path) -> Option<String> {
    path.metadata().ok().filter(|file| file.is_file() && file.len() <= MAX_CA_BYTES)?;
    Some(hex::encode(digest(&SHA256, &std::fs::read(path).ok()?)))
}
