//! The admin listener: probes, metrics and the newest checkpoint for anybody who can reach it, and controls for operators.

mod answer;
mod order;
mod seen;

use std::sync::Arc;

use hyper::body::Incoming;
use hyper::header::AUTHORIZATION;
use hyper::{Method, Request, StatusCode};
use jiff::Timestamp;
use keytrail_access::operator::{self, Action, Operator, TokenError};
use keytrail_event::{AdminCall, Cause, Control, ControlAction, Outcome, clip, names};
use keytrail_http::{Owner, Peer, Permit};
use serde_json::json;

use self::order::{Options, Order};
use crate::app::App;
use crate::floods::{Allowance, Stranger};
use crate::lanes::SlowLane;
use crate::reply::{self, Reply};
use crate::{health, metrics};

const MAX_BODY_BYTES: usize = 8 * 1024;
/// The first blocks of a token are its rightful holders'. Any number of later ones can be a thief's.
const MAX_TOKEN_IDS: usize = 8;

/// Orders take turns from the moment that they are counted until they are in force.
type Turn<'a> = Permit<'a>;
/// An order that may be put in force.
struct Admitted<'a> {
    control: Control,
    options: Options,
    source: Owner,
    turn: Turn<'a>,
}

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
    let mut root_token_id = None;
    let verdict = judge(&app, request, peer, &mut event, &mut root_token_id).await;
    if let Err((status, why)) = &verdict {
        (event.outcome, event.status, event.detail) =
            (Outcome::Denied, status.as_u16(), Some(clip(&**why, 512)));
        let stranger =
            if event.operator.is_some() { Stranger::AdminWithSignedToken } else { Stranger::AnonymousAdmin };
        let is_limited = *status == StatusCode::TOO_MANY_REQUESTS;
        if is_limited || !app.floods.admit_stranger(stranger, &live.settings.limits) {
            let cause = if is_limited { Cause::RateLimited } else { Cause::NotAdmin };
            app.floods.count_refusal(event.client_ip, event.operator, &cause);
            return reply::error(*status, why);
        }
    }
    let (client_ip, operator) = (event.client_ip, event.operator.clone());
    let event = event.with_root_token(root_token_id);
    let reply = match (app.commit(event.clone()).await, verdict) {
        // An order that only refuses more does not wait for a broken disk. Its events are written when it works.
        (Err(error), Ok(Some(admitted))) if !loosens(&admitted.control.action) => {
            if error.is_some() {
                app.journal.note(event);
            }
            answer::enforce(&app, admitted, live.settings.has_kafka).await
        }
        // Trying again would not help, so the operator gets the real reason.
        (Err(_), Err((StatusCode::FORBIDDEN, why))) => {
            app.floods.count_refusal(client_ip, operator, &Cause::NotAdmin);
            reply::error(StatusCode::FORBIDDEN, &why)
        }
        (Err(_), _) => reply::no_journal(),
        (Ok(_), Err((status, why))) => reply::error(status, &why),
        (Ok(_), Ok(None)) => answer::list(&app, live.settings.has_kafka),
        (Ok(_), Ok(Some(admitted))) => answer::enforce(&app, admitted, live.settings.has_kafka).await,
    };
    reply::with_header(reply, "x-request-id", &request_id)
}

/// Gives the control to put in force, or `None` for a listing.
async fn judge<'a>(
    app: &'a App,
    request: Request<Incoming>,
    peer: Peer,
    event: &mut AdminCall,
    root_token_id: &mut Option<String>,
) -> Result<Option<Admitted<'a>>, Refused> {
    if !peer.tls && !peer.ip.is_loopback() {
        return Err((StatusCode::FORBIDDEN, "tokens are taken over TLS or on loopback only".into()));
    }
    let source = Owner::source(peer.ip);
    // A long token takes milliseconds of the listener's one thread.
    let verifying = take_turn(&app.lanes.tokens, source).await?;
    let operator = identify(app, &request)?;
    (event.operator, event.token_id) = (Some(operator.name.clone()), Some(operator.id().to_owned()));
    *root_token_id = Some(operator.root_id().to_owned());
    let now = Timestamp::now();
    if request.method() != Method::POST {
        return authorize(app, &operator, &Action::List.into(), now).map(|()| None);
    }
    drop(verifying);

    let bad_request = |why: String| (StatusCode::BAD_REQUEST, why);
    let options = Options::parse(request.uri().query().unwrap_or_default()).map_err(bad_request)?;
    let body = app.lanes.admin_bodies.read(request.into_body(), MAX_BODY_BYTES, source).await;
    let body = body.map_err(|error| bad_request(error.to_string()))?;
    let odd_person = order::odd_person(&body).filter(|_| !options.is_exact);
    // What is in force must be liftable under its own name, whatever an earlier release took.
    let is_exact = |action: &ControlAction, target: &str| {
        options.is_exact
            || odd_person.is_some()
            || (loosens(action) && app.state.controls().is_in_force(action, target, now))
    };
    let mut order = Order::parse(&body, is_exact, now).map_err(bad_request)?;
    event.action = order.action.to_string();
    event.target = Some(order.target.clone()).filter(|target| !target.is_empty());

    if let Some(person) = odd_person {
        order.needs.blocked_this_hour = Some(1);
        require_known_person(app, &operator, &order.needs, person, source).await?;
    }
    if loosens(&order.action) {
        // The token may have been revoked on another node.
        let fresh = app.state.freshness.require(&app.live.load_full().settings).await;
        fresh.map_err(|refusal| (StatusCode::SERVICE_UNAVAILABLE, refusal.for_operator()))?;
    }
    let turn = take_turn(&app.lanes.orders, source).await?;
    let now = Timestamp::now();
    if order.needs.action == Action::Block {
        let others = app.state.controls().blocked_lately(&operator.name, &order.target, now);
        order.needs.blocked_this_hour = Some(u32::try_from(others + 1).unwrap_or(u32::MAX));
    }
    authorize(app, &operator, &order.needs, now)?;
    let controls = app.state.controls();
    if !controls.admits(&operator.name, &order.action, &order.target, now) {
        return Err((
            StatusCode::CONFLICT,
            "this operator has given as many such orders as a node holds for one".into(),
        ));
    }
    let Order { action, target, until, reason, .. } = order;
    // A node that is to be forgotten may have had a clock that was ahead.
    let heard =
        (action == ControlAction::ForgetNode).then(|| app.state.peers.lock().last_heard(&target)).flatten();
    let issued = controls.next_issue(&action, &target, now).max(heard.unwrap_or(now));
    let mut token_ids = Vec::new();
    if action == ControlAction::ApproveExport {
        token_ids.extend(operator.ids.into_iter().take(MAX_TOKEN_IDS).chain([operator.key_id]));
    }
    let id = event.request_id.clone();
    let control = Control { id, issued, action, target, until, operator: operator.name, reason, token_ids };
    Ok(Some(Admitted { control, options, source, turn }))
}

/// Whether an order lets more keys out than before.
fn loosens(action: &ControlAction) -> bool {
    use ControlAction::*;
    matches!(action, UnblockUser | UnblockResource | LiftLockdown | ApproveExport | ForgetNode)
}

/// An odd address must not shield its owner from a program that blocks whoever a finding names.
async fn require_known_person(
    app: &App,
    operator: &Operator,
    needs: &operator::Request,
    (address, why): (String, names::NameError),
    source: Owner,
) -> Result<(), Refused> {
    let _searching = take_turn(&app.lanes.searches, source).await?;
    // Or the answer would tell anybody who is in the trail.
    authorize(app, operator, needs, Timestamp::now())?;
    let journal = Arc::clone(&app.journal);
    match tokio::task::spawn_blocking(move || seen::has_person(&journal, &address)).await {
        Ok(true) => Ok(()),
        _ => Err((StatusCode::BAD_REQUEST, order::matches_nothing(why))),
    }
}

async fn take_turn(lane: &SlowLane, source: Owner) -> Result<Permit<'_>, Refused> {
    let busy = |_| (StatusCode::SERVICE_UNAVAILABLE, "too many calls are waiting; try again".to_owned());
    let turn = lane.enter(source).await.map_err(busy)?;
    // The turn is held across the scheduler's queue, or nobody would ever have to wait for one.
    tokio::task::yield_now().await;
    Ok(turn)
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
    let is_revoked = app.state.controls().has_revoked(operator);
    operator.may(request, |_| is_revoked, now).map_err(token_refusal)?;
    // By action, so that a copy of a token that was narrowed to one cannot use up the others.
    let (who, limits) =
        (format!("{} {}", request.action.as_str(), operator.name), &app.live.load().settings.limits);
    let uses_reserve = request.action != Action::List && app.journal.status().fault.is_some();
    if !app.floods.admit(Allowance::AdminCalls, &who, limits) {
        Err((StatusCode::TOO_MANY_REQUESTS, "too many calls by this operator".into()))
    } else if uses_reserve && !app.floods.admit(Allowance::OrdersOnFullDisk, &who, limits) {
        Err((StatusCode::TOO_MANY_REQUESTS, "too many such orders by this operator while the journal's disk is full or broken; free it, or use another operator's token".into()))
    } else {
        Ok(())
    }
}

fn token_refusal(error: TokenError) -> Refused {
    let is_valid = matches!(error, TokenError::Role(..) | TokenError::Narrowed);
    (if is_valid { StatusCode::FORBIDDEN } else { StatusCode::UNAUTHORIZED }, error.to_string())
}
