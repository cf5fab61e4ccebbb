//! Reads a node's own past events back, trusting nothing on the disk.

use std::io;

use keytrail_event::{Envelope, Event};

use crate::checkpoint::SignedCheckpoint;
use crate::handle::Journal;
use crate::reader::Reader;
use crate::tree::{Tree, leaf_hash};

/// Events that are known to be this log's.
#[derive(Debug)]
#[non_exhaustive]
pub struct Replayed {
    /// The first event that was read. It is above the one asked for if the disk no longer holds that.
    pub first: u64,
    pub events: Vec<Event>,
}

impl Journal {
    /// The events from `from` on that have one of the types `kinds`.
    ///
    /// Everything that is read must hash to the tree that the writer holds in memory, which was authenticated
    /// when the journal opened. So an edit, a gap or a planted segment is an error, and never an event.
    pub fn replay(&self, from: u64, kinds: &[&str]) -> io::Result<Replayed> {
        let head = self.shared.state.lock().tree.clone();
        let mut reader = Reader::from_segment_of(self.dir(), from)?.following_writer(&self.shared);
        let mut replayed = Replayed { first: head.size(), events: Vec::new() };
        let mut tree: Option<Tree> = None;
        while let Some(batch) = reader.next_batch()? {
            // Retention may remove segments while they are read.
            let is_beyond = tree.as_ref().is_some_and(|tree| tree.size() < batch.first);
            if is_beyond && batch.first <= self.shared.state.lock().pruned_before {
                tree = None;
                replayed.events.clear();
            }
            for (_, line) in (batch.first..head.size()).zip(batch.events()) {
                let tree = tree.get_or_insert_with(|| {
                    let start = SignedCheckpoint::claimed_tree(line).unwrap_or_default();
                    replayed.first = start.size();
                    start
                });
                tree.push(leaf_hash(line));
                let is_wanted = |event: Envelope<'_>| event.seq >= from && kinds.contains(&&*event.kind);
                if Envelope::parse(line).is_ok_and(is_wanted) {
                    replayed.events.extend(Event::parse(line));
                }
            }
        }
        if tree.unwrap_or_default() != head {
            let first = replayed.first;
            let why = format!(
                "the events from {first} on are damaged, incomplete or not the ones that were written"
            );
            return Err(io::Error::new(io::ErrorKind::InvalidData, why));
        }
        Ok(replayed)
    }
}
