//! The real writer, recovery and archiver with no threads and the caller's clock, for seeded tests in other
//! crates. It is not part of the stable interface.

use std::io;
use std::path::Path;
use std::sync::Arc;

use jiff::Timestamp;
use keytrail_event::{Body, Pruned};

use crate::disk::Folder;
use crate::log::Log;
use crate::{OpenError, Options, Signer, Verifier, archive, recovery};

/// Dropping it is a crash.
pub struct SteppedJournal {
    log: Log<Folder>,
    folder: Folder,
    verifiers: Vec<Verifier>,
}

impl SteppedJournal {
    pub fn open(
        dir: &Path,
        signer: Arc<Signer>,
        options: &Options,
        now: Timestamp,
    ) -> Result<Self, OpenError> {
        let verifiers = options.verifiers(&signer);
        let log = recovery::open(Folder::lock(dir)?, signer, options, now)?;
        Ok(Self { log, folder: Folder::unlocked(dir), verifiers })
    }

    pub fn name(&self) -> &str {
        &self.log.head().name
    }

    /// The number of events.
    pub fn size(&self) -> u64 {
        self.log.head().tree.size()
    }

    /// The number of events after the last checkpoint.
    pub fn uncovered(&self) -> u64 {
        self.log.head().uncovered
    }

    pub fn append(&mut self, bodies: Vec<Body>, now: Timestamp) -> io::Result<()> {
        self.log.append_bodies(bodies, now)
    }

    pub fn checkpoint(&mut self, now: Timestamp) -> io::Result<()> {
        self.log.checkpoint(now)
    }

    pub fn stop(&mut self, now: Timestamp) -> io::Result<()> {
        self.log.stop(now)
    }

    /// Compresses the sealed segments, and removes those that ended before `cutoff`.
    pub fn archive(&mut self, cutoff: Timestamp, now: Timestamp) -> io::Result<()> {
        let head = self.log.head();
        while archive::compress_one(&mut self.folder, &head.name, head.segment.first)? {}
        let expired = archive::expired_before(&self.folder, &head.name, &self.verifiers, cutoff, u64::MAX)?;
        let Some(before) = expired else { return Ok(()) };
        self.log.append_body(Pruned { before }, now)?;
        archive::remove_before(&mut self.folder, before)
    }
}
