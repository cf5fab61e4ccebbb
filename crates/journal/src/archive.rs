//! What happens to a segment once the writer has moved on: compression, and in the end retention.

use std::io;

use jiff::Timestamp;
use keytrail_event::Envelope;

use crate::disk::Disk;
use crate::segment::{self, Segment};

const COMPRESSION_LEVEL: i32 = 3;
/// Each is read before it goes, and a shutdown waits for that.
const MAX_SEGMENTS_PER_PRUNING: usize = 32;

/// Compresses the oldest plain segment before the `active` one. Returns whether there was one.
pub(crate) fn compress_one(disk: &mut impl Disk, log: &str, active: u64) -> io::Result<bool> {
    let is_due = |segment: &Segment| !segment.compressed && segment.first < active;
    let Some(plain) = Segment::among(&disk.list()?).into_iter().find(is_due) else { return Ok(false) };
    let (text, compressed) = (disk.read(&plain.name())?, Segment::compressed(plain.first));
    // The folder may have been swapped for another log's, in which this is the segment in use.
    if segment::read_header(&text).is_some_and(|(_, name)| name != log) {
        return Err(io::Error::other(format!("{} belongs to another log", plain.name())));
    }

    let mut compressor = zstd::bulk::Compressor::new(COMPRESSION_LEVEL)?;
    compressor.include_checksum(true)?;
    let packed = compressor.compress(&text)?;
    if compressed.unpack(&packed[..])? != text {
        return Err(io::Error::other(format!("{} did not survive compression", plain.name())));
    }
    // A crash between these two leaves both forms, and the work is done again.
    disk.publish(&compressed.name(), &packed)?;
    disk.remove(&plain.name())?;
    Ok(true)
}

/// Where the log would begin without the segments that ended before `cutoff` and hold only events before
/// `relayed`. `None` if there are none.
pub(crate) fn expired_before(disk: &impl Disk, cutoff: Timestamp, relayed: u64) -> io::Result<Option<u64>> {
    let mut new_start = None;
    for pair in Segment::among(&disk.list()?).windows(2).take(MAX_SEGMENTS_PER_PRUNING) {
        let (old, successor) = (pair[0], pair[1]);
        if !old.compressed || successor.first > relayed {
            break;
        }
        // Every event counts, not just the last, as the clock may have stepped back.
        let text = old.unpack(&disk.read(&old.name())?[..])?;
        let is_old =
            |line| Envelope::parse(line).and_then(|it| it.timestamp()).is_ok_and(|time| time < cutoff);
        if !segment::events(&text).all(is_old) {
            break;
        }
        new_start = Some(successor.first);
    }
    Ok(new_start)
}

/// Oldest first and one at a time, so that a crash leaves a shorter log and never one with a hole.
pub(crate) fn remove_before(disk: &mut impl Disk, new_start: u64) -> io::Result<()> {
    for segment in Segment::among(&disk.list()?).iter().take_while(|segment| segment.first < new_start) {
        disk.remove(&segment.name())?;
        disk.sync_dir()?;
    }
    Ok(())
}
