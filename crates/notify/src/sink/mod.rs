//! The receivers, and which items each one gets.

mod alertmanager;
mod block;
mod chat;
mod file;
mod kafka;
mod splunk;
mod webhook;

use std::fmt;
use std::time::Duration;

use keytrail_detect::{Finding, Severity};
use keytrail_http::Outbound;

use crate::http::Http;
use crate::view::View;
use crate::{Feed, Item, Outbox, OutboxError, Settings};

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

    /// Whether it gets events as well as findings.
    fn takes_events(&self) -> bool {
        false
    }

    /// Whether it calls on people, and so gets no finding that they have closed.
    fn interrupts(&self) -> bool {
        false
    }

    /// Returns once the receiver has taken all of them, or after a bounded time.
    fn send(&mut self, items: &[Item]) -> Result<(), SendError>;

    /// Upkeep between batches. Called at least once a second while the sink works.
    fn tend(&mut self, _outbox: &dyn Outbox) -> Result<(), SendError> {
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

impl From<OutboxError> for SendError {
    fn from(error: OutboxError) -> Self {
        Self::new(format!("the outbox failed: {error}"))
    }
}

pub(crate) struct Route {
    pub(crate) name: String,
    pub(crate) feeds: &'static [Feed],
    pub(crate) sink: Box<dyn Sink>,
    min_severity: Severity,
}

impl Sinks {
    /// Reads the secrets and checks the URLs. `kafka` is the `[kafka]` section, which Kafka sinks need.
    pub fn open(
        settings: &Settings,
        kafka: Option<&keytrail_kafka::Settings>,
        outbound: &Outbound,
    ) -> Result<Self, SetupError> {
        use Severity::{Low, Medium};
        let view =
            View::new(settings.console_url.as_ref()).map_err(|why| SetupError::new("console_url", why))?;
        let http = Http(outbound);
        let mut sinks = Self(Vec::new());
        // Where people are interrupted, low findings stay out unless they are asked for.
        for sink in &settings.webhook {
            let opened = webhook::Webhook::open(sink, &http, &view);
            sinks.add(sink.name.as_deref().unwrap_or("webhook"), sink.min_severity.unwrap_or(Low), opened)?;
        }
        for sink in &settings.chat {
            let opened = chat::Chat::open(sink, &http, &view);
            sinks.add(sink.name.as_deref().unwrap_or("chat"), sink.min_severity.unwrap_or(Medium), opened)?;
        }
        for sink in &settings.alertmanager {
            let opened = alertmanager::Alertmanager::open(sink, &http, &view);
            sinks.add(
                sink.name.as_deref().unwrap_or("alertmanager"),
                sink.min_severity.unwrap_or(Medium),
                opened,
            )?;
        }
        for sink in &settings.splunk {
            let opened = splunk::Splunk::open(sink, &http, &view);
            sinks.add(sink.name.as_deref().unwrap_or("splunk"), sink.min_severity.unwrap_or(Low), opened)?;
        }
        for sink in &settings.kafka {
            let opened = kafka::Topic::open(sink, kafka, &view);
            sinks.add(sink.name.as_deref().unwrap_or("kafka"), sink.min_severity.unwrap_or(Low), opened)?;
        }
        for (index, sink) in settings.file.iter().enumerate() {
            let opened = match settings.file[..index].iter().any(|other| other.path == sink.path) {
                true => Err(format!(
                    "another sink writes to {}; give each a file of its own",
                    sink.path.display()
                )),
                false => file::LineFile::open(sink, &view),
            };
            sinks.add(sink.name.as_deref().unwrap_or("file"), sink.min_severity.unwrap_or(Low), opened)?;
        }
        for sink in &settings.block {
            let opened = block::Block::open(sink, &http);
            sinks.add(sink.name.as_deref().unwrap_or("block"), sink.min_severity.unwrap_or(Low), opened)?;
        }
        Ok(sinks)
    }

    /// Each sink's name with each feed that it reads.
    pub fn subscriptions(&self) -> impl Iterator<Item = (&str, Feed)> {
        self.0.iter().flat_map(|route| route.feeds.iter().map(|&feed| (route.name.as_str(), feed)))
    }

    fn add(
        &mut self,
        name: &str,
        min_severity: Severity,
        opened: Result<impl Sink + 'static, String>,
    ) -> Result<(), SetupError> {
        let is_plain = |c: char| c.is_ascii_alphanumeric() || matches!(c, '-' | '_' | '.');
        if !(1..=64).contains(&name.len()) || !name.chars().all(is_plain) {
            let problem = "a sink's name is 1 to 64 letters, digits, '-', '_' and '.'";
            return Err(SetupError::new(&format!("{name:?}"), problem.into()));
        }
        if self.0.iter().any(|route| route.name == name) {
            return Err(SetupError::new(name, "two sinks have this name; give each its own `name`".into()));
        }
        let sink = opened.map_err(|problem| SetupError::new(name, problem))?;
        let feeds: &[Feed] =
            if sink.takes_events() { &[Feed::Findings, Feed::Events] } else { &[Feed::Findings] };
        self.0.push(Route { name: name.into(), feeds, sink: Box::new(sink), min_severity });
        Ok(())
    }
}

impl Route {
    pub(crate) fn wants(&self, item: &Item, outbox: &dyn Outbox) -> bool {
        let Item::Finding(finding) = item else { return true };
        let is_over = || self.sink.interrupts() && outbox.is_closed(&finding.id).unwrap_or(false);
        finding.severity >= self.min_severity && !is_over()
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

fn findings(items: &[Item]) -> impl Iterator<Item = &Finding> {
    items.iter().filter_map(|item| match item {
        Item::Finding(finding) => Some(&**finding),
        Item::Event(_) => None,
    })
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
