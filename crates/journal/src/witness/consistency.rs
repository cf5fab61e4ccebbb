//! The request that asks a witness to cosign (c2sp.org/tlog-witness).

use std::io;
use std::path::Path;

use crate::checkpoint::SignedCheckpoint;
use crate::reader::Reader;
use crate::tree::{Hash, Tree, encode_hash, leaf_hash};

/// The body of `add-checkpoint` for a witness that last cosigned `old` events of the journal in `dir`.
///
/// It fails unless the journal's events give the checkpoint's root. So if the witness rejects the proof, it has
/// cosigned another history.
pub fn add_checkpoint_request(dir: &Path, old: u64, checkpoint: &SignedCheckpoint) -> io::Result<String> {
    let proof = if old == 0 || old == checkpoint.size { Vec::new() } else { prove(dir, old, checkpoint)? };
    let proof: String = proof.iter().map(|hash| encode_hash(hash) + "\n").collect();
    Ok(format!("old {old}\n{proof}\n{}", checkpoint.note))
}

fn prove(dir: &Path, old: u64, checkpoint: &SignedCheckpoint) -> io::Result<Vec<Hash>> {
    let mut reader = Reader::from_segment_of(dir, old)?.until_now()?;
    let mut before: Option<Tree> = None;
    let mut later = Vec::new();
    while let Some(batch) = reader.next_batch()? {
        for (seq, line) in (batch.first..checkpoint.size).zip(batch.events()) {
            let before =
                before.get_or_insert_with(|| SignedCheckpoint::claimed_tree(line).unwrap_or_default());
            if seq < old {
                before.push(leaf_hash(line));
            } else {
                later.push(leaf_hash(line));
            }
        }
    }
    let before = before.unwrap_or_default();
    let mut whole = before.clone();
    later.iter().for_each(|leaf| whole.push(*leaf));
    if before.size() != old || whole.root() != checkpoint.root {
        let why =
            format!("its events from {old} on do not give its checkpoint; run `keytrail log verify` on it");
        return Err(io::Error::new(io::ErrorKind::InvalidData, why));
    }
    Ok(before.consistency_path(&later))
}
