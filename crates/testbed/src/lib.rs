//! Starts the real services that tests run against, on loopback and in scratch folders.
//! Nothing outlives the test process, however that ends.

#![allow(clippy::unwrap_used, clippy::panic, reason = "a harness fails its test by panicking")]

mod kafka;
mod process;
mod topic;

pub use kafka::Kafka;
pub use process::{Port, Scratch, Service, eventually};
pub use topic::{Record, Topic};
