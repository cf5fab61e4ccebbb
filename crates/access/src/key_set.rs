//! One issuer's public keys. Whoever has the sockets fetches them and calls [`KeySet::install`].

use std::collections::BTreeSet;
use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;

use arc_swap::ArcSwapOption;
use jiff::{SignedDuration, Timestamp};
use keytrail_event::{Cause, IssuerKey, redact};
use serde_json::Value;
use url::Url;

use crate::jwk::{Key, KeyNames, Unusable};
use crate::refusal::Refusal;

const MAX_KEYS: usize = 256;
/// Bounds the work for a token that names no key. Entra ID and PingFederate publish up to a dozen or so.
const MAX_KEYS_TRIED: usize = 16;

/// Where a key set comes from. It prints without the credentials that a URL may hold.
#[derive(Clone, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Source {
    Url(Url),
    /// An OpenID discovery document, which names the URL.
    Discovery(Url),
    File(PathBuf),
    /// This service's own keys.
    Keyring,
}

impl fmt::Display for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Url(url) | Self::Discovery(url) => redact(url.as_str()).fmt(f),
            Self::File(path) => redact(&path.to_string_lossy()).fmt(f),
            Self::Keyring => f.write_str("the keyring"),
        }
    }
}

impl fmt::Debug for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum KeySetError {
    #[error(r#"it is not a JSON Web Key Set, which looks like {{"keys": [...]}}"#)]
    Malformed,
    #[error("it has more than {MAX_KEYS} keys")]
    TooMany,
}

/// A key that an issuer publishes, and that is not used. It prints with the reason.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SkippedKey {
    label: String,
    /// `None` for an encryption key.
    problem: Option<String>,
}

impl SkippedKey {
    /// Whether it is marked as an encryption key, which is normal, as opposed to damaged or unsupported.
    pub fn is_for_encryption(&self) -> bool {
        self.problem.is_none()
    }
}

impl fmt::Display for SkippedKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let reason = self.problem.as_deref().unwrap_or("its `use`, `key_ops` or `alg` is not for signatures");
        write!(f, "the key {} is skipped: {reason}", self.label)
    }
}

/// The JWKS of one issuer, as it was last fetched.
pub struct KeySet {
    pub(crate) issuer: String,
    pub(crate) source: Source,
    /// How long the last good copy serves.
    pub(crate) max_age: SignedDuration,
    copy: ArcSwapOption<Installed>,
}

struct Installed {
    keys: Vec<Key>,
    skipped: Vec<(KeyNames, SkippedKey)>,
    at: Timestamp,
    epoch: Epoch,
}

/// Changes whenever a key leaves the set. What was verified in one epoch need not be verified again in it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Epoch(u64);

/// The key that verified a signature.
#[derive(Clone)]
pub(crate) struct Signer {
    pub(crate) kid: String,
    pub(crate) epoch: Epoch,
}

impl KeySet {
    pub(crate) fn new(issuer: &str, source: Source, max_age: SignedDuration) -> Self {
        Self { issuer: issuer.to_owned(), source, max_age, copy: ArcSwapOption::empty() }
    }

    pub fn issuer(&self) -> &str {
        &self.issuer
    }

    pub fn source(&self) -> &Source {
        &self.source
    }

    /// When the copy in use was fetched.
    pub fn installed_at(&self) -> Option<Timestamp> {
        self.copy.load().as_ref().map(|copy| copy.at)
    }

    /// Whether there is a recent copy, and it has a key that can check signatures.
    pub fn is_usable(&self, now: Timestamp) -> bool {
        self.copy.load().as_ref().is_some_and(|copy| self.is_fresh(copy, now) && !copy.keys.is_empty())
    }

    /// The keys of the copy in use that cannot check signatures.
    pub fn skipped_keys(&self) -> Vec<SkippedKey> {
        self.copy.load().iter().flat_map(|copy| &copy.skipped).map(|(_, skipped)| skipped.clone()).collect()
    }

    /// Replaces the keys, and returns how many can check signatures. The others are skipped.
    pub fn install(&self, json: &[u8], now: Timestamp) -> Result<usize, KeySetError> {
        self.install_with(json, now, drop)
    }

    /// Like [`Self::install`], but shows the usable keys to `record` before any token can be checked with them.
    pub fn install_with(
        &self,
        json: &[u8],
        now: Timestamp,
        record: impl FnOnce(BTreeSet<IssuerKey>),
    ) -> Result<usize, KeySetError> {
        let json = json.strip_prefix("\u{feff}".as_bytes()).unwrap_or(json);
        let listed = match serde_json::from_slice(json).map_err(|_| KeySetError::Malformed)? {
            Value::Object(mut set) => match set.remove("keys") {
                Some(Value::Array(listed)) => listed,
                // PowerShell's ConvertTo-Json writes a list of one as its member.
                Some(one @ Value::Object(_)) => vec![one],
                None if set.contains_key("kty") => vec![set.into()],
                _ => return Err(KeySetError::Malformed),
            },
            Value::Array(listed) if listed.iter().any(|key| key["kty"].is_string()) => listed,
            _ => return Err(KeySetError::Malformed),
        };
        if listed.len() > MAX_KEYS {
            return Err(KeySetError::TooMany);
        }
        let mut keys = Vec::new();
        let mut skipped = Vec::new();
        for jwk in &listed {
            let problem = match Key::parse(jwk) {
                Ok(key) => {
                    keys.push(key);
                    continue;
                }
                Err(Unusable::ForEncryption) => None,
                Err(Unusable::Unsupported(problem)) => Some(problem),
            };
            let names = KeyNames::of(jwk);
            let label = names.label();
            skipped.push((names, SkippedKey { label, problem }));
        }
        let epoch = self.copy.load().as_ref().map_or(Epoch(0), |old| {
            let is_kept =
                |old: &Key| keys.iter().any(|key| key.id == old.id && key.algorithms == old.algorithms);
            Epoch(old.epoch.0 + u64::from(!old.keys.iter().all(is_kept)))
        });
        let count = keys.len();
        record(keys.iter().map(|key| key.id.clone()).collect());
        self.copy.store(Some(Arc::new(Installed { keys, skipped, at: now, epoch })));
        Ok(count)
    }

    pub(crate) fn epoch(&self, now: Timestamp) -> Option<Epoch> {
        self.copy.load().as_ref().filter(|copy| self.is_fresh(copy, now)).map(|copy| copy.epoch)
    }

    /// Every refusal asks for a newer copy: an issuer may replace a key and keep its `kid`, or name no keys.
    pub(crate) fn verify(
        self: &Arc<Self>,
        named: &KeyNames,
        algorithm: &str,
        message: &str,
        signature: &str,
        now: Timestamp,
    ) -> Result<Signer, Refusal> {
        let refuse = |cause, public, detail| {
            Err(Refusal { wants: Some(Arc::clone(self)), ..Refusal::new(cause, public).detail(detail) })
        };
        let unavailable =
            |detail| refuse(Cause::KeySetUnavailable, "cannot be checked now; try again", detail);
        let copy = self.copy.load();
        let Some(copy) = copy.as_ref().filter(|copy| self.is_fresh(copy, now)) else {
            return unavailable(format!("no recent key set from {}", self.source));
        };
        let skipped = || {
            let skipped = copy.skipped.iter().find(|(names, _)| names.overlaps(named));
            skipped.map(|(_, skipped)| skipped.to_string())
        };
        if copy.keys.is_empty() {
            let reason = skipped().map(|reason| format!("; {reason}")).unwrap_or_default();
            return unavailable(format!("{} has no key that can check a signature{reason}", self.source));
        }

        // A key that the header names is the only one to try. Failing that, any that it does not rule out.
        let is_named = copy.keys.iter().any(|key| key.names.overlaps(named));
        let candidates = copy.keys.iter().filter(|key| match is_named {
            true => key.names.overlaps(named),
            false => named.kid.is_none() || key.names.kid.is_none(),
        });
        let fitting = candidates.clone().filter(|key| key.algorithms.contains(&algorithm));
        let mut tried = fitting.clone().take(MAX_KEYS_TRIED);
        if let Some(key) = tried.find(|key| key.verifies(algorithm, message, signature)) {
            return Ok(Signer { kid: key.id.name().to_owned(), epoch: copy.epoch });
        }

        let issuer = redact(&self.issuer);
        let unknown = "is signed with a key that its issuer does not publish for signatures";
        match skipped() {
            Some(reason) if !is_named => {
                refuse(Cause::UnknownSigningKey, unknown, format!("at {issuer}, {reason}"))
            }
            _ if candidates.count() == 0 => {
                refuse(Cause::UnknownSigningKey, unknown, format!("{issuer} has no key {}", named.label()))
            }
            _ => {
                let detail = match fitting.count() {
                    0 => format!("the key {} of {issuer} is not for {algorithm}", named.label()),
                    1..=MAX_KEYS_TRIED => format!("no key {} of {issuer} made it", named.label()),
                    count => format!("it names no key, and only {MAX_KEYS_TRIED} of {count} were tried"),
                };
                refuse(Cause::BadSignature, "has a wrong signature", detail)
            }
        }
    }

    fn is_fresh(&self, copy: &Installed, now: Timestamp) -> bool {
        now.duration_since(copy.at) <= self.max_age
    }
}

impl fmt::Debug for KeySet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the key set of {} from {}", redact(&self.issuer), self.source)
    }
}
