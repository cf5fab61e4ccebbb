//! The rules about changes to the service itself. The same change on several nodes is one finding.

use std::collections::VecDeque;

use keytrail_event::{Body, KeysChanged, Started};
use serde::{Deserialize, Serialize};

use crate::incident::{Context, Incidents, Trip};
use crate::organisation::Organisation;
use crate::rules::{CONFIG_CHANGED, CONFIG_REJECTED, KEY_CHANGED, POLICY_CHANGED, POLICY_REJECTED};
use crate::words::{quoted, short};
use crate::{Rule, Severity};

const MAX_NODES: usize = 256;

#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Deployment {
    /// What each node runs with, which shows what was changed while it was down. The latest comes last.
    nodes: VecDeque<Node>,
    /// The latest change to the keyring. A new node records all earlier ones again.
    key_generation: u64,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
struct Node {
    log: String,
    config: Option<String>,
    policy: Option<String>,
    key_id: Option<String>,
}

pub(crate) fn observe(cx: &mut Context<'_>, organisation: &mut Organisation) {
    match &cx.event.body {
        // The auditor's own log starts with none of these.
        Body::Started(Started { config: None, policy: None, key_id: None, .. }) => {}
        Body::Started(started) => restarted(cx, started, organisation.edit()),
        Body::KeysChanged(change) => keys_changed(cx, change, organisation.edit()),
        Body::PolicyChanged(change) => {
            organisation.edit().deployment.update(cx, |node| node.policy = Some(change.policy.clone()));
            changed(
                cx,
                &mut organisation.incidents,
                POLICY_CHANGED,
                [Some(&change.previous), Some(&change.policy)],
            );
        }
        Body::ConfigChanged(change) => {
            organisation.edit().deployment.update(cx, |node| node.config = Some(change.config.clone()));
            let first = [("added", &change.added), ("removed", &change.removed)].into_iter().find_map(
                |(verb, values)| {
                    let among = if change.added.len() + change.removed.len() > 1 {
                        "among other things "
                    } else {
                        ""
                    };
                    Some(format!("; this {among}{verb} {}", quoted(values.first()?)))
                },
            );
            let digests = [change.previous.as_str(), &change.config];
            config_changed(cx, &mut organisation.incidents, digests, &first.unwrap_or_default());
        }
        Body::PolicyRejected(broken) => {
            rejected(cx, organisation.edit(), POLICY_REJECTED, "policy", &broken.detail)
        }
        Body::ConfigRejected(broken) => {
            rejected(cx, organisation.edit(), CONFIG_REJECTED, &broken.file, &broken.detail)
        }
        _ => {}
    }
}

fn restarted(cx: &mut Context<'_>, started: &Started, organisation: &mut Organisation) {
    let Started { config, policy, key_id, .. } = started;
    let is_new_node = !organisation.deployment.nodes.iter().any(|node| node.log == cx.event.log);
    let before = organisation.deployment.update(cx, |node| {
        (node.config, node.policy, node.key_id) = (config.clone(), policy.clone(), key_id.clone());
    });
    let Some(before) = before else { return };
    let incidents = &mut organisation.incidents;
    let digests = [&before.config, config].map(|digest| digest.as_deref().unwrap_or("none"));
    if is_other_config(digests, is_new_node) {
        config_changed(cx, incidents, digests, "");
    }
    changed(cx, incidents, POLICY_CHANGED, [before.policy.as_ref(), policy.as_ref()]);
    changed(cx, incidents, KEY_CHANGED, [before.key_id.as_ref(), key_id.as_ref()]);
}

/// A digest is `<shared settings>-<per-node settings>`, or from release 0.1.0, one part that covers fewer.
fn is_other_config([before, after]: [&str; 2], is_new_node: bool) -> bool {
    match (before.split_once('-'), after.split_once('-')) {
        // `before` is then another node's, with its own addresses and paths.
        (Some((shared_before, _)), Some((shared_after, _))) if is_new_node => shared_before != shared_after,
        // The two kinds cannot be compared. An upgraded node compares the values, and records any change.
        (Some(_), None) | (None, Some(_)) => false,
        _ => before != after,
    }
}

fn config_changed(cx: &mut Context<'_>, incidents: &mut Incidents, digests: [&str; 2], detail: &str) {
    let [before, after] = digests.map(short);
    let shared = after.split('-').next().unwrap_or_default();
    // No digest covers a secret, so the two are equal when only a secret changed.
    let span = if before == after { String::new() } else { format!(" from {before} to {after}") };
    let log = quoted(&cx.event.log);
    incidents.raise(cx, Trip::fact(CONFIG_CHANGED, shared), |_| {
        format!("{}{span}, last on {log}{detail}.", CONFIG_CHANGED.title)
    });
}

/// All that happens to one key within hours, such as being staged and then activated, is one finding.
fn keys_changed(cx: &mut Context<'_>, change: &KeysChanged, organisation: &mut Organisation) {
    let KeysChanged { generation, action, purpose, key_id, operator, .. } = change;
    let deployment = &mut organisation.deployment;
    if *generation <= deployment.key_generation {
        return;
    }
    deployment.key_generation = *generation;
    if action == "activated" && purpose.as_deref() == Some("wrapping") {
        // The nodes share one keyring.
        deployment.nodes.iter_mut().for_each(|node| node.key_id.clone_from(key_id));
    }
    let locks_data_away = matches!(action.as_str(), "disabled" | "destroyed");
    let rule =
        Rule { severity: if locks_data_away { Severity::High } else { KEY_CHANGED.severity }, ..KEY_CHANGED };
    let key = short(key_id.as_deref().unwrap_or_default());
    organisation.incidents.raise(cx, Trip::fact(rule, &key), |_| {
        let (operator, action) = (quoted(operator), short(action).replace('_', " key "));
        match purpose {
            Some(purpose) => format!("{operator} {action} the {} key {key}.", short(purpose)),
            None => format!("{operator} changed the keyring: {action}."),
        }
    });
}

fn changed(cx: &mut Context<'_>, incidents: &mut Incidents, rule: Rule, values: [Option<&String>; 2]) {
    if values[0] != values[1] {
        let [before, after] = values.map(|value| short(value.map_or("none", String::as_str)));
        let log = quoted(&cx.event.log);
        incidents.raise(cx, Trip::fact(rule, &after), |_| {
            format!("{} from {before} to {after}, last on {log}.", rule.title)
        });
    }
}

fn rejected(cx: &mut Context<'_>, organisation: &mut Organisation, rule: Rule, file: &str, detail: &str) {
    let file = short(file);
    organisation.incidents.raise(cx, Trip::fact(rule, &file), |_| {
        format!("A changed {file} file was rejected, so the old one stays in force: {}.", quoted(detail))
    });
}

impl Deployment {
    /// Returns what the event's node ran with before or, for a new node, what the latest one did.
    fn update(&mut self, cx: &Context<'_>, edit: impl FnOnce(&mut Node)) -> Option<Node> {
        let before = match self.nodes.iter().position(|node| node.log == cx.event.log) {
            Some(index) => self.nodes.remove(index),
            None => self.nodes.back().cloned(),
        };
        let mut node = Node { log: cx.event.log.clone(), ..before.clone().unwrap_or_default() };
        edit(&mut node);
        if self.nodes.len() >= MAX_NODES {
            self.nodes.pop_front();
        }
        self.nodes.push_back(node);
        before
    }
}
