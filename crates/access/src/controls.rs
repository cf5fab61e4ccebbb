//! What operators have ordered, as a fold over controls that gives the same result in any order.
//!
//! A block, a lockdown or an approval holds until its own end, or until a lift with a later `issued`. Lifts are
//! kept for ever, so that an old order cannot be replayed over them. A short block never shortens a long one.

use std::collections::{BTreeMap, BTreeSet};

use jiff::{SignedDuration, Timestamp};
use keytrail_event::{Cause, Control, ControlAction, Decision, Operation, names};

use crate::operator::{KEY_ID_PREFIX, Operator, OperatorKeys};
use crate::refusal::{Refusal, require};

/// An order that has ended is remembered until it is this old, so that a cap on orders can count it.
const RECENT: SignedDuration = SignedDuration::from_hours(1);

/// How long a node that has stopped cleanly must still confirm controls, unless it is forgotten.
pub const STOPPED_NODE_KNOWN_FOR: SignedDuration = SignedDuration::from_hours(24);

/// Each operator has quotas of their own, so that a stolen token cannot use up the room for others' blocks.
const MAX_IMPOSED_PER_OPERATOR: usize = 50_000;
const MAX_IDLE_LIFTS_PER_OPERATOR: usize = 10_000;
const MAX_LIFTS_PER_OPERATOR: usize = 200_000;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Controls {
    standings: BTreeMap<ControlAction, BTreeMap<String, Standing>>,
    /// `None` until it is told.
    operator_keys: Option<AcceptedKeys>,
}

#[derive(Clone, Debug, PartialEq)]
struct AcceptedKeys {
    ids: BTreeSet<String>,
    last_disabled: Option<Timestamp>,
    last_enabled: Option<Timestamp>,
}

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
        let standing = self.standings.entry(kind).or_default().entry(control.target.clone()).or_default();
        if lifts {
            standing.lift = Some(control);
        } else {
            standing.imposed.insert(control.id.clone(), control);
        }
        let imposed = std::mem::take(&mut standing.imposed);
        standing.imposed = imposed.into_iter().filter(|(_, it)| standing.remembers(it, now)).collect();
    }

    /// Whether a new order by anybody may be taken. See [`Self::admits`].
    pub fn has_room_for(&self, action: &ControlAction, target: &str, now: Timestamp) -> bool {
        self.is_within_quota(action, target, now, |_| true)
    }

    /// Whether a new order by `operator` may be taken. What is needed to get out of trouble always is, and no
    /// number of other people's orders, or of lifts that lifted nothing, stands in the way of a block.
    pub fn admits(&self, operator: &str, action: &ControlAction, target: &str, now: Timestamp) -> bool {
        self.is_within_quota(action, target, now, |control| control.operator == operator)
    }

    fn is_within_quota(
        &self,
        action: &ControlAction,
        target: &str,
        now: Timestamp,
        counts: impl Fn(&Control) -> bool,
    ) -> bool {
        let (kind, lifts) = kind_of(action);
        let is_in_force = self.against(&kind, target, now).next().is_some();
        let lifts_held =
            || self.standings().filter_map(|it| it.lift.as_ref()).filter(|it| counts(it)).count();
        match kind {
            _ if lifts => is_in_force || lifts_held() < MAX_IDLE_LIFTS_PER_OPERATOR,
            ControlAction::Lockdown | ControlAction::RevokeToken | ControlAction::RevokeOperator
                if !is_in_force =>
            {
                true
            }
            _ => {
                let imposed = self.standings().flat_map(|it| it.imposed.values());
                let imposed = imposed
                    .filter(|it| counts(it) && (it.until.is_none_or(|end| now < end) || is_recent(it, now)));
                imposed.count() < MAX_IMPOSED_PER_OPERATOR && lifts_held() < MAX_LIFTS_PER_OPERATOR
            }
        }
    }

    /// Approvals end with the key that signed their token. One of the first release does not name its key, and so
    /// ends when any is disabled. All end when a key is enabled again, or that key's would come back.
    pub fn set_operator_keys(
        &mut self,
        accepted: &OperatorKeys,
        last_disabled: Option<Timestamp>,
        last_enabled: Option<Timestamp>,
    ) {
        self.operator_keys =
            Some(AcceptedKeys { ids: accepted.ids().collect(), last_disabled, last_enabled });
    }

    /// Whether an order of this kind, or the kind that it lifts, is in force about exactly `target`.
    pub fn is_in_force(&self, action: &ControlAction, target: &str, now: Timestamp) -> bool {
        self.against(&kind_of(action).0, target, now).next().is_some()
    }

    /// Whether the control with this id is among [`Self::all`].
    pub fn holds(&self, control: &Control) -> bool {
        let standing = self.standing(&kind_of(&control.action).0, &control.target);
        standing.is_some_and(|it| {
            it.imposed.contains_key(&control.id) || it.lift.as_ref().is_some_and(|it| it.id == control.id)
        })
    }

    /// When an operator last ordered the node of `log` to be forgotten.
    pub fn forgotten_at(&self, log: &str) -> Option<Timestamp> {
        self.last_issued(&ControlAction::ForgetNode, log)
    }

    /// Whether the token has been revoked, by one of its ids or by its holder's name.
    pub fn has_revoked(&self, operator: &Operator) -> bool {
        let by_name = self.last_issued(&ControlAction::RevokeOperator, &operator.name.to_ascii_lowercase());
        operator.ids.iter().any(|id| self.is_revoked(id))
            || by_name.is_some_and(|revoked| operator.minted.is_none_or(|minted| minted <= revoked))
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
        let held = self.standings().flat_map(move |standing| standing.in_force(now));
        held.filter(|it| it.action != ControlAction::ForgetNode && !self.is_void(it))
    }

    /// How many orders in force `control` would end. `None` if it is not a lift.
    pub fn ended_by(&self, control: &Control, now: Timestamp) -> Option<usize> {
        let (kind, lifts) = kind_of(&control.action);
        lifts.then(|| self.against(&kind, &control.target, now).count())
    }

    /// How many users, other than `except`, `operator` has blocked within the hour.
    pub fn blocked_lately(&self, operator: &str, except: &str, now: Timestamp) -> usize {
        let counts = |control: &Control| control.operator == operator && is_recent(control, now);
        let users = self.standings.get(&ControlAction::BlockUser).into_iter().flatten();
        users.filter(|(user, standing)| *user != except && standing.imposed.values().any(counts)).count()
    }

    pub fn is_revoked(&self, token_id: &str) -> bool {
        self.standing(&ControlAction::RevokeToken, token_id).is_some()
    }

    /// With `two_person`, an administrator's export needs the approval of two other people.
    pub fn judge(&self, decision: &Decision, two_person: bool, now: Timestamp) -> Result<(), Refusal> {
        self.authorize(decision, two_person, now).map(drop)
    }

    /// The same, and gives the ids of the approvals that an export rests on.
    pub fn authorize(
        &self,
        decision: &Decision,
        two_person: bool,
        now: Timestamp,
    ) -> Result<Vec<String>, Refusal> {
        // A block by a bare id is stored as a Drive file's, and must also hold if that id is the whole name.
        let bare_name = decision.resource_name.as_ref().filter(|name| !name.contains('/'));
        let as_drive_file = bare_name.map(|name| format!("{}{name}", names::DRIVE_FILES));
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
            (
                ControlAction::BlockResource,
                as_drive_file.as_deref(),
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
            return Ok(Vec::new());
        };
        let approvals = self.against(&ControlAction::ApproveExport, admin, now);
        let mut approvals: BTreeMap<_, _> =
            approvals.map(|it| (it.operator.to_ascii_lowercase(), &it.id)).collect();
        approvals.retain(|approver, _| decision.addresses().all(|own| own != approver));
        require(
            approvals.len() >= 2,
            Cause::ApprovalRequired,
            "an export needs the current approval of two operators",
        )?;
        Ok(approvals.into_values().take(2).cloned().collect())
    }

    /// The orders of one kind that are in force about `target`.
    fn against(&self, kind: &ControlAction, target: &str, now: Timestamp) -> impl Iterator<Item = &Control> {
        let standing = self.standing(kind, target).into_iter();
        standing.flat_map(move |standing| standing.in_force(now)).filter(|it| !self.is_void(it))
    }

    fn is_void(&self, control: &Control) -> bool {
        if control.action != ControlAction::ApproveExport {
            return false;
        }
        let is_before = |time: Option<Timestamp>| time.is_some_and(|time| control.issued <= time);
        let key = control.token_ids.iter().find(|id| id.starts_with(KEY_ID_PREFIX));
        let has_lost_key = |keys: &AcceptedKeys| {
            is_before(keys.last_enabled)
                || key.map_or(is_before(keys.last_disabled), |key| !keys.ids.contains(key))
        };
        control.token_ids.iter().any(|id| self.is_revoked(id))
            || is_before(
                self.last_issued(&ControlAction::RevokeOperator, &control.operator.to_ascii_lowercase()),
            )
            || self.operator_keys.as_ref().is_some_and(has_lost_key)
    }

    fn last_issued(&self, kind: &ControlAction, target: &str) -> Option<Timestamp> {
        self.standing(kind, target)?.imposed.values().map(|control| control.issued).max()
    }

    fn standing(&self, kind: &ControlAction, target: &str) -> Option<&Standing> {
        self.standings.get(kind)?.get(target)
    }

    fn standings(&self) -> impl Iterator<Item = &Standing> {
        self.standings.values().flat_map(BTreeMap::values)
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
