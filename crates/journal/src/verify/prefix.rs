//! Events from before the one that a trail begins with. A topic gets them when its start has expired and a node
//! sends events again.

use std::io;
use std::ops::Range;

use keytrail_event::Envelope;

use super::history::{History, Mark, Spill};
use crate::tree::{Hash, Link, Tree};

/// The trail's first valid checkpoint.
pub(super) struct Anchor {
    pub(super) tree: Tree,
    pub(super) prev: Option<Link>,
}

/// A chain of links, which counts only if it leads to the [`Anchor`].
pub(super) struct Prefix {
    pub(super) seqs: Range<u64>,
    /// The time of its first event, as written.
    pub(super) begins: String,
    /// Known if it begins with event 0 or a checkpoint. Then the links, which the key's holder could sign anew,
    /// are not enough.
    pub(super) tree: Option<Tree>,
    last: Option<Link>,
    /// The sizes of the kept checkpoints in rising order, and the roots at those that it has reached.
    wanted: Vec<u64>,
    roots: Vec<(u64, Hash)>,
    history: History,
}

impl Prefix {
    /// `tree` is that of the events before `event`.
    pub(super) fn starting_at(event: &Envelope<'_>, tree: Option<Tree>, mut wanted: Vec<u64>) -> Self {
        wanted.sort_unstable();
        Self {
            seqs: event.seq..event.seq,
            begins: keytrail_event::clip(&*event.time, 64),
            roots: tree.iter().map(|tree| (tree.size(), tree.root())).collect(),
            tree,
            last: None,
            wanted,
            history: History::default(),
        }
    }

    /// Takes the event if it is the next one.
    pub(super) fn extend(&mut self, event: &Envelope<'_>, leaf: Hash, spill: &mut Spill) -> io::Result<bool> {
        if event.seq != self.seqs.end || self.last.is_some_and(|last| last.as_str() != event.prev) {
            return Ok(false);
        }
        (self.seqs.end, self.last) = (event.seq + 1, Some(Link::to(&leaf)));
        if let Some(tree) = &mut self.tree {
            tree.push(leaf);
            if self.wanted.binary_search(&tree.size()).is_ok() {
                self.roots.push((tree.size(), tree.root()));
            }
        }
        self.history.add(event.seq, Mark::new(&leaf, None), spill).map(|()| true)
    }

    pub(super) fn leads_to(&self, anchor: &Anchor) -> bool {
        let is_linked = self.seqs.end == anchor.tree.size() && self.last == anchor.prev;
        is_linked && self.tree.as_ref().is_none_or(|tree| *tree == anchor.tree)
    }

    pub(super) fn holds(&self, seq: u64, leaf: &Hash, spill: &mut Spill) -> io::Result<bool> {
        Ok(self.history.get(seq, spill)?.is_some_and(|held| held.same_event(&Mark::new(leaf, None))))
    }

    pub(super) fn root_at(&self, size: u64) -> Option<Hash> {
        self.roots.binary_search_by_key(&size, |it| it.0).ok().map(|index| self.roots[index].1)
    }
}
