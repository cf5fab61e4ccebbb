//! Operators who block, unblock and lock down through any node, and record what they are told.

use std::sync::Arc;
use std::thread;
use std::time::Duration;

use fastrand::Rng;
use keytrail_admin::{AdminError, Listing, NodeStatus, Receipt};
use keytrail_event::ControlAction;
use keytrail_tests::eventually;

use crate::clients::{self, POPULATION};
use crate::history::{Order, Scope};
use crate::rig::{NODES, Target};
use crate::workers::Workers;

/// The other half of the users and resources keeps getting keys.
const BLOCKABLE: usize = POPULATION / 2;
const WAIT_FOR_OTHER_NODES: Duration = Duration::from_secs(1);

pub(crate) fn start(workers: &mut Workers, target: &Arc<Target>, random: &mut Rng) {
    let users: Vec<_> = (0..BLOCKABLE).map(|number| Scope::User(clients::user(number))).collect();
    let resources = (0..BLOCKABLE).map(|number| Scope::Resource(clients::resource(number))).collect();
    for scopes in [users, resources] {
        let (target, mut random) = (Arc::clone(target), random.fork());
        workers.repeat(move || {
            let (node, scope) = (random.usize(..NODES), random.choice(&scopes).unwrap());
            match random.u8(..60) {
                0 => lock_down(&target, &mut random),
                1 => drop(impose(&target, node, &Scope::Everything, Some(Duration::from_secs(2)))),
                2..6 => drop(impose(&target, node, scope, Some(Duration::from_secs(random.u64(2..20))))),
                6..24 => drop(impose(&target, node, scope, None)),
                24..45 => drop(lift(&target, node, scope)),
                _ => drop(list(&target, node)),
            }
            thread::sleep(Duration::from_millis(random.u64(..1000)));
        });
    }
}

/// It is lifted soon, as no other promise is put to the test while it lasts.
fn lock_down(target: &Target, random: &mut Rng) {
    impose(target, random.usize(..NODES), &Scope::Everything, None);
    thread::sleep(Duration::from_millis(random.u64(..1000)));
    eventually("a node to lift the lockdown", || lift(target, random.usize(..NODES), &Scope::Everything));
}

pub(crate) fn impose(
    target: &Target,
    node: usize,
    scope: &Scope,
    lasts: Option<Duration>,
) -> Option<Receipt> {
    give(target, node, scope, false, lasts)
}

pub(crate) fn lift(target: &Target, node: usize, scope: &Scope) -> Option<Receipt> {
    give(target, node, scope, true, None)
}

pub(crate) fn list(target: &Target, node: usize) -> Option<Listing> {
    let listing = target.admins[node].list(&target.operator_token).ok()?;
    listing.controls.iter().for_each(|control| record_confirmations(target, &control.id, &listing.nodes));
    Some(listing)
}

fn give(
    target: &Target,
    node: usize,
    scope: &Scope,
    is_lift: bool,
    lasts: Option<Duration>,
) -> Option<Receipt> {
    use ControlAction::*;
    let (imposes, lifts, name) = match scope {
        Scope::User(name) => (BlockUser, UnblockUser, name.as_str()),
        Scope::Resource(name) => (BlockResource, UnblockResource, name.as_str()),
        Scope::Everything => (Lockdown, LiftLockdown, ""),
    };
    let mut order = keytrail_admin::Order::new(if is_lift { lifts } else { imposes }, name);
    order.duration = lasts;
    order.wait = WAIT_FOR_OTHER_NODES;
    // Spares the node a search of its journal for the name.
    order.is_exact = true;

    let sent = target.recorder.now();
    let answer = target.admins[node].order(&target.operator_token, &order);
    let end = match &answer {
        Err(AdminError::Unreachable { why, .. }) if why.contains("timed out") => Duration::MAX,
        Ok(_) | Err(AdminError::Unreachable { .. } | AdminError::Refused { status: 503, .. }) => {
            target.recorder.now()
        }
        Err(error) => panic!("node {node} refused {order:?}: {error}"),
    };
    let receipt = answer.ok();
    let id = receipt.as_ref().map(|receipt| receipt.control.id.clone());
    let order = Order { node, scope: scope.clone(), is_lift, lasts, time: sent..end, id };
    target.recorder.history().orders.push(order);
    receipt.inspect(|receipt| record_confirmations(target, &receipt.control.id, &receipt.nodes))
}

fn record_confirmations(target: &Target, id: &str, nodes: &[NodeStatus]) {
    let now = target.recorder.now();
    for status in nodes.iter().filter(|status| !status.unconfirmed.iter().any(|it| it == id)) {
        let node = target.logs.iter().position(|log| *log == status.log).unwrap();
        target.recorder.history().confirmations.entry((id.into(), node)).or_insert(now);
    }
}
