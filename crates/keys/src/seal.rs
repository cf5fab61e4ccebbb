//! The one cipher construction, for blobs and for the keyring: AES-256-GCM under a key that is used once.
//!
//! HKDF-SHA256 derives that key from the long-lived one and 32 random bytes, so no nonce limit applies.

use ring::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
use ring::error::Unspecified;
use ring::hkdf::{HKDF_SHA256, Salt};
use ring::rand::{SecureRandom, SystemRandom};
use zeroize::Zeroizing;

const SALT_BYTES: usize = 32;
const TAG_BYTES: usize = 16;

pub(crate) type SecretBytes = Zeroizing<Vec<u8>>;

pub(crate) fn random(length: usize) -> Result<SecretBytes, Unspecified> {
    let mut bytes = Zeroizing::new(vec![0; length]);
    SystemRandom::new().fill(&mut bytes)?;
    Ok(bytes)
}

/// Gives `salt || ciphertext || tag` of the joined `parts`. It opens only with the same `context`.
pub(crate) fn seal(key: &[u8], context: &[u8], parts: &[&[u8]]) -> Result<Vec<u8>, Unspecified> {
    let length: usize = parts.iter().map(|part| part.len()).sum();
    // With all its room from the start, the buffer leaves no copy of the plaintext behind.
    let mut buffer = Zeroizing::new(Vec::with_capacity(SALT_BYTES + length + TAG_BYTES));
    buffer.resize(SALT_BYTES, 0);
    SystemRandom::new().fill(&mut buffer)?;
    parts.iter().for_each(|part| buffer.extend_from_slice(part));

    let (salt, text) = buffer.split_at_mut(SALT_BYTES);
    let tag =
        one_time_key(key, salt, context)?.seal_in_place_separate_tag(nonce(), Aad::from(context), text)?;
    buffer.extend_from_slice(tag.as_ref());
    Ok(std::mem::take(&mut buffer))
}

pub(crate) fn open(key: &[u8], context: &[u8], sealed: &[u8]) -> Option<SecretBytes> {
    let (salt, text) = sealed.split_at_checked(SALT_BYTES)?;
    let mut text = Zeroizing::new(text.to_vec());
    let key = one_time_key(key, salt, context).ok()?;
    let length = key.open_in_place(nonce(), Aad::from(context), &mut text).ok()?.len();
    text.truncate(length);
    Some(text)
}

fn one_time_key(key: &[u8], salt: &[u8], context: &[u8]) -> Result<LessSafeKey, Unspecified> {
    let (extracted, info) = (Salt::new(HKDF_SHA256, salt).extract(key), [b"keytrail seal 1 ", context]);
    Ok(LessSafeKey::new(UnboundKey::from(extracted.expand(&info, &AES_256_GCM)?)))
}

fn nonce() -> Nonce {
    Nonce::assume_unique_for_key([0; 12])
}

/// Secret bytes as base64 in JSON.
pub(crate) mod as_base64 {
    use base64::Engine;
    use base64::engine::general_purpose::STANDARD;
    use serde::{Deserialize, Deserializer, Serializer, de};
    use zeroize::Zeroizing;

    pub(crate) fn serialize<S: Serializer>(bytes: &[u8], serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&Zeroizing::new(STANDARD.encode(bytes)))
    }

    pub(crate) fn deserialize<'de, D: Deserializer<'de>, T: From<Vec<u8>>>(from: D) -> Result<T, D::Error> {
        let text = Zeroizing::<String>::deserialize(from)?;
        STANDARD.decode(&*text).map(T::from).map_err(|_| de::Error::custom("a value is not base64"))
    }
}
