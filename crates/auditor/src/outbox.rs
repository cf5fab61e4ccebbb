//! What waits for delivery. A finding enters in the transaction that stores it, so no crash can lose an alert.

use keytrail_detect::Finding;
use keytrail_event::Event;
use keytrail_notify::{Batch, Feed, Item, Outbox, OutboxError};
use parking_lot::Mutex;

use crate::Auditor;
use crate::error::Result;
use crate::store::{State, Store, values};

/// Returns false if this revision was queued before, as on a replay.
pub(crate) fn add(store: &Store, finding: &Finding, json: &str) -> Result<bool> {
    let id = store.value::<i64>("SELECT MAX(id) FROM outbox", &[])?.unwrap_or(0) + 1;
    let sql =
        "INSERT INTO outbox (id, finding, revision, json) VALUES (?1, ?2, ?3, ?4) ON CONFLICT DO NOTHING";
    Ok(store.execute(sql, &values![id, &*finding.id, i64::from(finding.revision), json])? == 1)
}

type ReadItem = fn(&[u8]) -> Option<Item>;

struct StoredOutbox {
    auditor: Auditor,
    /// At most one for each sink.
    idle: Mutex<Vec<Store>>,
}

impl Auditor {
    /// The feeds of findings and events, for a follower with a name of its own. Following is not recorded.
    pub fn outbox(&self) -> std::sync::Arc<dyn Outbox> {
        std::sync::Arc::new(StoredOutbox { auditor: self.clone(), idle: Mutex::default() })
    }
}

impl StoredOutbox {
    /// A connection that fails is not used again.
    fn with_store<T>(&self, work: impl FnOnce(&Store) -> Result<T>) -> Result<T, OutboxError> {
        let idle = self.idle.lock().pop();
        let store = idle.map_or_else(|| self.auditor.connect(), Ok)?;
        let value = work(&store)?;
        self.idle.lock().push(store);
        Ok(value)
    }
}

impl Outbox for StoredOutbox {
    fn pending(&self, sink: &str, feed: Feed, limit: usize) -> Result<Option<Batch>, OutboxError> {
        self.with_store(|store| {
            let params = values![store.get(State::Delivered { sink, feed: feed.as_str() })?, limit];
            let (sql, read): (_, ReadItem) = match feed {
                Feed::Findings => {
                    ("SELECT id, json FROM outbox WHERE id > ?1 ORDER BY id LIMIT ?2", |json| {
                        serde_json::from_slice::<Finding>(json).ok().map(Item::from)
                    })
                }
                Feed::Events => ("SELECT id, line FROM events WHERE id > ?1 ORDER BY id LIMIT ?2", |line| {
                    Event::parse(line).ok().map(Item::from)
                }),
            };
            let rows =
                store.rows(sql, &params, |row| Ok((row.get::<u64>(0)?, read(&row.get::<Vec<u8>>(1)?))))?;
            // During a rebuild, some events are out of their places.
            store.refuse_if_rebuilding()?;
            let end = rows.last().map(|(id, _)| *id);
            Ok(end.map(|end| Batch { items: rows.into_iter().filter_map(|(_, item)| item).collect(), end }))
        })
    }

    fn is_closed(&self, id: &str) -> Result<bool, OutboxError> {
        self.with_store(|store| crate::findings::is_closed(store, id))
    }

    fn delivered(&self, sink: &str, feed: Feed, end: u64) -> Result<(), OutboxError> {
        self.with_store(|store| {
            store.write(|| store.set(State::Delivered { sink, feed: feed.as_str() }, end as i64))
        })
    }
}
