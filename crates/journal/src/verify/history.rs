//! Remembers what each `seq` held, so that a harmless repeat can be told from a rival event however far apart
//! they are. The marks go to a temporary file, which keeps memory constant.

use std::io::{self, Read, Seek, SeekFrom, Write};

use tempfile::SpooledTempFile;

use crate::tree::Hash;

const MARK_BYTES: u64 = 32;
const MARKS_PER_WRITE: usize = 512;
const SPILL_AFTER_BYTES: usize = 1 << 20;

/// Half of an event's leaf hash, then half of the root that it signs (zeros if it signs none).
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Mark([u8; MARK_BYTES as usize]);

impl Mark {
    pub(super) fn new(leaf: &Hash, signed_root: Option<&Hash>) -> Self {
        let mut mark = *leaf;
        mark[16..].copy_from_slice(&signed_root.unwrap_or(&[0; 32])[..16]);
        Self(mark)
    }

    pub(super) fn same_event(&self, other: &Self) -> bool {
        self.0[..16] == other.0[..16]
    }

    pub(super) fn signs_a_root(&self) -> bool {
        self.0[16..] != [0; 16]
    }

    pub(super) fn same_root(&self, other: &Self) -> bool {
        self.0[16..] == other.0[16..]
    }
}

/// The file that all logs share.
pub(super) struct Spill(SpooledTempFile);

impl Spill {
    pub(super) fn new() -> Self {
        Self(SpooledTempFile::new(SPILL_AFTER_BYTES))
    }
}

/// One log's marks, added in rising order of `seq`.
#[derive(Default)]
pub(super) struct History {
    spilled: Vec<Run>,
    recent_first: u64,
    recent: Vec<[u8; MARK_BYTES as usize]>,
}

struct Run {
    first: u64,
    count: u64,
    offset: u64,
}

impl History {
    pub(super) fn add(&mut self, seq: u64, mark: Mark, spill: &mut Spill) -> io::Result<()> {
        if self.recent.len() == MARKS_PER_WRITE || seq != self.recent_first + self.recent.len() as u64 {
            self.spill(spill)?;
            self.recent_first = seq;
        }
        self.recent.push(mark.0);
        Ok(())
    }

    pub(super) fn get(&self, seq: u64, Spill(file): &mut Spill) -> io::Result<Option<Mark>> {
        if let Some(index) = seq.checked_sub(self.recent_first) {
            return Ok(self.recent.get(index as usize).copied().map(Mark));
        }
        let started = &self.spilled[..self.spilled.partition_point(|run| run.first <= seq)];
        let Some(run) = started.last().filter(|run| seq - run.first < run.count) else { return Ok(None) };
        let mut mark = Mark([0; MARK_BYTES as usize]);
        file.seek(SeekFrom::Start(run.offset + (seq - run.first) * MARK_BYTES))?;
        file.read_exact(&mut mark.0)?;
        Ok(Some(mark))
    }

    fn spill(&mut self, Spill(file): &mut Spill) -> io::Result<()> {
        let (first, count, offset) =
            (self.recent_first, self.recent.len() as u64, file.seek(SeekFrom::End(0))?);
        file.write_all(self.recent.as_flattened())?;
        self.recent.clear();
        match self.spilled.last_mut() {
            Some(run) if run.first + run.count == first && run.offset + run.count * MARK_BYTES == offset => {
                run.count += count;
            }
            _ => self.spilled.push(Run { first, count, offset }),
        }
        Ok(())
    }
}
