//! Finds out what the brokers let this client do, by asking for things that change nothing.

use std::time::{Duration, Instant};

use rdkafka::consumer::{BaseConsumer, CommitMode, Consumer as _};
use rdkafka::error::{KafkaError, RDKafkaErrorCode as Code};
use rdkafka::producer::{BaseRecord, ThreadedProducer};
use rdkafka::{Offset, TopicPartitionList};

use crate::client::{self, Context, Property};
use crate::publisher::Receipts;
use crate::{ConsumerError, ProbeError, Settings, probe, topic};

const TIMEOUT: Duration = Duration::from_secs(10);
const TICK: Duration = Duration::from_millis(50);

/// Something that a node or an auditor must be allowed to do.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum Permission<'a> {
    /// Read on this topic, which exists.
    Read(&'a str),
    /// Read on this consumer group.
    Group(&'a str),
    /// Write on the controls topic, which exists. There is no such check for the trail, as it takes a record.
    WriteControls,
    /// Creating this topic, which is missing, with the settings that a node would give it.
    Create(&'a str),
}

/// `Ok` only if a broker has shown that it allows this. It may wait for several seconds.
pub fn check_permission(settings: &Settings, permission: Permission<'_>) -> Result<(), ProbeError> {
    match permission {
        Permission::Read(name) => read(&settings.for_topic(name)),
        Permission::Group(name) => use_group(settings, name),
        Permission::WriteControls => write(&settings.for_controls()),
        Permission::Create(name) => {
            topic::check_creation(&settings.for_topic(name)).map_err(ProbeError::Unanswered)
        }
    }
}

/// Describe is enough for metadata and offsets, so it takes a fetch. One at the end brings no old records.
fn read(settings: &Settings) -> Result<(), ProbeError> {
    let client = consumer(settings, &[("enable.partition.eof", "true")])?;
    let mut end = TopicPartitionList::new();
    end.add_partition_offset(&settings.topic, 0, Offset::End)?;
    client.assign(&end)?;
    wait(client.context(), || match client.poll(TICK)? {
        Ok(_) | Err(KafkaError::PartitionEOF(_)) => Some(Ok(())),
        Err(_) => client.context().is_topic_denied().then_some(Err(ProbeError::Denied)),
    })
}

/// Joining would disturb the running auditors. A commit needs the same ACL, and the broker checks that before it
/// finds that the partition does not exist.
fn use_group(settings: &Settings, group: &str) -> Result<(), ProbeError> {
    let properties = [("group.id", group), ("group.protocol", "classic"), ("session.timeout.ms", "6000")];
    let client = consumer(settings, &properties)?;
    let mut nowhere = TopicPartitionList::new();
    nowhere.add_partition_offset(&settings.topic, i32::MAX, Offset::Offset(0))?;
    let refusal = client.commit(&nowhere, CommitMode::Sync).err().and_then(|it| it.rdkafka_error_code());
    client::drain(&client);
    match refusal {
        // The topic's ACLs are checked after the group's.
        None | Some(Code::UnknownTopicOrPartition | Code::TopicAuthorizationFailed) => Ok(()),
        Some(Code::GroupAuthorizationFailed) => Err(ProbeError::Denied),
        Some(_) if client.context().is_group_denied() => Err(ProbeError::Denied),
        Some(code) => Err(ProbeError::Unanswered(client.context().explain(&code.to_string()))),
    }
}

/// Kafka checks the ACL, and then refuses `acks=2` and stores nothing. A broker that did store the record would
/// do no harm, as nodes ignore what is not a signed control.
fn write(settings: &Settings) -> Result<(), ProbeError> {
    let fixed = [("acks", "2"), ("enable.idempotence", "false"), ("enable.gapless.guarantee", "false")];
    let config = client::config(settings, &[], &fixed).map_err(ConsumerError::from)?;
    let client: ThreadedProducer<Context<Receipts>> =
        client::create(settings, &config, Receipts::default()).map_err(ConsumerError::from)?;
    let record = BaseRecord::to(&settings.topic).key("doctor").payload("");
    client.send(record).map_err(|(error, _)| error)?;
    let context = rdkafka::producer::Producer::context(&client);
    wait(context, || {
        std::thread::sleep(TICK);
        match context.role.outcome(1)? {
            Err(error) if error.rdkafka_error_code() != Some(Code::InvalidRequiredAcks) => {
                Some(Err(error.into()))
            }
            _ => Some(Ok(())),
        }
    })
}

fn consumer(settings: &Settings, more: &[Property<'_>]) -> Result<BaseConsumer<Context>, ConsumerError> {
    let config = client::config(settings, &[], &[&probe::PROPERTIES[..], more].concat())?;
    let client = client::create(settings, &config, ())?;
    client::drain(&client);
    Ok(client)
}

fn wait<R>(
    context: &Context<R>,
    answer: impl Fn() -> Option<Result<(), ProbeError>>,
) -> Result<(), ProbeError> {
    let deadline = Instant::now() + TIMEOUT;
    while Instant::now() < deadline {
        if let Some(answer) = answer() {
            return answer;
        }
    }
    Err(ProbeError::Unanswered(context.explain("no broker answers")))
}
