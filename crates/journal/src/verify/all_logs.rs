//! Sorts a trail's records by log.

use std::collections::BTreeMap;
use std::io;

use keytrail_event::Envelope;

use super::history::Spill;
use super::one_log::LogCheck;
use super::report::Report;
use crate::checkpoint::SignedCheckpoint;
use crate::note::Verifier;
use crate::tree::Hash;

const MAX_LOGS: usize = 20_000;

pub(super) struct TrailCheck {
    trusted: Vec<Verifier>,
    kept: Vec<SignedCheckpoint>,
    logs: BTreeMap<String, LogCheck>,
    spill: Spill,
    pub(super) report: Report,
}

impl TrailCheck {
    pub(super) fn new(trusted: Vec<Verifier>, kept: Vec<SignedCheckpoint>) -> Self {
        Self { trusted, kept, logs: BTreeMap::new(), spill: Spill::new(), report: Report::default() }
    }

    /// Fails only if the temporary file does.
    pub(super) fn push(&mut self, line: u64, record: &[u8], leaf: Hash) -> io::Result<()> {
        let envelope = match Envelope::parse(record) {
            Ok(envelope) => envelope,
            Err(error) => {
                self.report.add_unreadable(format!("line {line} is not an event: {error}"));
                return Ok(());
            }
        };
        if let Some(log) = self.logs.get_mut(&*envelope.log) {
            return log.push(&envelope, record, leaf, &self.trusted, &mut self.spill);
        }
        if self.logs.len() == MAX_LOGS {
            self.report
                .add_unreadable(format!("line {line} was not checked: there are over {MAX_LOGS} logs"));
            return Ok(());
        }
        let log =
            self.logs.entry(envelope.log.to_string()).or_insert(LogCheck::new(&envelope.log, &self.kept));
        log.push(&envelope, record, leaf, &self.trusted, &mut self.spill)
    }

    pub(super) fn finish(mut self) -> Report {
        for kept in &self.kept {
            self.logs.entry(kept.log.clone()).or_insert_with(|| LogCheck::new(&kept.log, &self.kept));
        }
        Report { logs: self.logs.into_values().map(LogCheck::finish).collect(), ..self.report }
    }
}
