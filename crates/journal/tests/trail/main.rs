//! The journal through its public interface, on a real disk.

#![allow(clippy::unwrap_used, clippy::panic, reason = "helpers fail their test by panicking")]

mod forgery;
mod golden;
mod reading;
mod verifying;
mod writing;

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use keytrail_event::{Body, Decision, Event, Operation, Outcome};
use keytrail_journal::verify::{Report, Verification};
use keytrail_journal::{Journal, OpenError, Options, Reader, SignedCheckpoint, Signer};
use tempfile::TempDir;

fn signer() -> Arc<Signer> {
    Arc::new(Signer::from_seed("kacls.example.com", &[1; 32]).unwrap())
}

/// A journal's folder, with segments of a few events each unless a test says otherwise.
struct Folder {
    path: PathBuf,
    options: Options,
    _parent: TempDir,
}

impl Folder {
    fn new() -> Self {
        let (parent, mut options) = (TempDir::new().unwrap(), Options::default());
        options.segment_bytes = 2000;
        Self { path: parent.path().join("journal"), options, _parent: parent }
    }

    fn with_one_segment() -> Self {
        let mut folder = Self::new();
        folder.options = Options::default();
        folder
    }

    /// What a kill at this moment would leave.
    fn copy_of(dir: &Path) -> Self {
        let copy = Self::with_one_segment();
        fs::create_dir(&copy.path).unwrap();
        for entry in fs::read_dir(dir).unwrap().map(Result::unwrap) {
            fs::copy(entry.path(), copy.path.join(entry.file_name())).unwrap();
        }
        copy
    }

    fn try_open(&self) -> Result<Journal, OpenError> {
        Journal::open(&self.path, signer(), self.options.clone())
    }

    fn open(&self) -> Journal {
        self.try_open().unwrap()
    }

    /// Opens, records `decisions` and closes.
    fn fill(self, decisions: usize) -> Self {
        decide(&self.open(), decisions);
        self
    }

    fn files(&self, suffix: &str) -> Vec<PathBuf> {
        let mut files: Vec<_> =
            fs::read_dir(&self.path).unwrap().map(|entry| entry.unwrap().path()).collect();
        files.retain(|path| path.to_string_lossy().ends_with(suffix));
        files.sort();
        files
    }

    /// Changes the text of the newest segment.
    fn edit(&self, change: impl FnOnce(String) -> String) {
        let newest = self.files(".log").pop().unwrap();
        fs::write(&newest, change(fs::read_to_string(&newest).unwrap())).unwrap();
    }

    fn lines(&self) -> Vec<String> {
        drain(&mut Reader::new(&self.path, 0))
    }

    fn bodies(&self) -> Vec<Body> {
        self.lines().iter().map(|line| parse(line).body).collect()
    }

    fn verify(&self) -> Report {
        verify(&self.lines(), &[])
    }
}

fn decision(number: usize) -> Body {
    let mut decision = Decision::new(Operation::Unwrap);
    (decision.outcome, decision.email) = (Outcome::Allowed, Some(format!("user{number}@example.com")));
    decision.into()
}

fn decide(journal: &Journal, count: usize) -> Vec<u64> {
    (0..count).map(|number| journal.commit_blocking(decision(number)).unwrap().seq()).collect()
}

fn drain(reader: &mut Reader) -> Vec<String> {
    let mut lines = Vec::new();
    while let Some(batch) = reader.next_batch().unwrap() {
        lines.extend(batch.events().map(|event| String::from_utf8_lossy(event).into_owned()));
    }
    lines
}

fn parse(line: &str) -> Event {
    Event::parse(line.as_bytes()).unwrap()
}

fn verify(lines: &[String], kept: &[SignedCheckpoint]) -> Report {
    let mut verification = Verification::new(vec![signer().verifier().clone()], kept.to_vec());
    (1..).zip(lines).for_each(|(number, line)| verification.push(number, line.as_bytes()));
    verification.finish()
}

/// As someone would who knows the format. The lengths of the lines must not have changed.
fn mend_checksums(segment: &str) -> String {
    let (mut mended, mut frame_start) = (String::new(), 0);
    for line in segment.split_inclusive('\n') {
        mended += line;
        if line.starts_with("#commit") {
            mended.truncate(mended.len() - "00000000\n".len());
            mended += &format!("{:08x}\n", crc32fast::hash(&mended.as_bytes()[frame_start..]));
            frame_start = mended.len();
        }
    }
    mended
}
