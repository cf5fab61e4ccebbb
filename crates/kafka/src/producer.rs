//! One librdkafka producer: its settings, its records, and what Kafka has acknowledged of them.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use keytrail_event::{Envelope, MAX_EVENT_BYTES};
use keytrail_journal::Journal;
use parking_lot::Mutex;
use rdkafka::client::Client;
use rdkafka::error::{KafkaError, RDKafkaErrorCode};
use rdkafka::message::{DeliveryResult, Header, OwnedHeaders};
use rdkafka::producer::{BaseRecord, Producer as _, ProducerContext, ThreadedProducer};
use rdkafka::{ClientConfig, Message};

use crate::Settings;
use crate::client::{self, Context};
use crate::cursor::Cursor;
use crate::relay::RelayError;
use crate::topic::UNCOMMITTED;

/// What order and completeness rest on. A record is retried until it is acknowledged or the producer fails as a
/// whole, so a later event can never overtake one that was given up.
const FIXED: [(&str, &str); 9] = [
    ("enable.idempotence", "true"),
    ("enable.gapless.guarantee", "true"),
    ("acks", "all"),
    ("retries", "2147483647"),
    ("message.timeout.ms", "0"),
    ("delivery.report.only.error", "false"),
    ("allow.auto.create.topics", "false"),
    ("compression.type", "zstd"),
    UNCOMMITTED,
];
/// librdkafka's other ways to set the same things.
const ALIASES: [&str; 5] = [
    "request.required.acks",
    "message.send.max.retries",
    "delivery.timeout.ms",
    "compression.codec",
    "transactional.id",
];

const DEFAULT_BATCH_BYTES: usize = 512 << 10;

pub(crate) struct Producer(ThreadedProducer<Context<Ledger>>);

/// Hears from librdkafka, on its thread.
pub(crate) struct Ledger {
    journal: Arc<Journal>,
    state: Mutex<State>,
}

struct State {
    cursor: Cursor,
    /// The records after the cursor. librdkafka's queue limits bound it.
    sent: VecDeque<Sent>,
    /// The number of records before those.
    settled: usize,
    waiting_since: Instant,
    /// Why this producer must not be used any more.
    failure: Option<String>,
}

struct Sent {
    /// Where the cursor stands once this record and all before it are acknowledged.
    next: u64,
    acknowledged: bool,
}

pub(crate) struct Progress {
    pub(crate) cursor: Cursor,
    /// How long records have waited since the last acknowledgement; `None` if none are waiting.
    pub(crate) waited: Option<Duration>,
    pub(crate) failure: Option<String>,
}

impl Producer {
    /// Sends batches of up to `batch_bytes`. Does not wait for a broker.
    pub(crate) fn new(
        settings: &Settings,
        journal: Arc<Journal>,
        cursor: Cursor,
        batch_bytes: usize,
    ) -> Result<Self, RelayError> {
        let state =
            State { cursor, sent: VecDeque::new(), settled: 0, waiting_since: Instant::now(), failure: None };
        let mut config = config(settings)?;
        config.set("batch.size", batch_bytes.to_string());
        Ok(Self(client::create(settings, &config, Ledger { journal, state: Mutex::new(state) })?))
    }

    pub(crate) fn client(&self) -> &Client<Context<Ledger>> {
        self.0.client()
    }

    /// Says where to send and from where. It comes before the first [`Self::offer`].
    pub(crate) fn begin_at(&self, cursor: Cursor) {
        self.0.context().role.state.lock().cursor = cursor;
    }

    /// Queues `event`, after which the log goes on at `next`. Returns false if the queue is full.
    pub(crate) fn offer(&self, to: &Cursor, event: &[u8], next: u64) -> Result<bool, String> {
        // Only damage makes a longer line, and a record that no broker takes would hold up the rest for ever.
        let event = &event[..event.len().min(MAX_EVENT_BYTES + 1)];
        let headers = cloud_event_headers(event);
        let mut state = self.0.context().role.state.lock();
        if let Some(failure) = &state.failure {
            return Err(failure.clone());
        }
        let record = BaseRecord::with_opaque_to(&to.topic, state.settled + state.sent.len());
        let record = BaseRecord { partition: to.partition, headers, ..record }.key(&to.log).payload(event);
        match self.0.send(record) {
            Ok(()) => {}
            Err((KafkaError::MessageProduction(RDKafkaErrorCode::QueueFull), _)) => return Ok(false),
            Err((error, _)) => return Err(error.to_string()),
        }
        if state.sent.is_empty() {
            state.waiting_since = Instant::now();
        }
        state.sent.push_back(Sent { next, acknowledged: false });
        Ok(true)
    }

    pub(crate) fn progress(&self) -> Progress {
        let fatal = self.client().fatal_error().map(|(_, reason)| reason);
        let state = self.0.context().role.state.lock();
        Progress {
            cursor: state.cursor.clone(),
            waited: (!state.sent.is_empty()).then(|| state.waiting_since.elapsed()),
            failure: fatal.or_else(|| state.failure.clone()),
        }
    }
}

impl ProducerContext for Context<Ledger> {
    type DeliveryOpaque = usize;

    fn delivery(&self, result: &DeliveryResult<'_>, number: usize) {
        let mut state = self.role.state.lock();
        if state.failure.is_some() {
            return;
        }
        match result {
            Err((error, _)) => state.failure = Some(format!("a record was not accepted: {error}")),
            // The offset is negative when a retry turns out to be a repeat.
            Ok(record) if (0..state.cursor.end_offset).contains(&record.offset()) => {
                state.failure = Some("the topic has become shorter".into());
            }
            Ok(record) => {
                state.acknowledge(number, record.offset());
                self.role.journal.set_relayed(state.cursor.next);
                self.clear_errors();
            }
        }
    }
}

impl State {
    fn acknowledge(&mut self, number: usize, offset: i64) {
        if let Some(sent) = number.checked_sub(self.settled).and_then(|index| self.sent.get_mut(index)) {
            sent.acknowledged = true;
        }
        while let Some(&Sent { next, acknowledged: true }) = self.sent.front() {
            self.sent.pop_front();
            self.settled += 1;
            self.cursor.next = next;
            self.cursor.end_offset = self.cursor.end_offset.max(offset + 1);
            self.waiting_since = Instant::now();
        }
    }
}

/// The operator's `batch.size`, or ours.
pub(crate) fn batch_bytes(settings: &Settings) -> usize {
    let written =
        settings.properties.get("batch.size").and_then(|value| value.reveal().ok()?.trim().parse().ok());
    written.unwrap_or(DEFAULT_BATCH_BYTES)
}

pub(crate) fn config(settings: &Settings) -> Result<ClientConfig, RelayError> {
    for (written, value) in &settings.properties {
        let name = written.strip_prefix("topic.").unwrap_or(written);
        let value = value.reveal()?;
        if ALIASES.contains(&name) || FIXED.iter().any(|fixed| fixed.0 == name && fixed.1 != *value) {
            return Err(RelayError::FixedProperty(written.clone()));
        }
    }
    // Waiting makes larger batches, which compress better, unless replies wait too.
    let linger_ms = if settings.wait_for_ack.is_some() { "0" } else { "10" };
    let defaults = [
        ("linger.ms", linger_ms),
        ("queue.buffering.max.kbytes", "16384"),
        ("queue.buffering.max.messages", "20000"),
        ("reconnect.backoff.max.ms", "1000"),
        ("topic.metadata.propagation.max.ms", "2000"),
    ];
    Ok(client::config(settings, &defaults, &FIXED)?)
}

/// The binary mode of CloudEvents, which leaves the record's value as the event's exact bytes.
fn cloud_event_headers(event: &[u8]) -> Option<OwnedHeaders> {
    let envelope = Envelope::parse(event).ok()?;
    let headers = [
        ("ce_specversion", "1.0"),
        ("ce_source", &format!("//{}", envelope.log)),
        ("ce_id", &envelope.seq.to_string()),
        ("ce_type", &format!("keytrail.{}", envelope.kind)),
        ("ce_time", &envelope.time),
        ("content-type", "application/json"),
    ];
    let add = |all: OwnedHeaders, (key, value): (&str, &str)| all.insert(Header { key, value: Some(value) });
    Some(headers.into_iter().fold(OwnedHeaders::new_with_capacity(headers.len()), add))
}
