//! Automatic containment: blocks the person whom a chosen finding is about, through a node's admin API.

use std::collections::VecDeque;
use std::time::Duration;

use jiff::{SignedDuration, Timestamp};
use keytrail_access::operator::{self, Action, Narrowing, OperatorKeys, Request};
use keytrail_detect::{Finding, rules};
use keytrail_files::Secret;
use reqwest::StatusCode;
use serde_json::json;

use super::{SendError, Sink, findings};
use crate::http::{Endpoint, Http};
use crate::{Item, settings};

/// A backlog, or a sink that is new, must not block people for what is long over.
const FRESH_FOR: SignedDuration = SignedDuration::from_mins(15);
const DEFAULT_SECONDS: u64 = 3600;
const DEFAULT_PER_HOUR: u32 = 5;
const MAX_REMEMBERED: usize = 10_000;

pub(super) struct Block {
    settings: settings::Block,
    nodes: Vec<Endpoint>,
    /// The findings that were acted on, so that a later revision does not undo a person's unblock.
    done: VecDeque<String>,
}

impl settings::Block {
    /// Tries the token on the order that this sink gives, as a node would. Gives the token's end.
    pub(crate) fn try_token(&self, keys: &OperatorKeys) -> Result<Timestamp, String> {
        let token = self.token.reveal().map_err(|error| error.to_string())?;
        let holder = keys.identify(&token).map_err(|error| error.to_string())?;
        let mut order = Request::from(Action::Block);
        (order.lasts, order.blocked_this_hour) = (Some(self.lasts()), Some(1));
        let verdict = holder.may(&order, |_| false, Timestamp::now());
        verdict
            .map(|()| holder.expires)
            .map_err(|why| format!("it cannot block for {} s: {why}", self.lasts().as_secs()))
    }

    fn lasts(&self) -> Duration {
        Duration::from_secs(self.duration.map_or(DEFAULT_SECONDS, |span| span.0.as_secs().max(1)))
    }
}

impl Block {
    pub(super) fn open(settings: &settings::Block, http: &Http<'_>) -> Result<Self, String> {
        let known = |name: &String| rules::BEHAVIOUR.iter().chain(rules::FACTS).any(|rule| rule.name == name);
        if settings.rules.is_empty() || !settings.rules.iter().all(known) {
            return Err("`rules` must name detection rules, such as [\"burst\"]".into());
        }
        let mut nodes: Vec<_> =
            settings.admin.iter().map(|url| http.endpoint(url)).collect::<Result<_, _>>()?;
        nodes.iter_mut().for_each(|node| node.set_path("/admin/v1/controls"));
        if nodes.is_empty() {
            return Err("`admin` must list the URL of at least one node's admin listener".into());
        }
        let mut block = Self { settings: settings.clone(), nodes, done: VecDeque::new() };
        block.authorize()?;
        Ok(block)
    }

    /// Reads the token afresh, so that its file can be renewed, and narrows it to this one job.
    /// The cap is in the token, so the nodes hold it through restarts and across auditors.
    fn authorize(&mut self) -> Result<(), String> {
        let mut narrowing = Narrowing::default();
        narrowing.actions = vec![Action::Block];
        narrowing.longest = Some(self.settings.lasts());
        narrowing.per_hour = Some(self.settings.max_per_hour.unwrap_or(DEFAULT_PER_HOUR));
        let given = self.settings.token.reveal().map_err(|error| format!("`token`: {error}"))?;
        let token = operator::attenuate(&given, &narrowing).map_err(|error| format!("`token`: {error}"))?;
        let token = Secret::Text(token);
        self.nodes.iter_mut().try_for_each(|node| node.authorize("Bearer", &token))
    }

    fn whom<'a>(&self, finding: &'a Finding) -> Option<&'a str> {
        let is_due = finding.verified
            && self.settings.rules.contains(&finding.rule)
            && Timestamp::now().duration_since(finding.last_seen) < FRESH_FOR
            && !self.done.contains(&finding.id);
        let is_exempt = |email: &str| self.settings.exempt.iter().any(|it| it.eq_ignore_ascii_case(email));
        finding.email.as_deref().filter(|email| is_due && !is_exempt(email))
    }

    /// One node is enough: it passes the control on.
    fn block(&mut self, email: &str, finding: &Finding) -> Result<(), SendError> {
        self.authorize().map_err(SendError::new)?;
        let (reason, duration) = (
            format!("finding {} ({})", finding.id, finding.rule),
            format!("{}s", self.settings.lasts().as_secs()),
        );
        let order = json!({"action": "block_user", "target": email, "reason": reason, "duration": duration});
        let mut outcome = Ok(());
        for node in &self.nodes {
            outcome =
                node.exchange(&[], order.to_string().into_bytes()).and_then(|reply| match reply.status {
                    // Trying again would only block them late. The node has recorded the refusal.
                    StatusCode::FORBIDDEN | StatusCode::BAD_REQUEST => {
                        tracing::error!(
                            finding = finding.id,
                            "nobody was blocked: the hour's cap is reached, or the token does not allow it"
                        );
                        Ok(())
                    }
                    _ => node.judge(&reply),
                });
            if outcome.is_ok() {
                break;
            }
        }
        outcome
    }
}

impl Sink for Block {
    fn batch_size(&self) -> usize {
        100
    }

    fn send(&mut self, items: &[Item]) -> Result<(), SendError> {
        for finding in findings(items) {
            let Some(email) = self.whom(finding) else { continue };
            self.block(email, finding)?;
            self.done.push_front(finding.id.clone());
            self.done.truncate(MAX_REMEMBERED);
        }
        Ok(())
    }
}
