//! Journal to topic, and topic to events.

mod cursor;
mod producer;
mod relay;
mod settings;
mod topic;

pub use relay::{Relay, RelayError, relayed_position};
pub use settings::Settings;
