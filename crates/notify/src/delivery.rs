//! One thread for each sink, moving items from the outbox to the receiver.

use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use jiff::Timestamp;
use keytrail_files::Backoff;
use parking_lot::{Condvar, Mutex};

use crate::sink::{Route, SendError};
use crate::{Feed, Outbox, SetupError, Sinks};

const POLL_INTERVAL: Duration = Duration::from_secs(1);
const RETRY: Backoff = Backoff::new(Duration::from_millis(250), Duration::from_secs(60));
/// The longest that a receiver's `Retry-After` is obeyed.
const LONGEST_PAUSE: Duration = Duration::from_secs(15 * 60);
const STOP_GRACE: Duration = Duration::from_secs(3);

/// The running workers. Dropping it lets them send what is pending for up to three seconds, and stops them.
#[derive(Debug)]
pub struct Delivery(Arc<Shared>);

/// How one sink has fared since the start.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize)]
#[non_exhaustive]
pub struct SinkStatus {
    pub name: String,
    pub delivered: u64,
    /// Items that the receiver will never take, and that were passed over.
    pub rejected: u64,
    /// Set while the sink is failing.
    pub failing_since: Option<Timestamp>,
    /// Why it is failing. It holds no secret.
    pub error: Option<String>,
}

#[derive(Debug)]
struct Shared {
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Debug, Default)]
struct State {
    wakes: u64,
    stop_by: Option<Instant>,
    running: usize,
    statuses: Vec<SinkStatus>,
}

struct Worker {
    route: Route,
    outbox: Arc<dyn Outbox>,
    shared: Arc<Shared>,
    index: usize,
}

impl Delivery {
    pub fn start(sinks: Sinks, outbox: Arc<dyn Outbox>) -> Result<Self, SetupError> {
        let delivery = Self(Arc::new(Shared { state: Mutex::default(), changed: Condvar::new() }));
        for (index, route) in sinks.0.into_iter().enumerate() {
            let name = route.name.clone();
            let mut state = delivery.0.state.lock();
            let status = SinkStatus {
                name: name.clone(),
                delivered: 0,
                rejected: 0,
                failing_since: None,
                error: None,
            };
            state.statuses.push(status);
            let worker = Worker { route, outbox: outbox.clone(), shared: delivery.0.clone(), index };
            let spawned = thread::Builder::new().name(format!("notify-{name}")).spawn(|| worker.run());
            spawned.map_err(|error| SetupError::new(&name, format!("cannot start its thread: {error}")))?;
            state.running += 1;
        }
        Ok(delivery)
    }

    /// Says that the outbox has something new. Sinks that are backing off keep waiting.
    pub fn wake(&self) {
        self.0.state.lock().wakes += 1;
        self.0.changed.notify_all();
    }

    pub fn status(&self) -> Vec<SinkStatus> {
        self.0.state.lock().statuses.clone()
    }
}

impl Drop for Delivery {
    fn drop(&mut self) {
        let deadline = Instant::now() + STOP_GRACE;
        let mut state = self.0.state.lock();
        state.stop_by = Some(deadline);
        self.0.changed.notify_all();
        // A worker that is stuck on its receiver ends with its request. Its items stay in the outbox.
        self.0.changed.wait_while_until(&mut state, |state| state.running > 0, deadline);
    }
}

impl Worker {
    fn run(mut self) {
        let mut backoff = RETRY;
        loop {
            let (wakes, stop_by) = {
                let state = self.shared.state.lock();
                (state.wakes, state.stop_by)
            };
            if stop_by.is_some_and(|deadline| Instant::now() >= deadline) {
                break;
            }
            let round = self.round();
            self.report(round.as_ref().err());
            let (pause, is_wakeable) = match round {
                Ok(true) => {
                    backoff.reset();
                    continue;
                }
                _ if stop_by.is_some() => break,
                Ok(false) => (POLL_INTERVAL, true),
                Err(error) => (backoff.next_delay().max(error.retry_after.min(LONGEST_PAUSE)), false),
            };
            let keep_waiting =
                |state: &mut State| state.stop_by.is_none() && !(is_wakeable && state.wakes != wakes);
            self.shared.changed.wait_while_for(&mut self.shared.state.lock(), keep_waiting, pause);
        }
        let shared = self.shared.clone();
        drop(self);
        shared.state.lock().running -= 1;
        shared.changed.notify_all();
    }

    /// Sends one batch of each feed, so that a backlog of events never holds up a finding.
    /// Returns whether there was anything to send.
    fn round(&mut self) -> Result<bool, SendError> {
        let mut was_busy = false;
        for &feed in self.route.feeds {
            was_busy |= self.forward(feed)?;
        }
        self.route.sink.tend(&*self.outbox)?;
        Ok(was_busy)
    }

    fn forward(&mut self, feed: Feed) -> Result<bool, SendError> {
        let route = &mut self.route;
        let pending = self.outbox.pending(&route.name, feed, route.sink.batch_size())?;
        let Some(mut batch) = pending else { return Ok(false) };
        batch.items.retain(|item| route.wants(item, &*self.outbox));
        let rejected = route.send(&batch.items)?;
        // A crash before this line sends the batch again.
        self.outbox.delivered(&route.name, feed, batch.end)?;

        let status = &mut self.shared.state.lock().statuses[self.index];
        status.delivered += batch.items.len() as u64 - rejected;
        status.rejected += rejected;
        Ok(true)
    }

    /// Logs changes only, so that a long outage is two lines.
    fn report(&self, error: Option<&SendError>) {
        let (sink, error) = (&self.route.name, error.map(|error| error.message.clone()));
        let before = {
            let status = &mut self.shared.state.lock().statuses[self.index];
            status.failing_since =
                error.as_ref().map(|_| status.failing_since.unwrap_or_else(Timestamp::now));
            std::mem::replace(&mut status.error, error.clone())
        };
        match error {
            error if error == before => {}
            Some(error) => tracing::warn!(sink, error, "delivery failed, and will be tried again"),
            None => tracing::info!(sink, "delivery works again"),
        }
    }
}
