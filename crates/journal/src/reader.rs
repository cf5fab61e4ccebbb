//! Reads a journal folder, also while its writer appends, compresses and prunes.

use std::fs::File;
use std::io::{self, ErrorKind, Seek, SeekFrom};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use keytrail_event::{Envelope, Event};

use crate::checkpoint::SignedCheckpoint;
use crate::disk::{self, Disk, Folder};
use crate::handle::Shared;
use crate::note::Verifier;
use crate::segment::{self, FORMAT_VERSION, Frame, Segment};

/// Enough for a frame's checksum and part of its MAC.
const OVERLAP_BYTES: usize = 32;

/// Gives the durable events of a journal in order, one write's worth at a time. It holds one segment in memory.
pub struct Reader {
    dir: PathBuf,
    /// Events before this one are passed over.
    from: u64,
    /// The `seq` that the next frame should start with.
    position: u64,
    /// The writer, if it is in this process and so can say what is durable.
    writer: Option<Arc<Shared>>,
    /// Reading ends with the first look at this segment.
    last_segment: Option<u64>,
    log: Option<String>,
    current: Option<OpenSegment>,
}

struct OpenSegment {
    segment: Segment,
    file: File,
    /// The segment from byte `offset` on.
    text: Vec<u8>,
    offset: u64,
    consumed: usize,
    /// The writer has moved on, so what is not a whole frame is damage and not a write in progress.
    sealed: bool,
}

/// A frame of the open segment that has something to give.
struct Found {
    lines: Range<usize>,
    /// Where the frame ends in the segment's text.
    end: usize,
    /// `None` if it is damaged.
    seqs: Option<Range<u64>>,
}

/// The events of one write.
pub struct Batch<'a> {
    /// The `seq` of the first of [`Self::events`]. It is above the one asked for if events are missing.
    pub first: u64,
    /// The `seq` to go on from.
    pub next: u64,
    /// The bytes have changed since they were written. They are given as found, as evidence.
    pub damaged: bool,
    lines: &'a [u8],
    skip: usize,
}

impl<'a> Batch<'a> {
    /// Each event's exact bytes, with no line end.
    pub fn events(&self) -> impl Iterator<Item = &'a [u8]> + use<'a> {
        segment::events(self.lines).skip(self.skip)
    }
}

impl Reader {
    /// Reads from event `seq` on, or from the oldest that is still there. The folder need not exist yet.
    pub fn new(dir: &Path, seq: u64) -> Self {
        Self {
            dir: dir.to_owned(),
            from: seq,
            position: 0,
            writer: None,
            last_segment: None,
            log: None,
            current: None,
        }
    }

    /// Reads from the start of the segment that holds `seq`, which is event 0 or a checkpoint.
    pub fn from_segment_of(dir: &Path, seq: u64) -> io::Result<Self> {
        let start = segments(dir)?.iter().map(|segment| segment.first).rfind(|&first| first <= seq);
        Ok(Self::new(dir, start.unwrap_or(0)))
    }

    /// Makes the reader come to an end, soon after the events that exist now, however busy the writer is.
    pub fn until_now(self) -> io::Result<Self> {
        let last_segment = Some(segments(&self.dir)?.last().map_or(0, |segment| segment.first));
        Ok(Self { last_segment, ..self })
    }

    pub(crate) fn following_writer(self, writer: &Arc<Shared>) -> Self {
        Self { writer: Some(Arc::clone(writer)), ..self }
    }

    /// The name of the log in `dir`, or `None` if there is none yet.
    pub fn log_name(dir: &Path) -> io::Result<Option<String>> {
        let mut newest = Self::new(dir, u64::MAX);
        newest.locate()?;
        Ok(newest.log)
    }

    /// The newest checkpoint in `dir` that one of `trusted` signed. Only the newest segment is read.
    pub fn newest_checkpoint(dir: &Path, trusted: &[Verifier]) -> io::Result<Option<SignedCheckpoint>> {
        let mut reader = Self::from_segment_of(dir, u64::MAX)?.until_now()?;
        let mut events = Vec::new();
        while let Some(batch) = reader.next_batch()? {
            let is_checkpoint = |line: &&[u8]| Envelope::parse(line).is_ok_and(|event| event.is_checkpoint());
            events.extend(batch.events().filter(is_checkpoint).flat_map(Event::parse));
        }
        let newest = events.iter().rev().find_map(|event| SignedCheckpoint::open_event(event, trusted).ok());
        Ok(newest.map(|(checkpoint, _)| checkpoint))
    }

    /// `None` at the end of what is durable; a later call may give more.
    ///
    /// After an `InvalidData` error, which names an unreadable segment, reading goes on with the next one.
    /// If the folder comes to hold another log, or loses events that were given, calls fail with `InvalidInput`.
    pub fn next_batch(&mut self) -> io::Result<Option<Batch<'_>>> {
        let durable = self.writer.as_ref().map_or(u64::MAX, |writer| writer.durable());
        if durable <= self.next() {
            return Ok(None);
        }
        let Found { lines, end, seqs } = loop {
            if let Some(found) = self.find_frame() {
                break found;
            }
            let is_last =
                |open: &OpenSegment| self.last_segment.is_some_and(|last| last <= open.segment.first);
            if self.current.as_ref().is_some_and(is_last) || !(self.read_more()? || self.locate()?) {
                return Ok(None);
            }
        };
        let damaged = seqs.is_none();
        // A damaged frame's numbers may be what changed, so the next intact frame sets the position.
        let seqs = seqs.unwrap_or(self.next()..self.next());
        let Some(open) = self.current.as_mut().filter(|_| seqs.end <= durable) else { return Ok(None) };
        open.consumed = end;
        if !damaged {
            self.position = seqs.end;
        }
        let first = self.from.max(seqs.start);
        let (lines, skip) = (&open.text[lines], (first - seqs.start) as usize);
        Ok(Some(Batch { first, next: seqs.end, damaged, lines, skip }))
    }

    /// What follows the last batch and is not a whole frame: a write in progress, or one that a crash tore.
    pub fn unfinished(&self) -> &[u8] {
        self.current.as_ref().map_or(&[], |open| &open.text[open.consumed..])
    }

    fn next(&self) -> u64 {
        self.from.max(self.position)
    }

    /// Passes over the frames before `from`, and gives the next without consuming it.
    fn find_frame(&mut self) -> Option<Found> {
        let open = self.current.as_mut()?;
        loop {
            let (start, rest) = (open.consumed, &open.text[open.consumed..]);
            let Some(frame) = Frame::at_start(rest) else {
                let end = open.text.len();
                return (open.sealed && start < end).then_some(Found { lines: start..end, end, seqs: None });
            };
            let (lines, end) = (start..start + frame.lines.len(), start + frame.bytes.len());
            let is_before_from =
                self.position < self.from && frame.trailer.is_some_and(|it| it.next <= self.from);
            match frame.intact().filter(|it| it.first >= self.position) {
                Some(it) if is_before_from || segment::events(frame.lines).next().is_none() => {
                    self.position = it.next
                }
                Some(it) => return Some(Found { lines, end, seqs: Some(it.first..it.next) }),
                // Recovery will trim a torn write and give its numbers to other events.
                None if !open.sealed && frame.is_torn(rest) => return None,
                None if is_before_from => {}
                None => return Some(Found { lines, end, seqs: None }),
            }
            open.consumed = end;
        }
    }

    /// Whether the open segment has more than was read, or other bytes in place of an unfinished write.
    fn read_more(&mut self) -> io::Result<bool> {
        let Some(open) = self.current.as_mut().filter(|open| !open.sealed && !open.segment.compressed) else {
            return Ok(false);
        };
        // The end of the last frame is read again, which shows whether the file was cut back beneath us.
        let overlap = if self.writer.is_some() { 0 } else { open.consumed.min(OVERLAP_BYTES) };
        let known = &open.text[open.consumed - overlap..];
        let offset = open.file.seek(SeekFrom::Start(open.offset + (open.consumed - overlap) as u64))?;
        let fresh = segment::read_bounded(&open.file)?;
        if fresh == known {
            return Ok(false);
        }
        if !fresh.starts_with(&known[..overlap]) {
            let message = format!("{} no longer holds events that were read from it", open.segment.name());
            return Err(io::Error::new(ErrorKind::InvalidInput, message));
        }
        if self.writer.is_none() {
            make_durable(&open.file)?;
        }
        (open.text, open.offset, open.consumed) = (fresh, offset, overlap);
        Ok(true)
    }

    /// Opens the segment to go on with. Returns whether there is anything new to look at.
    fn locate(&mut self) -> io::Result<bool> {
        // A segment can be compressed or pruned between the listing and the opening.
        for _ in 0..3 {
            let listed = segments(&self.dir)?;
            // The writer may have added to the open segment and left it since we last looked.
            if self.read_more()? {
                return Ok(true);
            }
            let Some(segment) = self.choose(&listed) else { return Ok(false) };
            if self.current.as_mut().is_some_and(|open| open.seal_before(segment)) {
                return Ok(true);
            }
            let mut options = if self.writer.is_some() { disk::no_links() } else { File::options() };
            match options.read(true).open(self.dir.join(segment.name())) {
                Ok(file) => return self.enter(segment, file).map(|()| true),
                Err(error) if error.kind() == ErrorKind::NotFound => {}
                Err(error) => return Err(error),
            }
        }
        Err(io::Error::other("its segments keep disappearing"))
    }

    /// The open segment's successor or, if its file was replaced before we had all of it, the new file.
    fn choose(&self, listed: &[Segment]) -> Option<Segment> {
        let holding_next = listed.iter().rfind(|segment| segment.first <= self.next());
        let Some(open) = &self.current else { return holding_next.or(listed.first()).copied() };
        let is_replaced = || !disk::is_at(&open.file, &self.dir.join(open.segment.name()));
        let replacement = holding_next.filter(|it| it.first <= open.segment.first && is_replaced());
        replacement.or_else(|| listed.iter().find(|segment| segment.first > open.segment.first)).copied()
    }

    fn enter(&mut self, segment: Segment, file: File) -> io::Result<()> {
        let text = segment.unpack(&file);
        if !segment.compressed && self.writer.is_none() {
            make_durable(&file)?;
        }
        let header = text.as_deref().ok().and_then(segment::read_header);
        match header {
            Some((version, _)) if version > FORMAT_VERSION => {
                let message = format!("{} is from a later release of Keytrail; upgrade", segment.name());
                return Err(io::Error::new(ErrorKind::Unsupported, message));
            }
            Some((_, log)) if self.log.get_or_insert_with(|| log.to_owned()) != log => {
                let message = format!("{} belongs to another log than the segments before", segment.name());
                return Err(io::Error::new(ErrorKind::InvalidInput, message));
            }
            _ => {}
        }
        let (text, error) = text.map_or_else(|error| (Vec::new(), Some(error)), |text| (text, None));
        if self.current.as_ref().is_some_and(|open| segment.first <= open.segment.first) {
            (self.from, self.position) = (self.next(), 0);
        }
        self.position = self.position.max(segment.first);
        self.current = Some(OpenSegment { segment, file, text, offset: 0, consumed: 0, sealed: false });
        error.map_or(Ok(()), |error| {
            Err(io::Error::new(ErrorKind::InvalidData, format!("{} is unreadable: {error}", segment.name())))
        })
    }
}

impl OpenSegment {
    /// Returns whether bytes are left that must be given before going on to `next`.
    fn seal_before(&mut self, next: Segment) -> bool {
        self.sealed = next.first > self.segment.first;
        let has_rest = self.sealed && self.consumed < self.text.len();
        if has_rest && !self.text.ends_with(b"\n") {
            self.text.push(b'\n');
        }
        has_rest
    }
}

fn segments(dir: &Path) -> io::Result<Vec<Segment>> {
    match Folder::unlocked(dir).list() {
        Ok(names) => Ok(Segment::among(&names)),
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(Vec::new()),
        Err(error) => Err(error),
    }
}

/// Another process's write can be read before it is synced. Syncing it here means that we never pass on an
/// event that a power cut could take back.
fn make_durable(file: &File) -> io::Result<()> {
    match file.sync_data() {
        // A copy on read-only media.
        Err(error) if matches!(error.kind(), ErrorKind::InvalidInput | ErrorKind::ReadOnlyFilesystem) => {
            Ok(())
        }
        result => result,
    }
}
