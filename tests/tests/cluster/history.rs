//! What the test did and was told, and what it found at the end. This is all that the checker sees.
//!
//! Times count from the start of the run, on the test's monotonic clock.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::ops::Range;
use std::sync::{Mutex, MutexGuard};
use std::time::{Duration, Instant};

use jiff::Timestamp;

use crate::rig::NODES;
use crate::schedule::{Kind, Subject};

#[derive(Clone, Default)]
pub(crate) struct History {
    pub(crate) calls: Vec<Call>,
    pub(crate) blobs: Vec<Blob>,
    pub(crate) orders: Vec<Order>,
    /// When an operator was first told that a node has confirmed a control, by the control's id and the node.
    pub(crate) confirmations: BTreeMap<(String, usize), Duration>,
    pub(crate) faults: Vec<Injected>,
    /// In each of these, every node released a key whose event the auditor then verified.
    pub(crate) recoveries: Vec<Range<Duration>>,
}

/// A request to wrap or unwrap.
#[derive(Clone, Debug)]
pub(crate) struct Call {
    pub(crate) node: usize,
    pub(crate) user: String,
    pub(crate) resource: String,
    /// The index of the blob that it asks to unwrap. `None` for a wrap.
    pub(crate) blob: Option<usize>,
    /// From before it was sent until after it was answered.
    pub(crate) time: Range<Duration>,
    /// Empty if no reply came.
    pub(crate) request_id: String,
    /// The DEK or the wrapped key, if the reply had one.
    pub(crate) key: Option<String>,
}

#[derive(Clone)]
pub(crate) struct Blob {
    pub(crate) resource: String,
    pub(crate) dek: String,
    pub(crate) wrapped_key: String,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Scope {
    User(String),
    Resource(String),
    /// A lockdown.
    Everything,
}

/// An attempt to impose a control or to lift it.
#[derive(Clone, Debug)]
pub(crate) struct Order {
    pub(crate) node: usize,
    pub(crate) scope: Scope,
    pub(crate) is_lift: bool,
    pub(crate) lasts: Option<Duration>,
    /// If the node took it at all, it did so in this time. After a timeout that has no end.
    pub(crate) time: Range<Duration>,
    /// The control's id. Without a receipt, the order may or may not have taken effect.
    pub(crate) id: Option<String>,
}

#[derive(Clone, Debug)]
pub(crate) struct Injected {
    pub(crate) kind: Kind,
    pub(crate) subject: Subject,
    /// From the end of its injection to the start of its repair.
    pub(crate) certainly: Range<Duration>,
    /// From the start of its injection to the end of its repair.
    pub(crate) possibly: Range<Duration>,
}

/// What the nodes and the auditor hold once the faults are over.
#[derive(Clone, Default)]
pub(crate) struct Evidence {
    /// The decisions in the nodes' own journals.
    pub(crate) journaled: Vec<Decision>,
    /// The auditor's view of what came through Kafka.
    pub(crate) audit: Audit,
    /// Its view once the nodes' journals have been imported.
    pub(crate) audit_after_import: Audit,
    /// The ids of each node's controls that have no end.
    pub(crate) controls: [BTreeSet<String>; NODES],
    /// When those had been listed. Everything was then lifted, and every blob tried on every node.
    pub(crate) settled: Duration,
    pub(crate) findings: Vec<Finding>,
    pub(crate) losses: Vec<Loss>,
}

#[derive(Clone, Default)]
pub(crate) struct Audit {
    pub(crate) verified: Vec<Decision>,
    /// The events that the report names as missing, by node.
    pub(crate) gaps: Vec<(usize, Range<u64>)>,
}

/// An event of type `decision`.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Decision {
    pub(crate) node: usize,
    pub(crate) seq: u64,
    pub(crate) request_id: String,
    pub(crate) operation: String,
    pub(crate) user: String,
    pub(crate) resource: String,
    /// Why it was denied or failed. `None` if it was allowed.
    pub(crate) cause: Option<String>,
}

#[derive(Clone, Debug)]
pub(crate) struct Finding {
    pub(crate) rule: String,
    pub(crate) title: String,
    pub(crate) summary: String,
    /// When it was first raised.
    pub(crate) time: Duration,
}

/// A row of the report's table `losses`.
#[derive(Clone, Debug)]
pub(crate) struct Loss {
    pub(crate) kind: String,
    pub(crate) time: Range<Duration>,
}

impl History {
    pub(crate) fn faults_by_kind(&self) -> BTreeMap<Kind, usize> {
        let mut counts = BTreeMap::new();
        self.faults.iter().for_each(|fault| *counts.entry(fault.kind).or_default() += 1);
        counts
    }
}

/// The history and its clock, shared by the test's threads.
pub(crate) struct Recorder {
    history: Mutex<History>,
    started: Instant,
    started_at: Timestamp,
}

impl Recorder {
    pub(crate) fn start() -> Self {
        Self { history: Mutex::default(), started: Instant::now(), started_at: Timestamp::now() }
    }

    pub(crate) fn now(&self) -> Duration {
        self.started.elapsed()
    }

    /// Converts a time that the auditor gives. It shares this machine's clock.
    pub(crate) fn time_of(&self, time: Timestamp) -> Duration {
        time.duration_since(self.started_at).try_into().unwrap_or_default()
    }

    pub(crate) fn history(&self) -> MutexGuard<'_, History> {
        self.history.lock().unwrap()
    }

    pub(crate) fn take(&self) -> History {
        std::mem::take(&mut self.history())
    }

    /// Prints a line of the timeline, with the time as the checker gives it and as the hosts' logs do.
    pub(crate) fn narrate(&self, what: fmt::Arguments<'_>) {
        eprintln!("{:9.3} {} {what}", self.now().as_secs_f64(), Timestamp::now().strftime("%T%.3f"));
    }
}
