//! Judges one log, from its records in the order of their numbers.
//!
//! The invariant: **an event is verified only if it hashes into a tree that a trusted key signed.** The events
//! between two checkpoints must take the first one's tree to the second one's (RFC 6962, section 2.1). Whatever
//! the verdict on one stretch, the next begins from the signed tree, so each fault is named where it is.
//!
//! The events before the first checkpoint of a log that begins in the middle have no earlier tree to start from.
//! They count if their links lead back from something that is signed: a subtree of that checkpoint's frontier or,
//! failing that, the `prev` of its line, which the second checkpoint covers.

use std::ops::Range;

use jiff::Timestamp;
use keytrail_event::SeqRange;

use super::entry::Kind;
use super::history::{Facts, History};
use super::kept::Kept;
use super::report::{Fault, LogReport, OUT_OF_ORDER, inclusive};
use super::sorted::Claims;
use crate::tail::BROKEN_LINK;
use crate::tree::{Hash, Tree};

const MAX_PENDING_RANGES: usize = 1000;

#[derive(Default)]
pub(super) struct LogCheck {
    report: LogReport,
    /// The number after the last one that a record claims.
    next: u64,
    /// Where the first record with the number before `next` came in the trail.
    arrival: u64,
    /// The last signed tree. The empty one counts as signed.
    anchor: Option<Tree>,
    /// Empty after a gap, until the next checkpoint.
    histories: Vec<History>,
    /// What the verified events say.
    facts: Facts,
    /// Since the anchor: the numbers that no record claims, and those that several do.
    missing: Ranges,
    contested: Ranges,
    /// The events before the first checkpoint, while they wait for the second one.
    prefix: Option<Prefix>,
    /// Largest first.
    kept: Vec<Kept>,
}

struct Prefix {
    seqs: Range<u64>,
    contested: Ranges,
    /// A kept checkpoint ends where they do.
    is_kept: bool,
}

/// Rising numbers. Past a limit the last range takes in all the rest.
#[derive(Default)]
struct Ranges(Vec<Range<u64>>);

impl Ranges {
    fn add(&mut self, seqs: Range<u64>) {
        let is_full = self.0.len() == MAX_PENDING_RANGES;
        match self.0.last_mut() {
            Some(last) if last.end == seqs.start || is_full => last.end = seqs.end,
            _ => self.0.push(seqs),
        }
    }
}

impl LogCheck {
    pub(super) fn new(log: String, mut kept: Vec<Kept>) -> Self {
        kept.retain(|kept| kept.size > 0);
        kept.sort_by_key(|kept| std::cmp::Reverse(kept.size));
        Self { report: LogReport { log, ..LogReport::default() }, kept, ..Self::default() }
    }

    pub(super) fn push(&mut self, claims: &Claims) {
        let seq = claims.seq;
        if self.report.events.is_none() {
            self.begin(claims);
        } else if seq > self.next {
            self.compare_kept(self.next, &[]);
            self.missing.add(self.next..seq);
            self.histories.clear();
        } else if claims.arrivals.1 < self.arrival {
            self.report.add_problem(Fault::Insertion, seq..seq + 1, Some(OUT_OF_ORDER));
        }
        self.next = seq + 1;
        self.arrival = claims.arrivals.0;
        self.report.repeats += claims.repeats;

        let mut signed: Vec<&Tree> = Vec::new();
        for entry in &claims.entries {
            match &entry.kind {
                Kind::Checkpoint(tree) if !signed.contains(&tree) => signed.push(tree),
                Kind::BadCheckpoint(why) => {
                    self.report.add_problem(Fault::BadCheckpoint, seq..seq + 1, Some(why))
                }
                _ => {}
            }
        }
        let is_kept = self.compare_kept(seq, &signed);
        match (signed.first(), &self.anchor) {
            (Some(tree), None) => self.reach_first_checkpoint(claims, tree, is_kept),
            (Some(tree), Some(_)) => {
                self.reach_checkpoint(tree);
                History::extend_all(&mut self.histories, &claims.entries);
            }
            (None, _) => History::extend_all(&mut self.histories, &claims.entries),
        }
        if signed.len() > 1 {
            self.report.add_fork(seq..seq + 1);
        }
        if claims.entries.len() > 1 {
            self.contested.add(seq..seq + 1);
        }
    }

    pub(super) fn finish(mut self) -> LogReport {
        let end = self.next;
        self.compare_kept(end, &[]);
        self.report.events = self.report.events.map(|events| SeqRange { last: end - 1, ..events });
        self.settle_prefix(false);
        match self.report.events {
            Some(events) if self.report.checkpoints == 0 => {
                let why = "no trusted key signed this log: its node ended before its first checkpoint, or it is forged";
                self.report.add_problem(Fault::Unsigned, events.first..end, Some(why));
            }
            Some(_) => self.judge_tail(),
            None => {}
        }
        if let Some(largest) = self.kept.first() {
            self.report.add_problem(Fault::CutTail, end..largest.size, None);
        }
        let Facts { pruned_before, stopped, quarantines, taken_on_trust } = self.facts;
        let stopped = stopped && self.report.uncovered.is_none();
        LogReport { pruned_before, stopped, quarantines, taken_on_trust, ..self.report }
    }

    fn begin(&mut self, claims: &Claims) {
        self.report.events = inclusive(claims.seq..claims.seq + 1);
        let time = claims.entries.first().and_then(|entry| Timestamp::from_microsecond(entry.time).ok());
        self.report.begins =
            Some(time.map_or_else(|| "at no readable time".into(), |time| format!("{time:.6}")));
        self.anchor = (claims.seq == 0).then(Tree::default);
        self.histories = vec![match claims.seq {
            0 => History::from_signed(Tree::default(), Facts::default()),
            seq => History::unanchored(seq),
        }];
    }

    /// Judges the stretch that ends with the checkpoint of `signed`, and makes its history the first.
    fn reach_checkpoint(&mut self, signed: &Tree) {
        let anchor = self.anchor.replace(signed.clone()).unwrap_or_default();
        let seqs = anchor.size()..signed.size();
        let missing = std::mem::take(&mut self.missing);
        let contested = std::mem::take(&mut self.contested);
        let found = self.histories.iter().position(|history| history.tree == *signed);
        let matching = found.map(|index| &self.histories[index]);
        let links_to_prefix = matching.is_some_and(|history| history.links_to_prefix);
        match matching {
            Some(history) if history.signed_size == Some(seqs.start) => {
                self.facts = history.facts;
                self.report.add_verified(seqs);
                self.report.add_problems(Fault::Insertion, contested.0);
            }
            // A rival history has outlived a checkpoint that signed another.
            Some(history) => {
                self.report.add_fork(history.contested_from.unwrap_or(seqs.start)..seqs.start + 1)
            }
            None if anchor.contradicts(signed) => self.report.add_fork(seqs.start..seqs.end + 1),
            None if !missing.0.is_empty() => self.report.add_problems(Fault::Gap, missing.0),
            None => {
                let broken = self.histories.first().and_then(|history| history.broken_link);
                let hint = broken.map(|seq| format!("the links first break at event {seq}"));
                self.report.add_problem(Fault::Edit, seqs, hint.as_deref());
            }
        }
        self.settle_prefix(links_to_prefix);
        match found {
            Some(index) => self.histories.swap(0, index),
            None => {
                // The events that did not verify may have started the node again.
                self.facts.stopped = false;
                self.histories.insert(0, History::from_signed(signed.clone(), self.facts));
            }
        }
        self.histories[0].mark_signed();
        self.report.checkpoints += 1;
        self.report.signed_size = signed.size();
    }

    /// For a log that begins in the middle.
    fn reach_first_checkpoint(&mut self, claims: &Claims, signed: &Tree, is_kept: bool) {
        let seqs = self.report.events.map_or(0, |events| events.first)..signed.size();
        let mut linked = std::mem::take(&mut self.histories);
        linked.retain(|history| history.broken_link.is_none());
        let is_in_frontier = seqs.end - seqs.start >= 1 << signed.size().trailing_zeros();
        let is_signed =
            is_in_frontier && linked.iter().any(|it| it.tree.frontier().last() == signed.frontier().last());
        for entry in &claims.entries {
            let mut history = History::from_signed(signed.clone(), Facts::default());
            history.links_to_prefix =
                !is_in_frontier && linked.iter().any(|before| before.link() == entry.prev);
            history.push(entry);
            self.histories.push(history);
        }
        self.missing = Ranges::default();
        let contested = std::mem::take(&mut self.contested);
        self.prefix =
            (!seqs.is_empty()).then_some(Prefix { seqs, contested, is_kept: is_kept && !is_signed });
        if is_signed || is_in_frontier {
            self.settle_prefix(is_signed);
        }
        self.anchor = Some(signed.clone());
        self.report.checkpoints += 1;
        self.report.signed_size = signed.size();
    }

    fn settle_prefix(&mut self, is_vouched_for: bool) {
        let Some(Prefix { seqs, contested, is_kept }) = self.prefix.take() else { return };
        self.report.unanchored = inclusive(seqs.clone());
        if !is_vouched_for {
            self.report.add_problem(Fault::Unanchored, seqs, Some("nothing signed links back to them"));
        } else if is_kept {
            // The link that vouches for them was signed later, and by then they could have been rewritten.
            let why = "a kept checkpoint covers them, and they cannot be held to it";
            self.report.add_problem(Fault::Unanchored, seqs, Some(why));
        } else {
            self.report.add_problems(Fault::Insertion, contested.0);
        }
    }

    /// The last checkpoint's own line and all that follows it.
    fn judge_tail(&mut self) {
        let checkpoint = self.report.signed_size;
        self.report.uncovered = inclusive(checkpoint + 1..self.next);
        let objection = match &self.histories[..] {
            [] => Some("some of their numbers are missing"),
            _ if !self.contested.0.is_empty() => Some("several records claim one place"),
            [history, ..] if history.broken_link.is_some() => Some(BROKEN_LINK),
            [history, ..] => history.tail.objection(),
        };
        if objection.is_some() {
            let first = (checkpoint + 1).min(self.next - 1);
            self.report.add_problem(Fault::Unsigned, first..self.next, objection);
        }
    }

    /// Judges the kept checkpoints up to `size`, at which the trail's own sign `signed`. Returns whether one of
    /// them has that size.
    fn compare_kept(&mut self, size: u64, signed: &[&Tree]) -> bool {
        let mut has_size = false;
        while let Some(kept) = self.kept.pop_if(|kept| kept.size <= size) {
            has_size |= kept.size == size;
            let roots = if kept.size == size { self.roots_at(size, signed) } else { Vec::new() };
            if roots.is_empty() {
                let is_before_start = self.report.events.is_some_and(|events| kept.size < events.first);
                if !(kept.is_witnessed && is_before_start) {
                    self.report.add_problem(Fault::KeptTooOld, kept.size - 1..kept.size, None);
                }
            } else if !roots.contains(&kept.root) {
                self.report.add_problem(Fault::Rewrite, 0..size, None);
            } else if kept.is_witnessed {
                self.report.witnessed_size = Some(size);
            } else {
                self.report.kept_confirmed.push(size);
            }
        }
        has_size
    }

    fn roots_at(&self, size: u64, signed: &[&Tree]) -> Vec<Hash> {
        if !signed.is_empty() {
            return signed.iter().map(|tree| tree.root()).collect();
        }
        let anchored = self.histories.iter().filter(|it| it.signed_size.is_some() && it.tree.size() == size);
        anchored.map(|history| history.tree.root()).collect()
    }
}
