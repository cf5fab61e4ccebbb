#![allow(clippy::unwrap_used, clippy::panic)]

mod alertmanager;
mod delivery;
mod kafka;
mod ocsf;
mod receiver;
mod settings;
mod support;
mod webhooks;
