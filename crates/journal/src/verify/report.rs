//! What a verification found.

use std::fmt;
use std::ops::Range;

use keytrail_event::SeqRange;
use serde::Serialize;

const MAX_LISTED_UNREADABLE: usize = 20;
const MAX_LISTED_PROBLEMS: usize = 200;
pub(super) const OUT_OF_ORDER: &str = "out of order";

#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Report {
    pub logs: Vec<LogReport>,
    pub unreadable_count: u64,
    /// The first few of them, in words.
    pub unreadable: Vec<String>,
    /// Logs that witnessed checkpoints name, and of which the trail has no record.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub witnessed_elsewhere: Vec<String>,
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
        Self { unreadable_count: 1, unreadable, ..Self::default() }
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
    /// The time of the first event.
    pub begins: Option<String>,
    pub checkpoints: u64,
    /// The size of the last valid checkpoint.
    pub signed_size: u64,
    /// Events that came again, byte for byte.
    pub repeats: u64,
    /// Events before the first checkpoint of a log whose start is not in the trail. No root can be rebuilt
    /// for them, so their links are followed back from something signed; it is a problem if that fails.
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
    /// The size of the newest witnessed checkpoint that the log agrees with.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub witnessed_size: Option<u64>,
    /// How often the node found writes that were not its own, and set them aside.
    #[serde(skip_serializing_if = "is_zero")]
    pub quarantines: u64,
    /// Events that had no MAC and that the node signed at its upgrade, taking them on trust.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub taken_on_trust: Option<SeqRange>,
    /// The events that give a signed root, as far as problems are listed. `unanchored` ones are not among them.
    #[serde(skip)]
    pub verified: Vec<Range<u64>>,
}

impl LogReport {
    /// Whether the trail has this log from event 0, or from where a signed pruning explains.
    pub fn has_its_start(&self) -> bool {
        self.events.is_some_and(|events| events.first <= self.pruned_before.unwrap_or(0))
    }

    pub(super) fn add_verified(&mut self, seqs: Range<u64>) {
        match self.verified.last_mut() {
            Some(last) if last.end == seqs.start => last.end = seqs.end,
            _ if self.more_problems == 0 => self.verified.push(seqs),
            _ => {}
        }
    }

    pub(super) fn add_problem(&mut self, fault: Fault, seqs: Range<u64>, detail: Option<&str>) {
        let Some(range) = inclusive(seqs) else { return };
        let is_listed = self.problems.len() < MAX_LISTED_PROBLEMS;
        let continues = |last: &Problem| {
            let touches = (last.range.first..=last.range.last + 1).contains(&range.first);
            let is_same = last.fault == fault && last.detail.as_deref() == detail;
            is_same && (touches || fault == Fault::BadCheckpoint)
        };
        match self.problems.last_mut().filter(|last| continues(last)) {
            Some(last) => last.range.last = last.range.last.max(range.last),
            None if is_listed => self.problems.push(Problem { fault, range, detail: detail.map(Into::into) }),
            None => self.more_problems += 1,
        }
    }

    pub(super) fn add_problems(&mut self, fault: Fault, ranges: Vec<Range<u64>>) {
        ranges.into_iter().for_each(|seqs| self.add_problem(fault, seqs, None));
    }

    /// What looked like insertions just before `seqs`, or among them, was the other branch.
    pub(super) fn add_fork(&mut self, mut seqs: Range<u64>) {
        let is_branch = |it: &Problem| it.fault == Fault::Insertion && it.detail.is_none();
        while let Some(branch) = self.problems.pop_if(|it| is_branch(it) && it.range.last + 1 >= seqs.start) {
            seqs.start = seqs.start.min(branch.range.first);
        }
        self.add_problem(Fault::Fork, seqs, None);
    }
}

pub(super) fn inclusive(seqs: Range<u64>) -> Option<SeqRange> {
    (!seqs.is_empty()).then(|| SeqRange { first: seqs.start, last: seqs.end - 1 })
}

fn is_zero(number: &u64) -> bool {
    *number == 0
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
    Unanchored,
}

impl Fault {
    /// The manual's term for it, which the auditor uses too.
    pub fn term(self) -> &'static str {
        self.words().0
    }

    fn words(self) -> (&'static str, &'static str) {
        match self {
            Self::Edit => ("edit", "not what the service wrote"),
            Self::Gap => ("gap", "missing"),
            Self::Insertion => {
                ("insertion", "a record claims this place and is not the event that stands there")
            }
            Self::Fork => ("fork", "the key signed two different histories"),
            Self::BadCheckpoint => ("bad checkpoint", "not valid"),
            Self::Unsigned => ("unsigned", "no valid checkpoint vouches for them"),
            Self::CutTail => ("cut tail", "covered by a kept or witnessed checkpoint, and missing here"),
            Self::Rewrite => ("rewrite", "not the history that a kept or witnessed checkpoint signed"),
            Self::KeptTooOld => (
                "not comparable",
                "the trail lacks the place where a kept or witnessed checkpoint ends; add the earlier events, or leave \
                 that checkpoint out",
            ),
            Self::Unanchored => (
                "missing start",
                "they come before the first checkpoint, and cannot be checked without the earlier events",
            ),
        }
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (name, meaning) = self.fault.words();
        match self.range {
            SeqRange { first, last } if first == last => write!(f, "{name}: event {first}: {meaning}")?,
            SeqRange { first, last } => write!(f, "{name}: events {first} to {last}: {meaning}")?,
        }
        self.detail.as_ref().map_or(Ok(()), |detail| write!(f, " ({detail})"))
    }
}
