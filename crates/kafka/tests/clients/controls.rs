//! What it means that a node has caught up.

use std::time::{Duration, Instant};

use keytrail_testbed::{Topic, eventually};
use rdkafka::producer::Producer;
use serde_json::json;

use crate::support::*;

fn fill(topic: &Topic, prefix: &str, count: usize) {
    let ids: Vec<_> = (0..count).map(|number| format!("{prefix}{number}")).collect();
    topic.append_all(prefix, ids.iter().map(String::as_bytes));
}

#[test]
fn a_topic_that_is_made_again_and_refilled_past_the_position_is_read_from_its_start() {
    let kafka = KAFKA.read();
    let trail = kafka.fresh_topic();
    let topic = controls_of(&kafka, &trail);
    topic.create(1, &[]);
    fill(&topic, "old", 3);
    let (controls, _exchange) = Controls::start(&settings(&kafka, &trail, json!({})));
    assert_eq!(controls.await_caught_up(Instant::now()), 3);

    // The lock holds the exchange still, so that it never sees the topic missing or short.
    let mut held_still = controls.0.lock();
    topic.delete();
    topic.create(1, &[]);
    fill(&topic, "new", 5);
    held_still.caught_up.clear();
    drop(held_still);
    // A call that was waiting for the lock is from before.
    assert_eq!(controls.await_caught_up(Instant::now() + Duration::from_millis(200)), 8);
    eventually("the old controls to be published again", || (topic.records().len() == 8).then_some(()));
}

#[test]
fn a_node_catches_up_each_second_and_only_with_every_partition() {
    let kafka = KAFKA.read();
    let trail = kafka.fresh_topic();
    let topic = controls_of(&kafka, &trail);
    topic.create(1, &[]);
    fill(&topic, "first", 1);
    let (controls, _exchange) = Controls::start(&settings(&kafka, &trail, json!({})));
    controls.await_caught_up(Instant::now());

    let held_still = controls.0.lock();
    topic.grow_to(2);
    // A transaction's marker leaves the partition's end beyond its last record.
    topic.hold_transaction(1).commit_transaction(Duration::from_secs(30)).unwrap();
    std::thread::sleep(Duration::from_secs(3));
    drop(held_still);
    assert_eq!(controls.await_caught_up(Instant::now() + Duration::from_millis(200)), 2);

    eventually("four in a row, about a second apart", || {
        let times = &controls.0.lock().caught_up;
        times.windows(4).any(|four| (2000..4000).contains(&(four[3].0 - four[0].0).as_millis())).then_some(())
    });
}

#[test]
fn a_node_whose_own_control_is_not_acknowledged_stays_caught_up() {
    let kafka = KAFKA.read();
    let trail = kafka.fresh_topic();
    let topic = controls_of(&kafka, &trail);
    topic.create(1, &[]);
    // Its producer holds each record back for longer than the test takes.
    let (controls, _exchange) = Controls::start(&settings(&kafka, &trail, json!({"linger.ms": 200_000})));
    controls.give("held back");
    controls.await_caught_up(Instant::now());
    let since = Instant::now();
    fill(&topic, "other", 1);
    controls.await_control("other0");
    controls.await_caught_up(Instant::now());
    assert!(since.elapsed() < Duration::from_secs(18), "it waited for its own record");
    assert_eq!(topic.records().len(), 1);
}

#[test]
fn many_controls_pass_through_a_topic_that_takes_small_batches() {
    let kafka = KAFKA.read();
    let trail = kafka.fresh_topic();
    let topic = controls_of(&kafka, &trail);
    topic.create(1, &[("max.message.bytes", "65536")]);
    let (controls, _exchange) = Controls::start(&settings(&kafka, &trail, json!({"linger.ms": 100})));
    controls.0.lock().held.extend((0..400).map(|_| noise(500)));
    eventually("them all", || (topic.records().len() >= 400).then_some(()));
}
