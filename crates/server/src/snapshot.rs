//! The file `state.json`, and whether this deployment's key made it.
//!
//! It is one JSON object. In format 2 the last member is `mac`, which covers the object as it is without that
//! member. Format 1 has no MAC.

use std::io::{self, ErrorKind};
use std::path::Path;

use keytrail_event::Control;
use keytrail_files::{ReadError, Visibility};
use keytrail_keys::Keyring;
use serde::{Deserialize, Serialize};

use crate::state::Marks;

pub(crate) const FILE: &str = "state.json";
const VERSION: u32 = 2;
const UNAUTHENTICATED_VERSION: u32 = 1;
const MAX_BYTES: usize = 1 << 30;
const MAC_PURPOSE: &str = "state snapshot";
const MAC_MEMBER: &str = r#","mac":""#;

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Snapshot {
    version: u32,
    pub(crate) log: String,
    /// The first event that may be missing from it.
    pub(crate) next: u64,
    #[serde(flatten)]
    pub(crate) marks: Marks,
    pub(crate) controls: Vec<Control>,
}

/// What is known of where a snapshot came from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Provenance {
    /// There is no file, and the snapshot is empty.
    Missing,
    Authentic,
    /// It has format 1, so anybody could have written it.
    Legacy,
    Forged,
}

impl Snapshot {
    pub(crate) fn new(log: &str, next: u64, marks: Marks, controls: Vec<Control>) -> Self {
        Self { version: VERSION, log: log.to_owned(), next, marks, controls }
    }

    pub(crate) fn read(journal_dir: &Path, ring: &Keyring) -> io::Result<(Self, Provenance)> {
        let path = journal_dir.join(FILE);
        let text = match keytrail_files::read_text(&path, MAX_BYTES) {
            Err(ReadError::Io { error, .. }) if error.kind() == ErrorKind::NotFound => {
                return Ok((Self::default(), Provenance::Missing));
            }
            text => text.map_err(io::Error::other)?,
        };
        let problem = match serde_json::from_str::<Self>(&text) {
            Ok(it) if it.version == UNAUTHENTICATED_VERSION => return Ok((it, Provenance::Legacy)),
            Ok(it) if it.version == VERSION && has_valid_mac(&text, ring) => {
                return Ok((it, Provenance::Authentic));
            }
            Ok(it) if it.version == VERSION => return Ok((it, Provenance::Forged)),
            Ok(_) => "is from a later release of Keytrail; upgrade",
            Err(_) => "is damaged; remove it, and it is rebuilt from the events that the journal still holds",
        };
        Err(io::Error::other(format!("{} {problem}", path.display())))
    }

    pub(crate) fn write(&self, journal_dir: &Path, ring: &Keyring) -> io::Result<()> {
        let signer =
            ring.checkpoint_signer().ok_or_else(|| io::Error::other("the checkpoint key is unusable"))?;
        let mut text = serde_json::to_string(self)?;
        let mac = signer.mac(MAC_PURPOSE, text.as_bytes());
        text.pop();
        text += &format!("{MAC_MEMBER}{mac}\"}}");
        keytrail_files::replace(&journal_dir.join(FILE), text.as_bytes(), Visibility::Group)
    }
}

fn has_valid_mac(text: &str, ring: &Keyring) -> bool {
    let parts = text.trim().strip_suffix("\"}").and_then(|text| text.rsplit_once(MAC_MEMBER));
    let Some((members, mac)) = parts else { return false };
    let content = format!("{members}}}");
    ring.checkpoint_signers().iter().any(|signer| signer.is_mac(MAC_PURPOSE, content.as_bytes(), mac))
}
