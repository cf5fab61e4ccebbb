//! Opens a journal. Only the newest segment is read, so a start takes no longer as the log grows.
//!
//! | Found after the last intact frame | Meaning | Action |
//! |---|---|---|
//! | Nothing | A clean stop, or a crash between writes | Go on |
//! | Part of a frame, or one frame with zeroed holes | A write that was never synced, so never acknowledged | Keep a copy, trim, record |
//! | A whole frame with other content, or anything after a bad frame | Acknowledged events have changed | Refuse |
//! | Anything, before a place that the log is known to have reached | Acknowledged events are gone | Refuse |

use std::io;
use std::sync::Arc;

use jiff::Timestamp;
use keytrail_event::{Envelope, Event, Recovered, SeqRange};
use ring::rand::{SecureRandom, SystemRandom};

use crate::checkpoint::SignedCheckpoint;
use crate::disk::{Disk, STAGING_SUFFIX};
use crate::handle::Options;
use crate::log::{Head, Log};
use crate::note::{Signer, Verifier};
use crate::segment::{self, FORMAT_VERSION, Frame, Segment};
use crate::tree::{Link, Tree, leaf_hash, sha256};

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum OpenError {
    #[error("another process is writing to it; stop that one, or give each its own journal folder")]
    Locked,
    #[error(
        "it is damaged: {0}. Nothing was changed. Keep the folder as evidence and check it with `keytrail log \
         verify`; once it is moved aside, the next start begins a new log"
    )]
    Damaged(String),
    #[error("it has format version {0}, from a later release of Keytrail; upgrade")]
    TooNew(u32),
    #[error(transparent)]
    Io(#[from] io::Error),
}

pub(crate) fn open<D: Disk>(
    mut disk: D,
    signer: Arc<Signer>,
    options: &Options,
    now: Timestamp,
) -> Result<Log<D>, OpenError> {
    let names = disk.list()?;
    let (segment, text) = match Segment::among(&names).pop() {
        Some(newest) if newest.compressed => {
            return Err(OpenError::Damaged(format!("the segment after {} is missing", newest.name())));
        }
        Some(newest) => (newest, disk.read(&newest.name())?),
        None => (Segment::plain(0), create(&mut disk, &signer)?),
    };
    let trusted = [&options.former_keys[..], &[signer.verifier().clone()]].concat();
    let scan = scan(segment, &text, &trusted, now)?;
    let size = scan.head.tree.size();
    for (position, what) in [(&options.relayed, "relayed"), (&options.reached, "acknowledged")] {
        if let Some(known) = position.as_ref().filter(|it| it.log == scan.head.name && it.next > size) {
            return Err(OpenError::Damaged(format!(
                "it holds {size} events, yet {} were already {what}",
                known.next
            )));
        }
    }

    for leftover in names.iter().filter(|name| name.ends_with(STAGING_SUFFIX)) {
        // Already gone if `create` used the same name.
        let _ = disk.remove(leftover);
    }
    let (kept, tail) = text.split_at(scan.head.segment_length as usize);
    let trimmed = keep_copy(&mut disk, &names, size, tail)?;
    disk.truncate(&segment.name(), kept.len() as u64)?;
    // If the last process died after a failed sync, its last frame reads back from memory and is not on disk.
    disk.write_at(&segment.name(), scan.last_frame_start as u64, &kept[scan.last_frame_start..])?;
    disk.sync(&segment.name())?;
    disk.sync_dir()?;

    let uncovered = scan.head.uncovered;
    let mut log = Log::new(disk, signer, options.segment_bytes, scan.head);
    if !trimmed.is_empty() || !(scan.stopped || size == 0) {
        let recovered = Recovered {
            trimmed_bytes: trimmed.len() as u64,
            trimmed_sha256: (!trimmed.is_empty()).then(|| hex::encode(sha256(&[&trimmed]))),
            unsigned: (uncovered > 0).then(|| SeqRange { first: size - uncovered, last: size - 1 }),
        };
        log.append_body(recovered, now)?;
    }
    Ok(log)
}

fn create(disk: &mut impl Disk, signer: &Signer) -> io::Result<Vec<u8>> {
    let mut id = [0; 8];
    SystemRandom::new().fill(&mut id).map_err(|_| io::Error::other("the system gave no random bytes"))?;
    let mut text = segment::header(&format!("{}/{}", signer.verifier().name(), hex::encode(id)));
    segment::close_frame(&mut text, 0, 0);
    disk.publish(&Segment::plain(0).name(), &text)?;
    Ok(text)
}

/// Saves `tail` under the `seq` that will record the trim, and returns all that is saved there.
/// An earlier copy under that name means that a crash came between its trim and its record.
fn keep_copy(disk: &mut impl Disk, names: &[String], seq: u64, tail: &[u8]) -> io::Result<Vec<u8>> {
    let name = format!("{seq:020}.trimmed");
    let mut trimmed = if names.contains(&name) { disk.read(&name)? } else { Vec::new() };
    if !trimmed.ends_with(tail) {
        trimmed.extend_from_slice(tail);
    }
    if !trimmed.is_empty() {
        disk.publish(&name, &trimmed)?;
    }
    Ok(trimmed)
}

struct Scan {
    head: Head,
    last_frame_start: usize,
    /// The segment ends with a stop event and a checkpoint.
    stopped: bool,
}

fn scan(segment: Segment, text: &[u8], trusted: &[Verifier], now: Timestamp) -> Result<Scan, OpenError> {
    let damaged = |what: String| OpenError::Damaged(format!("in {}, {what}", segment.name()));
    let name = match segment::read_header(text) {
        Some((FORMAT_VERSION, name)) => name.to_owned(),
        Some((version, _)) => return Err(OpenError::TooNew(version)),
        None => return Err(damaged("the header is missing".into())),
    };
    let (mut last_frame_start, mut end, mut next) = (0, 0, segment.first);
    while let Some(frame) = Frame::at_start(&text[end..]) {
        let Some(trailer) = frame.intact().filter(|trailer| trailer.first == next) else { break };
        (last_frame_start, end, next) = (end, end + frame.bytes.len(), trailer.next);
    }
    // The first frame is synced before the file gets its name, so it cannot be torn.
    let tail = &text[end..];
    if end == 0 || Frame::at_start(tail).is_some_and(|frame| !frame.is_torn(tail)) {
        return Err(damaged(format!("the events from {next} on (byte {end}) are not as they were written")));
    }

    let mut head = Head {
        name,
        tree: Tree::default(),
        prev: None,
        last_time: Timestamp::MIN,
        segment,
        segment_length: end as u64,
        segment_since: now,
        uncovered: 0,
    };
    let stopped = replay(&mut head, &text[..end], trusted).map_err(damaged)?;
    if head.tree.size() != next {
        return Err(damaged(format!("the events end at {}, not at {next}", head.tree.size())));
    }
    Ok(Scan { head, last_frame_start, stopped })
}

/// Rebuilds the tree and holds it to the last checkpoint, so that an edit with mended checksums is not signed.
/// Returns whether the log was stopped cleanly.
fn replay(head: &mut Head, text: &[u8], trusted: &[Verifier]) -> Result<bool, String> {
    let open = |line: &[u8], seq: u64| {
        let event = Event::parse(line).map_err(|error| format!("checkpoint {seq} is unreadable: {error}"))?;
        SignedCheckpoint::open_event(&event, trusted)
            .map(|(_, tree)| tree)
            .map_err(|error| format!("checkpoint {seq} does not fit this keyring: {error}"))
    };
    let (mut last_checkpoint, mut last_other_was_stop) = (None, false);
    for (seq, line) in (head.segment.first..).zip(segment::events(text)) {
        let envelope = Envelope::parse(line).ok().filter(|it| it.seq == seq && it.log == head.name);
        let envelope = envelope.ok_or_else(|| format!("event {seq} is not in its place"))?;
        head.last_time =
            envelope.timestamp().map_err(|error| format!("event {seq} is unreadable: {error}"))?;
        if seq == head.segment.first {
            head.segment_since = head.last_time;
            if seq > 0 {
                head.tree = open(line, seq)?;
            }
        }
        if envelope.is_checkpoint() {
            (last_checkpoint, head.uncovered) = (Some((line, head.tree.clone())), 0);
        } else {
            last_other_was_stop = envelope.kind == "service.stopped";
            head.uncovered += 1;
        }
        let leaf = leaf_hash(line);
        head.tree.push(leaf);
        head.prev = Some(Link::to(&leaf));
    }
    if let Some((line, tree)) = last_checkpoint
        && open(line, tree.size())? != tree
    {
        return Err(format!(
            "the events before checkpoint {} are not the ones that were signed",
            tree.size()
        ));
    }
    Ok(last_other_was_stop && head.uncovered == 0)
}
