//! Starts the real services that tests run against, on loopback and in scratch folders.
//! Nothing outlives the test process, however that ends.

#![allow(clippy::unwrap_used, clippy::panic, reason = "a harness fails its test by panicking")]

mod kafka;
mod kafka_admin;
mod postgres;
mod process;
mod signed_log;
mod topic;

pub use kafka::Kafka;
pub use kafka_admin::{AclOperation, AclResource};
pub use postgres::Postgres;
pub use process::{Port, Scratch, Service, eventually};
pub use signed_log::SignedLog;
pub use topic::{Record, Topic};
