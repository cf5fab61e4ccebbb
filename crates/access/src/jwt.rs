//! The checks that every kind of token shares: its form, signature, audience and times.

use std::sync::Arc;

use base64::Engine;
use base64::alphabet;
use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};
use jiff::Timestamp;
use jsonwebtoken::Algorithm;
use keytrail_event::Cause;
use serde::Deserialize;
use serde::de::{DeserializeOwned, IgnoredAny};
use serde_json::Value;
use zeroize::Zeroizing;

use crate::key_set::{KeySet, Signer};
use crate::refusal::Refusal;

/// Room for a sign-in token with some two hundred groups.
const MAX_TOKEN_BYTES: usize = 16 * 1024;
const CLOCK_SKEW_SECONDS: i64 = 60;
/// A token that is further than this from its lifetime says nothing about who is calling: anybody could have
/// found it in an old log or browser profile.
const STALE_SECONDS: i64 = 3600;

const ANY_PADDING: GeneralPurposeConfig =
    GeneralPurposeConfig::new().with_decode_padding_mode(DecodePaddingMode::Indifferent);
const STANDARD: GeneralPurpose = GeneralPurpose::new(&alphabet::STANDARD, ANY_PADDING);
const URL_SAFE: GeneralPurpose = GeneralPurpose::new(&alphabet::URL_SAFE, ANY_PADDING);

/// Reads either base64 alphabet, padded or not.
pub fn decode_base64(text: &str) -> Option<Zeroizing<Vec<u8>>> {
    let engine = if text.contains(['-', '_']) { &URL_SAFE } else { &STANDARD };
    let mut bytes = Zeroizing::new(Vec::with_capacity(text.len()));
    engine.decode_vec(text, &mut bytes).ok().map(|()| bytes)
}

/// A token whose claims `C` are readable and not yet to be believed.
pub(crate) struct Jwt<'a, C> {
    pub(crate) claims: C,
    header: Header,
    message: &'a str,
    signature: &'a str,
}

#[derive(Deserialize)]
struct Header {
    alg: String,
    kid: Option<String>,
    crit: Option<IgnoredAny>,
}

impl<'a, C: DeserializeOwned> Jwt<'a, C> {
    pub(crate) fn parse(token: &'a str) -> Result<Self, Refusal> {
        let malformed = |what| Refusal::new(Cause::TokenMalformed, what);
        if token.len() > MAX_TOKEN_BYTES {
            return Err(malformed("is longer than 16 KiB"));
        }
        let parse = || {
            let (message, signature) = token.rsplit_once('.')?;
            let (header, claims) = message.split_once('.')?;
            Some(Self { claims: read_object(claims)?, header: read_object(header)?, message, signature })
        };
        parse().ok_or_else(|| malformed("is not a signed JWT with claims of the right types"))
    }

    pub(crate) fn check_signature(&self, keys: &Arc<KeySet>, now: Timestamp) -> Result<Signer, Refusal> {
        use Algorithm::*;
        let algorithm = self.header.alg.parse().ok().filter(|_| self.header.crit.is_none());
        let Some(algorithm @ (RS256 | RS384 | RS512 | PS256 | PS384 | PS512 | ES256 | ES384 | EdDSA)) =
            algorithm
        else {
            let refusal =
                Refusal::new(Cause::BadSignature, "is not signed with a supported public-key algorithm");
            return Err(refusal.detail(format!("its alg is {:?}", self.header.alg)));
        };
        keys.verify(self.header.kid.as_deref(), algorithm, self.message, self.signature, now)
    }
}

fn read_object<T: DeserializeOwned>(part: &str) -> Option<T> {
    let json = URL_SAFE.decode(part).ok()?;
    // serde would also read a struct from an array.
    json.trim_ascii_start().starts_with(b"{").then(|| serde_json::from_slice(&json).ok())?
}

/// Whether `aud`, a string or an array of them, names one of `accepted`.
pub(crate) fn names_audience(aud: &Value, accepted: &[impl AsRef<str>]) -> bool {
    let is_accepted = |one: &Value| accepted.iter().any(|accepted| one == accepted.as_ref());
    aud.as_array().map_or_else(|| is_accepted(aud), |many| many.iter().any(is_accepted))
}

pub(crate) fn check_audience(aud: &Value, accepted: &[impl AsRef<str>]) -> Result<(), Refusal> {
    if names_audience(aud, accepted) {
        return Ok(());
    }
    let accepted: Vec<_> = accepted.iter().map(AsRef::as_ref).collect();
    Err(Refusal::new(Cause::WrongAudience, "is meant for another audience")
        .detail(format!("accepted are {accepted:?}, and its aud is {aud}")))
}

/// When a token counts, in seconds since 1970.
#[derive(Clone, Copy)]
pub(crate) struct Lifetime {
    from: i64,
    until: i64,
}

impl Lifetime {
    /// Google's documents give these claims as strings, and real tokens as numbers.
    pub(crate) fn read(exp: &Value, iat: &Value, nbf: &Value) -> Result<Self, Refusal> {
        let seconds = |claim: &Value| match claim {
            Value::String(digits) if digits.bytes().all(|byte| byte.is_ascii_digit()) => digits.parse().ok(),
            number => number.as_f64().map(|seconds| seconds as i64),
        };
        let start = |claim: &Value| if claim.is_null() { Some(i64::MIN) } else { seconds(claim) };
        let read = || Some(Self { from: start(iat)?.max(start(nbf)?), until: seconds(exp)? });
        read()
            .ok_or_else(|| Refusal::new(Cause::TokenMalformed, "has no exp, or a time that is not a number"))
    }

    /// Whether the token is valid, or so nearly that a refusal should still name its user.
    pub(crate) fn is_recent(self, now: Timestamp) -> bool {
        let window = self.from.saturating_sub(STALE_SECONDS)..=self.until.saturating_add(STALE_SECONDS);
        window.contains(&now.as_second())
    }

    pub(crate) fn check(self, now: Timestamp) -> Result<(), Refusal> {
        let (late, early) =
            (now.as_second().saturating_sub(self.until), self.from.saturating_sub(now.as_second()));
        if late > CLOCK_SKEW_SECONDS {
            return Err(Refusal::new(Cause::TokenExpired, "has expired").detail(format!("{late} s ago")));
        }
        if early > CLOCK_SKEW_SECONDS {
            let detail = format!("it is {early} s ahead; check this host's clock");
            return Err(Refusal::new(Cause::TokenNotYetValid, "is not valid yet").detail(detail));
        }
        Ok(())
    }
}

/// Only ASCII letters are folded: Unicode folding would make different people equal.
pub(crate) fn normal_email(mut email: String) -> Result<String, Refusal> {
    const MAX_EMAIL_BYTES: usize = 320;
    if email.is_empty() || email.len() > MAX_EMAIL_BYTES {
        return Err(Refusal::new(Cause::TokenMalformed, "has no usable email"));
    }
    email.make_ascii_lowercase();
    Ok(email)
}

pub(crate) fn domain_of(email: &str) -> &str {
    email.rsplit_once('@').map_or("", |(_, domain)| domain)
}
