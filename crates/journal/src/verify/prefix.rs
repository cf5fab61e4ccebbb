//! Events from before the one that a trail begins with. A topic gets them when its start has expired and a node
//! sends its journal again.

use std::io;
use std::ops::Range;

use keytrail_event::Envelope;

use super::history::{History, Mark, Spill};
use crate::tree::{Hash, Tree};

/// It counts only if it grows into the tree of the trail's first checkpoint. Links would not do: the key's holder
/// can sign any, and a kept checkpoint vouches for none that comes after it.
pub(super) struct Prefix {
    first: u64,
    /// The time of its first event, as written.
    pub(super) begins: String,
    pub(super) tree: Tree,
    /// The sizes of the kept checkpoints in rising order, and the roots at those that it has reached.
    wanted: Vec<u64>,
    roots: Vec<(u64, Hash)>,
    history: History,
}

impl Prefix {
    /// `tree` is that of the events before `event`.
    pub(super) fn starting_at(event: &Envelope<'_>, tree: Tree, mut wanted: Vec<u64>) -> Self {
        wanted.sort_unstable();
        let (first, begins) = (event.seq, keytrail_event::clip(&*event.time, 64));
        Self { first, begins, roots: vec![(first, tree.root())], tree, wanted, history: History::default() }
    }

    pub(super) fn seqs(&self) -> Range<u64> {
        self.first..self.tree.size()
    }

    /// Takes the event if it is the next one.
    pub(super) fn extend(&mut self, seq: u64, leaf: Hash, spill: &mut Spill) -> io::Result<bool> {
        if seq != self.tree.size() {
            return Ok(false);
        }
        self.tree.push(leaf);
        if self.wanted.binary_search(&self.tree.size()).is_ok() {
            self.roots.push((self.tree.size(), self.tree.root()));
        }
        self.history.add(seq, Mark::new(&leaf, None), spill).map(|()| true)
    }

    pub(super) fn holds(&self, seq: u64, leaf: &Hash, spill: &mut Spill) -> io::Result<bool> {
        Ok(self.history.get(seq, spill)?.is_some_and(|held| held.same_event(&Mark::new(leaf, None))))
    }

    pub(super) fn root_at(&self, size: u64) -> Option<Hash> {
        self.roots.binary_search_by_key(&size, |it| it.0).ok().map(|index| self.roots[index].1)
    }
}
