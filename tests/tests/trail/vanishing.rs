//! Logs that Kafka loses or hides, and what the nodes and the auditor do about it.

use std::collections::HashSet;

use keytrail_testbed::{Kafka, Port, Topic};
use keytrail_tests::{Node, eventually};

use crate::support::*;

fn kafka(topic: &Topic) -> String {
    format!("[kafka]\nbrokers = '{}'\ntopic = '{}'\n", Kafka::shared().brokers(), topic.name())
}

fn topic_of_one_partition() -> Topic {
    let topic = Kafka::shared().fresh_topic();
    topic.create(1, &[]);
    topic
}

fn recreate(topic: &Topic) {
    topic.delete();
    topic.create(1, &[]);
}

/// A node of the same deployment that lives for `decisions`.
fn short_lived(first: &Node, config: &str, decisions: usize) -> Node {
    let mut node = first.replica(sections(config));
    node.launch();
    decide(&node, decisions);
    node.stop();
    node
}

fn await_report(node: &Node, decisions: u64, verdict: &str) -> serde_json::Value {
    eventually(verdict, || {
        let report = report(node);
        (report["summary"]["allowed"] == decisions && report["trail"]["verdict"] == verdict).then_some(report)
    })
}

#[test]
fn a_log_that_expired_unread_questions_the_verdict_until_somebody_accounts_for_it() {
    let topic = topic_of_one_partition();
    let auditor = Node::prepare(sections(&kafka(&topic)));
    short_lived(&auditor, &kafka(&topic), 5);
    await_report(&auditor, 5, "whole");
    // What was read may expire.
    topic.expire();
    short_lived(&auditor, &kafka(&topic), 2);
    await_report(&auditor, 7, "whole");
    assert_eq!(alarms(&auditor), [""; 0]);

    let lost = short_lived(&auditor, &kafka(&topic), 22);
    topic.expire();
    let report = await_report(&auditor, 7, "questioned");
    assert_eq!(alarms(&auditor), ["high: Records expired before they were read"]);
    let records = lost.events().len();
    assert!(
        report["tables"]["losses"]["rows"][0]["detail"]
            .as_str()
            .unwrap()
            .contains(&format!("{records} records"))
    );

    auditor.run(&["auditor", "import", lost.path("journal").to_str().unwrap()]).ok();
    let finding = findings(&auditor).into_iter().find(|it| it["rule"] == "gap").unwrap();
    run(&auditor, &format!("auditor triage {} --state resolved", finding["id"].as_str().unwrap())).ok();
    await_report(&auditor, 29, "whole");
}

#[test]
fn a_topic_that_was_made_again_and_grew_past_the_position_is_read_from_its_start() {
    for is_running in [false, true] {
        let (topic, console) = (topic_of_one_partition(), Port::reserve());
        let auditor = Node::prepare(sections(&format!("{}[auditor]\nlisten = '{console}'", kafka(&topic))));
        let mut running = is_running.then(|| start_auditor(&auditor));
        short_lived(&auditor, &kafka(&topic), 5);
        await_report(&auditor, 5, "whole");

        running.iter_mut().for_each(|it| it.signal("STOP"));
        recreate(&topic);
        short_lived(&auditor, &kafka(&topic), 2);
        short_lived(&auditor, &kafka(&topic), 22);
        running.iter_mut().for_each(|it| it.signal("CONT"));
        await_report(&auditor, 29, "questioned");
        assert!(alarms(&auditor).contains(&"high: The topic was replaced".into()));
    }
}

#[test]
fn a_node_resends_although_another_has_refilled_its_partition() {
    for is_running in [true, false] {
        let topic = topic_of_one_partition();
        let mut idle = Node::start(sections(&kafka(&topic)));
        decide(&idle, 3);
        let has_all = |node: &Node| {
            let held: HashSet<_> = topic.records().into_iter().map(|record| record.value).collect();
            run(node, "log export").ok().lines().all(|line| held.contains(line.as_bytes())).then_some(())
        };
        eventually("the events", || has_all(&idle));

        if is_running {
            idle.signal(rustix::process::Signal::STOP)
        } else {
            idle.stop()
        }
        recreate(&topic);
        short_lived(&idle, &kafka(&topic), 40);
        if is_running {
            idle.signal(rustix::process::Signal::CONT)
        } else {
            idle.launch()
        }
        // Its next event lands beyond its old place, which must not hide the loss.
        decide(&idle, 1);
        eventually("the resend", || has_all(&idle));

        idle.stop();
        let dump: Vec<_> = topic.records().into_iter().map(|record| record.value).collect();
        std::fs::write(idle.path("dump"), dump.join(&b'\n')).unwrap();
        run(&idle, "log verify --key log.pub --require-start dump").ok();
    }
}

#[test]
fn a_node_that_is_asked_directly_cannot_be_hidden() {
    let topic = topic_of_one_partition();
    let mut shown = Node::prepare(sections(&kafka(&topic)));
    let elsewhere = topic_of_one_partition();
    let mut hidden = shown.replica(sections(&kafka(&elsewhere)));
    let auditor = |nodes: &[&Node]| {
        let urls: Vec<_> = nodes.iter().map(|node| format!("http://{}", node.admin_port)).collect();
        format!("{}[auditor]\nnodes = {urls:?}", kafka(&topic))
    };
    shown.configure(sections(&auditor(&[&shown])));
    shown.launch();
    decide(&shown, 3);
    let whole = await_report(&shown, 3, "whole");
    assert!(whole["trail"]["statement"].as_str().unwrap().contains("covers the 1 configured node"));

    hidden.launch();
    decide(&hidden, 4);
    hidden.await_event("log.checkpoint");
    shown.configure(sections(&format!("{}\nsilence = '2s'", auditor(&[&shown, &hidden]))));
    let questioned = await_report(&shown, 3, "questioned");
    assert!(
        questioned["tables"]["nodes"]["rows"][1]["detail"].as_str().unwrap().contains("have not arrived")
    );
    eventually("the finding", || {
        alarms(&shown).contains(&"high: A node's events have not arrived".into()).then_some(())
    });

    // A node that cannot be asked is not covered either, whatever has arrived.
    hidden.stop();
    shown.run(&["auditor", "import", hidden.path("journal").to_str().unwrap()]).ok();
    let node = &await_report(&shown, 7, "questioned")["tables"]["nodes"]["rows"][1];
    assert!(node["detail"].as_str().unwrap().contains("cannot be asked"), "{node}");
}

#[test]
fn a_lost_nodes_last_events_are_named_for_what_they_are() {
    let mut node = Node::start(sections("[auditor]\nsilence = '1s'"));
    decide(&node, 2);
    node.stop();
    // Each is what a topic holds of a node that was lost before its next checkpoint.
    let export = run(&node, "log export").ok();
    let newborn = export.lines().next().unwrap().replacen('/', "/0", 1);
    node.launch();
    node.stop();
    let restarted = run(&node, "log export").ok();
    let lost =
        restarted.lines().take(export.lines().count() + 1).chain([&*newborn]).collect::<Vec<_>>().join("\n");
    std::fs::write(node.path("lost"), lost).unwrap();
    std::fs::remove_dir_all(node.path("journal")).unwrap();
    run(&node, "auditor import lost").ok();

    let alarms = eventually("the findings", || Some(alarms(&node)).filter(|alarms| alarms.len() == 2));
    assert_eq!(
        alarms,
        ["medium: A log ended before its first checkpoint", "medium: A log's last events were never signed"]
    );
}
