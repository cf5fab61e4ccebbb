//! The KACLS API: routes, CORS and the two public methods.

mod client;
mod decide;
mod methods;
mod migration;
mod record;
mod request;
mod unstoppable;

use std::sync::Arc;

use hyper::body::Incoming;
use hyper::header::{self, HeaderValue};
use hyper::{Method, Request, StatusCode};
use keytrail_event::Operation;
use keytrail_http::{MAX_HEADER_BYTES, Owner, Peer};
use serde_json::json;

use self::unstoppable::Unstoppable;
use crate::app::{App, Live};
use crate::reply::{self, Reply};
use crate::{health, lanes};

enum Route {
    Status,
    Certs,
    Decide(Operation),
}

/// Not an `async fn`: if a request and its hang-up arrive together, hyper drops the future without polling it.
pub(crate) fn handle(app: Arc<App>, request: Request<Incoming>, peer: Peer) -> impl Future<Output = Reply> {
    let tasks = app.tasks.clone();
    Unstoppable::new(answer(app, request, peer), tasks)
}

async fn answer(app: Arc<App>, request: Request<Incoming>, peer: Peer) -> Reply {
    let (live, request_id) = (app.live.load_full(), app.new_request_id());
    let route = route(live.settings.access.url.path(), request.uri().path());
    let origin = match route {
        Some(Route::Status | Route::Certs) => Some(HeaderValue::from_static("*")),
        _ => client::listed_origin(&app, &live.settings, request.headers()),
    };
    let client = app.edge.source(peer, request.headers());
    let is_protected = peer.tls || peer.ip.is_loopback() || client.is_proxied;
    let header_bytes: usize =
        request.headers().iter().map(|(name, value)| name.as_str().len() + value.len()).sum();

    // A decision takes its turn once it has its body.
    let is_decision = request.method() == Method::POST && matches!(route, Some(Route::Decide(_)));
    let turn =
        if is_decision { Ok(()) } else { app.lanes.await_cpu(Owner::source(client.ip), header_bytes).await };

    let mut reply = match (request.method(), route) {
        _ if turn.is_err() => reply::error(StatusCode::SERVICE_UNAVAILABLE, lanes::TOO_BUSY),
        _ if !is_protected => {
            reply::error(StatusCode::FORBIDDEN, "plain HTTP is taken from the declared proxies only")
        }
        _ if header_bytes > MAX_HEADER_BYTES => {
            reply::error(StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE, "the headers are larger than 32 KiB")
        }
        (&Method::OPTIONS, _) => preflight(),
        (_, None) => reply::error(StatusCode::NOT_FOUND, "there is no such method; `status` lists them"),
        (&Method::GET | &Method::HEAD, Some(Route::Status)) => {
            app.floods.count_public(client.ip, "status");
            status(&app, &live)
        }
        (&Method::GET | &Method::HEAD, Some(Route::Certs)) => {
            app.floods.count_public(client.ip, "certs");
            reply::json(StatusCode::OK, app.keys.load().certs.clone())
        }
        (&Method::POST, Some(Route::Decide(operation))) => {
            let call = decide::Call { operation, request_id: request_id.clone(), client };
            decide::decide(&app, &live, call, request.into_body()).await
        }
        (_, Some(route)) => {
            let allowed = if matches!(route, Route::Decide(_)) { "POST" } else { "GET" };
            let reply = reply::error(StatusCode::METHOD_NOT_ALLOWED, &format!("this method takes {allowed}"));
            reply::with_header(reply, "allow", allowed)
        }
    };
    // On errors too, or the browser hides their bodies.
    let headers = reply.headers_mut();
    headers.insert(header::VARY, HeaderValue::from_static("Origin"));
    if let Some(origin) = origin {
        headers.insert(header::ACCESS_CONTROL_ALLOW_ORIGIN, origin);
        headers.insert(header::ACCESS_CONTROL_EXPOSE_HEADERS, HeaderValue::from_static("x-request-id"));
    }
    reply::with_header(reply, "x-request-id", &request_id)
}

/// Clients join the method to a URL that may end with a slash, so several are as good as one.
fn route(base: &str, path: &str) -> Option<Route> {
    match path.strip_prefix(base)?.strip_prefix('/')?.trim_start_matches('/') {
        "status" => Some(Route::Status),
        "certs" => Some(Route::Certs),
        // Its name in Google's earlier documents.
        "takeout_unwrap" => Some(Route::Decide(Operation::PrivilegedUnwrap)),
        name => {
            Operation::ALL.iter().find(|operation| operation.as_str() == name).cloned().map(Route::Decide)
        }
    }
}

fn preflight() -> Reply {
    let mut reply = Reply::default();
    *reply.status_mut() = StatusCode::NO_CONTENT;
    let headers = reply.headers_mut();
    headers.insert(header::ACCESS_CONTROL_ALLOW_METHODS, HeaderValue::from_static("GET, POST"));
    headers.insert(header::ACCESS_CONTROL_ALLOW_HEADERS, HeaderValue::from_static("Content-Type"));
    headers.insert(header::ACCESS_CONTROL_MAX_AGE, HeaderValue::from_static("7200"));
    reply
}

fn status(app: &App, live: &Live) -> Reply {
    if health::stops_release(app, live).is_some() {
        return reply::error(
            StatusCode::SERVICE_UNAVAILABLE,
            "requests cannot be recorded, so no key is released",
        );
    }
    let offered =
        Operation::ALL.iter().filter(|operation| live.trust.offers(operation)).map(Operation::as_str);
    let mut status = json!({
        "server_type": "KACLS",
        "vendor_id": "Keytrail",
        "version": env!("CARGO_PKG_VERSION"),
        "operations_supported": offered.chain(["certs", "status"]).collect::<Vec<_>>(),
    });
    if let Some(name) = &live.settings.name {
        status["name"] = name.as_str().into();
    }
    reply::json(StatusCode::OK, status.to_string())
}
