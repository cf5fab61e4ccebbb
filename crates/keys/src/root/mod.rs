//! The root key, which seals the keyring's file key and nothing else.

mod hsm;

use std::io;
use std::path::{Path, PathBuf};

use argon2::{Algorithm, Argon2, Params, Version};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use keytrail_files::{Secret, SecretError, Visibility};
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

pub use self::hsm::Hsm;
use crate::lifecycle::fingerprint;
use crate::seal::{self, SecretBytes, as_base64};

const KEY_PREFIX: &str = "keytrail-root-1:";
const CONTEXT: &[u8] = b"root 1";
const MIN_PASSPHRASE_CHARACTERS: usize = 16;
/// The second recommendation of RFC 9106.
const COST: Cost = Cost { memory_kib: 64 * 1024, passes: 3, lanes: 4 };
const MAX_COST: Cost = Cost { memory_kib: 2 << 20, passes: 64, lanes: 64 };

/// Where the root key comes from.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "snake_case", deny_unknown_fields)]
#[non_exhaustive]
pub enum Root {
    File(PathBuf),
    Env(String),
    Passphrase(Secret),
    Pkcs11(Hsm),
}

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum RootError {
    #[error("the root key is not at hand: {0}")]
    Unavailable(#[from] SecretError),
    #[error("{0:?} does not hold a root key, which is 32 bytes in base64 or hex")]
    Malformed(Secret),
    #[error("this is the wrong root key. The keyring is sealed under {sealed_under}, and {given} was given")]
    Wrong { sealed_under: String, given: String },
    #[error("a passphrase needs at least {MIN_PASSPHRASE_CHARACTERS} characters")]
    WeakPassphrase,
    #[error("the HSM says that the PIN is wrong; check it before trying again, as the token may lock")]
    WrongPin,
    #[error("the HSM: {0}")]
    Hsm(String),
    #[error("a cryptographic operation on the root key failed")]
    Failed,
}

impl From<ring::error::Unspecified> for RootError {
    fn from(_: ring::error::Unspecified) -> Self {
        Self::Failed
    }
}

/// The file key, sealed under one root.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Lock {
    #[serde(flatten)]
    kind: Kind,
    #[serde(with = "as_base64")]
    sealed: Vec<u8>,
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(tag = "root", rename_all = "snake_case")]
enum Kind {
    Key {
        fingerprint: String,
    },
    Argon2id {
        #[serde(with = "as_base64")]
        salt: Vec<u8>,
        #[serde(flatten)]
        cost: Cost,
    },
    Pkcs11 {
        key: String,
    },
}

#[derive(Clone, Copy, Serialize, Deserialize)]
struct Cost {
    memory_kib: u32,
    passes: u32,
    lanes: u32,
}

impl Root {
    /// Writes a new random root key to a file that must not exist.
    pub fn generate_file(path: &Path) -> io::Result<()> {
        let key = seal::random(32).map_err(|_| io::Error::other("the system gave no random bytes"))?;
        let text = Zeroizing::new([KEY_PREFIX, &Zeroizing::new(STANDARD.encode(&key)), "\n"].concat());
        keytrail_files::create_new(path, text.as_bytes(), Visibility::Owner)
    }

    /// Makes paths relative to `dir`.
    pub fn rebase(&mut self, dir: &Path) {
        match self {
            Self::File(path) => *path = dir.join(&path),
            Self::Env(_) => {}
            Self::Passphrase(secret) => secret.rebase(dir),
            Self::Pkcs11(hsm) => hsm.rebase(dir),
        }
    }

    pub(crate) fn lock(&self, file_key: &[u8]) -> Result<Lock, RootError> {
        let (kind, key) = match self.fetch()? {
            Fetched::Key(key) => (Kind::Key { fingerprint: fingerprint(&key) }, key),
            Fetched::Passphrase(text) if text.chars().count() < MIN_PASSPHRASE_CHARACTERS => {
                return Err(RootError::WeakPassphrase);
            }
            Fetched::Passphrase(text) => {
                let salt = seal::random(16)?.to_vec();
                let key = stretch(&text, &salt, COST)?;
                (Kind::Argon2id { salt, cost: COST }, key)
            }
            Fetched::Hsm(hsm) => {
                return Ok(Lock {
                    kind: Kind::Pkcs11 { key: hsm.key.clone() },
                    sealed: hsm.seal(CONTEXT, file_key)?,
                });
            }
        };
        Ok(Lock { kind, sealed: seal::seal(&key, CONTEXT, &[file_key])? })
    }

    /// The newest lock that this root opens, and the file key in it.
    pub(crate) fn unlock(&self, locks: &[Lock]) -> Result<(usize, SecretBytes), RootError> {
        let root = self.fetch()?;
        for (index, Lock { kind, sealed }) in locks.iter().enumerate().rev() {
            let opened = match (&root, kind) {
                (Fetched::Key(key), Kind::Key { .. }) => seal::open(key, CONTEXT, sealed),
                (Fetched::Passphrase(text), Kind::Argon2id { salt, cost }) => {
                    seal::open(&stretch(text, salt, *cost)?, CONTEXT, sealed)
                }
                (Fetched::Hsm(hsm), Kind::Pkcs11 { .. }) => hsm.open(CONTEXT, sealed)?,
                _ => None,
            };
            if let Some(file_key) = opened {
                return Ok((index, file_key));
            }
        }
        let sealed_under: Vec<_> = locks.iter().map(|lock| lock.kind.describe()).collect();
        let given = match root {
            Fetched::Key(key) => Kind::Key { fingerprint: fingerprint(&key) }.describe(),
            Fetched::Passphrase(_) => "a passphrase that does not fit".into(),
            Fetched::Hsm(hsm) => Kind::Pkcs11 { key: hsm.key.clone() }.describe(),
        };
        Err(RootError::Wrong { sealed_under: sealed_under.join(" or "), given })
    }

    fn fetch(&self) -> Result<Fetched<'_>, RootError> {
        match self {
            Self::File(path) => read_key(Secret::File(path.clone())),
            Self::Env(name) => read_key(Secret::Env(name.clone())),
            Self::Passphrase(secret) => Ok(Fetched::Passphrase(secret.reveal()?)),
            Self::Pkcs11(hsm) => Ok(Fetched::Hsm(hsm)),
        }
    }
}

enum Fetched<'a> {
    Key(SecretBytes),
    Passphrase(Zeroizing<String>),
    Hsm(&'a Hsm),
}

impl Kind {
    fn describe(&self) -> String {
        match self {
            Self::Key { fingerprint } => format!("the key with fingerprint {fingerprint}"),
            Self::Argon2id { .. } => "a passphrase".into(),
            Self::Pkcs11 { key } => format!("the HSM key {key:?}"),
        }
    }
}

fn read_key(source: Secret) -> Result<Fetched<'static>, RootError> {
    let text = source.reveal()?;
    let text = text.trim().trim_start_matches(KEY_PREFIX);
    let mut key = Zeroizing::new(vec![0; 32]);
    if hex::decode_to_slice(text, &mut key).is_err() {
        key = STANDARD.decode(text).unwrap_or_default().into();
    }
    if key.len() == 32 { Ok(Fetched::Key(key)) } else { Err(RootError::Malformed(source)) }
}

fn stretch(passphrase: &str, salt: &[u8], cost: Cost) -> Result<SecretBytes, RootError> {
    // The cost comes from the file, which is not authenticated yet.
    let (memory_kib, passes) = (cost.memory_kib.min(MAX_COST.memory_kib), cost.passes.min(MAX_COST.passes));
    let params = Params::new(memory_kib, passes, cost.lanes.min(MAX_COST.lanes), Some(32));
    let argon2 = Argon2::new(Algorithm::Argon2id, Version::V0x13, params.map_err(|_| RootError::Failed)?);
    let mut key = Zeroizing::new(vec![0; 32]);
    argon2.hash_password_into(passphrase.as_bytes(), salt, &mut key).map_err(|_| RootError::Failed)?;
    Ok(key)
}
