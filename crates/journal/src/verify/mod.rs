//! Verifies a whole trail as a stream, with nothing but the public key.
//!
//! The trail may mix several logs and repeat events, as a Kafka topic does. Within one log, events come in
//! order apart from repeats.

mod history;
mod one_log;
mod report;

use std::collections::BTreeMap;
use std::io;

use keytrail_event::Envelope;

pub use self::report::{Fault, LogReport, Problem, Report};
use self::{history::Spill, one_log::LogCheck};
use crate::checkpoint::SignedCheckpoint;
use crate::note::Verifier;

const MAX_LOGS: usize = 20_000;
const MAX_LISTED_UNREADABLE: usize = 20;

pub struct Verification {
    trusted: Vec<Verifier>,
    kept: Vec<SignedCheckpoint>,
    logs: BTreeMap<String, LogCheck>,
    spill: Spill,
    report: Report,
}

impl Verification {
    /// `kept` are checkpoints that someone saved earlier. The trail must still agree with each of them.
    pub fn new(trusted: Vec<Verifier>, kept: Vec<SignedCheckpoint>) -> Self {
        Self { trusted, kept, logs: BTreeMap::new(), spill: Spill::new(), report: Report::default() }
    }

    /// Takes the next record. `line` names it in the report if it is not an event.
    /// Fails only if the temporary file does.
    pub fn push(&mut self, line: u64, record: &[u8]) -> io::Result<()> {
        let envelope = match Envelope::parse(record) {
            Ok(envelope) => envelope,
            Err(error) => {
                self.unreadable(format!("line {line} is not an event: {error}"));
                return Ok(());
            }
        };
        if let Some(log) = self.logs.get_mut(&*envelope.log) {
            return log.push(&envelope, record, &self.trusted, &mut self.spill);
        }
        if self.logs.len() == MAX_LOGS {
            self.unreadable(format!("line {line} was not checked: there are more than {MAX_LOGS} logs"));
            return Ok(());
        }
        let log =
            self.logs.entry(envelope.log.to_string()).or_insert(LogCheck::new(&envelope.log, &self.kept));
        log.push(&envelope, record, &self.trusted, &mut self.spill)
    }

    /// Reports input that could not be read as events. It fails the verification.
    pub fn unreadable(&mut self, what: String) {
        self.report.unreadable_count += 1;
        if self.report.unreadable.len() < MAX_LISTED_UNREADABLE {
            self.report.unreadable.push(what);
        }
    }

    pub fn finish(mut self) -> Report {
        for kept in &self.kept {
            self.logs.entry(kept.log.clone()).or_insert_with(|| LogCheck::new(&kept.log, &self.kept));
        }
        Report { logs: self.logs.into_values().map(LogCheck::finish).collect(), ..self.report }
    }
}
