//! The client's side of c2sp.org/tlog-witness.

use keytrail_journal::SignedCheckpoint;
use keytrail_journal::witness::{Cosignature, add_checkpoint_request};

use super::Witness;
use crate::error::Result;
use crate::{Auditor, calls};

const MAX_REPLY_BYTES: usize = 64 << 10;
/// One to learn the witness's size, and more in case another process moves it on meanwhile.
const MAX_TRIES: usize = 4;
const SIZE_TYPE: &str = "text/x.tlog.size";

pub(super) enum Outcome {
    Cosigned(Cosignature),
    Failed(String),
    /// It has cosigned a history that is not this journal's. The words follow the witness's name.
    Conflict(String),
}

/// Asks for a cosignature of the auditor's newest checkpoint. `old` is the size that the witness last cosigned.
pub(super) async fn add_checkpoint(
    auditor: &Auditor,
    witness: &Witness,
    old: u64,
    mut checkpoint: SignedCheckpoint,
) -> Result<(SignedCheckpoint, Outcome)> {
    let client = calls::client(&auditor.0.settings)?;
    let url = calls::below(&witness.url, "add-checkpoint");
    // After a rollback of our own, the witness says where it stands.
    let mut old = if old > checkpoint.size { 0 } else { old };
    for _ in 0..MAX_TRIES {
        let body = match add_checkpoint_request(&auditor.own_journal(), old, &checkpoint) {
            Ok(body) => body,
            Err(error) => {
                return Ok((checkpoint, Outcome::Failed(format!("in the auditor's journal, {error}"))));
            }
        };
        let reply = match client.post_text(&url, body, MAX_REPLY_BYTES).await {
            Ok(reply) => reply,
            Err(error) => return Ok((checkpoint, Outcome::Failed(error.to_string()))),
        };
        let text = String::from_utf8_lossy(&reply.body);
        let is_size = reply
            .headers
            .get("content-type")
            .is_some_and(|it| it.as_bytes().starts_with(SIZE_TYPE.as_bytes()));
        let outcome = match (reply.status, text.trim().parse::<u64>().ok().filter(|_| is_size)) {
            (200, _) => witness.key.cosignature(&format!("{}{text}", checkpoint.note)).map_or_else(
                || Outcome::Failed("its answer has no valid cosignature by the configured `key`".into()),
                Outcome::Cosigned,
            ),
            (409, Some(size)) => {
                // Read after the answer, so that it is at least what any other process of ours has sent.
                checkpoint = auditor.own_checkpoint()?.unwrap_or(checkpoint);
                if size <= checkpoint.size {
                    old = size;
                    continue;
                }
                Outcome::Conflict(format!(
                    "has cosigned {size} events, and the log has only {}",
                    checkpoint.size
                ))
            }
            (409 | 422, _) if old > 0 => {
                Outcome::Conflict(format!("has cosigned other events than the first {old}"))
            }
            (403 | 404, _) => Outcome::Failed(format!(
                "it does not know this log or its key (status {}); give its operator what `keytrail auditor \
                 witness register` prints",
                reply.status
            )),
            (status, _) => Outcome::Failed(format!("it answers with status {status}")),
        };
        return Ok((checkpoint, outcome));
    }
    Ok((
        checkpoint,
        Outcome::Failed("its size keeps changing; does another auditor use a copy of this log?".into()),
    ))
}
