//! How soon others hear: Kafka of a decision, a receiver of a finding, another node of a control.

use std::collections::HashSet;
use std::path::Path;
use std::time::{Duration, Instant};
use std::{fs, iter, thread};

use anyhow::{Context, Result, anyhow, ensure};
use jiff::Timestamp;
use keytrail_event::Envelope;
use keytrail_testbed::{Kafka, Service, Topic};
use keytrail_tests::{ADMIN, DEK, FILE, Reply, eventually, keytrail};
use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::message::BorrowedMessage;
use rdkafka::{ClientConfig, Message, Offset, TopicPartitionList};
use serde_json::{Value, json};

use crate::load::{Plan, Times};
use crate::rig::{Features, Rig};
use crate::workload::{Documents, email};

const DRAINS: usize = 100;
/// Enough for a `burst` finding.
const FILES_A_DRAIN: usize = 60;
const DECISIONS_A_SECOND: f64 = 500.0;
const CONTROLS: usize = 100;
const PATIENCE: Duration = Duration::from_secs(90);
const LOOK_EVERY: Duration = Duration::from_millis(2);
const AUDITOR: &str = "[auditor]\nlisten = '127.0.0.1:0'\n\
    [auditor.notify]\nfile = [{ path = 'findings.jsonl', format = 'keytrail' }]";

/// Both are timed from the `time` of the decision, which is taken before its sync.
pub(crate) fn decisions(rig: &Rig) -> Result<()> {
    let owners = (0..DRAINS * FILES_A_DRAIN).map(|file| file / FILES_A_DRAIN).collect();
    let (drains, topic) = (Documents::create(&rig.first, owners)?.unwraps(), Kafka::shared().fresh_topic());
    topic.create(1, &[]);
    let mut subject =
        rig.start(Features { relay_to: Some(&topic), sections: AUDITOR, ..Features::default() })?;
    let mut command = keytrail();
    command.args(["auditor", "run", "--config"]).arg(subject.node.path("keytrail.toml"));
    let _auditor = Service::start(&command, &subject.node.path("auditor.log"));
    let has_started =
        || subject.node.run(&["search", "--type", "service.started"]).stdout.contains("service.started");
    eventually("the auditor to follow the topic", || has_started().then_some(()));

    let (consumer, findings) = (follow(&topic)?, subject.node.path("findings.jsonl"));
    thread::scope(|scope| {
        let in_kafka = scope.spawn(move || time_records(&consumer));
        let found = scope.spawn(|| time_findings(&findings));
        subject.load(Plan::once(&drains).at(DECISIONS_A_SECOND), &drains)?;
        for (name, watcher) in [("a consumer of the topic", in_kafka), ("a delivered finding", found)] {
            println!(
                "  from a decision to {name}: {}",
                watcher.join().map_err(|_| anyhow!("a watcher died"))??
            );
        }
        anyhow::Ok(())
    })?;
    subject.finish().map(drop)
}

/// From sending a block to one node until the other refuses that user.
pub(crate) fn controls(rig: &Rig) -> Result<()> {
    let topic = Kafka::shared().fresh_topic();
    let features = Features { relay_to: Some(&topic), ..Features::default() };
    let (told, other) = (rig.start(features)?.node, rig.start(features)?.node);
    let token = told.run(&["token", "mint", "--role", "responder", "--subject", ADMIN]).ok();
    let (url, mut times) = (format!("http://{}/admin/v1/controls", told.admin_port), Times::default());
    for user in (0..CONTROLS).map(email) {
        let wrap = other.body(&user, "writer", FILE, &json!({"key": DEK}));
        ensure!(other.try_post("wrap", &wrap)?.status == 200, "{user} is refused before the block");
        // So that blocks fall anywhere in the nodes' polling.
        thread::sleep(Duration::from_millis(fastrand::u64(..100)));
        let (order, started) = (json!({"action": "block_user", "target": user}), Instant::now());
        let reply = Reply::to(told.http.post(&url).bearer_auth(token.trim()).json(&order))?;
        ensure!(reply.status == 200, "the block was not taken: {}", reply.body);
        while other.try_post("wrap", &wrap)?.status != 403 {
            ensure!(started.elapsed() < PATIENCE, "the block of {user} did not arrive");
            thread::sleep(LOOK_EVERY);
        }
        times.add(started.elapsed());
    }
    println!("  from a block on one node to a refusal on another: {times}");
    Ok(())
}

fn follow(topic: &Topic) -> Result<BaseConsumer> {
    let mut config = ClientConfig::new();
    config.set("bootstrap.servers", Kafka::shared().brokers()).set("group.id", "benchmark");
    let (consumer, mut partitions): (BaseConsumer, _) = (config.create()?, TopicPartitionList::new());
    partitions.add_partition_offset(topic.name(), 0, Offset::Beginning)?;
    consumer.assign(&partitions)?;
    next_record(&consumer).context("the node's start is not in the topic")?;
    Ok(consumer)
}

/// A poll also comes back empty after one of librdkafka's own events.
fn next_record(consumer: &BaseConsumer) -> Result<BorrowedMessage<'_>> {
    let deadline = Instant::now() + PATIENCE;
    let mut polls = iter::from_fn(|| Some(consumer.poll(deadline.checked_duration_since(Instant::now())?)));
    Ok(polls.find_map(|polled| polled).context("nothing came")??)
}

fn time_records(consumer: &BaseConsumer) -> Result<Times> {
    let mut times = Times::default();
    while times.count() < DRAINS * FILES_A_DRAIN {
        let record = next_record(consumer).context("decisions are missing from the topic")?;
        let event = Envelope::parse(record.payload().unwrap_or_default())?;
        if event.kind == "decision" {
            times.add(age(event.timestamp()?));
        }
    }
    Ok(times)
}

fn time_findings(path: &Path) -> Result<Times> {
    let (started, mut read_bytes) = (Instant::now(), 0);
    let (mut people, mut times) = (HashSet::new(), Times::default());
    while people.len() < DRAINS {
        ensure!(started.elapsed() < PATIENCE, "only {} of {DRAINS} drains were found", people.len());
        thread::sleep(LOOK_EVERY);
        let text = fs::read(path).unwrap_or_default();
        for line in text[read_bytes..].split_inclusive(|&byte| byte == b'\n').filter(|it| it.ends_with(b"\n"))
        {
            read_bytes += line.len();
            let finding: Value = serde_json::from_slice(line)?;
            if finding["rule"] == "burst" && people.insert(finding["email"].to_string()) {
                times.add(age(finding["time"].as_str().unwrap_or_default().parse()?));
            }
        }
    }
    Ok(times)
}

fn age(time: Timestamp) -> Duration {
    Timestamp::now().duration_since(time).unsigned_abs()
}
