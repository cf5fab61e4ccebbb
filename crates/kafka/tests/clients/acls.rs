//! The least ACLs of the manual, and clusters that refuse things.

use std::time::{Duration, Instant};

use keytrail_kafka::{
    Consumer, Permission, Probe, ProbeError, Publication, Publisher, Settings, Standing, check_permission,
};
use keytrail_testbed::AclOperation::{Create, Describe, DescribeConfigs, Read, Write};
use keytrail_testbed::{AclResource, Kafka, Topic, eventually};
use serde_json::json;

use crate::support::*;

/// A user who has no ACL yet.
fn new_user(kafka: &Kafka, topic: &Topic, user: &str) -> Settings {
    kafka.set_password(user, "only-for-tests");
    let settings = settings(kafka, topic, json!({"sasl.username": user, "sasl.password": "only-for-tests"}));
    eventually("the user", || keytrail_kafka::inspect(&settings).ok());
    settings
}

fn await_answer(settings: &Settings, permission: Permission<'_>, is_allowed: bool) {
    eventually(&format!("{permission:?} to be {is_allowed}"), || {
        match check_permission(settings, permission) {
            Ok(()) => is_allowed.then_some(()),
            Err(error) => (!is_allowed && matches!(error, ProbeError::Denied)).then_some(()),
        }
    });
}

#[test]
fn each_role_works_with_exactly_its_acls() {
    let kafka = KAFKA.read();
    let trail = kafka.fresh_topic();
    let findings = kafka.fresh_topic();
    let controls = controls_of(&kafka, &trail);
    for topic in [&trail, &controls, &findings] {
        topic.create(1, &[]);
    }
    kafka.allow("node", AclResource::Topic(trail.name()), &[Read, Write]);
    kafka.allow("node", AclResource::Topic(controls.name()), &[Read, Write]);
    kafka.allow("auditor", AclResource::Topic(trail.name()), &[Read]);
    kafka.allow("auditor", AclResource::GroupPrefix("keytrail-auditor-"), &[Read]);
    kafka.allow("auditor", AclResource::Topic(findings.name()), &[Write]);
    let node = new_user(&kafka, &trail, "node");
    let auditor = new_user(&kafka, &trail, "auditor");

    let relay = Trail::start(&node, 0);
    relay.relays();
    let (first, _first) = Controls::start(&node);
    let (second, _second) = Controls::start(&node);
    first.give("block");
    second.await_control("block");
    second.await_caught_up(Instant::now());
    assert_eq!(relay.failure(), None);

    for group in [None, Some("keytrail-auditor-0123")] {
        await_record(&mut Consumer::new(&auditor, group).unwrap(), &trail, &format!("{group:?}"));
    }
    let probe = Probe::new(&auditor).unwrap();
    assert_eq!(eventually("the probe", || probe.standing(0, 0, &[]).ok()), Standing::Sound);
    let finding = Publication { key: "1".into(), value: "finding".into(), headers: Vec::new() };
    Publisher::new(&auditor, findings.name()).unwrap().publish(&[finding]).unwrap();
    assert_eq!(findings.records().len(), 1);
}

#[test]
fn each_missing_acl_is_named_and_adding_it_needs_no_restart() {
    const USER: &str = "describer";
    const GROUP: &str = "some-group";
    let kafka = KAFKA.read();
    let trail = kafka.fresh_topic();
    let controls = controls_of(&kafka, &trail);
    for topic in [&trail, &controls] {
        topic.create(1, &[]);
        kafka.allow(USER, AclResource::Topic(topic.name()), &[Describe]);
    }
    kafka.allow(USER, AclResource::GroupPrefix(GROUP), &[Describe]);
    let settings = new_user(&kafka, &trail, USER);
    let (node, _exchange) = Controls::start(&settings);
    let permissions = [Permission::Read(trail.name()), Permission::Group(GROUP), Permission::WriteControls];
    permissions.iter().for_each(|&permission| await_answer(&settings, permission, false));

    let mut consumer = Consumer::new(&settings, Some(GROUP)).unwrap();
    await_fault(&mut consumer, "may not join the group some-group");
    kafka.allow(USER, AclResource::GroupPrefix(GROUP), &[Read]);
    await_fault(&mut consumer, "may not read the topic");
    kafka.allow(USER, AclResource::Topic(trail.name()), &[Read]);
    await_record(&mut consumer, &trail, "allowed");

    assert!(node.0.lock().caught_up.is_empty());
    kafka.allow(USER, AclResource::Topic(controls.name()), &[Read, Write]);
    node.await_caught_up(Instant::now());
    permissions.iter().for_each(|&permission| await_answer(&settings, permission, true));
    assert_eq!((trail.records().len(), controls.records().len()), (1, 0));
}

#[test]
fn a_backlog_passes_through_a_topic_that_takes_small_batches() {
    let kafka = KAFKA.read();
    for (user, acls) in [("informed", &[Read, Write, DescribeConfigs][..]), ("uninformed", &[Read, Write])] {
        let topic = kafka.fresh_topic();
        topic.create(1, &[("max.message.bytes", "65536")]);
        kafka.allow(user, AclResource::Topic(topic.name()), acls);
        await_answer(&new_user(&kafka, &topic, user), Permission::Read(topic.name()), true);
        // However slowly the relay reads its journal, a batch has the time to outgrow the topic.
        let properties =
            json!({"sasl.username": user, "sasl.password": "only-for-tests", "linger.ms": "500"});
        let trail = Trail::start(&settings(&kafka, &topic, properties), 600);
        trail.relays();
        assert!(topic.records().len() > 600);
        let was_refused = trail.failure().is_some_and(|why| why.contains("too large"));
        assert_eq!(was_refused, user == "uninformed", "{user}: {:?}", trail.failure());
    }
}

#[test]
fn a_topic_that_cannot_be_created_has_its_cause_named() {
    let kafka = KAFKA.read();
    let topic = Topic::named(kafka.brokers(), "capped");
    kafka.allow("creator", AclResource::Topic("capped"), &[Describe]);
    kafka.allow("creator", AclResource::Topic("free"), &[Describe, Create]);
    let creator = new_user(&kafka, &topic, "creator");
    let refusal = check_permission(&creator, Permission::Create("capped")).unwrap_err();
    assert!(refusal.to_string().contains("lacks Create"), "{refusal}");
    check_permission(&creator, Permission::Create("free")).unwrap();

    let trail = Trail::start(&settings(&kafka, &topic, json!({})), 0);
    let why = eventually("a failure", || trail.failure());
    assert!(why.contains("policy refuses retention.ms=-1"), "{why}");
    std::thread::sleep(Duration::from_millis(200));
    assert!(topic.leaders().is_empty() && Topic::named(kafka.brokers(), "free").leaders().is_empty());
}
