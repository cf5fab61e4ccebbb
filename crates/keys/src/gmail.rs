//! Gmail's RSA keys. They decrypt and sign here, and nothing gives one back.

use std::collections::HashMap;
use std::ops::RangeInclusive;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use aws_lc_rs::digest::{self, Digest};
use aws_lc_rs::encoding::AsDer;
use aws_lc_rs::rsa::{
    self, OaepAlgorithm, OaepPrivateDecryptingKey, Pkcs1PrivateDecryptingKey, PrivateDecryptingKey,
};
use aws_lc_rs::signature::{KeyPair, RsaKeyPair, RsaPssSaltLength, RsaSignatureEncoding};
use aws_lc_rs::signature::{RSA_PKCS1_SHA256, RSA_PKCS1_SHA512, RSA_PSS_SHA256, RSA_PSS_SHA512};
use keytrail_certs::Key;
use parking_lot::Mutex;
use rustls_pki_types::PrivateKeyDer;
use zeroize::Zeroizing;

use crate::release::Held;
use crate::seal::SecretBytes;

const MODULUS_BYTES: RangeInclusive<usize> = 256..=512;
const MAX_CACHED_KEYS: usize = 256;
const CACHED_FOR: Duration = Duration::from_secs(300);

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum RsaError {
    #[error("private_key is not an RSA key of 2048 to 4096 bits in PEM (PKCS#1 or PKCS#8)")]
    NotAKey,
    #[error("private_key is protected by a passphrase; remove that first, for example with `openssl pkey`")]
    Encrypted,
    #[error("the algorithm is not one that this method supports")]
    UnknownAlgorithm,
    #[error("signing with SHA-1 is not supported, as SHA-1 is broken; use SHA-256 or SHA-512")]
    Sha1Signing,
    #[error("digest must have {0} bytes for this algorithm")]
    DigestLength(usize),
    #[error("rsa_pss_salt_length is negative or too large for the key")]
    SaltLength,
    /// One error for every cause, or PKCS#1 v1.5 becomes a padding oracle.
    #[error("the RSA operation failed")]
    Failed,
    /// Wrapping the first alone would lose the others without a word.
    #[error("private_key holds more than one key; send each in a call of its own")]
    SeveralKeys,
}

/// A user's S/MIME key.
pub struct PrivateKey {
    pub(crate) pkcs8: SecretBytes,
    pub(crate) spki_hash: [u8; 32],
}

impl PrivateKey {
    /// Reads the one private key of a PEM text, which may hold certificates too.
    pub fn from_pem(pem: &str) -> Result<Self, RsaError> {
        let keys = Key::all_in_pem(pem).map_err(|error| match error {
            keytrail_certs::Error::NeedsPassphrase => RsaError::Encrypted,
            _ => RsaError::NotAKey,
        })?;
        if keys.len() > 1 {
            return Err(RsaError::SeveralKeys);
        }
        let read = || {
            let pair = match keys.first()?.der() {
                PrivateKeyDer::Pkcs1(key) => RsaKeyPair::from_der(key.secret_pkcs1_der()),
                other => RsaKeyPair::from_pkcs8(other.secret_der()),
            };
            let pair = pair.ok().filter(|pair| MODULUS_BYTES.contains(&pair.public_modulus_len()))?;
            let spki_hash = sha256(pair.public_key().as_der().ok()?.as_ref());
            Some(Self { pkcs8: pair.as_der().ok()?.as_ref().to_vec().into(), spki_hash })
        };
        read().ok_or(RsaError::NotAKey)
    }

    /// The SHA-256 of the DER `SubjectPublicKeyInfo`.
    pub fn spki_hash(&self) -> &[u8; 32] {
        &self.spki_hash
    }
}

/// A request to decrypt a message's content key.
pub struct Decryption {
    /// `None` is PKCS#1 v1.5.
    oaep: Option<&'static OaepAlgorithm>,
    label: Vec<u8>,
    ciphertext: Vec<u8>,
}

impl Decryption {
    pub fn new(algorithm: &str, ciphertext: Vec<u8>, label: Vec<u8>) -> Result<Self, RsaError> {
        let oaep = match &*algorithm.to_ascii_lowercase() {
            "rsa/ecb/pkcs1padding" => None,
            "rsa/ecb/oaepwithsha-1andmgf1padding" => Some(&rsa::OAEP_SHA1_MGF1SHA1),
            "rsa/ecb/oaepwithsha-256andmgf1padding" => Some(&rsa::OAEP_SHA256_MGF1SHA256),
            "rsa/ecb/oaepwithsha-512andmgf1padding" => Some(&rsa::OAEP_SHA512_MGF1SHA512),
            _ => return Err(RsaError::UnknownAlgorithm),
        };
        Ok(Self { oaep, label, ciphertext })
    }
}

/// A request to sign a finished hash.
pub struct Signing {
    encoding: RsaSignatureEncoding,
    digest: Digest,
    salt_bytes: u16,
}

impl Signing {
    pub fn new(algorithm: &str, digest: &[u8], salt_length: Option<i64>) -> Result<Self, RsaError> {
        let (encoding, is_pss) = match &*algorithm.to_ascii_lowercase() {
            "sha256withrsa" => (&RSA_PKCS1_SHA256, false),
            "sha512withrsa" => (&RSA_PKCS1_SHA512, false),
            "sha256withrsa/pss" => (&RSA_PSS_SHA256, true),
            "sha512withrsa/pss" => (&RSA_PSS_SHA512, true),
            "sha1withrsa" | "sha1withrsa/pss" => return Err(RsaError::Sha1Signing),
            _ => return Err(RsaError::UnknownAlgorithm),
        };
        let hash = encoding.digest_algorithm();
        let digest =
            Digest::import_less_safe(digest, hash).map_err(|_| RsaError::DigestLength(hash.output_len()))?;
        let salt_bytes = if is_pss { salt_length.unwrap_or(hash.output_len() as i64) } else { 0 };
        let salt_bytes = u16::try_from(salt_bytes).map_err(|_| RsaError::SaltLength)?;
        Ok(Self {
            encoding: encoding.copy_with_pss_salt_length(RsaPssSaltLength::Custom(salt_bytes)),
            digest,
            salt_bytes,
        })
    }
}

/// Does the RSA operations, and keeps recently used keys parsed, as parsing costs more than signing.
/// A caller still has to open the key's blob each time, so the cache grants nothing.
#[derive(Default)]
pub struct RsaCache(Mutex<HashMap<[u8; 32], Arc<Parsed>>>);

struct Parsed {
    since: Instant,
    signing: OnceLock<Option<RsaKeyPair>>,
    decrypting: OnceLock<Option<PrivateDecryptingKey>>,
}

impl RsaCache {
    pub fn decrypt(&self, key: &PrivateKey, request: &Decryption) -> Result<Held, RsaError> {
        let parsed = self.entry(key);
        let decrypt = || {
            let key = parsed
                .decrypting
                .get_or_init(|| PrivateDecryptingKey::from_pkcs8(&key.pkcs8).ok())
                .clone()?;
            let mut buffer = Zeroizing::new(vec![0; key.key_size_bytes()]);
            let label = Some(&request.label[..]).filter(|label| !label.is_empty());
            let plain = match request.oaep {
                None => Pkcs1PrivateDecryptingKey::new(key).ok()?.decrypt(&request.ciphertext, &mut buffer),
                Some(oaep) => OaepPrivateDecryptingKey::new(key).ok()?.decrypt(
                    oaep,
                    &request.ciphertext,
                    &mut buffer,
                    label,
                ),
            };
            Some(Held::base64(plain.ok()?))
        };
        decrypt().ok_or(RsaError::Failed)
    }

    pub fn sign(&self, key: &PrivateKey, request: &Signing) -> Result<Held, RsaError> {
        let parsed = self.entry(key);
        let pair = parsed.signing.get_or_init(|| RsaKeyPair::from_pkcs8(&key.pkcs8).ok());
        let pair = pair.as_ref().ok_or(RsaError::Failed)?;
        let mut signature = vec![0; pair.public_modulus_len()];
        if usize::from(request.salt_bytes) + request.digest.as_ref().len() + 2 > signature.len() {
            return Err(RsaError::SaltLength);
        }
        pair.sign_digest(&request.encoding, &request.digest, &mut signature).map_err(|_| RsaError::Failed)?;
        Ok(Held::base64(&signature))
    }

    /// Drops the keys that were parsed more than five minutes ago. The owner calls it every few seconds.
    pub fn forget_old(&self) {
        self.0.lock().retain(|_, parsed| parsed.since.elapsed() < CACHED_FOR);
    }

    fn entry(&self, key: &PrivateKey) -> Arc<Parsed> {
        let (id, mut cache) = (sha256(&key.pkcs8), self.0.lock());
        if cache.len() >= MAX_CACHED_KEYS
            && !cache.contains_key(&id)
            && let Some(oldest) = cache.iter().min_by_key(|(_, parsed)| parsed.since).map(|(id, _)| *id)
        {
            cache.remove(&oldest);
        }
        let fresh = || {
            Arc::new(Parsed { since: Instant::now(), signing: OnceLock::new(), decrypting: OnceLock::new() })
        };
        Arc::clone(cache.entry(id).or_insert_with(fresh))
    }
}

fn sha256(bytes: &[u8]) -> [u8; 32] {
    let mut hash = [0; 32];
    hash.copy_from_slice(digest::digest(&digest::SHA256, bytes).as_ref());
    hash
}
