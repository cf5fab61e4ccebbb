//! From a path to its handler, by way of finding out who asks.

use hyper::StatusCode;

use crate::app::App;
use crate::ask::{Place, downloads};
use crate::call::{Call, Fields};
use crate::failure::{Failure, Result};
use crate::pages::{self, event, finding, overview, queue, reports, search, sign_in, timeline};
use crate::reply::{self, Reply};
use crate::visitor::Visitor;
use crate::{api, parameters, probes};

pub(crate) fn is_page(path: &str) -> bool {
    !path.starts_with("/api/") && !probes::PATHS.contains(&path)
}

pub(crate) fn answer(app: &App, call: &Call) -> Reply {
    match call.path() {
        "/readyz" => probes::readiness(app),
        "/metrics" => probes::metrics(app),
        path if is_page(path) => browse(app, call).unwrap_or_else(|it| pages::failure(app, None, &it)),
        _ => call_api(app, call).unwrap_or_else(|failure| reply::json_error(&failure)),
    }
}

/// The API takes no cookie, so no other site can make a browser call it.
fn call_api(app: &App, call: &Call) -> Result<Reply> {
    let token = call.bearer().ok_or_else(|| {
        Failure::new(StatusCode::UNAUTHORIZED, "send an operator's token as `Authorization: Bearer`")
    })?;
    let (visitor, query) = (&Visitor::admit(app, call, token)?, &call.query);
    match (call.is_post(), &segments(call)[..]) {
        (false, ["api", "v1", "overview"]) => api::overview(visitor, query),
        (false, ["api", "v1", "activity"]) => api::activity(visitor, query),
        (false, ["api", "v1", "events"]) => api::events(visitor, query),
        (false, ["api", "v1", "events.csv"]) => api::events_csv(visitor, query),
        (false, ["api", "v1", "unverified"]) => api::unverified(visitor, query),
        (false, ["api", "v1", "findings"]) => api::findings(visitor, query),
        (false, ["api", "v1", "report"]) => api::report(visitor, query),
        _ => query.allow_only(&[]).and_then(|()| call_without_parameters(visitor, call)),
    }
}

fn call_without_parameters(visitor: &Visitor<'_>, call: &Call) -> Result<Reply> {
    match (call.is_post(), &segments(call)[..]) {
        (false, ["api", "v1", "me"]) => api::me(visitor),
        (false, ["api", "v1", "events", place @ .., "proof"]) => {
            downloads::proof(visitor, &Place::parse(place)?)
        }
        (false, ["api", "v1", "events", place @ ..]) => api::event(visitor, &Place::parse(place)?),
        (false, ["api", "v1", "findings", id]) => api::finding(visitor, id),
        (true, ["api", "v1", "findings", id, "triage"]) => api::triage(visitor, id, &call.body),
        (false, ["api", "v1", "controls"]) => api::controls(visitor),
        (true, ["api", "v1", "controls"]) => api::order(visitor, &call.body),
        _ => Err(Failure::not_found("no such path takes this method; /api/v1/openapi.json lists them")),
    }
}

fn browse(app: &App, call: &Call) -> Result<Reply> {
    if call.is_post() && call.is_cross_site() {
        return Err(Failure::forbidden("another site sent this form, so nothing was done"));
    }
    match (call.is_post(), &segments(call)[..]) {
        (false, ["sign-in"]) => return sign_in::form(app, call.query.text("next"), None),
        (false, ["sign-in", code]) => return sign_in::by_link(app, call, code),
        (true, ["sign-in"]) => return sign_in::by_token(app, call),
        _ => {}
    }
    let next = if call.is_post() { "/" } else { call.path_and_query() };
    let Some(session) = app.sessions.find(call) else {
        return Ok(reply::redirect(&Fields::default().with("next", next).link("/sign-in")));
    };
    if call.is_post() && !session.owns_form(&call.form()) {
        return Err(Failure::forbidden("this form is from an earlier session; load its page again"));
    }
    if call.is_post() && call.path() == "/sign-out" {
        return Ok(sign_in::sign_out(app, call));
    }
    let mut visitor = match Visitor::admit(app, call, &session.token) {
        Err(failure) if failure.status == StatusCode::UNAUTHORIZED => {
            app.sessions.end(call);
            return sign_in::form(app, next, Some(&failure));
        }
        admitted => admitted?,
    };
    visitor.form_key.clone_from(&session.form_key);
    Ok(show(&visitor, call).unwrap_or_else(|failure| pages::failure(app, Some(&visitor), &failure)))
}

fn show(visitor: &Visitor<'_>, call: &Call) -> Result<Reply> {
    let query = &call.query;
    parameters::check(&segments(call), query)?;
    match (call.is_post(), &segments(call)[..]) {
        (false, [] | [""]) => overview::show(visitor, query),
        (false, ["findings"]) => queue::show(visitor, query),
        (false, ["findings", id]) => finding::show(visitor, id, query),
        (true, ["findings", id, "triage"]) => finding::triage(visitor, id, &call.form()),
        (true, ["controls"]) => pages::containment::order(visitor, &call.form()),
        (false, ["search"]) => search::show(visitor, query),
        (false, ["person"]) => timeline::person(visitor, query),
        (false, ["resource"]) => timeline::resource(visitor, query),
        (false, ["reports"]) => reports::form(visitor, query, None),
        // Alerts link to pages from other sites. Nothing needs to link to an export in the analyst's name.
        (false, ["search.csv"] | ["report"] | ["events", .., "proof"]) if call.is_cross_site() => {
            Err(Failure::forbidden("another site asked for this download; start it from the console"))
        }
        (false, ["search.csv"]) => downloads::events(visitor, query),
        (false, ["report"]) => reports::make(visitor, query),
        (false, ["events", place @ .., "proof"]) => downloads::proof(visitor, &Place::parse(place)?),
        (false, ["events", place @ ..]) => event::show(visitor, &Place::parse(place)?),
        _ => Err(Failure::not_found("there is no page at this address")),
    }
}

fn segments(call: &Call) -> Vec<&str> {
    call.path().trim_end_matches('/').split('/').skip(1).collect()
}
