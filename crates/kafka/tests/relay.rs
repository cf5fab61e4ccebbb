//! The relay against real Kafka, and against librdkafka's mock broker for errors that Kafka will not make on cue.

#![allow(clippy::unwrap_used, reason = "helpers fail their test by panicking")]

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use keytrail_event::{Body, Decision, Event, Operation};
use keytrail_journal::{Journal, Options, Reader, Signer};
use keytrail_kafka::{Relay, Settings, relayed_position};
use keytrail_testbed::{Kafka, Topic, eventually};
use rdkafka::mocking::MockCluster;
use rdkafka::types::{RDKafkaApiKey, RDKafkaRespErr};
use serde_json::json;
use tempfile::TempDir;

const FLUSH: Duration = Duration::from_secs(120);

/// A journal with its relay.
struct Source {
    journal: Arc<Journal>,
    relay: Relay,
}

impl Source {
    fn open(dir: &TempDir, settings: &Settings) -> Self {
        let journal = open_journal(dir, settings);
        Self { relay: Relay::start(Arc::clone(&journal), settings).unwrap(), journal }
    }

    fn decide(&self, count: usize) -> &Self {
        let decision = || Body::from(Decision::new(Operation::Unwrap));
        (1..count).for_each(|_| self.journal.note(decision()));
        drop(self.journal.commit_blocking(decision()).unwrap());
        self
    }

    /// Returns once the closing checkpoint is relayed too, so that nothing is on its way.
    fn await_relayed(&self) {
        eventually("the backlog to clear", || {
            let last = self.journal.status().relayed.checked_sub(1)?;
            let mut reader = self.journal.reader(last);
            let body = Event::parse(reader.next_batch().unwrap()?.events().next()?).unwrap().body;
            (matches!(body, Body::Checkpoint(_)) && self.journal.status().durable == last + 1).then_some(())
        });
    }

    fn close(self) {
        self.journal.close().unwrap();
        assert_eq!(self.relay.stop(FLUSH), 0);
    }
}

fn open_journal(dir: &TempDir, settings: &Settings) -> Arc<Journal> {
    let signer = Arc::new(Signer::from_seed("kacls.example.com", &[1; 32]).unwrap());
    let mut options = Options::default();
    (options.relayed, options.segment_bytes) = (relayed_position(dir.path(), settings).unwrap(), 64 << 10);
    Arc::new(Journal::open(dir.path(), signer, options).unwrap())
}

fn settings(brokers: &str, topic: &str) -> Settings {
    serde_json::from_value(json!({ "brokers": brokers, "topic": topic })).unwrap()
}

fn on_shared_broker() -> (TempDir, Topic, Settings) {
    let topic = Kafka::shared().fresh_topic();
    let settings = settings(Kafka::shared().brokers(), topic.name());
    (TempDir::new().unwrap(), topic, settings)
}

fn exported(dir: &TempDir) -> Vec<Vec<u8>> {
    let (mut reader, mut events) = (Reader::new(dir.path(), 0), Vec::new());
    while let Some(batch) = reader.next_batch().unwrap() {
        events.extend(batch.events().map(<[u8]>::to_vec));
    }
    events
}

fn values(topic: &Topic) -> Vec<Vec<u8>> {
    topic.records().into_iter().map(|record| record.value).collect()
}

fn without_repeats(mut values: Vec<Vec<u8>>) -> Vec<Vec<u8>> {
    let mut seen = HashSet::new();
    values.retain(|value| seen.insert(value.clone()));
    values
}

fn await_event<T>(dir: &TempDir, pick: impl Fn(Body) -> Option<T>) -> T {
    eventually("an event", || exported(dir).iter().find_map(|line| pick(Event::parse(line).unwrap().body)))
}

fn await_failure(dir: &TempDir) -> String {
    await_event(dir, |body| if let Body::DependencyFailed(it) = body { Some(it.detail) } else { None })
}

#[test]
fn a_missing_topic_is_created_and_gets_the_exact_bytes_as_cloud_events() {
    let (dir, topic, settings) = on_shared_broker();
    let source = Source::open(&dir, &settings);
    let log = source.decide(3000).journal.name().to_owned();
    source.close();

    assert_eq!(values(&topic), exported(&dir));
    let record = topic.records().remove(7);
    let time = format!("{:.6}", Event::parse(&record.value).unwrap().time);
    let headers = json!({
        "ce_specversion": "1.0", "ce_source": format!("//{log}"), "ce_id": "7", "ce_type": "keytrail.decision",
        "ce_time": time, "content-type": "application/json",
    });
    assert_eq!((record.key, json!(record.headers)), (log, headers));
}

#[test]
fn a_restart_repeats_nothing_and_keeps_its_partition_when_the_topic_grows() {
    let (dir, topic, settings) = on_shared_broker();
    topic.create(1, &[]);
    for partitions in [7, 13] {
        let source = Source::open(&dir, &settings);
        source.decide(10);
        source.close();
        topic.grow_to(partitions);
    }
    assert_eq!(values(&topic), exported(&dir));
    assert!(topic.records().iter().all(|record| record.partition == 0));
    assert_eq!(relayed_position(dir.path(), &settings).unwrap().unwrap().next, exported(&dir).len() as u64);
}

#[test]
fn somebody_elses_open_transaction_is_not_taken_for_lost_records() {
    let (dir, topic, settings) = on_shared_broker();
    topic.create(1, &[]);
    let _open = topic.hold_transaction(0);
    for _ in 0..2 {
        let source = Source::open(&dir, &settings);
        source.decide(10);
        source.close();
    }
    assert_eq!(values(&topic)[1..], exported(&dir));
}

#[test]
fn a_topic_that_was_deleted_gets_the_whole_journal_again() {
    let (dir, topic, settings) = on_shared_broker();
    let source = Source::open(&dir, &settings);
    source.decide(50);
    source.close();
    topic.delete();

    let source = Source::open(&dir, &settings);
    source.decide(50).await_relayed();
    assert_eq!(values(&topic)[..100], exported(&dir)[..100]);

    topic.delete();
    topic.create(1, &[]);
    source.decide(1);
    eventually("the first event to return", || values(&topic).contains(&exported(&dir)[0]).then_some(()));
    source.close();
    assert_eq!(HashSet::<_>::from_iter(values(&topic)), HashSet::from_iter(exported(&dir)));
}

#[test]
fn a_compacted_topic_is_refused_and_named() {
    let (dir, topic, settings) = on_shared_broker();
    topic.create(1, &[("cleanup.policy", "compact")]);
    let source = Source::open(&dir, &settings);
    assert!(await_failure(&dir).contains("cleanup.policy"));
    source.journal.close().unwrap();
    assert_eq!(source.relay.stop(Duration::ZERO), exported(&dir).len() as u64);
    assert!(topic.records().is_empty());
}

#[test]
fn a_topic_that_cannot_be_created_is_named() {
    // Kafka refuses a name that differs from another only by dots and underscores.
    let (dir, topic, _) = on_shared_broker();
    topic.create(1, &[]);
    let twin = topic.name().replace('.', "_");
    let source = Source::open(&dir, &settings(Kafka::shared().brokers(), &twin));
    assert!(await_failure(&dir).contains(&format!("{twin} is missing and could not be created")));
    source.journal.close().unwrap();
}

/// librdkafka never uses a producer again after a fatal error.
#[test]
fn after_a_fatal_error_a_new_producer_goes_on_from_the_cursor() {
    let (dir, cluster) = (TempDir::new().unwrap(), MockCluster::new(1).unwrap());
    let topic = Topic::fresh(&cluster.bootstrap_servers());
    cluster.create_topic(topic.name(), 1, 1).unwrap();
    let source = Source::open(&dir, &settings(&cluster.bootstrap_servers(), topic.name()));
    source.decide(20).await_relayed();

    let fatal = RDKafkaRespErr::RD_KAFKA_RESP_ERR_CLUSTER_AUTHORIZATION_FAILED;
    cluster.request_errors(RDKafkaApiKey::Produce, &[fatal]);
    source.decide(20);
    await_failure(&dir);
    await_event(&dir, |body| matches!(body, Body::DependencyRestored(_)).then_some(()));
    source.close();
    assert_eq!(without_repeats(values(&topic)), exported(&dir));
}

#[test]
fn properties_cannot_weaken_delivery_and_never_show_their_values() {
    let (dir, cluster) = (TempDir::new().unwrap(), MockCluster::new(1).unwrap());
    let mut settings = settings(&cluster.bootstrap_servers(), "events");
    let journal = open_journal(&dir, &settings);
    let mut start = |name: &str, value: &str| {
        settings.properties = [(name.to_owned(), value.into())].into();
        Relay::start(Arc::clone(&journal), &settings).map(drop).map_err(|error| error.to_string())
    };
    let weaker = [
        ("acks", "1"),
        ("request.required.acks", "0"),
        ("topic.acks", "0"),
        ("enable.idempotence", "false"),
        ("compression.codec", "none"),
        ("message.timeout.ms", "1000"),
    ];
    for (name, value) in weaker {
        assert!(start(name, value).unwrap_err().contains(&format!("{name} would change")));
    }
    assert_eq!(start("acks", "all"), Ok(()));
    let mistyped = start("sasl.pasword", "swordfish").unwrap_err();
    assert!(mistyped.contains("sasl.pasword") && !mistyped.contains("swordfish"), "{mistyped}");
    journal.close().unwrap();
}
