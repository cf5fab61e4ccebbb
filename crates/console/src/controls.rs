//! Controls: those in force, as the trail tells them, and blocks on their way to a node.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use hyper::StatusCode;
use jiff::Timestamp;
use keytrail_access::operator::{Action, Operator, OperatorKeys, Request};
use keytrail_access::{Controls, STOPPED_NODE_KNOWN_FOR};
use keytrail_admin::{AdminError, NodeStatus, Receipt};
use keytrail_auditor::{ControlFeed, NodeLog};
use keytrail_event::{Control, ControlAction};
use keytrail_files::Span;
use parking_lot::Mutex;
use serde::Deserialize;

use crate::failure::{Failure, Result};
use crate::visitor::Visitor;

/// For the other nodes to confirm an order, before the page says which have.
const WAIT_FOR_NODES: Duration = Duration::from_secs(2);

/// The same fold as a node's, over the verified events. It needs no node to be up.
pub(crate) struct Standing(Mutex<Fold>);

struct Fold {
    feed: ControlFeed,
    controls: Controls,
    /// By log, the ids of the controls that its node has applied.
    applied: HashMap<String, HashSet<String>>,
}

impl Standing {
    pub(crate) fn new(feed: ControlFeed) -> Self {
        Self(Mutex::new(Fold { feed, controls: Controls::default(), applied: HashMap::new() }))
    }

    /// Catches up with the store first. If it cannot, nobody gets in.
    pub(crate) fn has_revoked(&self, operator: &Operator, keys: &OperatorKeys) -> Result<bool> {
        let Fold { feed, controls, applied } = &mut *self.0.lock();
        let now = Timestamp::now();
        feed.advance_by_log(|log, control| {
            applied.entry(log.to_owned()).or_default().insert(control.id.clone());
            controls.apply(control, now);
        })?;
        controls.set_operator_keys(keys, None, None);
        Ok(controls.has_revoked(operator))
    }

    /// The nodes that are known, by the nodes' own rule, each with those of `wanted` that it has not applied.
    pub(crate) fn nodes(&self, wanted: &[Control]) -> Vec<NodeStatus> {
        let Fold { feed, controls, applied } = &*self.0.lock();
        let is_known = |log: &&NodeLog| {
            let is_long_gone =
                log.stopped && Timestamp::now().duration_since(log.last_event) > STOPPED_NODE_KNOWN_FOR;
            !is_long_gone && controls.forgotten_at(&log.name).is_none_or(|time| time < log.last_event)
        };
        let describe = |log: &NodeLog| {
            let lacks =
                |control: &&Control| applied.get(&log.name).is_none_or(|ids| !ids.contains(&control.id));
            let unconfirmed = wanted.iter().filter(lacks).map(|control| control.id.clone()).collect();
            NodeStatus { log: log.name.clone(), host: String::new(), stopped: log.stopped, unconfirmed }
        };
        feed.logs().iter().filter(is_known).map(describe).collect()
    }

    /// Which nodes have applied `control`, in a sentence.
    pub(crate) fn reach(&self, control: &Control) -> String {
        let nodes = self.nodes(std::slice::from_ref(control));
        let lagging: Vec<_> =
            nodes.iter().filter(|node| !node.unconfirmed.is_empty()).map(NodeStatus::name).collect();
        let confirmed =
            format!("Confirmed by {} of {} known nodes.", nodes.len() - lagging.len(), nodes.len());
        if lagging.is_empty() { confirmed } else { format!("{confirmed} Not by {}.", lagging.join(", ")) }
    }

    /// The trail brings the same news a second later, which is too late for the page that follows.
    fn note(&self, receipt: &Receipt) {
        let fold = &mut *self.0.lock();
        fold.controls.apply(receipt.control.clone(), Timestamp::now());
        for node in receipt.nodes.iter().filter(|node| node.unconfirmed.is_empty()) {
            fold.applied.entry(node.log.clone()).or_default().insert(receipt.control.id.clone());
        }
    }

    /// Newest first.
    pub(crate) fn in_force(&self, is_wanted: impl Fn(&Control) -> bool) -> Vec<Control> {
        let mut found: Vec<_> =
            self.0.lock().controls.in_force(Timestamp::now()).filter(|it| is_wanted(it)).cloned().collect();
        found.sort_by_key(|control| std::cmp::Reverse(control.issued));
        found
    }
}

/// A block of a user, or the end of one.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Order {
    pub(crate) action: ControlAction,
    pub(crate) target: String,
    #[serde(default)]
    pub(crate) reason: String,
    pub(crate) duration: Option<Span>,
    /// The target is an address as an event has it, and was not typed.
    #[serde(default)]
    pub(crate) exact: bool,
}

pub(crate) fn block_for(duration: Option<Span>) -> Request {
    let mut request = Request::from(Action::Block);
    request.lasts = duration.map(|span| span.0);
    // The node knows the real number.
    request.blocked_this_hour = Some(1);
    request
}

/// The node judges the analyst's own token, and records the order in their name. The console has no power.
pub(crate) fn give(
    visitor: &Visitor<'_>,
    Order { action, target, reason, duration, exact }: Order,
) -> Result<Receipt> {
    visitor.require(match action {
        ControlAction::BlockUser => block_for(duration),
        ControlAction::UnblockUser => Action::Unblock.into(),
        _ => return Err(Failure::bad_request("the actions here are block_user and unblock_user")),
    })?;
    let admin = visitor.app.admin.as_ref().ok_or_else(|| {
        Failure::new(StatusCode::NOT_IMPLEMENTED, "the console knows no key service; set auditor.admin_url")
    })?;
    let mut order = keytrail_admin::Order::new(action, &target);
    order.reason = reason;
    order.duration = duration.map(|span| span.0);
    order.is_exact = exact;
    order.wait = WAIT_FOR_NODES;
    let receipt = admin.order(visitor.token, &order).map_err(failure)?;
    if receipt.control.action == order.action {
        visitor.app.standing.note(&receipt);
    }
    Ok(receipt)
}

fn failure(error: AdminError) -> Failure {
    let (status, details) = match error {
        AdminError::Refused { status: 400, why } => {
            (StatusCode::BAD_REQUEST, format!("the key service refused: {why}"))
        }
        AdminError::Refused { status: 401 | 403, why } => {
            (StatusCode::FORBIDDEN, format!("the key service refused: {why}"))
        }
        AdminError::Refused { why, .. } => {
            (StatusCode::BAD_GATEWAY, format!("the key service refused: {why}"))
        }
        AdminError::NotKeytrail { node, .. } => (
            StatusCode::BAD_GATEWAY,
            format!("{node} is not a Keytrail admin listener; check auditor.admin_url"),
        ),
        error => (
            StatusCode::BAD_GATEWAY,
            format!("the key service did not confirm the order: {error} with `keytrail block`"),
        ),
    };
    Failure::new(status, details)
}
