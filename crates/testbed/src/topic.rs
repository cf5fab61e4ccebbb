//! A Kafka topic as a bystander sees it, through none of Keytrail's code.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use rdkafka::admin::{AdminClient, AdminOptions, NewPartitions, NewTopic, TopicReplication};
use rdkafka::client::DefaultClientContext;
use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::error::{KafkaError, RDKafkaErrorCode};
use rdkafka::message::{BorrowedMessage, Headers};
use rdkafka::producer::{BaseProducer, BaseRecord, Producer};
use rdkafka::{ClientConfig, Message, Offset, TopicPartitionList};

use crate::process::eventually;

const TIMEOUT: Duration = Duration::from_secs(10);

pub struct Topic {
    name: String,
    config: ClientConfig,
}

#[derive(Clone, Debug)]
pub struct Record {
    pub partition: i32,
    pub key: String,
    pub value: Vec<u8>,
    pub headers: BTreeMap<String, String>,
}

impl Topic {
    /// A name that nobody has used. The topic does not exist yet.
    pub fn fresh(brokers: &str) -> Self {
        Self::named(brokers, &format!("keytrail.test.{:016x}", fastrand::u64(..)))
    }

    pub fn named(brokers: &str, name: &str) -> Self {
        let mut config = ClientConfig::new();
        config.set("bootstrap.servers", brokers).set("allow.auto.create.topics", "false");
        Self { name: name.to_owned(), config }
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    /// Creates it with the cluster's default number of replicas, and waits until it can be used.
    pub fn create(&self, partitions: i32, settings: &[(&str, &str)]) {
        let mut topic = NewTopic::new(&self.name, partitions, TopicReplication::Fixed(-1));
        topic.config = settings.to_vec();
        block_on(self.admin().create_topics([&topic], &AdminOptions::new())).unwrap().remove(0).unwrap();
        self.await_partitions(partitions as usize);
    }

    pub fn grow_to(&self, partitions: usize) {
        let more = NewPartitions::new(&self.name, partitions);
        block_on(self.admin().create_partitions([&more], &AdminOptions::new())).unwrap().remove(0).unwrap();
        self.await_partitions(partitions);
    }

    pub fn delete(&self) {
        block_on(self.admin().delete_topics(&[&self.name], &AdminOptions::new())).unwrap().remove(0).unwrap();
        self.await_partitions(0);
    }

    /// Deletes it and creates it again. Running nodes may be quicker to create it, with partitions of their own choice.
    pub fn recreate(&self, partitions: i32) {
        let (admin, options) = (self.admin(), AdminOptions::new());
        eventually("the topic to be deleted", || {
            let result = block_on(admin.delete_topics(&[&self.name], &options)).ok()?.remove(0);
            matches!(result, Ok(_) | Err((_, RDKafkaErrorCode::UnknownTopicOrPartition))).then_some(())
        });
        let topic = NewTopic::new(&self.name, partitions, TopicReplication::Fixed(-1));
        eventually("the topic to be created", || {
            let result = block_on(admin.create_topics([&topic], &options)).ok()?.remove(0);
            matches!(result, Ok(_) | Err((_, RDKafkaErrorCode::TopicAlreadyExists))).then_some(())
        });
    }

    /// Adds one partition, as soon as the brokers can.
    pub fn add_partition(&self) {
        eventually("another partition", || {
            let more = NewPartitions::new(&self.name, self.leaders().len() + 1);
            block_on(self.admin().create_partitions([&more], &AdminOptions::new())).ok()?.remove(0).ok()
        });
    }

    /// Removes every record, as retention would.
    pub fn expire(&self) {
        eventually("the records to be deleted", || {
            let mut ends = TopicPartitionList::new();
            for partition in 0..self.leaders().len() as i32 {
                ends.add_partition_offset(&self.name, partition, Offset::End).unwrap();
            }
            let deleted = block_on(self.admin().delete_records(&ends, &AdminOptions::new())).ok()?;
            deleted.elements().iter().all(|partition| partition.error().is_ok()).then_some(())
        });
    }

    /// The broker that leads each partition. Empty if the topic does not exist.
    pub fn leaders(&self) -> Vec<usize> {
        let client = self.consumer();
        eventually("every partition to have a leader", || {
            let metadata = client.fetch_metadata(Some(&self.name), TIMEOUT).ok()?;
            metadata.topics().first()?.partitions().iter().map(|it| it.leader().try_into().ok()).collect()
        })
    }

    /// Adds a record, and waits for the broker's answer.
    pub fn append(&self, key: &str, value: &[u8]) {
        let producer: BaseProducer = self.config.create().unwrap();
        producer.send(BaseRecord::to(&self.name).key(key).payload(value)).unwrap();
        producer.flush(TIMEOUT).unwrap();
    }

    /// Adds many records, compressed as a node's are.
    pub fn append_all<'a>(&self, key: &str, values: impl IntoIterator<Item = &'a [u8]>) {
        let mut config = self.config.clone();
        config.set("enable.idempotence", "true").set("compression.type", "zstd");
        let producer: BaseProducer = config.create().unwrap();
        for value in values {
            producer.send(BaseRecord::to(&self.name).key(key).payload(value)).unwrap();
        }
        producer.flush(6 * TIMEOUT).unwrap();
    }

    /// Adds records so often that no fetch comes back empty.
    pub fn trickle(&self, value: &[u8], goes_on: impl Fn() -> bool) {
        let producer: BaseProducer = self.config.create().unwrap();
        while goes_on() {
            producer.send(BaseRecord::to(&self.name).key("trickle").payload(value)).unwrap();
            producer.poll(Duration::from_millis(10));
        }
    }

    /// Adds a record in a transaction that stays open for as long as the result is kept.
    pub fn hold_transaction(&self, partition: i32) -> BaseProducer {
        let producer: BaseProducer =
            self.config.clone().set("transactional.id", &self.name).create().unwrap();
        producer.init_transactions(TIMEOUT).and_then(|()| producer.begin_transaction()).unwrap();
        producer.send(BaseRecord::to(&self.name).partition(partition).key("open").payload("open")).unwrap();
        producer.flush(TIMEOUT).unwrap();
        producer
    }

    /// All that it holds now, in order within each partition.
    pub fn records(&self) -> Vec<Record> {
        let (consumer, mut assignment) = (self.consumer(), TopicPartitionList::new());
        let mut unfinished: BTreeSet<_> = (0..self.leaders().len() as i32).collect();
        for &partition in &unfinished {
            assignment.add_partition_offset(&self.name, partition, Offset::Beginning).unwrap();
        }
        consumer.assign(&assignment).unwrap();
        let mut records = Vec::new();
        eventually("the end of the topic", || {
            while !unfinished.is_empty() {
                match consumer.poll(TIMEOUT)? {
                    Ok(message) => records.push(record(&message)),
                    Err(KafkaError::PartitionEOF(partition)) => unfinished.retain(|&it| it != partition),
                    Err(_) => return None,
                }
            }
            Some(())
        });
        records
    }

    fn await_partitions(&self, count: usize) {
        eventually("the topic to change", || (self.leaders().len() == count).then_some(()));
    }

    fn admin(&self) -> AdminClient<DefaultClientContext> {
        self.config.create().unwrap()
    }

    fn consumer(&self) -> BaseConsumer {
        let mut config = self.config.clone();
        config.set("group.id", "bystander").set("enable.auto.commit", "false");
        config.set("isolation.level", "read_uncommitted");
        config.set("enable.partition.eof", "true").set("fetch.wait.max.ms", "20").create().unwrap()
    }
}

fn record(message: &BorrowedMessage<'_>) -> Record {
    let text = |bytes: Option<&[u8]>| String::from_utf8_lossy(bytes.unwrap_or_default()).into_owned();
    let headers = message.headers().into_iter().flat_map(Headers::iter);
    Record {
        partition: message.partition(),
        key: text(message.key()),
        value: message.payload().unwrap_or_default().to_vec(),
        headers: headers.map(|header| (header.key.to_owned(), text(header.value))).collect(),
    }
}

fn block_on<T>(future: impl Future<Output = T>) -> T {
    tokio::runtime::Builder::new_current_thread().build().unwrap().block_on(future)
}
