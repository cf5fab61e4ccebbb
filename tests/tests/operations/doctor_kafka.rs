//! `keytrail doctor` against real brokers.

use keytrail_testbed::AclOperation::{Describe, Read, Write};
use keytrail_testbed::{AclResource, Kafka, Port, Postgres, Topic};
use keytrail_tests::*;

use crate::support::*;

fn examine(node: &Node, brokers: &str, topic: &Topic, more: &str) -> Diagnosis {
    node.configure(sections(&format!("[kafka]\nbrokers = '{brokers}'\ntopic = '{}'\n{more}", topic.name())));
    doctor(node, "")
}

#[test]
fn a_topic_that_would_lose_events_is_found() {
    let (node, kafka) = (Node::prepare(Setup::default()), Kafka::shared());
    let missing = kafka.fresh_topic();
    examine(&node, kafka.brokers(), &missing, "").passes().says("warn topic", ".controls does not exist");
    assert!(missing.leaders().is_empty());

    let with = |settings: &[(&str, &str)]| {
        let topic = kafka.fresh_topic();
        topic.create(1, settings);
        examine(&node, kafka.brokers(), &topic, "")
    };
    with(&[("retention.ms", "-1")])
        .passes()
        .says("ok kafka", "answers")
        .says("ok compaction", "not compacted")
        .says("ok retention", "for ever")
        .says("warn replication", "Use 3 replicas");
    with(&[
        ("cleanup.policy", "compact,delete"),
        ("retention.bytes", "1000000"),
        ("max.message.bytes", "4096"),
        ("min.insync.replicas", "2"),
        ("unclean.leader.election.enable", "true"),
    ])
    .says("FAIL compaction", "cleanup.policy=delete")
    .says("warn retention", "retention.bytes=1000000")
    .says("FAIL topic", "4096 bytes")
    .says("FAIL replication", "min.insync.replicas is 2")
    .says("warn replication", "unclean");
}

#[test]
fn the_topics_that_a_node_makes_pass_until_a_broker_is_lost() {
    let (mut node, mut kafka) = (Node::prepare(Setup::default()), Kafka::start(3));
    let (topic, brokers) = (kafka.fresh_topic(), kafka.brokers().to_owned());
    examine(&node, &brokers, &topic, "");
    node.launch();
    let await_line = |words: &str| {
        let words = format!("{} has {words} replicas", topic.name());
        eventually(&words, || Some(doctor(&node, "")).filter(|it| it.0.stdout.contains(&words)))
    };
    await_ready(&node);
    await_line("3 of 3").says("ok replication", "3 of 3");
    kafka.kill(2);
    await_line("2 of 3").says("warn replication", "missing brokers");
}

#[test]
fn a_broker_that_is_away_and_a_wrong_property_are_told_apart() {
    let (node, closed) = (Node::prepare(Setup::default()), Port::reserve());
    let (brokers, topic) = (closed.to_string(), Topic::fresh(""));
    examine(&node, &brokers, &topic, "").says("FAIL kafka", "Connection refused");
    examine(&node, &brokers, &topic, "properties = { acks = 1 }").says("FAIL kafka", "remove it");
    examine(&node, &brokers, &topic, "properties = { 'sasl.pasword' = 'swordfish' }")
        .says("FAIL kafka", "sasl.pasword")
        .keeps_secret("swordfish");
}

#[test]
fn a_wrong_password_and_missing_acls_are_named_as_the_cause() {
    let (node, kafka) = (Node::prepare(Setup::default()), Kafka::start_secure());
    let (brokers, properties) = kafka.secure_access();
    let with_suffix = |suffix: &str| {
        let line = |(name, value): &(&str, String)| {
            format!("'{name}' = '{value}{}'\n", if *name == "sasl.password" { suffix } else { "" })
        };
        let section = format!("[kafka.properties]\n{}", properties.iter().map(line).collect::<String>());
        examine(&node, &brokers, &kafka.fresh_topic(), &section)
    };
    // A broker that has just started can be slower than the doctor is patient.
    eventually("a sign-in", || Some(with_suffix("")).filter(|it| it.0.code == Some(0)))
        .says("ok kafka", "answers");
    with_suffix("swordfish").says("FAIL kafka", "uthentication").keeps_secret("swordfish");

    let trail = kafka.fresh_topic();
    let controls = Topic::named(kafka.brokers(), &format!("{}.controls", trail.name()));
    let line = |(name, value): &(&str, String)| {
        format!(
            "'{name}' = '{}'\n",
            if matches!(*name, "sasl.username" | "sasl.password") { "limited" } else { value }
        )
    };
    let section = format!(
        "[kafka.properties]\n{}[auditor]\ndatabase = '{}'",
        properties.iter().map(line).collect::<String>(),
        Postgres::shared().fresh_database()
    );
    kafka.set_password("limited", "limited");
    for topic in [&trail, &controls] {
        kafka.allow("limited", AclResource::Topic(topic.name()), &[Describe]);
    }
    trail.create(1, &[]);
    controls.create(1, &[]);
    examine(&node, &brokers, &trail, &section)
        .says("FAIL acl", &format!("Read on the topic {},", trail.name()))
        .says("FAIL acl", &format!("Read on the topic {}", controls.name()))
        .says("FAIL acl", &format!("Write on the topic {}", controls.name()))
        .says("FAIL acl", "Read on the group keytrail-auditor-");

    for topic in [&trail, &controls] {
        kafka.allow("limited", AclResource::Topic(topic.name()), &[Read, Write]);
    }
    kafka.allow("limited", AclResource::GroupPrefix("keytrail-auditor-"), &[Read]);
    eventually("the ACLs", || {
        Some(examine(&node, &brokers, &trail, &section)).filter(|it| it.0.code == Some(0))
    })
    .says("ok acl", "Read on the group")
    .says("ok acl", "Write on the topic");
    assert!(trail.records().is_empty() && controls.records().is_empty());
}
