//! Asks the brokers how they would keep the trail. It creates nothing and sends no record.

use std::collections::BTreeMap;
use std::time::Duration;

use rdkafka::error::RDKafkaErrorCode;
use rdkafka::metadata::Metadata;
use rdkafka::producer::{Producer, ThreadedProducer};

use crate::client::{self, Context};
use crate::relay::RelayError;
use crate::{Settings, producer, topic};

const ASK_FOR: Duration = Duration::from_secs(5);

#[non_exhaustive]
pub struct Cluster {
    pub brokers: usize,
    pub trail: TopicState,
    pub controls: TopicState,
}

pub enum TopicState {
    Missing,
    /// The broker's reason.
    Unusable(String),
    Present(TopicFacts),
}

/// The counts of replicas are those of the partition that has the fewest.
#[non_exhaustive]
pub struct TopicFacts {
    pub partitions: usize,
    pub leaderless: usize,
    pub replicas: usize,
    pub in_sync: usize,
    /// Such as `cleanup.policy`. Empty if this client may not read them.
    pub settings: BTreeMap<String, String>,
}

/// Finds the mistakes that would stop a relay's start, without a connection.
pub fn check_settings(settings: &Settings) -> Result<(), RelayError> {
    client::check(settings, producer::config(settings)?)
}

/// Connects as the relay does. The error says why no broker answered.
pub fn inspect(settings: &Settings) -> Result<Cluster, String> {
    let create = || Ok(client::create(settings, &producer::config(settings)?, ())?);
    let client: ThreadedProducer<Context> = create().map_err(|error: RelayError| error.to_string())?;
    let ask = |name: &str| {
        let metadata = client.client().fetch_metadata(Some(name), ASK_FOR);
        metadata.map_err(|error| client.context().explain(&error.to_string()))
    };
    let trail = ask(&settings.topic)?;
    let controls = ask(&settings.for_controls().topic)?;
    Ok(Cluster {
        brokers: trail.brokers().len(),
        trail: state(settings, &trail),
        controls: state(settings, &controls),
    })
}

fn state(settings: &Settings, metadata: &Metadata) -> TopicState {
    let Some(found) = metadata.topics().first() else { return TopicState::Missing };
    let partitions = found.partitions();
    match found.error().map(RDKafkaErrorCode::from) {
        Some(RDKafkaErrorCode::UnknownTopicOrPartition) => TopicState::Missing,
        Some(code) => TopicState::Unusable(code.to_string()),
        None => TopicState::Present(TopicFacts {
            partitions: partitions.len(),
            leaderless: partitions.iter().filter(|it| it.leader() < 0).count(),
            replicas: partitions.iter().map(|it| it.replicas().len()).min().unwrap_or(0),
            in_sync: partitions.iter().map(|it| it.isr().len()).min().unwrap_or(0),
            settings: topic::describe(settings, found.name(), metadata),
        }),
    }
}
