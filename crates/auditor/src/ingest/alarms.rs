//! Integrity findings. They name logs and places, never people: a forged record can claim anything.

use std::collections::BTreeMap;

use keytrail_detect::{Evidence, Finding, Rule, Severity};
use keytrail_event::clip;
use keytrail_journal::verify;

use super::{Doubt, Fault, LossKind};
use crate::clock::{self, HOUR};
use crate::error::Result;
use crate::findings;
use crate::store::{State, Store, values};
use crate::words::count;

/// More of the same within this time adds to a finding that nobody has judged yet.
const SAME_INCIDENT: i64 = HOUR;
const RECOVER: &str = "they could have been a whole log, so import the export of each node that has stopped since, and then resolve this";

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
    /// A log ends with what a node can leave unsigned, and no checkpoint has come.
    UnsignedTail,
    /// The same for a log that never had a checkpoint.
    UnsignedLog,
    Quarantined,
    SnapshotRejected,
    StateRebuilt,
    Lost(LossKind),
    /// A node has signed events that have not come through the source.
    CutTail,
    WitnessConflict,
    /// The store holds another history of a log than was recorded for the witnesses.
    Rewritten,
    /// The store lacks events that were recorded for the witnesses.
    Vanished,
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
            Self::UnsignedTail => {
                ("unsigned_tail", Medium, "T1562.008", "A log's last events were never signed")
            }
            Self::UnsignedLog => {
                ("unsigned_tail", Medium, "T1562.008", "A log ended before its first checkpoint")
            }
            Self::Quarantined => {
                ("tampering", High, "T1565.001", "A node found writes that were not its own")
            }
            Self::SnapshotRejected => ("tampering", High, "T1565.001", "A node rejected its state snapshot"),
            Self::StateRebuilt => ("state_rebuilt", Medium, "T1070", "A node rebuilt its state"),
            Self::Lost(LossKind::Start) => ("gap", Low, "T1070", "The start of the topic is missing"),
            Self::Lost(LossKind::Expired) => ("gap", High, "T1070", "Records expired before they were read"),
            Self::Lost(LossKind::Replaced) => ("gap", High, "T1070", "The topic was replaced"),
            Self::CutTail => ("gap", High, "T1070", "A node's events have not arrived"),
            Self::WitnessConflict => ("fork", Critical, "T1565", "A witness knows another history"),
            Self::Rewritten => ("fork", Critical, "T1565", "A witnessed log was rewritten"),
            Self::Vanished => ("gap", High, "T1070", "Witnessed events are missing"),
            Self::Silence { .. } => ("silence", High, "T1562.008", "A log went quiet"),
        };
        Rule { name, title, severity, attack: Some(attack) }
    }

    /// Whether all logs share one finding. Anybody can make up any number of names.
    fn is_about_any_log(self) -> bool {
        matches!(
            self,
            Self::Unreadable | Self::Foreign | Self::StoreChanged | Self::UnsignedLog | Self::Lost(_)
        )
    }

    /// What the findings of one incident share.
    pub(crate) fn subject(self, log: &str) -> String {
        format!("{} {}", self.rule().title, if self.is_about_any_log() { "" } else { log })
    }

    /// What `keytrail log verify` would call it.
    fn fault(self) -> Option<verify::Fault> {
        match self {
            Self::Altered => Some(Fault::Altered.in_verify()),
            Self::Gap => Some(Fault::Gap.in_verify()),
            Self::LateStart => Some(Fault::Start.in_verify()),
            Self::Forged => Doubt::Forged.in_verify(),
            Self::Fork | Self::WitnessConflict => Doubt::Fork.in_verify(),
            Self::Unsigned | Self::Foreign | Self::UnsignedTail | Self::UnsignedLog => {
                Doubt::Unsigned.in_verify()
            }
            Self::CutTail | Self::RolledBack | Self::Vanished => Some(verify::Fault::CutTail),
            Self::Rewritten => Some(verify::Fault::Rewrite),
            _ => None,
        }
    }

    /// `log`, `seq` and `about` are from where it was last seen.
    fn summary(self, log: &str, seq: u64, total: u64, about: &str) -> String {
        let sentence = self.sentence(log, seq, total, about);
        self.fault().map_or_else(|| sentence.clone(), |fault| format!("{sentence} Fault: {}.", fault.term()))
    }

    fn sentence(self, log: &str, seq: u64, total: u64, about: &str) -> String {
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
                 copy; once it is moved aside, a new log begins."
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
            Self::UnsignedTail => format!(
                "{log} ends with {records} that no checkpoint covers, from {seq} on. A node that is lost leaves \
                 such a tail; it may be true, and is not counted. If the node's disk is left, start the node."
            ),
            Self::UnsignedLog => format!(
                "No checkpoint ever came for {records} of new logs, last of {:?}. A node that is killed as it \
                 starts leaves such a log; it may be true, and is not counted.",
                clip(log, 100)
            ),
            Self::Quarantined => format!(
                "The node of {log} found {records} at the end of its journal that it cannot authenticate, and did \
                 not sign them. They are in {about}. Find out who can write that directory."
            ),
            Self::SnapshotRejected | Self::StateRebuilt => format!(
                "The node of {log} rebuilt its state without state.json: {about}. Check its controls."
            ),
            Self::Lost(LossKind::Replaced) => format!(
                "The topic is not the one that was read, so it is read again from its start. Records that only the \
                 old one had are lost; {RECOVER}."
            ),
            Self::Lost(_) => format!("Kafka deleted {records} before the auditor read them; {RECOVER}."),
            Self::CutTail => format!(
                "The node at {about} has signed {events} of {log}, from {seq} on, that the source has not \
                 delivered. Check its relay and Kafka; {mend}."
            ),
            Self::WitnessConflict => format!(
                "For {log}, the witness {about}. The auditor's journal was rolled back or rewritten, or a copy of \
                 its key is in use elsewhere."
            ),
            Self::Rewritten => format!(
                "The events of {log} before {seq} are not those that the auditor's journal recorded for the \
                 witnesses, so the node's key has signed two histories."
            ),
            Self::Vanished => format!(
                "The auditor's journal records {events} of {log}, from {seq} on, that the source no longer \
                 has; {mend}."
            ),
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
    about: String,
}

/// The alarms of one transaction, by subject.
#[derive(Default)]
pub(crate) struct Alarms(BTreeMap<String, Raised>);

impl Alarms {
    pub(crate) fn raise(&mut self, alarm: Alarm, log: &str, seq: u64, count: u64) {
        self.raise_about(alarm, log, seq, count, "");
    }

    /// `about` goes into the summary: a file, a node or a witness, as the alarm has it.
    pub(crate) fn raise_about(&mut self, alarm: Alarm, log: &str, seq: u64, count: u64, about: &str) {
        let subject = alarm.subject(log);
        let place = Evidence { log: log.to_owned(), seq };
        let new =
            || Raised { alarm, count: 0, evidence: Vec::new(), last: place.clone(), about: String::new() };
        let raised = self.0.entry(subject).or_insert_with(new);
        if !log.is_empty() && raised.evidence.len() < Finding::MAX_EVIDENCE {
            raised.evidence.push(place.clone());
        }
        raised.about = clip(about, 300);
        (raised.alarm, raised.count, raised.last) = (alarm, raised.count.saturating_add(count), place);
    }

    pub(super) fn save(self, store: &Store, now: i64, silence: i64) -> Result<()> {
        // A rebuild meets old damage again.
        if self.0.is_empty() || store.get(State::RebuildNext)? != 0 {
            return Ok(());
        }
        for (subject, Raised { alarm, count, evidence, last, about }) in self.0 {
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
            finding.summary = alarm.summary(&last.log, last.seq, finding.count, &about);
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
