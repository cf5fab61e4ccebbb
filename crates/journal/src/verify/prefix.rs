//! Events from before the one that a trail begins with. A topic gets them when its start has expired and a node
//! sends its journal again.

use std::io;
use std::ops::Range;

use keytrail_event::Envelope;

use super::history::{History, Mark, Spill};
use crate::tree::{Hash, Link};

/// An unbroken chain of links. It is as true as the event that its last link leads into.
pub(super) struct Prefix {
    pub(super) seqs: Range<u64>,
    /// The time of its first event, as written.
    pub(super) begins: String,
    last: Option<Link>,
    history: History,
}

pub(super) enum Fit {
    Next,
    Repeat,
    Rival,
}

impl Prefix {
    pub(super) fn starting_at(event: &Envelope<'_>) -> Self {
        let begins = keytrail_event::clip(&*event.time, 64);
        Self { seqs: event.seq..event.seq, begins, last: None, history: History::default() }
    }

    pub(super) fn push(&mut self, event: &Envelope<'_>, leaf: &Hash, spill: &mut Spill) -> io::Result<Fit> {
        let mark = Mark::new(leaf, None);
        if event.seq == self.seqs.end && self.last.is_none_or(|last| last.as_str() == event.prev) {
            (self.seqs.end, self.last) = (event.seq + 1, Some(Link::to(leaf)));
            return self.history.add(event.seq, mark, spill).map(|()| Fit::Next);
        }
        let is_repeat = self.history.get(event.seq, spill)?.is_some_and(|earlier| earlier.same_event(&mark));
        Ok(if is_repeat { Fit::Repeat } else { Fit::Rival })
    }

    pub(super) fn leads_into(&self, seq: u64, prev: Option<Link>) -> bool {
        self.seqs.end == seq && self.last == prev
    }
}
