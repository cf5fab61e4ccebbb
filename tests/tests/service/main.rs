//! The key service as its callers and operators meet it: the real binary, over real HTTP.

#![allow(clippy::unwrap_used, clippy::panic)]

mod attribution;
mod audited_settings;
mod confirmation;
mod containment;
mod delegation;
mod documents;
mod drive;
mod floods;
mod gmail;
mod golden;
mod http;
mod identities;
mod key_sets;
mod keys;
mod matrix;
mod migration;
mod operators;
mod policy;
mod providers;
mod reload;
mod secrets;
mod setup;
mod spine;
mod support;
mod targets;
