//! Reads files and settings as people write them, and writes files that survive a crash.

mod backoff;
mod durable;
mod setting;
mod span;
mod text;
mod watch;

pub use backoff::Backoff;
pub use durable::{Visibility, create_dir, create_new, replace, replace_like, sync_dir};
pub use setting::{Secret, SecretError};
pub use span::Span;
pub use text::{Line, Lines, ReadError, decode, printable, read_text};
pub use watch::Watch;
