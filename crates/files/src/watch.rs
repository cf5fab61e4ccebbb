//! Notices that files have changed, by polling.

use std::os::unix::fs::MetadataExt;
use std::path::Path;

/// The identity, change time and size of each file, or `None` for one that is missing.
type Stamp = Vec<Option<(u64, i64, i64, u64)>>;

/// What some files looked like. The default takes whatever it first finds for a change.
#[derive(Debug, Default)]
pub struct Watch {
    reported: Stamp,
    last_seen: Stamp,
}

impl Watch {
    /// Takes the files as they are now for unchanged.
    pub fn from_now<'a>(files: impl IntoIterator<Item = &'a Path>) -> Self {
        let stamp = stamp(files);
        Self { reported: stamp.clone(), last_seen: stamp }
    }

    /// True once for each change. The files must look the same twice running, so that one that is half written
    /// is not read.
    pub fn has_changed<'a>(&mut self, files: impl IntoIterator<Item = &'a Path>) -> bool {
        let stamp = stamp(files);
        let is_new = stamp == self.last_seen && stamp != self.reported;
        if is_new {
            self.reported.clone_from(&stamp);
        }
        self.last_seen = stamp;
        is_new
    }

    /// Whether the last poll found no change under way.
    pub fn is_settled(&self) -> bool {
        self.reported == self.last_seen
    }
}

fn stamp<'a>(files: impl IntoIterator<Item = &'a Path>) -> Stamp {
    // The change time, as tools that copy a file often keep its modification time.
    let of = |path: &Path| path.metadata().ok().map(|it| (it.ino(), it.ctime(), it.ctime_nsec(), it.len()));
    files.into_iter().map(of).collect()
}
