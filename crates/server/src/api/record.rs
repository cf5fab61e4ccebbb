//! No reply without its record.

use std::sync::atomic::Ordering;

use bytes::Bytes;
use hyper::StatusCode;
use keytrail_access::Refusal;
use keytrail_event::{Body, Cause, MigrationRequested, Withheld, clip};
use keytrail_journal::CommitError;
use keytrail_keys::{Held, Pending, Released};

use super::decide::Case;
use crate::app::{App, Live};
use crate::floods::{Allowance, Stranger};
use crate::reply::{self, Reply};

/// The reply, and the cause if it is an error.
type Answered = (Reply, Option<Cause>);

/// Proof that a `migration.requested` event is durable and, with `wait_for_ack`, relayed.
pub(super) struct Announced(());

/// Records that a signed token is about to go to another key service. The decision comes too late for that:
/// the node could die while it waits for the answer.
pub(super) async fn announce_migration(case: &Case<'_>) -> Result<Announced, Refusal> {
    let event = Body::from(MigrationRequested::of(&case.decision));
    let Ok(receipt) = case.app.commit(event).await else {
        return Err(Refusal::new(Cause::JournalUnavailable, "the request cannot be recorded; try again"));
    };
    if !await_relay(case.app, case.live, receipt.seq()).await {
        return Err(Refusal::new(Cause::RelayBehind, "the audit trail is too far behind; try again"));
    }
    Ok(Announced(()))
}

/// Waits for Kafka to acknowledge an event, if `wait_for_ack` is set. Returns false if it did not in time.
async fn await_relay(app: &App, live: &Live, seq: u64) -> bool {
    let Some(limit) = live.settings.wait_for_ack else { return true };
    let is_relayed = tokio::time::timeout(limit, app.journal.relayed(seq)).await.is_ok();
    if !is_relayed {
        app.overdue.fetch_max(seq + 1, Ordering::Relaxed);
    }
    is_relayed
}

pub(super) async fn release(case: Case<'_>, values: Vec<(&'static str, Held)>) -> Answered {
    let Case { app, live, decision, place: _place, .. } = case;
    let (request_id, client_ip) = (decision.request_id.clone().unwrap_or_default(), decision.client_ip);
    tracing::debug!(request_id, operation = %decision.operation, "allowed");
    let failure = match app.commit(Pending::new(decision, values)).await {
        Ok(receipt) => {
            if await_relay(app, live, receipt.seq()).await {
                return (
                    reply::json(StatusCode::OK, Bytes::from_owner(Released::from(receipt).into_json())),
                    None,
                );
            }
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
    let Case { app, live, mut decision, is_charged, place: _place, .. } = case;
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
