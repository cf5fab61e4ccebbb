//! No reply without its record.

use std::sync::atomic::Ordering;

use bytes::Bytes;
use hyper::StatusCode;
use keytrail_access::Refusal;
use keytrail_event::{Body, Cause, Withheld, clip};
use keytrail_journal::CommitError;
use keytrail_keys::{Held, Pending, Released};

use super::decide::Case;
use crate::floods::{Allowance, Stranger};
use crate::reply::{self, Reply};

/// The reply, and the cause if it is an error.
type Answered = (Reply, Option<Cause>);

pub(super) async fn release(case: Case<'_>, values: Vec<(&'static str, Held)>) -> Answered {
    let Case { app, live, decision, place: _place, .. } = case;
    let (request_id, client_ip) = (decision.request_id.clone().unwrap_or_default(), decision.client_ip);
    tracing::debug!(request_id, operation = %decision.operation, "allowed");
    let failure = match app.commit(Pending::new(decision, values)).await {
        Ok(receipt) => {
            let is_relayed = match live.settings.wait_for_ack {
                Some(limit) => tokio::time::timeout(limit, app.journal.relayed(receipt.seq())).await.is_ok(),
                None => true,
            };
            if is_relayed {
                return (
                    reply::json(StatusCode::OK, Bytes::from_owner(Released::from(receipt).into_json())),
                    None,
                );
            }
            app.overdue.fetch_max(receipt.seq() + 1, Ordering::Relaxed);
            Cause::RelayBehind
        }
        Err(None) => Cause::JournalUnavailable,
        // The journal accounts for these itself when it resumes.
        Err(Some(CommitError::Unavailable(_))) => {
            return (reply::no_journal(), Some(Cause::JournalUnavailable));
        }
        Err(Some(_)) => {
            app.floods.count_refusal(client_ip, None, &Cause::Overloaded);
            return (reply::no_journal(), Some(Cause::Overloaded));
        }
    };
    // The event says "allowed", or will.
    app.journal.note(Withheld { request_id, failure: failure.clone() });
    (reply::no_journal(), Some(failure))
}

pub(super) async fn refuse(case: Case<'_>, refusal: Refusal) -> Answered {
    let Case { app, live, mut decision, is_charged, place: _place } = case;
    let (cause, status) = (refusal.cause.clone(), reply::status_of(&refusal.cause));
    let (who, limits) = (decision.email.as_ref().or(decision.peer.as_ref()), &live.settings.limits);
    let has_own_event = match who {
        _ if matches!(cause, Cause::RateLimited | Cause::Overloaded) => false,
        Some(who) if is_charged => app.floods.admit(Allowance::Refusals, who, limits),
        Some(_) => app.floods.admit_stranger(Stranger::WithSignedToken, limits),
        None => app.floods.admit_stranger(Stranger::Anonymous, limits),
    };
    if !has_own_event {
        app.floods.count_refusal(decision.client_ip, decision.email, &cause);
        return (reply::error(status, &refusal.public), Some(cause));
    }

    let detail = clip(refusal.for_operator(), 1024);
    tracing::info!(request_id = decision.request_id, operation = %decision.operation, %cause, detail, "refused");
    decision.refuse(cause.clone(), status.as_u16());
    (decision.detail, decision.rule) = (Some(detail), refusal.rule);
    match app.commit(Body::from(decision)).await {
        Ok(_) => (reply::error(status, &refusal.public), Some(cause)),
        Err(_) => (reply::no_journal(), Some(Cause::JournalUnavailable)),
    }
}
