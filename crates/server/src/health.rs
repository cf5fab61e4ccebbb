//! What is wrong with this node, in words for an operator.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use jiff::Timestamp;
use keytrail_access::KeySet;

use crate::app::{App, Live};

/// Longer than a slow sync. A node that sheds only its excess stays ready, or a flood would take out every node.
const STUCK_AFTER: Duration = Duration::from_secs(1);

/// Why no key is released now, if none is.
pub(crate) fn stops_release(app: &App, live: &Live) -> Option<String> {
    let fault = app.journal.status().fault.map(|fault| format!("the journal cannot be written: {fault}"));
    fault
        .or_else(|| relay_too_far_behind(app, live))
        .or_else(|| app.state.freshness.staleness(&live.settings))
}

pub(crate) fn relay_too_far_behind(app: &App, live: &Live) -> Option<String> {
    if live.settings.wait_for_ack.is_some()
        && app.journal.status().relayed < app.overdue.load(Ordering::Relaxed)
    {
        return Some("Kafka has not acknowledged an event within wait_for_ack".into());
    }
    let (limit, backlog) = (live.settings.max_backlog?, app.journal.backlog());
    (backlog > limit)
        .then(|| format!("{backlog} events are not relayed to Kafka, and max_backlog is {limit}"))
}

/// Why this node should get no traffic. One issuer's outage is not a reason: every node would share it.
pub(crate) fn not_ready(app: &App, live: &Live) -> Vec<String> {
    let now = Timestamp::now();
    let is_usable = |keys: &Arc<KeySet>| keys.is_usable(now);
    let reasons = [
        (app.tasks.is_closed(), "the service is stopping"),
        (app.lanes.stuck_for() > STUCK_AFTER, "every request is refused, as those in flight do not finish"),
        (!live.trust.google_key_sets().any(is_usable), "no key set of Google's has been fetched lately"),
        (
            !live.trust.idp_key_sets().any(is_usable),
            "no IdP's key set with a usable key has been fetched lately",
        ),
        (
            live.settings.has_kafka && app.state.synced().is_none(),
            "this node is new, and has not read the other nodes' controls from Kafka yet",
        ),
        (
            app.state.synced().is_some() && app.state.freshness.catching_up(&live.settings).is_some(),
            "this node has just started, and is reading the controls that it missed",
        ),
    ];
    let reasons = reasons.into_iter().filter(|(holds, _)| *holds).map(|(_, reason)| reason.to_owned());
    stops_release(app, live).into_iter().chain(reasons).collect()
}
