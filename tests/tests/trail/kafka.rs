//! The service with real Apache Kafka, which is down, killed, frozen or locked.

use std::collections::HashSet;
use std::fs;
use std::time::Duration;

use keytrail_testbed::{Kafka, Topic};
use keytrail_tests::{ANN, DEK, FILE, Node, Setup, eventually};
use rustix::process::Signal;
use serde_json::{Value, json};

use crate::load::Load;
use crate::{assert_recorded, await_service, verified};

/// Light, as the brokers need the processor.
const PAUSE: Duration = Duration::from_millis(40);

fn start_node(brokers: &str, topic: &Topic, more: &str) -> Node {
    let sections = format!("[kafka]\nbrokers = \"{brokers}\"\ntopic = \"{}\"\n{more}", topic.name());
    Node::start(Setup { sections: &sections, ..Setup::default() })
}

fn lag(node: &Node) -> f64 {
    node.metric("keytrail_relay_lag_events")
}

/// Waits until Kafka has all that is durable now.
fn await_relayed(node: &Node) {
    let durable = || node.metric("keytrail_journal_events");
    let target = durable();
    eventually("Kafka to catch up", || (durable() - lag(node) >= target).then_some(()));
}

fn await_kafka_event(node: &Node, kind: &str) -> Value {
    eventually(kind, || node.events_of(kind).into_iter().find(|event| event["dependency"] == "kafka"))
}

fn lines(topic: &Topic) -> Vec<String> {
    topic.records().into_iter().map(|record| String::from_utf8(record.value).unwrap()).collect()
}

/// Stops the node. The topic must then be its export once repeats are dropped, and verify as it is.
/// Returns the number of repeats.
#[track_caller]
fn assert_topic_has_all(node: &mut Node, topic: &Topic) -> u64 {
    await_relayed(node);
    node.stop();
    let (dump, mut seen) = (lines(topic), HashSet::new());
    let once: Vec<_> = dump.iter().filter(|line| seen.insert(*line)).collect();
    assert_eq!(once, node.run(&["log", "export"]).ok().lines().collect::<Vec<_>>());
    fs::write(node.path("dump"), dump.join("\n")).unwrap();
    verified(node, "dump")["repeats"].as_u64().unwrap()
}

/// Ends the load, none of which may have been refused.
#[track_caller]
fn assert_all_served_and_relayed(load: Load, node: &mut Node, topic: &Topic) {
    let (released, refused) = load.finish();
    assert_eq!(refused, 0);
    assert_topic_has_all(node, topic);
    assert_recorded(node, &released);
}

#[test]
fn a_broker_that_is_down_at_the_start_and_killed_later_costs_no_key_and_no_event() {
    let mut kafka = Kafka::stopped(1);
    let topic = kafka.fresh_topic();
    let mut node = start_node(kafka.brokers(), &topic, "");
    let load = Load::start(&node, PAUSE);
    let detail = await_kafka_event(&node, "dependency.failed")["detail"].to_string();
    assert!(detail.contains(kafka.brokers()) && lag(&node) > 0.0, "{detail}");

    kafka.start_all();
    await_kafka_event(&node, "dependency.restored");
    load.await_more_keys(20);
    kafka.kill(0);
    load.await_more_keys(50);
    kafka.start_all();
    assert_all_served_and_relayed(load, &mut node, &topic);
}

#[test]
fn the_loss_of_the_leader_among_three_brokers_costs_no_key_and_no_event() {
    let mut kafka = Kafka::start(3);
    let topic = kafka.fresh_topic();
    let mut node = start_node(kafka.brokers(), &topic, "");
    await_relayed(&node);
    let load = Load::start(&node, PAUSE);
    load.await_more_keys(100);
    let leader = topic.leaders()[0];
    kafka.kill(leader);
    load.await_more_keys(100);
    assert_all_served_and_relayed(load, &mut node, &topic);
    assert_ne!(topic.leaders()[0], leader);
}

#[test]
fn a_silent_broker_holds_up_no_request_and_a_write_that_was_never_acknowledged_is_a_harmless_repeat() {
    let mut kafka = Kafka::start(1);
    let topic = kafka.fresh_topic();
    let mut node = start_node(kafka.brokers(), &topic, "");
    let wrapped_key = await_service(&node);
    await_relayed(&node);

    kafka.set_frozen(0, true);
    (0..30).for_each(|_| assert_eq!(node.unwrap(ANN, FILE, &wrapped_key).field("key"), DEK));
    await_kafka_event(&node, "dependency.failed");
    let acknowledged = node.metric("keytrail_journal_events") - lag(&node);
    assert!(lag(&node) > 0.0);

    // The broker writes what it was sent, and the service never hears of it.
    node.signal(Signal::STOP);
    kafka.set_frozen(0, false);
    eventually("the late write", || (lines(&topic).len() as f64 > acknowledged).then_some(()));
    node.kill();
    node.launch();
    assert!(assert_topic_has_all(&mut node, &topic) > 0);
}

#[test]
fn wait_for_ack_and_max_backlog_hold_keys_back_until_kafka_returns() {
    let mut kafka = Kafka::stopped(1);
    let (awaited, limited) = (kafka.fresh_topic(), kafka.fresh_topic());
    let mut waiting = start_node(kafka.brokers(), &awaited, "wait_for_ack = \"500ms\"");
    let mut counting = start_node(kafka.brokers(), &limited, "max_backlog = 20");

    let refusal = eventually("a key to be withheld", || {
        let reply = waiting.wrap(ANN, FILE);
        assert!(reply.status == 503 && reply.body["wrapped_key"].is_null());
        Some(reply).filter(|reply| waiting.decision(reply)["outcome"] == "allowed")
    });
    let withheld = waiting.await_event("release.withheld");
    assert_eq!(
        (withheld["request_id"].as_str(), &withheld["failure"]),
        (Some(refusal.request_id()), &json!("relay_behind"))
    );

    // Until Kafka has that event, nothing more is recorded as allowed.
    waiting.refused(&waiting.wrap(ANN, FILE), 503, "relay_behind");
    assert!(waiting.admin("/readyz").body.to_string().contains("wait_for_ack"));

    await_service(&counting);
    let refusal = (0..=20).map(|_| counting.wrap(ANN, FILE)).find(|reply| reply.status != 200).unwrap();
    counting.refused(&refusal, 503, "relay_behind");
    assert!(counting.admin("/readyz").body.to_string().contains("max_backlog"));

    kafka.start_all();
    await_service(&counting);
    assert_topic_has_all(&mut counting, &limited);

    // The disk dies with the node, and Kafka still knows of the key.
    let reply = eventually("a key", || Some(waiting.wrap(ANN, FILE)).filter(|reply| reply.status == 200));
    waiting.kill();
    assert!(lines(&awaited).iter().any(|line| line.contains(reply.request_id())));
}

#[test]
fn tls_with_scram_works_and_a_wrong_password_is_reported_without_being_shown() {
    const WRONG: &str = "swordfish";
    let kafka = Kafka::start_secure();
    let (brokers, properties) = kafka.secure_access();
    let start = |topic: &Topic, password: Option<&str>| {
        let line = |(name, value): &(&str, String)| {
            format!("\"{name}\" = {:?}\n", password.filter(|_| *name == "sasl.password").unwrap_or(value))
        };
        start_node(
            &brokers,
            topic,
            &format!("[kafka.properties]\n{}", properties.iter().map(line).collect::<String>()),
        )
    };
    let topic = kafka.fresh_topic();
    let (mut node, locked_out) = (start(&topic, None), start(&kafka.fresh_topic(), Some(WRONG)));
    await_service(&node);
    assert_topic_has_all(&mut node, &topic);

    await_kafka_event(&locked_out, "dependency.failed");
    let said = eventually("the cause", || {
        let said = locked_out.log() + &locked_out.run(&["log", "export"]).ok();
        said.contains("Authentication failed").then_some(said)
    });
    assert!(!said.contains(WRONG));
}

#[test]
fn the_event_of_the_largest_request_fits_the_journal_and_a_new_topic() {
    let topic = Kafka::shared().fresh_topic();
    let mut node = start_node(Kafka::shared().brokers(), &topic, "");
    await_service(&node);
    // Control characters take six bytes each in JSON.
    let padded = |length: usize| {
        let text = "\u{1}".repeat(length);
        let fields = json!({"key": DEK, "reason": text});
        node.post("wrap", &node.body(&format!("{text}@example.com"), &text, &text, &fields))
    };
    let replies = (0..20).map(|doublings| padded(16 << doublings));
    let largest = replies.take_while(|reply| reply.status != 413).last().unwrap();
    let event = node.decision(&largest);
    assert_eq!(event["truncated"], true);

    assert_topic_has_all(&mut node, &topic);
    assert!(lines(&topic).iter().all(|line| line.len() <= keytrail_event::MAX_EVENT_BYTES));
}
