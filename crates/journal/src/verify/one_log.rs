//! Follows one log through a trail.

use std::io;
use std::ops::Range;

use keytrail_event::{Body, Envelope, Event, SeqRange};

use super::history::{History, Mark, Spill};
use super::prefix::{Anchor, Prefix};
use super::report::{Fault, LogReport, Problem};
use crate::checkpoint::SignedCheckpoint;
use crate::note::Verifier;
use crate::tree::{Hash, Link, Tree};

const MAX_LISTED_PROBLEMS: usize = 200;
const MAX_DETACHED_RUNS: usize = 1000;

pub(super) struct LogCheck {
    report: LogReport,
    /// The `seq` that should come next; `None` before the first event.
    next: Option<u64>,
    /// The events before `next`; `None` until event 0 or a checkpoint anchors the log.
    tree: Option<Tree>,
    /// The first event that the next checkpoint has to vouch for.
    unproven_from: u64,
    link: Option<Link>,
    /// The first event since `unproven_from` that its successor does not link to.
    broken_link: Option<u64>,
    /// Events before the first checkpoint of a log that begins in the middle have no root to be compared with.
    /// Their links vouch for them, if every event has one and a second checkpoint covers the last link.
    lacks_a_link: bool,
    /// What the events since the last checkpoint say. It counts once it is signed.
    pruned_before: Option<u64>,
    stopped: bool,
    /// Events beyond `next`. Only a valid checkpoint moves `next` there, so that one forged number cannot make
    /// the rest of the log look late.
    detached: Vec<Range<u64>>,
    /// Where the repeats that differ from the first history began.
    rival_from: Option<u64>,
    history: History,
    anchor: Option<Anchor>,
    prefix: Option<Prefix>,
    /// Largest first.
    kept: Vec<SignedCheckpoint>,
    /// Those that end where the log had no tree.
    passed_kept: Vec<SignedCheckpoint>,
}

impl LogCheck {
    pub(super) fn new(log: &str, kept: &[SignedCheckpoint]) -> Self {
        let mut kept: Vec<_> = kept.iter().filter(|it| it.log == log && it.size > 0).cloned().collect();
        kept.sort_by_key(|checkpoint| std::cmp::Reverse(checkpoint.size));
        Self {
            report: LogReport { log: log.to_owned(), ..LogReport::default() },
            next: None,
            tree: None,
            unproven_from: 0,
            link: None,
            broken_link: None,
            lacks_a_link: false,
            pruned_before: None,
            stopped: false,
            detached: Vec::new(),
            rival_from: None,
            history: History::default(),
            anchor: None,
            prefix: None,
            kept,
            passed_kept: Vec::new(),
        }
    }

    pub(super) fn push(
        &mut self,
        event: &Envelope<'_>,
        line: &[u8],
        leaf: Hash,
        trusted: &[Verifier],
        spill: &mut Spill,
    ) -> io::Result<()> {
        let seq = event.seq;
        let next = self.next.unwrap_or_else(|| self.begin(event));
        if self.report.events.is_some_and(|events| seq < events.first) {
            return self.push_earlier(event, line, leaf, trusted, spill);
        }
        // The prefix goes on through the repeats of the events before the first checkpoint.
        let is_before_anchor =
            self.anchor.as_ref().map_or(!event.is_checkpoint(), |anchor| seq < anchor.tree.size());
        if let Some(prefix) = self.prefix.as_mut().filter(|_| is_before_anchor) {
            prefix.extend(event, leaf, spill)?;
        }
        let earlier = if seq < next { self.history.get(seq, spill)? } else { None };
        if earlier.is_some_and(|earlier| earlier.same_event(&Mark::new(&leaf, None))) {
            self.report.repeats += 1;
            return Ok(());
        }

        let signed = if event.is_checkpoint() { self.open_checkpoint(seq, line, trusted) } else { None };
        let mark = Mark::new(&leaf, signed.as_ref().map(Tree::root).as_ref());
        if seq < next {
            let is_fork = signed.is_some() && earlier.is_some_and(|it| self.contradicts(seq, &it, &mark));
            self.rival(seq, is_fork);
            return Ok(());
        }
        if seq > next && signed.is_none() {
            self.detach(seq);
            return Ok(());
        }

        match self.link.filter(|_| seq == next) {
            Some(_) if event.prev.is_empty() => self.lacks_a_link |= self.tree.is_none(),
            Some(link) if link.as_str() != event.prev => {
                self.broken_link = self.broken_link.or(Some(seq - 1))
            }
            _ => {}
        }
        match signed {
            Some(tree) => {
                self.anchor
                    .get_or_insert_with(|| Anchor { tree: tree.clone(), prev: Link::parse(&event.prev) });
                self.reach_checkpoint(next, tree);
            }
            None => self.read_life_event(event, line),
        }
        self.extend(seq, leaf);
        self.history.add(seq, mark, spill)
    }

    pub(super) fn finish(mut self) -> LogReport {
        let next = self.next.unwrap_or(0);
        let end = self.detached.iter().map(|run| run.end).fold(next, u64::max);
        self.report_gaps(next..end);
        self.report_broken_link(next);
        let prefix = self.join_prefix();
        for kept in std::mem::take(&mut self.passed_kept) {
            self.judge_kept(&kept, prefix.as_ref().and_then(|prefix| prefix.root_at(kept.size)));
        }
        self.report.kept_confirmed.sort_unstable();
        self.report.events = self.report.events.map(|events| SeqRange { last: end - 1, ..events });
        match self.report.events {
            Some(events) if self.report.checkpoints == 0 => {
                self.problem(Fault::Unsigned, events.first..end, None)
            }
            Some(_) => self.report.uncovered = inclusive(self.report.signed_size + 1..end),
            None => {}
        }
        self.judge_unanchored();
        self.report.stopped &= self.report.uncovered.is_none();
        while let Some(kept) = self.kept.pop() {
            let fault = if kept.size > end { Fault::CutTail } else { Fault::KeptTooOld };
            self.problem(fault, end.min(kept.size - 1)..kept.size, None);
        }
        self.report
    }

    fn begin(&mut self, event: &Envelope<'_>) -> u64 {
        self.report.events = inclusive(event.seq..event.seq + 1);
        self.report.begins = Some(keytrail_event::clip(&*event.time, 64));
        self.unproven_from = event.seq;
        self.tree = (event.seq == 0).then(Tree::default);
        event.seq
    }

    /// For an event from before the first.
    fn push_earlier(
        &mut self,
        event: &Envelope<'_>,
        line: &[u8],
        leaf: Hash,
        trusted: &[Verifier],
        spill: &mut Spill,
    ) -> io::Result<()> {
        if self.prefix.is_none() {
            let start = match event.seq {
                0 => Some(Tree::default()),
                seq => event.is_checkpoint().then(|| self.open_checkpoint(seq, line, trusted)).flatten(),
            };
            let wanted = self.kept.iter().chain(&self.passed_kept).map(|kept| kept.size).collect();
            self.prefix = Some(Prefix::starting_at(event, start, wanted));
        }
        if let Some(prefix) = &mut self.prefix {
            if prefix.extend(event, leaf, spill)? {
                return Ok(());
            }
            if prefix.holds(event.seq, &leaf, spill)? {
                self.report.repeats += 1;
                return Ok(());
            }
        }
        self.rival(event.seq, false);
        Ok(())
    }

    /// Gives the prefix, if it belongs to the log.
    fn join_prefix(&mut self) -> Option<Prefix> {
        let (prefix, events) = self.prefix.take().zip(self.report.events)?;
        if !self.anchor.as_ref().is_some_and(|anchor| prefix.leads_to(anchor)) {
            let why =
                format!("they come after event {}, and do not lead to it; either may be false", events.first);
            self.problem(Fault::Insertion, prefix.seqs, Some(why));
            return None;
        }
        self.report.events = Some(SeqRange { first: prefix.seqs.start, ..events });
        self.report.begins = Some(prefix.begins.clone());
        self.report.unanchored = inclusive(prefix.seqs.clone()).filter(|_| prefix.tree.is_none());
        Some(prefix)
    }

    /// Only the link in the first checkpoint's own line vouches for the events before it.
    fn judge_unanchored(&mut self) {
        let Some(events) = self.report.unanchored else { return };
        let why = if self.lacks_a_link || self.report.checkpoints < 2 {
            "they come before the first checkpoint, and no signed link leads back to them"
        } else if self.report.kept_confirmed.last() == Some(&(events.last + 1)) {
            "the kept checkpoint is the first here, so it cannot be held to them; add a later one, or the earlier events"
        } else {
            return;
        };
        self.problem(Fault::Unsigned, events.first..events.last + 1, Some(why.into()));
    }

    fn open_checkpoint(&mut self, seq: u64, line: &[u8], trusted: &[Verifier]) -> Option<Tree> {
        let opened = Event::parse(line).map_err(|error| error.to_string()).and_then(|event| {
            SignedCheckpoint::open_event(&event, trusted).map_err(|error| error.to_string())
        });
        opened.map_err(|why| self.problem(Fault::BadCheckpoint, seq..seq + 1, Some(why))).ok().map(|it| it.1)
    }

    /// Judges everything since the last checkpoint, and goes on from the signed tree whatever the verdict.
    fn reach_checkpoint(&mut self, next: u64, signed: Tree) {
        let seq = signed.size();
        match &self.tree {
            _ if seq > next => self.report_gaps(next..seq),
            Some(tree) if *tree != signed => {
                let hint = self.broken_link.take().map(|seq| format!("the links first break at event {seq}"));
                self.problem(Fault::Edit, self.unproven_from..seq, hint);
            }
            Some(_) => {}
            None => self.report.unanchored = inclusive(self.unproven_from..seq),
        }
        self.report_broken_link(seq + 1);
        self.report.checkpoints += 1;
        (self.report.pruned_before, self.report.stopped) = (self.pruned_before, self.stopped);
        (self.report.signed_size, self.unproven_from) = (seq, seq);
        self.tree = Some(signed);
        self.compare_kept();
    }

    fn read_life_event(&mut self, event: &Envelope<'_>, line: &[u8]) {
        self.stopped = event.kind == "service.stopped";
        if event.kind == "log.pruned"
            && let Ok(Body::Pruned(pruned)) = Event::parse(line).map(|event| event.body)
        {
            self.pruned_before = Some(pruned.before);
        }
    }

    fn extend(&mut self, seq: u64, leaf: Hash) {
        (self.next, self.link) = (Some(seq + 1), Some(Link::to(&leaf)));
        if let Some(tree) = &mut self.tree {
            tree.push(leaf);
            self.compare_kept();
        }
        // The log has reached a place that a record took out of turn. So a run always lies beyond a gap.
        while let Some(index) = self.detached.iter().position(|run| run.start <= seq + 1) {
            let run = self.detached.remove(index);
            self.problem(Fault::Insertion, run, Some("out of order".into()));
        }
    }

    fn compare_kept(&mut self) {
        let Some((size, tree)) = self.tree.as_ref().map(|tree| (tree.size(), tree)) else { return };
        if self.kept.last().is_none_or(|kept| kept.size > size) {
            return;
        }
        let root = tree.root();
        while let Some(kept) = self.kept.pop_if(|kept| kept.size <= size) {
            if kept.size < size {
                self.passed_kept.push(kept);
            } else {
                self.judge_kept(&kept, Some(root));
            }
        }
    }

    /// `root` is the trail's at the same size, if it has one.
    fn judge_kept(&mut self, kept: &SignedCheckpoint, root: Option<Hash>) {
        match root {
            None => self.problem(Fault::KeptTooOld, kept.size - 1..kept.size, None),
            Some(root) if root == kept.root => self.report.kept_confirmed.push(kept.size),
            Some(_) => self.problem(Fault::Rewrite, 0..kept.size, None),
        }
    }

    /// Whether the key signed both the checkpoint `rival` at `seq` and another history, which has `earlier` there.
    /// A forged record in a checkpoint's place must not make the key's holder look guilty.
    fn contradicts(&self, seq: u64, earlier: &Mark, rival: &Mark) -> bool {
        if earlier.signs_a_root() {
            return !earlier.same_root(rival);
        }
        let is_in_doubt = |it: &Problem| it.fault != Fault::Insertion && it.fault != Fault::Fork;
        seq < self.report.signed_size && !self.report.problems.iter().any(is_in_doubt)
    }

    fn rival(&mut self, seq: u64, signs_another_history: bool) {
        let from = self.rival_from.filter(|&from| from <= seq).unwrap_or(seq);
        self.rival_from = Some(from);
        if !signs_another_history {
            return self.problem(Fault::Insertion, seq..seq + 1, None);
        }
        // What looked like insertions was the other branch.
        self.report.problems.pop_if(|it| it.fault == Fault::Insertion && it.range.first >= from);
        self.problem(Fault::Fork, from..seq + 1, None);
    }

    fn detach(&mut self, seq: u64) {
        if self.detached.iter().any(|run| run.contains(&seq)) {
            return;
        }
        if let Some(run) = self.detached.iter_mut().find(|run| run.end == seq) {
            run.end += 1;
        } else if self.detached.len() < MAX_DETACHED_RUNS {
            self.detached.push(seq..seq + 1);
        }
    }

    /// Reports the parts of `span` in which no detached event lies.
    fn report_gaps(&mut self, span: Range<u64>) {
        let mut present: Vec<_> = self.detached.extract_if(.., |run| run.start < span.end).collect();
        present.sort_by_key(|run| run.start);
        let mut from = span.start;
        for run in present.into_iter().chain([Range { start: span.end, end: span.end }]) {
            self.problem(Fault::Gap, from..run.start, None);
            from = from.max(run.end);
        }
    }

    /// For stretches that no root was compared with. Either side of the link may be the one that changed.
    fn report_broken_link(&mut self, end: u64) {
        if let Some(seq) = self.broken_link.take() {
            self.problem(Fault::Edit, seq..end.min(seq + 2), Some("the link between them is broken".into()));
        }
    }

    fn problem(&mut self, fault: Fault, seqs: Range<u64>, detail: Option<String>) {
        let Some(range) = inclusive(seqs) else { return };
        let problems = &mut self.report.problems;
        let is_listed = problems.len() < MAX_LISTED_PROBLEMS;
        let continues = |last: &Problem| {
            let touches = (last.range.first..=last.range.last + 1).contains(&range.first);
            last.fault == fault && last.detail == detail && (touches || fault == Fault::BadCheckpoint)
        };
        match problems.last_mut().filter(|last| continues(last)) {
            Some(last) => last.range.last = last.range.last.max(range.last),
            None if is_listed => problems.push(Problem { fault, range, detail }),
            None => self.report.more_problems += 1,
        }
    }
}

fn inclusive(seqs: Range<u64>) -> Option<SeqRange> {
    (!seqs.is_empty()).then(|| SeqRange { first: seqs.start, last: seqs.end - 1 })
}
