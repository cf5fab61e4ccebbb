//! One suite for both stores. Most tests run once on SQLite and once on a real PostgreSQL server.

#![allow(clippy::unwrap_used, reason = "helpers fail their test by panicking")]

#[macro_use]
mod rig;

mod findings;
mod integrity;
mod reports;
mod running;
mod search;
mod store;
