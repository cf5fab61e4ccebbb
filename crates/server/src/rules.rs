//! What decides who may have a key, and the record of each change to it.

use std::collections::BTreeSet;

use keytrail_event::{ConfigChanged, PolicyChanged, clip};
use serde::{Deserialize, Serialize};

use crate::app::App;
use crate::settings::Settings;

/// Two such lists fit an event.
const MAX_LISTED_VALUES: usize = 24;
const MAX_VALUE_BYTES: usize = 256;

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Rules {
    config: String,
    values: BTreeSet<String>,
    policy: String,
}

/// Records how these differ from what this node last ran with. Save the state afterwards.
pub(crate) fn record_changes(app: &App, settings: &Settings, policy: String) {
    let new = Rules { config: settings.digest.clone(), values: settings.values.clone(), policy };
    let Some(old) = app.state.replace_rules(new.clone()) else { return };
    if new.config != old.config {
        let (added, removed) = (only_in(&new.values, &old.values), only_in(&old.values, &new.values));
        app.journal.note(ConfigChanged { config: new.config, previous: old.config, added, removed });
    }
    if new.policy != old.policy {
        tracing::info!(policy = new.policy, "another policy is in force");
        app.journal.note(PolicyChanged { policy: new.policy, previous: old.policy });
    }
}

/// Administrators come first, so that no amount of other changes can hide one.
fn only_in(these: &BTreeSet<String>, those: &BTreeSet<String>) -> Vec<String> {
    let mut values: Vec<_> = these.difference(those).map(|value| clip(value, MAX_VALUE_BYTES)).collect();
    values.sort_by_key(|value| !value.starts_with("idp.admins:"));
    if let more @ 1.. = values.len().saturating_sub(MAX_LISTED_VALUES) {
        values.splice(MAX_LISTED_VALUES.., [format!("and {more} more")]);
    }
    values
}
