//! Sorts a trail's records by log, and then has each log judged.

use std::collections::BTreeMap;
use std::io;

use keytrail_event::Envelope;

use super::entry::Entry;
use super::kept::Kept;
use super::one_log::LogCheck;
use super::report::Report;
use super::sorted::{Runs, Spill};
use crate::checkpoint::SignedCheckpoint;
use crate::note::Verifier;
use crate::tree::Hash;

const MAX_LOGS: usize = 20_000;

pub(super) struct TrailCheck {
    trusted: Vec<Verifier>,
    kept: BTreeMap<String, Vec<Kept>>,
    logs: BTreeMap<String, Runs>,
    spill: Spill,
    pub(super) report: Report,
}

impl TrailCheck {
    pub(super) fn new(
        trusted: Vec<Verifier>,
        kept: &[SignedCheckpoint],
        witnessed: &[SignedCheckpoint],
    ) -> Self {
        let mut by_log: BTreeMap<_, Vec<_>> = BTreeMap::new();
        for (checkpoints, is_witnessed) in [(kept, false), (witnessed, true)] {
            for checkpoint in checkpoints {
                by_log.entry(checkpoint.log.clone()).or_default().push(Kept::new(checkpoint, is_witnessed));
            }
        }
        Self { trusted, kept: by_log, logs: BTreeMap::new(), spill: Spill::new(), report: Report::default() }
    }

    /// Fails only if the temporary file does.
    pub(super) fn push(&mut self, line: u64, record: &[u8], leaf: Hash) -> io::Result<()> {
        let event = match Envelope::parse(record) {
            Ok(event) => event,
            Err(error) => {
                self.report.add_unreadable(format!("line {line} is not an event: {error}"));
                return Ok(());
            }
        };
        let entry = Entry::read(&event, record, leaf, &self.trusted);
        if let Some(runs) = self.logs.get_mut(&*event.log) {
            return runs.add(event.seq, &entry, &mut self.spill);
        }
        if self.logs.len() == MAX_LOGS {
            self.report
                .add_unreadable(format!("line {line} was not checked: there are over {MAX_LOGS} logs"));
            return Ok(());
        }
        self.logs.entry(event.log.to_string()).or_default().add(event.seq, &entry, &mut self.spill)
    }

    pub(super) fn finish(mut self) -> io::Result<Report> {
        self.logs.values_mut().try_for_each(|runs| runs.flush(&mut self.spill))?;
        for (log, kept) in &self.kept {
            if kept.iter().any(|kept| !kept.is_witnessed) {
                self.logs.entry(log.clone()).or_default();
            } else if !self.logs.contains_key(log) {
                self.report.witnessed_elsewhere.push(log.clone());
            }
        }
        for (log, runs) in self.logs {
            let kept = self.kept.remove(&log).unwrap_or_default();
            let mut check = LogCheck::new(log, kept);
            runs.each(&mut self.spill, |claims| check.push(claims))?;
            self.report.logs.push(check.finish());
        }
        Ok(self.report)
    }
}
