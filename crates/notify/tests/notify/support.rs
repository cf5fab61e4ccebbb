//! An outbox in memory, and things to put into it.

use std::collections::HashMap;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use keytrail_detect::{Baseline, Evidence, Finding, Rule, Usual};
use keytrail_event::Event;
use keytrail_notify::{Batch, Delivery, Feed, Item, Outbox, OutboxError, Settings, Sinks};
use keytrail_testbed::eventually;
use parking_lot::Mutex;
use serde_json::{Value, json};

pub(crate) const SECRET: &str = "sixteen-bytes-or-more";

#[derive(Default)]
pub(crate) struct Memory {
    feeds: Mutex<HashMap<Feed, Vec<Item>>>,
    positions: Mutex<HashMap<(String, Feed), u64>>,
    /// The ids of the findings that people have closed.
    pub(crate) closed: Mutex<Vec<String>>,
    /// How many of the next acknowledgements are lost, as in a crash.
    pub(crate) lost_acknowledgements: AtomicUsize,
}

impl Memory {
    pub(crate) fn holding(items: impl IntoIterator<Item = impl Into<Item>>) -> Arc<Self> {
        let outbox = Arc::<Self>::default();
        items.into_iter().for_each(|item| outbox.push(item));
        outbox
    }

    pub(crate) fn push(&self, item: impl Into<Item>) {
        let item = item.into();
        let feed = if matches!(item, Item::Event(_)) { Feed::Events } else { Feed::Findings };
        self.feeds.lock().entry(feed).or_default().push(item);
    }

    pub(crate) fn is_pending(&self, sink: &str, feed: Feed) -> bool {
        self.pending(sink, feed, 1).unwrap().is_some()
    }

    #[track_caller]
    pub(crate) fn await_delivery(&self, sink: &str, feed: Feed) {
        eventually("the outbox to empty", || (!self.is_pending(sink, feed)).then_some(()));
    }
}

impl Outbox for Memory {
    fn pending(&self, sink: &str, feed: Feed, limit: usize) -> Result<Option<Batch>, OutboxError> {
        let start = self.positions.lock().get(&(sink.into(), feed)).copied().unwrap_or(0);
        let feeds = self.feeds.lock();
        let items: Vec<_> =
            feeds.get(&feed).into_iter().flatten().skip(start as usize).take(limit).cloned().collect();
        Ok((!items.is_empty()).then(|| Batch { end: start + items.len() as u64, items }))
    }

    fn is_closed(&self, id: &str) -> Result<bool, OutboxError> {
        Ok(self.closed.lock().iter().any(|closed| closed == id))
    }

    fn delivered(&self, sink: &str, feed: Feed, end: u64) -> Result<(), OutboxError> {
        if self
            .lost_acknowledgements
            .fetch_update(Ordering::SeqCst, Ordering::SeqCst, |n| n.checked_sub(1))
            .is_ok()
        {
            return Err("the database is locked".into());
        }
        self.positions.lock().insert((sink.into(), feed), end);
        Ok(())
    }
}

pub(crate) fn start(settings: &str, outbox: &Arc<Memory>) -> Delivery {
    start_with_outbound(settings, "", outbox)
}

pub(crate) fn start_with_outbound(settings: &str, outbound: &str, outbox: &Arc<Memory>) -> Delivery {
    let (settings, outbound): (Settings, _) =
        (toml::from_str(settings).unwrap(), toml::from_str(outbound).unwrap());
    Delivery::start(Sinks::open(&settings, None, &outbound).unwrap(), outbox.clone()).unwrap()
}

#[track_caller]
pub(crate) fn await_error(delivery: &Delivery, sink: usize) -> String {
    eventually("the sink to fail", || delivery.status()[sink].error.clone())
}

pub(crate) fn finding(rule: &Rule) -> Finding {
    let summary = "ann@example.com opened 300 files in 5 seconds, against their usual 12 a day.";
    let mut finding =
        Finding::new(rule, "incident", "2026-01-05T09:30:00.5Z".parse().unwrap(), summary.into());
    finding.email = Some("ann@example.com".into());
    finding.count = 300;
    finding.usual = Some(Usual { count: 12, seconds: 86_400, baseline: Baseline::Person });
    finding.verified = true;
    finding.evidence = vec![Evidence { log: "kacls.example.com/1".into(), seq: 41 }];
    finding
}

/// An allowed unwrap, as far as `fields` do not say otherwise.
pub(crate) fn decision(seq: u64, fields: Value) -> Event {
    let mut event = json!({
        "v": 1, "log": "kacls.example.com/1", "seq": seq, "time": "2026-01-05T09:30:00.5Z", "type": "decision",
        "operation": "unwrap", "outcome": "allowed", "email": "ann@example.com", "resource_name": format!("r{seq}"),
    });
    event.as_object_mut().unwrap().extend(fields.as_object().unwrap().clone());
    Event::parse(event.to_string().as_bytes()).unwrap()
}

pub(crate) fn json_lines(bytes: &[u8]) -> Vec<Value> {
    serde_json::Deserializer::from_slice(bytes).into_iter().map(Result::unwrap).collect()
}

pub(crate) fn file_sink(path: &Path) -> String {
    format!("[[file]]\npath = {path:?}\n")
}
