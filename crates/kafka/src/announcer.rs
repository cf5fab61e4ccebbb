//! Publishes the controls that the topic lacks. The waiting is done on another thread, so that a node that
//! cannot write still hears of other nodes' controls at once.

use std::collections::HashSet;
use std::error::Error;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use keytrail_files::Backoff;
use parking_lot::Mutex;

use crate::{Publication, PublishError, Publisher, Replica};

const RETRY: Backoff = Backoff::new(Duration::from_millis(250), Duration::from_secs(4));
const MAX_PUBLISHED_AT_ONCE: usize = 1000;

pub(crate) struct Announcer {
    publisher: Arc<Mutex<Publisher>>,
    /// Gives the ids that it has published.
    job: Option<JoinHandle<Result<Vec<String>, PublishError>>>,
    /// The version of the node's controls that has been published, or is being.
    version: Option<u64>,
    backoff: Backoff,
    retry_at: Instant,
}

impl Announcer {
    pub(crate) fn new(publisher: Publisher) -> Self {
        let publisher = Arc::new(Mutex::new(publisher));
        Self { publisher, job: None, version: None, backoff: RETRY, retry_at: Instant::now() }
    }

    /// Creates the topic if it is missing. This does wait, as there is nothing to read meanwhile.
    pub(crate) fn ensure_topic(&self) -> Result<(), PublishError> {
        self.publisher.lock().ensure_topic()
    }

    /// Adds what has been published to `carried`, and starts on what that still lacks. After an error, a later
    /// call tries again.
    pub(crate) fn step(
        &mut self,
        replica: &impl Replica,
        carried: &mut HashSet<String>,
    ) -> Result<(), Box<dyn Error>> {
        let result = self.collect(carried).and_then(|()| self.begin(replica, carried));
        if result.is_err() {
            self.version = None;
            self.retry_at = Instant::now() + self.backoff.next_delay();
        }
        result
    }

    fn collect(&mut self, carried: &mut HashSet<String>) -> Result<(), Box<dyn Error>> {
        if let Some(job) = self.job.take_if(|job| job.is_finished()) {
            carried.extend(job.join().map_err(|_| "the thread that publishes has panicked")??);
            self.backoff.reset();
        }
        Ok(())
    }

    fn begin(&mut self, replica: &impl Replica, carried: &HashSet<String>) -> Result<(), Box<dyn Error>> {
        let version = Some(replica.version());
        if self.job.is_some() || self.version == version || Instant::now() < self.retry_at {
            return Ok(());
        }
        self.version = version;
        let missing = replica.missing_from(carried);
        if !missing.is_empty() {
            let publisher = Arc::clone(&self.publisher);
            let thread = thread::Builder::new().name("controls-publish".into());
            self.job = Some(thread.spawn(move || publish(&mut publisher.lock(), missing))?);
        }
        Ok(())
    }
}

fn publish(publisher: &mut Publisher, controls: Vec<(String, Vec<u8>)>) -> Result<Vec<String>, PublishError> {
    let publication = |(key, value)| Publication { key, value, headers: Vec::new() };
    let records: Vec<_> = controls.into_iter().map(publication).collect();
    let mut rest = &records[..];
    let mut at_once = MAX_PUBLISHED_AT_ONCE;
    while !rest.is_empty() {
        let (some, others) = rest.split_at(at_once.min(rest.len()));
        match publisher.publish(some) {
            Ok(()) => rest = others,
            // The topic's `max.message.bytes` limits a batch, and not only a record.
            Err(PublishError::TooLarge) if some.len() > 1 => at_once = some.len().div_ceil(4),
            Err(error) => return Err(error),
        }
    }
    Ok(records.into_iter().map(|record| record.key).collect())
}
