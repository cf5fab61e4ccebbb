//! Where a request comes from: its address, and the web page that sent it.

use hyper::HeaderMap;
use hyper::header::{HeaderValue, ORIGIN};
use keytrail_event::clip;

use crate::app::App;
use crate::settings::Settings;

pub(super) type Client = keytrail_http::Source;

/// The request's `Origin`, if it is listed. A browser gives up on any other after its preflight, before there is
/// a decision to record, so this is the only trace.
pub(super) fn listed_origin(app: &App, settings: &Settings, headers: &HeaderMap) -> Option<HeaderValue> {
    let origin = headers.get(ORIGIN)?;
    if settings.cors_origins.iter().any(|listed| origin == listed) {
        return Some(origin.clone());
    }
    if app.metrics.unlisted_origins.count() {
        let origin = clip(String::from_utf8_lossy(origin.as_bytes()), 256);
        tracing::warn!(origin, "a browser called from an origin that is not in `cors_origins`");
    }
    None
}
