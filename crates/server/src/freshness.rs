//! How lately this node had every control that Kafka holds, and what it may do if that is long ago.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use keytrail_access::Refusal;
use keytrail_event::Cause;
use keytrail_files::Span;
use serde::Deserialize;
use tokio::sync::watch;

use crate::settings::Settings;

/// The exchange confirms about once a second, so a shorter bound would refuse requests for no reason.
const SHORTEST_MAX_AGE: Duration = Duration::from_secs(3);
const LONGEST_CATCH_UP: Duration = Duration::from_secs(60);

/// The `[controls]` section. It has no effect without Kafka.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct ControlSettings {
    /// How long after its start a node holds requests back until it has read the other nodes' controls.
    pub catch_up: Span,
    /// If set, no key is released once the controls were last known to be current this long ago.
    pub max_age: Option<Span>,
}

impl Default for ControlSettings {
    fn default() -> Self {
        Self { catch_up: Span(Duration::from_secs(10)), max_age: None }
    }
}

impl ControlSettings {
    pub(crate) fn check(&self) -> Result<(), String> {
        if self.max_age.is_some_and(|age| age.0 < SHORTEST_MAX_AGE) {
            return Err(format!(
                "`max_age` under [controls] must be at least {} s",
                SHORTEST_MAX_AGE.as_secs()
            ));
        }
        if self.catch_up.0 > LONGEST_CATCH_UP {
            let most = LONGEST_CATCH_UP.as_secs();
            return Err(format!(
                "`catch_up` under [controls] must be at most {most} s; to wait longer, set `max_age`"
            ));
        }
        Ok(())
    }
}

/// On the monotonic clock, and of this process only: what an earlier one knew says nothing of the time since.
pub(crate) struct Freshness {
    started: Instant,
    /// Microseconds from the start to the last confirmation; zero before the first.
    confirmed: AtomicU64,
    has_caught_up: watch::Sender<bool>,
}

impl Freshness {
    pub(crate) fn new() -> Self {
        Self {
            started: Instant::now(),
            confirmed: AtomicU64::new(0),
            has_caught_up: watch::Sender::new(false),
        }
    }

    pub(crate) fn confirm(&self, moment: Instant) {
        let since_start = moment.saturating_duration_since(self.started);
        self.confirmed.store(since_start.as_micros().max(1) as u64, Ordering::Release);
        self.has_caught_up.send_replace(true);
    }

    /// `None` until this process has caught up once.
    pub(crate) fn age(&self) -> Option<Duration> {
        let confirmed = Duration::from_micros(self.confirmed.load(Ordering::Acquire));
        (!confirmed.is_zero()).then(|| self.started.elapsed().saturating_sub(confirmed))
    }

    /// What is left of the time in which requests are held back.
    pub(crate) fn catching_up(&self, settings: &Settings) -> Option<Duration> {
        let is_unconfirmed = settings.has_kafka && self.confirmed.load(Ordering::Acquire) == 0;
        is_unconfirmed.then(|| settings.controls.catch_up.0.checked_sub(self.started.elapsed()))?
    }

    /// Why the node fails closed now, if it does.
    pub(crate) fn staleness(&self, settings: &Settings) -> Option<String> {
        let max_age = settings.controls.max_age.filter(|_| settings.has_kafka)?.0;
        match self.age() {
            None => Some("this node has not read the controls from Kafka since it started".into()),
            Some(age) if age > max_age => Some(format!(
                "this node's controls are {:.1} s old, and max_age is {} s",
                age.as_secs_f64(),
                max_age.as_secs()
            )),
            Some(_) => None,
        }
    }

    /// Waits for the catch-up at the start, and refuses if the controls are too old to act on.
    pub(crate) async fn require(&self, settings: &Settings) -> Result<(), Refusal> {
        if let Some(left) = self.catching_up(settings) {
            let _ = tokio::time::timeout(left, self.has_caught_up.subscribe().wait_for(|&has| has)).await;
        }
        let refuse =
            |why| Refusal::new(Cause::ControlsStale, "this node is out of touch; try again").detail(why);
        self.staleness(settings).map(refuse).map_or(Ok(()), Err)
    }
}
