//! Sends batches of records to a topic other than the trail's, and waits until Kafka has them.

use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rdkafka::ClientContext;
use rdkafka::config::RDKafkaLogLevel;
use rdkafka::error::{KafkaError, RDKafkaErrorCode};
use rdkafka::message::{DeliveryResult, Header, OwnedHeaders};
use rdkafka::producer::{BaseProducer, BaseRecord, Producer, ProducerContext};

use crate::{RelayError, Settings, topic};

const ASK_FOR: Duration = Duration::from_secs(5);
const SEND_FOR: Duration = Duration::from_secs(20);
const TICK: Duration = Duration::from_millis(2);

/// A producer for one topic, which it creates if it is missing.
pub struct Publisher {
    /// The `[kafka]` section, with this publisher's topic.
    settings: Settings,
    /// `None` before the first batch and after a failure, which may have left records in its queue.
    producer: Option<BaseProducer<Receipts>>,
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
struct Receipts(Mutex<Heard>);

#[derive(Default)]
struct Heard {
    acknowledged: usize,
    refusal: Option<KafkaError>,
    /// The last trouble that librdkafka is retrying by itself.
    complaint: Option<String>,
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
        let mut settings = settings.clone();
        settings.topic = topic.into();
        let publisher = Self { settings, producer: None };
        publisher.create_producer()?;
        Ok(publisher)
    }

    /// Returns once every in-sync replica has every record, or fails within a minute.
    /// After a failure, some of the records may be on the topic.
    pub fn publish(&mut self, records: &[Publication]) -> Result<(), PublishError> {
        let producer = self.producer.take().map_or_else(|| self.connect(), Ok)?;
        *producer.context().0.lock() = Heard::default();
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
            producer.poll(TICK);
            let heard = producer.context().0.lock();
            if let Some(error) = &heard.refusal {
                return Err(refused(error));
            } else if heard.acknowledged >= records.len() {
                break;
            } else if Instant::now() >= deadline {
                return Err(heard.explain("Kafka acknowledges nothing"));
            }
        }
        self.producer = Some(producer);
        Ok(())
    }

    fn connect(&self) -> Result<BaseProducer<Receipts>, PublishError> {
        let (producer, Settings { brokers, topic, .. }) = (self.create_producer()?, &self.settings);
        let deadline = Instant::now() + ASK_FOR;
        while Instant::now() < deadline {
            let Ok(metadata) = producer.client().fetch_metadata(Some(topic), ASK_FOR) else {
                producer.poll(TICK);
                return Err(producer.context().0.lock().explain(&format!("no broker answers at {brokers}")));
            };
            if topic::ensure(&self.settings, &metadata).map_err(PublishError::Unavailable)?.is_some() {
                return Ok(producer);
            }
            std::thread::sleep(Duration::from_millis(50));
        }
        Err(PublishError::Unavailable(format!("the topic {topic} is not ready")))
    }

    fn create_producer(&self) -> Result<BaseProducer<Receipts>, PublishError> {
        let create = || {
            let mut config = self.settings.client_config()?;
            config.set("enable.idempotence", "true").set("acks", "all").set("compression.type", "zstd");
            config.set("allow.auto.create.topics", "false").set("delivery.report.only.error", "false");
            Ok(config.create_with_context(Receipts::default())?)
        };
        create().map_err(|error: RelayError| PublishError::Settings(error.to_string()))
    }
}

fn refused(error: &KafkaError) -> PublishError {
    match error.rdkafka_error_code() {
        Some(RDKafkaErrorCode::MessageSizeTooLarge) => PublishError::TooLarge,
        _ => PublishError::Unavailable(format!("a record was not accepted: {error}")),
    }
}

impl Heard {
    fn explain(&self, symptom: &str) -> PublishError {
        let cause = self.complaint.as_ref().map(|cause| format!(": {cause}")).unwrap_or_default();
        PublishError::Unavailable(format!("{symptom}{cause}"))
    }
}

impl ClientContext for Receipts {
    fn log(&self, _: RDKafkaLogLevel, facility: &str, message: &str) {
        tracing::debug!(facility, message, "librdkafka");
    }

    fn error(&self, _: KafkaError, reason: &str) {
        // The first error tells the most.
        self.0.lock().complaint.get_or_insert_with(|| reason.to_owned());
    }
}

impl ProducerContext for Receipts {
    type DeliveryOpaque = ();

    fn delivery(&self, result: &DeliveryResult<'_>, (): ()) {
        let mut heard = self.0.lock();
        match result {
            Ok(_) => heard.acknowledged += 1,
            Err((error, _)) => _ = heard.refusal.get_or_insert_with(|| error.clone()),
        }
    }
}
