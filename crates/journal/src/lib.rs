//! Keytrail's durable, append-only Merkle log: commit, read, checkpoint, prove and verify.
//!
//! Three words are kept apart. An event is *durable* once it is synced to this node's disk, *covered* once a
//! signed checkpoint includes it, and *relayed* once another system has acknowledged a copy.

mod archive;
mod checkpoint;
mod disk;
mod handle;
mod log;
mod note;
mod proof;
mod reader;
mod recovery;
mod segment;
#[cfg(test)]
mod simulation;
mod stretch;
mod tree;
pub mod verify;
mod writer;

pub use checkpoint::{CheckpointError, SignedCheckpoint};
pub use handle::{CommitError, Durable, Journal, Options, Position, Record, Status};
pub use note::{NoteError, Signer, Verifier};
pub use proof::{Proof, ProofError, Prover};
pub use reader::{Batch, Reader};
pub use recovery::OpenError;
pub use stretch::{Candidate, authenticate};
pub use tree::{Hash, Link, Tree, leaf_hash};
