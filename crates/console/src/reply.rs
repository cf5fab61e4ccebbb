//! Replies, each with the headers that keep a browser from doing anything but show it.

use bytes::Bytes;
use http_body_util::Full;
use hyper::header::HeaderValue;
use hyper::{Response, StatusCode};
use serde::Serialize;
use serde_json::json;

use crate::failure::{Failure, Result};

pub(crate) type Reply = Response<Full<Bytes>>;

pub(crate) const HTML: &str = "text/html; charset=utf-8";
pub(crate) const JSON: &str = "application/json";

const GUARDS: [(&str, &str); 7] = [
    (
        "content-security-policy",
        "default-src 'none'; style-src 'self'; img-src 'self'; form-action 'self'; base-uri 'none'; \
         frame-ancestors 'none'",
    ),
    ("cache-control", "no-store"),
    ("x-content-type-options", "nosniff"),
    ("x-frame-options", "DENY"),
    // Addresses hold people's names. `no-referrer` would also blank the `Origin` of our own forms.
    ("referrer-policy", "same-origin"),
    ("cross-origin-opener-policy", "same-origin"),
    ("cross-origin-resource-policy", "same-origin"),
];

pub(crate) fn with_type(status: StatusCode, content_type: &'static str, body: impl Into<Bytes>) -> Reply {
    let mut reply = Response::new(Full::new(body.into()));
    *reply.status_mut() = status;
    for (name, value) in GUARDS.into_iter().chain([("content-type", content_type)]) {
        reply.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    match status {
        StatusCode::SERVICE_UNAVAILABLE => reply.with("retry-after", "5"),
        StatusCode::METHOD_NOT_ALLOWED => reply.with("allow", "GET, HEAD, POST"),
        StatusCode::UNAUTHORIZED => reply.with("www-authenticate", "Bearer"),
        _ => reply,
    }
}

pub(crate) fn json(body: &impl Serialize) -> Result<Reply> {
    Ok(with_type(StatusCode::OK, JSON, serde_json::to_vec(body).map_err(Failure::internal)?))
}

/// In the form of the key service's errors.
pub(crate) fn json_error(Failure { status, details }: &Failure) -> Reply {
    let body = json!({"code": status.as_u16(), "message": status.canonical_reason(), "details": details});
    with_type(*status, JSON, body.to_string())
}

pub(crate) fn redirect(path: &str) -> Reply {
    with_type(StatusCode::SEE_OTHER, HTML, "").with("location", path)
}

pub(crate) trait WithHeader {
    fn with(self, name: &'static str, value: &str) -> Self;
}

impl WithHeader for Reply {
    fn with(mut self, name: &'static str, value: &str) -> Self {
        if let Ok(value) = HeaderValue::from_str(value) {
            self.headers_mut().insert(name, value);
        }
        self
    }
}
