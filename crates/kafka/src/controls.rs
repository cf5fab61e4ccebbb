//! Carries operators' controls between nodes, on a topic of their own. Kafka is trusted with nothing here: the
//! node checks each record, and whatever it holds that the topic lacks is published. So a control that was
//! given during an outage, or that the topic has lost, gets there with no outbox.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::error::Error;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};
use std::{io, thread};

use rdkafka::producer::{BaseProducer, DeliveryResult, Producer, ProducerContext};

use crate::topic::UNCOMMITTED;
use crate::{Consumer, Partition, Publication, Publisher, Settings};

const POLL_FOR: Duration = Duration::from_millis(25);
const ASK_FOR: Duration = Duration::from_secs(2);
const CONFIRM_EVERY: Duration = Duration::from_secs(5);
const RETRY_AFTER: Duration = Duration::from_millis(250);
const MAX_PUBLISHED_AT_ONCE: usize = 1000;

/// A node's end of the exchange.
pub trait Replica: Send + 'static {
    /// Applies a record. Gives its id if it is genuine.
    fn receive(&self, record: &[u8]) -> Option<String>;
    /// The id and record of each control that the node has and `carried` lacks.
    fn missing_from(&self, carried: &HashSet<String>) -> Vec<(String, Vec<u8>)>;
    /// Changes whenever the node's controls do.
    fn version(&self) -> u64;
    /// Changes whenever the keys that check records may have, so that the topic must be read again.
    fn keys_version(&self) -> u64;
    /// The topic has nothing more, as of now.
    fn caught_up(&self);
}

/// Runs until it is dropped, which does not wait for Kafka.
pub struct ControlExchange(Arc<AtomicBool>);

impl ControlExchange {
    /// The topic is the trail's, with `.controls` added.
    pub fn start(trail: &Settings, replica: impl Replica) -> io::Result<Self> {
        let stop = Arc::new(AtomicBool::new(false));
        let mut settings = trail.clone();
        settings.topic.push_str(".controls");
        let mut exchange =
            Exchange { trail: trail.clone(), settings, replica, stop: Arc::clone(&stop), complaint: None };
        thread::Builder::new().name("controls".into()).spawn(move || {
            while !exchange.stop.load(Ordering::Relaxed) {
                if let Err(error) = exchange.follow_from_start() {
                    exchange.complain(&*error);
                    thread::sleep(RETRY_AFTER);
                }
            }
        })?;
        Ok(Self(stop))
    }
}

impl Drop for ControlExchange {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

struct Exchange<R> {
    trail: Settings,
    settings: Settings,
    replica: R,
    stop: Arc<AtomicBool>,
    /// The last one, so that an outage is logged once.
    complaint: Option<String>,
}

/// What the brokers say of a reader's place.
enum Place {
    AtEnd,
    Behind,
    /// Records that were read are gone.
    Lost,
}

impl<R: Replica> Exchange<R> {
    fn follow_from_start(&mut self) -> Result<(), Box<dyn Error>> {
        let mut consumer = Consumer::new(&self.settings, None)?;
        let mut publisher = Publisher::new(&self.trail, &self.settings.topic)?;
        let asker: BaseProducer<Quiet> =
            self.settings.client_config()?.set(UNCOMMITTED.0, UNCOMMITTED.1).create_with_context(Quiet)?;
        let (keys_version, mut published_version) = (self.replica.keys_version(), None);
        let (mut carried, mut starts, mut ask_at, mut is_current) =
            (HashSet::new(), HashMap::new(), Instant::now(), false);

        while !self.stop.load(Ordering::Relaxed) && self.replica.keys_version() == keys_version {
            let polled = consumer.poll(HashMap::new(), POLL_FOR)?;
            carried.extend(polled.records.iter().filter_map(|record| self.replica.receive(record)));

            if Instant::now() >= ask_at {
                let place = match polled.partitions.is_empty() {
                    // Publishing nothing creates the topic.
                    true => publisher.publish(&[]).map(|()| Place::Behind).map_err(Into::into),
                    false => self.place(&asker, &polled.partitions, &mut starts),
                };
                is_current = matches!(place, Ok(Place::AtEnd));
                ask_at = Instant::now() + if is_current { CONFIRM_EVERY } else { RETRY_AFTER };
                match place {
                    Ok(Place::AtEnd) => self.replica.caught_up(),
                    Ok(Place::Behind) => {}
                    Ok(Place::Lost) => return Ok(()),
                    Err(error) => self.complain(&*error),
                }
            }

            let version = self.replica.version();
            if is_current && published_version != Some(version) {
                for some in self.replica.missing_from(&carried).chunks(MAX_PUBLISHED_AT_ONCE) {
                    let publication = |(id, record): &(String, Vec<u8>)| Publication {
                        key: id.clone(),
                        value: record.clone(),
                        headers: Vec::new(),
                    };
                    publisher.publish(&some.iter().map(publication).collect::<Vec<_>>())?;
                    carried.extend(some.iter().map(|(id, _)| id.clone()));
                }
                (published_version, self.complaint) = (Some(version), None);
            }
        }
        Ok(())
    }

    /// A consumer's own "end of partition" stays true through an outage, so the brokers are asked.
    fn place(
        &self,
        asker: &BaseProducer<Quiet>,
        partitions: &BTreeMap<i32, Partition>,
        starts: &mut HashMap<i32, i64>,
    ) -> Result<Place, Box<dyn Error>> {
        // Its errors queue up unless it is polled.
        asker.poll(Duration::ZERO);
        let mut place = Place::AtEnd;
        for (&number, partition) in partitions {
            let (start, end) = asker.client().fetch_watermarks(&self.settings.topic, number, ASK_FOR)?;
            if end < partition.next || *starts.entry(number).or_insert(start) != start {
                return Ok(Place::Lost);
            }
            if partition.next.max(start) < end && !partition.at_end {
                place = Place::Behind;
            }
        }
        Ok(place)
    }

    fn complain(&mut self, error: &dyn Error) {
        let why = error.to_string();
        if self.complaint.as_ref() != Some(&why) {
            tracing::warn!(
                topic = self.settings.topic,
                why,
                "controls are not being exchanged with other nodes"
            );
            self.complaint = Some(why);
        }
    }
}

/// For a client that only asks: its failures come back from the question.
struct Quiet;

impl rdkafka::ClientContext for Quiet {
    fn log(&self, _: rdkafka::config::RDKafkaLogLevel, _: &str, _: &str) {}

    fn error(&self, _: rdkafka::error::KafkaError, _: &str) {}
}

impl ProducerContext for Quiet {
    type DeliveryOpaque = ();

    fn delivery(&self, _: &DeliveryResult<'_>, (): ()) {}
}
