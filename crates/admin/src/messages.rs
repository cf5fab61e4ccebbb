//! What is sent and answered. Fields that earlier releases lack are optional, so that any client works with any node.

use std::time::Duration;

use jiff::Timestamp;
use keytrail_event::{Control, ControlAction};
use serde::{Deserialize, Serialize};

/// The longest that a node waits for the others before it answers.
pub const MAX_WAIT: Duration = Duration::from_secs(300);

/// An operator's order.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Order {
    pub action: ControlAction,
    pub target: String,
    pub reason: String,
    /// `None` lasts until it is lifted.
    pub duration: Option<Duration>,
    /// The target is from an event and not typed, so the node must take it letter for letter.
    pub is_exact: bool,
    /// How long the node may wait for the other nodes to confirm it.
    pub wait: Duration,
}

impl Order {
    /// One that has no reason and no end, and does not wait.
    pub fn new(action: ControlAction, target: &str) -> Self {
        let (target, reason) = (target.to_owned(), String::new());
        Self { action, target, reason, duration: None, is_exact: false, wait: Duration::ZERO }
    }
}

/// A node of the deployment, as the node that was asked knows it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct NodeStatus {
    /// The name of its log, which identifies it.
    pub log: String,
    /// Its host name and admin port, if they are known.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub host: String,
    /// It was last heard to stop cleanly.
    pub stopped: bool,
    /// The ids of the controls in question that it has not confirmed.
    pub unconfirmed: Vec<String>,
}

impl NodeStatus {
    /// Its name for people.
    pub fn name(&self) -> String {
        let host = if self.host.is_empty() { String::new() } else { format!(" at {}", self.host) };
        format!("{}{host}{}", self.log, if self.stopped { " (stopped)" } else { "" })
    }
}

/// The answer to an order, which is in force on the node that gives it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Receipt {
    pub control: Control,
    /// The node exchanges controls with others through Kafka.
    pub shared: bool,
    /// How many controls it ended. `None` unless it is a lift.
    #[serde(default)]
    pub lifted: Option<u64>,
    /// Every known node, this one included. Empty from an earlier release.
    #[serde(default)]
    pub nodes: Vec<NodeStatus>,
    /// The order has come back from Kafka, or the node has none, so `nodes` lacks no node that has announced itself.
    #[serde(default)]
    pub current: bool,
    /// Why the order may not do what was meant.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub warning: Option<String>,
}

impl Receipt {
    /// The nodes that have not confirmed the order.
    pub fn lagging(&self) -> impl Iterator<Item = &NodeStatus> {
        self.nodes.iter().filter(|node| !node.unconfirmed.is_empty())
    }

    /// Whether every known node has confirmed it.
    pub fn is_everywhere(&self) -> bool {
        self.current && self.lagging().next().is_none()
    }
}

/// The controls in force on a node.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Listing {
    pub controls: Vec<Control>,
    /// See [`Receipt::shared`].
    pub shared: bool,
    /// When the node last had every control that Kafka held.
    pub synced: Option<Timestamp>,
    /// Records in Kafka that its keyring does not vouch for.
    #[serde(default)]
    pub ignored: u64,
    /// See [`Receipt::nodes`].
    #[serde(default)]
    pub nodes: Vec<NodeStatus>,
}
