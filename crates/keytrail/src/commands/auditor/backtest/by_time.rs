//! Puts any number of event lines in order of time, without repeats: an external merge sort.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::fs::File;
use std::io::{self, BufRead, BufReader, BufWriter, Seek, Write};

use jiff::Timestamp;

const KEY_BYTES: usize = size_of::<u128>() + size_of::<u64>();

/// A record is a key whose bytes sort as the time and sequence number do, then the line and a line end.
type Record = Vec<u8>;

pub(super) struct ByTime {
    held: Vec<Record>,
    held_bytes: usize,
    max_bytes: usize,
    /// Sorted runs, in files that have no name.
    runs: Vec<BufReader<File>>,
}

impl ByTime {
    pub(super) fn new(max_bytes: usize) -> Self {
        Self { held: Vec::new(), held_bytes: 0, max_bytes, runs: Vec::new() }
    }

    pub(super) fn push(&mut self, time: Timestamp, seq: u64, line: &[u8]) -> io::Result<()> {
        let time = time.as_nanosecond().abs_diff(i128::MIN);
        let record = [&time.to_be_bytes()[..], &seq.to_be_bytes(), line, b"\n"].concat();
        self.held_bytes += record.len();
        self.held.push(record);
        if self.held_bytes > self.max_bytes { self.spill() } else { Ok(()) }
    }

    pub(super) fn for_each(mut self, mut visit: impl FnMut(&[u8])) -> io::Result<()> {
        let mut previous = Record::new();
        let mut emit = |record: Record| {
            if record != previous {
                visit(&record[KEY_BYTES..record.len() - 1]);
                previous = record;
            }
        };
        if self.runs.is_empty() {
            self.held.sort_unstable();
            self.held.into_iter().for_each(emit);
            return Ok(());
        }
        self.spill()?;
        let mut heads = BinaryHeap::new();
        for (index, run) in self.runs.iter_mut().enumerate() {
            heads.extend(next_record(run)?.map(|record| Reverse((record, index))));
        }
        while let Some(Reverse((record, index))) = heads.pop() {
            emit(record);
            heads.extend(next_record(&mut self.runs[index])?.map(|record| Reverse((record, index))));
        }
        Ok(())
    }

    fn spill(&mut self) -> io::Result<()> {
        self.held.sort_unstable();
        let mut run = BufWriter::new(tempfile::tempfile()?);
        self.held.drain(..).try_for_each(|record| run.write_all(&record))?;
        let mut run = run.into_inner()?;
        run.rewind()?;
        self.runs.push(BufReader::new(run));
        self.held_bytes = 0;
        Ok(())
    }
}

fn next_record(run: &mut impl BufRead) -> io::Result<Option<Record>> {
    if run.fill_buf()?.is_empty() {
        return Ok(None);
    }
    let mut record = vec![0; KEY_BYTES];
    run.read_exact(&mut record)?;
    run.read_until(b'\n', &mut record)?;
    Ok(Some(record))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lines_come_once_and_in_order_whatever_fits_in_memory() {
        let mut seconds: Vec<i64> = (-50..50).chain(0..20).collect();
        fastrand::Rng::with_seed(1).shuffle(&mut seconds);
        for max_bytes in [0, 300, usize::MAX] {
            let (mut sorted, mut lines) = (ByTime::new(max_bytes), Vec::new());
            for second in &seconds {
                // 10 is a line end, which a key may hold.
                sorted
                    .push(Timestamp::from_second(*second).unwrap(), 10, second.to_string().as_bytes())
                    .unwrap();
            }
            sorted
                .for_each(|line| lines.push(str::from_utf8(line).unwrap().parse::<i64>().unwrap()))
                .unwrap();
            assert_eq!(lines, (-50..50).collect::<Vec<_>>());
        }
    }
}
