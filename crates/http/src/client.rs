//! Calls to other services: HTTPS except to loopback, no redirects, and bounds on time and size.

use std::error::Error;
use std::path::{Path, PathBuf};
use std::time::Duration;

use bytes::Bytes;
use keytrail_event::redact;
use keytrail_files::Secret;
use reqwest::header::{CONTENT_TYPE, HeaderMap};
use reqwest::{ClientBuilder, NoProxy, Proxy, RequestBuilder, redirect};
use serde::Deserialize;
use url::{Host, Url};
use zeroize::Zeroizing;

const CALL_TIMEOUT: Duration = Duration::from_secs(10);

/// The `[outbound]` section.
#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Outbound {
    /// Certificates in PEM to trust beside the system's.
    pub ca: Option<PathBuf>,
    /// In place of `HTTPS_PROXY`. `NO_PROXY` applies to either.
    pub proxy: Option<Secret>,
}

impl Outbound {
    /// Makes paths relative to `dir`.
    pub fn rebase(&mut self, dir: &Path) {
        self.ca.iter_mut().for_each(|ca| *ca = dir.join(&ca));
        self.proxy.iter_mut().for_each(|proxy| proxy.rebase(dir));
    }

    /// The start of every client, so that all calls take one way out.
    #[doc(hidden)]
    pub fn client_builder(&self) -> Result<ClientBuilder, CallError> {
        let failed = |error: &dyn Error| CallError(error.to_string());
        let builder = reqwest::Client::builder().user_agent(concat!("keytrail/", env!("CARGO_PKG_VERSION")));
        let mut builder = builder.redirect(redirect::Policy::none()).no_proxy();
        if let Some(path) = &self.ca {
            let roots = crate::tls::read_certificates(path).map_err(|error| failed(&error))?;
            let roots: Result<Vec<_>, _> =
                roots.iter().map(|der| reqwest::Certificate::from_der(der)).collect();
            builder = builder.tls_certs_merge(roots?);
        }
        let configured =
            self.proxy.as_ref().map(Secret::reveal).transpose().map_err(|error| failed(&error))?;
        if let Some(url) = configured.or_else(|| variable("HTTPS_PROXY").map(Into::into)) {
            let direct = format!("localhost,127.0.0.0/8,::1,{}", variable("NO_PROXY").unwrap_or_default());
            let proxy = Proxy::https(url.as_str())
                .map_err(|_| CallError("the proxy's address is not a URL".into()))?;
            builder = builder.proxy(proxy.no_proxy(NoProxy::from_string(&direct)));
        }
        Ok(builder)
    }
}

/// The cause in words. It never holds a body, or the credentials of a URL.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct CallError(String);

impl From<reqwest::Error> for CallError {
    fn from(error: reqwest::Error) -> Self {
        if error.is_timeout() {
            return Self(format!("no answer within {} s", CALL_TIMEOUT.as_secs()));
        }
        let error = error.without_url();
        let innermost = std::iter::successors(Some(&error as &dyn Error), |&cause| cause.source()).last();
        Self(innermost.map(|cause| redact(&cause.to_string()).into_owned()).unwrap_or_default())
    }
}

#[non_exhaustive]
pub struct Fetched {
    pub status: u16,
    pub headers: HeaderMap,
    pub body: Zeroizing<Vec<u8>>,
}

#[derive(Clone)]
pub struct Client(reqwest::Client);

impl Client {
    pub fn new(outbound: &Outbound) -> Result<Self, CallError> {
        Ok(Self(outbound.client_builder()?.timeout(CALL_TIMEOUT).build()?))
    }

    /// Fails for a URL that calls would refuse.
    pub fn check(url: &Url) -> Result<(), CallError> {
        if url.scheme() == "https" || (url.scheme() == "http" && is_loopback(url)) {
            return Ok(());
        }
        Err(CallError(format!("{} must be https, as only loopback may be plain HTTP", redact(url.as_str()))))
    }

    pub async fn get(&self, url: &Url, max_bytes: usize) -> Result<Fetched, CallError> {
        self.call("GET", url, &[], None, max_bytes).await
    }

    /// Posts plain text, which is no secret.
    pub async fn post_text(&self, url: &Url, text: String, max_bytes: usize) -> Result<Fetched, CallError> {
        Self::check(url)?;
        send(self.0.post(url.clone()).header(CONTENT_TYPE, "text/plain; charset=utf-8").body(text), max_bytes)
            .await
    }

    /// `json` is the body, if there is one.
    pub async fn call(
        &self,
        method: &str,
        url: &Url,
        headers: &[(&str, &str)],
        json: Option<Zeroizing<Vec<u8>>>,
        max_bytes: usize,
    ) -> Result<Fetched, CallError> {
        Self::check(url)?;
        let method = method.parse().map_err(|_| CallError(format!("{method} is not an HTTP method")))?;
        let request = headers
            .iter()
            .fold(self.0.request(method, url.clone()), |request, &(name, value)| request.header(name, value));
        match json {
            Some(json) => {
                send(
                    request.header(CONTENT_TYPE, "application/json").body(Bytes::from_owner(json)),
                    max_bytes,
                )
                .await
            }
            None => send(request, max_bytes).await,
        }
    }
}

pub fn is_loopback(url: &Url) -> bool {
    match url.host() {
        Some(Host::Domain(name)) => name == "localhost",
        Some(Host::Ipv4(address)) => address.is_loopback(),
        Some(Host::Ipv6(address)) => address.is_loopback(),
        None => false,
    }
}

async fn send(request: RequestBuilder, max_bytes: usize) -> Result<Fetched, CallError> {
    let mut response = request.send().await?;
    let mut body = Zeroizing::new(Vec::with_capacity(max_bytes.min(8192)));
    while let Some(chunk) = response.chunk().await? {
        if body.len() + chunk.len() > max_bytes {
            return Err(CallError(format!("its answer is larger than {max_bytes} bytes")));
        }
        body.extend_from_slice(&chunk);
    }
    Ok(Fetched { status: response.status().as_u16(), headers: std::mem::take(response.headers_mut()), body })
}

fn variable(name: &str) -> Option<String> {
    let value = std::env::var(name).or_else(|_| std::env::var(name.to_ascii_lowercase()));
    value.ok().filter(|value| !value.is_empty())
}
