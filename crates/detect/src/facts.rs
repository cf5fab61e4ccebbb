//! The rules that one event is enough to trip.

use std::collections::VecDeque;

use keytrail_event::{Body, Cause, Decision, Operation, Outcome};
use serde::{Deserialize, Serialize};

use crate::incident::{Context, Incidents, Progress, Trip};
use crate::organisation::Organisation;
use crate::rules::{
    CONFIG_CHANGED, KEY_CHANGED, MIGRATION_IN, MIGRATION_OUT, POLICY_CHANGED, POLICY_REJECTED,
    PRIVILEGED_EXPORT, PRIVILEGED_IMPORT, PRIVILEGED_REFUSED, TOKEN_FORGERY, WRONG_KACLS_URL,
};
use crate::words::{amount, quoted, short};
use crate::{Rule, Severity};

const MAX_NODES: usize = 256;

/// What each node last ran with. The latest comes last.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct Nodes(VecDeque<Node>);

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
struct Node {
    log: String,
    config: Option<String>,
    policy: Option<String>,
    key_id: Option<String>,
}

/// Keys that moved between services. These findings are about the peer, whoever asked.
pub(crate) fn migration(cx: &mut Context<'_>, decision: &Decision, organisation: &mut Organisation) -> bool {
    let (rule, verb) = match (&decision.outcome, &decision.operation) {
        (Outcome::Allowed, Operation::Rewrap) => (MIGRATION_IN, "This service took"),
        (Outcome::Allowed, Operation::PrivilegedUnwrap) if decision.peer.is_some() => {
            (MIGRATION_OUT, "This service released")
        }
        _ => return false,
    };
    let peer = quoted(decision.peer.as_deref().unwrap_or("another key service"));
    let direction = if rule == MIGRATION_IN { "from" } else { "to" };
    organisation.edit().incidents.raise(cx, Trip::fact(rule, &peer), |Progress { finding, .. }| {
        format!("{verb} {} {direction} {peer}.", amount(finding, "key"))
    });
    true
}

pub(crate) fn privileged_call(cx: &mut Context<'_>, decision: &Decision, incidents: &mut Incidents) {
    let is_export =
        matches!(decision.operation, Operation::PrivilegedUnwrap | Operation::PrivilegedPrivateKeyDecrypt);
    let (rule, verb, noun) = match (&decision.outcome, &decision.denial) {
        (Outcome::Allowed, _) if is_export => (PRIVILEGED_EXPORT, "exported", "key"),
        (Outcome::Allowed, _) => (PRIVILEGED_IMPORT, "imported", "key"),
        (Outcome::Denied, cause) if cx.email.is_some() || *cause == Some(Cause::PeerNotPermitted) => {
            (PRIVILEGED_REFUSED, "was refused", "time")
        }
        _ => return,
    };
    let who = quoted(cx.email.unwrap_or("A caller"));
    let target =
        decision.resource_name.as_deref().map(|name| format!(" on {}", quoted(name))).unwrap_or_default();
    incidents.raise(cx, Trip::fact(rule, ""), |Progress { finding, .. }| {
        let (amount, method) = (amount(finding, noun), &decision.operation);
        format!("{who} {verb} {amount} as an administrator, last with {method}{target}.")
    });
}

/// A relay in front of the service shows in everybody's requests, so all of them share one finding.
pub(crate) fn wrong_kacls_url(cx: &mut Context<'_>, organisation: &mut Organisation) {
    let holder = cx.email.map(|email| format!(", last for {}", quoted(email))).unwrap_or_default();
    organisation.edit().incidents.raise(
        cx,
        Trip::fact(WRONG_KACLS_URL, ""),
        |Progress { finding, .. }| {
            let amount = amount(finding, "time");
            format!(
                "A token that Google issued for another key service's URL was presented {amount}{holder}."
            )
        },
    );
}

/// Whom a forged token names is left out: anyone can write anything there.
pub(crate) fn token_forgery(cx: &mut Context<'_>, incidents: &mut Incidents) {
    let source = cx.ip.map(|ip| format!(", last from {ip}")).unwrap_or_default();
    let (severity, beside) = match cx.email {
        Some(email) => (Severity::High, format!(" beside a genuine token of {}", quoted(email))),
        None => (TOKEN_FORGERY.severity, String::new()),
    };
    incidents.raise(
        cx,
        Trip::fact(Rule { severity, ..TOKEN_FORGERY }, ""),
        |Progress { finding, .. }| {
            format!(
                "A token with a false signature was presented{beside} {}{source}.",
                amount(finding, "time")
            )
        },
    );
}

/// Events of the service's own life. The same change on several nodes is one finding.
pub(crate) fn service_event(cx: &mut Context<'_>, organisation: &mut Organisation) {
    match &cx.event.body {
        // The auditor's own log starts with none of these.
        Body::Started(started)
            if started.config.is_some() || started.key_id.is_some() || started.policy.is_some() =>
        {
            let Organisation { nodes, incidents, .. } = organisation.edit();
            let (config, policy, key_id) =
                (started.config.clone(), started.policy.clone(), started.key_id.clone());
            let now = Node { log: cx.event.log.clone(), config, policy, key_id };
            if let Some(before) = nodes.take(&now.log) {
                changed(cx, incidents, CONFIG_CHANGED, before.config.as_deref(), now.config.as_deref());
                changed(cx, incidents, POLICY_CHANGED, before.policy.as_deref(), now.policy.as_deref());
                changed(cx, incidents, KEY_CHANGED, before.key_id.as_deref(), now.key_id.as_deref());
            }
            nodes.put(now);
        }
        Body::PolicyChanged(change) => {
            let Organisation { nodes, incidents, .. } = organisation.edit();
            if let Some(node) = nodes.take(&cx.event.log) {
                nodes.put(Node { log: cx.event.log.clone(), policy: Some(change.policy.clone()), ..node });
            }
            changed(cx, incidents, POLICY_CHANGED, Some(&change.previous), Some(&change.policy));
        }
        Body::PolicyRejected(rejected) => {
            organisation.edit().incidents.raise(cx, Trip::fact(POLICY_REJECTED, ""), |_| {
                let (policy, detail) = (short(&rejected.policy), quoted(&rejected.detail));
                format!("A broken policy file was rejected, so policy {policy} stays in force: {detail}.")
            });
        }
        _ => {}
    }
}

fn changed(
    cx: &mut Context<'_>,
    incidents: &mut Incidents,
    rule: Rule,
    before: Option<&str>,
    after: Option<&str>,
) {
    if before == after {
        return;
    }
    let [before, after] = [before, after].map(|value| short(value.unwrap_or("none")));
    let log = quoted(&cx.event.log);
    incidents.raise(cx, Trip::fact(rule, &format!("{before} {after}")), |Progress { finding, .. }| {
        let others = match finding.count {
            ..=1 => String::new(),
            count => format!(" ({count} times on all nodes together)"),
        };
        format!("{} from {before} to {after} on {log}{others}.", rule.title)
    });
}

impl Nodes {
    /// What this node ran with or, for a new node, what the latest one did.
    fn take(&mut self, log: &str) -> Option<Node> {
        match self.0.iter().position(|node| node.log == log) {
            Some(index) => self.0.remove(index),
            None => self.0.back().cloned(),
        }
    }

    fn put(&mut self, node: Node) {
        if self.0.len() >= MAX_NODES {
            self.0.pop_front();
        }
        self.0.push_back(node);
    }
}
