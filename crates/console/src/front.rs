//! The async edge: bounds each request, and hands it to a thread that may block.

use std::sync::Arc;
use std::time::Duration;

use hyper::body::Incoming;
use hyper::{Method, Request, StatusCode};
use keytrail_http::{BodyError, Peer};
use tokio::sync::OwnedSemaphorePermit;

use crate::app::App;
use crate::call::{Call, Fields};
use crate::failure::{Failure, Result};
use crate::reply::{self, Reply, WithHeader};
use crate::{api, pages, probes, routes};

const MAX_BODY_BYTES: usize = 32 * 1024;
const WAIT_FOR_WORKER: Duration = Duration::from_secs(15);

pub(crate) async fn handle(app: Arc<App>, request: Request<Incoming>, peer: Peer) -> Reply {
    let is_page = routes::is_page(request.uri().path());
    let mut reply = match answer(Arc::clone(&app), request, peer).await {
        Ok(reply) => reply,
        Err(failure) if is_page => pages::failure(&app, None, &failure),
        Err(failure) => reply::json_error(&failure),
    };
    // A browser would hold every other server on localhost to it.
    if peer.tls && !peer.ip.is_loopback() {
        reply = reply.with("strict-transport-security", "max-age=31536000");
    }
    app.probes.count(reply.status());
    reply
}

async fn answer(app: Arc<App>, request: Request<Incoming>, peer: Peer) -> Result<Reply> {
    let (head, body) = request.into_parts();
    if !matches!(head.method, Method::GET | Method::HEAD | Method::POST) {
        return Err(Failure::new(StatusCode::METHOD_NOT_ALLOWED, "the methods are GET, HEAD and POST"));
    }
    if let Some(fixed) = fixed(head.uri.path()) {
        return Ok(fixed);
    }
    let source = app.entrance.edge.source(peer, &head.headers);
    let is_secure = peer.tls || source.is_proxied;
    if !is_secure && !peer.ip.is_loopback() && !probes::PATHS.contains(&head.uri.path()) {
        return Err(Failure::forbidden(
            "plain HTTP is served only on loopback or to a proxy in auditor.proxies",
        ));
    }
    let body =
        keytrail_http::read_body(body, MAX_BODY_BYTES, peer.ip).await.map_err(|error| match error {
            BodyError::TooLarge(_) => Failure::new(StatusCode::PAYLOAD_TOO_LARGE, error.to_string()),
            _ => Failure::bad_request(error.to_string()),
        })?;
    let query = Fields::parse(head.uri.query().unwrap_or_default().as_bytes());
    let call = Call { head, body, query, client_ip: (!source.is_unknown).then_some(source.ip), is_secure };

    let worker = find_worker(&app, call.path()).await;
    let worker = worker.ok_or_else(|| Failure::unavailable("the console is busy; try again in a moment"))?;
    // The thread goes on if the client hangs up, so that no record is cut short.
    let work = tokio::task::spawn_blocking(move || {
        let _worker = worker;
        routes::answer(&app, &call)
    });
    work.await.map_err(Failure::internal)
}

async fn find_worker(app: &App, path: &str) -> Option<OwnedSemaphorePermit> {
    let workers = if probes::PATHS.contains(&path) { &app.probe_workers } else { &app.workers };
    if let Ok(worker) = Arc::clone(workers).try_acquire_owned() {
        return Some(worker);
    }
    let _place = app.waiting.try_acquire().ok()?;
    tokio::time::timeout(WAIT_FOR_WORKER, Arc::clone(workers).acquire_owned()).await.ok()?.ok()
}

/// The replies that are the same for everybody.
fn fixed(path: &str) -> Option<Reply> {
    let asset = |content_type, body: &'static str| {
        Some(reply::with_type(StatusCode::OK, content_type, body).with("cache-control", "max-age=86400"))
    };
    match path {
        "/healthz" => Some(reply::with_type(StatusCode::OK, reply::JSON, r#"{"alive":true}"#)),
        "/api/v1/openapi.json" => Some(reply::with_type(StatusCode::OK, reply::JSON, api::DESCRIPTION)),
        "/assets/console.css" => asset("text/css; charset=utf-8", pages::STYLE),
        "/assets/icon.svg" | "/favicon.ico" => asset("image/svg+xml", pages::ICON),
        _ => None,
    }
}
