//! Looks at what a partition holds at one offset.
//!
//! An offset alone cannot tell a topic from one that was made again under the same name, or from a lagging copy.
//! So whoever keeps a position also remembers a record there, and asks from time to time whether it still is.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::{Duration, Instant};

use keytrail_journal::leaf_hash;
use rdkafka::consumer::{BaseConsumer, Consumer as _};
use rdkafka::error::{KafkaError, RDKafkaErrorCode};
use rdkafka::message::OwnedMessage;
use rdkafka::{Message, Offset, TopicPartitionList};

use crate::client::{self, Context};
use crate::topic::UNCOMMITTED;
use crate::{ConsumerError, Settings};

const TIMEOUT: Duration = Duration::from_secs(3);

/// One batch at a time, and no fetch that waits.
pub(crate) const PROPERTIES: [(&str, &str); 11] = [
    ("group.id", "keytrail-probe"),
    ("enable.auto.commit", "false"),
    ("enable.partition.eof", "false"),
    ("auto.offset.reset", "error"),
    ("allow.auto.create.topics", "false"),
    ("max.partition.fetch.bytes", "1024"),
    ("queued.min.messages", "1"),
    ("fetch.wait.max.ms", "1"),
    ("fetch.queue.backoff.ms", "10"),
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

    fn of(record: &OwnedMessage) -> Self {
        Self::new(record.offset(), record.timestamp().to_millis(), crate::consumer::value(record))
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

impl From<ConsumerError> for ProbeError {
    fn from(error: ConsumerError) -> Self {
        Self::Unanswered(error.to_string())
    }
}

/// Every call waits for a broker, for a few seconds at most. Drop it after a failure, so that the next one reads
/// its secrets again, and when it is not being asked, as only a question drains its events.
pub struct Probe {
    client: BaseConsumer<Context>,
    topic: String,
}

impl Probe {
    /// Does not wait for a broker.
    pub fn new(settings: &Settings) -> Result<Self, ConsumerError> {
        let config = client::config(settings, &[], &PROPERTIES)?;
        Ok(Self { client: client::create(settings, &config, ())?, topic: settings.topic.clone() })
    }

    /// Judges a reader that has had every record before `next`, those of `marks` among them.
    pub fn standing(&self, partition: i32, next: i64, marks: &[Mark]) -> Result<Standing, ProbeError> {
        let held = self.offsets(partition)?;
        if held.end < next || marks.iter().any(|mark| mark.offset >= held.end) {
            return Ok(Standing::Replaced);
        }
        for mark in marks.iter().filter(|mark| held.contains(&mark.offset)) {
            if Mark::of(&self.record_from(partition, mark.offset)?) != *mark {
                return Ok(Standing::Replaced);
            }
        }
        if held.start <= next {
            return Ok(Standing::Sound);
        }
        let first = (!held.is_empty()).then(|| self.record_from(partition, held.start).ok()).flatten();
        Ok(Standing::Expired { start: held.start, time: first.and_then(|it| it.timestamp().to_millis()) })
    }

    /// Fails if the topic is missing.
    pub fn partition_count(&self) -> Result<i32, ProbeError> {
        self.count()?.ok_or_else(|| ProbeError::Unanswered("the topic is missing".into()))
    }

    /// The offsets that the partition holds.
    pub(crate) fn offsets(&self, partition: i32) -> Result<Range<i64>, ProbeError> {
        let (start, end) = self.ask(|client| client.fetch_watermarks(&self.topic, partition, TIMEOUT))?;
        Ok(start..end)
    }

    /// The offsets that each partition holds, in order. Empty if the topic is missing.
    pub(crate) fn all_offsets(&self) -> Result<Vec<Range<i64>>, ProbeError> {
        let Some(count) = self.count()? else { return Ok(Vec::new()) };
        let starts = self.bounds(count, Offset::Beginning)?;
        let ends = self.bounds(count, Offset::End)?;
        Ok(starts.into_iter().zip(ends).map(|(start, end)| start..end).collect())
    }

    /// Whether each of these partitions still has the marked record.
    pub(crate) fn holds(&self, marks: &BTreeMap<i32, Mark>) -> Result<bool, ProbeError> {
        let offsets: Vec<_> = marks.iter().map(|(&partition, mark)| (partition, mark.offset)).collect();
        let found = self.records_from(&offsets)?;
        Ok(found.iter().all(|(partition, record)| marks.get(partition) == Some(&Mark::of(record))))
    }

    /// The first record at or after `offset`.
    pub(crate) fn record_from(&self, partition: i32, offset: i64) -> Result<OwnedMessage, ProbeError> {
        self.records_from(&[(partition, offset)])?.remove(&partition).ok_or_else(|| self.silent(partition))
    }

    /// The first record at or after each partition's offset. It fails unless it has them all.
    fn records_from(&self, offsets: &[(i32, i64)]) -> Result<BTreeMap<i32, OwnedMessage>, ProbeError> {
        let mut places = TopicPartitionList::new();
        for &(partition, offset) in offsets {
            places.add_partition_offset(&self.topic, partition, Offset::Offset(offset))?;
        }
        self.ask(|client| client.assign(&places))?;
        let deadline = Instant::now() + TIMEOUT;
        let mut found = BTreeMap::new();
        let result = loop {
            let Some(&(partition, _)) = offsets.iter().find(|(partition, _)| !found.contains_key(partition))
            else {
                break Ok(found);
            };
            let Some(left) = deadline.checked_duration_since(Instant::now()) else {
                break Err(self.silent(partition));
            };
            match self.client.poll(left).map(|polled| polled.map_err(ProbeError::from)) {
                Some(Ok(record)) => drop(found.entry(record.partition()).or_insert_with(|| record.detach())),
                Some(Err(ProbeError::Denied)) => break Err(ProbeError::Denied),
                Some(Err(ProbeError::Unanswered(_))) | None => {}
            }
        };
        self.client.unassign()?;
        result
    }

    /// The number of partitions, as a broker has it now. `None` if the topic is missing.
    fn count(&self) -> Result<Option<i32>, ProbeError> {
        let metadata = self.ask(|client| client.fetch_metadata(Some(&self.topic), TIMEOUT))?;
        let Some(topic) = metadata.topics().first() else { return Ok(None) };
        match topic.error().map(RDKafkaErrorCode::from) {
            None => Ok(Some(topic.partitions().len() as i32).filter(|&count| count > 0)),
            Some(RDKafkaErrorCode::UnknownTopicOrPartition) => Ok(None),
            Some(code) => Err(KafkaError::MetadataFetch(code).into()),
        }
    }

    /// Where each partition begins or ends, with one request to each leader.
    fn bounds(&self, count: i32, bound: Offset) -> Result<Vec<i64>, ProbeError> {
        let mut question = TopicPartitionList::new();
        question.add_partition_range(&self.topic, 0, count - 1);
        question.set_all_offsets(bound)?;
        let answer = self.ask(|client| client.offsets_for_times(question, TIMEOUT))?;
        let offset = |partition| match answer
            .find_partition(&self.topic, partition)
            .map(|it| (it.error(), it.offset()))
        {
            Some((Ok(()), Offset::Offset(offset))) => Ok(offset),
            _ => Err(self.silent(partition)),
        };
        (0..count).map(offset).collect()
    }

    /// Serves the client's events around a blocking call, and adds their account to a failure.
    fn ask<T>(
        &self,
        call: impl FnOnce(&BaseConsumer<Context>) -> Result<T, KafkaError>,
    ) -> Result<T, ProbeError> {
        client::drain(&self.client);
        call(&self.client).map_err(|error| {
            client::drain(&self.client);
            match error.into() {
                ProbeError::Unanswered(symptom) => {
                    ProbeError::Unanswered(self.client.context().explain(&symptom))
                }
                denied => denied,
            }
        })
    }

    fn silent(&self, partition: i32) -> ProbeError {
        ProbeError::Unanswered(
            self.client.context().explain(&format!("partition {partition} does not answer")),
        )
    }
}
