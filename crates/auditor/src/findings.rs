//! Stored findings, and the verdicts that people give on them.

use jiff::Timestamp;
use keytrail_detect::{Finding, Severity};
use keytrail_event::{FindingTriaged, clip};
use serde::Serialize;

use crate::error::{Error, Result};
use crate::store::{Conditions, Row, Store, values};
use crate::{Auditor, Period, Reading, clock, outbox};

const MAX_NOTE_BYTES: usize = 2000;
const JOINED: &str = "findings LEFT JOIN triage ON triage.finding = findings.id";
/// A resolved finding is open again as soon as its incident goes on, and a dismissed one once it has news.
const STATE: &str = "CASE WHEN triage.state = 'resolved' AND findings.last_time > triage.time \
    OR triage.state IN ('resolved', 'false_positive') AND findings.revision > triage.revision THEN 'open' \
    ELSE COALESCE(triage.state, 'open') END";

codes! {
    pub enum TriageState {
        Open = "open",
        Acknowledged = "acknowledged",
        Resolved = "resolved",
        FalsePositive = "false_positive",
    }
}

/// A finding, and where it stands.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Case {
    #[serde(flatten)]
    pub finding: Finding,
    pub state: TriageState,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub triage: Option<Triage>,
}

/// The latest verdict. All of them are events of type `finding.triaged`.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Triage {
    pub operator: String,
    pub time: Timestamp,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub note: Option<String>,
}

#[derive(Clone, Debug, Default)]
pub struct CaseFilter {
    /// Findings that went on during any of it.
    pub period: Period,
    pub state: Option<TriageState>,
    pub min_severity: Option<Severity>,
    pub email: Option<String>,
}

/// What it asks for, in words for the record.
impl std::fmt::Display for CaseFilter {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let (state, severity) =
            (self.state.map(TriageState::as_str), self.min_severity.map(Severity::as_str));
        crate::words::query(
            f,
            &[("state", state), ("severity", severity), ("user", self.email.as_deref())],
            &self.period,
        )
    }
}

impl Reading {
    /// Newest first.
    pub fn cases(&self, filter: &CaseFilter, skip: usize, limit: usize) -> Result<Vec<Case>> {
        let conditions = self.case_conditions(filter);
        let cases = select(&self.store, conditions, skip, limit.min(crate::read::MAX_PAGE))?;
        if cases.is_empty() {
            self.check_unmatched_cases(filter)?;
        }
        cases.into_iter().map(|case| self.confine(case)).collect()
    }

    pub fn case(&self, id: &str) -> Result<Option<Case>> {
        let mut conditions = self.case_conditions(&CaseFilter::default());
        conditions.equal("findings.id", Some(id.to_owned()));
        select(&self.store, conditions, 0, 1)?.pop().map(|case| self.confine(case)).transpose()
    }

    /// How many findings there are of each state and severity, the most severe first.
    pub fn count_cases(&self, filter: &CaseFilter) -> Result<Vec<(TriageState, Severity, u64)>> {
        let conditions = self.case_conditions(filter);
        let sql = format!(
            "SELECT {STATE}, severity, COUNT(*) FROM {JOINED} WHERE {} GROUP BY 1, 2 ORDER BY 2 DESC, 1",
            conditions.sql()
        );
        self.store.rows(&sql, &conditions.params, |row| {
            let severity =
                Severity::ALL.get(row.get::<u64>(1)? as usize).copied().unwrap_or(Severity::Critical);
            Ok((read_state(row, 0)?, severity, row.get(2)?))
        })
    }

    fn case_conditions(&self, filter: &CaseFilter) -> Conditions<'static> {
        let (times, mut conditions) = (self.times(&filter.period), Conditions::default());
        // A finding from before a narrowed view tells of events outside it.
        let earliest = self.times(&Period::default()).start;
        conditions
            .and(
                "findings.time >= ? AND findings.time < ? AND last_time >= ?",
                values![earliest, times.end, times.start],
            )
            .and("severity >= ?", values![filter.min_severity.map_or(0, |severity| severity as i64)])
            .equal(STATE, filter.state.map(TriageState::as_str))
            .equal("email", filter.email.as_ref().map(|email| keytrail_event::names::unwrap_address(email)));
        conditions
    }
}

impl Auditor {
    /// Puts a verdict on record in the auditor's own journal. [`TriageState::Open`] takes one back.
    pub fn triage(&self, operator: &str, id: &str, state: TriageState, note: Option<&str>) -> Result<()> {
        let store = self.connect()?;
        store.refuse_if_rebuilding()?;
        let Some(revision) =
            store.value::<u64>("SELECT revision FROM findings WHERE id = ?1", &values![id])?
        else {
            let id = clip(id, 100);
            return Err(Error::Request(format!(
                "there is no finding {id:?}; `keytrail auditor findings` lists them"
            )));
        };
        if note.is_some_and(|note| note.len() > MAX_NOTE_BYTES) {
            return Err(Error::Request(format!("a note may have {MAX_NOTE_BYTES} bytes; shorten it")));
        }
        let note = note.map(str::trim).filter(|note| !note.is_empty()).map(str::to_owned);
        self.record(FindingTriaged {
            operator: clip(operator, 320),
            finding: id.into(),
            state: state.to_string(),
            note,
            revision: revision.try_into().ok(),
        })?;
        self.take_in_actions(&store)
    }
}

/// Stores a finding, unless a later form of it is there, and queues its revision for delivery.
pub(crate) fn save(store: &Store, finding: &Finding, subject: Option<&str>) -> Result<()> {
    let json = serde_json::to_string(finding).map_err(|error| Error::Store(error.to_string()))?;
    let row = values![
        &*finding.id,
        i64::from(finding.revision),
        finding.count,
        &*finding.rule,
        finding.severity as i64,
        finding.time.as_microsecond(),
        finding.last_seen.as_microsecond(),
        finding.email.as_deref(),
        subject,
        clock::now(),
        &*json,
    ];
    let into =
        "findings (id, revision, count, rule, severity, time, last_time, email, subject, updated, json)";
    let if_later = "ON CONFLICT (id) DO UPDATE SET revision = excluded.revision, count = excluded.count, \
        rule = excluded.rule, severity = excluded.severity, last_time = excluded.last_time, email = excluded.email, \
        updated = excluded.updated, json = excluded.json \
        WHERE (excluded.revision, excluded.last_time) >= (findings.revision, findings.last_time)";
    store.insert(into, [row], if_later)?;
    if outbox::add(store, finding, &json)? {
        tracing::info!(id = finding.id, rule = finding.rule, severity = %finding.severity, summary = ?finding.summary, "finding");
    }
    Ok(())
}

/// The integrity finding about `subject` that changed since `updated` and that nobody has judged.
pub(crate) fn still_open(store: &Store, subject: &str, updated: i64) -> Result<Option<Finding>> {
    let mut conditions = Conditions::default();
    conditions.and("subject = ? AND updated >= ?", values![subject, updated]).equal(STATE, Some("open"));
    Ok(select(store, conditions, 0, 1)?.pop().map(|case| case.finding))
}

/// Whether somebody has resolved or dismissed the latest finding about `subject`.
pub(crate) fn is_settled(store: &Store, subject: &str) -> Result<bool> {
    is_latest_closed(store, "subject", subject)
}

pub(crate) fn is_closed(store: &Store, id: &str) -> Result<bool> {
    is_latest_closed(store, "findings.id", id)
}

fn is_latest_closed(store: &Store, column: &str, value: &str) -> Result<bool> {
    let mut conditions = Conditions::default();
    conditions.equal(column, Some(value));
    let latest = select(store, conditions, 0, 1)?.pop();
    Ok(latest.is_some_and(|case| matches!(case.state, TriageState::Resolved | TriageState::FalsePositive)))
}

fn select(store: &Store, mut conditions: Conditions<'_>, skip: usize, limit: usize) -> Result<Vec<Case>> {
    let next = conditions.params.len() + 1;
    let sql = format!(
        "SELECT json, {STATE}, operator, triage.time, note FROM {JOINED} WHERE {} \
         ORDER BY findings.time DESC, findings.id LIMIT ?{next} OFFSET ?{}",
        conditions.sql(),
        next + 1
    );
    conditions.params.extend(values![limit, skip]);
    store.rows(&sql, &conditions.params, |row| {
        let finding =
            serde_json::from_str(&row.get::<String>(0)?).map_err(|_| Error::corrupt("a finding"))?;
        let triage = match row.get(2)? {
            Some(operator) => {
                Some(Triage { operator, time: clock::timestamp(row.get(3)?), note: row.get(4)? })
            }
            None => None,
        };
        Ok(Case { finding, state: read_state(row, 1)?, triage })
    })
}

/// A state from a later release closes nothing.
fn read_state(row: &dyn Row, column: usize) -> Result<TriageState> {
    Ok(row.get::<String>(column)?.parse().unwrap_or(TriageState::Open))
}
