//! How far the relay has got, in a file beside the journal's segments.

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use keytrail_files::{ReadError, Visibility};
use serde::{Deserialize, Serialize};

use crate::relay::RelayError;

const VERSION: u32 = 1;
const MAX_FILE_BYTES: usize = 4096;

/// Kafka has acknowledged every event of `log` before `next`. The file may lag, which only causes repeats.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Cursor {
    v: u32,
    pub(crate) log: String,
    pub(crate) topic: String,
    /// Kept, so that the log stays in one partition, and so in order, when the topic gets more.
    pub(crate) partition: Option<i32>,
    pub(crate) next: u64,
    /// The partition's length at the last acknowledgement. The record before it is this log's, unless Kafka
    /// has lost records.
    pub(crate) end_offset: i64,
}

impl Cursor {
    pub(crate) fn at_start(log: &str, topic: &str) -> Self {
        Self { v: VERSION, log: log.into(), topic: topic.into(), partition: None, next: 0, end_offset: 0 }
    }

    /// `None` if nothing was relayed to `topic` yet.
    pub(crate) fn load(journal_dir: &Path, topic: &str) -> Result<Option<Self>, RelayError> {
        let path = path_in(journal_dir);
        let unreadable = |why: String| RelayError::Cursor { path: path.clone(), why };
        let text = match keytrail_files::read_text(&path, MAX_FILE_BYTES) {
            Ok(text) => text,
            Err(ReadError::Io { error, .. }) if error.kind() == ErrorKind::NotFound => return Ok(None),
            Err(error) => return Err(unreadable(error.to_string())),
        };
        let cursor: Self = serde_json::from_str(&text).map_err(|error| unreadable(error.to_string()))?;
        if cursor.v != VERSION {
            return Err(unreadable(format!("it has version {}, from a later release", cursor.v)));
        }
        Ok((cursor.topic == topic).then_some(cursor))
    }

    pub(crate) fn save(&self, journal_dir: &Path) -> io::Result<()> {
        let line = serde_json::to_string(self)? + "\n";
        keytrail_files::replace(&path_in(journal_dir), line.as_bytes(), Visibility::Group)
    }
}

fn path_in(journal_dir: &Path) -> PathBuf {
    journal_dir.join("relay.cursor")
}

#[cfg(test)]
mod tests {
    use super::*;

    const GOLDEN: &str = include_str!("../tests/golden/relay.cursor");

    fn load(text: &str, topic: &str) -> Result<Option<Cursor>, RelayError> {
        let dir = tempfile::tempdir().unwrap();
        std::fs::write(path_in(dir.path()), text).unwrap();
        Cursor::load(dir.path(), topic)
    }

    #[test]
    fn the_golden_file_is_read_and_written() {
        let start = Cursor::at_start("kacls.example.com/5f2c9a1e0b7d4c63", "keytrail.events");
        let cursor = Cursor { partition: Some(2), next: 41, end_offset: 97, ..start };
        assert_eq!(load(GOLDEN, "keytrail.events").unwrap().as_ref(), Some(&cursor));

        let dir = tempfile::tempdir().unwrap();
        cursor.save(dir.path()).unwrap();
        assert_eq!(std::fs::read_to_string(path_in(dir.path())).unwrap(), GOLDEN);
    }

    #[test]
    fn another_topic_starts_afresh_and_a_broken_file_is_named() {
        assert_eq!(load(GOLDEN, "another").unwrap(), None);
        for broken in [&GOLDEN[..40], &GOLDEN.replace(r#""v":1"#, r#""v":2"#)] {
            assert!(load(broken, "keytrail.events").unwrap_err().to_string().contains("relay.cursor"));
        }
    }
}
