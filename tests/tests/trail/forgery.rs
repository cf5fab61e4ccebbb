//! Somebody can write the journal's directory, and has no key.

use std::fs;

use keytrail_tests::{ANN, FILE, Node, Setup, eventually};
use serde_json::{Value, json};

use crate::support::*;
use crate::verified;

const BOB: &str = "bob@example.com";

#[test]
fn a_forged_write_frames_nobody_and_raises_a_finding() {
    for is_killed in [false, true] {
        let mut node = Node::start(Setup::default());
        decide(&node, 3);
        if is_killed {
            node.kill()
        } else {
            node.stop()
        }
        forge_write(&node, 120);
        run(&node, "log verify --key log.pub --strict journal").fails_with("unsigned");
        node.launch();
        node.stop();

        let evidence = node.await_event("log.quarantined");
        let file = node.path("journal").join(evidence["file"].as_str().unwrap());
        assert_eq!(fs::read_to_string(file).unwrap().matches(VICTIM).count(), 120);
        assert_eq!(verified(&node, "journal")["quarantines"], 1);
        assert!(!run(&node, "log export").ok().contains(VICTIM));
        let report = report(&node);
        assert_eq!(
            (&report["summary"]["allowed"], &report["trail"]["verdict"]),
            (&json!(3), &json!("questioned"))
        );
        assert!(!report.to_string().contains(VICTIM));
        assert_eq!(alarms(&node), ["high: A node found writes that were not its own"]);
    }
}

#[test]
fn an_auditor_that_has_read_the_forgery_goes_on_with_the_true_events() {
    let mut node = Node::prepare(Setup::default());
    let console = keytrail_testbed::Port::reserve();
    node.configure(sections(&format!("[auditor]\nlisten = '{console}'")));
    node.launch();
    decide(&node, 1);
    node.stop();
    let _auditor = start_auditor(&node);
    forge_write(&node, 5);
    eventually("the forgery to be read", || {
        run(&node, "search --unverified").ok().contains(VICTIM).then_some(())
    });
    node.launch();
    decide(&node, 20);
    eventually("the true events", || (report(&node)["summary"]["allowed"] == 21).then_some(()));
    assert!(!run(&node, "search --format jsonl").ok().contains(VICTIM));
    assert_eq!(report(&node)["tables"]["gaps"]["total"], 0);
}

#[test]
fn an_edited_snapshot_neither_lifts_a_block_nor_adds_one_in_either_format() {
    for version in [2, 1] {
        let mut node = Node::start(Setup::default());
        decide(&node, 1);
        block(&node, ANN);
        node.stop();
        let path = node.path("journal/state.json");
        let text = fs::read_to_string(&path).unwrap().replace(ANN, BOB);
        let mut edited: Value = serde_json::from_str(&text).unwrap();
        if version == 1 {
            edited["version"] = 1.into();
            edited.as_object_mut().unwrap().remove("mac");
        }
        fs::write(&path, if version == 1 { edited.to_string() } else { text }).unwrap();

        node.launch();
        eventually("a key for Bob", || (node.wrap(BOB, FILE).status == 200).then_some(()));
        node.refused(&node.wrap(ANN, FILE), 403, "blocked");
        let rejected = node.await_event("state.rebuilt")["file"].as_str().unwrap().to_owned();
        assert!(fs::read_to_string(node.path("journal").join(rejected)).unwrap().contains(BOB));
        node.restart();
        assert_eq!(node.events_of("state.rebuilt").len(), 1);
        assert_eq!(alarms(&node), ["high: A node rejected its state snapshot"]);
    }
}

#[test]
fn a_crash_and_a_change_of_the_checkpoint_key_raise_no_alarm() {
    let mut node = Node::start(Setup::default());
    decide(&node, 3);
    block(&node, BOB);
    node.kill();
    run(&node, "keys rotate --purpose checkpoint --now").ok();
    node.launch();
    decide(&node, 1);
    node.refused(&node.wrap(BOB, FILE), 403, "blocked");
    node.stop();
    run(&node, "log verify --key log.pub --strict journal").ok();
    assert_eq!((report(&node)["summary"]["allowed"].as_u64(), alarms(&node)), (Some(4), vec![]));
}

#[test]
fn a_snapshot_from_elsewhere_neither_lifts_a_block_nor_adds_one() {
    let mut node = Node::prepare(Setup::default());
    let path = node.path("journal/state.json");
    let forged = json!({
        "version": 1, "log": "x", "next": 0, "keyring_generation": 0, "wrapping_keys": [], "controls_synced": null,
        "controls": [{"id": "1", "issued": "2026-01-01T00:00:00Z", "action": "block_user", "target": ANN, "operator": BOB}],
    });
    fs::create_dir(node.path("journal")).unwrap();
    fs::write(&path, forged.to_string()).unwrap();
    node.launch();
    decide(&node, 2);
    assert!(node.await_event("state.rebuilt")["file"].is_string());
    node.stop();
    let without_block = fs::read(&path).unwrap();

    // A block is carried over to a new log, and is then on record there.
    node.launch();
    block(&node, BOB);
    node.stop();
    fs::remove_file(newest_segment(&node)).unwrap();
    node.launch();
    node.stop();
    assert_eq!((node.events_of("control.applied").len(), node.events_of("state.rebuilt").len()), (1, 0));

    fs::write(&path, without_block).unwrap();
    node.launch();
    decide(&node, 1);
    node.refused(&node.wrap(BOB, FILE), 403, "blocked");
    assert_eq!(node.await_event("state.rebuilt")["detail"], "it is of another log");
}
