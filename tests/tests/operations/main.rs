//! Installing, deploying and diagnosing: the real binary, and the real checkers of each shipped file.

#![allow(clippy::unwrap_used, clippy::panic)]

mod deploy;
mod doctor;
mod doctor_issuers;
mod doctor_kafka;
mod doctor_tokens;
mod install;
mod limits;
mod monitoring;
mod proxy;
mod support;
