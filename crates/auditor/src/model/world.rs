//! Nodes with real journals, a topic, and the truth about what the nodes wrote.

use std::collections::{HashMap, HashSet};
use std::path::{Path, PathBuf};
use std::sync::{Arc, LazyLock};

use fastrand::Rng;
use jiff::{SignedDuration, Timestamp};
use keytrail_event::{Body, Event, Started};
use keytrail_journal::stepped::SteppedJournal;
use keytrail_journal::{
    Legacy, Link, OpenError, Options, Reader, SignedCheckpoint, Signer, Verifier, leaf_hash,
};
use tempfile::TempDir;

use super::adversary::{self, envelope, link};
use super::{Seen, disk};

#[derive(Clone, Copy)]
pub(super) enum Key {
    First,
    Rotated,
    /// Trusted, for its own logs. The adversary has it.
    OtherDeployment,
    Untrusted,
}

pub(super) fn key(which: Key) -> Arc<Signer> {
    static KEYS: LazyLock<[Arc<Signer>; 4]> = LazyLock::new(|| {
        [("a.example.com", 1), ("a.example.com", 2), ("b.example.com", 3), ("a.example.com", 4)]
            .map(|(name, seed)| Arc::new(Signer::from_seed(name, &[seed; 32]).unwrap()))
    });
    Arc::clone(&KEYS[which as usize])
}

pub(super) fn trusted() -> Vec<Verifier> {
    [Key::First, Key::Rotated, Key::OtherDeployment].map(|which| key(which).verifier().clone()).into()
}

/// In memory where the system has such a directory, as every write is synced.
pub(super) fn scratch() -> TempDir {
    TempDir::new_in("/dev/shm").or_else(|_| TempDir::new()).unwrap()
}

pub(super) struct World {
    pub(super) random: Rng,
    /// Every record that the holder of the key wrote, by the link to it.
    pub(super) truth: HashMap<Link, String>,
    /// The same, in the order of writing.
    written: Vec<String>,
    topic: Vec<String>,
    /// What the journals' directories held, at the end and whenever a node refused one.
    directories: Vec<Vec<String>>,
    is_honest: bool,
    now: Timestamp,
    steps: Vec<String>,
    trail_steps: Vec<String>,
    scratch: TempDir,
}

/// What is handed to the verifiers.
pub(super) struct Trail {
    pub(super) lines: Vec<String>,
    /// With the line of each.
    pub(super) kept: Vec<(SignedCheckpoint, String)>,
    pub(super) is_honest: bool,
}

struct Node {
    dir: PathBuf,
    key: Key,
    /// What a backup of the directory holds.
    backup: Vec<disk::Segment>,
    /// The records on its disk that were there before, or have been noted as its own.
    known: HashSet<String>,
    /// The next start is the first of a release with MACs.
    is_upgrading: bool,
}

impl World {
    pub(super) fn new(seed: u64) -> Self {
        let mut random = Rng::with_seed(seed);
        Self {
            is_honest: random.u8(..5) < 2,
            random,
            truth: HashMap::new(),
            written: Vec::new(),
            topic: Vec::new(),
            directories: Vec::new(),
            now: "2025-01-01T00:00:00Z".parse().unwrap(),
            steps: Vec::new(),
            trail_steps: Vec::new(),
            scratch: scratch(),
        }
    }

    pub(super) fn story(&self) -> String {
        [&self.steps[..], &self.trail_steps].concat().join("\n")
    }

    pub(super) fn live(&mut self, seen: &mut Seen) {
        for number in 0..if self.random.u8(..4) == 0 { 2 } else { 1 } {
            let dir = self.scratch.path().join(number.to_string());
            let mut node =
                Node { dir, key: Key::First, backup: Vec::new(), known: HashSet::new(), is_upgrading: false };
            for run in 0..self.random.u8(1..5) {
                self.run(&mut node, seen);
                if run == 0 && self.random.u8(..8) == 0 {
                    // As if the release without MACs had made it.
                    self.change_disk(&mut node, |segments| {
                        segments.iter_mut().for_each(disk::Segment::downgrade)
                    });
                    node.is_upgrading = true;
                    self.steps.push("the journal so far has format 1".into());
                } else if !self.is_honest && self.random.u8(..4) > 0 {
                    self.attack_disk(&mut node);
                }
                if run == 0 || self.random.u8(..4) == 0 {
                    node.backup = disk::read(&node.dir);
                }
            }
            self.directories.push(records_in(&node.dir));
        }
        for kind in self.written.iter().map(|line| envelope(line).kind.into_owned()) {
            *seen.entry(kind).or_default() += 1;
        }
    }

    /// One run of a node's process, which signs when the real writer's timers would have it.
    fn run(&mut self, node: &mut Node, seen: &mut Seen) {
        self.wait(1000..3_000_000);
        if self.random.u8(..8) == 0 {
            node.key = Key::Rotated;
        }
        let mut journal = self.open(node).unwrap_or_else(|error| {
            assert!(!self.is_honest, "an honest journal was refused: {error}");
            self.steps.push(format!("refused, and moved aside: {error}"));
            *seen.entry("refused start".into()).or_default() += 1;
            self.directories.push(records_in(&node.dir));
            std::fs::remove_dir_all(&node.dir).unwrap();
            self.open(node).unwrap()
        });
        self.steps.push(format!("start {} at {}", journal.name(), journal.size()));
        if journal.uncovered() > 0 {
            journal.checkpoint(self.now).unwrap();
        }
        journal.append(vec![Started::default().into()], self.now).unwrap();
        for _ in 0..self.random.u8(..7) {
            self.wait(1..80);
            match self.random.u8(..10) {
                0..5 => {
                    let count = self.random.u8(1..4);
                    let decide = |_| adversary::decision(format!("user{}@example.com", self.random.u32(..)));
                    journal.append((0..count).map(decide).collect(), self.now).unwrap();
                }
                5..8 => {
                    journal.checkpoint(self.now).unwrap();
                    self.wait(0..60_000);
                }
                _ => self.apply_retention(node, &mut journal),
            }
        }
        let ending = self.random.u8(..5);
        if ending < 3 {
            journal.stop(self.now).unwrap();
        }
        self.note_and_relay(node);
        if ending == 4 {
            self.tear_a_write(node, &mut journal);
        }
        self.steps.push(format!(
            "{} at {}",
            ["stop", "stop", "stop", "kill", "power cut"][ending as usize],
            journal.size()
        ));
    }

    fn open(&mut self, node: &mut Node) -> Result<SteppedJournal, OpenError> {
        let mut options = Options::default();
        options.segment_bytes = 1200;
        options.former_signers = vec![key(Key::First), key(Key::Rotated)];
        // A log that was never signed cannot be told from a planted one, so it is not taken over.
        let is_signed = node.known.iter().any(|line| envelope(line).is_checkpoint());
        self.is_honest &= !node.is_upgrading || is_signed;
        options.legacy = match std::mem::take(&mut node.is_upgrading) {
            true => Legacy::Accept,
            false if self.random.u8(..4) == 0 => Legacy::Refuse,
            false => Legacy::Quarantine,
        };
        SteppedJournal::open(&node.dir, key(node.key), &options, self.now)
    }

    fn apply_retention(&mut self, node: &mut Node, journal: &mut SteppedJournal) {
        self.note_and_relay(node);
        let cutoff = self.now - SignedDuration::from_secs(self.random.i64(0..1000));
        let size = journal.size();
        let archived = journal.archive(cutoff, self.now);
        assert!(archived.is_ok() || !self.is_honest, "retention failed on an honest journal: {archived:?}");
        if journal.size() == size {
            return;
        }
        self.note_and_relay(node);
        let pruning = self.written.last().unwrap();
        let Body::Pruned(pruned) = Event::parse(pruning.as_bytes()).unwrap().body else {
            panic!("{pruning}")
        };
        let newest_removed = self.history_of(pruning).into_iter().nth(pruned.before as usize - 1).unwrap();
        assert!(
            envelope(newest_removed).timestamp().unwrap() < cutoff,
            "the node pruned {newest_removed} too early"
        );
        self.steps.push(format!("prune before {}", pruned.before));
    }

    /// Nobody has heard of a write that was never synced.
    fn tear_a_write(&mut self, node: &Node, journal: &mut SteppedJournal) {
        journal.append(vec![adversary::decision("torn@example.com".into())], self.now).unwrap();
        let newest = format!("{:020}.log", disk::read(&node.dir).last().unwrap().first);
        let file = std::fs::File::options().write(true).open(node.dir.join(newest)).unwrap();
        file.set_len(file.metadata().unwrap().len() - self.random.u64(1..150)).unwrap();
    }

    /// What is new on the disk of a running node is what it wrote. After a crash the relay repeats itself.
    fn note_and_relay(&mut self, node: &mut Node) {
        let lines: Vec<_> = disk::read(&node.dir).into_iter().flat_map(|segment| segment.lines).collect();
        let first_new = lines.iter().position(|line| !node.known.contains(line)).unwrap_or(lines.len());
        for line in lines.iter().filter(|line| node.known.insert((*line).clone())) {
            self.truth.insert(link(line), line.clone());
            self.written.push(line.clone());
        }
        let resent = if self.random.u8(..4) == 0 { self.random.usize(..=first_new) } else { first_new };
        self.topic.extend_from_slice(&lines[resent..]);
    }

    fn attack_disk(&mut self, node: &mut Node) {
        let mut segments = disk::read(&node.dir);
        for _ in 0..self.random.u8(1..4) {
            let Some(newest) = segments.len().checked_sub(1) else { break };
            let index = if self.random.u8(..3) == 0 { self.random.usize(..=newest) } else { newest };
            let step = match self.random.u8(..12) {
                0 | 1 => {
                    segments[index..].iter_mut().for_each(disk::Segment::downgrade);
                    "downgrade".into()
                }
                2 | 3 => {
                    segments.clone_from(&node.backup);
                    "roll back".into()
                }
                4 => {
                    segments.remove(index);
                    "delete".into()
                }
                5 | 6 => {
                    adversary::append(&mut segments[newest].lines, &self.written, &mut self.random);
                    "append to the newest".into()
                }
                _ => adversary::tamper(&mut segments[index].lines, &self.written, &mut self.random),
            };
            self.steps.push(format!("on disk, segment {index} of {newest}: {step}"));
        }
        self.change_disk(node, |on_disk| *on_disk = segments);
    }

    fn change_disk(&self, node: &mut Node, change: impl FnOnce(&mut Vec<disk::Segment>)) {
        let mut segments = disk::read(&node.dir);
        change(&mut segments);
        disk::write(&node.dir, &segments);
        node.known = segments.into_iter().flat_map(|segment| segment.lines).collect();
    }

    pub(super) fn next_trail(&mut self) -> Trail {
        self.trail_steps.clear();
        let mut lines = match self.random.choice(&self.directories).filter(|_| self.random.bool()) {
            Some(directory) => directory.clone(),
            // Kafka's retention may have passed over the start.
            None if self.random.u8(..4) == 0 => self.topic[self.random.usize(..self.topic.len())..].to_vec(),
            None => self.topic.clone(),
        };
        let mut kept = Vec::new();
        if self.random.u8(..3) == 0 {
            let checkpoints: Vec<_> =
                self.written.iter().filter(|line| envelope(line).is_checkpoint()).collect();
            let count = self.random.usize(1..3);
            kept.extend(self.random.choose_multiple(checkpoints, count).into_iter().cloned());
        }
        let steps = if self.random.u8(..4) == 0 { 0 } else { self.random.u8(1..4) };
        if steps > 0 && self.random.u8(..12) == 0 {
            kept.extend(self.rewrite_with_the_key(&mut lines));
        } else {
            for _ in 0..steps {
                self.trail_steps.push(adversary::tamper(&mut lines, &self.written, &mut self.random));
            }
        }
        let describe = |line: &String| {
            let event = envelope(line);
            let falsely = if self.is_true(line) { "" } else { " FALSE" };
            format!(
                "  {} {} {} {} <- {}{falsely}",
                event.log,
                event.seq,
                event.kind,
                link(line).as_str(),
                event.prev
            )
        };
        if std::env::var_os("KEYTRAIL_MODEL_SEED").is_some() {
            let listing: Vec<_> = lines.iter().map(describe).collect();
            self.trail_steps.extend(listing);
        }
        let open = |line: String| (open_checkpoint(&line).unwrap().0, line);
        Trail { lines, kept: kept.into_iter().map(open).collect(), is_honest: self.is_honest && steps == 0 }
    }

    /// The key's holder can sign anything, so only a kept checkpoint can show this. They forge a start, leave one
    /// true checkpoint after it, and sign on from there. Gives that checkpoint and their last, which both are kept.
    fn rewrite_with_the_key(&mut self, lines: &mut Vec<String>) -> Vec<String> {
        self.trail_steps.push("the key's holder rewrites the start".into());
        let Some(index) = adversary::forge_start(lines, &mut self.random) else { return Vec::new() };
        let note_of = |line: &str| open_checkpoint(line).map(|(checkpoint, _)| checkpoint.note);
        let Some((checkpoint, mut tree)) = open_checkpoint(&lines[index]) else { return Vec::new() };
        let is_original = |line: &&String| {
            envelope(line).seq == checkpoint.size && note_of(line).as_ref() == Some(&checkpoint.note)
        };
        let original = self.written.iter().find(is_original).cloned();
        tree.push(leaf_hash(lines[index].as_bytes()));
        adversary::sign_again(lines, index + 1, tree, &key(Key::First));
        self.truth.extend(lines.iter().map(|line| (link(line), line.clone())));
        let last = lines[index + 1..].iter().rfind(|line| envelope(line).is_checkpoint()).cloned();
        original.into_iter().chain(last).collect()
    }

    pub(super) fn is_true(&self, line: &str) -> bool {
        self.truth.get(&link(line)).is_some_and(|written| written == line)
    }

    /// The events that `line` came after, oldest first, as far back as they are true.
    pub(super) fn history_of(&self, line: &str) -> Vec<&String> {
        let before = |line: &str| self.truth.get(&Link::parse(&envelope(line).prev)?);
        let mut history: Vec<_> = std::iter::successors(before(line), |line| before(line)).collect();
        history.reverse();
        history
    }

    /// Whether the key's holder wrote two events for one place of `log`.
    pub(super) fn has_forked(&self, log: &str) -> bool {
        let mut places = HashSet::new();
        self.truth
            .values()
            .map(|line| envelope(line))
            .any(|event| event.log == log && !places.insert(event.seq))
    }

    fn wait(&mut self, millis: std::ops::Range<i64>) {
        self.now += SignedDuration::from_millis(self.random.i64(millis));
    }
}

fn open_checkpoint(line: &str) -> Option<(SignedCheckpoint, keytrail_journal::Tree)> {
    SignedCheckpoint::open_event(&Event::parse(line.as_bytes()).ok()?, &trusted()).ok()
}

/// As `log verify` and the auditor read a directory.
fn records_in(dir: &Path) -> Vec<String> {
    let mut reader = Reader::new(dir, 0);
    let mut lines = Vec::new();
    while let Ok(Some(batch)) = reader.next_batch() {
        lines.extend(batch.events().map(|line| String::from_utf8(line.to_vec()).unwrap()));
    }
    lines
}
