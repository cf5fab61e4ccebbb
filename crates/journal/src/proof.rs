//! Self-contained proofs that one event is in a log, as C2SP `tlog-proof` files whose `extra` is the event.

use std::path::Path;
use std::str::FromStr;
use std::{fmt, io};

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use keytrail_event::{Envelope, Event};

use crate::checkpoint::{CheckpointError, SignedCheckpoint};
use crate::note::{self, Verifier};
use crate::reader::Reader;
use crate::tree::{self, Hash, Tree, decode_hash, encode_hash, leaf_hash};

pub(crate) const FIRST_LINE: &str = "c2sp.org/tlog-proof@v1";

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ProofError {
    #[error("there is no event {0} here")]
    NoSuchEvent(u64),
    #[error("no checkpoint covers event {0} yet; a running service signs one within a second")]
    NotCovered(u64),
    #[error("the events around it do not match their checkpoint; `keytrail log verify` says more")]
    Damaged,
    #[error("this is not a proof file, which starts with {FIRST_LINE}, the event and its index")]
    Malformed,
    #[error("it holds the proofs of several events; check them one at a time")]
    Several,
    #[error("its checkpoint is not valid: {0}")]
    Checkpoint(#[from] CheckpointError),
    #[error("the event is not the one that the log holds at that index")]
    NotIncluded,
    #[error(transparent)]
    Io(#[from] io::Error),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Proof {
    event: Vec<u8>,
    index: u64,
    path: Vec<Hash>,
    note: String,
}

impl Proof {
    pub(crate) fn unchecked_event(&self) -> &[u8] {
        &self.event
    }

    /// Proves event `seq` under the first checkpoint after it. This reads one segment, however long the log.
    pub fn from_journal(dir: &Path, seq: u64) -> Result<Self, ProofError> {
        let (mut reader, mut prover) = (Reader::from_segment_of(dir, seq)?, Prover::new(seq));
        while let Some(batch) = reader.next_batch()? {
            for event in batch.events() {
                if let Some(proof) = prover.push(event)? {
                    return Ok(proof);
                }
            }
        }
        Err(if prover.event.is_some() { ProofError::NotCovered(seq) } else { ProofError::NoSuchEvent(seq) })
    }

    /// The event's exact bytes and the checkpoint that vouches for them.
    pub fn check(&self, trusted: &[Verifier]) -> Result<(&[u8], SignedCheckpoint), ProofError> {
        let checkpoint = SignedCheckpoint::open(&self.note, trusted)?;
        if self.leads_to(&checkpoint) { Ok((&self.event, checkpoint)) } else { Err(ProofError::NotIncluded) }
    }

    fn leads_to(&self, checkpoint: &SignedCheckpoint) -> bool {
        let root = tree::root_from_path(leaf_hash(&self.event), self.index, checkpoint.size, &self.path);
        let is_in_place = |event: Envelope<'_>| event.seq == self.index && event.log == checkpoint.log;
        root == Some(checkpoint.root) && Envelope::parse(&self.event).is_ok_and(is_in_place)
    }
}

impl fmt::Display for Proof {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{FIRST_LINE}\nextra {}\nindex {}", STANDARD.encode(&self.event), self.index)?;
        self.path.iter().try_for_each(|hash| writeln!(f, "{}", encode_hash(hash)))?;
        write!(f, "\n{}", self.note)
    }
}

impl FromStr for Proof {
    type Err = ProofError;

    fn from_str(text: &str) -> Result<Self, ProofError> {
        let parse = || {
            // Mail and editors change white space, and a proof's own is known.
            let mut lines = text.lines().map(str::trim).filter(|line| !line.is_empty()).peekable();
            lines.next_if_eq(&FIRST_LINE)?;
            let event = STANDARD.decode(lines.next()?.strip_prefix("extra ")?).ok()?;
            let index = lines.next()?.strip_prefix("index ")?.parse().ok()?;
            let next_hash = || decode_hash(lines.next_if(|line| decode_hash(line).is_some())?);
            let path = std::iter::from_fn(next_hash).collect();
            Some(Self { event, index, path, note: note::from_lines(lines) })
        };
        parse().ok_or(ProofError::Malformed)
    }
}

/// Builds a proof from one log's events, given in order from event 0 or from any checkpoint up to the event.
pub struct Prover {
    seq: u64,
    /// The events before `seq`.
    before: Tree,
    event: Option<Vec<u8>>,
    later: Vec<Hash>,
    /// The checkpoint to prove it under, if not the first after it.
    under: Option<SignedCheckpoint>,
}

impl Prover {
    pub fn new(seq: u64) -> Self {
        Self { seq, before: Tree::default(), event: None, later: Vec::new(), under: None }
    }

    /// Proves the event under the checkpoint in `note`. The proof comes with the last event that this covers.
    pub fn under(seq: u64, note: &str) -> Result<Self, ProofError> {
        Ok(Self { under: Some(SignedCheckpoint::read_unverified(note)?), ..Self::new(seq) })
    }

    /// Gives the proof once `line` is a checkpoint that covers the event.
    pub fn push(&mut self, line: &[u8]) -> Result<Option<Proof>, ProofError> {
        let envelope = Envelope::parse(line).map_err(|_| ProofError::Damaged)?;
        let checkpoint = envelope.is_checkpoint().then(|| read_checkpoint(line)).transpose()?;
        match (&self.event, checkpoint) {
            (Some(_), Some((checkpoint, _))) if self.under.is_none() => {
                return self.prove(&checkpoint).map(Some);
            }
            (Some(_), _) => self.later.push(leaf_hash(line)),
            (None, _) if envelope.seq > self.seq => return Err(ProofError::NoSuchEvent(self.seq)),
            (None, checkpoint) => {
                if let Some((_, tree)) = checkpoint {
                    self.before = tree;
                }
                if envelope.seq == self.seq {
                    self.event = Some(line.to_vec());
                } else {
                    self.before.push(leaf_hash(line));
                }
            }
        }
        let reached = self.under.as_ref().filter(|checkpoint| checkpoint.size == envelope.seq + 1);
        reached.map(|checkpoint| self.prove(checkpoint)).transpose()
    }

    fn prove(&self, checkpoint: &SignedCheckpoint) -> Result<Proof, ProofError> {
        let event = self.event.clone().ok_or(ProofError::NotCovered(self.seq))?;
        let path = self.before.path_of_next(&self.later);
        let proof = Proof { event, index: self.seq, path, note: checkpoint.note.clone() };
        if proof.leads_to(checkpoint) { Ok(proof) } else { Err(ProofError::Damaged) }
    }
}

fn read_checkpoint(line: &[u8]) -> Result<(SignedCheckpoint, Tree), ProofError> {
    let event = Event::parse(line).map_err(|_| ProofError::Damaged)?;
    SignedCheckpoint::read_event_unverified(&event).map_err(|_| ProofError::Damaged)
}
