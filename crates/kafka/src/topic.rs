//! Makes sure, before anything is sent, that the topic exists and can hold a trail.

use std::time::Duration;

use keytrail_journal::leaf_hash;
use rdkafka::admin::{AdminClient, AdminOptions, NewTopic, ResourceSpecifier, TopicReplication};
use rdkafka::client::DefaultClientContext;
use rdkafka::error::RDKafkaErrorCode;
use rdkafka::metadata::Metadata;

use crate::Settings;
use crate::cursor::Cursor;
use crate::producer::Producer;
use crate::relay::RelayError;

const TIMEOUT: Duration = Duration::from_secs(10);
const MAX_REPLICAS: usize = 3;

/// Otherwise anybody who may write could hide the rest of a partition behind an open transaction. It also decides
/// which end of a partition a producer is told, although librdkafka calls it a consumer's property.
pub(crate) const UNCOMMITTED: (&str, &str) = ("isolation.level", "read_uncommitted");

/// The number of partitions, or `None` if the topic was missing and is now being created.
pub(crate) fn ensure(settings: &Settings, metadata: &Metadata) -> Result<Option<i32>, String> {
    let (name, topic) = (&settings.topic, metadata.topics().first());
    match topic.and_then(|topic| topic.error()).map(RDKafkaErrorCode::from) {
        None => refuse_compaction(settings, metadata)
            .map(|()| topic.map(|topic| topic.partitions().len() as i32).filter(|&count| count > 0)),
        Some(RDKafkaErrorCode::LeaderNotAvailable) => Ok(None),
        Some(RDKafkaErrorCode::UnknownTopicOrPartition) => {
            create(settings, metadata.brokers().len()).map(|()| None).map_err(|why| {
                format!("the topic {name} is missing and could not be created ({why}); create it")
            })
        }
        Some(code) => Err(format!("the topic {name} cannot be used: {code}")),
    }
}

/// Every record of a log has the same key, so compaction would keep its last event only.
/// A client that may not read the topic's settings gets the benefit of the doubt.
fn refuse_compaction(settings: &Settings, metadata: &Metadata) -> Result<(), String> {
    let topic = ResourceSpecifier::Topic(&settings.topic);
    let options = options().broker_id(metadata.brokers().first().map(|broker| broker.id()));
    let described = block_on(admin(settings)?.describe_configs([&topic], &options))?;
    let described = described.ok().and_then(|mut topics| topics.pop()?.ok());
    match described.as_ref().and_then(|topic| topic.get("cleanup.policy")?.value.as_ref()) {
        Some(policy) if policy.contains("compact") => Err(format!(
            "the topic {} is compacted, which would erase records; set its cleanup.policy to delete",
            settings.topic
        )),
        _ => Ok(()),
    }
}

/// Where to go on: at `cursor` if its partition still has what was acknowledged, or else from the log's start.
pub(crate) fn resume(producer: &Producer, cursor: &Cursor, partitions: i32) -> Result<Cursor, String> {
    if let Some(partition) = cursor.partition.filter(|&partition| partition < partitions) {
        let watermarks = producer.client().fetch_watermarks(&cursor.topic, partition, TIMEOUT);
        let (_, end) =
            watermarks.map_err(|error| format!("partition {partition} does not answer: {error}"))?;
        if end >= cursor.end_offset {
            return Ok(cursor.clone());
        }
    }
    if cursor.next > 0 {
        tracing::warn!(
            topic = cursor.topic,
            "the topic has lost records, so the whole journal is sent again"
        );
    }
    let [a, b, ..] = leaf_hash(cursor.log.as_bytes());
    let mut start = Cursor::at_start(&cursor.log, &cursor.topic);
    start.partition = Some(i32::from(u16::from_be_bytes([a, b])) % partitions);
    Ok(start)
}

fn create(settings: &Settings, brokers: usize) -> Result<(), String> {
    const CLUSTER_DEFAULT: i32 = -1;
    let replicas = brokers.clamp(1, MAX_REPLICAS);
    let topic = NewTopic::new(&settings.topic, CLUSTER_DEFAULT, TopicReplication::Fixed(replicas as i32))
        .set("cleanup.policy", "delete")
        .set("retention.ms", "-1")
        .set("min.insync.replicas", if replicas == MAX_REPLICAS { "2" } else { "1" });
    let results = block_on(admin(settings)?.create_topics([&topic], &options()))?;
    match results.map_err(|error| error.to_string())?.pop() {
        Some(Ok(_)) => tracing::info!(topic = settings.topic, replicas, "created the Kafka topic"),
        None | Some(Err((_, RDKafkaErrorCode::TopicAlreadyExists))) => {}
        Some(Err((_, code))) => return Err(code.to_string()),
    }
    Ok(())
}

pub(crate) fn admin(settings: &Settings) -> Result<AdminClient<DefaultClientContext>, String> {
    let create = || Ok(settings.client_config()?.create()?);
    create().map_err(|error: RelayError| error.to_string())
}

pub(crate) fn options() -> AdminOptions {
    AdminOptions::new().request_timeout(Some(TIMEOUT))
}

pub(crate) fn block_on<T>(future: impl Future<Output = T>) -> Result<T, String> {
    let runtime = tokio::runtime::Builder::new_current_thread().build().map_err(|error| error.to_string())?;
    Ok(runtime.block_on(future))
}
