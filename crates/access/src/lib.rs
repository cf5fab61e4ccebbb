//! Tokens, roles, policy and controls in; a grant or a refusal out. No key material, no sockets and no clock.
//!
//! A request passes [`Trust::verify`], then [`Verified::grant`], which are Google's checks, and then the
//! [`Controls`] and the [`Policy`], which can only refuse more. Each step writes what it learns into the
//! request's [`Decision`](keytrail_event::Decision).

mod authorization;
mod claims;
mod controls;
mod grant;
mod guests;
mod jwk;
mod jwt;
mod kacls_url;
mod key_set;
mod mint;
pub mod operator;
mod policy;
mod refusal;
mod settings;
mod sign_in;
mod trust;
mod user;

pub use controls::{Controls, STOPPED_NODE_KNOWN_FOR};
pub use grant::{Grant, Tokens, Verified};
pub use jwt::decode_base64;
pub use kacls_url::KaclsUrl;
pub use key_set::{KeySet, KeySetError, SkippedKey, Source};
pub use mint::UnsignedToken;
pub use policy::{Policy, PolicyError, Vocabulary};
pub use refusal::Refusal;
pub use settings::{Google, Idp, Migration, Settings, SettingsError};
pub use trust::Trust;

/// The longest `resource_name` outside Gmail, and the longest `perimeter_id`.
pub const MAX_NAME_BYTES: usize = 128;

/// The longest `resource_name` of Gmail's.
pub const MAX_GMAIL_NAME_BYTES: usize = 512;
