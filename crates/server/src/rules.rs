//! What a node runs with (its settings, its policy and its issuers' keys), and the record of each change.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use keytrail_access::KeySet;
use keytrail_event::{ConfigChanged, IssuerKey, KeySetChanged, PolicyChanged, clip, redact};
use keytrail_files::Secret;
use keytrail_keys::{Keyring, Purpose, State};
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use crate::app::App;
use crate::settings::Settings;

/// Two such lists fit an event.
const MAX_LISTED_VALUES: usize = 24;
const MAX_VALUE_BYTES: usize = 256;
const MAX_KEYS_PER_EVENT: usize = 24;

/// The only settings that release 0.1.0 recorded.
const FIRST_AUDITED: &[&str] = &[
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

/// Kept in the node's snapshot, so that a change while the node was down is recorded like any other.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Rules {
    config: String,
    values: BTreeSet<String>,
    policy: String,
    /// `None` in a snapshot of release 0.1.0, whose digest and values cover [`FIRST_AUDITED`] only.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    secrets: Option<SecretTags>,
    /// The keys last seen in each key set.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    key_sets: BTreeMap<String, BTreeSet<IssuerKey>>,
}

/// A MAC of each secret setting. It shows a change, and without the keyring it cannot confirm a guess.
#[derive(Clone, Serialize, Deserialize)]
struct SecretTags {
    /// The control key that made the tags.
    key_id: String,
    tags: BTreeMap<String, String>,
}

/// Records how these differ from what this node last ran with. Save the state afterwards.
pub(crate) fn record_changes(app: &App, settings: &Settings, policy: String) {
    let ring = &app.keys.load().ring;
    let old = app.state.with_rules(|rules| {
        let new = Rules {
            config: settings.digest.clone(),
            values: settings.values.clone(),
            policy: policy.clone(),
            secrets: Some(SecretTags::new(&settings.secrets, ring)),
            key_sets: rules.as_mut().map(|old| std::mem::take(&mut old.key_sets)).unwrap_or_default(),
        };
        rules.replace(new)
    });
    let Some(old) = old else { return };
    if let Some(change) = config_change(&old, settings, ring) {
        app.journal.note(change);
    }
    if policy != old.policy {
        tracing::info!(policy, "another policy is in force");
        app.journal.note(PolicyChanged { policy, previous: old.policy });
    }
}

fn config_change(old: &Rules, new: &Settings, ring: &Keyring) -> Option<ConfigChanged> {
    let old_values: BTreeSet<_> = old.values.iter().map(|value| redact(value).into_owned()).collect();
    let mut added: Vec<_> = new.values.difference(&old_values).cloned().collect();
    let removed: Vec<_> = old_values.difference(&new.values).cloned().collect();
    let has_other_digest = match &old.secrets {
        Some(tags) => {
            let is_listed = |key: &&str| added.iter().any(|value| value.starts_with(&format!("{key}: ")));
            let replaced: Vec<_> = tags.changed(&new.secrets, ring).filter(|key| !is_listed(key)).collect();
            added.extend(replaced.into_iter().map(|key| format!("{key}: (secret changed)")));
            new.digest != old.config
        }
        // After an upgrade, only what both releases record can be compared.
        None => {
            added.retain(|value| FIRST_AUDITED.contains(&value.split(['.', ':']).next().unwrap_or_default()));
            false
        }
    };
    (has_other_digest || !added.is_empty() || !removed.is_empty()).then(|| ConfigChanged {
        config: new.digest.clone(),
        previous: old.config.clone(),
        added: fit_event(added),
        removed: fit_event(removed),
    })
}

/// Administrators come first, so that no amount of other changes can hide one.
fn fit_event(values: Vec<String>) -> Vec<String> {
    let mut values: Vec<_> = values.into_iter().map(|value| clip(value, MAX_VALUE_BYTES)).collect();
    values.sort_by_key(|value| !value.starts_with("idp.admins:"));
    if let more @ 1.. = values.len().saturating_sub(MAX_LISTED_VALUES) {
        values.splice(MAX_LISTED_VALUES.., [format!("and {more} more")]);
    }
    values
}

/// Records how `keys` differ from those that this node last saw in `set`. Call it before they are used.
/// Returns whether the state needs saving. A set's first copy is remembered, and is not a change.
pub(crate) fn record_key_set(app: &App, set: &Arc<KeySet>, keys: BTreeSet<IssuerKey>) -> bool {
    let live = app.live.load();
    let all_sets: Vec<_> = live.trust.key_sets().chain(live.trust.on_demand_key_sets()).collect();
    // An issuer that is listed twice can have two sets, so each name ends with a number.
    let mut siblings = all_sets.iter().filter(|other| other.issuer() == set.issuer());
    let Some(number) = siblings.position(|other| Arc::ptr_eq(other, set)) else { return false };
    let issuer = redact(set.issuer());
    let old = app
        .state
        .with_rules(|rules| rules.as_mut()?.key_sets.insert(format!("{issuer} {number}"), keys.clone()));
    let Some(old) = old else { return true };

    let mut added = keys.difference(&old).cloned();
    let mut removed = old.difference(&keys).cloned();
    loop {
        let mut change = KeySetChanged::new(clip(&*issuer, 512));
        change.added.extend(added.by_ref().take(MAX_KEYS_PER_EVENT));
        change.removed.extend(removed.by_ref().take(MAX_KEYS_PER_EVENT));
        if change.added.is_empty() && change.removed.is_empty() {
            return keys != old;
        }
        app.journal.note(change);
    }
}

impl SecretTags {
    fn new(secrets: &BTreeMap<String, Secret>, ring: &Keyring) -> Self {
        let tag = |(key, secret): (&String, _)| {
            (key.clone(), hex::encode(ring.sign_control(&tagged_message(key, secret))))
        };
        Self { key_id: ring.active_id(Purpose::Control).to_owned(), tags: secrets.iter().map(tag).collect() }
    }

    /// The settings whose secret came, went or changed. Once the tags' key is disabled, the last is unknown.
    fn changed<'a>(
        &'a self,
        secrets: &'a BTreeMap<String, Secret>,
        ring: &Keyring,
    ) -> impl Iterator<Item = &'a str> {
        let can_verify = ring
            .keys()
            .any(|key| key.id == self.key_id && matches!(key.state, State::Active | State::Retired));
        let keys: BTreeSet<_> = self.tags.keys().chain(secrets.keys()).map(String::as_str).collect();
        keys.into_iter().filter(move |&key| match (self.tags.get(key), secrets.get(key)) {
            (Some(tag), Some(secret)) => {
                let tag = hex::decode(tag).unwrap_or_default();
                can_verify && !ring.is_signed_control(&tagged_message(key, secret), &tag)
            }
            _ => true,
        })
    }
}

/// It is not JSON, so its tag can never pass for that of a control.
fn tagged_message(key: &str, secret: &Secret) -> Zeroizing<Vec<u8>> {
    let text = secret.reveal().unwrap_or_default();
    ["keytrail setting", key, &text].join("\0").into_bytes().into()
}
