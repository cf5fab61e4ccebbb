//! Verifies a whole trail as a stream, with nothing but the public key.
//!
//! The trail may mix several logs and repeat events, as a Kafka topic does. The verdict depends on which records
//! there are and not on which came first, so a forgery cannot displace an event, and a resend mends a gap.

mod all_logs;
mod entry;
mod history;
mod kept;
mod one_log;
mod report;
mod sorted;

use std::io;
use std::ops::Range;
use std::sync::mpsc::{self, SyncSender};
use std::thread::{self, JoinHandle};

use self::all_logs::TrailCheck;
pub use self::report::{Fault, LogReport, Problem, Report};
use crate::checkpoint::SignedCheckpoint;
use crate::note::Verifier;
use crate::tree::{Hash, leaf_hash};

const RECORDS_PER_CHUNK: usize = 256;
/// Enough to keep the checking thread busy while the caller unpacks a segment.
const MAX_WAITING_CHUNKS: usize = 16;

/// The caller's thread reads and hashes; another parses and sorts, and judges at the end.
pub struct Verification {
    chunk: Chunk,
    chunks: SyncSender<Chunk>,
    checker: JoinHandle<Report>,
}

#[derive(Default)]
struct Chunk {
    bytes: Vec<u8>,
    items: Vec<Item>,
}

enum Item {
    Record { line: u64, bytes: Range<usize>, leaf: Hash },
    Unreadable(String),
}

impl Verification {
    /// `kept` are checkpoints that someone saved earlier. The trail must still agree with each of them.
    pub fn new(trusted: Vec<Verifier>, kept: Vec<SignedCheckpoint>) -> Self {
        Self::with_witnessed(trusted, kept, Vec::new())
    }

    /// The trail must also agree with each of `witnessed` that does not lie before its start.
    pub fn with_witnessed(
        trusted: Vec<Verifier>,
        kept: Vec<SignedCheckpoint>,
        witnessed: Vec<SignedCheckpoint>,
    ) -> Self {
        let (chunks, received) = mpsc::sync_channel::<Chunk>(MAX_WAITING_CHUNKS);
        let mut check = TrailCheck::new(trusted, &kept, &witnessed);
        let checker = thread::spawn(move || {
            let read = received.iter().try_for_each(|chunk| chunk.give_to(&mut check));
            read.and_then(|()| check.finish()).unwrap_or_else(|error| match error.raw_os_error() {
                Some(_) => Report::broken_off(format!("its temporary file failed ({error}); set TMPDIR")),
                None => Report::broken_off(error.to_string()),
            })
        });
        Self { chunk: Chunk::default(), chunks, checker }
    }

    /// Takes the next record. `line` names it in the report if it is not an event.
    pub fn push(&mut self, line: u64, record: &[u8]) {
        let start = self.chunk.bytes.len();
        self.chunk.bytes.extend_from_slice(record);
        self.add(Item::Record { line, bytes: start..start + record.len(), leaf: leaf_hash(record) });
    }

    /// Reports input that could not be read as events. It fails the verification.
    pub fn unreadable(&mut self, what: String) {
        self.add(Item::Unreadable(what));
    }

    pub fn finish(mut self) -> Report {
        self.hand_over();
        drop(self.chunks);
        self.checker.join().unwrap_or_else(|_| Report::broken_off("it met an internal error".into()))
    }

    fn add(&mut self, item: Item) {
        self.chunk.items.push(item);
        if self.chunk.items.len() == RECORDS_PER_CHUNK {
            self.hand_over();
        }
    }

    fn hand_over(&mut self) {
        // If the checker has ended, its report says why.
        let _ = self.chunks.send(std::mem::take(&mut self.chunk));
    }
}

impl Chunk {
    fn give_to(self, check: &mut TrailCheck) -> io::Result<()> {
        for item in self.items {
            match item {
                Item::Record { line, bytes, leaf } => check.push(line, &self.bytes[bytes], leaf)?,
                Item::Unreadable(what) => check.report.add_unreadable(what),
            }
        }
        Ok(())
    }
}
