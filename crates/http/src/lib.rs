//! HTTP with every size, count and wait bounded: the listeners of the service and the console, and calls out.

mod body;
mod certificate;
mod client;
mod counter;
mod edge;
mod fair;
mod forwarded;
mod handshake;
mod listener;
mod streams;
mod tls;

pub use body::{BodyBudget, BodyError, read_body};
pub use certificate::{Certificate, register_expiries};
pub use client::{CallError, Client, Fetched, Outbound, is_loopback};
pub use counter::{DROPPED_LOG_LINES, LoggedCounter};
pub use edge::{Edge, ForwardedHeader, Proxies, Source};
#[doc(hidden)]
pub use fair::{FairQueue, Owner, Permit};
pub use listener::{Listener, MAX_HEADER_BYTES, Peer, Security};
pub use tls::{Tls, TlsError, expiries_in, read_certificates, validity};
