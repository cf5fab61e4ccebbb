//! Keytrail's key material: the keyring, wrapping, Gmail's RSA keys and the root key. No tokens and no HTTP.
//!
//! Whatever is computed from a key comes back as a [`Held`] value, which only the journal's receipt can open.

mod blob;
mod envelope;
mod gmail;
mod keyring;
mod lifecycle;
mod release;
mod root;
mod seal;
mod store;

pub use blob::{BlobError, Dek, MAX_DEK_BYTES, OpenedDek, OpenedPrivateKey};
pub use gmail::{Decryption, PrivateKey, RsaCache, RsaError, Signing};
pub use keyring::{KeyInfo, Keyring, Purpose, State};
pub use lifecycle::{Change, ChangeError};
pub use release::{Held, Pending, Released};
pub use root::{Hsm, Root, RootError};
pub use store::{KeyringError, Settings};
