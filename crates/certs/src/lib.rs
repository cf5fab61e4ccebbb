//! The one reader of certificates and private keys, for listeners, trusted authorities and Gmail.
//!
//! A file's format is found from its content, never from its name. OpenSSL parses and decrypts; this crate finds
//! the objects in a file and accounts for each. It is internal to Keytrail, and its API may change.

mod bundle;
mod certificate;
mod chain;
mod decrypt;
mod error;
mod key;
mod pem;

pub use bundle::Bundle;
pub use certificate::{Certificate, MailUsage};
pub use chain::Chain;
pub use error::{Error, FileError};
pub use key::Key;
