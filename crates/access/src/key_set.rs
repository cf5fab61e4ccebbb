//! One issuer's public keys. Whoever has the sockets fetches them and calls [`KeySet::install`].

use std::collections::BTreeSet;
use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;

use arc_swap::ArcSwapOption;
use aws_lc_rs::signature::{ParsedPublicKey, RSA_PKCS1_2048_8192_SHA256, RsaPublicKeyComponents};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use jiff::{SignedDuration, Timestamp};
use jsonwebtoken::{Algorithm, DecodingKey};
use keytrail_event::{Cause, IssuerKey, redact};
use ring::digest::{SHA256, digest};
use serde::Deserialize;
use serde_json::Value;
use url::Url;

use crate::jwt::decode_base64;
use crate::refusal::Refusal;

const MAX_KEYS: usize = 256;
/// Bounds the work for a token that names no key.
const MAX_KEYS_TRIED: usize = 4;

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

pub struct KeySet {
    pub(crate) issuer: String,
    pub(crate) source: Source,
    /// How long the last good copy serves.
    pub(crate) max_age: SignedDuration,
    copy: ArcSwapOption<Installed>,
}

struct Installed {
    keys: Vec<Key>,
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

struct Key {
    id: IssuerKey,
    jwk: Jwk,
    decoding: DecodingKey,
    /// For the usual algorithm, as jsonwebtoken parses its key again for each signature.
    rs256: Option<ParsedPublicKey>,
}

#[derive(Default, PartialEq, Deserialize)]
#[serde(default)]
struct Jwk {
    kty: String,
    kid: Option<String>,
    alg: Option<String>,
    r#use: Option<String>,
    key_ops: Option<Vec<String>>,
    crv: String,
    n: String,
    e: String,
    x: String,
    y: String,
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

    pub fn is_usable(&self, now: Timestamp) -> bool {
        self.epoch(now).is_some()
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
        let mut set: Value = serde_json::from_slice(json).map_err(|_| KeySetError::Malformed)?;
        let Some(Value::Array(listed)) = set.get_mut("keys").map(Value::take) else {
            return Err(KeySetError::Malformed);
        };
        if listed.len() > MAX_KEYS {
            return Err(KeySetError::TooMany);
        }
        let keys: Vec<_> =
            listed.into_iter().filter_map(|key| Key::new(Jwk::deserialize(key).ok()?)).collect();
        let epoch = self.copy.load().as_ref().map_or(Epoch(0), |old| {
            let is_kept = |old: &Key| keys.iter().any(|key| key.jwk == old.jwk);
            Epoch(old.epoch.0 + u64::from(!old.keys.iter().all(is_kept)))
        });
        let count = keys.len();
        record(keys.iter().map(|key| key.id.clone()).collect());
        self.copy.store(Some(Arc::new(Installed { keys, at: now, epoch })));
        Ok(count)
    }

    pub(crate) fn epoch(&self, now: Timestamp) -> Option<Epoch> {
        self.copy.load().as_ref().filter(|copy| self.is_fresh(copy, now)).map(|copy| copy.epoch)
    }

    pub(crate) fn verify(
        self: &Arc<Self>,
        kid: Option<&str>,
        algorithm: Algorithm,
        message: &str,
        signature: &str,
        now: Timestamp,
    ) -> Result<Signer, Refusal> {
        let wanting_newer = |refusal| Refusal { wants: Some(Arc::clone(self)), ..refusal };
        let copy = self.copy.load();
        let Some(copy) = copy.as_ref().filter(|copy| self.is_fresh(copy, now)) else {
            let refusal = Refusal::new(Cause::KeySetUnavailable, "cannot be checked now; try again");
            return Err(wanting_newer(refusal.detail(format!("no recent key set from {}", self.source))));
        };
        let is_named =
            |key: &&Key| kid.is_none() || key.jwk.kid.as_deref().is_none_or(|own| Some(own) == kid);
        if !copy.keys.iter().any(|key| is_named(&key)) {
            let refusal = Refusal::new(
                Cause::UnknownSigningKey,
                "is signed with a key that its issuer does not publish",
            );
            let detail = format!("{} has no key {:?}", redact(&self.issuer), kid.unwrap_or_default());
            return Err(wanting_newer(refusal.detail(detail)));
        }
        let mut tried =
            copy.keys.iter().filter(is_named).filter(|key| key.signs_with(algorithm)).take(MAX_KEYS_TRIED);
        if let Some(key) = tried.find(|key| key.verifies(algorithm, message, signature)) {
            return Ok(Signer { kid: key.id.name().to_owned(), epoch: copy.epoch });
        }
        let refusal = Refusal::new(Cause::BadSignature, "has a wrong signature");
        // An issuer that names no keys shows its rotation only in this way.
        Err(if kid.is_none() { wanting_newer(refusal) } else { refusal })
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

impl Key {
    fn new(jwk: Jwk) -> Option<Self> {
        let is_for_signatures = jwk.r#use.as_deref().is_none_or(|purpose| purpose == "sig")
            && jwk.key_ops.as_ref().is_none_or(|operations| operations.iter().any(|it| it == "verify"))
            && jwk.alg.as_deref().is_none_or(|name| name.parse::<Algorithm>().is_ok());
        // Some issuers pad, use the other alphabet, or keep a sign byte.
        let number = |text| {
            Some(decode_base64(text)?.iter().copied().skip_while(|&byte| byte == 0).collect::<Vec<_>>())
        };
        let point = |text| Some(URL_SAFE_NO_PAD.encode(decode_base64(text)?));
        let mut rs256 = None;
        let decoding = match (&*jwk.kty, &*jwk.crv) {
            _ if !is_for_signatures => return None,
            ("RSA", _) => {
                let rsa = RsaPublicKeyComponents {
                    n: number(&jwk.n).filter(|n| n.len() >= 256)?,
                    e: number(&jwk.e)?,
                };
                rs256 = rsa.to_parsed_public_key(&RSA_PKCS1_2048_8192_SHA256).ok();
                DecodingKey::from_rsa_raw_components(&rsa.n, &rsa.e)
            }
            ("EC", "P-256" | "P-384") => {
                DecodingKey::from_ec_components(&point(&jwk.x)?, &point(&jwk.y)?).ok()?
            }
            ("OKP", "Ed25519") => DecodingKey::from_ed_components(&point(&jwk.x)?).ok()?,
            _ => return None,
        };
        // RFC 7638, section 3.2: the required members, in this order.
        let members = match &*jwk.kty {
            "RSA" => {
                let n = URL_SAFE_NO_PAD.encode(number(&jwk.n)?);
                format!(r#"{{"e":"{}","kty":"RSA","n":"{n}"}}"#, URL_SAFE_NO_PAD.encode(number(&jwk.e)?))
            }
            "EC" => format!(
                r#"{{"crv":"{}","kty":"EC","x":"{}","y":"{}"}}"#,
                jwk.crv,
                point(&jwk.x)?,
                point(&jwk.y)?
            ),
            _ => format!(r#"{{"crv":"{}","kty":"OKP","x":"{}"}}"#, jwk.crv, point(&jwk.x)?),
        };
        let id =
            IssuerKey::new(jwk.kid.as_deref(), URL_SAFE_NO_PAD.encode(digest(&SHA256, members.as_bytes())));
        Some(Self { id, jwk, decoding, rs256 })
    }

    fn signs_with(&self, algorithm: Algorithm) -> bool {
        let fits = match algorithm {
            Algorithm::ES256 => self.jwk.crv == "P-256",
            Algorithm::ES384 => self.jwk.crv == "P-384",
            Algorithm::EdDSA => self.jwk.crv == "Ed25519",
            _ => self.jwk.kty == "RSA",
        };
        fits && self
            .jwk
            .alg
            .as_deref()
            .is_none_or(|name| name.parse().is_ok_and(|own: Algorithm| own == algorithm))
    }

    fn verifies(&self, algorithm: Algorithm, message: &str, signature: &str) -> bool {
        let message = message.as_bytes();
        match (algorithm, &self.rs256) {
            (Algorithm::RS256, Some(key)) => URL_SAFE_NO_PAD
                .decode(signature)
                .is_ok_and(|signature| key.verify_sig(message, &signature).is_ok()),
            _ => jsonwebtoken::crypto::verify(signature, message, &self.decoding, algorithm).unwrap_or(false),
        }
    }
}
