//! A node's admin API: its messages, and the client that the command line, the console and automatic containment
//! share.

mod client;
mod messages;

pub use client::{AdminClient, AdminError};
pub use messages::{Listing, MAX_WAIT, NodeStatus, Order, Receipt};
