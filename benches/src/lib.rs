//! Keytrail's benchmarks.

pub mod month;
