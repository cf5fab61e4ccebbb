//! How far the node trusts files of format 1, which have no MACs.
//!
//! Whoever can write the journal's directory can make it look as if it had never been upgraded, so nothing in
//! that directory can say whether the old format is genuine. The answer is kept beside the keys instead: format 1
//! is trusted at the first start of a release with MACs, and never again.

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use keytrail_files::Visibility;

const MARKER: &str = "journal-format";
const CONTENT: &str = "2\n# While this file is here, unsigned journal data without a MAC is never trusted.\n";

/// What to do with events of format 1 that no checkpoint covers. Signed events open whatever the choice.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Legacy {
    /// This is the upgrade: take them on trust, and record that.
    Accept,
    /// It is not known whether this is the upgrade: change nothing, and let the operator decide.
    #[default]
    Refuse,
    /// The upgrade is past, so somebody else wrote them: keep them as evidence, and never sign them.
    Quarantine,
}

/// The file, beside the keys, that says that the upgrade is past.
#[derive(Clone, Debug)]
pub struct UpgradeMarker(PathBuf);

impl UpgradeMarker {
    /// The marker in the directory of `key_file`.
    pub fn beside(key_file: &Path) -> Self {
        Self(key_file.with_file_name(MARKER))
    }

    /// [`Legacy::Accept`] only if the marker is absent and can be written, so that it is given once.
    pub fn legacy(&self) -> Legacy {
        let dir = self.0.parent().filter(|dir| !dir.as_os_str().is_empty()).unwrap_or(Path::new("."));
        match self.0.symlink_metadata() {
            Ok(_) => Legacy::Quarantine,
            Err(error) if error.kind() == ErrorKind::NotFound && tempfile::tempfile_in(dir).is_ok() => {
                Legacy::Accept
            }
            Err(_) => Legacy::Refuse,
        }
    }

    /// To be called once everything of format 1 has been taken over. Read-only keys need no marker.
    pub fn set(&self) -> io::Result<()> {
        match self.legacy() {
            Legacy::Accept => keytrail_files::replace(&self.0, CONTENT.as_bytes(), Visibility::Everyone),
            _ => Ok(()),
        }
    }
}
