//! What the nodes and the witnesses say of the trail.

use std::ops::Range;

use jiff::Timestamp;
use keytrail_journal::witness::WitnessedProof;
use serde::Serialize;

use super::Reading;
use crate::clock::{self, MINUTE, timestamp};
use crate::error::{Error, Result};
use crate::findings;
use crate::ingest::{Alarm, Log};
use crate::nodes::RELAY_GRACE;
use crate::store::{Row, values};

/// A node that the auditor asks directly.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct NodeCoverage {
    pub url: String,
    /// The log that it last named.
    pub log: Option<String>,
    /// The store holds all that the node had signed by this time. It is never after the period.
    pub confirmed: Option<Timestamp>,
    /// Why the period is not covered, if it is not.
    pub problem: Option<String>,
}

/// An outside witness.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct WitnessCoverage {
    pub name: String,
    /// It has cosigned a record of every verified event before this time. It is never after the period.
    pub up_to: Option<Timestamp>,
    /// Why it did not cosign when it was last asked, unless the period is covered all the same.
    pub problem: Option<String>,
    /// It knows another history of the auditor's log.
    pub conflict: bool,
}

impl WitnessCoverage {
    /// `cosigned`, `failing` or `fork`.
    pub fn status(&self) -> &'static str {
        match self.problem {
            _ if self.conflict => "fork",
            Some(_) => "failing",
            None => "cosigned",
        }
    }
}

impl Reading {
    pub(crate) fn node_coverage(&self, times: &Range<i64>) -> Result<Vec<NodeCoverage>> {
        let mut nodes = Vec::new();
        for url in &self.nodes {
            let sql = "SELECT log, confirmed, error FROM nodes WHERE url = ?1";
            let read =
                |row: &dyn Row| Ok((row.get(0)?, row.get::<Option<i64>>(1)?, row.get::<Option<String>>(2)?));
            let (log, confirmed, error) = self.store.row(sql, &values![&**url], read)?.unwrap_or_default();
            let is_past = confirmed.is_some_and(|time| time >= times.end);
            let is_recent = confirmed.is_some_and(|time| time >= clock::now() - MINUTE);
            let problem = match (self.lacking(url, times)?, error) {
                (Some(lacking), _) => Some(lacking),
                _ if is_past => None,
                (_, Some(error)) => Some(format!("it cannot be asked: {error}")),
                _ if is_recent => None,
                _ => Some("it has not been asked lately; is the auditor running?".into()),
            };
            let confirmed = confirmed.map(|time| timestamp(time.min(times.end)));
            nodes.push(NodeCoverage { url: url.clone(), log, confirmed, problem });
        }
        Ok(nodes)
    }

    /// Events that the node has signed, that may fall in `times`, and that should have come by now.
    fn lacking(&self, url: &str, times: &Range<i64>) -> Result<Option<String>> {
        let sql = "SELECT log, MAX(size) FROM announced WHERE url = ?1 GROUP BY log \
            HAVING MIN(first_asked) < ?2 AND MAX(last_asked) >= ?3 ORDER BY log";
        let params = values![url, clock::now() - RELAY_GRACE, times.start];
        for (name, size) in
            self.store.rows(sql, &params, |row| Ok((row.get::<String>(0)?, row.get::<u64>(1)?)))?
        {
            let log = Log::load(&self.store, &name)?;
            if log.next < size && (log.next == 0 || log.last_time < times.end) {
                return Ok(Some(format!(
                    "it has signed events {} to {} of {name}, which have not arrived",
                    log.next,
                    size - 1
                )));
            }
        }
        Ok(None)
    }

    pub(crate) fn witness_coverage(&self, times: &Range<i64>) -> Result<Vec<WitnessCoverage>> {
        let mut witnesses = Vec::new();
        for witness in &self.witnesses {
            let key = witness.to_string();
            let sql = "SELECT journal, error, conflict FROM witnesses WHERE witness = ?1 ORDER BY asked DESC";
            let read = |row: &dyn Row| {
                Ok((row.get::<String>(0)?, row.get::<Option<String>>(1)?, row.get::<bool>(2)?))
            };
            let journals = self.store.rows(sql, &values![&*key], read)?;
            let mut problem =
                journals.first().map_or(Some("it has not been asked yet".into()), |it| it.1.clone());
            let mut up_to = None;
            let mut conflict = false;
            for (age, (journal, _, has_conflict)) in journals.iter().enumerate() {
                up_to = up_to.max(self.witnessed_up_to(journal, &key)?);
                // A journal that was given up counts until somebody closes its finding.
                let subject = Alarm::WitnessConflict.subject(journal);
                if *has_conflict && (age == 0 || !findings::is_settled(&self.store, &subject)?) {
                    conflict = true;
                    problem = Some(format!("it knows another history of {journal}"));
                }
            }
            witnesses.push(WitnessCoverage {
                name: witness.name().to_owned(),
                problem: problem.filter(|_| conflict || up_to.is_none_or(|time| time < times.end)),
                up_to: up_to.map(|time| timestamp(time.min(times.end))),
                conflict,
            });
        }
        Ok(witnesses)
    }

    /// The log that is least witnessed decides. One that has ended and is witnessed to its end holds nothing back.
    fn witnessed_up_to(&self, journal: &str, key: &str) -> Result<Option<i64>> {
        let sql = "SELECT size, time FROM cosignatures WHERE journal = ?1 AND witness = ?2 ORDER BY size DESC LIMIT 1";
        let newest = self
            .store
            .row(sql, &values![journal, key], |row| Ok((row.get::<u64>(0)?, row.get::<i64>(1)?)))?;
        let Some((cosigned, mut up_to)) = newest else { return Ok(None) };
        for log in Log::all(&self.store)?.into_iter().filter(|log| !log.is_auditors() && log.next > 0) {
            let sql = "SELECT size FROM recorded WHERE journal = ?1 AND log = ?2 AND seq < ?3 ORDER BY size DESC LIMIT 1";
            let size: u64 = self.store.value(sql, &values![journal, &*log.name, cosigned])?.unwrap_or(0);
            let first_unwitnessed =
                "SELECT time FROM events WHERE log = ?1 AND seq >= ?2 ORDER BY seq LIMIT 1";
            let bound = self.store.value::<i64>(first_unwitnessed, &values![log.id, size])?;
            let may_have_more = log.is_running() && !log.silent;
            up_to = up_to.min(bound.or(may_have_more.then_some(log.last_time + 1)).unwrap_or(i64::MAX));
        }
        Ok(Some(up_to))
    }

    /// A proof of a verified event that reaches to every witness that has cosigned a record of it.
    pub fn witnessed_proof(&self, log: &str, seq: u64) -> Result<WitnessedProof> {
        if self.event(log, seq)?.is_none() {
            return Err(Error::Request(format!("{log} has no verified event {seq}")));
        }
        if crate::actions::is_auditors_log(log) {
            return Err(Error::Request(
                "an auditor's own events are in `keytrail auditor witness export`".into(),
            ));
        }
        let not_yet = || Error::NotWitnessed(format!("no witness has cosigned a record of event {seq}"));
        // The first record of the event in the journal that has the most witnesses for it.
        let sql =
            "SELECT journal, MIN(size), MIN(seq) FROM recorded WHERE log = ?1 AND size > ?2 GROUP BY journal";
        let read = |row: &dyn Row| Ok((row.get::<String>(0)?, row.get::<u64>(1)?, row.get::<u64>(2)?));
        let mut candidates = Vec::new();
        for (journal, size, record) in self.store.rows(sql, &values![log, seq], read)? {
            let sql = "SELECT note FROM cosignatures WHERE journal = ?1 AND (witness, size) IN (SELECT witness, \
                MIN(size) FROM cosignatures WHERE journal = ?1 AND size > ?2 GROUP BY witness) ORDER BY witness";
            let notes = self.store.rows(sql, &values![&*journal, record], |row| row.get::<String>(0))?;
            candidates.push((journal, size, record, notes));
        }
        let best = candidates.into_iter().filter(|it| !it.3.is_empty()).max_by_key(|it| it.3.len());
        let (journal, size, record, notes) = best.ok_or_else(not_yet)?;
        let records =
            notes.iter().map(|note| self.proof_under(&journal, record, note)).collect::<Result<_>>()?;
        let event = self.proof_under(log, seq, &self.recorded_note(&journal, record, log, size)?)?;
        Ok(WitnessedProof { event, records })
    }

    fn recorded_note(&self, journal: &str, record: u64, log: &str, size: u64) -> Result<String> {
        let notes = match self.event(journal, record)?.map(|event| event.body) {
            Some(keytrail_event::Body::CheckpointsRecorded(record)) => record.checkpoints,
            _ => Vec::new(),
        };
        let start = format!("{log}\n{size}\n");
        notes
            .into_iter()
            .find(|note| note.starts_with(&start))
            .ok_or_else(|| Error::corrupt("a recorded checkpoint"))
    }
}
