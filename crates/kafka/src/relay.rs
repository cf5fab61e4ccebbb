//! Copies the journal to a Kafka topic: every event at least once, and in order once repeats are dropped.

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use keytrail_event::{DependencyFailed, DependencyRestored, clip};
use keytrail_files::{Backoff, SecretError};
use keytrail_journal::{Batch, Journal, Position};
use rdkafka::error::KafkaError;

use crate::cursor::Cursor;
use crate::producer::{self, Producer};
use crate::readback::{Answer, Readback};
use crate::{Settings, topic};

const DEPENDENCY: &str = "kafka";
const TICK: Duration = Duration::from_millis(50);
const GATHER_FOR: Duration = Duration::from_millis(10);
const READ_BACK_EVERY: Duration = Duration::from_secs(2);
/// Before the first event, and after the last.
const WAIT_FOR_READBACK: Duration = Duration::from_secs(2);
/// Silence for this long is an outage.
const REPORT_AFTER: Duration = Duration::from_secs(5);
/// After this long, librdkafka's own retries are not going to help, as when the topic is gone.
const REBUILD_AFTER: Duration = Duration::from_secs(20);
const ASK_FOR: Duration = Duration::from_secs(1);
const RETRY: Backoff = Backoff::new(TICK, Duration::from_secs(2));

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum RelayError {
    #[error("{} is unreadable ({why}); delete it, and the whole journal is relayed again", path.display())]
    Cursor { path: PathBuf, why: String },
    #[error(
        "the Kafka property {0} would change how events are delivered; remove it from [kafka] properties"
    )]
    FixedProperty(String),
    #[error("[kafka] is not accepted: {0}")]
    Settings(String),
    #[error("a Kafka property has no value: {0}")]
    Secret(#[from] SecretError),
    #[error("the relay cannot start: {0}")]
    Thread(#[from] io::Error),
}

impl From<KafkaError> for RelayError {
    fn from(error: KafkaError) -> Self {
        match error {
            // Its own message would show the value, which may be a password.
            KafkaError::ClientConfig(_, description, ..) => Self::Settings(description),
            error => Self::Settings(error.to_string()),
        }
    }
}

/// How far the journal in `journal_dir` was relayed to the configured topic, if at all.
pub fn relayed_position(journal_dir: &Path, settings: &Settings) -> Result<Option<Position>, RelayError> {
    Ok(Cursor::load(journal_dir, &settings.topic)?.map(|Cursor { log, next, .. }| Position { log, next }))
}

/// The running relay. Dropping it ends it without waiting.
pub struct Relay {
    journal: Arc<Journal>,
    stop_by: Arc<OnceLock<Instant>>,
    /// Disconnects when the thread ends. The lock only makes the relay `Sync`.
    ended: parking_lot::Mutex<mpsc::Receiver<()>>,
}

impl Relay {
    /// Fails only for what a retry cannot mend, and never waits for a broker. Outages become
    /// `dependency.failed` and `dependency.restored` events.
    pub fn start(journal: Arc<Journal>, settings: &Settings) -> Result<Self, RelayError> {
        let saved =
            Cursor::load(journal.dir(), &settings.topic)?.filter(|cursor| cursor.log == journal.name());
        let cursor = saved.unwrap_or_else(|| Cursor::at_start(journal.name(), &settings.topic));
        crate::check_settings(settings)?;
        let batch_bytes = producer::batch_bytes(settings);
        let producer = Producer::new(settings, Arc::clone(&journal), cursor.clone(), batch_bytes)?;
        journal.set_relayed(cursor.next);

        let (stop_by, (running, ended)) = (Arc::default(), mpsc::channel());
        let worker = Worker {
            journal: Arc::clone(&journal),
            settings: settings.clone(),
            stop_by: Arc::clone(&stop_by),
            readback: Readback::start(settings)?,
            confirmed: cursor.clone(),
            cursor,
            failing: false,
            backoff: RETRY,
            batch_bytes,
        };
        thread::Builder::new().name("kafka-relay".into()).spawn(move || {
            worker.run(producer);
            drop(running);
        })?;
        Ok(Self { journal, stop_by, ended: ended.into() })
    }

    /// Gives Kafka up to `flush` to take the rest of the closed journal. Returns the number of events that are
    /// left for the next start.
    pub fn stop(self, flush: Duration) -> u64 {
        const TIME_TO_WIND_UP: Duration = Duration::from_secs(3);
        self.stop_by.get_or_init(|| Instant::now() + flush);
        // librdkafka can hang in a name look-up, so the thread is not joined.
        let _ = self.ended.lock().recv_timeout(flush + TIME_TO_WIND_UP);
        self.journal.backlog()
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.stop_by.get_or_init(Instant::now);
    }
}

struct Worker {
    journal: Arc<Journal>,
    settings: Settings,
    stop_by: Arc<OnceLock<Instant>>,
    /// What Kafka has acknowledged.
    cursor: Cursor,
    /// What the topic was last seen to hold. Only this is saved, and only this lets retention remove events.
    confirmed: Cursor,
    readback: Readback,
    /// A `dependency.failed` stands.
    failing: bool,
    /// The wait before the next producer.
    backoff: Backoff,
    /// The most that a producer sends at once. It shrinks to what the topic takes.
    batch_bytes: usize,
}

/// Why a producer's work is over.
enum End {
    Stopped,
    /// Its batches would be too large for the topic.
    Resized,
    Failed(String),
}

impl From<String> for End {
    fn from(why: String) -> Self {
        Self::Failed(why)
    }
}

impl Worker {
    /// One producer after another, each going on from the cursor.
    fn run(mut self, first: Producer) {
        let mut producer = Ok(first);
        loop {
            let Err(end) = match producer {
                Ok(producer) => self.connect(&producer).and_then(|()| self.pump(&producer)),
                Err(error) => Err(End::Failed(RelayError::to_string(&error))),
            };
            match end {
                End::Stopped => {
                    // After a loss, the next start sends everything again.
                    let _ = self.read_back_now();
                    return;
                }
                End::Resized => {}
                End::Failed(why) => self.report_failure(&why),
            }
            let retry_at = Instant::now() + self.backoff.next_delay();
            while Instant::now() < retry_at {
                if self.check_stop().is_err() {
                    return;
                }
                thread::sleep(TICK);
            }
            producer = Producer::new(
                &self.settings,
                Arc::clone(&self.journal),
                self.cursor.clone(),
                self.batch_bytes,
            );
        }
    }

    fn connect(&mut self, producer: &Producer) -> Result<(), End> {
        let started = Instant::now();
        let facts = loop {
            self.check_stop()?;
            // In short waits, so that a stop is noticed.
            let metadata = producer.client().fetch_metadata(Some(&self.settings.topic), ASK_FOR);
            let symptom = match metadata.map(|metadata| topic::ensure(&self.settings, &metadata)) {
                Ok(Ok(Some(facts))) => break facts,
                Ok(Ok(None)) => format!("the topic {} is not ready", self.settings.topic),
                Ok(Err(why)) => return Err(why.into()),
                Err(_) => format!("no broker answers at {}", self.settings.brokers),
            };
            self.judge_silence(producer, started.elapsed(), &symptom)?;
            thread::sleep(TICK);
        };
        // The limit is on a compressed batch with its header, and `batch.size` on the records before compression.
        if let Some(room) = facts.max_batch_bytes.map(|bytes| (bytes - bytes / 8).max(1))
            && room < self.batch_bytes
        {
            self.batch_bytes = room;
            return Err(End::Resized);
        }
        let partitions = facts.partitions;
        if self.cursor.partition.is_some_and(|partition| partition < partitions) {
            // A loss only moves the cursor back, and nothing has been sent from it yet.
            let _ = self.read_back_now();
        }
        let resumed = topic::resume(producer, &self.cursor, partitions)?;
        if resumed != self.cursor {
            self.rewind(resumed);
        }
        producer.begin_at(self.cursor.clone());
        Ok(())
    }

    fn pump(&mut self, producer: &Producer) -> Result<std::convert::Infallible, End> {
        let mut next = self.cursor.next;
        let mut reader = self.journal.reader(next);
        loop {
            let durable = self.journal.status().durable;
            match reader.next_batch() {
                Ok(Some(batch)) => {
                    self.send(producer, &batch, next)?;
                    next = batch.next;
                }
                // Durable events can be out of reach while the journal puts a deleted file back.
                Ok(None) if durable > next => thread::sleep(TICK),
                Ok(None) => self.wait_for_more(next),
                Err(error) if error.kind() == ErrorKind::InvalidData => {
                    tracing::error!(%error, "a journal segment cannot be relayed: the topic will have a gap");
                }
                Err(error) => return Err(format!("the journal cannot be read: {error}").into()),
            }
            self.supervise(producer)?;
        }
    }

    fn wait_for_more(&self, next: u64) {
        self.journal.wait_beyond(next, TICK);
        // Unless replies wait for Kafka, it is cheaper to read several commits at once.
        if self.settings.wait_for_ack.is_none() {
            thread::sleep(GATHER_FOR);
        }
    }

    fn send(&mut self, producer: &Producer, batch: &Batch<'_>, expected: u64) -> Result<(), End> {
        if batch.damaged {
            tracing::error!(seq = batch.first, "damaged journal events are relayed as they were found");
        } else if batch.first > expected {
            tracing::warn!(first = expected, before = batch.first, "events are no longer in the journal");
        }
        for (seq, event) in (batch.first..).zip(batch.events()) {
            while !producer.offer(&self.cursor, event, batch.next.min(seq + 1))? {
                thread::sleep(Duration::from_millis(5));
                self.supervise(producer)?;
            }
        }
        Ok(())
    }

    /// Takes note of acknowledgements, or of their absence.
    fn supervise(&mut self, producer: &Producer) -> Result<(), End> {
        let progress = producer.progress();
        if progress.cursor.next > self.cursor.next && progress.failure.is_none() {
            self.report_recovery();
        }
        self.cursor = progress.cursor;
        self.take_answer(Duration::ZERO)?;
        if self.readback.is_due(READ_BACK_EVERY) {
            self.readback.ask([self.confirmed.clone(), self.cursor.clone()]);
        }
        self.check_stop()?;
        match (progress.failure, progress.waited) {
            // A fatal error carries the broker's code only as text.
            (Some(why), _) if why.contains("Message size too large") => {
                self.batch_bytes = self.batch_bytes.div_ceil(4);
                Err(format!("{why}; smaller batches follow, and if those fail too, raise the topic's max.message.bytes").into())
            }
            (Some(why), _) => Err(why.into()),
            (None, Some(waited)) => self.judge_silence(producer, waited, "Kafka acknowledges nothing"),
            (None, None) => Ok(()),
        }
    }

    fn judge_silence(&mut self, producer: &Producer, silence: Duration, symptom: &str) -> Result<(), End> {
        let context = producer.client().context();
        if silence >= REBUILD_AFTER || (silence >= ASK_FOR && context.sign_in_failure().is_some()) {
            return Err(context.explain(symptom).into());
        }
        if silence >= REPORT_AFTER && !self.failing {
            self.report_failure(&context.explain(symptom));
        }
        Ok(())
    }

    fn check_stop(&self) -> Result<(), End> {
        let is_done =
            |deadline| Instant::now() >= deadline || self.cursor.next >= self.journal.status().durable;
        if self.stop_by.get().copied().is_some_and(is_done) { Err(End::Stopped) } else { Ok(()) }
    }

    fn read_back_now(&mut self) -> Result<(), End> {
        let deadline = Instant::now() + WAIT_FOR_READBACK;
        self.take_answer(WAIT_FOR_READBACK)?;
        if self.readback.is_due(Duration::ZERO) {
            self.readback.ask([self.confirmed.clone(), self.cursor.clone()]);
        }
        self.take_answer(deadline.saturating_duration_since(Instant::now()))
    }

    fn take_answer(&mut self, wait: Duration) -> Result<(), End> {
        match self.readback.answer(wait) {
            // It was asked before a rewind.
            Some(([earlier, _], _)) if earlier != self.confirmed => {}
            Some(([_, later], Answer::Held)) => self.confirm(later),
            Some((_, Answer::Lost)) => {
                let why = "the topic no longer holds records that it acknowledged, so the whole journal is sent again";
                self.report_failure(why);
                self.rewind(Cursor::at_start(&self.cursor.log, &self.cursor.topic));
                return Err(End::Failed(why.into()));
            }
            Some((_, Answer::Unknown)) | None => {}
        }
        Ok(())
    }

    fn rewind(&mut self, start: Cursor) {
        self.journal.set_relayed(start.next);
        self.cursor = start.clone();
        self.confirm(start);
    }

    fn confirm(&mut self, cursor: Cursor) {
        self.journal.confirm_relayed(cursor.next);
        if cursor != self.confirmed
            && let Err(error) = cursor.save(self.journal.dir())
        {
            tracing::warn!(%error, "the relay's cursor was not saved: a restart repeats events");
        }
        self.confirmed = cursor;
    }

    fn report_failure(&mut self, why: &str) {
        tracing::warn!(why, "events wait in the journal until Kafka takes them");
        if !std::mem::replace(&mut self.failing, true) && self.stop_by.get().is_none() {
            self.journal.note(DependencyFailed { dependency: DEPENDENCY.into(), detail: clip(why, 1024) });
        }
    }

    fn report_recovery(&mut self) {
        self.backoff.reset();
        if std::mem::take(&mut self.failing) && self.stop_by.get().is_none() {
            tracing::info!("Kafka takes events again");
            self.journal.note(DependencyRestored { dependency: DEPENDENCY.into() });
        }
    }
}
