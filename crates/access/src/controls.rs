//! What operators have ordered, as a fold over controls that gives the same result in any order.
//!
//! A block, a lockdown or an approval holds until its own end, or until a lift with a later `issued`. Lifts are
//! kept for ever, so that an old order cannot be replayed over them. A short block never shortens a long one.

use std::collections::{BTreeMap, BTreeSet};

use jiff::{SignedDuration, Timestamp};
use keytrail_event::{Cause, Control, ControlAction, Decision, Operation};

use crate::refusal::{Refusal, require};

/// An order that has ended is remembered until it is this old, so that a cap on orders can count it.
const RECENT: SignedDuration = SignedDuration::from_hours(1);

const MAX_CONTROLS: usize = 100_000;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Controls(BTreeMap<ControlAction, BTreeMap<String, Standing>>);

/// The orders of one kind about one target.
#[derive(Clone, Debug, Default, PartialEq)]
struct Standing {
    /// By id.
    imposed: BTreeMap<String, Control>,
    lift: Option<Control>,
}

impl Controls {
    /// Whether applying `control` would change anything.
    pub fn is_news(&self, control: &Control, now: Timestamp) -> bool {
        let ((kind, lifts), none) = (kind_of(&control.action), Standing::default());
        let standing = self.standing(&kind, &control.target).unwrap_or(&none);
        if lifts {
            return standing.precedes(control);
        }
        standing.remembers(control, now) && !standing.imposed.contains_key(&control.id)
    }

    pub fn apply(&mut self, control: Control, now: Timestamp) {
        if !self.is_news(&control, now) {
            return;
        }
        let (kind, lifts) = kind_of(&control.action);
        let standing = self.0.entry(kind).or_default().entry(control.target.clone()).or_default();
        if lifts {
            standing.lift = Some(control);
        } else {
            standing.imposed.insert(control.id.clone(), control);
        }
        let imposed = std::mem::take(&mut standing.imposed);
        standing.imposed = imposed.into_iter().filter(|(_, it)| standing.remembers(it, now)).collect();
    }

    /// Whether a new order may be taken. What is needed to get out of trouble always is.
    pub fn has_room_for(&self, action: &ControlAction, target: &str, now: Timestamp) -> bool {
        let (kind, lifts) = kind_of(action);
        let is_in_force = self.against(&kind, target, now).next().is_some();
        let is_urgent = if lifts {
            is_in_force
        } else {
            !is_in_force && matches!(kind, ControlAction::Lockdown | ControlAction::RevokeToken)
        };
        is_urgent || self.all(now).count() < MAX_CONTROLS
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
        self.standings().flat_map(move |standing| {
            standing
                .lift
                .iter()
                .chain(standing.imposed.values().filter(move |it| standing.remembers(it, now)))
        })
    }

    pub fn in_force(&self, now: Timestamp) -> impl Iterator<Item = &Control> {
        self.standings().flat_map(move |standing| standing.in_force(now)).filter(|it| !self.is_void(it))
    }

    /// How many orders in force `control` would end. `None` if it is not a lift.
    pub fn ended_by(&self, control: &Control, now: Timestamp) -> Option<usize> {
        let (kind, lifts) = kind_of(&control.action);
        lifts.then(|| self.against(&kind, &control.target, now).count())
    }

    /// How many users, other than `except`, `operator` has blocked within the hour.
    pub fn blocked_lately(&self, operator: &str, except: &str, now: Timestamp) -> usize {
        let counts = |control: &Control| control.operator == operator && is_recent(control, now);
        let users = self.0.get(&ControlAction::BlockUser).into_iter().flatten();
        users.filter(|(user, standing)| *user != except && standing.imposed.values().any(counts)).count()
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
        // `google_email` must not be a way around a block on the account that signed in.
        let sub = decision.sub.as_ref().filter(|sub| sub.contains('@')).map(|sub| sub.to_ascii_lowercase());
        let aliases = decision.idp_emails.iter().chain(&sub).map(|alias| {
            (ControlAction::BlockUser, Some(alias.as_str()), Cause::Blocked, "this account is blocked")
        });
        for (kind, target, cause, public) in barred.into_iter().chain(aliases) {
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
        let approvers: BTreeSet<_> =
            approvers.filter(|approver| decision.addresses().all(|own| own != approver)).collect();
        require(
            approvers.len() >= 2,
            Cause::ApprovalRequired,
            "an export needs the current approval of two operators",
        )
    }

    /// The orders of one kind that are in force about `target`.
    fn against(&self, kind: &ControlAction, target: &str, now: Timestamp) -> impl Iterator<Item = &Control> {
        let standing = self.standing(kind, target).into_iter();
        standing.flat_map(move |standing| standing.in_force(now)).filter(|it| !self.is_void(it))
    }

    fn is_void(&self, control: &Control) -> bool {
        control.token_ids.iter().any(|id| self.is_revoked(id))
    }

    fn standing(&self, kind: &ControlAction, target: &str) -> Option<&Standing> {
        self.0.get(kind)?.get(target)
    }

    fn standings(&self) -> impl Iterator<Item = &Standing> {
        self.0.values().flat_map(BTreeMap::values)
    }
}

impl Standing {
    fn all(&self) -> impl Iterator<Item = &Control> {
        self.lift.iter().chain(self.imposed.values())
    }

    fn in_force(&self, now: Timestamp) -> impl Iterator<Item = &Control> {
        self.imposed.values().filter(move |control| self.holds(control, now))
    }

    fn holds(&self, control: &Control, now: Timestamp) -> bool {
        self.precedes(control) && control.until.is_none_or(|until| now < until)
    }

    fn remembers(&self, control: &Control, now: Timestamp) -> bool {
        self.holds(control, now) || is_recent(control, now)
    }

    /// Whether `control` is later than the last lift.
    fn precedes(&self, control: &Control) -> bool {
        self.lift.as_ref().is_none_or(|lift| (lift.issued, &lift.id) < (control.issued, &control.id))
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

fn is_recent(control: &Control, now: Timestamp) -> bool {
    now.duration_since(control.issued) < RECENT
}
