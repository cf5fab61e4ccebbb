//! Wrapped keys. A blob is `version (1) || kind (1) || key id (8)`, all authenticated, and then the sealed
//! fields, each after its length in two bytes, big-endian.
//!
//! | Kind | Fields |
//! |---|---|
//! | 1, a DEK | the DEK, `resource_name`, `perimeter_id` |
//! | 2, a Gmail key | PKCS#8, the SHA-256 of its public half, `perimeter_id` |

use ring::hmac;
use zeroize::Zeroizing;

use crate::gmail::PrivateKey;
use crate::keyring::{Keyring, Purpose, State};
use crate::release::Held;
use crate::seal::{self, SecretBytes};

pub const MAX_DEK_BYTES: usize = 128;
const VERSION: u8 = 1;
const HEADER_BYTES: usize = 10;

#[derive(Clone, Copy)]
enum Kind {
    Dek = 1,
    PrivateKey = 2,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum BlobError {
    #[error("it was not made by this release of Keytrail, or not for this method")]
    Foreign,
    #[error("it was wrapped under key {0}, which is not in this node's keyring")]
    UnknownKey(String),
    #[error("it was wrapped under key {0}, which is disabled")]
    Disabled(String),
    #[error("it was wrapped under key {0}, which was destroyed")]
    Destroyed(String),
    #[error("it has been changed since it was wrapped")]
    Damaged,
    #[error("the key could not be sealed")]
    SealFailed,
}

/// A document's data encryption key.
pub struct Dek(SecretBytes);

impl Dek {
    /// `None` unless it has 1 to [`MAX_DEK_BYTES`] bytes.
    pub fn new(bytes: Zeroizing<Vec<u8>>) -> Option<Self> {
        (1..=MAX_DEK_BYTES).contains(&bytes.len()).then_some(Self(bytes))
    }

    /// Google's `resource_key_hash`.
    pub fn resource_key_hash(&self, resource_name: &str, perimeter_id: &str) -> Held {
        let message = format!("ResourceKeyDigest:{resource_name}:{perimeter_id}");
        Held::base64(hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, &self.0), message.as_bytes()).as_ref())
    }

    pub fn hold(&self) -> Held {
        Held::base64(&self.0)
    }
}

#[non_exhaustive]
pub struct OpenedDek {
    pub dek: Dek,
    pub resource_name: String,
    pub perimeter_id: String,
    pub key_id: String,
}

#[non_exhaustive]
pub struct OpenedPrivateKey {
    pub key: PrivateKey,
    pub perimeter_id: String,
    pub key_id: String,
}

impl Keyring {
    /// Wraps under the active key.
    pub fn wrap(&self, dek: &Dek, resource_name: &str, perimeter_id: &str) -> Result<Held, BlobError> {
        let fields = [&dek.0, resource_name.as_bytes(), perimeter_id.as_bytes()];
        Ok(Held::base64(&self.seal(Kind::Dek, self.active_id(Purpose::Wrapping), fields)?))
    }

    pub fn unwrap(&self, blob: &[u8]) -> Result<OpenedDek, BlobError> {
        let (key_id, [dek, resource_name, perimeter_id]) = self.open(Kind::Dek, blob)?;
        Ok(OpenedDek {
            dek: Dek(dek),
            resource_name: text(&resource_name)?,
            perimeter_id: text(&perimeter_id)?,
            key_id,
        })
    }

    pub fn wrap_private_key(&self, key: &PrivateKey, perimeter_id: &str) -> Result<Held, BlobError> {
        let fields = [&key.pkcs8, &key.spki_hash[..], perimeter_id.as_bytes()];
        Ok(Held::base64(&self.seal(Kind::PrivateKey, self.active_id(Purpose::Wrapping), fields)?))
    }

    pub fn unwrap_private_key(&self, blob: &[u8]) -> Result<OpenedPrivateKey, BlobError> {
        let (key_id, [pkcs8, spki_hash, perimeter_id]) = self.open(Kind::PrivateKey, blob)?;
        let spki_hash = spki_hash[..].try_into().map_err(|_| BlobError::Damaged)?;
        Ok(OpenedPrivateKey {
            key: PrivateKey { pkcs8, spki_hash },
            perimeter_id: text(&perimeter_id)?,
            key_id,
        })
    }

    /// Wraps a throwaway DEK under our key `key_id`, and opens it with `backup`, disabled there or not.
    pub fn try_on(&self, backup: &Self, key_id: &str) -> Result<(), BlobError> {
        let dek = seal::random(32).map_err(|_| BlobError::SealFailed)?;
        let blob = self.seal(Kind::Dek, key_id, [&dek, b"backup check", b""])?;
        let (header, sealed) = blob.split_at(HEADER_BYTES);
        let key =
            backup.key(Purpose::Wrapping, key_id).ok_or_else(|| BlobError::UnknownKey(key_id.into()))?;
        if key.state == State::Destroyed {
            return Err(BlobError::Destroyed(key_id.into()));
        }
        let fields = seal::open(&key.secret, header, sealed).and_then(|plain| split(&plain));
        fields.filter(|[opened, ..]| *opened == dek).map(drop).ok_or(BlobError::Damaged)
    }

    fn seal(&self, kind: Kind, key_id: &str, fields: [&[u8]; 3]) -> Result<Vec<u8>, BlobError> {
        let seal = || {
            let key = self.key(Purpose::Wrapping, key_id).filter(|key| key.state != State::Destroyed)?;
            let mut header = [VERSION, kind as u8, 0, 0, 0, 0, 0, 0, 0, 0];
            hex::decode_to_slice(key_id, &mut header[2..]).ok()?;
            let length = |index: usize| u16::try_from(fields[index].len()).ok().map(u16::to_be_bytes);
            let parts = [&length(0)?, fields[0], &length(1)?, fields[1], &length(2)?, fields[2]];
            Some([&header[..], &seal::seal(&key.secret, &header, &parts).ok()?].concat())
        };
        seal().ok_or(BlobError::SealFailed)
    }

    fn open(&self, kind: Kind, blob: &[u8]) -> Result<(String, [SecretBytes; 3]), BlobError> {
        let parts =
            blob.split_at_checked(HEADER_BYTES).filter(|(header, _)| header[..2] == [VERSION, kind as u8]);
        let (header, sealed) = parts.ok_or(BlobError::Foreign)?;
        let key_id = hex::encode(&header[2..]);
        let key = match self.key(Purpose::Wrapping, &key_id) {
            None => return Err(BlobError::UnknownKey(key_id)),
            Some(key) if key.state == State::Disabled => return Err(BlobError::Disabled(key_id)),
            Some(key) if key.state == State::Destroyed => return Err(BlobError::Destroyed(key_id)),
            Some(key) => key,
        };
        let fields = seal::open(&key.secret, header, sealed).and_then(|plain| split(&plain));
        Ok((key_id, fields.ok_or(BlobError::Damaged)?))
    }
}

fn split(mut plain: &[u8]) -> Option<[SecretBytes; 3]> {
    let mut next = || {
        let (length, rest) = plain.split_first_chunk()?;
        let field;
        (field, plain) = rest.split_at_checked(u16::from_be_bytes(*length).into())?;
        Some(Zeroizing::new(field.to_vec()))
    };
    Some([next()?, next()?, next()?])
}

fn text(field: &[u8]) -> Result<String, BlobError> {
    str::from_utf8(field).map(str::to_owned).map_err(|_| BlobError::Damaged)
}
