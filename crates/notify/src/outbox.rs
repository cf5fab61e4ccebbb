//! What delivery needs from the auditor's store.

use keytrail_detect::Finding;
use keytrail_event::Event;

/// Whatever went wrong in the store. The worker logs it, waits and tries again.
pub type OutboxError = Box<dyn std::error::Error + Send + Sync>;

/// Two durable, ordered feeds, and how far each sink has come in each.
///
/// Every sink calls from a thread of its own. A sink that is new starts at the beginning of a feed.
pub trait Outbox: Send + Sync {
    /// The next items of `feed` that `sink` has not had, oldest first and at most `limit`; `None` if there are
    /// none. It does not wait, and gives the same items again until [`delivered`](Self::delivered) is called.
    fn pending(&self, sink: &str, feed: Feed, limit: usize) -> Result<Option<Batch>, OutboxError>;

    /// Records durably that `sink` is done with everything in `feed` up to a batch's [`end`](Batch::end).
    fn delivered(&self, sink: &str, feed: Feed, end: u64) -> Result<(), OutboxError>;

    /// Whether somebody has resolved or dismissed the finding with this id.
    fn is_closed(&self, id: &str) -> Result<bool, OutboxError>;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Feed {
    /// Every revision of every finding, once. Chat relies on seeing the first revision.
    Findings,
    /// Every stored event.
    Events,
}

#[derive(Clone, Debug)]
pub struct Batch {
    /// May be empty, if the store skipped what it could not read.
    pub items: Vec<Item>,
    /// The store's own position for the end of this batch.
    pub end: u64,
}

#[derive(Clone, Debug)]
pub enum Item {
    Finding(Box<Finding>),
    Event(Box<Event>),
}

impl Feed {
    /// A stable name, for the store.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Findings => "findings",
            Self::Events => "events",
        }
    }
}

impl From<Finding> for Item {
    fn from(finding: Finding) -> Self {
        Self::Finding(Box::new(finding))
    }
}

impl From<Event> for Item {
    fn from(event: Event) -> Self {
        Self::Event(Box::new(event))
    }
}
