//! Controls: those in force, as the trail tells them, and blocks on their way to a node.

use hyper::StatusCode;
use jiff::Timestamp;
use keytrail_access::Controls;
use keytrail_access::operator::{Action, Operator, Request};
use keytrail_auditor::ControlFeed;
use keytrail_event::{Control, ControlAction, clip};
use keytrail_files::Span;
use keytrail_http::Client;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tokio::runtime::Handle;
use url::Url;
use zeroize::Zeroizing;

use crate::failure::{Failure, Result};
use crate::visitor::Visitor;

const MAX_ANSWER_BYTES: usize = 64 * 1024;

/// The same fold as a node's, over the verified events. It needs no node to be up.
pub(crate) struct Standing(Mutex<(ControlFeed, Controls)>);

impl Standing {
    pub(crate) fn new(feed: ControlFeed) -> Self {
        Self(Mutex::new((feed, Controls::default())))
    }

    /// Catches up with the store first. If it cannot, nobody gets in.
    pub(crate) fn has_revoked(&self, operator: &Operator) -> Result<bool> {
        let ((feed, controls), now) = (&mut *self.0.lock(), Timestamp::now());
        feed.advance(|control| controls.apply(control, now))?;
        Ok(operator.ids.iter().any(|id| controls.is_revoked(id)))
    }

    /// Newest first.
    pub(crate) fn in_force(&self, is_wanted: impl Fn(&Control) -> bool) -> Vec<Control> {
        let mut found: Vec<_> =
            self.0.lock().1.in_force(Timestamp::now()).filter(|it| is_wanted(it)).cloned().collect();
        found.sort_by_key(|control| std::cmp::Reverse(control.issued));
        found
    }
}

pub(crate) struct AdminLink {
    url: Url,
    client: Client,
    runtime: Handle,
}

/// A block of a user, or the end of one.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Order {
    pub(crate) action: ControlAction,
    pub(crate) target: String,
    #[serde(default)]
    pub(crate) reason: String,
    pub(crate) duration: Option<Span>,
}

#[derive(Deserialize, Serialize)]
pub(crate) struct Receipt {
    control: Control,
    /// The other nodes get it through Kafka.
    pub(crate) shared: bool,
}

impl AdminLink {
    pub(crate) fn new(mut url: Url, client: Client, runtime: Handle) -> Self {
        url.set_path("/admin/v1/controls");
        Self { url, client, runtime }
    }

    fn send(&self, token: &str, order: &Value) -> Result<Receipt> {
        let bad_gateway = |details: String| Failure::new(StatusCode::BAD_GATEWAY, details);
        let (bearer, node) =
            (Zeroizing::new(format!("Bearer {}", token.trim())), self.url.origin().ascii_serialization());
        let (headers, body) = ([("authorization", bearer.as_str())], order.to_string().into_bytes());
        let call = self.client.call("POST", &self.url, &headers, Some(body.into()), MAX_ANSWER_BYTES);
        let answer = self.runtime.block_on(call).map_err(|error| {
            bad_gateway(format!(
                "the key service at {node} did not confirm the order ({error}); try again, or run \
                 `keytrail block` against another node"
            ))
        })?;
        if let (200, Ok(receipt)) = (answer.status, serde_json::from_slice(&answer.body)) {
            return Ok(receipt);
        }
        let refusal: Value = serde_json::from_slice(&answer.body).unwrap_or_default();
        let Some(why) = refusal["details"].as_str().map(|why| clip(why, 512)) else {
            return Err(bad_gateway(format!(
                "{node} is not a Keytrail admin listener; check auditor.admin_url"
            )));
        };
        let status = match answer.status {
            400 => StatusCode::BAD_REQUEST,
            401 | 403 => StatusCode::FORBIDDEN,
            _ => StatusCode::BAD_GATEWAY,
        };
        Err(Failure::new(status, format!("the key service refused: {why}")))
    }
}

pub(crate) fn block_for(duration: Option<Span>) -> Request {
    let mut request = Request::from(Action::Block);
    request.lasts = duration.map(|span| span.0);
    // The node knows the real number.
    request.blocked_this_hour = Some(1);
    request
}

/// The node judges the analyst's own token, and records the order in their name. The console has no power.
pub(crate) fn give(
    visitor: &Visitor<'_>,
    Order { action, target, reason, duration }: Order,
) -> Result<Receipt> {
    visitor.require(match action {
        ControlAction::BlockUser => block_for(duration),
        ControlAction::UnblockUser => Action::Unblock.into(),
        _ => return Err(Failure::bad_request("the actions here are block_user and unblock_user")),
    })?;
    let admin = visitor.app.admin.as_ref().ok_or_else(|| {
        Failure::new(StatusCode::NOT_IMPLEMENTED, "the console knows no key service; set auditor.admin_url")
    })?;
    let duration = duration.map(|span| format!("{}s", span.0.as_secs()));
    let order = json!({"action": action, "target": target, "reason": reason, "duration": duration});
    let receipt = admin.send(visitor.token, &order)?;
    // The trail brings the same order a second later, which is too late for the page that follows.
    if receipt.control.action == action {
        visitor.app.standing.0.lock().1.apply(receipt.control.clone(), Timestamp::now());
    }
    Ok(receipt)
}
