//! Somebody with a good token: the only way to the trail.

use std::net::IpAddr;
use std::ops::Range;
use std::time::Instant;

use jiff::Timestamp;
use keytrail_access::operator::{Action, Operator, Request, TokenError};
use keytrail_auditor::{Period, Reading};
use keytrail_event::{AdminCall, Outcome, clip};

use crate::app::App;
use crate::call::Call;
use crate::failure::{Failure, Result};
use crate::sessions;

/// The holder of a genuine token that has neither expired nor been revoked.
pub(crate) struct Visitor<'a> {
    pub(crate) app: &'a App,
    pub(crate) operator: Operator,
    pub(crate) token: &'a str,
    /// Empty in the API.
    pub(crate) form_key: String,
    client_ip: Option<IpAddr>,
}

impl<'a> Visitor<'a> {
    /// A token that is not genuine costs one signature check, and touches neither the store nor the journal.
    pub(crate) fn admit(app: &'a App, call: &Call, token: &'a str) -> Result<Self> {
        let keys = app.operator_keys()?;
        let operator = keys.identify(token)?;
        let visitor = Self { app, operator, token, form_key: String::new(), client_ip: call.client_ip };
        if app.standing.has_revoked(&visitor.operator, &keys)? {
            return Err(visitor.refuse("access", TokenError::Revoked));
        }
        if Timestamp::now() >= visitor.operator.expires {
            return Err(visitor.refuse("access", TokenError::Expired(visitor.operator.expires)));
        }
        Ok(visitor)
    }

    /// The same for a token and for all that were narrowed from it.
    pub(crate) fn family(&self) -> &str {
        self.operator.ids.first().map_or("", String::as_str)
    }

    /// The part of the trail that the token covers.
    pub(crate) fn scope(&self) -> Period {
        let period = self.operator.period.as_ref();
        period.map_or_else(Period::default, |it| Period { start: it.start, end: it.end.max(it.start) })
    }

    /// The present or, for a token that covers only the past, the end of that.
    pub(crate) fn present(&self) -> Timestamp {
        Timestamp::now().min(self.scope().end)
    }

    pub(crate) fn may(&self, request: impl Into<Request>) -> bool {
        self.judge(request.into()).is_ok()
    }

    /// A refusal is put on record.
    pub(crate) fn require(&self, request: impl Into<Request>) -> Result<()> {
        let request = request.into();
        let action = request.action;
        self.judge(request).map_err(|error| self.refuse(action.as_str(), error))
    }

    /// Puts the look on record, and opens the part of the trail that the token covers.
    pub(crate) fn open(&self, action: Action, what: &str, query: &str) -> Result<Reading> {
        self.require(action)?;
        let (id, scope) = (self.operator.id(), self.scope());
        let mut note = format!("{}; console, token {id}", clip(query, 3800));
        if self.operator.period.is_some() {
            note += &format!(", narrowed from {:.0} to {:.0}", scope.start, scope.end);
        }
        Ok(self.app.auditor.read(&self.operator.name, what, &note)?.within(scope))
    }

    /// Only looking names a period, so a token that was narrowed to one can change nothing.
    fn judge(&self, mut request: Request) -> Result<(), TokenError> {
        // Two periods with nothing in common would each let the other's start pass.
        if self.operator.period.as_ref().is_some_and(Range::is_empty) {
            return Err(TokenError::Narrowed);
        }
        if matches!(request.action, Action::Read | Action::Export) {
            request.reads = Some(self.operator.period.clone().unwrap_or(Timestamp::MIN..Timestamp::MAX));
        }
        // `admit` has looked for revocations.
        self.operator.may(&request, |_| false, Timestamp::now())
    }

    fn refuse(&self, action: &str, error: TokenError) -> Failure {
        let (failure, operator) = (Failure::from(error), &self.operator);
        let Some(passed_over) = self.app.refusals.admit(self.family(), Instant::now()) else {
            return failure;
        };
        let detail = match passed_over {
            0 => failure.details.clone(),
            more => format!("{} (after {more} refusals that were not recorded)", failure.details),
        };
        let refusal = AdminCall {
            request_id: sessions::random::<16>().unwrap_or_default(),
            action: format!("console.{action}"),
            outcome: Outcome::Denied,
            status: failure.status.as_u16(),
            operator: Some(operator.name.clone()),
            token_id: Some(operator.id().into()),
            target: None,
            detail: Some(detail),
            client_ip: self.client_ip,
        };
        if let Err(error) = self.app.auditor.record_refusal_of(refusal, Some(operator.root_id().into())) {
            tracing::error!(%error, "a refusal was not recorded");
        }
        failure
    }
}
