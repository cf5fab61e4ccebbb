//! What a verification found.

use std::fmt;

use keytrail_event::SeqRange;
use serde::Serialize;

const MAX_LISTED_UNREADABLE: usize = 20;

#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Report {
    pub logs: Vec<LogReport>,
    pub unreadable_count: u64,
    /// The first few of them, in words.
    pub unreadable: Vec<String>,
}

impl Report {
    /// Whether there is a trail, and nothing is wrong with it. Its last events may still be uncovered.
    pub fn is_whole(&self) -> bool {
        !self.logs.is_empty()
            && self.unreadable_count == 0
            && self.logs.iter().all(|log| log.problems.is_empty())
    }

    pub(super) fn broken_off(why: String) -> Self {
        let unreadable = vec![format!("the verification did not finish: {why}")];
        Self { logs: Vec::new(), unreadable_count: 1, unreadable }
    }

    pub(super) fn add_unreadable(&mut self, what: String) {
        self.unreadable_count += 1;
        if self.unreadable.len() < MAX_LISTED_UNREADABLE {
            self.unreadable.push(what);
        }
    }
}

#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct LogReport {
    pub log: String,
    /// The first and last event that are present.
    pub events: Option<SeqRange>,
    /// The time of the first event, as written.
    pub begins: Option<String>,
    pub checkpoints: u64,
    /// The size of the last valid checkpoint.
    pub signed_size: u64,
    /// Events that came again, byte for byte.
    pub repeats: u64,
    /// Events before the first checkpoint of a log whose start is not in the trail. No root can be rebuilt
    /// for them, so their links were followed back from a signed event.
    pub unanchored: Option<SeqRange>,
    /// The last events, which no checkpoint covers yet.
    pub uncovered: Option<SeqRange>,
    /// A signed event says that retention removed the events before this one.
    pub pruned_before: Option<u64>,
    /// The log ends with a clean stop.
    pub stopped: bool,
    /// The sizes of the kept checkpoints that the log agrees with.
    pub kept_confirmed: Vec<u64>,
    pub problems: Vec<Problem>,
    /// Problems past the number that is listed.
    pub more_problems: u64,
}

impl LogReport {
    /// Whether the trail has this log from event 0, or from where a signed pruning explains.
    pub fn has_its_start(&self) -> bool {
        self.events.is_some_and(|events| events.first <= self.pruned_before.unwrap_or(0))
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Problem {
    pub fault: Fault,
    #[serde(flatten)]
    pub range: SeqRange,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub detail: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Fault {
    Edit,
    Gap,
    Insertion,
    Fork,
    BadCheckpoint,
    Unsigned,
    CutTail,
    Rewrite,
    KeptTooOld,
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (name, meaning) = match self.fault {
            Fault::Edit => ("edit", "not what the service wrote"),
            Fault::Gap => ("gap", "missing"),
            Fault::Insertion => {
                ("insertion", "a record claims this place and is not the event that stands there")
            }
            Fault::Fork => ("fork", "the key's holder signed two different histories"),
            Fault::BadCheckpoint => ("bad checkpoint", "not valid"),
            Fault::Unsigned => ("unsigned", "no valid checkpoint vouches for them"),
            Fault::CutTail => ("cut tail", "covered by the kept checkpoint, and missing here"),
            Fault::Rewrite => ("rewrite", "not the history that the kept checkpoint signed"),
            Fault::KeptTooOld => {
                ("not comparable", "the trail lacks the place where the kept checkpoint ends")
            }
        };
        match self.range {
            SeqRange { first, last } if first == last => write!(f, "{name}: event {first}: {meaning}")?,
            SeqRange { first, last } => write!(f, "{name}: events {first} to {last}: {meaning}")?,
        }
        self.detail.as_ref().map_or(Ok(()), |detail| write!(f, " ({detail})"))
    }
}
