//! Installing, deploying and diagnosing: the real binary, and the real checkers of each shipped file.

#![allow(clippy::unwrap_used, clippy::panic)]

mod certificates;
mod deploy;
mod doctor;
mod doctor_issuers;
mod doctor_kafka;
mod doctor_tokens;
mod enrolment;
mod fairness;
mod full_disk;
mod install;
mod limits;
mod load_balancer;
mod monitoring;
mod pki;
mod proxy;
mod support;
mod typed;
