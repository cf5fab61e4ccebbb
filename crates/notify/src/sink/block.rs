//! Automatic containment: blocks the person whom a chosen finding is about, through a node's admin API.

use std::collections::VecDeque;
use std::time::Duration;

use jiff::{SignedDuration, Timestamp};
use keytrail_access::operator::{self, Action, Narrowing, OperatorKeys, Request};
use keytrail_admin::{AdminClient, AdminError, Order};
use keytrail_detect::{Finding, rules};
use keytrail_event::ControlAction;
use keytrail_files::Secret;
use url::Url;
use zeroize::Zeroizing;

use super::{SendError, Sink, findings};
use crate::http::Http;
use crate::{Item, settings};

/// A backlog, or a sink that is new, must not block people for what is long over.
const FRESH_FOR: SignedDuration = SignedDuration::from_mins(15);
const DEFAULT_SECONDS: u64 = 3600;
const DEFAULT_PER_HOUR: u32 = 5;
const MAX_REMEMBERED: usize = 10_000;

pub(super) struct Block {
    settings: settings::Block,
    nodes: Vec<AdminClient>,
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
        let connect = |url: &Secret| {
            let url = url.reveal().map_err(|error| format!("`admin`: {error}"))?;
            let url = Url::parse(url.trim()).map_err(|error| format!("`admin` is not a URL: {error}"))?;
            AdminClient::new(&url, http.0).map_err(|error| format!("`admin`: {error}"))
        };
        let nodes: Vec<_> = settings.admin.iter().map(connect).collect::<Result<_, _>>()?;
        if nodes.is_empty() {
            return Err("`admin` must list the URL of at least one node's admin listener".into());
        }
        let block = Self { settings: settings.clone(), nodes, done: VecDeque::new() };
        block.token()?;
        Ok(block)
    }

    /// Reads the token afresh, so that its file can be renewed, and narrows it to this one job.
    /// The cap is in the token, so the nodes hold it through restarts and across auditors.
    fn token(&self) -> Result<Zeroizing<String>, String> {
        let mut narrowing = Narrowing::default();
        narrowing.actions = vec![Action::Block];
        narrowing.longest = Some(self.settings.lasts());
        narrowing.per_hour = Some(self.settings.max_per_hour.unwrap_or(DEFAULT_PER_HOUR));
        let given = self.settings.token.reveal().map_err(|error| format!("`token`: {error}"))?;
        operator::attenuate(&given, &narrowing).map_err(|error| format!("`token`: {error}"))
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
    fn block(&self, email: &str, finding: &Finding) -> Result<(), SendError> {
        let token = self.token().map_err(SendError::new)?;
        let mut order = Order::new(ControlAction::BlockUser, email);
        order.reason = format!("finding {} ({})", finding.id, finding.rule);
        order.duration = Some(self.settings.lasts());
        order.is_exact = true;
        let mut failure = String::new();
        for node in &self.nodes {
            match node.order(&token, &order) {
                Ok(_) => return Ok(()),
                // Trying again would only block them late. The node has recorded the refusal.
                Err(AdminError::Refused { status: 400 | 403, why }) => {
                    tracing::error!(
                        finding = finding.id,
                        why,
                        "nobody was blocked: the hour's cap is reached, or the token does not allow it"
                    );
                    return Ok(());
                }
                Err(error) => failure = error.to_string(),
            }
        }
        Err(SendError::new(failure))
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
