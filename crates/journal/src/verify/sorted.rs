//! Keeps a log's entries in a temporary file, and gives them back in the order of their numbers.
//!
//! A trail is long runs of consecutive events, so only the runs are sorted, and memory stays small.

use std::io::{self, Read, Seek, SeekFrom, Write};
use std::ops::Range;

use tempfile::SpooledTempFile;

use super::entry::Entry;

const ENTRIES_PER_RUN: u64 = 256;
const SPILL_AFTER_BYTES: usize = 1 << 20;
/// Enough for 4,000 million events in order.
const MAX_RUNS: usize = 16 << 20;
const MAX_LOADED_BYTES: usize = 256 << 20;

/// The file that all logs share.
pub(super) struct Spill {
    file: SpooledTempFile,
    length: u64,
    runs: usize,
}

impl Spill {
    pub(super) fn new() -> Self {
        Self { file: SpooledTempFile::new(SPILL_AFTER_BYTES), length: 0, runs: 0 }
    }

    fn read(&mut self, bytes: &Range<u64>) -> io::Result<Vec<u8>> {
        let mut content = vec![0; (bytes.end - bytes.start) as usize];
        self.file.seek(SeekFrom::Start(bytes.start))?;
        self.file.read_exact(&mut content).map(|()| content)
    }
}

/// One log's entries, as they came.
#[derive(Default)]
pub(super) struct Runs {
    /// The numbers of each, and where it is in the file. A run that came later lies further on.
    written: Vec<(Range<u64>, Range<u64>)>,
    open: Range<u64>,
    buffer: Vec<u8>,
}

/// All the records that claim one number.
#[derive(Default)]
pub(super) struct Claims {
    pub(super) seq: u64,
    /// All different.
    pub(super) entries: Vec<Entry>,
    pub(super) repeats: u64,
    /// Where the first and the last of them came in the trail, on a scale that only orders them.
    pub(super) arrivals: (u64, u64),
}

struct LoadedRun {
    arrival: u64,
    bytes: Vec<u8>,
    consumed: usize,
}

impl Runs {
    pub(super) fn add(&mut self, seq: u64, entry: &Entry, spill: &mut Spill) -> io::Result<()> {
        if seq != self.open.end || self.open.end - self.open.start == ENTRIES_PER_RUN {
            self.flush(spill)?;
            self.open = seq..seq;
        }
        entry.encode(&mut self.buffer);
        self.open.end += 1;
        Ok(())
    }

    /// Every log must be flushed before any is read.
    pub(super) fn flush(&mut self, spill: &mut Spill) -> io::Result<()> {
        if self.buffer.is_empty() {
            return Ok(());
        }
        spill.runs += 1;
        if spill.runs > MAX_RUNS {
            return Err(io::Error::other("too many records are out of order"));
        }
        spill.file.write_all(&self.buffer)?;
        let start = spill.length;
        spill.length += self.buffer.len() as u64;
        self.written.push((self.open.clone(), start..spill.length));
        self.buffer.clear();
        Ok(())
    }

    /// Gives `visit` each number that a record claims, lowest first.
    pub(super) fn each(mut self, spill: &mut Spill, mut visit: impl FnMut(&Claims)) -> io::Result<()> {
        self.written.sort_by_key(|(seqs, _)| seqs.start);
        let mut waiting = self.written.into_iter().peekable();
        let mut loaded: Vec<LoadedRun> = Vec::new();
        let mut claims = Claims::default();
        loop {
            claims.seq = match waiting.peek() {
                _ if !loaded.is_empty() => claims.seq + 1,
                Some((seqs, _)) => seqs.start,
                None => return Ok(()),
            };
            let mut loaded_bytes: usize = loaded.iter().map(|run| run.bytes.len()).sum();
            while let Some((_, bytes)) = waiting.next_if(|(seqs, _)| seqs.start == claims.seq) {
                loaded.push(LoadedRun { arrival: bytes.start, bytes: spill.read(&bytes)?, consumed: 0 });
                loaded_bytes += (bytes.end - bytes.start) as usize;
                if loaded_bytes > MAX_LOADED_BYTES {
                    return Err(io::Error::other("too many records claim the same places"));
                }
            }
            claims.take_next(&mut loaded)?;
            loaded.retain(|run| run.consumed < run.bytes.len());
            visit(&claims);
        }
    }
}

impl Claims {
    fn take_next(&mut self, runs: &mut [LoadedRun]) -> io::Result<()> {
        self.entries.clear();
        self.arrivals = (u64::MAX, 0);
        for run in &mut *runs {
            let mut rest = &run.bytes[run.consumed..];
            self.entries.push(Entry::decode(&mut rest).ok_or(io::ErrorKind::InvalidData)?);
            run.consumed = run.bytes.len() - rest.len();
            self.arrivals = (self.arrivals.0.min(run.arrival), self.arrivals.1.max(run.arrival));
        }
        self.entries.sort_unstable_by_key(|entry| entry.leaf);
        self.entries.dedup_by_key(|entry| entry.leaf);
        self.repeats = (runs.len() - self.entries.len()) as u64;
        Ok(())
    }
}
