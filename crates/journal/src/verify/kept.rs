//! Checkpoints from outside the trail, which one log is held to.

use crate::checkpoint::SignedCheckpoint;
use crate::tree::Hash;

pub(super) struct Kept {
    pub(super) size: u64,
    pub(super) root: Hash,
    /// It is from the auditor's witnessed log. That lists every checkpoint since the log began, so those from
    /// before the trail's start are passed over; one that somebody kept and named never is.
    pub(super) is_witnessed: bool,
}

impl Kept {
    pub(super) fn new(checkpoint: &SignedCheckpoint, is_witnessed: bool) -> Self {
        Self { size: checkpoint.size, root: checkpoint.root, is_witnessed }
    }
}
