//! What operators have ordered, as a fold over controls that gives the same result in any order.
//!
//! A block, a lockdown or an approval holds until its own end, or until a lift with a later `issued`. Lifts are
//! kept for ever, so that an old order cannot be replayed over them. A short block never shortens a long one.

use std::collections::{BTreeMap, BTreeSet};

use jiff::{SignedDuration, Timestamp};
use keytrail_event::{Cause, Control, ControlAction, Decision, Operation};

use crate::refusal::{Refusal, require};

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Controls(BTreeMap<ControlAction, BTreeMap<String, Standing>>);

/// The orders of one kind about one target.
#[derive(Clone, Debug, Default, PartialEq)]
struct Standing {
    /// By id. All are later than `lift`.
    imposed: BTreeMap<String, Control>,
    lift: Option<Control>,
}

impl Controls {
    /// Whether applying `control` would change anything.
    pub fn is_news(&self, control: &Control, now: Timestamp) -> bool {
        let (kind, lifts) = kind_of(&control.action);
        let Some(standing) = self.standing(&kind, &control.target) else {
            return lifts || is_current(control, now);
        };
        let is_latest = standing.lift.as_ref().is_none_or(|lift| order(lift) < order(control));
        is_latest && (lifts || (is_current(control, now) && !standing.imposed.contains_key(&control.id)))
    }

    pub fn apply(&mut self, control: Control, now: Timestamp) {
        if !self.is_news(&control, now) {
            return;
        }
        let (kind, lifts) = kind_of(&control.action);
        let standing = self.0.entry(kind).or_default().entry(control.target.clone()).or_default();
        if lifts {
            standing.imposed.retain(|_, imposed| order(imposed) > order(&control));
            standing.lift = Some(control);
        } else {
            standing.imposed.retain(|_, imposed| is_current(imposed, now));
            standing.imposed.insert(control.id.clone(), control);
        }
    }

    /// The time to give a new order: after all that this node knows about the target, whatever the clocks say.
    pub fn next_issue(&self, action: &ControlAction, target: &str, now: Timestamp) -> Timestamp {
        let known = self.standing(&kind_of(action).0, target).into_iter().flat_map(Standing::all);
        let after =
            known.filter_map(|control| control.issued.checked_add(SignedDuration::from_micros(1)).ok());
        after.fold(now, Timestamp::max)
    }

    /// Every order that still matters. Applying them to an empty state gives this one.
    pub fn all(&self, now: Timestamp) -> impl Iterator<Item = &Control> {
        let all = self.0.values().flat_map(BTreeMap::values).flat_map(Standing::all);
        all.filter(move |control| is_current(control, now))
    }

    pub fn in_force(&self, now: Timestamp) -> impl Iterator<Item = &Control> {
        self.all(now).filter(|control| !kind_of(&control.action).1)
    }

    /// The orders of one kind that are in force about `target`.
    pub fn against(
        &self,
        kind: &ControlAction,
        target: &str,
        now: Timestamp,
    ) -> impl Iterator<Item = &Control> {
        let imposed = self.standing(kind, target).into_iter().flat_map(|standing| standing.imposed.values());
        imposed.filter(move |control| is_current(control, now))
    }

    pub fn is_revoked(&self, token_id: &str) -> bool {
        self.standing(&ControlAction::RevokeToken, token_id).is_some()
    }

    /// With `two_person`, an administrator's export needs the approval of two other people.
    pub fn judge(&self, decision: &Decision, two_person: bool, now: Timestamp) -> Result<(), Refusal> {
        let delegate = decision
            .delegated_to
            .as_ref()
            .filter(|_| decision.delegated || decision.operation == Operation::Delegate);
        let delegate = delegate.map(|name| name.to_ascii_lowercase());
        let barred = [
            (ControlAction::Lockdown, Some(""), Cause::Lockdown, "the key service is locked down"),
            (ControlAction::BlockUser, decision.email.as_deref(), Cause::Blocked, "this account is blocked"),
            (ControlAction::BlockUser, delegate.as_deref(), Cause::Blocked, "this delegate is blocked"),
            (
                ControlAction::BlockResource,
                decision.resource_name.as_deref(),
                Cause::Blocked,
                "this resource is blocked",
            ),
        ];
        for (kind, target, cause, public) in barred {
            if let Some(control) = target.and_then(|target| self.against(&kind, target, now).next()) {
                return Err(Refusal::new(cause, public)
                    .detail(format!("by {}, in control {}", control.operator, control.id)));
            }
        }

        let is_export = matches!(
            decision.operation,
            Operation::PrivilegedUnwrap | Operation::PrivilegedPrivateKeyDecrypt
        );
        let Some(admin) = decision.email.as_deref().filter(|_| two_person && is_export) else {
            return Ok(());
        };
        let approvers = self
            .against(&ControlAction::ApproveExport, admin, now)
            .map(|it| it.operator.to_ascii_lowercase());
        let approvers: BTreeSet<_> = approvers.filter(|approver| approver != admin).collect();
        require(
            approvers.len() >= 2,
            Cause::ApprovalRequired,
            "an export needs the current approval of two operators",
        )
    }

    fn standing(&self, kind: &ControlAction, target: &str) -> Option<&Standing> {
        self.0.get(kind)?.get(target)
    }
}

impl Standing {
    fn all(&self) -> impl Iterator<Item = &Control> {
        self.lift.iter().chain(self.imposed.values())
    }
}

/// The action that `action` is or undoes, and whether it undoes it.
fn kind_of(action: &ControlAction) -> (ControlAction, bool) {
    match action {
        ControlAction::UnblockUser => (ControlAction::BlockUser, true),
        ControlAction::UnblockResource => (ControlAction::BlockResource, true),
        ControlAction::LiftLockdown => (ControlAction::Lockdown, true),
        ControlAction::CloseExport => (ControlAction::ApproveExport, true),
        other => (other.clone(), false),
    }
}

fn order(control: &Control) -> (Timestamp, &str) {
    (control.issued, &control.id)
}

fn is_current(control: &Control, now: Timestamp) -> bool {
    control.until.is_none_or(|until| now < until)
}
