//! HTTP with every size, count and wait bounded: the listeners of the service and the console, and calls out.

mod body;
mod client;
mod fair;
mod listener;
mod tls;
mod validity;

pub use body::{BodyError, read_body};
pub use client::{CallError, Client, Fetched, Outbound, is_loopback};
pub use listener::{Listener, MAX_HEADER_BYTES, Peer, Security};
pub use tls::{Certificate, Tls, TlsError};
pub use validity::validity;
