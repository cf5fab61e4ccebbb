//! Findings and events as other systems take them, delivered at least once.
//!
//! The auditor implements [`Outbox`] on its store, and then:
//!
//! ```no_run
//! # use std::sync::Arc;
//! # use keytrail_notify::{Delivery, Outbox, Settings, Sinks};
//! # fn run(settings: &Settings, kafka: Option<&keytrail_kafka::Settings>, outbox: Arc<dyn Outbox>)
//! # -> Result<(), keytrail_notify::SetupError> {
//! let sinks = Sinks::open(settings, kafka, &Default::default())?; // finds mistakes in the settings; sends nothing
//! let delivery = Delivery::start(sinks, outbox)?; // one thread a sink
//! delivery.wake(); // after a commit; without it, the outbox is polled once a second
//! drop(delivery); // sends what is pending, for a few seconds at most, and stops
//! # Ok(())
//! # }
//! ```
//!
//! All of it blocks: call it from a plain thread, not from an async task.

mod delivery;
mod http;
mod ocsf;
mod outbox;
mod settings;
mod sink;
mod view;

pub use delivery::{Delivery, SinkStatus};
pub use outbox::{Batch, Feed, Item, Outbox, OutboxError};
pub use settings::Settings;
pub use sink::{SetupError, Sinks};
