//! Carries out an admitted call, and says how far it holds.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use hyper::StatusCode;
use jiff::Timestamp;
use keytrail_admin::{Listing, NodeStatus, Receipt};
use keytrail_event::{Body, Control, ControlAction};
use keytrail_http::Owner;
use serde_json::json;

use super::{Admitted, seen};
use crate::app::App;
use crate::reply::{self, Reply};

const LOOK_EVERY: Duration = Duration::from_millis(10);
/// A node that has not reached Kafka for longer may not know of every other node.
const CURRENT_FOR: Duration = Duration::from_secs(10);

pub(super) fn list(app: &App, shared: bool) -> Reply {
    let controls: Vec<_> = app.state.controls().in_force(Timestamp::now()).cloned().collect();
    let nodes = nodes(app, &controls.iter().map(|control| &*control.id).collect::<Vec<_>>(), shared);
    let ignored = app.ignored_controls.load(Ordering::Relaxed);
    let listing = Listing { controls, shared, synced: app.state.synced(), ignored, nodes };
    reply::json(StatusCode::OK, json!(listing).to_string())
}

pub(super) async fn enforce(app: &Arc<App>, admitted: Admitted<'_>, shared: bool) -> Reply {
    let Admitted { control, options, source, turn } = admitted;
    let lifted = app.state.controls().ended_by(&control, Timestamp::now()).map(|count| count as u64);
    // In force first, as a block must not wait for a disk. The call's own event is already there.
    app.state.apply(control.clone(), |_| {});
    if app.commit(Body::from(control.clone())).await.is_err() {
        app.journal.note(control);
        let why = "the order is in force, and may not survive a restart; give it again";
        return reply::error(StatusCode::SERVICE_UNAVAILABLE, why);
    }
    drop(turn);

    let deadline = Instant::now() + options.wait.unwrap_or_default();
    let mut receipt = Receipt { control, shared, lifted, nodes: Vec::new(), current: false, warning: None };
    if options.wait.is_some() && !options.is_exact {
        receipt.warning = spelling_warning(app, &receipt.control, source).await;
    }
    let Control { action, target, .. } = &receipt.control;
    if *action == ControlAction::ForgetNode {
        if target == app.journal.name() {
            receipt.warning = Some("that is this node's own log, and a node that runs is known again".into());
        } else if app.state.peers.lock().last_heard(target).is_none() {
            receipt.warning = Some(format!("no known node has the log {target}; check the spelling"));
        }
    }
    loop {
        let is_fresh = app.state.freshness.age().is_some_and(|age| age < CURRENT_FOR);
        receipt.current = !shared || (is_fresh && app.state.peers.lock().has_received(&receipt.control.id));
        receipt.nodes = nodes(app, &[&receipt.control.id], shared);
        if receipt.is_everywhere() || Instant::now() >= deadline || app.tasks.is_closed() {
            return reply::json(StatusCode::OK, json!(receipt).to_string());
        }
        tokio::time::sleep(LOOK_EVERY).await;
    }
}

async fn spelling_warning(app: &App, control: &Control, source: Owner) -> Option<String> {
    if control.target.is_empty() {
        return None;
    }
    let Ok(_searching) = app.lanes.searches.enter(source).await else {
        return Some("the node was too busy to look for the target in its events; check the spelling".into());
    };
    let (journal, control) = (Arc::clone(&app.journal), control.clone());
    tokio::task::spawn_blocking(move || seen::warning(&journal, &control)).await.unwrap_or_default()
}

/// Without Kafka this node is alone, whichever others it once knew.
fn nodes(app: &App, ids: &[&str], shared: bool) -> Vec<NodeStatus> {
    let controls = app.state.controls();
    let mut nodes = app.state.peers.lock().statuses(ids, &controls, Timestamp::now());
    nodes.truncate(if shared { usize::MAX } else { 1 });
    nodes
}
