//! Reads the newest segment, and works out how much of it this node really wrote.
//!
//! Two things vouch for bytes on the disk. A checkpoint's signature covers every event before it. A write's MAC
//! covers the log's name and its whole tree at the end of that write, so the newest MAC that holds authenticates
//! every event up to it, and a write cannot be moved to another place or log. Checksums vouch for nothing.

use std::sync::Arc;

use jiff::Timestamp;
use keytrail_event::{Body, Draft, Envelope, Event, SeqRange, Stamp};

use crate::checkpoint::SignedCheckpoint;
use crate::log::Head;
use crate::note::{self, Signer, Verifier};
use crate::recovery::OpenError;
use crate::segment::{self, FORMAT_VERSION, Frame, Segment, Trailer, UNAUTHENTICATED_VERSION};
use crate::tail::{BROKEN_LINK, Role, Tail};
use crate::tree::{Link, Tree, leaf_hash};
use crate::upgrade::Legacy;

/// Who may have written this log.
pub(crate) struct Keys<'a> {
    pub(crate) verifiers: &'a [Verifier],
    pub(crate) signers: &'a [Arc<Signer>],
    pub(crate) legacy: Legacy,
}

/// The segment's bytes are, in order: authentic writes, other whole writes, and an unfinished one.
pub(crate) struct Scan {
    /// The end of the authentic writes. `None` if there are none, and the log has never been signed.
    pub(crate) kept: Option<Kept>,
    /// The end of the whole writes.
    pub(crate) intact_bytes: usize,
}

pub(crate) struct Kept {
    pub(crate) head: Head,
    pub(crate) version: u32,
    pub(crate) last_frame_start: usize,
    /// The segment ends with a stop event and a checkpoint.
    pub(crate) stopped: bool,
    /// Events of format 1 that were taken on trust.
    pub(crate) on_trust: Option<SeqRange>,
}

type Write<'a> = (Frame<'a>, Trailer<'a>);

pub(crate) fn scan(
    segment: Segment,
    text: &[u8],
    keys: &Keys<'_>,
    now: Timestamp,
) -> Result<Scan, OpenError> {
    let damaged = |what: String| OpenError::Damaged(format!("in {}, {what}", segment.name()));
    let (version, name) = match segment::read_header(text) {
        Some((version, _)) if version > FORMAT_VERSION => return Err(OpenError::TooNew(version)),
        Some(header @ (UNAUTHENTICATED_VERSION.., _)) => header,
        _ => return Err(damaged("the header is missing".into())),
    };
    let writes = whole_writes(segment, text).map_err(damaged)?;
    let intact_bytes = writes.iter().map(|(frame, _)| frame.bytes.len()).sum();
    let start = Replay::new(segment, name, keys.verifiers, now);
    let all = start.clone().over(&writes).map_err(damaged)?;
    let signed_size = all.check_last_checkpoint().map_err(damaged)?;

    let is_legacy = version == UNAUTHENTICATED_VERSION;
    if writes.last().is_some_and(|write| all.vouches_for(write, keys)) {
        return Ok(Scan { kept: Some(all.into_kept(version, None)), intact_bytes });
    }
    let count = count_authentic(start.clone(), &writes, keys, signed_size).map_err(damaged)?;
    let authentic = start.over(&writes[..count]).map_err(damaged)?;
    let unsigned = SeqRange {
        first: authentic.head.tree.size().max(segment.first),
        last: all.head.tree.size().saturating_sub(1),
    };
    let has_events = all.head.tree.size() > 0;
    let kept = match keys.legacy {
        Legacy::Refuse if is_legacy && has_events => return Err(OpenError::Unauthenticated(unsigned)),
        Legacy::Accept if is_legacy && signed_size.is_some() && all.tail.objection().is_none() => {
            Some(all.into_kept(version, Some(unsigned)))
        }
        _ if count == 0 && signed_size.is_none() && is_legacy => None,
        // Trimming must never take back what was signed.
        _ if count == 0 || authentic.head.tree.size() < signed_size.unwrap_or(0) => {
            return Err(damaged("its MACs do not fit this keyring".into()));
        }
        _ => Some(authentic.into_kept(version, None)),
    };
    Ok(Scan { kept, intact_bytes })
}

/// The writes whose checksums hold. Only one that a crash tore may follow them.
fn whole_writes(segment: Segment, text: &[u8]) -> Result<Vec<Write<'_>>, String> {
    let mut writes = Vec::new();
    let mut rest = text;
    let mut next = segment.first;
    while let Some(frame) = Frame::at_start(rest) {
        let Some(trailer) = frame.intact().filter(|trailer| trailer.first == next) else { break };
        rest = &rest[frame.bytes.len()..];
        next = trailer.next;
        writes.push((frame, trailer));
    }
    // The first frame is synced before the file gets its name, so it cannot be torn.
    if writes.is_empty() || Frame::at_start(rest).is_some_and(|frame| !frame.is_torn(rest)) {
        let end = text.len() - rest.len();
        return Err(format!("the events from {next} on (byte {end}) are not as they were written"));
    }
    Ok(writes)
}

fn count_authentic<'a>(
    mut replay: Replay<'a>,
    writes: &[Write<'a>],
    keys: &Keys<'_>,
    signed_size: Option<u64>,
) -> Result<usize, String> {
    let mut count = 0;
    for (number, write) in (1..).zip(writes) {
        replay.push(write)?;
        if signed_size.is_some_and(|size| write.1.next <= size) || replay.vouches_for(write, keys) {
            count = number;
        }
    }
    Ok(count)
}

/// The log as far as some writes take it. Nothing in it is believed yet.
#[derive(Clone)]
struct Replay<'a> {
    head: Head,
    verifiers: &'a [Verifier],
    last_frame_start: usize,
    /// The line, and the tree that it should sign.
    last_checkpoint: Option<(&'a [u8], Tree)>,
    /// The last event that is not a checkpoint was a stop.
    stopped: bool,
    /// The last event is the checkpoint of a clean stop, byte for byte.
    is_closed: bool,
    tail: Tail,
}

impl<'a> Replay<'a> {
    fn new(segment: Segment, name: &str, verifiers: &'a [Verifier], now: Timestamp) -> Self {
        let head = Head {
            name: name.to_owned(),
            tree: Tree::default(),
            prev: None,
            last_time: Timestamp::MIN,
            segment,
            segment_length: 0,
            segment_since: now,
            uncovered: 0,
            checkpoint: None,
        };
        Self {
            head,
            verifiers,
            last_frame_start: 0,
            last_checkpoint: None,
            stopped: false,
            is_closed: false,
            tail: Tail::default(),
        }
    }

    fn over(mut self, writes: &[Write<'a>]) -> Result<Self, String> {
        writes.iter().try_for_each(|write| self.push(write)).map(|()| self)
    }

    fn push(&mut self, (frame, trailer): &Write<'a>) -> Result<(), String> {
        for (seq, line) in (trailer.first..).zip(segment::events(frame.lines)) {
            self.push_event(seq, line)?;
        }
        if self.head.tree.size() != trailer.next {
            return Err(format!("the events end at {}, not at {}", self.head.tree.size(), trailer.next));
        }
        self.last_frame_start = self.head.segment_length as usize;
        self.head.segment_length += frame.bytes.len() as u64;
        Ok(())
    }

    fn push_event(&mut self, seq: u64, line: &'a [u8]) -> Result<(), String> {
        let event = Envelope::parse(line).ok().filter(|it| it.seq == seq && it.log == self.head.name);
        let event = event.ok_or_else(|| format!("event {seq} is not in its place"))?;
        let time = event.timestamp().map_err(|error| format!("event {seq} is unreadable: {error}"))?;
        if seq == self.head.segment.first {
            self.head.segment_since = time;
            if seq > 0 {
                self.head.tree = self.open(line, seq)?;
            }
        }

        self.is_closed = false;
        if event.is_checkpoint() {
            self.is_closed = self.stopped && self.head.uncovered > 0 && self.is_closing_checkpoint(line);
            let signed_time = self.head.prev.map(|_| self.head.last_time.as_microsecond());
            self.tail = Tail::after(signed_time, self.stopped);
            self.last_checkpoint = Some((line, self.head.tree.clone()));
            self.head.uncovered = 0;
        } else {
            let role = Role::of(&event);
            self.tail.push(time.as_microsecond(), role);
            self.stopped = role == Role::Stop;
            self.head.uncovered += 1;
        }
        if self.head.prev.is_some_and(|link| link.as_str() != event.prev) {
            self.tail.object(BROKEN_LINK);
        }
        let leaf = leaf_hash(line);
        self.head.tree.push(leaf);
        self.head.prev = Some(Link::to(&leaf));
        self.head.last_time = time;
        Ok(())
    }

    /// A signature does not cover the line that holds it. But the checkpoint of a clean stop has the stop's own
    /// time, so signed events decide every byte of its line, and it needs no MAC.
    fn is_closing_checkpoint(&self, line: &[u8]) -> bool {
        let Ok(Body::Checkpoint(checkpoint)) = Event::parse(line).map(|event| event.body) else {
            return false;
        };
        if !note::split(&checkpoint.note).is_ok_and(|(_, signatures)| signatures.lines().count() == 1) {
            return false;
        }
        let Head { name, tree, last_time, prev, .. } = &self.head;
        let stamp =
            Stamp { log: name, seq: tree.size(), time: *last_time, prev: prev.as_ref().map(Link::as_str) };
        let mut expected = Vec::new();
        Draft::new(checkpoint.into()).inspect(|draft| draft.stamp(stamp, &mut expected));
        expected == line
    }

    /// Whether every event so far is authentic, given that `last` ends them and the last checkpoint is valid.
    fn vouches_for(&self, (_, last): &Write<'_>, keys: &Keys<'_>) -> bool {
        let is_its_mac =
            |mac| keys.signers.iter().any(|key| key.is_write_mac(&self.head.name, &self.head.tree, mac));
        last.mac.is_some_and(is_its_mac) || (self.is_closed && self.check_last_checkpoint().is_ok())
    }

    /// Holds the events to the last checkpoint, and gives its size.
    fn check_last_checkpoint(&self) -> Result<Option<u64>, String> {
        let Some((line, tree)) = &self.last_checkpoint else { return Ok(None) };
        if self.open(line, tree.size())? != *tree {
            return Err(format!(
                "the events before checkpoint {} are not the ones that were signed",
                tree.size()
            ));
        }
        Ok(Some(tree.size()))
    }

    fn open(&self, line: &[u8], seq: u64) -> Result<Tree, String> {
        let event = Event::parse(line).map_err(|error| format!("checkpoint {seq} is unreadable: {error}"))?;
        SignedCheckpoint::open_event(&event, self.verifiers)
            .map(|(_, tree)| tree)
            .map_err(|error| format!("checkpoint {seq} does not fit this keyring: {error}"))
    }

    fn into_kept(mut self, version: u32, on_trust: Option<SeqRange>) -> Kept {
        self.head.checkpoint = self.last_checkpoint.map(|(line, _)| line.into());
        let stopped = self.stopped && self.head.uncovered == 0;
        Kept { head: self.head, version, last_frame_start: self.last_frame_start, stopped, on_trust }
    }
}
