//! The admin listener: probes, metrics and the newest checkpoint for anybody who can reach it, and controls for operators.

mod order;

use std::sync::Arc;
use std::sync::atomic::Ordering;

use hyper::body::Incoming;
use hyper::header::AUTHORIZATION;
use hyper::{Method, Request, StatusCode};
use jiff::Timestamp;
use keytrail_access::operator::{self, Action, Operator, TokenError};
use keytrail_event::{AdminCall, Body, Cause, Control, ControlAction, Outcome, clip};
use keytrail_http::Peer;
use serde_json::json;

use self::order::Order;
use crate::app::App;
use crate::floods::{Allowance, Stranger};
use crate::reply::{self, Reply};
use crate::{health, metrics};

const MAX_BODY_BYTES: usize = 8 * 1024;
/// The first blocks of a token are its rightful holders'. Any number of later ones can be a thief's.
const MAX_TOKEN_IDS: usize = 8;

/// Orders take turns from the moment that they are counted until they are in force.
type Turn<'a> = tokio::sync::MutexGuard<'a, ()>;
/// The status, and the cause for both the caller and the record.
type Refused = (StatusCode, String);

pub(crate) async fn handle(app: Arc<App>, request: Request<Incoming>, peer: Peer) -> Reply {
    let is_read = matches!(*request.method(), Method::GET | Method::HEAD);
    match request.uri().path() {
        "/healthz" if is_read => reply::json(StatusCode::OK, r#"{"alive":true}"#),
        "/readyz" if is_read => {
            let reasons = health::not_ready(&app, &app.live.load());
            let status = if reasons.is_empty() { StatusCode::OK } else { StatusCode::SERVICE_UNAVAILABLE };
            reply::json(status, json!({"ready": reasons.is_empty(), "reasons": reasons}).to_string())
        }
        "/metrics" if is_read => {
            let text = metrics::render(&app).unwrap_or_default();
            reply::with_type(
                StatusCode::OK,
                "application/openmetrics-text; version=1.0.0; charset=utf-8",
                text,
            )
        }
        "/checkpoint" if is_read => match app.journal.newest_checkpoint() {
            Some(line) => reply::json(StatusCode::OK, line.to_vec()),
            None => {
                reply::error(StatusCode::SERVICE_UNAVAILABLE, "this log has no checkpoint yet; ask again")
            }
        },
        "/admin/v1/controls" if is_read || request.method() == Method::POST => {
            // A task of its own, so that hanging up cancels no record.
            let answered = app.tasks.spawn(call(Arc::clone(&app), request, peer)).await;
            answered.unwrap_or_else(|_| reply::error(StatusCode::INTERNAL_SERVER_ERROR, "the request failed"))
        }
        _ => reply::error(
            StatusCode::NOT_FOUND,
            "the paths are /healthz, /readyz, /metrics, /checkpoint and /admin/v1/controls",
        ),
    }
}

async fn call(app: Arc<App>, request: Request<Incoming>, peer: Peer) -> Reply {
    let (live, request_id) = (app.live.load_full(), app.new_request_id());
    let mut event = AdminCall {
        request_id: request_id.clone(),
        action: if request.method() == Method::POST { "order" } else { "list" }.into(),
        outcome: Outcome::Allowed,
        status: 200,
        operator: None,
        token_id: None,
        target: None,
        detail: None,
        client_ip: Some(app.edge.source(peer, request.headers()).ip),
    };
    let verdict = judge(&app, request, peer, &mut event).await;
    if let Err((status, why)) = &verdict {
        (event.outcome, event.status, event.detail) =
            (Outcome::Denied, status.as_u16(), Some(clip(&**why, 512)));
        let stranger = if event.operator.is_some() { Stranger::WithSignedToken } else { Stranger::Anonymous };
        let is_limited = *status == StatusCode::TOO_MANY_REQUESTS;
        if is_limited || !app.floods.admit_stranger(stranger, &live.settings.limits) {
            let cause = if is_limited { Cause::RateLimited } else { Cause::NotAdmin };
            app.floods.count_refusal(event.client_ip, event.operator, &cause);
            return reply::error(*status, why);
        }
    }
    let reply = match (app.commit(Body::from(event)).await, verdict) {
        (Err(_), _) => reply::no_journal(),
        (Ok(_), Err((status, why))) => reply::error(status, &why),
        (Ok(_), Ok(None)) => list(&app, live.settings.has_kafka),
        (Ok(_), Ok(Some((control, _turn)))) => enforce(&app, control, live.settings.has_kafka).await,
    };
    reply::with_header(reply, "x-request-id", &request_id)
}

/// Gives the control to put in force, or `None` for a listing.
async fn judge<'a>(
    app: &'a App,
    request: Request<Incoming>,
    peer: Peer,
    event: &mut AdminCall,
) -> Result<Option<(Control, Turn<'a>)>, Refused> {
    if !peer.tls && !peer.ip.is_loopback() {
        return Err((StatusCode::FORBIDDEN, "tokens are taken over TLS or on loopback only".into()));
    }
    let operator = identify(app, &request)?;
    (event.operator, event.token_id) = (Some(operator.name.clone()), Some(operator.id().to_owned()));
    let now = Timestamp::now();
    if request.method() != Method::POST {
        return authorize(app, &operator, &Action::List.into(), now).map(|()| None);
    }

    let bad_request = |why: String| (StatusCode::BAD_REQUEST, why);
    let body = keytrail_http::read_body(request.into_body(), MAX_BODY_BYTES, peer.ip).await;
    let mut order =
        Order::parse(&body.map_err(|error| bad_request(error.to_string()))?, now).map_err(bad_request)?;
    event.action = order.action.to_string();
    event.target = Some(order.target.clone()).filter(|target| !target.is_empty());

    let turn = app.lanes.orders.lock().await;
    if order.needs.action == Action::Block {
        let others = app.state.controls().blocked_lately(&operator.name, &order.target, now);
        order.needs.blocked_this_hour = Some(u32::try_from(others + 1).unwrap_or(u32::MAX));
    }
    authorize(app, &operator, &order.needs, now)?;
    let controls = app.state.controls();
    if !controls.has_room_for(&order.action, &order.target, now) {
        return Err((StatusCode::CONFLICT, "this node holds as many controls as it can".into()));
    }
    let issued = controls.next_issue(&order.action, &order.target, now);
    let Order { action, target, until, reason, .. } = order;
    let mut token_ids = if action == ControlAction::ApproveExport { operator.ids } else { Vec::new() };
    token_ids.truncate(MAX_TOKEN_IDS);
    Ok(Some((
        Control {
            id: event.request_id.clone(),
            issued,
            action,
            target,
            until,
            operator: operator.name,
            reason,
            token_ids,
        },
        turn,
    )))
}

fn identify(app: &App, request: &Request<Incoming>) -> Result<Operator, Refused> {
    let header = request.headers().get(AUTHORIZATION).and_then(|value| value.to_str().ok()?.split_once(' '));
    let Some((_, token)) = header.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer")) else {
        return Err((StatusCode::UNAUTHORIZED, "send an operator's token as `Authorization: Bearer`".into()));
    };
    app.keys.load().operators.identify(token).map_err(token_refusal)
}

fn authorize(
    app: &App,
    operator: &Operator,
    request: &operator::Request,
    now: Timestamp,
) -> Result<(), Refused> {
    operator.may(request, |id| app.state.controls().is_revoked(id), now).map_err(token_refusal)?;
    let is_admitted =
        app.floods.admit(Allowance::AdminCalls, &operator.name, &app.live.load().settings.limits);
    if is_admitted {
        Ok(())
    } else {
        Err((StatusCode::TOO_MANY_REQUESTS, "too many calls by this operator".into()))
    }
}

fn token_refusal(error: TokenError) -> Refused {
    let is_valid = matches!(error, TokenError::Role(..) | TokenError::Narrowed);
    (if is_valid { StatusCode::FORBIDDEN } else { StatusCode::UNAUTHORIZED }, error.to_string())
}

fn list(app: &App, is_shared: bool) -> Reply {
    let controls: Vec<_> = app.state.controls().in_force(Timestamp::now()).cloned().collect();
    let ignored = app.ignored_controls.load(Ordering::Relaxed);
    let body =
        json!({"controls": controls, "shared": is_shared, "synced": app.state.synced(), "ignored": ignored});
    reply::json(StatusCode::OK, body.to_string())
}

async fn enforce(app: &App, control: Control, is_shared: bool) -> Reply {
    let lifted = app.state.controls().ended_by(&control, Timestamp::now());
    // In force first, as a block must not wait for a disk. The call's own event is already there.
    app.state.apply(control.clone(), |_| {});
    match app.commit(Body::from(control.clone())).await {
        Ok(_) => reply::json(
            StatusCode::OK,
            json!({"control": control, "shared": is_shared, "lifted": lifted}).to_string(),
        ),
        Err(_) => {
            app.journal.note(control);
            reply::error(
                StatusCode::SERVICE_UNAVAILABLE,
                "the order is in force, and may not survive a restart; give it again",
            )
        }
    }
}
