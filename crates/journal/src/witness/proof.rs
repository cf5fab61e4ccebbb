//! A proof of one event that reaches to the witnesses. It is several `tlog-proof` files in a row: the event's
//! under a node's checkpoint, then those of the auditor's event that records this checkpoint.

use std::fmt;
use std::str::FromStr;

use keytrail_event::{Body, Event};

use super::{Cosignature, Quorum, WitnessError};
use crate::checkpoint::SignedCheckpoint;
use crate::note::Verifier;
use crate::proof::{FIRST_LINE, Proof, ProofError};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct WitnessedProof {
    pub event: Proof,
    /// Each under a cosigned checkpoint of the auditor's log. A plain proof has none.
    pub records: Vec<Proof>,
}

impl WitnessedProof {
    /// The cosignatures that vouch for the event's checkpoint, if they meet `quorum`.
    pub fn check_witnesses(
        &self,
        trusted: &[Verifier],
        quorum: &Quorum,
    ) -> Result<Vec<Cosignature>, WitnessError> {
        let invalid = |error: ProofError| WitnessError::new(error.to_string());
        let (_, checkpoint) = self.event.check(trusted).map_err(invalid)?;
        let mut cosignatures = quorum.cosignatures(&checkpoint.note);
        if self.records.is_empty() && cosignatures.is_empty() {
            return Err(WitnessError::new(
                "it has no cosignature; `keytrail auditor witness prove` makes one that has",
            ));
        }
        let mut origin = None;
        for record in &self.records {
            let (line, cosigned) = record.check(trusted).map_err(|error| {
                WitnessError::new(format!(
                    "in the auditor's part, {error}; give the auditor's log.pub as a key too"
                ))
            })?;
            if !records(line, &checkpoint) || *origin.get_or_insert(cosigned.log.clone()) != cosigned.log {
                return Err(WitnessError::new("the auditor's part does not record this event's checkpoint"));
            }
            cosignatures.extend(quorum.cosignatures(&cosigned.note));
        }
        quorum.demand(&cosignatures).map(|()| cosignatures)
    }
}

fn records(line: &[u8], checkpoint: &SignedCheckpoint) -> bool {
    let Ok(Body::CheckpointsRecorded(record)) = Event::parse(line).map(|event| event.body) else {
        return false;
    };
    let mut recorded = record.checkpoints.iter().flat_map(|note| SignedCheckpoint::read_unverified(note));
    recorded.any(|it| (&it.log, it.size, it.root) == (&checkpoint.log, checkpoint.size, checkpoint.root))
}

impl fmt::Display for WitnessedProof {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.event)?;
        self.records.iter().try_for_each(|record| write!(f, "\n{record}"))
    }
}

impl FromStr for WitnessedProof {
    type Err = ProofError;

    fn from_str(text: &str) -> Result<Self, ProofError> {
        let lines: Vec<_> = text.trim().lines().collect();
        let mut proofs =
            lines.chunk_by(|_, next| next.trim() != FIRST_LINE).map(|lines| lines.join("\n").parse());
        let event = proofs.next().ok_or(ProofError::Malformed)??;
        let records: Vec<Proof> = proofs.collect::<Result<_, _>>()?;
        // A second event would look as if it had been checked too.
        let is_record = |proof: &Proof| {
            Event::parse(proof.unchecked_event())
                .is_ok_and(|it| matches!(it.body, Body::CheckpointsRecorded(_)))
        };
        if !records.iter().all(is_record) {
            return Err(ProofError::Several);
        }
        Ok(Self { event, records })
    }
}
