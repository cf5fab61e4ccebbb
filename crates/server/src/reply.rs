//! The one place that turns causes into statuses, and values into replies.

use bytes::Bytes;
use http_body_util::Full;
use hyper::header::{CACHE_CONTROL, CONTENT_TYPE, HeaderValue, RETRY_AFTER, X_CONTENT_TYPE_OPTIONS};
use hyper::{Response, StatusCode};
use keytrail_event::Cause;
use serde_json::json;

pub(crate) type Reply = Response<Full<Bytes>>;

pub(crate) fn status_of(cause: &Cause) -> StatusCode {
    use Cause::*;
    match cause {
        MalformedRequest | UnsupportedAlgorithm | BlobInvalid | DecryptionFailed => StatusCode::BAD_REQUEST,
        TokenMalformed | UntrustedIssuer | UnknownSigningKey | BadSignature | WrongAudience
        | TokenExpired | TokenNotYetValid => StatusCode::UNAUTHORIZED,
        RequestTimeout => StatusCode::REQUEST_TIMEOUT,
        RequestTooLarge => StatusCode::PAYLOAD_TOO_LARGE,
        RateLimited => StatusCode::TOO_MANY_REQUESTS,
        PolicyFailed | Internal => StatusCode::INTERNAL_SERVER_ERROR,
        PeerFailed => StatusCode::BAD_GATEWAY,
        KeySetUnavailable | RelayBehind | ControlsStale | JournalUnavailable | Overloaded => {
            StatusCode::SERVICE_UNAVAILABLE
        }
        _ => StatusCode::FORBIDDEN,
    }
}

pub(crate) fn with_type(status: StatusCode, content_type: &'static str, body: impl Into<Bytes>) -> Reply {
    let mut reply = Response::new(Full::new(body.into()));
    *reply.status_mut() = status;
    let headers = reply.headers_mut();
    headers.reserve(8);
    headers.insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
    headers.insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    headers.insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    reply
}

pub(crate) fn json(status: StatusCode, body: impl Into<Bytes>) -> Reply {
    with_type(status, "application/json", body)
}

/// Google's structured error.
pub(crate) fn error(status: StatusCode, details: &str) -> Reply {
    let message = match status.as_u16() {
        401 => "Sign-in not accepted",
        403 => "Access denied",
        502 => "The other key service failed",
        503 => "Service unavailable",
        _ => status.canonical_reason().unwrap_or("Error"),
    };
    let mut reply =
        json(status, json!({"code": status.as_u16(), "message": message, "details": details}).to_string());
    if matches!(status.as_u16(), 429 | 503) {
        reply.headers_mut().insert(RETRY_AFTER, HeaderValue::from_static("1"));
    }
    reply
}

pub(crate) fn no_journal() -> Reply {
    error(
        StatusCode::SERVICE_UNAVAILABLE,
        "the request could not be recorded, so it was not carried out; try again",
    )
}

pub(crate) fn with_header(mut reply: Reply, name: &'static str, value: &str) -> Reply {
    if let Ok(value) = HeaderValue::from_str(value) {
        reply.headers_mut().insert(name, value);
    }
    reply
}
