//! The writer's core: numbers events, hashes them and makes them durable. It has no threads and no clock.
//!
//! One rule keeps the log from forking: **bytes that were handed to the disk are never taken back.** A reader
//! may have seen them. So a failed write is kept, and repeated byte for byte until a sync succeeds. That also
//! means never trusting a second sync alone, which Linux reports as a success even if the pages were dropped.

use std::io;
use std::sync::Arc;

use jiff::{SignedDuration, Timestamp};
use keytrail_event::{Body, ClockStepped, Draft, Stamp, Stopped};

use crate::disk::Disk;
use crate::note::Signer;
use crate::segment::{self, Segment};
use crate::tree::{Link, Tree, leaf_hash};

/// Retention removes whole segments, so a quiet log must still get new ones.
const MAX_SEGMENT_AGE: SignedDuration = SignedDuration::from_hours(24);
/// Up to this, a clock that goes back is held still instead of reported.
const CLOCK_JITTER: SignedDuration = SignedDuration::from_secs(1);
const USUAL_EVENT_BYTES: usize = 1024;

pub(crate) struct Log<D> {
    disk: D,
    pub(crate) signer: Arc<Signer>,
    segment_bytes: u64,
    /// If not, a segment that is due goes on growing.
    pub(crate) may_start_segment: bool,
    head: Head,
    /// Counted in `head`, but not known to be durable.
    unfinished: Option<Write>,
}

/// Where the log ends.
#[derive(Clone)]
pub(crate) struct Head {
    pub(crate) name: String,
    pub(crate) tree: Tree,
    pub(crate) prev: Option<Link>,
    pub(crate) last_time: Timestamp,
    pub(crate) segment: Segment,
    pub(crate) segment_length: u64,
    pub(crate) segment_since: Timestamp,
    /// Events after the last checkpoint.
    pub(crate) uncovered: u64,
    /// The last checkpoint's line.
    pub(crate) checkpoint: Option<Arc<[u8]>>,
}

/// A frame for the head's segment. At offset 0 it makes the segment.
struct Write {
    offset: u64,
    frame: Vec<u8>,
}

impl<D: Disk> Log<D> {
    pub(crate) fn new(disk: D, signer: Arc<Signer>, segment_bytes: u64, head: Head) -> Self {
        Self { disk, signer, segment_bytes, may_start_segment: true, head, unfinished: None }
    }

    pub(crate) fn head(&self) -> &Head {
        &self.head
    }

    /// The first event that the folder holds.
    pub(crate) fn oldest(&self) -> io::Result<u64> {
        Ok(Segment::among(&self.disk.list()?).first().map_or(0, |segment| segment.first))
    }

    pub(crate) fn is_segment_full(&self) -> bool {
        self.head.segment_length >= self.segment_bytes
    }

    /// Makes `drafts` durable with one write and one sync, and returns the `seq` of the first.
    /// After an error, nothing more is accepted until [`Self::repair`] succeeds.
    pub(crate) fn append<'a>(
        &mut self,
        drafts: impl IntoIterator<Item = &'a Draft>,
        now: Timestamp,
    ) -> io::Result<u64> {
        self.ensure_finished()?;
        let (drafts, start) = (drafts.into_iter(), self.head.tree.size());
        let mut frame = Vec::with_capacity(drafts.size_hint().0 * USUAL_EVENT_BYTES);
        if let Some(notice) = self.clock_notice(now)? {
            self.stamp(&notice, now, &mut frame);
        }
        let first = self.head.tree.size();
        drafts.for_each(|draft| self.stamp(draft, now, &mut frame));
        if !frame.is_empty() {
            self.commit(frame, start)?;
        }
        Ok(first)
    }

    pub(crate) fn append_body(&mut self, body: impl Into<Body>, now: Timestamp) -> io::Result<u64> {
        self.append([&draft(body)?], now)
    }

    pub(crate) fn append_bodies(&mut self, bodies: Vec<Body>, now: Timestamp) -> io::Result<()> {
        self.append(&drafts(bodies)?, now).map(drop)
    }

    /// Leaves the segment as it is, and begins one with a checkpoint and `bodies`. An upgrade takes effect so.
    pub(crate) fn begin_segment(&mut self, bodies: Vec<Body>, now: Timestamp) -> io::Result<()> {
        let mut drafts = drafts(bodies)?;
        if let Some(notice) = self.clock_notice(now)? {
            drafts.insert(0, notice);
        }
        self.write_checkpoint(true, &drafts, now)
    }

    /// Signs the log. The checkpoint starts a new segment when one is due, so each segment verifies alone.
    pub(crate) fn checkpoint(&mut self, now: Timestamp) -> io::Result<()> {
        let is_old = now.duration_since(self.head.segment_since) >= MAX_SEGMENT_AGE;
        let has_events = self.head.tree.size() > self.head.segment.first;
        self.sign(self.may_start_segment && has_events && (is_old || self.is_segment_full()), now)
    }

    /// Records a clean shutdown. Both events stay in one segment, where recovery looks for them.
    pub(crate) fn stop(&mut self, now: Timestamp) -> io::Result<()> {
        self.append_body(Stopped {}, now)?;
        self.sign(false, now)
    }

    /// Fails if readers could no longer find the events.
    pub(crate) fn probe(&mut self) -> io::Result<()> {
        self.disk.confirm(&self.head.segment.name(), self.head.segment_length)
    }

    /// Tries to get back to a state in which every numbered event is durable and can be found.
    pub(crate) fn repair(&mut self) -> io::Result<()> {
        self.disk.reattach(&self.head.name)?;
        self.finish()?;
        // The failure may have been the folder's sync, after a file was put back.
        self.disk.sync_dir()?;
        self.probe()
    }

    fn sign(&mut self, starts_segment: bool, now: Timestamp) -> io::Result<()> {
        // A frame of its own, after everything that it covers is durable.
        self.append([], now)?;
        self.probe()?;
        self.write_checkpoint(starts_segment, &[], now)
    }

    fn write_checkpoint(&mut self, starts_segment: bool, then: &[Draft], now: Timestamp) -> io::Result<()> {
        let start = self.head.tree.size();
        let checkpoint = draft(self.signer.checkpoint(&self.head.name, &self.head.tree))?;
        let mut frame = Vec::new();
        if starts_segment {
            (self.head.segment, self.head.segment_length) = (Segment::plain(start), 0);
            self.head.segment_since = now;
            frame = segment::header(&self.head.name);
        }
        let line_start = frame.len();
        self.stamp(&checkpoint, now, &mut frame);
        self.head.checkpoint = Some(frame[line_start..].trim_ascii_end().into());
        self.head.uncovered = 0;
        then.iter().for_each(|draft| self.stamp(draft, now, &mut frame));
        self.commit(frame, start)
    }

    fn clock_notice(&mut self, now: Timestamp) -> io::Result<Option<Draft>> {
        let from = self.head.last_time;
        if from.duration_since(now) <= CLOCK_JITTER {
            return Ok(None);
        }
        self.head.last_time = now;
        self.head.segment_since = self.head.segment_since.min(now);
        draft(ClockStepped { from }).map(Some)
    }

    fn stamp(&mut self, draft: &Draft, now: Timestamp, frame: &mut Vec<u8>) {
        let head = &mut self.head;
        head.last_time = head.last_time.max(now);
        let (start, prev) = (frame.len(), head.prev.as_ref().map(Link::as_str));
        draft.stamp(Stamp { log: &head.name, seq: head.tree.size(), time: head.last_time, prev }, frame);
        let leaf = leaf_hash(&frame[start..]);
        frame.push(b'\n');
        head.tree.push(leaf);
        head.prev = Some(Link::to(&leaf));
        head.uncovered += 1;
    }

    fn commit(&mut self, mut frame: Vec<u8>, start: u64) -> io::Result<()> {
        let mac = self.signer.write_mac(&self.head.name, &self.head.tree);
        segment::close_frame(&mut frame, start, self.head.tree.size() - start, &mac);
        let offset = self.head.segment_length;
        self.head.segment_length += frame.len() as u64;
        self.unfinished = Some(Write { offset, frame });
        self.finish()
    }

    fn finish(&mut self) -> io::Result<()> {
        let Some(Write { offset, frame }) = &self.unfinished else { return Ok(()) };
        let name = self.head.segment.name();
        if *offset == 0 {
            self.disk.publish(&name, frame)?;
        } else {
            // Checked before as well, as writing past the end of a cut file would hide the cut.
            self.disk.confirm(&name, *offset)?;
            self.disk.write_at(&name, *offset, frame)?;
            self.disk.sync(&name)?;
        }
        self.disk.confirm(&name, self.head.segment_length)?;
        // The commit point. A crash before it leaves a frame that is whole or torn, and was never acknowledged.
        self.unfinished = None;
        Ok(())
    }

    fn ensure_finished(&self) -> io::Result<()> {
        self.unfinished.as_ref().map_or(Ok(()), |_| Err(io::Error::other("an earlier write is unfinished")))
    }
}

fn draft(body: impl Into<Body>) -> io::Result<Draft> {
    Draft::new(body.into()).ok_or_else(|| io::Error::other("the event is too long"))
}

fn drafts(bodies: Vec<Body>) -> io::Result<Vec<Draft>> {
    bodies.into_iter().map(draft).collect()
}
