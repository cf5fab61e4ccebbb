//! The audit trail of the real binary: its commands, and its promise under faults of disks and brokers.

#![allow(clippy::unwrap_used, clippy::panic, reason = "helpers fail their test by panicking")]

mod commands;
mod disk;
mod forgery;
mod kafka;
mod load;
mod stopping;
mod support;
mod upgrade;
mod vanishing;
mod witnesses;

use std::collections::HashSet;

use keytrail_tests::{ANN, FILE, Node, eventually};
use serde_json::Value;

/// Waits until the node releases keys, which takes its issuers' key sets. Gives a wrapped key.
fn await_service(node: &Node) -> String {
    eventually("a key", || node.wrap(ANN, FILE).body["wrapped_key"].as_str().map(str::to_owned))
}

/// Demands that `path` verifies from event 0, and gives the report on its one log.
#[track_caller]
fn verified(node: &Node, path: &str) -> Value {
    let report = node.run(&["log", "verify", "--key", "log.pub", "--require-start", "--json", path]).ok();
    let mut report: Value = serde_json::from_str(&report).unwrap();
    assert_eq!(report["logs"].as_array().unwrap().len(), 1);
    report["logs"][0].take()
}

/// The promise: the request of each key that was released is on record, in a log that verifies.
#[track_caller]
fn assert_recorded(node: &Node, released: &[String]) {
    let decisions = node.events_of("decision");
    let allowed = decisions.iter().filter(|event| event["outcome"] == "allowed");
    let allowed: HashSet<_> = allowed.map(|event| event["request_id"].as_str().unwrap()).collect();
    let unrecorded: Vec<_> = released.iter().filter(|id| !allowed.contains(id.as_str())).collect();
    assert!(!released.is_empty() && unrecorded.is_empty(), "keys left without a record: {unrecorded:?}");
    verified(node, "journal");
}
