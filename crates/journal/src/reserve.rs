//! Keeps room on the disk for operators' orders, so that a full disk stops requests and not `block` or `lockdown`.
//!
//! The room is allocated past the end of the segment in use, where no other process can take it and no reader
//! sees it. A file system that cannot do that gets only the margin of free space.

use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use keytrail_event::{Body, OperatorCall, Outcome};
use rustix::io::Errno;

use crate::log::Head;

/// Enough for some two thousand orders. A small disk gives a sixteenth of its size.
const RESERVE_BYTES: u64 = 4 << 20;

/// How much room there is, and so how much an event needs. Less room sorts first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Room {
    /// For orders, and for what the node says about itself.
    LastOfReserve,
    /// For listing the controls too, which a dashboard may do all day.
    Reserve,
    #[default]
    Plenty,
}

impl Room {
    pub(crate) fn needed_by(event: &Body) -> Self {
        match event {
            Body::Decision(_) | Body::MigrationRequested(_) => Self::Plenty,
            Body::AdminCall(call) | Body::OperatorCall(OperatorCall { call, .. }) => match call.outcome {
                Outcome::Allowed if call.action == "list" => Self::Reserve,
                Outcome::Allowed => Self::LastOfReserve,
                _ => Self::Plenty,
            },
            _ => Self::LastOfReserve,
        }
    }
}

#[derive(Default)]
pub(crate) struct Reserve {
    /// The segment's first event, and the offset up to which it is allocated.
    segment: u64,
    allocated: u64,
    size: u64,
}

impl Reserve {
    /// Whether `bytes` can be written, and leave the reserve whole, with no call to the file system.
    pub(crate) fn covers(&self, head: &Head, bytes: u64) -> bool {
        self.segment == head.segment.first && head.segment_length + bytes + self.size < self.allocated
    }

    /// Allocates room for `bytes` and the reserve after them. A disk that `was_full` has to show that it has
    /// room to spare, or service would come and go with each smaller write.
    pub(crate) fn extend(&mut self, dir: &Path, head: &Head, bytes: u64, was_full: bool) -> Room {
        // Any other trouble is for the write itself to find and report.
        let Some((mut free, size)) = measure(dir) else { return Room::Plenty };
        let (path, end) = (dir.join(head.segment.name()), head.segment_length);
        if self.segment != head.segment.first || self.allocated.saturating_sub(end) <= size / 2 {
            // What an earlier run left, and as much more as can be had, even of a disk that is nearly full.
            let left = allocated_past(&path, end).min(size);
            let most = size.min(left + free);
            let held = if most > left && allocate(&path, end, most) { most } else { left };
            *self = Self { segment: head.segment.first, allocated: end + held, size };
            free -= held - left;
        }
        // A quarter more than is needed, so that most writes need no call.
        let wanted = bytes + size + size / 4;
        let held = self.allocated.saturating_sub(end);
        // For the node's other files, and the next segment's reserve.
        let margin = if was_full { 2 * size } else { size };
        if size == 0 || (free >= wanted.saturating_sub(held) + margin && allocate(&path, end, wanted)) {
            self.allocated = end + wanted.max(held);
            return Room::Plenty;
        }
        if held > size / 2 { Room::Reserve } else { Room::LastOfReserve }
    }
}

/// Whether a new segment could have a reserve. Until then the log stays in the one that has it.
pub(crate) fn allows_new_segment(dir: &Path) -> bool {
    measure(dir).is_none_or(|(free, size)| free >= size)
}

/// The free bytes of the file system, and the size of a reserve on it.
fn measure(dir: &Path) -> Option<(u64, u64)> {
    let stats = rustix::fs::statvfs(dir).ok()?;
    let bytes = |blocks: u64| blocks.saturating_mul(stats.f_frsize);
    Some((bytes(stats.f_bavail), RESERVE_BYTES.min(bytes(stats.f_blocks) / 16)))
}

/// How many bytes the file holds on the disk beyond `end`.
fn allocated_past(path: &Path, end: u64) -> u64 {
    const BLOCK_BYTES: u64 = 512;
    std::fs::symlink_metadata(path).map_or(0, |file| (file.blocks() * BLOCK_BYTES).saturating_sub(end))
}

/// Returns false only if there is no room.
fn allocate(path: &Path, offset: u64, length: u64) -> bool {
    let errno = allocate_past_end(path, offset, length).err().as_ref().and_then(Errno::from_io_error);
    !matches!(errno, Some(Errno::NOSPC | Errno::DQUOT))
}

#[cfg(target_os = "linux")]
fn allocate_past_end(path: &Path, offset: u64, length: u64) -> io::Result<()> {
    let file = crate::disk::no_links().write(true).open(path)?;
    Ok(rustix::fs::fallocate(file, rustix::fs::FallocateFlags::KEEP_SIZE, offset, length)?)
}

#[cfg(not(target_os = "linux"))]
fn allocate_past_end(_: &Path, _: u64, _: u64) -> io::Result<()> {
    Err(io::ErrorKind::Unsupported.into())
}
