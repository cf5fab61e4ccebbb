//! What happens to a segment once the writer has moved on: compression, and in the end retention.

use std::io::{self, Read};

use jiff::Timestamp;
use keytrail_event::{Envelope, Event};

use crate::checkpoint::SignedCheckpoint;
use crate::disk::Disk;
use crate::note::Verifier;
use crate::segment::{self, Segment};
use crate::tree::leaf_hash;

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
    if !unpacks_to(&packed, &text)? {
        return Err(io::Error::other(format!("{} did not survive compression", plain.name())));
    }
    // A crash between these two leaves both forms, and the work is done again.
    disk.publish(&compressed.name(), &packed)?;
    disk.remove(&plain.name())?;
    Ok(true)
}

/// A piece at a time, as a second copy of a segment would be a fifth of a node's memory.
fn unpacks_to(packed: &[u8], text: &[u8]) -> io::Result<bool> {
    let (mut decoder, mut piece) = (zstd::Decoder::with_buffer(packed)?, vec![0; 1 << 16]);
    let mut rest = Some(text);
    while let (Some(expected), length @ 1..) = (rest, decoder.read(&mut piece)?) {
        rest = expected.strip_prefix(&piece[..length]);
    }
    Ok(rest.is_some_and(<[u8]>::is_empty))
}

/// Where the log would begin without the segments that ended before `cutoff` and hold only events before
/// `relayed`. `None` if there are none.
///
/// The node signs that these events expired, which then explains their absence to every verifier. So their
/// times are believed only if each segment hashes to the signed checkpoint that begins the next.
pub(crate) fn expired_before(
    disk: &impl Disk,
    log: &str,
    verifiers: &[Verifier],
    cutoff: Timestamp,
    relayed: u64,
) -> io::Result<Option<u64>> {
    let read = |segment: Segment| segment.unpack(&disk.read(&segment.name())?[..]);
    let signed_start = |segment: Segment, text: &[u8]| {
        let event = Event::parse(segment::events(text).next()?).ok()?;
        let (checkpoint, tree) = SignedCheckpoint::open_event(&event, verifiers).ok()?;
        (checkpoint.log == log && checkpoint.size == segment.first).then_some(tree)
    };
    let mut new_start = None;
    for pair in Segment::among(&disk.list()?).windows(2).take(MAX_SEGMENTS_PER_PRUNING) {
        let (old, successor) = (pair[0], pair[1]);
        if !old.compressed || successor.first > relayed {
            break;
        }
        // Every event counts, not just the last, as the clock may have stepped back.
        let text = read(old)?;
        let is_old =
            |line| Envelope::parse(line).and_then(|it| it.timestamp()).is_ok_and(|time| time < cutoff);
        if !segment::events(&text).all(is_old) {
            break;
        }
        let mut tree = signed_start(old, &text).unwrap_or_default();
        segment::events(&text).for_each(|line| tree.push(leaf_hash(line)));
        drop(text);
        if signed_start(successor, &read(successor)?) != Some(tree) {
            let why = format!(
                "{} does not lead to the checkpoint of the next segment; run `keytrail log verify`, and move it \
                 aside as evidence",
                old.name()
            );
            return if new_start.is_some() { Ok(new_start) } else { Err(io::Error::other(why)) };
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_same_bytes_pass_for_a_good_archive() {
        let text = b"event\n".repeat(30_000);
        let packed = zstd::bulk::compress(&text, COMPRESSION_LEVEL).unwrap();
        let (longer, changed) = ([&text[..], b"x"].concat(), [&text[..text.len() - 1], b"x"].concat());
        let verdicts = [&text[..], &text[..text.len() - 1], &longer, &changed]
            .map(|it| unpacks_to(&packed, it).unwrap());
        assert_eq!(verdicts, [true, false, false, false]);
    }
}
