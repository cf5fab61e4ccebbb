//! Judges one log's new records against its checkpoints.

use std::collections::{HashMap, HashSet, VecDeque};

use keytrail_journal::{Candidate, Link, Tree, Verifier, authenticate, leaf_hash};

use super::Intake;
use super::alarms::Alarm;
use super::logs::Log;
use super::record::Record;
use super::stretch::{Anchor, Fault, Stretch};
use super::unverified::{self, Doubt};
use crate::error::Result;
use crate::store::values;

/// Far more than a node writes between two checkpoints.
const MAX_CANDIDATES: usize = 250_000;
/// Few enough to stay in the processor's cache while they are stored, counted and dropped.
const RECORDS_PER_CHUNK: usize = 256;

pub(super) struct LogCheck<'a, 'b> {
    intake: &'a mut Intake<'b>,
    keys: &'a [Verifier],
    log: Log,
    /// For a log that is new here, the event that came first. What comes later from before it is being resent
    /// after the topic's start expired, and may not be complete yet.
    first_seen: u64,
}

/// Why a stretch did not verify.
struct Mismatch {
    /// The first place that no record claims, and the number of such places.
    missing: Option<(u64, u64)>,
}

impl<'a, 'b> LogCheck<'a, 'b> {
    /// `records` are of one log, in the order of their numbers, and all different.
    pub(super) fn run(
        intake: &'a mut Intake<'b>,
        keys: &'a [Verifier],
        records: Vec<Record>,
        first_seen: u64,
    ) -> Result<()> {
        let (Some(first), Some(last)) = (records.first(), records.last()) else { return Ok(()) };
        let log = Log::load(intake.store, &first.log)?;
        let stretches = match log.is_known {
            true => Stretch::load(intake.store, log.id, first.seq, last.seq, usize::MAX)?,
            false => vec![Stretch::default()],
        };
        let first_seen = if log.is_known { 0 } else { first_seen };
        let mut check = Self { intake, keys, log, first_seen };
        let mut records = VecDeque::from(records);
        for stretch in stretches {
            check.compare_with_verified(take_before(&mut records, stretch.start.seq()))?;
            let inside = take_before(&mut records, stretch.end());
            if !inside.is_empty() {
                check.settle(stretch, inside)?;
            }
        }
        check.compare_with_verified(records)?;
        check.log.save(check.intake.store)
    }

    /// Verifies what it can of a stretch, and leaves the rest of it in the store.
    fn settle(&mut self, stretch: Stretch, mut records: VecDeque<Record>) -> Result<()> {
        stretch.delete(self.intake.store, self.log.id)?;
        let Stretch { mut start, hole } = stretch;

        // The last checkpoint covers the earlier ones too, so when all is well one signature is enough.
        let last = records.iter().rfind(|record| record.is_checkpoint());
        if let Some(last) = last.and_then(|record| self.anchor(record)).filter(|it| it.seq() > start.seq())
            && self.close(&start, &last, &mut records)?.is_ok()
        {
            start = last;
        }
        let anchors: Vec<_> = records.iter().filter_map(|record| self.anchor(record)).collect();
        for anchor in anchors {
            if anchor.seq() > start.seq() {
                self.close_or_leave_hole(start, anchor.clone(), &mut records, hole.is_none())?;
                start = anchor;
            }
        }
        match hole {
            Some((end, _)) => {
                let closing = Record::read(end.checkpoint.clone());
                self.close_or_leave_hole(start, end, &mut records, false)?;
                // The event that it links to may have come only now.
                if !self.is_linked(&closing)? && unverified::withdraw_signed(self.intake.store, &closing)? {
                    self.intake.alarms.raise(Alarm::Unsigned, &self.log.name, closing.seq, 1);
                }
                Ok(())
            }
            None => self.leave_tail(start, records),
        }
    }

    fn anchor(&self, record: &Record) -> Option<Anchor> {
        record.signed_tree(self.keys).map(|tree| Anchor { tree, checkpoint: record.line.clone() })
    }

    /// Verifies the events from `start` to `end`, if the true ones are among `records` and the waiting ones.
    fn close(
        &mut self,
        start: &Anchor,
        end: &Anchor,
        records: &mut VecDeque<Record>,
    ) -> Result<Result<(), Mismatch>> {
        let (store, seqs) = (self.intake.store, start.seq()..end.seq());
        let new = records.iter().take_while(|record| record.seq < seqs.end);
        let mut candidates: Vec<_> = new.map(Record::candidate).collect();
        let new_count = candidates.len();
        let mut waiting = unverified::candidates(store, &self.log.name, seqs.clone(), MAX_CANDIDATES)?;
        if waiting.len() == MAX_CANDIDATES {
            waiting = self.follow_links(start.seq(), end, &candidates)?;
        }
        let has_waiting = !waiting.is_empty();
        let waiting_leaves: HashSet<_> = waiting.iter().map(|candidate| candidate.leaf).collect();
        let repeated: HashSet<_> =
            candidates.iter().map(|it| it.leaf).filter(|it| waiting_leaves.contains(it)).collect();
        candidates.extend(waiting.into_iter().filter(|candidate| !repeated.contains(&candidate.leaf)));

        let Some(chosen) = authenticate(&start.tree, &candidates, seqs.end, &end.tree.root()) else {
            let claimed: HashSet<_> = candidates.iter().map(|candidate| candidate.seq).collect();
            let first_missing = seqs.clone().find(|seq| !claimed.contains(seq));
            let missing = first_missing.map(|first| (first, seqs.end - seqs.start - claimed.len() as u64));
            return Ok(Err(Mismatch { missing }));
        };

        self.log.is_known = true;
        let mut new: Vec<_> = records.drain(..new_count).map(Some).collect();
        for indexes in chosen.chunks(RECORDS_PER_CHUNK) {
            let mut verified = Vec::with_capacity(indexes.len());
            for &index in indexes {
                let (candidate, record) = (&candidates[index], new.get_mut(index).and_then(Option::take));
                let is_stored = record.is_none() || repeated.contains(&candidate.leaf);
                let stored =
                    if is_stored { unverified::take(store, &self.log.name, candidate)? } else { None };
                verified.extend(stored.or(record));
            }
            self.intake.keep(&mut self.log, &verified)?;
        }
        if has_waiting {
            let sql = "SELECT MIN(seq) FROM unverified WHERE log = ?1 AND seq >= ?2";
            let forged = unverified::relabel(store, &self.log.name, seqs.clone(), Doubt::Forged)?;
            if forged > 0 {
                let seq = store.value(sql, &values![&*self.log.name, seqs.start])?.unwrap_or(seqs.start);
                self.intake.alarms.raise(Alarm::Forged, &self.log.name, seq, forged);
            }
        }
        self.compare_with_verified(new.into_iter().flatten().collect()).map(Ok)
    }

    /// The unverified records that the links lead back to from `end`. No number of forgeries slows this down.
    fn follow_links(&self, first: u64, end: &Anchor, new: &[Candidate]) -> Result<Vec<Candidate>> {
        let new: HashMap<_, _> =
            new.iter().map(|candidate| (Link::to(&candidate.leaf), *candidate)).collect();
        let (mut found, mut next_link) = (Vec::new(), end.prev());
        for seq in (first..end.seq()).rev().take(MAX_CANDIDATES) {
            let Some(link) = next_link else { break };
            let waiting = unverified::candidate_at(self.intake.store, &self.log.name, seq, link)?;
            next_link = waiting.as_ref().or(new.get(&link)).and_then(|candidate| candidate.prev);
            found.extend(waiting);
        }
        Ok(found)
    }

    /// Whether `end` signs a history that left the verified one before `start`.
    fn branches_off_before(&self, start: &Anchor, end: &Anchor) -> Result<bool> {
        let branch = self.follow_links(0, end, &[])?;
        let Some(first) = branch.last().filter(|first| first.seq < start.seq()) else { return Ok(false) };
        let Some(mut tree) = self.verified_tree(first.seq)? else { return Ok(false) };
        branch.iter().rev().for_each(|candidate| tree.push(candidate.leaf));
        Ok(tree == end.tree)
    }

    fn close_or_leave_hole(
        &mut self,
        start: Anchor,
        end: Anchor,
        records: &mut VecDeque<Record>,
        is_news: bool,
    ) -> Result<()> {
        let Err(Mismatch { missing }) = self.close(&start, &end, records)? else { return Ok(()) };
        let seqs = start.seq()..end.seq();
        self.log.is_known = true;
        unverified::relabel(self.intake.store, &self.log.name, seqs.clone(), Doubt::Unproven)?;
        for record in take_before(records, seqs.end) {
            let is_fork = self.signs_another_tree(&record, &start);
            self.intake.set_aside(&record, if is_fork { Doubt::Fork } else { Doubt::Unproven })?;
        }
        let (fault, alarm) = match missing {
            _ if start.tree.contradicts(&end.tree) => (Fault::Fork, Alarm::Fork),
            None if self.branches_off_before(&start, &end)? => (Fault::Fork, Alarm::Fork),
            Some((0, _)) => (Fault::Start, Alarm::LateStart),
            Some((missing, _)) if missing < self.first_seen => (Fault::Gap, Alarm::LateStart),
            Some(_) => (Fault::Gap, Alarm::Gap),
            None => (Fault::Altered, Alarm::Altered),
        };
        if is_news {
            let (seq, count) = match fault {
                Fault::Fork => (seqs.end, 1),
                _ => missing.unwrap_or((seqs.start, seqs.end - seqs.start)),
            };
            self.intake.alarms.raise(alarm, &self.log.name, seq, count);
        }
        Stretch { start, hole: Some((end, fault)) }.save(self.intake.store, self.log.id)
    }

    fn leave_tail(&mut self, mut start: Anchor, records: VecDeque<Record>) -> Result<()> {
        for record in records {
            // A log that is idle from its start opens with a checkpoint of nothing.
            if start.checkpoint.is_empty()
                && record.signed_tree(self.keys).is_some_and(|tree| tree == start.tree)
            {
                (start.checkpoint, self.log.is_known) = (record.line.clone(), true);
            }
            let doubt = match record.is_checkpoint() {
                false => Doubt::Waiting,
                true if record.line == start.checkpoint && self.is_linked(&record)? => Doubt::Signed,
                true if record.line == start.checkpoint => Doubt::Unsigned,
                true if self.signs_another_tree(&record, &start) => Doubt::Fork,
                true if !self.log.is_known => Doubt::Foreign,
                // A second wrapping of the newest checkpoint. Only the next one can tell which is true.
                true if record.signed_tree(self.keys).is_some() => Doubt::Waiting,
                true => Doubt::Unsigned,
            };
            let is_new = self.intake.set_aside(&record, doubt)?;
            if self.log.is_known && !is_new {
                unverified::reconsider(self.intake.store, &record, doubt)?;
            }
        }
        if self.log.is_known {
            Stretch { start, hole: None }.save(self.intake.store, self.log.id)
        } else {
            Ok(())
        }
    }

    /// A checkpoint's signature does not cover its own line, but its link can be held to the verified event before.
    fn is_linked(&self, record: &Record) -> Result<bool> {
        let Some(before) = record.seq.checked_sub(1) else { return Ok(true) };
        let sql = "SELECT line FROM events WHERE log = ?1 AND seq = ?2";
        let line = self.intake.store.value::<Vec<u8>>(sql, &values![self.log.id, before])?;
        Ok(line.is_none_or(|line| record.prev == Some(Link::to(&leaf_hash(&line)))))
    }

    fn signs_another_tree(&self, record: &Record, anchor: &Anchor) -> bool {
        record.seq == anchor.seq() && record.signed_tree(self.keys).is_some_and(|tree| tree != anchor.tree)
    }

    /// For records whose places are taken. Each is a repeat, a forgery, or proof of a fork.
    fn compare_with_verified(&mut self, mut records: VecDeque<Record>) -> Result<()> {
        let sql = "SELECT seq, line FROM events WHERE log = ?1 AND seq >= ?2 AND seq <= ?3";
        while let Some(first) = records.front().map(|record| record.seq) {
            let nearby = take_before(&mut records, first.saturating_add(256));
            let last = nearby.back().map_or(first, |record| record.seq);
            let read = |row: &dyn crate::store::Row| Ok((row.get::<u64>(0)?, row.get::<Vec<u8>>(1)?));
            let lines = self.intake.store.rows(sql, &values![self.log.id, first, last], read)?;
            let lines: HashMap<_, _> = lines.into_iter().collect();
            for record in nearby {
                if lines.get(&record.seq) == Some(&record.line) {
                    self.intake.counts.repeated += 1;
                    continue;
                }
                let is_fork = match record.signed_tree(self.keys) {
                    Some(signed) => self.verified_tree(record.seq)?.is_some_and(|ours| ours != signed),
                    None => false,
                };
                self.intake.set_aside(&record, if is_fork { Doubt::Fork } else { Doubt::Forged })?;
            }
        }
        Ok(())
    }

    /// The tree of the events before the verified event `seq`.
    fn verified_tree(&self, seq: u64) -> Result<Option<Tree>> {
        let (mut tree, mut is_anchored) = (Tree::default(), true);
        let from = crate::read::checkpoint_at_or_before(self.intake.store, self.log.id, seq)?;
        crate::read::walk_log(self.intake.store, self.log.id, from, |at, line| {
            if at == from && from > 0 {
                let signed = Record::read(line.to_vec()).signed_tree(self.keys);
                is_anchored = signed.is_some();
                tree = signed.unwrap_or_default();
            }
            if at < seq {
                tree.push(leaf_hash(line));
            }
            at < seq
        })?;
        Ok((is_anchored && tree.size() == seq).then_some(tree))
    }
}

fn take_before(records: &mut VecDeque<Record>, seq: u64) -> VecDeque<Record> {
    match records.partition_point(|record| record.seq < seq) {
        count if count == records.len() => std::mem::take(records),
        count => records.drain(..count).collect(),
    }
}
