//! The checks that every kind of token shares: its form, signature, audience and times.

use std::sync::Arc;
use std::time::Duration;

use base64::Engine;
use base64::alphabet;
use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};
use jiff::Timestamp;
use keytrail_event::Cause;
use serde::Deserialize;
use serde::de::{DeserializeOwned, IgnoredAny};
use serde_json::Value;
use zeroize::Zeroizing;

use crate::jwk::{self, KeyNames};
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
    #[serde(default)]
    kid: Value,
    #[serde(default)]
    x5t: Value,
    #[serde(default, rename = "x5t#S256")]
    x5t_s256: Value,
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
        parse().ok_or_else(|| {
            let refusal = malformed("is not a signed JWT with claims of the right types");
            match token.split('.').count() {
                5 => {
                    refusal.detail("it has the five parts of a JWE; turn off ID token encryption at the IdP")
                }
                _ => refusal,
            }
        })
    }

    pub(crate) fn check_signature(&self, keys: &Arc<KeySet>, now: Timestamp) -> Result<Signer, Refusal> {
        let Header { alg, kid, x5t, x5t_s256, crit } = &self.header;
        let Some(algorithm) = jwk::algorithm(alg).filter(|_| crit.is_none()) else {
            let detail = match crit {
                Some(_) => "its header has `crit`, and no extension is supported".to_owned(),
                None => format!("its alg is {alg:?}, and the IdP must use one such as RS256"),
            };
            let public = "is not signed with a supported public-key algorithm";
            return Err(Refusal::new(Cause::BadSignature, public).detail(detail));
        };
        keys.verify(&KeyNames::new(kid, x5t, x5t_s256), algorithm, self.message, self.signature, now)
    }
}

/// A claim that is a string, or else the empty string.
pub(crate) fn text<'a>(claims: &'a Value, name: &str) -> &'a str {
    claims[name].as_str().unwrap_or_default()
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

/// OpenID Connect Core, section 3.1.3.7: `azp` is the client that the token was issued to. Another client
/// that gets our audience into its tokens must not be able to use them here.
pub(crate) fn check_authorized_party(azp: &Value, accepted: &[String]) -> Result<(), Refusal> {
    if azp.is_null() || azp == "" || accepted.iter().any(|client| azp == client) {
        return Ok(());
    }
    Err(Refusal::new(Cause::WrongAudience, "was issued to another client")
        .detail(format!("its azp is {azp}, which is not among the `audiences` {accepted:?}")))
}

/// When a token counts, in seconds since 1970.
#[derive(Clone, Copy)]
pub(crate) struct Lifetime {
    from: i64,
    until: i64,
    issued: Option<i64>,
    /// `until` comes from `max_token_age`, and not from `exp`.
    is_shortened: bool,
}

impl Lifetime {
    /// Google's documents give these claims as strings, and real tokens as numbers.
    pub(crate) fn read(exp: &Value, iat: &Value, nbf: &Value) -> Result<Self, Refusal> {
        let seconds = |claim: &Value| match claim {
            Value::String(digits) if digits.bytes().all(|byte| byte.is_ascii_digit()) => digits.parse().ok(),
            number => number.as_f64().map(|seconds| seconds as i64),
        };
        let start = |claim: &Value| if claim.is_null() { Some(i64::MIN) } else { seconds(claim) };
        let read = || {
            Some(Self {
                from: start(iat)?.max(start(nbf)?),
                until: seconds(exp)?,
                issued: seconds(iat),
                is_shortened: false,
            })
        };
        read()
            .ok_or_else(|| Refusal::new(Cause::TokenMalformed, "has no exp, or a time that is not a number"))
    }

    /// Ends the lifetime `max_age` after `iat`. `None` if the token has no `iat`.
    pub(crate) fn limited_to(self, max_age: Duration) -> Option<Self> {
        let limit = self.issued?.saturating_add_unsigned(max_age.as_secs());
        Some(Self { until: self.until.min(limit), is_shortened: limit < self.until, ..self })
    }

    /// Whether the token is valid, or so nearly that a refusal should still name its user.
    pub(crate) fn is_recent(self, now: Timestamp) -> bool {
        let window = self.from.saturating_sub(STALE_SECONDS)..=self.until.saturating_add(STALE_SECONDS);
        window.contains(&now.as_second())
    }

    pub(crate) fn check(self, now: Timestamp) -> Result<(), Refusal> {
        let late = now.as_second().saturating_sub(self.until);
        let early = self.from.saturating_sub(now.as_second());
        if late > CLOCK_SKEW_SECONDS {
            let by = if self.is_shortened { ", by its iat and the IdP's `max_token_age`" } else { "" };
            return Err(Refusal::new(Cause::TokenExpired, "has expired").detail(format!("{late} s ago{by}")));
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

/// Subdomains are not included.
pub(crate) fn is_in_domains(email: &str, domains: &[String]) -> bool {
    domains.iter().any(|domain| domain.eq_ignore_ascii_case(domain_of(email)))
}
