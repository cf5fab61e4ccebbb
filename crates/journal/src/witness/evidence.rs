//! The file that shows offline which checkpoints are witnessed. It is JSON Lines: a header, the cosigned
//! checkpoints of the auditor's log, and that log's events from the first on.
//!
//! All the events are there, and not a proof of one, so that no recorded checkpoint can be left out: a node's log
//! that forked or vanished shows.

use std::io::{self, Write};
use std::path::Path;

use keytrail_event::{Body, Envelope, Event};
use serde::{Deserialize, Serialize};

use super::{Cosignature, Quorum, WitnessError};
use crate::checkpoint::SignedCheckpoint;
use crate::note::Verifier;
use crate::reader::Reader;
use crate::tree::{Tree, leaf_hash};

const FORMAT: &str = "keytrail-witnessed";
const VERSION: u32 = 1;
const MAX_COSIGNED: usize = 1000;
/// Ten nodes for a year, each recorded once a minute.
const MAX_RECORDED: usize = 6_000_000;

#[derive(Serialize, Deserialize)]
struct Header {
    format: String,
    v: u32,
}

#[derive(Serialize, Deserialize)]
struct Cosigned {
    cosigned: String,
}

/// Writes the evidence for `cosigned`, which are checkpoints of the journal in `dir`.
pub fn write_evidence(dir: &Path, cosigned: &[SignedCheckpoint], out: &mut dyn Write) -> io::Result<()> {
    writeln!(out, "{}", serde_json::to_string(&Header { format: FORMAT.into(), v: VERSION })?)?;
    for checkpoint in cosigned {
        writeln!(out, "{}", serde_json::to_string(&Cosigned { cosigned: checkpoint.note.clone() })?)?;
    }
    let size = cosigned.iter().map(|checkpoint| checkpoint.size).max().unwrap_or(0);
    let mut reader = Reader::new(dir, 0).until_now()?;
    let mut tree = Tree::default();
    let mut confirmed = 0;
    while let Some(batch) = reader.next_batch()? {
        for (_, line) in (batch.first..size).zip(batch.events()) {
            out.write_all(line).and_then(|()| out.write_all(b"\n"))?;
            tree.push(leaf_hash(line));
            confirmed +=
                cosigned.iter().filter(|it| it.size == tree.size() && it.root == tree.root()).count();
        }
    }
    if confirmed < cosigned.len() {
        let why = "it is not the history that the witnesses cosigned; put the true journal back, or move this one \
            aside and register the new log";
        return Err(io::Error::new(io::ErrorKind::InvalidData, why));
    }
    Ok(())
}

/// Checks an evidence file, a line at a time.
pub struct Evidence<'a> {
    trusted: &'a [Verifier],
    quorum: &'a Quorum,
    has_header: bool,
    cosigned: Vec<SignedCheckpoint>,
    tree: Tree,
    /// With the number of the event that records each.
    recorded: Vec<(u64, SignedCheckpoint)>,
}

/// What a quorum of witnesses vouches for.
#[derive(Debug)]
#[non_exhaustive]
pub struct Witnessed {
    /// The auditor's log.
    pub origin: String,
    pub cosignatures: Vec<Cosignature>,
    /// The nodes' checkpoints that it records. Their notes are left out.
    pub checkpoints: Vec<SignedCheckpoint>,
}

impl<'a> Evidence<'a> {
    /// `trusted` holds the auditor's key.
    pub fn new(trusted: &'a [Verifier], quorum: &'a Quorum) -> Self {
        let (cosigned, recorded) = Default::default();
        Self { trusted, quorum, has_header: false, cosigned, tree: Tree::default(), recorded }
    }

    pub fn push(&mut self, line: &[u8]) -> Result<(), WitnessError> {
        if !std::mem::replace(&mut self.has_header, true) {
            return check_header(line);
        }
        if self.tree.size() == 0
            && let Ok(Cosigned { cosigned }) = serde_json::from_slice(line)
        {
            return self.push_cosigned(&cosigned);
        }
        let seq = self.tree.size();
        self.tree.push(leaf_hash(line));
        if self.cosigned.iter().any(|it| it.size == self.tree.size() && it.root != self.tree.root()) {
            return Err(WitnessError::new(
                "the events up to here are not the ones that were cosigned. Only the exact bytes verify; export it again",
            ));
        }
        if Envelope::parse(line).is_ok_and(|event| event.kind == "checkpoints.recorded") {
            let Ok(Body::CheckpointsRecorded(record)) = Event::parse(line).map(|event| event.body) else {
                return Err(WitnessError::new("its list of checkpoints is unreadable"));
            };
            record.checkpoints.iter().try_for_each(|note| self.push_recorded(seq, note))?;
        }
        Ok(())
    }

    /// Takes the largest part of the auditor's log that a quorum has cosigned.
    pub fn finish(mut self) -> Result<Witnessed, WitnessError> {
        if !self.has_header {
            return Err(WitnessError::new(
                "it is empty; `keytrail auditor witness export` prints the evidence",
            ));
        }
        self.cosigned.sort_by_key(|checkpoint| std::cmp::Reverse(checkpoint.size));
        if self.cosigned.first().is_some_and(|largest| largest.size > self.tree.size()) {
            return Err(WitnessError::new("it ends before the events that were cosigned; export it again"));
        }
        let mut cosignatures: Vec<Cosignature> = Vec::new();
        for same_size in self.cosigned.chunk_by(|a, b| a.size == b.size) {
            for cosignature in same_size.iter().flat_map(|it| self.quorum.cosignatures(&it.note)) {
                if cosignatures.iter().all(|known| known.witness != cosignature.witness) {
                    cosignatures.push(cosignature);
                }
            }
            if self.quorum.demand(&cosignatures).is_ok() {
                let SignedCheckpoint { log, size, .. } = &same_size[0];
                let covered = self.recorded.into_iter().filter(|(seq, _)| seq < size);
                let checkpoints = covered.map(|(_, checkpoint)| checkpoint).collect();
                return Ok(Witnessed { origin: log.clone(), cosignatures, checkpoints });
            }
        }
        self.quorum.demand(&cosignatures).and(Err(WitnessError::new("it holds no cosignature")))
    }

    fn push_cosigned(&mut self, note: &str) -> Result<(), WitnessError> {
        let checkpoint = SignedCheckpoint::open(note, self.trusted).map_err(|error| {
            WitnessError::new(format!(
                "the auditor's checkpoint is not valid: {error}; give its log.pub as a key too or, if you have, \
                 export the file again"
            ))
        })?;
        if self.cosigned.len() == MAX_COSIGNED || self.cosigned.iter().any(|it| it.log != checkpoint.log) {
            return Err(WitnessError::new("it has too many checkpoints, or those of several auditors"));
        }
        self.cosigned.push(checkpoint);
        Ok(())
    }

    /// The witnesses vouch for the record, so the node's own signature is not asked for: otherwise whoever hands
    /// over the nodes' keys could leave one out, and with it a log.
    fn push_recorded(&mut self, seq: u64, note: &str) -> Result<(), WitnessError> {
        if self.recorded.len() == MAX_RECORDED {
            return Err(WitnessError::new(format!("it records over {MAX_RECORDED} checkpoints")));
        }
        let checkpoint = SignedCheckpoint::read_unverified(note)
            .map_err(|_| WitnessError::new("a checkpoint that it records is unreadable"))?;
        self.recorded.push((seq, SignedCheckpoint { note: String::new(), ..checkpoint }));
        Ok(())
    }
}

fn check_header(line: &[u8]) -> Result<(), WitnessError> {
    match serde_json::from_slice::<Header>(line).ok().filter(|header| header.format == FORMAT) {
        Some(Header { v: VERSION, .. }) => Ok(()),
        Some(_) => Err(WitnessError::new("it is from a later release of Keytrail; upgrade")),
        None => Err(WitnessError::new("this is not what `keytrail auditor witness export` prints")),
    }
}
