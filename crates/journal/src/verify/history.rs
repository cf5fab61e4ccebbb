//! One way to read a log: a choice of one record for each number.
//!
//! A clean trail has one history. Where records compete for a place there are several, each following its own
//! links, until a checkpoint says which of them the node wrote.

use std::collections::HashMap;

use keytrail_event::SeqRange;

use super::entry::{Entry, Kind};
use crate::tail::{Role, Tail};
use crate::tree::{Link, Tree};

#[derive(Clone)]
pub(super) struct History {
    pub(super) tree: Tree,
    /// The size of the last checkpoint that signed it. `None` in the middle of a log, before the first one: the
    /// tree then has made-up hashes for the events that are not in the trail.
    pub(super) signed_size: Option<u64>,
    /// The first number since then at which it had a rival.
    pub(super) contested_from: Option<u64>,
    /// The first event since then that its successor does not link to.
    pub(super) broken_link: Option<u64>,
    /// It begins with the trail's first checkpoint, and that line links to the events before.
    pub(super) links_to_prefix: bool,
    pub(super) facts: Facts,
    pub(super) tail: Tail,
    link: Option<Link>,
    last_time: Option<i64>,
}

/// What a history's events say about the log itself. It counts once a checkpoint has signed that history.
#[derive(Clone, Copy, Default)]
pub(super) struct Facts {
    pub(super) pruned_before: Option<u64>,
    pub(super) stopped: bool,
    pub(super) quarantines: u64,
    pub(super) taken_on_trust: Option<SeqRange>,
}

impl History {
    /// Begins at event 0, or where a checkpoint gives the tree.
    pub(super) fn from_signed(tree: Tree, facts: Facts) -> Self {
        Self {
            signed_size: Some(tree.size()),
            tree,
            contested_from: None,
            broken_link: None,
            links_to_prefix: false,
            facts,
            tail: Tail::default(),
            link: None,
            last_time: None,
        }
    }

    /// Begins between two checkpoints.
    pub(super) fn unanchored(seq: u64) -> Self {
        let tree = Tree::from_frontier(seq, vec![[0; 32]; seq.count_ones() as usize]).unwrap_or_default();
        Self { signed_size: None, ..Self::from_signed(tree, Facts::default()) }
    }

    pub(super) fn link(&self) -> Option<Link> {
        self.link
    }

    /// A checkpoint has signed it as it stands.
    pub(super) fn mark_signed(&mut self) {
        self.signed_size = Some(self.tree.size());
        self.contested_from = None;
        self.broken_link = None;
        self.tail = Tail::after(self.last_time, self.facts.stopped);
    }

    /// Gives each record to the history that it signs or links to, or else to the first. A true event always links to
    /// the true one before it, so no number of forgeries can displace the true history.
    pub(super) fn extend_all(histories: &mut Vec<Self>, entries: &[Entry]) {
        if let ([history], [entry]) = (&mut histories[..], entries) {
            return history.push(entry);
        }
        let Some(first) = histories.first() else { return };
        let by_link: HashMap<_, _> = histories.iter().rev().map(|history| (history.link, history)).collect();
        let by_frontier: HashMap<_, _> = histories.iter().rev().map(|it| (it.tree.frontier(), it)).collect();
        let extend = |entry: &Entry| {
            let signed = entry.signed_tree().and_then(|tree| by_frontier.get(tree.frontier()));
            let mut history = signed.or(by_link.get(&entry.prev)).copied().unwrap_or(first).clone();
            if entries.len() > 1 {
                history.contested_from.get_or_insert(history.tree.size());
            }
            history.push(entry);
            history
        };
        *histories = entries.iter().map(extend).collect();
    }

    pub(super) fn push(&mut self, entry: &Entry) {
        if self.link.is_some_and(|link| entry.prev != Some(link)) {
            self.broken_link.get_or_insert(self.tree.size() - 1);
        }
        let role = if let Kind::Plain(role) = entry.kind { role } else { Role::Other };
        match entry.kind {
            Kind::Pruned { before } => self.facts.pruned_before = Some(before),
            Kind::Quarantined => self.facts.quarantines += 1,
            Kind::Upgraded(range) => self.facts.taken_on_trust = Some(range),
            _ => {}
        }
        if entry.signed_tree().is_none() {
            self.facts.stopped = role == Role::Stop;
            self.tail.push(entry.time, role);
        }
        self.tree.push(entry.leaf);
        self.link = Some(Link::to(&entry.leaf));
        self.last_time = Some(entry.time);
    }
}
