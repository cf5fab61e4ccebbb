//! Deployments as earlier versions of the formats left them: killed, with an unsigned tail and an auditor's store.

use std::fs;

use keytrail_tests::{ANN, DEK, FILE, Node, Setup};

use crate::support::*;
use crate::verified;

const BLOCKED: &str = "blocked@example.com";

fn restored(name: &str) -> Node {
    let node = Node::prepare(Setup::default());
    copy(&golden(name), node.dir());
    node
}

#[test]
fn every_event_block_and_key_is_there_after_the_next_start() {
    for name in ["v1-killed", "v2"] {
        let mut node = restored(name);
        let before = run(&node, "log export").ok();
        assert!(verified(&node, "journal")["uncovered"].is_object(), "{name} has no unsigned tail");
        node.launch();
        decide(&node, 1);
        let blob = fs::read_to_string(node.path("wrapped_key")).unwrap();
        assert_eq!(node.unwrap(ANN, FILE, blob.trim()).field("key"), DEK);
        node.refused(&node.wrap(BLOCKED, FILE), 403, "blocked");
        node.restart();
        node.stop();

        let after = run(&node, "log export").ok();
        assert!(after.starts_with(&before));
        assert_eq!(node.events_of("log.upgraded").len(), usize::from(name == "v1-killed"));
        assert!(fs::read_to_string(newest_segment(&node)).unwrap().starts_with("#keytrail-journal 2 "));
        run(&node, "log verify --key log.pub --checkpoint kept.txt --require-start --strict journal").ok();
        assert_eq!(report(&node)["summary"]["decisions"], node.events_of("decision").len());
        assert_eq!(alarms(&node), [""; 0]);
        run(&node, "auditor rebuild").ok();
        run(&node, "log verify --key auditor/log.pub --require-start auditor/journal").ok();
    }
}

#[test]
fn going_back_to_the_files_from_before_the_upgrade_gets_no_forgery_signed() {
    let mut node = restored("v1-killed");
    node.launch();
    node.stop();
    roll_back(&node, "journal", &golden("v1-killed/journal"));
    forge_write(&node, 3);
    node.launch();
    node.stop();
    assert!(!run(&node, "log export").ok().contains(VICTIM));
    assert_eq!(node.events_of("log.quarantined").len(), 1);
}

#[test]
fn an_operator_can_vouch_for_format_1_where_the_marker_cannot() {
    let mut node = restored("v1-killed");
    let before = run(&node, "log export").ok();
    // As when another node that shares the directory of keys was upgraded first.
    fs::write(node.path("keys/journal-format"), "2\n").unwrap();
    node.launch_with(&["--accept-format-1"]);
    node.stop();
    assert!(run(&node, "log export").ok().starts_with(&before));
    assert!(run(&node, "log verify --key log.pub journal").ok().contains("on trust"));
}

#[test]
fn the_golden_evidence_and_witnessed_proof_still_check() {
    let node = restored("v2");
    let keys = "--key log.pub --key auditor/log.pub --witness witness.pub";
    assert!(
        run(&node, &format!("log verify {keys} --witnessed witnessed.jsonl journal"))
            .ok()
            .contains("witnessed")
    );
    run(&node, &format!("log check-proof {keys} witnessed.proof")).ok();
}
