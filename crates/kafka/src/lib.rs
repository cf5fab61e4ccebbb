//! Journal to topic, and topic to events.

mod acl;
mod announcer;
mod client;
mod consumer;
mod controls;
mod cursor;
mod ends;
mod follower;
mod inspect;
mod oauth;
mod probe;
mod producer;
mod publisher;
mod readback;
mod relay;
mod settings;
mod topic;

pub use acl::{Permission, check_permission};
pub use consumer::{Consumer, ConsumerError, Partition, Polled};
pub use controls::{ControlExchange, Replica};
pub use inspect::{Cluster, TopicFacts, TopicState, check_settings, inspect};
pub use probe::{Mark, Probe, ProbeError, Standing};
pub use publisher::{Publication, PublishError, Publisher};
pub use relay::{Relay, RelayError, relayed_position};
pub use settings::Settings;
