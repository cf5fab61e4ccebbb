//! An operator's order as the admin API takes it.

use std::time::Duration;

use jiff::Timestamp;
use keytrail_access::operator::{Action, Request};
use keytrail_event::{ControlAction, clip};
use keytrail_files::Span;
use serde::Deserialize;

const MAX_TARGET_BYTES: usize = 512;
const MAX_REASON_BYTES: usize = 1024;
const LONGEST_APPROVAL: Duration = Duration::from_secs(7 * 86_400);

pub(super) struct Order {
    pub(super) action: ControlAction,
    pub(super) target: String,
    pub(super) until: Option<Timestamp>,
    pub(super) reason: String,
    pub(super) needs: Request,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Written {
    action: ControlAction,
    #[serde(default)]
    target: String,
    #[serde(default)]
    reason: String,
    /// By the node's clock, so that the caller's does not matter.
    duration: Option<Span>,
}

impl Order {
    pub(super) fn parse(body: &[u8], now: Timestamp) -> Result<Self, String> {
        use ControlAction::*;
        let Written { action, target, reason, duration } =
            serde_json::from_slice(body).map_err(|error| format!("the body is not an order: {error}"))?;
        let lasts = duration.map(|span| span.0);
        let (needs, can_end) = match action {
            BlockUser => (Action::Block, true),
            UnblockUser => (Action::Unblock, false),
            BlockResource => (Action::BlockResource, true),
            UnblockResource => (Action::UnblockResource, false),
            Lockdown => (Action::Lockdown, true),
            LiftLockdown => (Action::LiftLockdown, false),
            ApproveExport if lasts.is_none_or(|lasts| lasts > LONGEST_APPROVAL) => {
                return Err("an approval needs a duration of at most 7 days".into());
            }
            ApproveExport => (Action::Approve, true),
            CloseExport => (Action::Approve, false),
            RevokeToken => (Action::Revoke, false),
            _ => return Err("the action is not a known one".into()),
        };
        if lasts.is_some_and(|lasts| !can_end || lasts < Duration::from_secs(1)) {
            return Err("only a block, a lockdown or an approval has a duration, of a second or more".into());
        }
        if !fits(&reason, MAX_REASON_BYTES) {
            return Err(format!("the reason is longer than {MAX_REASON_BYTES} bytes"));
        }
        let until =
            lasts.map(|lasts| now.checked_add(lasts).map_err(|_| "the duration is too long")).transpose()?;
        let mut needs = Request::from(needs);
        needs.lasts = lasts;
        Ok(Self { target: normal_target(&action, target.trim())?, action, until, reason, needs })
    }
}

/// With its escapes, so that the most controls always fit the snapshot.
fn fits(text: &str, max_bytes: usize) -> bool {
    clip(text, max_bytes) == text
}

/// A target that can match nothing is refused, since its block would only look like one.
fn normal_target(action: &ControlAction, target: &str) -> Result<String, &'static str> {
    use ControlAction::*;
    let is_token_id = target.len() == 32 && target.bytes().all(|byte| byte.is_ascii_hexdigit());
    match action {
        Lockdown | LiftLockdown if target.is_empty() => Ok(String::new()),
        Lockdown | LiftLockdown => Err("a lockdown has no target"),
        _ if target.is_empty() || !fits(target, MAX_TARGET_BYTES) => Err("the target is missing or too long"),
        BlockResource | UnblockResource => Ok(target.to_owned()),
        RevokeToken if !is_token_id => {
            Err("a token's id is 32 hex digits; `keytrail token inspect` shows it")
        }
        RevokeToken => Ok(target.to_ascii_lowercase()),
        _ if !target.contains('@') => Err("the target must be an email address"),
        _ => Ok(target.to_ascii_lowercase()),
    }
}
