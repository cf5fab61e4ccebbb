//! Keytrail's durable, append-only Merkle log: commit, read, checkpoint, prove and verify.
//!
//! Three words are kept apart. An event is *durable* once it is synced to this node's disk, *covered* once a
//! signed checkpoint includes it, and *relayed* once another system has acknowledged a copy.

mod archive;
mod checkpoint;
mod disk;
mod handle;
mod log;
mod mac;
mod note;
mod proof;
mod reader;
mod recovery;
mod replay;
mod reserve;
mod scan;
mod segment;
#[cfg(test)]
mod simulation;
#[doc(hidden)]
pub mod stepped;
mod stretch;
mod tail;
mod tree;
mod upgrade;
pub mod verify;
pub mod witness;
mod writer;

pub use checkpoint::{CheckpointError, SignedCheckpoint};
pub use handle::{CommitError, Durable, Journal, Options, Position, Record, Status};
pub use note::{NoteError, Signer, Verifier};
pub use proof::{Proof, ProofError, Prover};
pub use reader::{Batch, Reader};
pub use recovery::OpenError;
pub use replay::Replayed;
pub use stretch::{Candidate, authenticate};
pub use tail::implausible_tail;
pub use tree::{Hash, Link, Tree, leaf_hash};
pub use upgrade::{Legacy, UpgradeMarker};
