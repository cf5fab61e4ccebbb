//! No node released a key against a control that it had confirmed, or past its staleness bound.
//!
//! A node decides a call at some moment between its sending and its answer. So a call is held to a rule only if
//! the rule certainly applied for all of that time, and a slow machine can only make the check more lenient.

use std::ops::Range;
use std::time::Duration;

use super::{Checker, Promise, encloses, overlap};
use crate::history::{Call, History, Order, Scope};
use crate::rig::{MAX_AGE, NODES};
use crate::schedule::{Kind, Subject};

/// A control for which there is a receipt.
pub(super) struct Imposed<'a> {
    pub(super) order: &'a Order,
    pub(super) id: &'a str,
    /// The earliest that it can have expired or been lifted.
    pub(super) until: Duration,
    /// When each node was first said to have confirmed it.
    confirmed: [Option<Duration>; NODES],
}

pub(super) fn imposed(history: &History) -> Vec<Imposed<'_>> {
    let mut controls = Vec::new();
    for order in history.orders.iter().filter(|order| !order.is_lift) {
        let Some(id) = &order.id else { continue };
        // All nodes share one clock, so a lift that was over before this order was sent is the older of the two.
        let may_cancel =
            |it: &&Order| it.is_lift && it.time.end >= order.time.start && it.scope == order.scope;
        let lifted = history.orders.iter().filter(may_cancel).map(|lift| lift.time.start);
        let expired = order.lasts.map(|lasts| order.time.start + lasts);
        let until = lifted.chain(expired).min().unwrap_or(Duration::MAX);
        let confirmed = std::array::from_fn(|node| history.confirmations.get(&(id.clone(), node)).copied());
        controls.push(Imposed { order, id, until, confirmed });
    }
    controls
}

impl Checker<'_> {
    pub(super) fn check_enforced(&mut self) {
        let history = self.history;
        let controls = imposed(history);
        let stale: [_; NODES] = std::array::from_fn(|node| self.certainly_stale(node));
        self.tally.orders_with_receipt = history.orders.iter().filter(|order| order.id.is_some()).count();

        for call in &history.calls {
            let against: Vec<_> = controls.iter().filter(|control| control.bars(call)).collect();
            let is_confirmed =
                |it: &&Imposed<'_>| it.confirmed[call.node].is_some_and(|at| at <= call.time.start);
            let confirmed: Vec<_> = against.iter().copied().filter(is_confirmed).collect();
            let is_stale = stale[call.node].iter().any(|time| encloses(time, &call.time));

            if call.key.is_none() {
                let cause = self.cause(&call.request_id);
                if matches!(cause, Some("blocked" | "lockdown")) && !confirmed.is_empty() {
                    self.tally.refused_by_confirmed_control += 1;
                    let has_spread = confirmed.iter().all(|control| control.order.node != call.node);
                    self.tally.refused_by_spread_control += usize::from(has_spread);
                }
                self.tally.refused_past_bound += usize::from(is_stale && cause == Some("controls_stale"));
            } else if let Some(Imposed { order, .. }) = confirmed.first() {
                self.violate(Promise::Enforced, format!("{call:?} passed the confirmed {order:?}"));
            } else if is_stale {
                self.violate(Promise::Enforced, format!("{call:?} passed a node that was cut off"));
            } else if let Some(Imposed { order, .. }) = against.iter().find(|it| self.is_overdue(it, call)) {
                self.violate(
                    Promise::Enforced,
                    format!("{call:?} passed {order:?}, which Kafka had long held"),
                );
            }
        }
    }

    /// When a node that fails closed had certainly heard nothing from Kafka for longer than its bound.
    ///
    /// A node counts `max_age` from a question that the broker then answered, so from before any cut.
    fn certainly_stale(&self, node: usize) -> Vec<Range<Duration>> {
        let Some(bound) = MAX_AGE[node] else { return Vec::new() };
        // A frozen broker does not count, as nothing tells when the signal has taken effect.
        let isolating = self.history.faults.iter().filter(|fault| match fault.kind {
            Kind::CutLink | Kind::StallLink => fault.subject == Subject::Host(node),
            kind => kind == Kind::KillBroker,
        });
        isolating.map(|fault| fault.certainly.start + bound..fault.certainly.end).collect()
    }

    /// Whether the topic had held `control` for longer than the bound of the node of `call`, whatever the faults.
    fn is_overdue(&self, control: &Imposed<'_>, call: &Call) -> bool {
        // Only through Kafka can a second node have learnt of it.
        let elsewhere = (0..NODES).filter(|&node| node != control.order.node);
        let published = elsewhere.filter_map(|node| control.confirmed[node]).min();
        let since_order = control.order.time.start..call.time.end;
        published
            .zip(MAX_AGE[call.node])
            .is_some_and(|(published, bound)| published + bound <= call.time.start)
            && !self.losses_of(Subject::ControlsTopic).any(|fault| overlap(&fault.possibly, &since_order))
    }
}

impl Imposed<'_> {
    /// Whether it covers `call`, and cannot have ended before the answer.
    fn bars(&self, call: &Call) -> bool {
        self.order.time.start <= call.time.start
            && call.time.end < self.until
            && match &self.order.scope {
                Scope::User(user) => *user == call.user,
                Scope::Resource(resource) => *resource == call.resource,
                Scope::Everything => true,
            }
    }
}
