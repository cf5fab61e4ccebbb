//! From key requests to a delivered alert, and `keytrail auditor backtest` on the same events.

#![allow(clippy::unwrap_used)]

use std::fs;

use keytrail_testbed::{Kafka, Port, Service};
use keytrail_tests::{ANN, Node, Setup, eventually, keytrail};
use serde_json::{Value, json};

const FILES: usize = 60;

fn drain(node: &Node) {
    for file in (0..FILES).map(|number| format!("//googleapis.com/drive/files/{number}")) {
        let wrapped_key = node.wrap(ANN, &file).field("wrapped_key");
        node.unwrap(ANN, &file, &wrapped_key).field("key");
    }
}

/// A file that is being written may end in half a line.
fn json_lines(text: &str) -> Vec<Value> {
    text.lines().filter_map(|line| serde_json::from_str(line).ok()).collect()
}

#[test]
fn a_drain_is_delivered_past_a_dead_receiver_and_through_a_crash() {
    let kafka = Kafka::shared();
    let (trail, alerts, closed) = (kafka.fresh_topic(), kafka.fresh_topic(), Port::reserve());
    let sections = format!(
        "[kafka]\nbrokers = '{}'\ntopic = '{}'\n[auditor]\nlisten = '127.0.0.1:0'\n[auditor.notify]
        chat = [{{ url = 'http://{closed}/hush-hush' }}]
        kafka = [{{ topic = '{}', format = 'keytrail' }}]
        file = [{{ path = 'out/ocsf.jsonl' }}, {{ name = 'late', path = 'late/findings.jsonl', format = 'keytrail' }}]",
        kafka.brokers(),
        trail.name(),
        alerts.name(),
    );
    let mut node = Node::start(Setup { sections: &sections, ..Setup::default() });
    fs::write(node.path("late"), "a file where the sink needs a folder").unwrap();
    let mut command = keytrail();
    command.args(["auditor", "run", "--config"]).arg(node.path("keytrail.toml"));
    let auditor = Service::start(&command, &node.path("auditor.log"));
    drain(&node);
    node.stop();

    let written = |name: &str| json_lines(&fs::read_to_string(node.path(name)).unwrap_or_default());
    eventually("every unwrap and the finding as OCSF", || {
        let records = written("out/ocsf.jsonl");
        let unwraps = records.iter().filter(|record| record["api"]["operation"] == "unwrap").count();
        (unwraps == FILES && records.iter().any(|record| record["class_uid"] == 2004)).then_some(())
    });
    let record = eventually("the finding on its topic", || alerts.records().pop());
    let finding: Value = serde_json::from_slice(&record.value).unwrap();
    assert_eq!(json!([finding["rule"], finding["email"], finding["verified"]]), json!(["burst", ANN, true]));
    eventually("chat to fail", || auditor.output().contains(&closed.to_string()).then_some(()));
    assert!(!auditor.output().contains("hush-hush"));

    drop(auditor);
    fs::remove_file(node.path("late")).unwrap();
    let _restarted = Service::start(&command, &node.path("auditor.log"));
    assert_eq!(eventually("what waited in the outbox", || written("late/findings.jsonl").pop()), finding);
    assert_eq!(json_lines(&node.run(&["auditor", "backtest", "journal"]).ok())[0]["id"], finding["id"]);
}

#[test]
fn a_backtest_takes_events_in_any_order_and_thresholds_from_a_file_of_their_own() {
    let node = Node::start(Setup::default());
    drain(&node);
    let export = node.run(&["log", "export"]).ok();
    let backwards: Vec<_> = export.lines().rev().collect();
    let files = [
        ("export.jsonl", &*export),
        ("backwards.jsonl", &backwards.join("\r\n")),
        ("torn.jsonl", "\n{\"v\":1,"),
        ("trial.toml", "[auditor.detect]\nburst.min = 61"),
        ("typo.toml", "[auditor.detect]\nburst.mim = 61"),
    ];
    files.iter().for_each(|(name, text)| fs::write(node.path(name), text).unwrap());
    fs::remove_file(node.path("keytrail.toml")).unwrap();
    let backtest = |args: &[&str]| node.run(&[&["auditor", "backtest"], args].concat());

    let printed = backtest(&["export.jsonl"]).ok();
    let findings = json_lines(&printed);
    assert_eq!(
        (findings.len(), &findings[0]["count"], &findings[0]["verified"]),
        (1, &json!(FILES), &json!(false))
    );
    assert_eq!(backtest(&["backwards.jsonl", "export.jsonl"]).ok(), printed);
    assert_eq!(backtest(&["--config", "trial.toml", "export.jsonl"]).ok(), "");
    backtest(&["--config", "typo.toml", "export.jsonl"]).fails_with("did you mean `min`");
    let partial = backtest(&["export.jsonl", "torn.jsonl"]);
    assert_eq!(partial.stdout, printed);
    partial.fails_with("torn.jsonl: line 2 is not an event");
}
