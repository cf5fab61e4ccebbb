//! Waits for the cluster to recover, and asks it what it holds, through its commands and APIs only.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{array, thread};

use keytrail_tests::{FILE, eventually};
use serde_json::Value;

use crate::clients::Client;
use crate::history::{Audit, Decision, Evidence, Finding, Loss, Scope};
use crate::operators;
use crate::rig::{AUDITOR, NODES, Rig, Target};

/// No operator blocks these users, or [`FILE`], which the first blob belongs to.
const PROBE: &str = "probe@example.com";
const READER: &str = "reader@example.com";
/// After this long, the checker gets the cluster as it is, and says what is wrong.
const SETTLE_WITHIN: Duration = Duration::from_secs(120);

/// With no fault left and no help, every node must release keys, exchange controls and reach the auditor again.
pub(crate) fn await_recovery(rig: &Rig) {
    let target = rig.target();
    let (began, mut client) = (target.recorder.now(), Client::new(&target));
    let nobody = Scope::User("nobody@example.com".into());
    eventually("every node to confirm a control", || {
        let receipt = operators::impose(&target, fastrand::usize(..NODES), &nobody, Some(SETTLE_WITHIN))?;
        (receipt.is_everywhere() && receipt.nodes.len() == NODES).then_some(())
    });
    if target.recorder.history().blobs.is_empty() {
        eventually("the first blob", || client.wrap(0, PROBE, FILE).key);
    }
    let mut release = |node| {
        let call = client.unwrap(node, PROBE, 0);
        call.key.map(|_| call.request_id)
    };
    let released: Vec<_> =
        (0..NODES).map(|node| eventually(&format!("a key from node {node}"), || release(node))).collect();
    eventually("the auditor to verify a new key from every node", || {
        let found = audit_command(rig, &format!("search --user {PROBE} --outcome allowed --format jsonl"));
        released.iter().all(|id| found.contains(id)).then_some(())
    });
    let now = target.recorder.now();
    target.recorder.history().recoveries.push(began..now);
    target.recorder.narrate(format_args!("recovered in {:.1?}", now - began));
}

/// The clients and the operators must have stopped.
pub(crate) fn collect(rig: &mut Rig) -> Evidence {
    let target = rig.target();
    let controls = settled_controls(&target);
    let settled = target.recorder.now();
    lift_all(&target);
    open_every_blob(&target);
    await_recovery(rig);
    assert!(!rig.auditor.as_mut().unwrap().has_ended(), "the auditor has ended by itself");

    // A stop signs the end of each log. With no node running, nothing changes between two questions.
    rig.hosts[..NODES].iter_mut().for_each(|node| node.stop());
    let journals: Vec<_> = rig.hosts[..NODES].iter().flat_map(|node| node.events()).collect();
    let journaled = journals.iter().filter(|it| it["type"] == "decision").map(|it| decision(&target, it));
    let (audit, report) = ask_auditor(rig);
    for node in &rig.hosts[..NODES] {
        node.run(&["log", "verify", "--key", rig.custodian.path("log.pub").to_str().unwrap(), "journal"])
            .ok();
        rig.hosts[AUDITOR].run(&["auditor", "import", node.path("journal").to_str().unwrap()]).ok();
    }
    let time = |value: &Value| value.as_str().map(|it| target.recorder.time_of(it.parse().unwrap()));
    let finding = |it: Value| Finding {
        rule: text(&it["rule"]),
        title: text(&it["title"]),
        summary: text(&it["summary"]),
        time: time(&it["time"]).unwrap(),
    };
    let loss = |it: &Value| Loss {
        kind: text(&it["type"]),
        time: time(&it["since"]).unwrap_or_default()..time(&it["until"]).unwrap(),
    };
    Evidence {
        journaled: journaled.collect(),
        audit,
        audit_after_import: ask_auditor(rig).0,
        controls,
        settled,
        findings: lines(&audit_command(rig, "auditor findings --format jsonl")).map(finding).collect(),
        losses: rows(&report, "losses").map(loss).collect(),
    }
}

fn settled_controls(target: &Target) -> [BTreeSet<String>; NODES] {
    let deadline = Instant::now() + SETTLE_WITHIN;
    eventually("the controls", || {
        let held: [BTreeSet<_>; NODES] = array::from_fn(|node| {
            let controls = eventually("a listing", || operators::list(target, node)).controls;
            controls.into_iter().filter(|it| it.until.is_none()).map(|it| it.id).collect()
        });
        (held.iter().all(|ids| *ids == held[0]) || Instant::now() > deadline).then_some(held)
    })
}

fn lift_all(target: &Target) {
    let scopes: BTreeSet<_> = target.recorder.history().orders.iter().map(|it| it.scope.clone()).collect();
    for scope in scopes {
        eventually("a lift", || operators::lift(target, NODES - 1, &scope).filter(|it| it.is_everywhere()));
    }
}

fn open_every_blob(target: &Arc<Target>) {
    let blobs = target.recorder.history().blobs.len();
    thread::scope(|scope| {
        for node in 0..NODES {
            let mut client = Client::new(target);
            scope.spawn(move || {
                for blob in 0..blobs {
                    // On a busy machine a node can fail closed for a moment.
                    let deadline = Instant::now() + SETTLE_WITHIN;
                    while client.unwrap(node, READER, blob).key.is_none() {
                        if Instant::now() > deadline {
                            return;
                        }
                        thread::sleep(Duration::from_millis(200));
                    }
                }
            });
        }
    });
}

fn ask_auditor(rig: &Rig) -> (Audit, Value) {
    let target = rig.target();
    // The report comes first: what the search lacks was missing then too.
    let report = audit_command(rig, "report --format json --from 2020-01-01");
    let report: Value = serde_json::from_str(&report).unwrap();
    let seq = |value: &Value| value.as_u64().unwrap();
    let gap = |it: &Value| (node_of(&target, it), seq(&it["first_seq"])..seq(&it["last_seq"]) + 1);
    let gaps = rows(&report, "gaps").map(gap).collect();
    let verified = audit_command(rig, "search --format jsonl");
    (Audit { verified: lines(&verified).map(|it| decision(&target, &it)).collect(), gaps }, report)
}

fn audit_command(rig: &Rig, args: &str) -> String {
    rig.hosts[AUDITOR].run(&args.split(' ').collect::<Vec<_>>()).ok()
}

fn decision(target: &Target, event: &Value) -> Decision {
    let cause = || text(event.get("denial").unwrap_or(&event["failure"]));
    Decision {
        node: node_of(target, event),
        seq: event["seq"].as_u64().unwrap(),
        request_id: text(&event["request_id"]),
        operation: text(&event["operation"]),
        user: text(&event["email"]),
        resource: text(&event["resource_name"]),
        cause: (event["outcome"] != "allowed").then(cause),
    }
}

fn node_of(target: &Target, object: &Value) -> usize {
    let node = target.logs.iter().position(|log| object["log"] == **log);
    node.unwrap_or_else(|| panic!("not of a node's log: {object}"))
}

fn rows<'a>(report: &'a Value, table: &str) -> impl Iterator<Item = &'a Value> {
    report["tables"][table]["rows"].as_array().into_iter().flatten()
}

fn lines(text: &str) -> impl Iterator<Item = Value> {
    text.lines().map(|line| serde_json::from_str(line).unwrap())
}

fn text(value: &Value) -> String {
    value.as_str().unwrap_or_default().to_owned()
}
