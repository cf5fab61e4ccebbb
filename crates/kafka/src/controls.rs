//! Carries operators' controls between nodes, on a topic of their own. Kafka is trusted with nothing here: the
//! node checks each record, and whatever it holds that the topic lacks is published. So a control that was
//! given during an outage, or that the topic has lost, gets there with no outbox.

use std::collections::HashSet;
use std::error::Error;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};
use std::{io, thread};

use keytrail_files::Backoff;

use crate::announcer::Announcer;
use crate::follower::{Follower, Progress};
use crate::{Publisher, Settings};

const RETRY: Backoff = Backoff::new(Duration::from_millis(250), Duration::from_secs(4));
const COMPLAIN_EVERY: Duration = Duration::from_secs(60);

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
    /// [`Self::receive`] has returned for every record that the topic held at some moment in the last three
    /// seconds. It is called about once a second while that is so, and never otherwise.
    fn caught_up(&self);
    /// What the exchange calls, with that moment.
    fn caught_up_as_of(&self, _moment: Instant) {
        self.caught_up();
    }
}

/// Runs until it is dropped, which does not wait for Kafka.
pub struct ControlExchange(Arc<AtomicBool>);

impl ControlExchange {
    /// The topic is the trail's, with `.controls` added.
    pub fn start(trail: &Settings, replica: impl Replica) -> io::Result<Self> {
        let stop = Arc::new(AtomicBool::new(false));
        let exchange = Exchange {
            trail: trail.clone(),
            settings: trail.for_controls(),
            replica,
            stop: Arc::clone(&stop),
            backoff: RETRY,
            complaint: None,
        };
        thread::Builder::new().name("controls".into()).spawn(|| exchange.run())?;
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
    backoff: Backoff,
    /// The last one and its time, so that an outage does not fill the log.
    complaint: Option<(String, Instant)>,
}

impl<R: Replica> Exchange<R> {
    /// Each round has new clients, which read their secrets again.
    fn run(mut self) {
        while !self.stop.load(Ordering::Relaxed) {
            if let Err(error) = self.follow_from_start() {
                self.complain(&*error);
            }
            thread::sleep(self.backoff.next_delay());
        }
    }

    fn follow_from_start(&mut self) -> Result<(), Box<dyn Error>> {
        let mut follower = Follower::new(&self.settings)?;
        let mut announcer = Announcer::new(Publisher::new(&self.trail, &self.settings.topic)?);
        let keys_version = self.replica.keys_version();
        let mut carried = HashSet::new();
        // Until the topic has been read, nobody knows what it lacks.
        let mut may_publish = false;

        while !self.stop.load(Ordering::Relaxed) {
            carried.extend(follower.poll()?.iter().filter_map(|record| self.replica.receive(record)));
            let progress = follower.progress();
            // Records that were ignored may be genuine under the new keys.
            if self.replica.keys_version() != keys_version {
                break;
            }
            match progress {
                Ok(Progress::Pending) => {}
                Ok(Progress::CaughtUp(moment)) => {
                    self.replica.caught_up_as_of(moment);
                    self.backoff.reset();
                    may_publish = true;
                }
                Ok(Progress::Missing) => announcer.ensure_topic()?,
                Ok(Progress::Lost) => break,
                Err(error) => {
                    self.complain(&error);
                    may_publish = false;
                }
            }
            if may_publish && let Err(error) = announcer.step(&self.replica, &mut carried) {
                self.complain(&*error);
            }
        }
        Ok(())
    }

    fn complain(&mut self, error: &dyn Error) {
        // librdkafka's messages hold timings, which would make each one new.
        let why = error.to_string();
        let kind = why.replace(|c: char| c.is_ascii_digit(), "");
        if self.complaint.as_ref().is_none_or(|(last, at)| *last != kind || at.elapsed() >= COMPLAIN_EVERY) {
            tracing::warn!(
                topic = self.settings.topic,
                why,
                "controls are not being exchanged with other nodes"
            );
            self.complaint = Some((kind, Instant::now()));
        }
    }
}
