//! What an investigation asks of one finding or one event.

use jiff::{SignedDuration, Timestamp};
use keytrail_event::Body;
use keytrail_journal::{Proof, SignedCheckpoint};

use super::{Filter, Reading};
use crate::actions::is_auditors_log;
use crate::error::{Error, Result};
use crate::{Auditor, Case, Period, Triage, TriageState};

/// Verdicts are in no index by finding, so only this many are looked through.
const MAX_VERDICTS_SEARCHED: u64 = 2000;
const WITHHELD: &str =
    "This finding reaches outside the period that may be shown, so its numbers are withheld.";

impl Auditor {
    /// Proves a stored event afresh, and checks the proof against the keys that are trusted now.
    pub fn vouch(&self, reading: &Reading, log: &str, seq: u64) -> Result<Option<(Proof, SignedCheckpoint)>> {
        let Some(proof) = reading.proof(log, seq)? else { return Ok(None) };
        let (_, checkpoint) = proof
            .check(self.trust(&reading.store)?.keys_for(log))
            .map_err(|error| Error::Store(format!("the event has no valid proof: {error}")))?;
        Ok(Some((proof, checkpoint)))
    }
}

impl Reading {
    /// The verdicts on a finding, newest first.
    pub fn verdicts(&self, case: &Case) -> Result<Vec<(TriageState, Triage)>> {
        let Some(latest) = &case.triage else { return Ok(Vec::new()) };
        let end = latest.time.checked_add(SignedDuration::from_micros(1)).unwrap_or(Timestamp::MAX);
        let types = vec!["finding.triaged".into()];
        let filter = Filter { period: Period { end, ..Period::default() }, types, ..Filter::default() };
        let mut verdicts = Vec::new();
        self.each(&filter, MAX_VERDICTS_SEARCHED, |event| {
            if let Body::FindingTriaged(it) = event.body
                && it.finding == case.finding.id
                && is_auditors_log(&event.log)
            {
                let state = it.state.parse().unwrap_or(TriageState::Open);
                verdicts.push((state, Triage { operator: it.operator, time: event.time, note: it.note }));
            }
            Ok(())
        })?;
        Ok(verdicts)
    }

    /// Takes from a finding what it tells of events outside a narrowed view. That it exists is not hidden,
    /// or the view would look calmer than its period was.
    pub(crate) fn confine(&self, mut case: Case) -> Result<Case> {
        let (scope, finding) = (self.scope.start..self.scope.end, &mut case.finding);
        case.triage.take_if(|triage| !scope.contains(&triage.time));
        if scope.contains(&finding.first_seen) && scope.contains(&finding.last_seen) {
            return Ok(case);
        }
        let (mut evidence, mut times) = (Vec::new(), vec![finding.time]);
        for place in std::mem::take(&mut finding.evidence) {
            if let Some(event) = self.event(&place.log, place.seq)? {
                evidence.push(place);
                times.push(event.time);
            }
        }
        times.sort();
        (finding.first_seen, finding.last_seen) = (times[0], times[times.len() - 1]);
        (finding.summary, finding.usual) = (WITHHELD.into(), None);
        (finding.count, finding.evidence) = (evidence.len() as u64, evidence);
        Ok(case)
    }
}
