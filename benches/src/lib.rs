//! Keytrail's benchmarks.
