//! Which nodes there are, and which controls each has confirmed.
//!
//! A node publishes a status beside the controls when it starts, when it has applied some, and when it stops. It
//! confirms a control only once that is in its saved snapshot, so **a confirmed control survives any restart**.
//!
//! A node stays known until an operator forgets it, or for a day after a clean stop. Silence alone never drops
//! one: a node that is cut off may still be releasing keys.

use std::collections::{BTreeMap, HashMap, HashSet, VecDeque};

use jiff::{SignedDuration, Timestamp};
use keytrail_access::Controls;
use keytrail_admin::NodeStatus;
use serde::{Deserialize, Serialize};

const MAX_NODES: usize = 10_000;
const MAX_IDS_PER_NODE: usize = 1_000_000;
/// With ids of 24 characters, a status stays well under the longest record.
const IDS_PER_STATUS: usize = 300;
const MAX_PASSING_IDS: usize = 10_000;

/// What a node says of itself.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Status {
    pub(crate) log: String,
    #[serde(flatten)]
    pub(crate) peer: Peer,
    /// Ids of controls, beyond those of its earlier statuses.
    #[serde(default)]
    applied: Vec<String>,
}

/// The newest status of a node. It is saved, so that neither a restart nor a lost topic shrinks the list.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Peer {
    host: String,
    /// By its own clock, and later in each status.
    time: Timestamp,
    stopped: bool,
}

impl Status {
    pub(crate) fn id(&self) -> String {
        format!("{} {}", self.log, self.peer.time.as_microsecond())
    }
}

pub(crate) struct Peers {
    own_log: String,
    own: Peer,
    nodes: BTreeMap<String, Peer>,
    applied: HashMap<String, HashSet<String>>,
    /// This node's statuses by id, with the controls that each confirms.
    published: HashMap<String, Vec<String>>,
    /// The id of the status that says what `own` does now.
    announced: Option<String>,
    /// Controls that came after a later one had overtaken them. Somebody may still wait to hear of them.
    passing: VecDeque<String>,
    /// The last controls that came from the carrier, newest first.
    received: VecDeque<String>,
}

impl Peers {
    pub(crate) fn new(own_log: &str, host: String, nodes: BTreeMap<String, Peer>) -> Self {
        Self {
            own_log: own_log.to_owned(),
            own: Peer { host, time: Timestamp::MIN, stopped: false },
            nodes,
            applied: HashMap::new(),
            published: HashMap::new(),
            announced: None,
            passing: VecDeque::new(),
            received: VecDeque::new(),
        }
    }

    /// For the snapshot.
    pub(crate) fn saved(&self) -> BTreeMap<String, Peer> {
        self.nodes.clone()
    }

    /// Takes a status from the carrier, in any order. Returns whether its node was not known.
    pub(crate) fn hear(&mut self, status: Status, now: Timestamp) -> bool {
        if status.log == self.own_log {
            self.own.time = self.own.time.max(status.peer.time);
            if self.announced.as_ref() == Some(&status.id()) {
                self.nodes.insert(status.log.clone(), status.peer.clone());
            }
            self.published.insert(status.id(), status.applied);
            return false;
        }
        let is_new = !self.nodes.contains_key(&status.log);
        if is_new && self.nodes.len() >= MAX_NODES {
            self.nodes.retain(|_, peer| !peer.is_long_gone(now));
            self.applied.retain(|log, _| self.nodes.contains_key(log));
        }
        if is_new && self.nodes.len() >= MAX_NODES {
            tracing::error!(log = status.log, "too many nodes are known to follow this one");
            return false;
        }
        let applied = self.applied.entry(status.log.clone()).or_default();
        if applied.len() > MAX_IDS_PER_NODE {
            // Forgetting can only make a control look unconfirmed.
            applied.clear();
        }
        applied.extend(status.applied);
        let peer = self.nodes.entry(status.log).or_insert_with(|| status.peer.clone());
        if peer.time < status.peer.time {
            *peer = status.peer;
        }
        is_new
    }

    pub(crate) fn note_passing(&mut self, id: String) {
        self.passing.push_front(id);
        self.passing.truncate(MAX_PASSING_IDS);
    }

    pub(crate) fn note_received(&mut self, id: String) {
        self.received.push_front(id);
        self.received.truncate(MAX_PASSING_IDS);
    }

    /// Whether this control has lately come from the carrier. For an order given here, that proves the link.
    pub(crate) fn has_received(&self, id: &String) -> bool {
        self.received.contains(id)
    }

    /// The controls that this node has and has not confirmed in a status that the carrier holds.
    /// `None` if there is nothing to say.
    pub(crate) fn unsaid(
        &mut self,
        controls: &Controls,
        carried: &HashSet<String>,
        now: Timestamp,
    ) -> Option<Vec<String>> {
        self.published.retain(|id, _| carried.contains(id));
        let said: HashSet<_> = self.published.values().flatten().collect();
        let held = controls.all(now).map(|control| &control.id).chain(&self.passing);
        let unsaid: HashSet<_> = held.filter(|id| !said.contains(id)).cloned().collect();
        (!unsaid.is_empty() || !self.is_announced(carried)).then(|| unsaid.into_iter().collect())
    }

    /// Whether the carrier holds a status that says what this node is doing now.
    pub(crate) fn is_announced(&self, carried: &HashSet<String>) -> bool {
        self.announced.as_ref().is_some_and(|id| carried.contains(id))
    }

    /// The statuses that confirm `ids`; at least one.
    pub(crate) fn say(&mut self, ids: &[String], controls: &Controls, now: Timestamp) -> Vec<Status> {
        // A node that runs must be known again after it was forgotten, whatever the clocks say.
        self.own.time = self.own.time.max(now).max(controls.forgotten_at(&self.own_log).unwrap_or(now));
        let mut statuses = Vec::new();
        for applied in ids.chunks(IDS_PER_STATUS).chain(ids.is_empty().then_some(ids)) {
            self.own.time =
                self.own.time.saturating_add(SignedDuration::from_micros(1)).unwrap_or(Timestamp::MAX);
            let status =
                Status { log: self.own_log.clone(), peer: self.own.clone(), applied: applied.to_vec() };
            self.published.insert(status.id(), status.applied.clone());
            self.announced = Some(status.id());
            statuses.push(status);
        }
        statuses
    }

    pub(crate) fn set_stopped(&mut self) {
        self.own.stopped = true;
        self.announced = None;
    }

    /// Whether the carrier has given back the status that says so.
    pub(crate) fn is_stop_heard(&self) -> bool {
        self.nodes.get(&self.own_log).is_some_and(|peer| peer.stopped && peer.time == self.own.time)
    }

    /// Every known node, this one first, with those of the controls `ids` that it has not confirmed.
    pub(crate) fn statuses(&self, ids: &[&str], controls: &Controls, now: Timestamp) -> Vec<NodeStatus> {
        let describe = |log: &str, peer: &Peer| {
            let has =
                |id: &str| log == self.own_log || self.applied.get(log).is_some_and(|ids| ids.contains(id));
            let unconfirmed = ids.iter().filter(|id| !has(id)).map(ToString::to_string).collect();
            NodeStatus { log: log.to_owned(), host: peer.host.clone(), stopped: peer.stopped, unconfirmed }
        };
        let is_known = |(log, peer): &(&String, &Peer)| {
            let is_forgotten = controls.forgotten_at(log).is_some_and(|time| time >= peer.time);
            **log != self.own_log && !is_forgotten && !peer.is_long_gone(now)
        };
        let others = self.nodes.iter().filter(is_known).map(|(log, peer)| describe(log, peer));
        [describe(&self.own_log, &self.own)].into_iter().chain(others).collect()
    }

    /// When `log` was last heard, by its own clock.
    pub(crate) fn last_heard(&self, log: &str) -> Option<Timestamp> {
        self.nodes.get(log).map(|peer| peer.time)
    }
}

impl Peer {
    fn is_long_gone(&self, now: Timestamp) -> bool {
        self.stopped && now.duration_since(self.time) > keytrail_access::STOPPED_NODE_KNOWN_FOR
    }
}
