//! An operator's order as the admin API takes it.

use std::time::Duration;

use jiff::Timestamp;
use keytrail_access::operator::{Action, Request};
use keytrail_event::{ControlAction, clip, names};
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

/// What the query of an order asks for. Unknown names are passed over, as the first release does with all.
#[derive(Default)]
pub(super) struct Options {
    /// How long to wait for the other nodes. `None` also skips the search for the target.
    pub(super) wait: Option<Duration>,
    /// The target is not to be read as something that was typed.
    pub(super) is_exact: bool,
}

impl Options {
    pub(super) fn parse(query: &str) -> Result<Self, String> {
        let mut options = Self::default();
        for (name, value) in url::form_urlencoded::parse(query.as_bytes()) {
            match &*name {
                "wait" if value == "0ms" => options.wait = Some(Duration::ZERO),
                "wait" => {
                    let wait: Span = value.parse().map_err(|why| format!("wait: {why}"))?;
                    options.wait = Some(wait.0.min(keytrail_admin::MAX_WAIT));
                }
                "exact" => options.is_exact = value.parse().map_err(|_| "exact is true or false")?,
                _ => {}
            }
        }
        Ok(options)
    }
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
    /// `is_exact` says whether an action's target is to be taken letter for letter.
    pub(super) fn parse(
        body: &[u8],
        is_exact: impl Fn(&ControlAction, &str) -> bool,
        now: Timestamp,
    ) -> Result<Self, String> {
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
            RevokeToken | RevokeOperator | ForgetNode => (Action::Revoke, false),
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
        let target = normal_target(&action, target.trim(), |target| is_exact(&action, target))?;
        Ok(Self { target, action, until, reason, needs })
    }
}

pub(super) fn matches_nothing(why: names::NameError) -> String {
    format!("the target matches nothing: {why}")
}

/// The target of a user's block that reads as no address, and why. An IdP may have given somebody that very name.
pub(super) fn odd_person(body: &[u8]) -> Option<(String, names::NameError)> {
    let Written { action, target, .. } = serde_json::from_slice(body).ok()?;
    // Whoever types a pattern means more than one user of that name.
    if action != ControlAction::BlockUser || !target.contains('@') || target.contains('*') {
        return None;
    }
    let why = names::person(&target).err()?;
    Some((target.trim().to_ascii_lowercase(), why))
}

/// With its escapes, so that the most controls always fit the snapshot.
fn fits(text: &str, max_bytes: usize) -> bool {
    clip(text, max_bytes) == text
}

/// A target that can match nothing is refused, since its block would only look like one.
fn normal_target(
    action: &ControlAction,
    target: &str,
    is_exact: impl Fn(&str) -> bool,
) -> Result<String, String> {
    use ControlAction::*;
    let lower_case = target.to_ascii_lowercase();
    let is_token_id = target.len() == 32 && target.bytes().all(|byte| byte.is_ascii_hexdigit());
    let refuse = |why: &str| Err(why.to_owned());
    let typed = |name: Result<String, names::NameError>| name.map_err(matches_nothing);
    let target = match action {
        Lockdown | LiftLockdown if target.is_empty() => return Ok(String::new()),
        Lockdown | LiftLockdown => refuse("a lockdown has no target"),
        _ if target.is_empty() => refuse("the target is missing"),
        BlockResource | UnblockResource if is_exact(target) => Ok(target.to_owned()),
        BlockResource | UnblockResource => typed(names::resource(target)),
        RevokeToken if is_token_id => Ok(lower_case),
        RevokeToken => refuse("a token's id is 32 hex digits; `keytrail token inspect` shows it"),
        RevokeOperator if is_exact(&lower_case) => Ok(lower_case),
        RevokeOperator => Some(names::unwrap_address(target))
            .filter(|name| !name.is_empty() && name.bytes().all(|byte| byte.is_ascii_graphic()))
            .ok_or("it must be one operator's name, as events have it".into()),
        ForgetNode if target.contains('/') && !target.contains(char::is_whitespace) => Ok(target.to_owned()),
        ForgetNode => refuse("a node is named by its log, which `keytrail controls` shows"),
        _ if is_exact(&lower_case) && target.contains('@') => Ok(lower_case),
        _ => typed(names::person(target)),
    }?;
    if fits(&target, MAX_TARGET_BYTES) { Ok(target) } else { refuse("the target is too long") }
}
