//! The opened keyring: every key that a deployment has or had.

use std::fmt;
use std::str::FromStr;

use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::{KeyPair, RSA_PKCS1_SHA256, RsaKeyPair};
use jiff::Timestamp;
use keytrail_event::KeysChanged;
use keytrail_journal::{Signer, Verifier};
use ring::hmac;
use ring::signature::{Ed25519KeyPair, KeyPair as _};
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use crate::seal::{SecretBytes, as_base64};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Purpose {
    /// Wraps DEKs and Gmail keys.
    Wrapping,
    /// Signs the journal.
    Checkpoint,
    /// Signs delegation and migration tokens.
    Token,
    /// Signs operators' tokens.
    Operator,
    /// Authenticates the controls that nodes send each other.
    Control,
}

impl Purpose {
    pub const ALL: &[Self] = &[Self::Wrapping, Self::Checkpoint, Self::Token, Self::Operator, Self::Control];
}

impl fmt::Display for Purpose {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{self:?}").to_ascii_lowercase())
    }
}

impl FromStr for Purpose {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, &'static str> {
        let found = Self::ALL.iter().find(|purpose| purpose.to_string() == text);
        found.copied().ok_or("the purposes are wrapping, checkpoint, token, operator and control")
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum State {
    /// Accepted, and not used yet, so that every node has it before any node uses it.
    Staged,
    /// The one key of its purpose that wraps or signs.
    Active,
    /// Still accepted.
    Retired,
    /// Not accepted, until it is enabled again.
    Disabled,
    /// Its secret is gone.
    Destroyed,
}

impl fmt::Display for State {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{self:?}").to_ascii_lowercase())
    }
}

/// What may be said about a key.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct KeyInfo {
    pub id: String,
    pub purpose: Purpose,
    pub state: State,
    pub created: Timestamp,
    /// When it came into its state.
    pub since: Timestamp,
    /// A one-way function of the secret, to compare copies by.
    pub fingerprint: String,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Key {
    pub(crate) id: String,
    pub(crate) purpose: Purpose,
    pub(crate) state: State,
    pub(crate) created: Timestamp,
    pub(crate) since: Timestamp,
    pub(crate) fingerprint: String,
    /// A checkpoint key's public half, which old trails need even when the secret is gone.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) verifier: Option<String>,
    /// PKCS#8 for a token key, 32 random bytes for the others, and empty once destroyed.
    #[serde(with = "as_base64")]
    pub(crate) secret: SecretBytes,
}

impl Key {
    fn is_accepted(&self) -> bool {
        matches!(self.state, State::Staged | State::Active | State::Retired)
    }
}

/// What the keyring file seals.
#[derive(Serialize, Deserialize)]
pub(crate) struct Content {
    /// The start of every log's name.
    pub(crate) name: String,
    pub(crate) keys: Vec<Key>,
    pub(crate) history: Vec<KeysChanged>,
}

pub struct Keyring {
    pub(crate) content: Content,
    /// The file that it came from.
    pub(crate) sealed: String,
    /// Indexes into the keys, in the order of [`Purpose::ALL`].
    active: Vec<usize>,
    token_key: RsaKeyPair,
}

impl Keyring {
    /// `None` unless each purpose has an active key.
    pub(crate) fn new(content: Content, sealed: String) -> Option<Self> {
        let find = |&purpose| {
            content.keys.iter().position(|key| (key.purpose, key.state) == (purpose, State::Active))
        };
        let active: Vec<_> = Purpose::ALL.iter().map(find).collect::<Option<_>>()?;
        let token_key = RsaKeyPair::from_pkcs8(&content.keys[active[Purpose::Token as usize]].secret).ok()?;
        Some(Self { content, sealed, active, token_key })
    }

    pub fn keys(&self) -> impl Iterator<Item = KeyInfo> {
        self.content.keys.iter().map(info)
    }

    pub fn active(&self, purpose: Purpose) -> KeyInfo {
        info(self.active_key(purpose))
    }

    pub fn active_id(&self, purpose: Purpose) -> &str {
        &self.active_key(purpose).id
    }

    /// Every change since the keyring was made, oldest first.
    pub fn history(&self) -> &[KeysChanged] {
        &self.content.history
    }

    /// The number of changes.
    pub fn generation(&self) -> u64 {
        self.content.history.len() as u64
    }

    /// A digest of every key, its state and the history. Two keyrings of one generation may still differ.
    pub fn fingerprint(&self) -> String {
        let content = serde_json::json!([self.keys().collect::<Vec<_>>(), self.history()]);
        crate::lifecycle::fingerprint(content.to_string().as_bytes())
    }

    /// Whether this is `earlier` or was made from it, so that no key of `earlier` is lost by accident.
    pub fn descends_from(&self, earlier: &Self) -> bool {
        let has =
            |old: &Key| self.key(old.purpose, &old.id).is_some_and(|new| new.fingerprint == old.fingerprint);
        self.history().starts_with(earlier.history()) && earlier.content.keys.iter().all(has)
    }

    pub fn checkpoint_signer(&self) -> Option<Signer> {
        signer(&self.content.name, &self.active_key(Purpose::Checkpoint).secret)
    }

    /// Every checkpoint key whose secret is still held. What a node finds on its disk may have the MAC of any.
    pub fn checkpoint_signers(&self) -> Vec<Signer> {
        let keys = self.content.keys.iter().filter(|key| key.purpose == Purpose::Checkpoint);
        keys.filter_map(|key| signer(&self.content.name, &key.secret)).collect()
    }

    /// The public halves of all the checkpoint keys that there have been.
    pub fn checkpoint_verifiers(&self) -> Vec<Verifier> {
        self.content.keys.iter().filter_map(|key| key.verifier.as_ref()?.parse().ok()).collect()
    }

    /// The same without those that are disabled or destroyed.
    pub fn accepted_checkpoint_verifiers(&self) -> Vec<Verifier> {
        self.accepted(Purpose::Checkpoint).filter_map(|key| key.verifier.as_ref()?.parse().ok()).collect()
    }

    /// The RS256 signature of `message` under the active token key.
    pub fn sign_token(&self, message: &[u8]) -> Option<Vec<u8>> {
        let mut signature = vec![0; self.token_key.public_modulus_len()];
        self.token_key.sign(&RSA_PKCS1_SHA256, &SystemRandom::new(), message, &mut signature).ok()?;
        Some(signature)
    }

    /// The id, modulus and exponent of each token key that is accepted.
    pub fn token_public_keys(&self) -> Vec<(String, Vec<u8>, Vec<u8>)> {
        let public_half = |key: &Key| {
            let pair = RsaKeyPair::from_pkcs8(&key.secret).ok()?;
            let (modulus, exponent) = (pair.public_key().modulus(), pair.public_key().exponent());
            let bytes =
                |number: aws_lc_rs::io::Positive<'_>| number.big_endian_without_leading_zero().to_vec();
            Some((key.id.clone(), bytes(modulus), bytes(exponent)))
        };
        self.accepted(Purpose::Token).filter_map(public_half).collect()
    }

    /// The Ed25519 seed that mints operators' tokens. The biscuit library needs the key itself.
    pub fn expose_operator_seed(&self) -> Zeroizing<Vec<u8>> {
        self.active_key(Purpose::Operator).secret.clone()
    }

    /// The public halves of the operator keys that are accepted.
    pub fn operator_public_keys(&self) -> Vec<Vec<u8>> {
        let pairs = self
            .accepted(Purpose::Operator)
            .filter_map(|key| Ed25519KeyPair::from_seed_unchecked(&key.secret).ok());
        pairs.map(|pair| pair.public_key().as_ref().to_vec()).collect()
    }

    /// The HMAC-SHA256 of a control under the active control key.
    pub fn sign_control(&self, message: &[u8]) -> Vec<u8> {
        hmac::sign(&mac_key(self.active_key(Purpose::Control)), message).as_ref().to_vec()
    }

    pub fn is_signed_control(&self, message: &[u8], tag: &[u8]) -> bool {
        self.accepted(Purpose::Control).any(|key| hmac::verify(&mac_key(key), message, tag).is_ok())
    }

    pub(crate) fn key(&self, purpose: Purpose, id: &str) -> Option<&Key> {
        self.content.keys.iter().rfind(|key| key.purpose == purpose && key.id == id)
    }

    fn active_key(&self, purpose: Purpose) -> &Key {
        &self.content.keys[self.active[purpose as usize]]
    }

    fn accepted(&self, purpose: Purpose) -> impl Iterator<Item = &Key> {
        self.content.keys.iter().filter(move |key| key.purpose == purpose && key.is_accepted())
    }
}

pub(crate) fn signer(name: &str, seed: &[u8]) -> Option<Signer> {
    Signer::from_seed(name, seed.try_into().ok()?).ok()
}

fn mac_key(key: &Key) -> hmac::Key {
    hmac::Key::new(hmac::HMAC_SHA256, &key.secret)
}

fn info(key: &Key) -> KeyInfo {
    let Key { purpose, state, created, since, .. } = *key;
    KeyInfo { id: key.id.clone(), purpose, state, created, since, fingerprint: key.fingerprint.clone() }
}
