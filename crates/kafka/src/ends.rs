//! Up to what time a consumer has read each partition.
//!
//! librdkafka's own "end of partition" cannot say. It never comes while records trickle in, and it is not taken
//! back in an outage. So the brokers are asked where each partition ends, and reaching that place counts.

use std::collections::BTreeMap;
use std::time::{Duration, Instant, SystemTime};

use rdkafka::consumer::{BaseConsumer, Consumer, ConsumerContext};
use rdkafka::{Offset, TopicPartitionList};

use crate::Partition;

const ASK_EVERY: Duration = Duration::from_millis(200);
const ASK_FOR: Duration = Duration::from_secs(1);
const RETRY_AFTER: Duration = Duration::from_secs(2);
/// An end can lie past the last record, after a transaction or retention. If nothing comes for this long, it does.
const NOTHING_COMES_AFTER: Duration = Duration::from_millis(400);

pub(crate) struct Ends {
    /// The partitions that have not been read that far yet.
    unreached: BTreeMap<i32, i64>,
    asked: SystemTime,
    answered: Instant,
    pause: Duration,
}

impl Ends {
    pub(crate) fn new() -> Self {
        let (asked, answered) = (SystemTime::now(), Instant::now());
        Self { unreached: BTreeMap::new(), asked, answered, pause: Duration::ZERO }
    }

    /// Waits for the brokers, but only if the last ends have been reached.
    pub(crate) fn ask<C: ConsumerContext>(
        &mut self,
        client: &BaseConsumer<C>,
        topic: &str,
        partitions: &[i32],
    ) {
        if partitions.is_empty() || !self.unreached.is_empty() || self.answered.elapsed() < self.pause {
            return;
        }
        let mut question = TopicPartitionList::new();
        for &number in partitions {
            let _ = question.add_partition_offset(topic, number, Offset::End);
        }
        self.asked = SystemTime::now();
        let answer = client.offsets_for_times(question, ASK_FOR);
        for end in answer.iter().flat_map(TopicPartitionList::elements) {
            if let (Ok(()), Offset::Offset(offset)) = (end.error(), end.offset()) {
                self.unreached.insert(end.partition(), offset);
            }
        }
        (self.answered, self.pause) = (Instant::now(), if answer.is_ok() { ASK_EVERY } else { RETRY_AFTER });
    }

    /// Sets `read_up_to` in each partition that has reached its end.
    pub(crate) fn note_reached(&mut self, held: &mut BTreeMap<i32, Partition>, is_drained: bool) {
        let nothing_comes = is_drained && self.answered.elapsed() >= NOTHING_COMES_AFTER;
        self.unreached.retain(|number, end| match held.get_mut(number) {
            Some(partition) if partition.next >= *end || (partition.at_end && nothing_comes) => {
                partition.read_up_to = Some(self.asked);
                false
            }
            other => other.is_some(),
        });
    }
}
