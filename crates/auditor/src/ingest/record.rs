//! One record from a source, read as far as it can be.

use keytrail_event::{Body, Envelope, Event, MAX_EVENT_BYTES};
use keytrail_journal::{Candidate, Hash, Link, SignedCheckpoint, Tree, Verifier, leaf_hash};

/// A key's name, a slash and a short suffix.
const MAX_LOG_NAME_BYTES: usize = 300;

/// Nothing in it is believed until a checkpoint vouches for `leaf`.
pub(crate) struct Record {
    pub(crate) line: Vec<u8>,
    pub(crate) leaf: Hash,
    /// Empty if the record is not an event.
    pub(crate) log: String,
    pub(crate) seq: u64,
    pub(crate) time: i64,
    pub(crate) prev: Option<Link>,
    pub(crate) body: Body,
    /// Where it stood before a rebuild.
    pub(crate) former: Option<Former>,
}

#[derive(Clone, Copy)]
pub(crate) struct Former {
    pub(crate) id: i64,
    pub(crate) turn: Option<i64>,
}

impl Record {
    pub(crate) fn read(mut line: Vec<u8>) -> Self {
        line.truncate(MAX_EVENT_BYTES + 1);
        let claim = match Event::parse(&line) {
            Ok(event) => Some((event.log, event.seq, event.time, Link::parse(&event.prev), event.body)),
            // A true event that this release cannot read in full still has to verify.
            Err(_) => Envelope::parse(&line).ok().and_then(|it| {
                let (time, body) = (it.timestamp().ok()?, Body::Unknown(it.kind.to_string()));
                Some((it.log.to_string(), it.seq, time, Link::parse(&it.prev), body))
            }),
        };
        let is_name = |log: &str| log.len() <= MAX_LOG_NAME_BYTES && !log.contains('\0');
        let (log, seq, time, prev, body) = claim
            .filter(|claim| is_name(&claim.0))
            .unwrap_or_else(|| (String::new(), 0, Default::default(), None, Body::Unknown(String::new())));
        Self { leaf: leaf_hash(&line), line, log, seq, time: time.as_microsecond(), prev, body, former: None }
    }

    pub(crate) fn is_checkpoint(&self) -> bool {
        matches!(self.body, Body::Checkpoint(_))
    }

    pub(crate) fn candidate(&self) -> Candidate {
        Candidate { seq: self.seq, leaf: self.leaf, prev: self.prev }
    }

    /// The tree that this record signs, if it is a checkpoint and one of `keys` signed it.
    pub(crate) fn signed_tree(&self, keys: &[Verifier]) -> Option<Tree> {
        let event = self.is_checkpoint().then(|| Event::parse(&self.line).ok())??;
        SignedCheckpoint::open_event(&event, keys).ok().map(|(_, tree)| tree)
    }
}
