//! One POST to a receiver: https or loopback, no redirects, bounded in time, and silent about its URL.

use std::error::Error;
use std::io::Read;
use std::time::Duration;

use keytrail_files::Secret;
use keytrail_http::Outbound;
use reqwest::StatusCode;
use reqwest::blocking::{Client, ClientBuilder};
use reqwest::header::{AUTHORIZATION, CONTENT_TYPE, HeaderMap, HeaderValue, RETRY_AFTER};
use url::Url;

use crate::sink::SendError;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
const TIMEOUT: Duration = Duration::from_secs(20);
const MAX_REPLY_BYTES: usize = 4096;

/// What all HTTP sinks share.
pub(crate) struct Http<'a>(pub(crate) &'a Outbound);

pub(crate) struct Endpoint {
    client: Client,
    /// It may be a secret. Messages name only its host.
    url: Url,
    headers: HeaderMap,
}

pub(crate) struct Reply {
    pub(crate) status: StatusCode,
    retry_after: Duration,
    /// Its start. It may echo the request, secrets included, so it never goes into a message.
    pub(crate) body: Vec<u8>,
}

impl Http<'_> {
    pub(crate) fn endpoint(&self, url: &Secret) -> Result<Endpoint, String> {
        let url = url.reveal().map_err(|error| format!("`url`: {error}"))?;
        let url = Url::parse(url.trim()).map_err(|error| format!("`url` is not a URL: {error}"))?;
        // Its own message would show the URL.
        if keytrail_http::Client::check(&url).is_err() {
            return Err("`url` must begin with https://, unless it is on loopback".into());
        }
        let client = self.0.client_builder().map_err(|error| format!("[outbound]: {error}"))?;
        let mut client = ClientBuilder::from(client).connect_timeout(CONNECT_TIMEOUT).timeout(TIMEOUT);
        if url.scheme() == "http" {
            // Plain HTTP also has to work on a host with no certificates.
            client = client.tls_certs_only([]);
        }
        let client = client.build().map_err(|error| format!("no HTTP client: {}", causes(&error)))?;
        let headers = HeaderMap::from_iter([(CONTENT_TYPE, HeaderValue::from_static("application/json"))]);
        Ok(Endpoint { client, url, headers })
    }
}

impl Endpoint {
    pub(crate) fn path(&self) -> &str {
        self.url.path().trim_end_matches('/')
    }

    pub(crate) fn set_path(&mut self, path: &str) {
        self.url.set_path(path);
    }

    pub(crate) fn authorize(&mut self, scheme: &str, token: &Secret) -> Result<(), String> {
        let token = token.reveal().map_err(|error| format!("`token`: {error}"))?;
        let value = HeaderValue::try_from(format!("{scheme} {}", token.trim())).ok();
        let mut value =
            value.filter(|_| !token.trim().is_empty()).ok_or("`token` must be one line of text")?;
        value.set_sensitive(true);
        self.headers.insert(AUTHORIZATION, value);
        Ok(())
    }

    /// Succeeds on a 2xx status.
    pub(crate) fn post(&self, headers: &[(&str, &str)], body: Vec<u8>) -> Result<(), SendError> {
        self.judge(&self.exchange(headers, body)?)
    }

    pub(crate) fn exchange(&self, headers: &[(&str, &str)], body: Vec<u8>) -> Result<Reply, SendError> {
        // On the request, the time limit also covers a reply that trickles in.
        let request = self.client.post(self.url.clone()).timeout(TIMEOUT).headers(self.headers.clone());
        let request = headers.iter().fold(request, |request, &(name, value)| request.header(name, value));
        let response = request.body(body).send().map_err(|error| {
            SendError::new(format!("no answer from {}: {}", self.host(), causes(&error.without_url())))
        })?;
        let seconds = response.headers().get(RETRY_AFTER).and_then(|value| value.to_str().ok()?.parse().ok());
        let (status, mut body) = (response.status(), Vec::new());
        // The status is the verdict, even if the rest of the reply is lost.
        let _ = response.take(MAX_REPLY_BYTES as u64).read_to_end(&mut body);
        Ok(Reply { status, retry_after: Duration::from_secs(seconds.unwrap_or(0)), body })
    }

    pub(crate) fn judge(&self, &Reply { status, retry_after, .. }: &Reply) -> Result<(), SendError> {
        let advice = match status.as_u16() {
            200..=299 => return Ok(()),
            300..=399 => "; redirects are not followed, so set `url` to the final address",
            401 | 403 => "; check the sink's credentials",
            404 | 405 | 410 => "; check `url`",
            _ => "",
        };
        let message = format!("{} answered {status}{advice}", self.host());
        Err(SendError { message, retry_after, is_too_large: status == StatusCode::PAYLOAD_TOO_LARGE })
    }

    fn host(&self) -> String {
        self.url.origin().ascii_serialization()
    }
}

/// reqwest's own message says only that something failed.
fn causes(error: &dyn Error) -> String {
    let chain: Vec<_> = std::iter::successors(error.source(), |&cause| cause.source()).collect();
    chain.last().map_or_else(|| error.to_string(), ToString::to_string)
}
