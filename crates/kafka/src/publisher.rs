//! Sends batches of records to a topic other than the trail's, and waits until Kafka has them.

use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rdkafka::ClientConfig;
use rdkafka::error::{KafkaError, RDKafkaErrorCode};
use rdkafka::message::{DeliveryResult, Header, OwnedHeaders};
use rdkafka::producer::{BaseRecord, Producer, ProducerContext, ThreadedProducer};

use crate::client::{self, Context, Property};
use crate::{RelayError, Settings, topic};

const ASK_FOR: Duration = Duration::from_secs(5);
const SEND_FOR: Duration = Duration::from_secs(20);
const TICK: Duration = Duration::from_millis(2);

const FIXED: [Property<'_>; 5] = [
    ("enable.idempotence", "true"),
    ("acks", "all"),
    ("compression.type", "zstd"),
    ("allow.auto.create.topics", "false"),
    ("delivery.report.only.error", "false"),
];

/// Its own thread serves its events, also between batches.
type Client = ThreadedProducer<Context<Receipts>>;

/// A producer for one topic, which it creates if it is missing.
pub struct Publisher {
    /// The `[kafka]` section, with this publisher's topic.
    settings: Settings,
    /// `None` before the first batch and after a failure, which may have left records in its queue.
    producer: Option<Client>,
}

#[derive(Clone, Debug)]
pub struct Publication {
    /// Records with one key stay in order.
    pub key: String,
    pub value: Vec<u8>,
    pub headers: Vec<(&'static str, String)>,
}

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum PublishError {
    #[error("{0}")]
    Settings(String),
    #[error("a record is larger than the topic allows; raise its max.message.bytes")]
    TooLarge,
    #[error("{0}")]
    Unavailable(String),
}

#[derive(Default)]
pub(crate) struct Receipts(Mutex<Heard>);

#[derive(Default)]
struct Heard {
    acknowledged: usize,
    refusal: Option<KafkaError>,
}

impl Publisher {
    /// Checks the settings, and does not wait for a broker.
    pub fn new(settings: &Settings, topic: &str) -> Result<Self, PublishError> {
        let is_legal = |c: char| c.is_ascii_alphanumeric() || matches!(c, '.' | '_' | '-');
        if !(1..=249).contains(&topic.len()) || !topic.chars().all(is_legal) {
            let problem = format!("{topic:?} is not a topic's name; use letters, digits, '.', '_' and '-'");
            return Err(PublishError::Settings(problem));
        }
        if topic == settings.topic {
            return Err(PublishError::Settings(format!("the topic {topic} holds the trail; name another")));
        }
        let publisher = Self { settings: settings.for_topic(topic), producer: None };
        client::check(settings, publisher.config()?).map_err(mistake)?;
        Ok(publisher)
    }

    /// Returns once every in-sync replica has every record, or fails within a minute.
    /// After a failure, some of the records may be on the topic.
    pub fn publish(&mut self, records: &[Publication]) -> Result<(), PublishError> {
        let kept = self.producer.take().filter(|producer| producer.context().sign_in_failure().is_none());
        let producer = kept.map_or_else(|| self.connect(), Ok)?;
        let context = producer.context();
        *context.role.0.lock() = Heard::default();
        for Publication { key, value, headers } in records {
            let add = |all: OwnedHeaders, (key, value): &(&str, String)| {
                all.insert(Header { key, value: Some(value) })
            };
            let record = BaseRecord::to(&self.settings.topic).key(key).payload(value);
            let record = record.headers(headers.iter().fold(OwnedHeaders::new(), add));
            producer.send(record).map_err(|(error, _)| refused(&error))?;
        }
        let deadline = Instant::now() + SEND_FOR;
        loop {
            if let Some(outcome) = context.role.outcome(records.len()) {
                outcome.map_err(|error| refused(&error))?;
                break;
            } else if Instant::now() >= deadline || context.sign_in_failure().is_some() {
                return Err(PublishError::Unavailable(context.explain("Kafka acknowledges nothing")));
            }
            std::thread::sleep(TICK);
        }
        context.clear_errors();
        self.producer = Some(producer);
        Ok(())
    }

    /// Creates the topic if it is missing now.
    pub(crate) fn ensure_topic(&mut self) -> Result<(), PublishError> {
        self.producer = Some(self.connect()?);
        Ok(())
    }

    fn connect(&self) -> Result<Client, PublishError> {
        let Settings { brokers, topic, .. } = &self.settings;
        let producer: Client =
            client::create(&self.settings, &self.config()?, Receipts::default()).map_err(mistake)?;
        let deadline = Instant::now() + ASK_FOR;
        while Instant::now() < deadline {
            let Ok(metadata) = producer.client().fetch_metadata(Some(topic), ASK_FOR) else {
                let why = producer.context().explain(&format!("no broker answers at {brokers}"));
                return Err(PublishError::Unavailable(why));
            };
            if topic::ensure(&self.settings, &metadata).map_err(PublishError::Unavailable)?.is_some() {
                return Ok(producer);
            }
            std::thread::sleep(Duration::from_millis(50));
        }
        Err(PublishError::Unavailable(format!("the topic {topic} is not ready")))
    }

    fn config(&self) -> Result<ClientConfig, PublishError> {
        client::config(&self.settings, &[], &FIXED).map_err(mistake)
    }
}

fn mistake(error: impl Into<RelayError>) -> PublishError {
    PublishError::Settings(error.into().to_string())
}

fn refused(error: &KafkaError) -> PublishError {
    match error.rdkafka_error_code() {
        Some(RDKafkaErrorCode::MessageSizeTooLarge) => PublishError::TooLarge,
        _ => PublishError::Unavailable(format!("a record was not accepted: {error}")),
    }
}

impl Receipts {
    /// `None` until `count` records are acknowledged or one is refused.
    pub(crate) fn outcome(&self, count: usize) -> Option<Result<(), KafkaError>> {
        let heard = self.0.lock();
        heard.refusal.clone().map(Err).or((heard.acknowledged >= count).then_some(Ok(())))
    }
}

impl ProducerContext for Context<Receipts> {
    type DeliveryOpaque = ();

    fn delivery(&self, result: &DeliveryResult<'_>, (): ()) {
        let mut heard = self.role.0.lock();
        match result {
            Ok(_) => heard.acknowledged += 1,
            Err((error, _)) => _ = heard.refusal.get_or_insert_with(|| error.clone()),
        }
    }
}
