//! Makes sure, before anything is sent, that the topic exists and can hold a trail.

use std::collections::BTreeMap;
use std::time::Duration;

use keytrail_journal::leaf_hash;
use rdkafka::admin::{AdminClient, AdminOptions, NewTopic, ResourceSpecifier, TopicReplication};
use rdkafka::error::RDKafkaErrorCode;
use rdkafka::metadata::Metadata;

use crate::client::{self, Context, Property};
use crate::cursor::Cursor;
use crate::producer::Producer;
use crate::relay::RelayError;
use crate::{Settings, oauth};

const TIMEOUT: Duration = Duration::from_secs(10);
const MAX_REPLICAS: usize = 3;

/// Otherwise anybody who may write could hide the rest of a partition behind an open transaction. It also decides
/// which end of a partition a producer is told, although librdkafka calls it a consumer's property.
pub(crate) const UNCOMMITTED: (&str, &str) = ("isolation.level", "read_uncommitted");

/// A topic that can be written to.
pub(crate) struct Usable {
    pub(crate) partitions: i32,
    /// Its `max.message.bytes`, if this client may read that.
    pub(crate) max_batch_bytes: Option<usize>,
}

/// `None` if the topic was missing and is now being created.
pub(crate) fn ensure(settings: &Settings, metadata: &Metadata) -> Result<Option<Usable>, String> {
    let name = &settings.topic;
    let topic = metadata.topics().first();
    match topic.and_then(|topic| topic.error()).map(RDKafkaErrorCode::from) {
        None => {
            let described = describe(settings, name, metadata);
            // Every record of a log has the same key, so compaction would keep its last event only.
            // A client that may not read the topic's settings gets the benefit of the doubt.
            if described.get("cleanup.policy").is_some_and(|policy| policy.contains("compact")) {
                return Err(format!(
                    "the topic {name} is compacted, which would erase records; set its cleanup.policy to delete"
                ));
            }
            let max_batch_bytes = described.get("max.message.bytes").and_then(|bytes| bytes.parse().ok());
            let partitions = topic.map(|topic| topic.partitions().len() as i32).filter(|&count| count > 0);
            Ok(partitions.map(|partitions| Usable { partitions, max_batch_bytes }))
        }
        Some(RDKafkaErrorCode::LeaderNotAvailable) => Ok(None),
        Some(RDKafkaErrorCode::UnknownTopicOrPartition) => {
            create(settings, metadata.brokers().len(), false).map(|()| None).map_err(|why| {
                format!("the topic {name} is missing and could not be created ({why}); create it")
            })
        }
        Some(code) => Err(format!("the topic {name} cannot be used: {code}")),
    }
}

/// The topic's settings. Empty if the brokers will not say.
pub(crate) fn describe(settings: &Settings, name: &str, metadata: &Metadata) -> BTreeMap<String, String> {
    let options = options().broker_id(metadata.brokers().first().map(|broker| broker.id()));
    let ask = || {
        let admin = admin(settings).ok()?;
        block_on(admin.describe_configs([&ResourceSpecifier::Topic(name)], &options)).ok()?.ok()?.pop()?.ok()
    };
    let entries = ask().into_iter().flat_map(|described| described.entries);
    entries.filter_map(|entry| Some((entry.name, entry.value?))).collect()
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

/// Whether the brokers would create the topic. They create nothing.
pub(crate) fn check_creation(settings: &Settings) -> Result<(), String> {
    let metadata = admin(settings)?.inner().fetch_metadata(Some(&settings.topic), TIMEOUT);
    create(settings, metadata.map_err(|error| error.to_string())?.brokers().len(), true)
}

fn create(settings: &Settings, brokers: usize, is_dry_run: bool) -> Result<(), String> {
    const CLUSTER_DEFAULT: i32 = -1;
    let replicas = brokers.clamp(1, MAX_REPLICAS);
    let in_sync = if replicas == MAX_REPLICAS { "2" } else { "1" };
    let wanted = [("cleanup.policy", "delete"), ("retention.ms", "-1"), ("min.insync.replicas", in_sync)];
    let admin = admin(settings)?;
    let refusal = |config: &[Property<'_>], is_dry_run| -> Result<_, String> {
        let mut topic =
            NewTopic::new(&settings.topic, CLUSTER_DEFAULT, TopicReplication::Fixed(replicas as i32));
        topic.config = config.to_vec();
        let results = block_on(admin.create_topics([&topic], &options().validate_only(is_dry_run)))?;
        Ok(results.map_err(|error| error.to_string())?.pop().and_then(Result::err).map(|(_, code)| code))
    };
    match refusal(&wanted, is_dry_run)? {
        None if !is_dry_run => tracing::info!(topic = settings.topic, replicas, "created the Kafka topic"),
        None | Some(RDKafkaErrorCode::TopicAlreadyExists) => {}
        Some(RDKafkaErrorCode::TopicAuthorizationFailed) => return Err("this user lacks Create on it".into()),
        // The client library drops the broker's own words, so dry runs find the setting that it objects to.
        Some(code @ (RDKafkaErrorCode::PolicyViolation | RDKafkaErrorCode::InvalidConfig)) => {
            for (name, value) in wanted {
                let others: Vec<_> = wanted.into_iter().filter(|other| other.0 != name).collect();
                if refusal(&others, true)?.is_none() {
                    return Err(format!("the cluster's topic policy refuses {name}={value}"));
                }
            }
            let wanted = wanted.map(|(name, value)| format!("{name}={value}")).join(", ");
            return Err(format!("{code}, for {replicas} replicas with {wanted}"));
        }
        Some(code) => return Err(code.to_string()),
    }
    Ok(())
}

/// For a request or two, as the library has no way to serve an admin client's events. For the same reason such
/// a client never gets a token.
fn admin(settings: &Settings) -> Result<AdminClient<Context>, String> {
    if oauth::is_used(settings) {
        return Err("topics cannot be administered under OAUTHBEARER".into());
    }
    let create = || Ok(client::create(settings, &client::config(settings, &[], &[])?, ())?);
    create().map_err(|error: RelayError| error.to_string())
}

fn options() -> AdminOptions {
    AdminOptions::new().request_timeout(Some(TIMEOUT))
}

pub(crate) fn block_on<T>(future: impl Future<Output = T>) -> Result<T, String> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    let runtime = runtime.map_err(|error| error.to_string())?;
    let output = runtime.block_on(future);
    // A name look-up that has timed out may still be running.
    runtime.shutdown_background();
    Ok(output)
}
