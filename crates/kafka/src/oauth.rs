//! Tokens for SASL/OAUTHBEARER (RFC 7628), from a file or by the client credentials grant (RFC 6749, 4.4).
//!
//! The properties have librdkafka's names. Its own OIDC client is not built in, as that needs curl and would
//! not follow `[outbound]`.

use std::fmt;
use std::sync::Arc;
use std::time::{Duration, Instant};

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use jiff::Timestamp;
use keytrail_http::{CallError, Client, Outbound};
use parking_lot::Mutex;
use rdkafka::client::OAuthToken;
use serde::Deserialize;
use url::{Url, form_urlencoded};
use zeroize::Zeroizing;

use crate::{Settings, topic};

const TOKEN: &str = "sasl.oauthbearer.token";
const METHOD: &str = "sasl.oauthbearer.method";
const ENDPOINT: &str = "sasl.oauthbearer.token.endpoint.url";
const CLIENT_ID: &str = "sasl.oauthbearer.client.id";
const CLIENT_SECRET: &str = "sasl.oauthbearer.client.secret";
const SCOPE: &str = "sasl.oauthbearer.scope";
const EXTENSIONS: &str = "sasl.oauthbearer.extensions";
/// These are read here, and librdkafka does not get them.
pub(crate) const PROPERTIES: [&str; 7] =
    [TOKEN, METHOD, ENDPOINT, CLIENT_ID, CLIENT_SECRET, SCOPE, EXTENSIONS];

pub(crate) const NO_SOURCE: &str =
    "set sasl.oauthbearer.token, or sasl.oauthbearer.token.endpoint.url, in [kafka.properties]";

const FETCH_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_REPLY_BYTES: usize = 128 << 10;
/// For a token file, and for a token whose end is not known.
const REREAD_WITHIN_SECONDS: i64 = 60;
const MAX_LIFETIME_SECONDS: i64 = 24 * 3600;
/// Spares the endpoint while the brokers refuse its tokens.
const MIN_FETCH_INTERVAL: Duration = Duration::from_secs(5);

/// What the clients of one `[kafka]` section share, so that they do not each fetch a token.
#[derive(Clone, Default)]
pub(crate) struct TokenCache {
    pub(crate) outbound: Outbound,
    fetched: Arc<Mutex<Option<Fetched>>>,
}

struct Fetched {
    token: Token,
    at: Instant,
    renew_after: Duration,
}

struct Token {
    value: Zeroizing<String>,
    /// In seconds since 1970.
    expiry: i64,
}

/// Whether the section names a source of tokens.
pub(crate) fn is_used(settings: &Settings) -> bool {
    [TOKEN, ENDPOINT].iter().any(|name| settings.properties.contains_key(*name))
}

/// Finds mistakes in the properties, without a connection.
pub(crate) fn check(settings: &Settings) -> Result<(), String> {
    let has = |name| settings.properties.contains_key(name);
    if has(EXTENSIONS) {
        return Err(format!("{EXTENSIONS} is not supported; sign in with PLAIN or SCRAM instead"));
    }
    if has(TOKEN) && has(ENDPOINT) {
        return Err(format!("set {TOKEN} or {ENDPOINT}, not both"));
    }
    if PROPERTIES.into_iter().any(has) && !has(TOKEN) {
        endpoint(settings)?;
        property(settings, CLIENT_ID)?;
        property(settings, CLIENT_SECRET)?;
    }
    let mechanism = property(settings, "sasl.mechanism").or_else(|_| property(settings, "sasl.mechanisms"));
    if is_used(settings) && !mechanism.is_ok_and(|name| *name == "OAUTHBEARER") {
        return Err("a token needs \"sasl.mechanism\" = \"OAUTHBEARER\"".into());
    }
    Ok(())
}

/// A token that has not expired. librdkafka asks for the next when four fifths of its time have passed.
pub(crate) fn token(settings: &Settings) -> Result<OAuthToken, String> {
    check(settings)?;
    if settings.properties.contains_key(TOKEN) {
        return Token::new(&property(settings, TOKEN)?, Some(REREAD_WITHIN_SECONDS))?.for_librdkafka();
    }
    let mut cached = settings.tokens.fetched.lock();
    let fetched = match cached.take() {
        Some(old) if old.at.elapsed() < old.renew_after => old,
        old => match (fetch(settings), old) {
            (Ok(token), _) => {
                let half_life = Duration::from_secs(token.seconds_left().unsigned_abs() / 2);
                Fetched { token, at: Instant::now(), renew_after: half_life }
            }
            (Err(why), Some(old)) if old.token.seconds_left() > 0 => {
                tracing::warn!(
                    why,
                    "the Kafka token was not renewed; the present one serves until it expires"
                );
                Fetched { at: Instant::now(), renew_after: MIN_FETCH_INTERVAL, ..old }
            }
            (Err(why), _) => return Err(why),
        },
    };
    cached.insert(fetched).token.for_librdkafka()
}

/// For when a broker has refused the token.
pub(crate) fn renew_soon(settings: &Settings) {
    // If the lock is held, a fetch is under way.
    if let Some(Some(fetched)) = settings.tokens.fetched.try_lock().as_deref_mut() {
        fetched.renew_after = fetched.renew_after.min(MIN_FETCH_INTERVAL);
    }
}

fn fetch(settings: &Settings) -> Result<Token, String> {
    #[derive(Deserialize)]
    struct Reply {
        access_token: Zeroizing<String>,
        expires_in: Option<serde_json::Value>,
    }

    let mut form = form_urlencoded::Serializer::new(String::new());
    form.append_pair("grant_type", "client_credentials");
    if settings.properties.contains_key(SCOPE) {
        form.append_pair("scope", &property(settings, SCOPE)?);
    }
    let builder = settings.tokens.outbound.client_builder().map_err(|error| error.to_string())?;
    let request = builder
        .timeout(FETCH_TIMEOUT)
        .build()
        .map_err(unanswered)?
        .post(endpoint(settings)?)
        .basic_auth(&*property(settings, CLIENT_ID)?, Some(&*property(settings, CLIENT_SECRET)?))
        .header("content-type", "application/x-www-form-urlencoded")
        .body(form.finish());
    let body = topic::block_on(send(request))??;
    // The parser's message could quote the token.
    let reply: Reply = serde_json::from_slice(&body)
        .map_err(|_| format!("the token endpoint's reply has no access_token; check {ENDPOINT}"))?;
    // Some endpoints write the number as a string.
    let lifetime = reply.expires_in.and_then(|it| it.as_i64().or_else(|| it.as_str()?.parse().ok()));
    Token::new(&reply.access_token, lifetime)
}

async fn send(request: reqwest::RequestBuilder) -> Result<Zeroizing<Vec<u8>>, String> {
    let mut response = request.send().await.map_err(unanswered)?;
    let status = response.status();
    if !status.is_success() {
        return Err(format!("the token endpoint answers {status}; check the client's id, secret and scope"));
    }
    let mut body = Zeroizing::new(Vec::with_capacity(MAX_REPLY_BYTES));
    while let Some(chunk) = response.chunk().await.map_err(unanswered)? {
        if body.len() + chunk.len() > MAX_REPLY_BYTES {
            return Err(format!("the token endpoint's reply is too long; check {ENDPOINT}"));
        }
        body.extend_from_slice(&chunk);
    }
    Ok(body)
}

fn unanswered(error: reqwest::Error) -> String {
    format!("the token endpoint cannot be reached ({}); check {ENDPOINT}", CallError::from(error))
}

/// The error does not quote the URL, which may hold a secret.
fn endpoint(settings: &Settings) -> Result<Url, String> {
    let url = Url::parse(&property(settings, ENDPOINT)?).ok().filter(|url| Client::check(url).is_ok());
    url.ok_or_else(|| format!("{ENDPOINT} must be an https URL"))
}

fn property(settings: &Settings, name: &str) -> Result<Zeroizing<String>, String> {
    let value = settings.properties.get(name).ok_or_else(|| format!("set {name} in [kafka.properties]"))?;
    value.reveal().map_err(|error| format!("{name}: {error}"))
}

impl Token {
    /// It ends after `lifetime` seconds or, if it is a JWT, at its `exp`, whichever comes first.
    fn new(text: &str, lifetime: Option<i64>) -> Result<Self, String> {
        let value = text.trim();
        if value.is_empty() || !value.bytes().all(|byte| byte.is_ascii_graphic()) {
            return Err("the token is empty or is not one word; give the access token alone".into());
        }
        let now = Timestamp::now().as_second();
        let ends = [jwt_expiry(value), lifetime.map(|seconds| now.saturating_add(seconds))];
        let expiry = ends.into_iter().flatten().min().unwrap_or(now + REREAD_WITHIN_SECONDS);
        Ok(Self { value: value.to_owned().into(), expiry: expiry.clamp(now, now + MAX_LIFETIME_SECONDS) })
    }

    fn seconds_left(&self) -> i64 {
        self.expiry - Timestamp::now().as_second()
    }

    fn for_librdkafka(&self) -> Result<OAuthToken, String> {
        if self.seconds_left() <= 0 {
            return Err("the token has expired; check what renews it, and this host's clock".into());
        }
        // The broker takes the principal from the token. This name is never sent.
        let principal_name = "keytrail".into();
        Ok(OAuthToken { token: self.value.to_string(), principal_name, lifetime_ms: self.expiry * 1000 })
    }
}

/// Only schedules the renewal, so the signature is left to the broker.
fn jwt_expiry(token: &str) -> Option<i64> {
    #[derive(Deserialize)]
    struct Claims {
        exp: f64,
    }
    let claims = Zeroizing::new(BASE64_URL_SAFE_NO_PAD.decode(token.split('.').nth(1)?).ok()?);
    serde_json::from_slice::<Claims>(&claims).ok().map(|claims| claims.exp as i64)
}

/// A cache is no part of the section, so it never makes two of them differ.
impl PartialEq for TokenCache {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl fmt::Debug for TokenCache {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("(hidden)")
    }
}

#[cfg(test)]
mod tests {
    use keytrail_testbed::Kafka;
    use serde_json::{Value, json};

    use super::*;

    fn token_for(mut properties: Value) -> Result<OAuthToken, String> {
        properties["sasl.mechanism"] = "OAUTHBEARER".into();
        token(&serde_json::from_value(json!({"brokers": "", "properties": properties})).unwrap())
    }

    #[test]
    fn mistakes_are_named_and_no_secret_is_quoted() {
        let cases = [
            (json!({TOKEN: Kafka::bearer_token("swordfish", -5)}), "has expired"),
            (json!({TOKEN: "Bearer swordfish"}), "not one word"),
            (json!({TOKEN: "swordfish", EXTENSIONS: "a=b"}), "not supported"),
            (json!({TOKEN: "swordfish", ENDPOINT: "http://127.0.0.1"}), "not both"),
            (json!({ENDPOINT: "ftp://127.0.0.1/?key=swordfish"}), "must be an https URL"),
            (json!({ENDPOINT: "http://127.0.0.1", CLIENT_ID: "a"}), CLIENT_SECRET),
            (json!({METHOD: "oidc"}), ENDPOINT),
        ];
        for (properties, words) in cases {
            let why = token_for(properties).err().unwrap();
            assert!(why.contains(words) && !why.contains("swordfish"), "{why}");
        }
    }

    #[test]
    fn a_token_file_is_read_again_within_a_minute_and_before_it_expires() {
        for (text, seconds) in
            [("opaque".into(), 60), (Kafka::bearer_token("a", 9999), 60), (Kafka::bearer_token("a", 30), 30)]
        {
            let end = token_for(json!({TOKEN: text})).unwrap().lifetime_ms / 1000;
            assert!((seconds - 10..=seconds).contains(&(end - Timestamp::now().as_second())));
        }
    }
}
