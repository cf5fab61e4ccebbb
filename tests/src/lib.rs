//! Runs the real `keytrail` binary on loopback, with stand-ins for Google and an IdP.

#![allow(clippy::unwrap_used, clippy::panic, reason = "a harness fails its test by panicking")]

mod calls;
mod command;
mod contracts;
mod node;
mod tls;
mod witness;

pub use calls::{ADMIN, ANN, DEK, FILE, Reply, changed};
pub use command::{Output, binary, keytrail, repository, tool};
pub use contracts::{check_event, check_reply, document};
pub use keytrail_testbed::eventually;
pub use node::{Issuers, Node, Setup, spare_key};
pub use tls::write_certificate;
pub use witness::Witness;
