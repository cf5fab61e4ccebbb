//! Asks the brokers how they would keep the trail. It creates nothing and sends no record.

use std::collections::BTreeMap;
use std::time::Duration;

use parking_lot::Mutex;
use rdkafka::ClientContext;
use rdkafka::admin::ResourceSpecifier;
use rdkafka::config::RDKafkaLogLevel;
use rdkafka::error::{KafkaError, RDKafkaErrorCode};
use rdkafka::metadata::Metadata;
use rdkafka::producer::{BaseProducer, DeliveryResult, Producer, ProducerContext};

use crate::relay::RelayError;
use crate::{Settings, producer, topic};

const ASK_FOR: Duration = Duration::from_secs(5);
const HEAR_COMPLAINTS_FOR: Duration = Duration::from_millis(100);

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
    let mut config = producer::config(settings)?;
    config.remove("bootstrap.servers").remove("metadata.broker.list");
    config.create_with_context::<_, BaseProducer<_>>(LastComplaint::default())?;
    Ok(())
}

/// Connects as the relay does. The error says why no broker answered.
pub fn inspect(settings: &Settings) -> Result<Cluster, String> {
    let create = || Ok(producer::config(settings)?.create_with_context(LastComplaint::default())?);
    let client: BaseProducer<_> = create().map_err(|error: RelayError| error.to_string())?;
    let ask = |name: &str| {
        client.client().fetch_metadata(Some(name), ASK_FOR).map_err(|error| {
            client.poll(HEAR_COMPLAINTS_FOR);
            client.context().0.lock().take().unwrap_or_else(|| error.to_string())
        })
    };
    let (trail, controls) = (ask(&settings.topic)?, ask(&format!("{}.controls", settings.topic))?);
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
            settings: describe(settings, found.name(), metadata).unwrap_or_default(),
        }),
    }
}

/// `None` if the brokers will not say.
fn describe(settings: &Settings, name: &str, metadata: &Metadata) -> Option<BTreeMap<String, String>> {
    let options = topic::options().broker_id(metadata.brokers().first().map(|broker| broker.id()));
    let (admin, named) = (topic::admin(settings).ok()?, ResourceSpecifier::Topic(name));
    let asked = admin.describe_configs([&named], &options);
    let described = topic::block_on(asked).ok()?.ok()?.pop()?.ok()?;
    Some(described.entries.into_iter().filter_map(|entry| Some((entry.name, entry.value?))).collect())
}

/// A failed request says only that it timed out. The cause, such as a wrong password, arrives here.
#[derive(Default)]
struct LastComplaint(Mutex<Option<String>>);

impl ClientContext for LastComplaint {
    fn log(&self, _: RDKafkaLogLevel, _: &str, _: &str) {}

    fn error(&self, error: KafkaError, reason: &str) {
        if error.rdkafka_error_code() != Some(RDKafkaErrorCode::AllBrokersDown) {
            *self.0.lock() = Some(reason.to_owned());
        }
    }
}

impl ProducerContext for LastComplaint {
    type DeliveryOpaque = ();

    fn delivery(&self, _: &DeliveryResult<'_>, (): ()) {}
}
