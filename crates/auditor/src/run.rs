//! The running auditor: one thread consumes, and another detects, delivers and reports while it holds the lead.
//! Others ask the nodes and the witnesses.

use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use keytrail_files::Backoff;
use keytrail_notify::{Delivery, SinkStatus, Sinks};
use parking_lot::{Condvar, Mutex};

use crate::consume::Consumption;
use crate::detection::Detection;
use crate::error::{Error, Result};
use crate::source::JournalSource;
use crate::store::{State, Store};
use crate::witness::Witness;
use crate::{Auditor, Origin, clock, nodes};

const POLL: Duration = Duration::from_millis(50);
const LEAD_POLL: Duration = Duration::from_millis(250);
const RETRY: Backoff = Backoff::new(Duration::from_millis(250), Duration::from_secs(10));
const SCHEDULE_EVERY: Duration = Duration::from_secs(30);

/// Dropping it stops the auditor, after the batch in hand.
pub struct Running {
    shared: Arc<Shared>,
    threads: Vec<JoinHandle<()>>,
}

/// How a running auditor is doing.
#[derive(Clone, Debug, Default, serde::Serialize)]
#[non_exhaustive]
pub struct Health {
    /// Everything that the source held at this time is in the store.
    pub read_up_to: Option<jiff::Timestamp>,
    /// This process runs detection, delivery and scheduled reports.
    pub leads: bool,
    /// Why a part of the work is failing. It is being tried again.
    pub faults: std::collections::BTreeMap<&'static str, String>,
    pub sinks: Vec<SinkStatus>,
}

struct Shared {
    auditor: Auditor,
    status: Mutex<Status>,
    changed: Condvar,
    /// When the nodes' checkpoints were last recorded. Held while recording.
    recorded_at: Mutex<Option<Instant>>,
}

#[derive(Default)]
struct Status {
    stopping: bool,
    batches: u64,
    health: Health,
}

impl Auditor {
    /// Starts consuming. Mistakes in the settings fail here; later faults are logged and tried again.
    pub fn start(&self) -> Result<Running> {
        drop(self.sinks()?);
        drop(Consumption::open(self, None)?);
        let shared = Shared {
            auditor: self.clone(),
            status: Mutex::default(),
            changed: Condvar::new(),
            recorded_at: Mutex::default(),
        };
        let mut running = Running { shared: Arc::new(shared), threads: Vec::new() };
        running.spawn("consume", Shared::consume)?;
        running.spawn("lead", Shared::lead)?;
        if !self.0.settings.schedule.is_empty() {
            running.spawn("schedule", Shared::report_on_schedule)?;
        }
        if !self.0.settings.nodes.is_empty() {
            running.spawn("nodes", Shared::ask_nodes)?;
        }
        for witness in self.0.settings.witness.witnesses()? {
            running.spawn("witness", move |shared| shared.ask_witness(&witness))?;
        }
        Ok(running)
    }

    fn sinks(&self) -> Result<Sinks> {
        let kafka = if let Origin::Kafka(settings) = &self.0.origin { Some(settings) } else { None };
        Sinks::open(&self.0.settings.notify, kafka, &self.0.settings.outbound)
            .map_err(|error| Error::Settings(error.to_string()))
    }
}

impl Running {
    pub fn health(&self) -> Health {
        self.shared.status.lock().health.clone()
    }

    fn spawn(
        &mut self,
        name: &'static str,
        work: impl Fn(&Shared) -> Result<()> + Send + 'static,
    ) -> Result<()> {
        let shared = Arc::clone(&self.shared);
        let thread = thread::Builder::new().name(format!("auditor-{name}"));
        self.threads.push(thread.spawn(move || shared.persist(name, work))?);
        Ok(())
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.shared.status.lock().stopping = true;
        self.shared.changed.notify_all();
        self.threads.drain(..).for_each(|thread| drop(thread.join()));
    }
}

impl Shared {
    /// Each try begins from the store, so recovery from a fault is the same code as a start.
    fn persist(&self, name: &'static str, work: impl Fn(&Self) -> Result<()>) {
        let mut backoff = RETRY;
        while let Err(error) = work(self) {
            let error = error.to_string();
            let before = self.status.lock().health.faults.insert(name, error.clone());
            if before.as_ref() != Some(&error) {
                tracing::error!(task = name, error, "trying again");
            }
            if before.is_none() {
                backoff.reset();
            }
            if !self.rest(backoff.next_delay()) {
                return;
            }
        }
    }

    fn consume(&self) -> Result<()> {
        let (auditor, store) = (&self.auditor, self.auditor.connect()?);
        store.refuse_if_rebuilding()?;
        let mut consumption =
            Consumption::open(auditor, auditor.0.database.group(&auditor.0.settings).as_deref())?;
        let (mut actions, mut actions_at) = (JournalSource::own(auditor.own_journal()), Instant::now());
        while !self.status.lock().stopping {
            let has_records = consumption.step(&store, POLL)?;
            if actions_at.elapsed() >= LEAD_POLL {
                actions_at = Instant::now();
                auditor.take_in_own(&store, &mut actions)?;
            }
            let read_up_to = Some(store.get(State::ReadUpTo)?).filter(|&time| time > 0).map(clock::timestamp);
            self.is_working("consume", |status| {
                status.health.read_up_to = read_up_to;
                status.batches += u64::from(has_records);
                match consumption.source_fault() {
                    Some(why) => status.health.faults.insert("kafka", why.into()),
                    None => status.health.faults.remove("kafka"),
                };
            });
            self.changed.notify_all();
        }
        Ok(())
    }

    fn lead(&self) -> Result<()> {
        let store = self.auditor.connect()?;
        while !store.try_lead()? {
            self.is_working("lead", |_| {});
            if !self.rest(LEAD_POLL) {
                return Ok(());
            }
        }
        let result = self.detect_and_deliver(&store);
        self.status.lock().health.leads = false;
        result
    }

    fn detect_and_deliver(&self, store: &Store) -> Result<()> {
        store.refuse_if_rebuilding()?;
        let mut detection = Detection::resume(&self.auditor, store)?;
        let delivery = Delivery::start(self.auditor.sinks()?, self.auditor.outbox())
            .map_err(|error| Error::Settings(error.to_string()))?;
        tracing::info!("this auditor runs detection and delivery");
        let mut queued = None;
        loop {
            let batches = self.status.lock().batches;
            let has_more = detection.step(store)?;
            let newest = (store.value::<i64>("SELECT MAX(id) FROM outbox", &[])?, batches);
            if queued.replace(newest) != Some(newest) {
                delivery.wake();
            }
            self.is_working("lead", |status| {
                (status.health.leads, status.health.sinks) = (true, delivery.status())
            });
            let mut status = self.status.lock();
            let is_idle = |status: &mut Status| !has_more && !status.stopping && status.batches == batches;
            self.changed.wait_while_for(&mut status, is_idle, 2 * POLL);
            if status.stopping {
                drop(status);
                return detection.remember(store);
            }
        }
    }

    fn report_on_schedule(&self) -> Result<()> {
        loop {
            let leads = self.status.lock().health.leads;
            let is_done = leads && self.auditor.write_due_reports(|| !self.status.lock().stopping)?;
            self.is_working("schedule", |_| {});
            if !self.rest(if is_done { SCHEDULE_EVERY } else { LEAD_POLL }) {
                return Ok(());
            }
        }
    }

    fn ask_nodes(&self) -> Result<()> {
        let store = self.auditor.connect()?;
        loop {
            self.auditor.ask_nodes(&store, &|| self.status.lock().stopping)?;
            self.is_working("nodes", |_| {});
            if !self.rest(nodes::ASK_EVERY) {
                return Ok(());
            }
        }
    }

    fn ask_witness(&self, witness: &Witness) -> Result<()> {
        let store = self.auditor.connect()?;
        let interval = self.auditor.0.settings.witness.interval.0;
        // The first round is worth more once the source has been read.
        let started = Instant::now();
        while self.status.lock().health.read_up_to.is_none()
            && started.elapsed() < interval
            && self.rest(POLL)
        {}
        loop {
            // Whichever witness's turn comes first records for all.
            let mut recorded_at = self.recorded_at.lock();
            if recorded_at.is_none_or(|at| at.elapsed() >= interval) {
                self.auditor.record_checkpoints(&store)?;
                *recorded_at = Some(Instant::now());
            }
            drop(recorded_at);
            self.auditor.ask_witness(&store, witness, &|| self.status.lock().stopping)?;
            self.is_working("witness", |_| {});
            if !self.rest(interval) {
                return Ok(());
            }
        }
    }

    fn is_working(&self, name: &'static str, update: impl FnOnce(&mut Status)) {
        let mut status = self.status.lock();
        update(&mut status);
        if status.health.faults.remove(name).is_some() {
            tracing::info!(task = name, "working again");
        }
    }

    /// Returns false if it is time to stop.
    fn rest(&self, time: Duration) -> bool {
        let mut status = self.status.lock();
        self.changed.wait_while_for(&mut status, |status| !status.stopping, time);
        !status.stopping
    }
}
