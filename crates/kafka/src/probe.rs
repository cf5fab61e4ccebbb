//! Looks at what a partition holds at one offset.
//!
//! An offset alone cannot tell a topic from one that was made again under the same name, or from a lagging copy.
//! So whoever keeps a position also remembers a record there, and asks from time to time whether it still is.

use std::ops::Range;
use std::time::{Duration, Instant};

use keytrail_journal::leaf_hash;
use rdkafka::config::RDKafkaLogLevel;
use rdkafka::consumer::{BaseConsumer, Consumer as _, ConsumerContext};
use rdkafka::error::{KafkaError, RDKafkaErrorCode};
use rdkafka::message::OwnedMessage;
use rdkafka::{ClientContext, Message, Offset, TopicPartitionList};

use crate::topic::UNCOMMITTED;
use crate::{ConsumerError, Settings};

const TIMEOUT: Duration = Duration::from_secs(3);

/// One batch at a time, and no fetch that waits.
const PROPERTIES: [(&str, &str); 10] = [
    ("group.id", "keytrail-probe"),
    ("enable.auto.commit", "false"),
    ("enable.partition.eof", "false"),
    ("auto.offset.reset", "error"),
    ("allow.auto.create.topics", "false"),
    ("max.partition.fetch.bytes", "1024"),
    ("queued.min.messages", "1"),
    ("fetch.wait.max.ms", "1"),
    ("reconnect.backoff.max.ms", "1000"),
    UNCOMMITTED,
];

/// A record's offset, and a digest of its timestamp and value. A resent event has another timestamp.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Mark {
    pub offset: i64,
    pub digest: i64,
}

impl Mark {
    pub(crate) fn new(offset: i64, timestamp: Option<i64>, value: &[u8]) -> Self {
        let hash = leaf_hash(&[&timestamp.unwrap_or(-1).to_be_bytes(), value].concat());
        Self { offset, digest: i64::from_le_bytes(hash.as_chunks().0[0]) }
    }
}

/// What a reader's position is worth now.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Standing {
    Sound,
    /// Records that were not read have been deleted. The partition now begins at `start`, with a record from
    /// `time` (milliseconds since 1970) if it has any.
    Expired {
        start: i64,
        time: Option<i64>,
    },
    /// It is not the partition that was read.
    Replaced,
}

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ProbeError {
    #[error("this client may not read the topic")]
    Denied,
    #[error("{0}")]
    Unanswered(String),
}

impl From<KafkaError> for ProbeError {
    fn from(error: KafkaError) -> Self {
        match error.rdkafka_error_code() {
            Some(RDKafkaErrorCode::TopicAuthorizationFailed) => Self::Denied,
            _ => Self::Unanswered(error.to_string()),
        }
    }
}

/// Every call waits for a broker, for a few seconds at most.
pub struct Probe {
    client: BaseConsumer<Quiet>,
    topic: String,
}

struct Quiet;

impl ClientContext for Quiet {
    fn log(&self, _: RDKafkaLogLevel, facility: &str, message: &str) {
        tracing::debug!(facility, message, "librdkafka");
    }

    fn error(&self, _: KafkaError, reason: &str) {
        tracing::debug!(reason, "librdkafka");
    }
}

impl ConsumerContext for Quiet {}

impl Probe {
    /// Does not wait for a broker.
    pub fn new(settings: &Settings) -> Result<Self, ConsumerError> {
        let mut config = settings.client_config()?;
        config.extend(PROPERTIES.map(|(name, value)| (name.to_owned(), value.to_owned())));
        Ok(Self { client: config.create_with_context(Quiet)?, topic: settings.topic.clone() })
    }

    /// Judges a reader that has had every record before `next`, those of `marks` among them.
    pub fn standing(&self, partition: i32, next: i64, marks: &[Mark]) -> Result<Standing, ProbeError> {
        let held = self.offsets(partition)?;
        if held.end < next || marks.iter().any(|mark| mark.offset >= held.end) {
            return Ok(Standing::Replaced);
        }
        for mark in marks.iter().filter(|mark| held.contains(&mark.offset)) {
            let found = self.record_from(partition, mark.offset)?;
            if Mark::new(found.offset(), found.timestamp().to_millis(), crate::consumer::value(&found))
                != *mark
            {
                return Ok(Standing::Replaced);
            }
        }
        if held.start <= next {
            return Ok(Standing::Sound);
        }
        let first = (!held.is_empty()).then(|| self.record_from(partition, held.start).ok()).flatten();
        Ok(Standing::Expired { start: held.start, time: first.and_then(|it| it.timestamp().to_millis()) })
    }

    pub fn partition_count(&self) -> Result<i32, ProbeError> {
        let metadata = self.client.fetch_metadata(Some(&self.topic), TIMEOUT)?;
        let count =
            metadata.topics().first().map(|topic| topic.partitions().len() as i32).filter(|&count| count > 0);
        count.ok_or_else(|| ProbeError::Unanswered("the topic is missing".into()))
    }

    /// The offsets that the partition holds.
    pub(crate) fn offsets(&self, partition: i32) -> Result<Range<i64>, ProbeError> {
        let (start, end) = self.client.fetch_watermarks(&self.topic, partition, TIMEOUT)?;
        Ok(start..end)
    }

    /// The first record at or after `offset`.
    pub(crate) fn record_from(&self, partition: i32, offset: i64) -> Result<OwnedMessage, ProbeError> {
        let mut place = TopicPartitionList::new();
        place.add_partition_offset(&self.topic, partition, Offset::Offset(offset))?;
        self.client.assign(&place)?;
        let deadline = Instant::now() + TIMEOUT;
        let mut result = Err(ProbeError::Unanswered(format!("partition {partition} does not answer")));
        while matches!(result, Err(ProbeError::Unanswered(_)))
            && let Some(polled) = self.client.poll(deadline.saturating_duration_since(Instant::now()))
        {
            result = polled.map(|record| record.detach()).map_err(ProbeError::from);
            if Instant::now() >= deadline {
                break;
            }
        }
        self.client.unassign()?;
        result
    }
}
