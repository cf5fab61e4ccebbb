//! The console of a real auditor beside a real node, through HTTP and through Chromium.

#![allow(clippy::unwrap_used, clippy::panic, reason = "helpers fail their test by panicking")]

mod api;
mod browser;
mod browsing;
mod narrowed;
mod queries;
mod rig;
mod serving;
mod tokens;
