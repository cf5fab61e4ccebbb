//! The broker, and stand-ins for the parts of a node that use it.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use keytrail_event::{Body, Decision, Event, Operation};
use keytrail_journal::{Journal, Options, Signer};
use keytrail_kafka::{Consumer, ControlExchange, Relay, Replica, Settings};
use keytrail_testbed::{Kafka, Topic, eventually};
use parking_lot::{Mutex, RwLock};
use serde_json::{Map, Value, json};
use tempfile::TempDir;

/// The test that restarts it takes the write lock.
pub(crate) static KAFKA: LazyLock<RwLock<Kafka>> = LazyLock::new(|| Kafka::start_with_topic_policy().into());

/// For the secure listener, with `changes` to the properties of the user who may do anything.
pub(crate) fn settings(kafka: &Kafka, topic: &Topic, changes: Value) -> Settings {
    let (brokers, properties) = kafka.secure_access();
    let mut properties: Map<_, _> =
        properties.into_iter().map(|(name, value)| (name.into(), value.into())).collect();
    properties.extend(changes.as_object().unwrap().clone());
    serde_json::from_value(json!({"brokers": brokers, "topic": topic.name(), "properties": properties}))
        .unwrap()
}

pub(crate) fn controls_of(kafka: &Kafka, trail: &Topic) -> Topic {
    Topic::named(kafka.brokers(), &format!("{}.controls", trail.name()))
}

/// A node's controls. A record is its own id.
#[derive(Clone, Default)]
pub(crate) struct Controls(pub(crate) Arc<Mutex<State>>);

#[derive(Default)]
pub(crate) struct State {
    pub(crate) held: BTreeSet<String>,
    /// When it was told that it had caught up, and how many controls it had then.
    pub(crate) caught_up: Vec<(Instant, usize)>,
}

impl Controls {
    pub(crate) fn start(settings: &Settings) -> (Self, ControlExchange) {
        let controls = Self::default();
        (controls.clone(), ControlExchange::start(settings, controls).unwrap())
    }

    pub(crate) fn give(&self, id: &str) {
        self.0.lock().held.insert(id.into());
    }

    pub(crate) fn await_control(&self, id: &str) {
        eventually(id, || self.0.lock().held.contains(id).then_some(()));
    }

    /// How many controls it had when it first caught up after `time`.
    pub(crate) fn await_caught_up(&self, time: Instant) -> usize {
        eventually("catching up", || self.0.lock().caught_up.iter().find(|it| it.0 > time).map(|it| it.1))
    }
}

impl Replica for Controls {
    fn receive(&self, record: &[u8]) -> Option<String> {
        let id = String::from_utf8(record.into()).unwrap();
        self.give(&id);
        Some(id)
    }

    fn missing_from(&self, carried: &HashSet<String>) -> Vec<(String, Vec<u8>)> {
        let state = self.0.lock();
        state
            .held
            .iter()
            .filter(|id| !carried.contains(*id))
            .map(|id| (id.clone(), id.clone().into()))
            .collect()
    }

    fn version(&self) -> u64 {
        self.0.lock().held.len() as u64
    }

    fn keys_version(&self) -> u64 {
        0
    }

    fn caught_up(&self) {
        let mut state = self.0.lock();
        let count = state.held.len();
        state.caught_up.push((Instant::now(), count));
    }
}

/// A journal and its relay.
pub(crate) struct Trail {
    pub(crate) journal: Arc<Journal>,
    _relay: Relay,
    _dir: TempDir,
}

impl Trail {
    /// The relay finds `backlog` events that hardly compress.
    pub(crate) fn start(settings: &Settings, backlog: usize) -> Self {
        let dir = TempDir::new().unwrap();
        let signer = Arc::new(Signer::from_seed("kacls.example.com", &[1; 32]).unwrap());
        let journal = Arc::new(Journal::open(dir.path(), signer, Options::default()).unwrap());
        for _ in 0..backlog {
            let mut decision = Decision::new(Operation::Unwrap);
            decision.reason = Some(noise(1000));
            journal.note(decision);
        }
        commit(&journal);
        Self { _relay: Relay::start(Arc::clone(&journal), settings).unwrap(), journal, _dir: dir }
    }

    /// Adds an event, and waits until Kafka has acknowledged it.
    pub(crate) fn relays(&self) {
        commit(&self.journal);
        let durable = self.journal.status().durable;
        eventually("the relay", || (self.journal.status().relayed >= durable).then_some(()));
    }

    /// The cause in the first `dependency.failed`.
    pub(crate) fn failure(&self) -> Option<String> {
        let mut reader = self.journal.reader(0);
        while let Some(batch) = reader.next_batch().unwrap() {
            for line in batch.events() {
                if let Body::DependencyFailed(failed) = Event::parse(line).unwrap().body {
                    return Some(failed.detail);
                }
            }
        }
        None
    }
}

fn commit(journal: &Journal) {
    drop(journal.commit_blocking(Body::from(Decision::new(Operation::Unwrap))).unwrap());
}

pub(crate) fn noise(length: usize) -> String {
    std::iter::repeat_with(fastrand::alphanumeric).take(length).collect()
}

pub(crate) fn poll(consumer: &mut Consumer) -> Vec<Vec<u8>> {
    consumer.poll(HashMap::new(), Duration::from_millis(100)).unwrap().records
}

pub(crate) fn await_record(consumer: &mut Consumer, topic: &Topic, value: &str) {
    topic.append("test", value.as_bytes());
    eventually(value, || poll(consumer).contains(&value.into()).then_some(()));
    eventually("the fault to end", || {
        poll(consumer);
        consumer.fault().is_none().then_some(())
    });
}

pub(crate) fn await_fault(consumer: &mut Consumer, words: &str) -> String {
    eventually(words, || {
        poll(consumer);
        consumer.fault().filter(|why| why.contains(words)).map(Into::into)
    })
}
