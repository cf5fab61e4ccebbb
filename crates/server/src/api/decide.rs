//! The path that every decision takes.

use std::sync::Arc;
use std::time::Instant;

use hyper::body::Incoming;
use jiff::Timestamp;
use keytrail_access::{KeySet, Policy, Refusal, Verified};
use keytrail_event::{Cause, Decision, Operation};
use keytrail_http::{BodyError, Owner, Permit};
use keytrail_keys::Held;

use super::client::Client;
use super::methods::Work;
use super::record;
use super::request::{MAX_BODY_BYTES, Request};
use crate::app::{App, Live, digest_of};
use crate::floods::Allowance;
use crate::health;
use crate::lanes::SlowLane;
use crate::reply::Reply;

pub(super) struct Call {
    pub(super) operation: Operation,
    pub(super) request_id: String,
    pub(super) client: Client,
}

/// One request on its way to a decision.
pub(super) struct Case<'a> {
    pub(super) app: &'a Arc<App>,
    pub(super) live: &'a Live,
    pub(super) decision: Decision,
    /// Its tokens are valid, and it has been counted against their user's rate limit.
    pub(super) is_charged: bool,
    /// Its place in a lane, held until the reply.
    pub(super) place: Option<Permit<'a>>,
    /// It has been in a slow lane, where seconds can pass.
    has_waited: bool,
    source: Owner,
    body_bytes: usize,
}

pub(super) async fn decide(app: &Arc<App>, live: &Live, call: Call, body: Incoming) -> Reply {
    let started = Instant::now();
    let mut decision = Decision::new(call.operation.clone());
    decision.request_id = Some(call.request_id);
    decision.client_ip = Some(call.client.ip);
    decision.networks = live.settings.networks_of(call.client.ip);

    let source = Owner::source(call.client.ip);
    let mut case = Case {
        app,
        live,
        decision,
        is_charged: false,
        place: None,
        has_waited: false,
        source,
        body_bytes: 0,
    };
    let (reply, cause) = match case.judge(body).await {
        Ok(values) => record::release(case, values).await,
        Err(refusal) => record::refuse(case, refusal).await,
    };
    app.metrics.decided(call.operation, cause, started.elapsed());
    reply
}

impl<'a> Case<'a> {
    async fn judge(&mut self, body: Incoming) -> Result<Vec<(&'static str, Held)>, Refusal> {
        let (app, live) = (self.app, self.live);
        let policy = live.policy.load_full();
        self.decision.policy = Some(digest_of(policy.as_deref()));
        let body = app.lanes.bodies.read(body, MAX_BODY_BYTES, self.source).await.map_err(unread)?;
        self.body_bytes = body.len();
        app.lanes.await_cpu(self.source, body.len()).await?;
        self.enter_ordinary_lane().await?;
        let request = Request::parse(&body)?;
        self.decision.reason =
            request.reason().as_text().filter(|reason| !reason.is_empty()).map(str::to_owned);

        let verified = self.verify(&request).await;
        self.name_requested_resource(&request);
        let verified = verified?;
        if verified.has_user() {
            self.charge()?;
        }
        let grant = verified.grant(&self.decision)?;
        let now = self.apply_controls().await?;
        let keys = app.keys.load_full();
        let work = Work::prepare(self, &request, &grant, &keys.ring)?;
        if let Some(policy) = policy {
            self.apply(policy, now).await?;
        }
        self.charge()?;
        if let Some(detail) = health::relay_too_far_behind(app, live) {
            return Err(Refusal::new(Cause::RelayBehind, "the audit trail is too far behind; try again")
                .detail(detail));
        }
        let values = work.perform(self, keys).await?;
        // A thief's backlog of slow requests must not outlast the block that was meant for it.
        if self.has_waited {
            self.apply_controls().await?;
        }
        Ok(values)
    }

    /// Gives the time as of which they were applied.
    async fn apply_controls(&mut self) -> Result<Timestamp, Refusal> {
        let (state, settings) = (&self.app.state, &self.live.settings);
        state.freshness.require(settings).await?;
        let now = Timestamp::now();
        self.decision.approvals =
            state.controls().authorize(&self.decision, settings.two_person_rule, now)?;
        Ok(now)
    }

    async fn apply(&mut self, policy: Arc<Policy>, now: Timestamp) -> Result<(), Refusal> {
        if !policy.is_costly() {
            return policy.judge(&self.decision, now);
        }
        let decision = self.decision.clone();
        self.off_thread(&self.app.lanes.policy, move |_| policy.judge(&decision, now)).await?
    }

    /// Runs work that would hold up the threads that serve requests, when it is this user's turn in `lane`.
    pub(super) async fn off_thread<T: Send + 'static>(
        &mut self,
        lane: &'a SlowLane,
        work: impl FnOnce(&App) -> T + Send + 'static,
    ) -> Result<T, Refusal> {
        self.enter(lane, self.user()).await?;
        let app = Arc::clone(self.app);
        let done = tokio::task::spawn_blocking(move || work(&app)).await;
        self.enter_ordinary_lane().await?;
        done.map_err(|_| Refusal::new(Cause::Internal, "the request failed"))
    }

    /// A request leaves one lane before it waits for the next, so a backlog in one does not fill another.
    pub(super) async fn enter(&mut self, lane: &'a SlowLane, owner: Owner) -> Result<(), Refusal> {
        self.has_waited = true;
        self.place = None;
        self.place = Some(lane.enter(owner).await?);
        Ok(())
    }

    async fn enter_ordinary_lane(&mut self) -> Result<(), Refusal> {
        self.place = None;
        self.place = Some(self.app.lanes.admit(self.source, self.body_bytes).await?);
        Ok(())
    }

    /// Whom the verified tokens name.
    pub(super) fn user(&self) -> Owner {
        Owner::user(self.name())
    }

    fn name(&self) -> &str {
        self.decision.email.as_ref().or(self.decision.peer.as_ref()).map_or("", String::as_str)
    }

    /// Tries again if a newer key set could help and one can be had.
    async fn verify(&mut self, request: &Request<'_>) -> Result<Verified<'a>, Refusal> {
        let (app, trust) = (self.app, &self.live.trust);
        let mut tries_left = 2;
        // One request gets one fetch of a set, so that a forged token cannot use up the budget for a rotation.
        let mut refreshed = None;
        loop {
            let refusal = match trust.verify(request.tokens(), &mut self.decision, Timestamp::now()) {
                Err(refusal) if tries_left > 0 => refusal,
                result => return result,
            };
            let is_new = |keys: &&Arc<KeySet>| !refreshed.as_ref().is_some_and(|it| Arc::ptr_eq(it, keys));
            let Some(keys) = refusal.wants.as_ref().filter(is_new) else { return Err(refusal) };
            refreshed = Some(Arc::clone(keys));
            let Some(fetched) = app.key_sets.ask_for(keys) else { return Err(refusal) };
            self.enter(&app.lanes.key_set, self.source).await?;
            // Each of the two tokens may need a set of its own.
            tries_left = if fetched.await { tries_left - 1 } else { 0 };
            self.enter_ordinary_lane().await?;
            (self.decision.claimed, self.decision.email, self.decision.authorized_email) = (None, None, None);
        }
    }

    /// The privileged methods have no token that names the resource. A stranger's word is only a claim.
    fn name_requested_resource(&mut self, request: &Request<'_>) {
        let decision = &mut self.decision;
        let is_named_here =
            matches!(decision.operation, Operation::PrivilegedWrap | Operation::PrivilegedUnwrap);
        let Some(name) = request.resource_name().as_text().filter(|_| is_named_here) else { return };
        if decision.email.is_some() || decision.peer.is_some() {
            decision.resource_name = Some(name.to_owned());
        } else {
            decision.claimed.get_or_insert_default().resource_name = Some(name.to_owned());
        }
    }

    /// Only a caller with valid tokens is charged, so nobody can use up another's allowance.
    fn charge(&mut self) -> Result<(), Refusal> {
        if self.is_charged {
            return Ok(());
        }
        let (floods, limits, who) = (&self.app.floods, &self.live.settings.limits, self.name());
        if !floods.admit(Allowance::Requests, who, limits) {
            return Err(Refusal::new(Cause::RateLimited, "too many requests by this user; slow down"));
        }
        // A migration has no signed-in user, and one name for all of an organisation's keys.
        if self.decision.idp.is_some() && !floods.admit_event(&self.decision, who, limits) {
            return Err(Refusal::new(
                Cause::RateLimited,
                "this user has used their share of the audit log; slow down",
            ));
        }
        self.is_charged = true;
        Ok(())
    }
}

fn unread(error: BodyError) -> Refusal {
    let cause = match error {
        BodyError::TooLarge(_) => Cause::RequestTooLarge,
        BodyError::TooSlow => Cause::RequestTimeout,
        BodyError::Busy => Cause::Overloaded,
        _ => Cause::MalformedRequest,
    };
    Refusal::new(cause, error.to_string())
}
