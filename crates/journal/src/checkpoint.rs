//! C2SP checkpoints, and the events that carry them.

use keytrail_event::{Body, Checkpoint, Event};

use crate::note::{self, NoteError, Signer, Verifier, is_signature};
use crate::tree::{Hash, Tree, decode_hash, encode_hash};

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum CheckpointError {
    #[error(transparent)]
    Note(#[from] NoteError),
    #[error("it is not a checkpoint")]
    Malformed,
    #[error("it was signed for another log or another place in the log")]
    Misplaced,
    #[error("its frontier does not lead to the signed root")]
    BadFrontier,
    #[error("it is signed by the key of another deployment")]
    OtherDeployment,
}

/// The statement that the first `size` events of `log` have the tree hash `root`.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct SignedCheckpoint {
    pub log: String,
    pub size: u64,
    pub root: Hash,
    /// The signed note, as it was given.
    pub note: String,
}

impl SignedCheckpoint {
    /// Checks a signed note on its own.
    pub fn open(note: &str, trusted: &[Verifier]) -> Result<Self, CheckpointError> {
        let checkpoint = Self::read_unverified(note)?;
        checkpoint.check_signature(trusted).map(|()| checkpoint)
    }

    /// Checks a `log.checkpoint` event, and gives the tree of all the events before it.
    pub fn open_event(event: &Event, trusted: &[Verifier]) -> Result<(Self, Tree), CheckpointError> {
        let (checkpoint, tree) = Self::read_event_unverified(event)?;
        checkpoint.check_signature(trusted)?;
        Ok((checkpoint, tree))
    }

    /// Checks signed notes or `log.checkpoint` events that someone saved, one after the other.
    /// An error comes with its line number.
    pub fn open_list(text: &str, trusted: &[Verifier]) -> Result<Vec<Self>, (usize, CheckpointError)> {
        // Mail and editors change white space, and a checkpoint's own is known.
        let lines = (1..).zip(text.lines().map(|line| line.trim_start_matches('\u{feff}').trim()));
        let lines: Vec<_> = lines.filter(|(_, line)| !line.is_empty() && !line.starts_with('#')).collect();
        let is_event = |line: &str| line.starts_with('{');
        let checkpoints =
            lines.chunk_by(|(_, a), (_, b)| !is_event(a) && (is_signature(b) || !is_signature(a)));
        let open = |lines: &[(usize, &str)]| {
            if !is_event(lines[0].1) {
                return Self::open(&note::from_lines(lines.iter().map(|(_, line)| *line)), trusted);
            }
            let event = Event::parse(lines[0].1.as_bytes()).map_err(|_| CheckpointError::Malformed)?;
            Self::open_event(&event, trusted).map(|(checkpoint, _)| checkpoint)
        };
        checkpoints.map(|lines| open(lines).map_err(|error| (lines[0].0, error))).collect()
    }

    /// The note with only one signature line: the first by one of `trusted`.
    pub fn trimmed_note(&self, trusted: &[Verifier]) -> String {
        let (body, signatures) = note::split(&self.note).unwrap_or_default();
        let mut notes = signatures.lines().map(|line| format!("{body}\n{line}\n"));
        notes.find(|note| Self::open(note, trusted).is_ok()).unwrap_or_default()
    }

    /// A list of keys may hold several deployments', and each key speaks only for its own logs.
    fn check_signature(&self, trusted: &[Verifier]) -> Result<(), CheckpointError> {
        let own: Vec<_> = trusted.iter().filter(|key| key.may_sign(&self.log)).cloned().collect();
        match note::open(&self.note, &own) {
            Ok(_) => Ok(()),
            Err(_) if note::open(&self.note, trusted).is_ok() => Err(CheckpointError::OtherDeployment),
            Err(error) => Err(error.into()),
        }
    }

    pub(crate) fn read_unverified(note: &str) -> Result<Self, CheckpointError> {
        let mut lines = note::split(note)?.0.lines();
        let mut read = || {
            let (log, size, root) = (lines.next()?, lines.next()?, lines.next()?);
            let size = size.parse().ok().filter(|number: &u64| number.to_string() == size)?;
            Some(Self { log: log.to_owned(), size, root: decode_hash(root)?, note: note.to_owned() })
        };
        read().ok_or(CheckpointError::Malformed)
    }

    /// The tree that the first line of a segment claims to follow. That is worth nothing unless the events
    /// then lead to a tree that is known to be true, which a false frontier cannot.
    pub(crate) fn claimed_tree(line: &[u8]) -> Option<Tree> {
        Self::read_event_unverified(&Event::parse(line).ok()?).ok().map(|(_, tree)| tree)
    }

    pub(crate) fn read_event_unverified(event: &Event) -> Result<(Self, Tree), CheckpointError> {
        let Body::Checkpoint(Checkpoint { note, frontier }) = &event.body else {
            return Err(CheckpointError::Malformed);
        };
        let checkpoint = Self::read_unverified(note)?;
        if checkpoint.log != event.log || checkpoint.size != event.seq {
            return Err(CheckpointError::Misplaced);
        }
        let frontier = frontier.iter().map(|hash| decode_hash(hash)).collect::<Option<_>>();
        let tree = frontier.and_then(|frontier| Tree::from_frontier(checkpoint.size, frontier));
        let tree = tree.filter(|tree| tree.root() == checkpoint.root).ok_or(CheckpointError::BadFrontier)?;
        Ok((checkpoint, tree))
    }
}

impl Signer {
    /// Signs `tree` as the state of `log`. Every leaf of it must be durable.
    pub fn checkpoint(&self, log: &str, tree: &Tree) -> Checkpoint {
        Checkpoint {
            note: self.sign(&format!("{log}\n{}\n{}\n", tree.size(), encode_hash(&tree.root()))),
            frontier: tree.frontier().iter().map(encode_hash).collect(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::tree::tests::{tree_of, vector_leaves};

    #[test]
    fn the_vector_tree_signed_with_the_rfc_8032_test_key_gives_the_known_note() {
        let seed = hex::decode("9d61b19deffd5a60ba844af492ec2cc44449c5697b326919703bac031cae7f60").unwrap();
        let signer = Signer::from_seed("example.com/audit", &seed.try_into().unwrap()).unwrap();
        let key = "example.com/audit+57840a0c+AddamAGCsQq31Uv+08lkBzoO4XLz2qYjJa8CGmj3B1Ea";
        assert_eq!(signer.verifier().to_string(), key);

        let note = signer.checkpoint("example.com/audit", &tree_of(&vector_leaves())).note;
        let digest = "b41ff6496d04bea50bfc3b390afddb8ffb4e2d38cb1411b68b2b21aa7fa3c2ae";
        assert_eq!(hex::encode(crate::tree::sha256(&[note.as_bytes()])), digest);
        assert_eq!(SignedCheckpoint::open(&note, &[key.parse().unwrap()]).unwrap().size, 8);
    }

    #[test]
    fn the_specifications_checkpoint_parses() {
        let note = "example.com/behind-the-sofa\n20852163\nCsUYapGGPo4dkMgIAUqom/Xajj7h2fB2MPA3j2jxq2I=\n\n\
            \u{2014} example.com/behind-the-sofa \
            Az3grlgtzPICa5OS8npVmf1Myq/5IZniMp+ZJurmRDeOoRDe4URYN7u5/Zhcyv2q1gGzGku9nTo+zyWE+xeMcTOAYQ8=\n";
        assert_eq!(SignedCheckpoint::read_unverified(note).unwrap().size, 20_852_163);
        let padded = note.replace("\n2085", "\n02085");
        assert_eq!(SignedCheckpoint::read_unverified(&padded), Err(CheckpointError::Malformed));
    }
}
