//! Keytrail's audit events and their JSON form. No I/O.
//!
//! An event is one line of JSON. The journal writes that line once; the Merkle leaf, the Kafka record and the
//! export are the same bytes. So this crate turns a [`Body`] into bytes and bytes into an [`Event`], and offers
//! no way to write an [`Event`] back.

mod body;
mod clip;
mod codes;
mod decision;
mod line;
pub mod names;
mod redact;

pub use body::*;
pub use clip::clip;
pub use codes::{Cause, ControlAction, Operation, Outcome};
pub use decision::{Claimed, Decision};
pub use line::{Draft, Envelope, Event, ParseError, Stamp};
pub use redact::redact;

/// The `v` of the events that this release writes.
pub const VERSION: u32 = 1;

/// The longest line an event may have, without its line end.
pub const MAX_EVENT_BYTES: usize = 16 * 1024;
