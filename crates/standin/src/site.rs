//! A web server on loopback whose pages can be changed while it runs.

use std::collections::HashMap;
use std::io;
use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http_body_util::{BodyExt, Collected, Full, Limited};
use hyper::{Response, StatusCode};
use keytrail_http::{Listener, Security};
use parking_lot::Mutex;
use tokio_util::sync::{CancellationToken, DropGuard};

const MAX_BODY_BYTES: usize = 1 << 20;

/// The answer to any request for one path.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Page {
    pub status: u16,
    pub body: String,
    pub headers: Vec<(&'static str, String)>,
    pub delay: Duration,
}

impl Page {
    pub fn new(status: u16, body: impl ToString) -> Self {
        Self { status, body: body.to_string(), ..Self::default() }
    }
}

/// It stops when it is dropped.
pub struct Site {
    url: String,
    /// Each with the number of times that it was asked for.
    pages: Arc<Mutex<HashMap<String, (Page, usize)>>>,
    last_body: Arc<Mutex<Bytes>>,
    _stop: DropGuard,
}

impl Site {
    pub fn start() -> io::Result<Self> {
        Self::start_with(Security::Plain)
    }

    pub fn start_with(security: Security) -> io::Result<Self> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let scheme = if matches!(security, Security::Plain) { "http" } else { "https" };
        let listener = {
            let _inside = runtime.enter();
            Listener::bind((Ipv4Addr::LOCALHOST, 0).into(), security, 1024)?
        };
        let stop = CancellationToken::new();
        let site = Self {
            url: format!("{scheme}://{}", listener.address()?),
            pages: Arc::default(),
            last_body: Arc::default(),
            _stop: stop.clone().drop_guard(),
        };
        let pages = Arc::clone(&site.pages);
        let last_body = Arc::clone(&site.last_body);
        let serving = listener.serve(stop, move |request, _| {
            let page = pages.lock().get_mut(request.uri().path()).map(|(page, hits)| {
                *hits += 1;
                page.clone()
            });
            let last_body = Arc::clone(&last_body);
            async move {
                let body = Limited::new(request.into_body(), MAX_BODY_BYTES).collect().await;
                *last_body.lock() = body.map(Collected::to_bytes).unwrap_or_default();
                answer(page.unwrap_or_else(|| Page::new(404, ""))).await
            }
        });
        std::thread::Builder::new().name("stand-in".into()).spawn(move || runtime.block_on(serving))?;
        Ok(site)
    }

    /// With no trailing slash.
    pub fn url(&self) -> &str {
        &self.url
    }

    pub fn put(&self, path: &str, page: Page) {
        self.pages.lock().entry(path.to_owned()).or_default().0 = page;
    }

    /// The body of the latest request.
    pub fn last_body(&self) -> Vec<u8> {
        self.last_body.lock().to_vec()
    }

    pub fn hits(&self, path: &str) -> usize {
        self.pages.lock().get(path).map_or(0, |(_, hits)| *hits)
    }
}

async fn answer(page: Page) -> Response<Full<Bytes>> {
    tokio::time::sleep(page.delay).await;
    let mut response = Response::new(Full::from(page.body));
    *response.status_mut() = StatusCode::from_u16(page.status).unwrap_or_default();
    for (name, value) in [("content-type", "application/json".to_owned())].into_iter().chain(page.headers) {
        if let Ok(value) = value.parse() {
            response.headers_mut().insert(name, value);
        }
    }
    response
}
