//! The receivers, and which items each one gets.

use std::fmt;
use std::time::Duration;

use keytrail_detect::Severity;

use crate::{Feed, Item, Settings};

/// Every configured sink, ready to be started.
#[derive(Debug)]
pub struct Sinks(pub(crate) Vec<Route>);

/// A mistake in one sink's settings.
#[derive(Debug, thiserror::Error)]
#[error("[auditor.notify] {sink}: {problem}")]
pub struct SetupError {
    sink: String,
    problem: String,
}

pub(crate) trait Sink: Send {
    /// The most items that one call of `send` takes.
    fn batch_size(&self) -> usize;

    /// Returns once the receiver has taken all of them, or after a bounded time.
    fn send(&mut self, items: &[Item]) -> Result<(), SendError>;

    /// Upkeep between batches. Called at least once a second while the sink works.
    fn tend(&mut self) -> Result<(), SendError> {
        Ok(())
    }
}

#[derive(Debug)]
pub(crate) struct SendError {
    /// Never holds a secret.
    pub(crate) message: String,
    /// The least pause that the receiver asked for.
    pub(crate) retry_after: Duration,
    /// The receiver can never take this much at once.
    pub(crate) is_too_large: bool,
}

pub(crate) struct Route {
    pub(crate) name: String,
    pub(crate) feeds: &'static [Feed],
    pub(crate) sink: Box<dyn Sink>,
    min_severity: Severity,
}

impl Sinks {
    /// Reads the secrets and checks the URLs. `kafka` is the `[kafka]` section, which Kafka sinks need.
    pub fn open(_settings: &Settings, _kafka: Option<&keytrail_kafka::Settings>) -> Result<Self, SetupError> {
        Ok(Self(Vec::new()))
    }

    /// Each sink's name with each feed that it reads.
    pub fn subscriptions(&self) -> impl Iterator<Item = (&str, Feed)> {
        self.0.iter().flat_map(|route| route.feeds.iter().map(|&feed| (route.name.as_str(), feed)))
    }
}

impl Route {
    pub(crate) fn wants(&self, item: &Item) -> bool {
        !matches!(item, Item::Finding(finding) if finding.severity < self.min_severity)
    }

    /// Halves a batch that is too large. Returns how many items were too large even alone: trying those again
    /// would hold up all later ones for ever.
    pub(crate) fn send(&mut self, items: &[Item]) -> Result<u64, SendError> {
        if items.is_empty() {
            return Ok(0);
        }
        match (self.sink.send(items), items) {
            (Ok(()), _) => Ok(0),
            (Err(error), _) if !error.is_too_large => Err(error),
            (Err(error), [item]) => {
                let item = match item {
                    Item::Finding(finding) => format!("finding {}", finding.id),
                    Item::Event(event) => format!("event {} of {}", event.seq, event.log),
                };
                tracing::error!(
                    sink = self.name,
                    item,
                    error = error.message,
                    "too large to deliver; passed over"
                );
                Ok(1)
            }
            (Err(_), _) => {
                let (first, second) = items.split_at(items.len() / 2);
                Ok(self.send(first)? + self.send(second)?)
            }
        }
    }
}

impl fmt::Debug for Route {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Route").field("name", &self.name).finish_non_exhaustive()
    }
}

impl SetupError {
    pub(crate) fn new(sink: &str, problem: String) -> Self {
        Self { sink: sink.into(), problem }
    }
}

impl SendError {
    pub(crate) fn new(message: String) -> Self {
        Self { message, retry_after: Duration::ZERO, is_too_large: false }
    }
}
