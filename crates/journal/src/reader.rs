//! Reads a journal folder, also while its writer appends, compresses and prunes.

use std::fs::File;
use std::io::{self, ErrorKind, Seek, SeekFrom};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::disk::{self, Disk, Folder};
use crate::handle::Shared;
use crate::segment::{self, FORMAT_VERSION, Frame, Segment};

/// Gives the durable events of a journal in order, one write's worth at a time. It holds one segment in memory.
pub struct Reader {
    dir: PathBuf,
    next: u64,
    /// The writer, if it is in this process and so can say what is durable.
    writer: Option<Arc<Shared>>,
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
    /// The frames so far lie before the event that was asked for.
    began_before: bool,
}

/// A frame of the open segment that has something to give.
struct Found {
    lines: Range<usize>,
    seqs: Range<u64>,
    damaged: bool,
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
        Self { dir: dir.to_owned(), next: seq, writer: None, log: None, current: None }
    }

    /// Reads from the start of the segment that holds `seq`, which is event 0 or a checkpoint.
    pub fn from_segment_of(dir: &Path, seq: u64) -> io::Result<Self> {
        let start = segments(dir)?.iter().map(|segment| segment.first).rfind(|&first| first <= seq);
        Ok(Self::new(dir, start.unwrap_or(0)))
    }

    pub(crate) fn following(writer: Arc<Shared>, seq: u64) -> Self {
        Self { writer: Some(Arc::clone(&writer)), ..Self::new(&writer.dir, seq) }
    }

    /// The name of the log in `dir`, or `None` if there is none yet.
    pub fn log_name(dir: &Path) -> io::Result<Option<String>> {
        let mut newest = Self::new(dir, u64::MAX);
        newest.locate()?;
        Ok(newest.log)
    }

    /// `None` at the end of what is durable; a later call may give more.
    ///
    /// After an `InvalidData` error, which names an unreadable segment, reading goes on with the next one.
    /// If the folder comes to hold another log, every call fails with `InvalidInput`.
    pub fn next_batch(&mut self) -> io::Result<Option<Batch<'_>>> {
        if self.writer.as_ref().is_some_and(|writer| writer.durable() <= self.next) {
            return Ok(None);
        }
        let Found { lines, seqs, damaged } = loop {
            if let Some(found) = self.take_frame() {
                break found;
            }
            if !self.read_more()? && !self.locate()? {
                return Ok(None);
            }
        };
        let first = self.next.max(seqs.start);
        self.next = seqs.end;
        let lines = self.current.as_ref().map_or(&[][..], |open| &open.text[lines]);
        Ok(Some(Batch { first, next: seqs.end, damaged, lines, skip: (first - seqs.start) as usize }))
    }

    /// What follows the last batch and is not a whole frame: a write in progress, or one that a crash tore.
    pub fn unfinished(&self) -> &[u8] {
        self.current.as_ref().map_or(&[], |open| &open.text[open.consumed..])
    }

    fn take_frame(&mut self) -> Option<Found> {
        let open = self.current.as_mut()?;
        loop {
            let rest = &open.text[open.consumed..];
            let frame = Frame::at_start(rest)?;
            let (intact, lines) = (frame.intact(), open.consumed..open.consumed + frame.lines.len());
            // Recovery will trim a torn write and give its numbers to other events.
            if intact.is_none() && !open.segment.compressed && frame.is_torn(rest) {
                return None;
            }
            open.consumed += frame.length;
            match (intact, frame.trailer) {
                (Some(it), _) if it.next > self.next.max(it.first) => {
                    return Some(Found { lines, seqs: it.first..it.next, damaged: false });
                }
                (Some(_), _) => {}
                (None, Some(it)) if it.first < it.next && it.next <= self.next && open.began_before => {}
                // Its trailer may be what changed, so the position is left for the next intact frame to set.
                (None, _) => return Some(Found { lines, seqs: self.next..self.next, damaged: true }),
            }
            open.began_before &= intact.is_none_or(|it| it.next < self.next);
        }
    }

    /// Whether the open segment has more than was read, or other bytes in place of an unfinished write.
    fn read_more(&mut self) -> io::Result<bool> {
        let Some(open) = self.current.as_mut().filter(|open| !open.segment.compressed) else {
            return Ok(false);
        };
        let offset = open.file.seek(SeekFrom::Start(open.offset + open.consumed as u64))?;
        let fresh = segment::read_bounded(&open.file)?;
        if fresh == open.text[open.consumed..] {
            return Ok(false);
        }
        if self.writer.is_none() {
            make_durable(&open.file)?;
        }
        (open.text, open.offset, open.consumed) = (fresh, offset, 0);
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
            match File::open(self.dir.join(segment.name())) {
                Ok(file) => return self.enter(segment, file).map(|()| true),
                Err(error) if error.kind() == ErrorKind::NotFound => {}
                Err(error) => return Err(error),
            }
        }
        Err(io::Error::other("its segments keep disappearing"))
    }

    fn choose(&self, listed: &[Segment]) -> Option<Segment> {
        let holding_next = listed.iter().rfind(|segment| segment.first <= self.next).or(listed.first());
        let Some(open) = &self.current else { return holding_next.copied() };
        let successor = listed.iter().find(|segment| segment.first > open.segment.first);
        let is_replaced = || !disk::is_at(&open.file, &self.dir.join(open.segment.name()));
        successor.or_else(|| holding_next.filter(|_| is_replaced())).copied()
    }

    fn enter(&mut self, segment: Segment, file: File) -> io::Result<()> {
        let text = segment.unpack(&file);
        if !segment.compressed && self.writer.is_none() {
            make_durable(&file)?;
        }
        let header = text.as_deref().ok().and_then(segment::read_header);
        match header {
            Some((version, _)) if version != FORMAT_VERSION => {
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
        let began_before = segment.first < self.next;
        self.current = Some(OpenSegment { segment, file, text, offset: 0, consumed: 0, began_before });
        error.map_or(Ok(()), |error| {
            Err(io::Error::new(ErrorKind::InvalidData, format!("{} is unreadable: {error}", segment.name())))
        })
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
