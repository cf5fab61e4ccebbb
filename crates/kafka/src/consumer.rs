//! Reads the topic from positions that the caller keeps, so that they can commit together with its rows.

use std::collections::{BTreeMap, HashMap};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant, SystemTime};

use keytrail_event::MAX_EVENT_BYTES;
use keytrail_files::{Backoff, SecretError};
use parking_lot::Mutex;
use rdkafka::consumer::{BaseConsumer, CommitMode, Consumer as _, ConsumerContext};
use rdkafka::error::{KafkaError, RDKafkaErrorCode};
use rdkafka::types::RDKafkaRespErr;
use rdkafka::{ClientContext, Message, Offset, TopicPartitionList};

use crate::Settings;
use crate::client::{self, Context};
use crate::ends::Ends;
use crate::probe::Mark;
use crate::topic::UNCOMMITTED;

const MAX_BATCH_RECORDS: usize = 20_000;
const MAX_BATCH_BYTES: usize = 12 << 20;
const MAX_BATCH_TIME: Duration = Duration::from_millis(250);
/// How long a batch waits for the next fetch, while some partition is known to hold more.
const LINGER: Duration = Duration::from_millis(20);
const METADATA_TIMEOUT: Duration = Duration::from_secs(1);
const FIND_PARTITIONS_EVERY: Duration = Duration::from_secs(10);
const COMPLAIN_EVERY: Duration = Duration::from_secs(60);
/// Without an answer for this long, the client is replaced, in case its own retries are what is stuck.
const REBUILD_AFTER: Duration = Duration::from_secs(30);
const REBUILD: Backoff = Backoff::new(Duration::from_millis(500), Duration::from_secs(10));

/// The operator's properties may replace these.
const DEFAULTS: [(&str, &str); 7] = [
    ("session.timeout.ms", "10000"),
    ("heartbeat.interval.ms", "1000"),
    ("fetch.wait.max.ms", "100"),
    ("fetch.queue.backoff.ms", "10"),
    ("queued.max.messages.kbytes", "16384"),
    ("reconnect.backoff.max.ms", "2000"),
    ("topic.metadata.refresh.interval.ms", "10000"),
];

/// What reading every record rests on.
const FIXED: [(&str, &str); 7] = [
    ("enable.auto.commit", "false"),
    ("enable.partition.eof", "true"),
    ("auto.offset.reset", "earliest"),
    ("allow.auto.create.topics", "false"),
    ("partition.assignment.strategy", "range"),
    ("group.protocol", "classic"),
    UNCOMMITTED,
];

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ConsumerError {
    #[error("in kafka.properties, {0}")]
    Secret(#[from] SecretError),
    #[error("librdkafka does not take the property {0:?} or its value; check kafka.properties")]
    Property(String),
    #[error("{0}")]
    Client(String),
}

impl From<KafkaError> for ConsumerError {
    fn from(error: KafkaError) -> Self {
        match error {
            // Its text holds the value, which may be a secret.
            KafkaError::ClientConfig(_, _, name, _) => Self::Property(name),
            other => Self::Client(other.to_string()),
        }
    }
}

/// A reader that replaces its own client, and so reads its secrets again, when that is refused or hears nothing.
pub struct Consumer {
    client: BaseConsumer<Context<Assignment>>,
    settings: Settings,
    group: Option<String>,
    find_partitions_at: Instant,
    partition_count: Option<i32>,
    ends: Ends,
    complain_at: Instant,
    answered_at: Instant,
    fault: Option<String>,
    backoff: Backoff,
    rebuild_at: Option<Instant>,
}

/// How far one of this consumer's partitions has been read.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Partition {
    /// The offset to go on from.
    pub next: i64,
    /// Every record that the partition had at this time has been read.
    pub read_up_to: Option<SystemTime>,
    /// The last record that this consumer has read from it.
    pub last: Option<Mark>,
    /// How often a record did not have the offset that was due.
    pub jumps: u64,
    /// The broker had nothing more when it last answered.
    pub(crate) at_end: bool,
}

#[derive(Default)]
pub struct Polled {
    /// Record values. One that is too long for an event is cut, and is still too long.
    pub records: Vec<Vec<u8>>,
    /// The partitions that this consumer holds now, by number.
    pub partitions: BTreeMap<i32, Partition>,
    /// How many the topic has. It falls if the topic is made again.
    pub partition_count: Option<i32>,
}

#[derive(Default)]
struct Assignment {
    stored: Mutex<HashMap<i32, i64>>,
    held: Mutex<BTreeMap<i32, Partition>>,
    complaint: Mutex<Option<String>>,
    /// The group has taken this member in, and has no partition for it.
    is_standby: AtomicBool,
}

impl Consumer {
    /// Shares the partitions with the other members of `group`; without one, reads them all.
    /// Does not wait for a broker.
    pub fn new(settings: &Settings, group: Option<&str>) -> Result<Self, ConsumerError> {
        let now = Instant::now();
        Ok(Self {
            client: connect(settings, group)?,
            settings: settings.clone(),
            group: group.map(Into::into),
            find_partitions_at: now,
            partition_count: None,
            ends: Ends::new(),
            complain_at: now,
            answered_at: now,
            fault: None,
            backoff: REBUILD,
            rebuild_at: None,
        })
    }

    /// Why the topic cannot be read: a failed sign-in, a missing ACL or a long silence. It stands until a
    /// later client has fetched from the topic.
    pub fn fault(&self) -> Option<&str> {
        self.fault.as_deref()
    }

    /// Waits up to `wait` for a first record. A partition that this consumer gains is read from its offset in
    /// `stored`, or else from its start. When the client is replaced, one poll holds no partitions, and later
    /// ones gain them anew. After an error, make a new consumer.
    pub fn poll(&mut self, stored: HashMap<i32, i64>, wait: Duration) -> Result<Polled, ConsumerError> {
        if self.rebuild_at.is_some_and(|at| Instant::now() >= at) {
            self.rebuild();
            return Ok(Polled::default());
        }
        *self.assignment().stored.lock() = stored;
        if Instant::now() >= self.find_partitions_at && !self.client.context().awaits_token() {
            self.find_partitions()?;
        }
        let held = &self.client.context().role.held;
        let mut records = Vec::new();
        let mut bytes = 0;
        let mut has_fetched = false;
        let (mut timeout, mut is_drained, deadline) = (wait, false, Instant::now() + wait + MAX_BATCH_TIME);
        let mut newest = BTreeMap::new();
        while records.len() < MAX_BATCH_RECORDS && bytes < MAX_BATCH_BYTES && Instant::now() < deadline {
            match self.client.poll(timeout) {
                None => {
                    is_drained = true;
                    break;
                }
                Some(Ok(message)) => {
                    let value = value(&message);
                    let place = (records.len(), message.offset(), message.timestamp().to_millis());
                    newest.insert(message.partition(), place);
                    bytes += value.len();
                    records.push(value.to_vec());
                    let mut held = held.lock();
                    let partition = held.entry(message.partition()).or_default();
                    partition.jumps += u64::from(message.offset() != partition.next);
                    (partition.next, partition.at_end) = (message.offset() + 1, false);
                    timeout = LINGER;
                    has_fetched = true;
                }
                Some(Err(KafkaError::PartitionEOF(number))) => {
                    has_fetched = true;
                    let mut held = held.lock();
                    held.entry(number).and_modify(|partition| partition.at_end = true);
                    // A steady trickle must not keep the batch open.
                    if held.values().all(|partition| partition.at_end) {
                        timeout = Duration::ZERO;
                    }
                }
                Some(Err(error @ KafkaError::MessageConsumptionFatal(_))) => return Err(error.into()),
                // librdkafka retries by itself, and rejoins the group after a stall.
                Some(Err(error)) => {
                    if error.rdkafka_error_code() != Some(RDKafkaErrorCode::GroupAuthorizationFailed) {
                        self.assignment().complaint.lock().get_or_insert_with(|| error.to_string());
                    }
                    timeout = Duration::ZERO;
                }
            }
        }
        for (number, (index, offset, timestamp)) in newest {
            held.lock()
                .entry(number)
                .and_modify(|it| it.last = Some(Mark::new(offset, timestamp, &records[index])));
        }
        self.ends.note_reached(&mut held.lock(), is_drained);
        let mut partitions = held.lock().clone();
        // An end that is followed by more in the queue is an old one.
        partitions.values_mut().for_each(|partition| partition.at_end &= is_drained);
        self.supervise(has_fetched);
        self.complain();
        Ok(Polled { records, partitions, partition_count: self.partition_count })
    }

    /// Keeps [`Partition::read_up_to`] moving, if it is called before each poll. It may wait for the brokers.
    pub fn ask_for_ends(&mut self) {
        let held: Vec<_> = self.assignment().held.lock().keys().copied().collect();
        self.ends.ask(&self.client, &self.settings.topic, &held);
    }

    /// Tells the group how far this member has stored, for tools that show a group's lag. Nothing reads it back.
    pub fn publish(&self, partitions: &BTreeMap<i32, Partition>) {
        let mut list = TopicPartitionList::new();
        for (&number, partition) in partitions.iter().filter(|_| self.group.is_some()) {
            let _ = list.add_partition_offset(&self.settings.topic, number, Offset::Offset(partition.next));
        }
        if list.count() > 0 {
            let _ = self.client.commit(&list, CommitMode::Async);
        }
    }

    /// Makes the next poll look for new partitions.
    pub(crate) fn find_partitions_now(&mut self) {
        self.find_partitions_at = Instant::now();
    }

    /// The offset after all that polls have passed in each partition. Unlike [`Partition::next`], it counts the
    /// markers of transactions, which have offsets and are not records.
    pub(crate) fn positions(&self) -> BTreeMap<i32, i64> {
        let list = self.client.position().unwrap_or_default();
        let elements = list.elements();
        elements.iter().filter_map(|it| Some((it.partition(), it.offset().to_raw()?))).collect()
    }

    fn assignment(&self) -> &Assignment {
        &self.client.context().role
    }

    /// Notes a fault or its end, and plans the client's replacement.
    fn supervise(&mut self, has_fetched: bool) {
        let has_worked = has_fetched || self.assignment().is_standby.swap(false, Relaxed);
        if has_worked {
            self.answered_at = Instant::now();
        }
        if self.rebuild_at.is_some() {
            return;
        }
        if let Some(why) = self.find_fault() {
            *self.assignment().complaint.lock() = Some(why.clone());
            self.fault = Some(why);
            self.rebuild_at = Some(Instant::now() + self.backoff.next_delay());
        } else if has_worked {
            self.client.context().clear_errors();
            self.fault = None;
            self.backoff.reset();
        }
    }

    fn find_fault(&self) -> Option<String> {
        let context = self.client.context();
        let Settings { brokers, topic, .. } = &self.settings;
        if let Some(why) = context.sign_in_failure() {
            Some(format!("Kafka does not let this client sign in ({why}); check [kafka.properties]"))
        } else if context.is_topic_denied() {
            Some(format!("this Kafka user may not read the topic {topic}; allow it Read on that topic"))
        } else if let Some(group) = self.group.as_ref().filter(|_| context.is_group_denied()) {
            Some(format!("this Kafka user may not join the group {group}; allow it Read on that group"))
        } else if self.answered_at.elapsed() >= REBUILD_AFTER {
            Some(context.explain(&format!("no broker answers at {}", keytrail_event::redact(brokers))))
        } else {
            None
        }
    }

    fn rebuild(&mut self) {
        match connect(&self.settings, self.group.as_deref()) {
            Ok(client) => {
                self.client = client;
                self.ends = Ends::new();
                self.partition_count = None;
                self.answered_at = Instant::now();
                self.rebuild_at = None;
                self.find_partitions_now();
            }
            // As when a secret's file is being replaced.
            Err(error) => {
                self.fault = Some(error.to_string());
                self.rebuild_at = Some(Instant::now() + self.backoff.next_delay());
            }
        }
    }

    fn find_partitions(&mut self) -> Result<(), ConsumerError> {
        match self.count_partitions() {
            Ok(count) => self.partition_count = Some(count),
            Err(why) => drop(self.assignment().complaint.lock().get_or_insert(why)),
        }
        let is_waiting = self.group.is_none() && self.partition_count.is_none();
        self.find_partitions_at =
            Instant::now() + if is_waiting { METADATA_TIMEOUT / 4 } else { FIND_PARTITIONS_EVERY };
        // A member is given its partitions by the group.
        let Some(count) = self.partition_count.filter(|_| self.group.is_none()) else { return Ok(()) };

        let held = self.assignment().held.lock().len() as i32;
        if held > count {
            return Err(ConsumerError::Client(format!(
                "the topic {} has lost partitions",
                self.settings.topic
            )));
        }
        if held < count {
            let mut new = TopicPartitionList::new();
            new.add_partition_range(&self.settings.topic, held, count - 1);
            self.assignment().begin(&new)?;
            self.client.incremental_assign(&new)?;
        }
        Ok(())
    }

    fn count_partitions(&mut self) -> Result<i32, String> {
        let metadata = self.client.fetch_metadata(Some(&self.settings.topic), METADATA_TIMEOUT);
        let metadata = metadata.map_err(|error| error.to_string())?;
        self.answered_at = Instant::now();
        let error = metadata.topics().first().and_then(|topic| topic.error()).map(RDKafkaErrorCode::from);
        if let Some(code @ RDKafkaErrorCode::TopicAuthorizationFailed) = error {
            // With no partition assigned, no event would say so.
            self.client.context().error(KafkaError::MetadataFetch(code), &code.to_string());
        }
        match metadata.topics().first() {
            Some(topic) if !topic.partitions().is_empty() => Ok(topic.partitions().len() as i32),
            _ => Err(error.map_or_else(|| "it has no partitions".into(), |code| code.to_string())),
        }
    }

    fn complain(&mut self) {
        let complaint = self.assignment().complaint.lock().take();
        if let Some(why) = complaint.filter(|_| Instant::now() >= self.complain_at) {
            let why = self.fault.clone().unwrap_or_else(|| self.client.context().explain(&why));
            tracing::warn!(topic = self.settings.topic, why, "the topic cannot be read now; trying again");
            self.complain_at = Instant::now() + COMPLAIN_EVERY;
        }
    }
}

fn connect(
    settings: &Settings,
    group: Option<&str>,
) -> Result<BaseConsumer<Context<Assignment>>, ConsumerError> {
    let mut config = client::config(settings, &DEFAULTS, &FIXED)?;
    // librdkafka wants a name even from a consumer that never joins.
    config.set("group.id", group.unwrap_or("keytrail-auditor"));
    let client: BaseConsumer<_> = client::create(settings, &config, Assignment::default())?;
    if group.is_some() {
        client.subscribe(&[&settings.topic])?;
    }
    Ok(client)
}

/// One that is too long for an event is cut, and is still too long.
pub(crate) fn value(record: &impl Message) -> &[u8] {
    let value = record.payload().unwrap_or_default();
    &value[..value.len().min(MAX_EVENT_BYTES + 1)]
}

impl Assignment {
    /// Takes on the partitions in `list`, and writes into it where each begins.
    fn begin(&self, list: &TopicPartitionList) -> Result<(), KafkaError> {
        let (stored, mut held) = (self.stored.lock(), self.held.lock());
        list.elements().iter_mut().try_for_each(|element| {
            let next = stored.get(&element.partition()).copied().unwrap_or(0);
            held.insert(element.partition(), Partition { next, ..Partition::default() });
            element.set_offset(if next == 0 { Offset::Beginning } else { Offset::Offset(next) })
        })
    }
}

impl ConsumerContext for Context<Assignment> {
    fn rebalance(&self, client: &BaseConsumer<Self>, change: RDKafkaRespErr, list: &mut TopicPartitionList) {
        self.role.held.lock().clear();
        let result = match change {
            RDKafkaRespErr::RD_KAFKA_RESP_ERR__ASSIGN_PARTITIONS => {
                self.role.is_standby.store(list.count() == 0, Relaxed);
                self.role.begin(list).and_then(|()| client.assign(list))
            }
            _ => client.unassign(),
        };
        if let Err(error) = result {
            *self.role.complaint.lock() = Some(error.to_string());
        }
    }
}
