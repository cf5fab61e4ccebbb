//! Journal to topic, and topic to events.

mod consumer;
mod cursor;
mod producer;
mod relay;
mod settings;
mod topic;

pub use consumer::{Consumer, ConsumerError, Partition, Polled};
pub use relay::{Relay, RelayError, relayed_position};
pub use settings::Settings;
