//! The auditor's commands as people run them, and several auditors on one PostgreSQL store.

#![allow(clippy::unwrap_used)]

use std::fs;
use std::time::Duration;

use keytrail_event::{Decision, Operation, Outcome};
use keytrail_testbed::{Kafka, Postgres, Service, SignedLog};
use keytrail_tests::{ANN, Node, Setup, eventually, keytrail};
use rdkafka::ClientConfig;
use rdkafka::producer::{BaseProducer, BaseRecord, Producer};
use serde_json::Value;

fn json_lines(node: &Node, args: &[&str]) -> Vec<Value> {
    let text = node.run(&[args, &["--format", "jsonl"]].concat()).ok();
    text.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

fn summary(node: &Node, args: &[&str]) -> Value {
    let report = node.run(&[&["report", "--format", "json"], args].concat()).ok();
    serde_json::from_str::<Value>(&report).unwrap()["summary"].take()
}

fn start_auditor(node: &Node) -> Service {
    let mut command = keytrail();
    command.args(["auditor", "run", "--config"]).arg(node.path("keytrail.toml"));
    Service::start(&command, &node.path("auditor.log"))
}

#[test]
fn from_a_drain_to_its_triage_with_no_auditor_section_and_no_keyring() {
    let mut node = Node::start(Setup::default());
    let file = |number| format!("//googleapis.com/drive/files/f{number}");
    for number in 0..55 {
        node.unwrap(ANN, &file(number), &node.wrap(ANN, &file(number)).field("wrapped_key")).field("key");
    }
    assert_eq!(summary(&node, &[])["allowed"], 110);

    let link = "https://docs.google.com/document/d/f7/edit";
    let opened = node.run(&["search", "--resource", link, "--operation", "unwrap", "--format", "jsonl"]).ok();
    assert_eq!(opened.lines().count(), 1);
    assert!(node.run(&["log", "export"]).ok().contains(&opened));
    let table = node.run(&["search", "--user", &ANN.to_uppercase(), "--from", "yesterday"]);
    assert!(table.stderr.contains("the first 100"));
    assert_eq!(table.ok().lines().filter(|line| line.contains(ANN)).count(), 100);

    let burst = json_lines(&node, &["auditor", "findings", "--state", "open"]).remove(0);
    node.run(&[
        "auditor",
        "triage",
        burst["id"].as_str().unwrap(),
        "--state",
        "false-positive",
        "--note",
        "A backup",
    ])
    .ok();
    // A running node would raise a finding about its missing keyring.
    node.stop();
    fs::rename(node.path("keys"), node.path("elsewhere")).unwrap();
    node.run(&["auditor", "rebuild"]).ok();
    assert_eq!(summary(&node, &[])["untriaged_findings"], 0);
    node.run(&["report", "--framework", "PCI DSS 4", "--output", "out.html"]).ok();
    assert!(fs::read_to_string(node.path("out.html")).unwrap().contains("A backup"));

    let reads = json_lines(&node, &["search", "--type", "trail.read"]);
    assert!(reads.iter().any(|read| read["query"].as_str().unwrap().contains("resource f7")));
    let key = fs::read_to_string(node.path("auditor/log.pub")).unwrap();
    node.run(&["log", "verify", "--key", key.trim(), "auditor/journal"]).ok();
}

#[test]
fn mistakes_exit_with_2_and_say_what_to_type() {
    let node = Node::prepare(Setup::default());
    for (args, advice) in [
        (&["report", "--from", "01/02/2026"][..], "2026-02-01 or 2026-01-02"),
        (&["report", "--from", "2026-03", "--to", "2026-01"], "is empty"),
        (&["report", "--framework", "gdpr"], "iso-27001"),
        (&["report", "--table", "access"], "accesses"),
        (&["search", "--zone", "Olympus"], "Europe/Paris"),
        (&["search", "--user", ANN, "--type", "log.checkpoint"], "other events apart"),
        (&["auditor", "triage", "f00", "--state", "resolved"], "auditor findings"),
        (&["auditor", "import", "keytrail.toml"], "log export"),
        (&["auditor", "import", "-"], "is empty"),
    ] {
        let output = node.run(args);
        assert!(
            output.code == Some(2) && output.stderr.contains(advice) && output.stdout.is_empty(),
            "{output:?}"
        );
    }
    assert_eq!(summary(&node, &[])["trail"], "empty");
}

#[test]
fn an_export_that_windows_saved_is_imported_and_a_rebuild_waits_for_the_auditor_to_stop() {
    let mut node = Node::start(Setup::default());
    node.wrap(ANN, "//googleapis.com/drive/files/1").field("wrapped_key");
    node.stop();
    let export = format!("\u{feff}{}", node.run(&["log", "export"]).ok().replace('\n', "\r\n"));
    fs::write(
        node.path("export.jsonl"),
        export.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>(),
    )
    .unwrap();
    fs::rename(node.path("journal"), node.path("copy")).unwrap();
    node.run(&["auditor", "import", "export.jsonl"]).ok();
    assert!(node.run(&["auditor", "import", "copy"]).stderr.starts_with("0 events newly verified"));
    assert_eq!(
        (&summary(&node, &[])["trail"], &summary(&node, &[])["allowed"]),
        (&"whole".into(), &1.into())
    );

    let mut auditor = start_auditor(&node);
    eventually("the lead", || auditor.output().contains("runs detection").then_some(()));
    assert!(node.run(&["auditor", "rebuild"]).stderr.contains("stop it"));
    auditor.signal("TERM");
    eventually("a clean stop", || auditor.has_ended().then_some(()));
    node.run(&["auditor", "rebuild"]).ok();
}

/// Each of four nodes sees Mallory open `files`, which is too few for a finding until the second time.
fn send(logs: &mut [SignedLog], files: std::ops::Range<u32>, producer: &BaseProducer, topic: &str) {
    for (partition, log) in (0..).zip(logs) {
        log.now = jiff::Timestamp::now();
        for file in files.clone() {
            let mut decision = Decision::new(Operation::Unwrap);
            (decision.outcome, decision.email) = (Outcome::Allowed, Some("mallory@example.com".into()));
            decision.resource_name = Some(format!("{partition}/{file}"));
            log.add(decision);
        }
        for line in log.sign().lines.drain(..) {
            producer.send(BaseRecord::<str, str>::to(topic).partition(partition).payload(&line)).unwrap();
        }
    }
    producer.flush(Duration::from_secs(60)).unwrap();
}

#[test]
fn when_the_leading_auditor_is_killed_mid_batch_the_other_loses_and_doubles_nothing() {
    let (kafka, postgres) = (Kafka::shared(), Postgres::shared());
    let (topic, url) = (kafka.fresh_topic(), postgres.fresh_database());
    topic.create(4, &[]);
    let (brokers, name) = (kafka.brokers(), topic.name());
    let sections = format!(
        "[kafka]\nbrokers = '{brokers}'\ntopic = '{name}'\nproperties = {{ 'session.timeout.ms' = 6000 }}
        [auditor]\nlisten = '127.0.0.1:0'\ndatabase = '{url}'\ngroup = '{name}'"
    );
    let hosts = [(); 2].map(|()| Node::prepare(Setup { sections: &sections, ..Setup::default() }));
    for host in &hosts {
        fs::write(host.path("log.pub"), SignedLog::signer(1).verifier().to_string()).unwrap();
    }
    let until =
        |sql: &str, expected: &str| eventually(sql, || (postgres.run(&url, sql) == expected).then_some(()));
    let leads = |auditor: &Service| auditor.output().contains("runs detection");
    let first = start_auditor(&hosts[0]);
    eventually("the first to lead", || leads(&first).then_some(()));
    let second = start_auditor(&hosts[1]);
    let producer: BaseProducer = ClientConfig::new().set("bootstrap.servers", brokers).create().unwrap();
    eventually("both to share the topic", || {
        let groups = producer.client().fetch_group_list(Some(name), Duration::from_secs(10)).ok()?;
        groups
            .groups()
            .iter()
            .any(|group| group.state() == "Stable" && group.members().len() == 2)
            .then_some(())
    });

    let mut logs = ["a", "b", "c", "d"].map(|suffix| SignedLog::new(suffix, 1, jiff::Timestamp::now()));
    send(&mut logs, 0..10, &producer, name);
    until("SELECT COUNT(*) FROM events WHERE type = 'decision'", "40");
    assert!(!leads(&second));
    std::thread::scope(|scope| {
        // A batch writes its tallies last, so this holds it with its events and its position written.
        let hold = "BEGIN; LOCK TABLE tallies; DO $$ BEGIN WHILE NOT EXISTS (SELECT FROM state WHERE name = 'go') \
            LOOP PERFORM pg_sleep(0.05); END LOOP; END $$; COMMIT";
        scope.spawn(|| postgres.run(&url, hold));
        let locks = "SELECT COUNT(*) FROM pg_locks WHERE relation = 'tallies'::regclass";
        until(&format!("{locks} AND mode = 'AccessExclusiveLock' AND granted"), "1");
        send(&mut logs, 10..200, &producer, name);
        until(&format!("{locks} AND NOT granted"), "1");
        drop(first);
        postgres.run(&url, "INSERT INTO state VALUES ('go', 1)");
    });

    until("SELECT rule, count FROM findings", "burst|800");
    let summary = summary(&hosts[1], &[]);
    assert_eq!((&summary["trail"], &summary["decisions"]), (&"whole".into(), &800.into()));
    assert!(leads(&second));
}
