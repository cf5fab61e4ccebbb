//! Outside witnesses, as C2SP defines them: cosignatures, quorums, consistency proofs and offline evidence.
//!
//! A witness cosigns a log's checkpoint only if it extends the last one that it cosigned, so even the holder of the
//! log's key cannot get two histories cosigned. Witnesses cosign the auditor's log, and that log records the
//! nodes' checkpoints.

mod consistency;
mod cosignature;
mod evidence;
mod proof;
mod quorum;

pub use consistency::add_checkpoint_request;
pub use cosignature::{Cosignature, WitnessKey};
pub use evidence::{Evidence, Witnessed, write_evidence};
pub use proof::WitnessedProof;
pub use quorum::Quorum;

/// Why something is not witnessed, with the next step where there is one.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct WitnessError(String);

impl WitnessError {
    fn new(why: impl Into<String>) -> Self {
        Self(why.into())
    }
}
