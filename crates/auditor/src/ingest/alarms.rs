//! Integrity findings. They name logs and places, never people: a forged record can claim anything.

use std::collections::BTreeMap;

use keytrail_detect::{Evidence, Finding, Rule, Severity};
use keytrail_event::clip;

use crate::clock::{self, HOUR};
use crate::error::Result;
use crate::findings;
use crate::store::{State, Store, values};
use crate::words::count;

/// More of the same within this time adds to a finding that nobody has judged yet.
const SAME_INCIDENT: i64 = HOUR;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Alarm {
    Altered,
    Forged,
    Unsigned,
    Unreadable,
    /// A rebuild found that the store's own rows had changed.
    StoreChanged,
    /// A journal that is read in place no longer has an event that it had.
    RolledBack,
    Gap,
    LateStart,
    Fork,
    Foreign,
    Silence {
        since: i64,
        until: i64,
    },
}

impl Alarm {
    fn rule(self) -> Rule {
        use Severity::{Critical, High, Low, Medium};
        let (name, severity, attack, title) = match self {
            Self::Altered => ("tampering", Critical, "T1565", "Events were altered"),
            Self::Forged => ("tampering", High, "T1565", "Forged records"),
            Self::Unsigned => ("tampering", High, "T1565", "Records that no checkpoint covers"),
            Self::Unreadable => ("tampering", Medium, "T1565", "Unreadable records"),
            Self::StoreChanged => ("tampering", Critical, "T1565.001", "The auditor's store was altered"),
            Self::RolledBack => ("tampering", Critical, "T1070", "A journal was rolled back"),
            Self::Gap => ("gap", High, "T1070", "Events are missing"),
            Self::LateStart => ("gap", Low, "T1070", "The start of a log is missing"),
            Self::Fork => ("fork", Critical, "T1565", "A log has two histories"),
            Self::Foreign => ("foreign_log", High, "T1565", "A log that no trusted key signs"),
            Self::Silence { .. } => ("silence", High, "T1562.008", "A log went quiet"),
        };
        Rule { name, title, severity, attack: Some(attack) }
    }

    /// Whether all logs share one finding. Anybody can make up any number of names.
    fn is_about_any_log(self) -> bool {
        matches!(self, Self::Unreadable | Self::Foreign | Self::StoreChanged)
    }

    /// What the findings of one incident share.
    pub(crate) fn subject(self, log: &str) -> String {
        format!("{} {}", self.rule().title, if self.is_about_any_log() { "" } else { log })
    }

    /// `log` and `seq` are where it was last seen.
    fn summary(self, log: &str, seq: u64, total: u64) -> String {
        let (events, records) = (count(total, "event"), count(total, "record"));
        let mend = "`keytrail auditor import` of the node's export mends this";
        match self {
            Self::Altered => {
                format!("In {log}, the signed checkpoint does not match {events}, last from {seq}; {mend}.")
            }
            Self::Forged => {
                format!("In {log}, {records} claimed the place of a signed event, last at {seq}.")
            }
            Self::Unsigned => {
                format!("In {log}, no trusted checkpoint vouches for {records}, last at {seq}.")
            }
            Self::Unreadable => format!("The source held {records} that cannot be read as an event."),
            Self::StoreChanged => {
                format!("A rebuild could no longer verify {events} that the store had verified.")
            }
            Self::RolledBack => format!(
                "The journal of {log} no longer holds event {seq} as it was read, so it was cut or restored from a \
                 copy; move it aside, and the node begins a new log."
            ),
            Self::Gap => format!("{log} lacks {events} that its checkpoints cover, last from {seq}; {mend}."),
            Self::LateStart => format!("{log} was first seen without {events} of its start; {mend}."),
            Self::Fork => format!(
                "The key of {log} signed {} that cannot belong to the history held here, last at {seq}.",
                count(total, "checkpoint")
            ),
            Self::Foreign => {
                format!("No trusted key vouches for {records} of unknown logs, last of {:?}.", clip(log, 100))
            }
            Self::Silence { since, until } => format!(
                "{log} was quiet for at least {} after event {seq}, with no stop event{}.",
                clock::in_words(until - since),
                if total > 1 { format!(", and has been so {}", count(total, "time")) } else { String::new() }
            ),
        }
    }
}

struct Raised {
    alarm: Alarm,
    count: u64,
    evidence: Vec<Evidence>,
    last: Evidence,
}

/// The alarms of one transaction, by subject.
#[derive(Default)]
pub(crate) struct Alarms(BTreeMap<String, Raised>);

impl Alarms {
    pub(crate) fn raise(&mut self, alarm: Alarm, log: &str, seq: u64, count: u64) {
        let subject = alarm.subject(log);
        let place = Evidence { log: log.to_owned(), seq };
        let new = || Raised { alarm, count: 0, evidence: Vec::new(), last: place.clone() };
        let raised = self.0.entry(subject).or_insert_with(new);
        if !log.is_empty() && raised.evidence.len() < Finding::MAX_EVIDENCE {
            raised.evidence.push(place.clone());
        }
        (raised.alarm, raised.count, raised.last) = (alarm, raised.count.saturating_add(count), place);
    }

    pub(super) fn save(self, store: &Store, now: i64, silence: i64) -> Result<()> {
        // A rebuild meets old damage again.
        if self.0.is_empty() || store.get(State::RebuildNext)? != 0 {
            return Ok(());
        }
        for (subject, Raised { alarm, count, evidence, last }) in self.0 {
            let (time, last_seen) = match alarm {
                Alarm::Silence { since, until } => (since + silence, until),
                _ => (now, now),
            };
            let mut finding = match findings::still_open(store, &subject, now - SAME_INCIDENT)? {
                Some(finding) => finding,
                None => open(store, alarm, &format!("{subject} {}", last.seq), time)?,
            };
            let before = finding.count;
            finding.count = before.saturating_add(count);
            // Receivers hear again with each power of ten.
            finding.revision += u32::from(before.checked_ilog10() < finding.count.checked_ilog10());
            finding.last_seen = finding.last_seen.max(clock::timestamp(last_seen));
            finding.summary = alarm.summary(&last.log, last.seq, finding.count);
            for place in evidence {
                if finding.evidence.len() < Finding::MAX_EVIDENCE && !finding.evidence.contains(&place) {
                    finding.evidence.push(place);
                }
            }
            findings::save(store, &finding, Some(&subject))?;
        }
        Ok(())
    }
}

fn open(store: &Store, alarm: Alarm, incident: &str, time: i64) -> Result<Finding> {
    let new = |incident: &str| {
        let mut finding = Finding::new(&alarm.rule(), incident, clock::timestamp(time), String::new());
        (finding.count, finding.revision) = (0, 0);
        finding
    };
    let finding = new(incident);
    // A verdict on an earlier incident must not close this one.
    let is_taken =
        store.value::<String>("SELECT id FROM findings WHERE id = ?1", &values![&*finding.id])?.is_some();
    Ok(if is_taken || alarm.is_about_any_log() {
        new(&format!("{incident} {}", clock::now()))
    } else {
        finding
    })
}
