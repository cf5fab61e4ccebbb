//! Runs the real writer, recovery and archiver on a fake disk, and breaks each write and sync in turn.
//! A failure prints its seed and plan, which decide everything.

mod disk;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::{io, panic, thread};

use fastrand::Rng;
use jiff::{SignedDuration, Timestamp};
use keytrail_event::{Body, Draft, Event, Pruned};

use self::disk::{AFTERMATHS, Aftermath, FAULTS, FakeDisk, Plan};
use crate::disk::Disk;
use crate::log::Log;
use crate::segment::{self, Segment};
use crate::tree::{Tree, leaf_hash, sha256};
use crate::verify::Verification;
use crate::{OpenError, Options, SignedCheckpoint, Signer, archive, recovery};

const SCHEDULES: usize = 10_000;
/// Signatures are most of the cost, so the whole verifier judges only a sample. Every root is checked in all.
const VERIFY_EVERY: u64 = 16;

#[derive(Clone, Copy, Debug)]
enum Step {
    Append,
    Checkpoint,
    Compress,
    Prune,
    StopAndStart,
}

#[test]
fn no_fault_loses_an_acknowledged_event_or_forks_the_log() {
    let signer = Arc::new(Signer::from_seed("kacls.example.com", &[1; 32]).unwrap());
    let plans_for = |seed| {
        let operations = Run::play(&signer, seed, None).disk.0.borrow().operations;
        let faults = (0..operations).flat_map(|operation| FAULTS.map(|fault| (operation, fault)));
        faults.flat_map(move |(operation, fault)| {
            AFTERMATHS.map(|aftermath| (seed, Plan { operation, fault, aftermath }))
        })
    };
    let schedules: Vec<_> = (0..).flat_map(plans_for).take(SCHEDULES).collect();
    let judge = |&(seed, plan): &(u64, Plan)| {
        let with_verifier = (plan.operation + seed).is_multiple_of(VERIFY_EVERY);
        let outcome = panic::catch_unwind(|| Run::play(&signer, seed, Some(plan)).judge(with_verifier));
        outcome.unwrap_or_else(|_| panic!("seed {seed}, {plan:?}"))
    };
    let share = SCHEDULES.div_ceil(thread::available_parallelism().map_or(1, usize::from));
    let kinds_seen: BTreeSet<_> = thread::scope(|scope| {
        let spawn = |share| scope.spawn(move || <[_]>::iter(share).flat_map(judge).collect::<BTreeSet<_>>());
        let workers: Vec<_> = schedules.chunks(share).map(spawn).collect();
        workers.into_iter().flat_map(|worker| worker.join().unwrap()).collect()
    });
    let hoped_for = ["clock.stepped", "log.pruned", "log.recovered", "service.stopped"];
    assert!(hoped_for.iter().all(|&kind| kinds_seen.contains(kind)), "{kinds_seen:?}");
}

#[test]
fn a_quiet_log_gets_a_new_segment_after_a_day() {
    let signer = Arc::new(Signer::from_seed("kacls.example.com", &[1; 32]).unwrap());
    let at = |hours| Timestamp::UNIX_EPOCH + SignedDuration::from_hours(hours);
    let mut log = recovery::open(FakeDisk::new(0, None), signer, &Options::default(), at(0)).unwrap();
    let segments = [0, 23, 24, 47, 48].map(|hours| {
        log.checkpoint(at(hours)).unwrap();
        log.head().segment.first
    });
    assert_eq!(segments, [0, 0, 2, 2, 4]);
}

struct Run {
    disk: FakeDisk,
    signer: Arc<Signer>,
    log: Option<Log<FakeDisk>>,
    random: Rng,
    now: Timestamp,
    /// The `seq` and `type` of each event whose caller was told that it is durable.
    acknowledged: Vec<(u64, String)>,
}

impl Run {
    fn play(signer: &Arc<Signer>, seed: u64, plan: Option<Plan>) -> Self {
        use Step::*;
        let disk_seed =
            plan.map_or(0, |plan| plan.operation * 9 + plan.fault as u64 * 3 + plan.aftermath as u64);
        let mut run = Self {
            disk: FakeDisk::new(seed << 32 | disk_seed, plan),
            signer: Arc::clone(signer),
            log: None,
            random: Rng::with_seed(seed),
            now: Timestamp::from_second(1_800_000_000).unwrap(),
            acknowledged: Vec::new(),
        };
        let mut steps = [Append, Checkpoint, Append, Checkpoint, Compress, Prune, StopAndStart, Append];
        if seed % 2 == 1 {
            run.random.shuffle(&mut steps);
        }
        for step in steps {
            run.now += SignedDuration::from_secs(run.random.i64(-3..20));
            if run.take(step).is_err() {
                run.repair();
            }
        }
        run
    }

    fn take(&mut self, step: Step) -> io::Result<()> {
        let (now, mut disk) = (self.now, self.disk.clone());
        match step {
            Step::Append => {
                let count = self.random.usize(1..4);
                let kinds: Vec<_> = (0..count).map(|_| format!("test.{}", self.random.u64(..))).collect();
                let draft = |kind: &String| Draft::new(Body::Unknown(kind.clone())).unwrap();
                let first = self.log().append(&kinds.iter().map(draft).collect::<Vec<_>>(), now)?;
                self.acknowledged.extend((first..).zip(kinds));
            }
            Step::Checkpoint => self.log().checkpoint(now)?,
            Step::Compress => {
                let head = self.log().head();
                while archive::compress_one(&mut disk, &head.name, head.segment.first)? {}
            }
            Step::Prune => {
                let relayed = self.random.u64(..20);
                let keys = [self.signer.verifier().clone()];
                let log = self.log().head().name.clone();
                if let Some(before) = archive::expired_before(&disk, &log, &keys, Timestamp::MAX, relayed)? {
                    self.log().append_body(Pruned { before }, now)?;
                    archive::remove_before(&mut disk, before)?;
                }
            }
            Step::StopAndStart => {
                self.log().stop(now)?;
                self.log = None;
            }
        }
        Ok(())
    }

    /// The open log, after as many starts as it takes.
    fn log(&mut self) -> &mut Log<FakeDisk> {
        let options = Options { segment_bytes: 300, ..Options::default() };
        self.log.get_or_insert_with(|| {
            for _ in 0..10 {
                self.disk.0.borrow_mut().restart();
                match recovery::open(self.disk.clone(), Arc::clone(&self.signer), &options, self.now) {
                    Ok(log) => return log,
                    Err(OpenError::Io(_)) => {}
                    Err(error) => panic!("a crash was taken for damage: {error}"),
                }
            }
            panic!("the journal does not open");
        })
    }

    /// What the writer's thread does after an error, as long as its process lives.
    fn repair(&mut self) {
        while self.disk.0.borrow().down.is_none() {
            if self.log().repair().is_ok() {
                return;
            }
        }
        self.log = None;
    }

    /// Cuts the power once more, so that only what is durable counts. Returns the types of event in the log.
    fn judge(mut self, with_verifier: bool) -> Vec<String> {
        let mut machine = self.disk.0.borrow_mut();
        (machine.plan, machine.down, self.log) = (None, Some(Aftermath::PowerCut), None);
        drop(machine);
        let now = self.now;
        self.log().stop(now).unwrap();

        let lines = self.lines();
        let events: Vec<_> = lines.iter().map(|line| Event::parse(line).unwrap()).collect();
        let start = events[0].seq;
        assert!(events.iter().zip(start..).all(|(event, seq)| event.seq == seq), "the log has a hole");
        let explains_start = |event: &Event| matches!(&event.body, Body::Pruned(it) if it.before >= start);
        assert!(start == 0 || events.iter().any(explains_start), "a pruning is not on record");
        for (seq, kind) in self.acknowledged.iter().filter(|(seq, _)| *seq >= start) {
            let found = events.get((seq - start) as usize).map(|event| event.body.kind());
            assert_eq!(found, Some(kind.as_str()), "event {seq} was acknowledged and is lost");
        }
        self.check_roots(&lines, &events[0]);
        self.check_trims(&events);
        if with_verifier {
            let mut verification = Verification::new(vec![self.signer.verifier().clone()], Vec::new());
            lines.iter().for_each(|line| verification.push(0, line));
            assert!(verification.finish().is_whole());
        }
        let is_ours = |event: &&Event| !matches!(event.body, Body::Unknown(_));
        events.iter().filter(is_ours).map(|event| event.body.kind().to_owned()).collect()
    }

    fn lines(&self) -> Vec<Vec<u8>> {
        let read = |segment: Segment| segment.unpack(&self.disk.read(&segment.name()).unwrap()[..]).unwrap();
        let texts: Vec<_> = Segment::among(&self.disk.list().unwrap()).into_iter().map(read).collect();
        texts.iter().flat_map(|text| segment::events(text)).map(<[u8]>::to_vec).collect()
    }

    /// Every checkpoint that was ever signed, stored or not, must be true of the log as it ended up.
    fn check_roots(&self, lines: &[Vec<u8>], first: &Event) {
        let signed_tree = |event: &Event| SignedCheckpoint::read_event_unverified(event).map(|it| it.1).ok();
        let mut trees = vec![if first.seq == 0 { Tree::default() } else { signed_tree(first).unwrap() }];
        for line in lines {
            let mut tree = trees.last().unwrap().clone();
            tree.push(leaf_hash(line));
            trees.push(tree);
        }
        let machine = self.disk.0.borrow();
        let written = machine.written.iter().flat_map(|bytes| segment::events(bytes));
        let notes: BTreeSet<_> = written.filter(|line| line.ends_with(b"]}")).collect();
        for event in notes.into_iter().filter_map(|line| Event::parse(line).ok()) {
            // A log whose first file never got its name is begun again under another.
            if let Some(index) = event.seq.checked_sub(first.seq).filter(|_| event.log == first.log) {
                assert_eq!(signed_tree(&event).as_ref(), trees.get(index as usize), "the log has forked");
            }
        }
    }

    /// What recovery cut off is kept, and the log has its digest.
    fn check_trims(&self, events: &[Event]) {
        let names = self.disk.list().unwrap();
        let copies = names.iter().filter_map(|name| {
            Some((name.strip_suffix(".trimmed")?.parse::<u64>().unwrap(), self.disk.read(name).unwrap()))
        });
        let copies: Vec<_> = copies.collect();
        for tail in self.disk.0.borrow().cut_off.iter().filter(|tail| !tail.is_empty()) {
            let holds_it = |(_, copy): &(u64, Vec<u8>)| memchr::memmem::find(copy, tail).is_some();
            assert!(copies.iter().any(holds_it), "a trimmed tail was not kept");
        }
        for (_, copy) in copies.iter().filter(|(seq, _)| *seq >= events[0].seq) {
            let digest = Some(hex::encode(sha256(&[copy])));
            let records_it =
                |event: &Event| matches!(&event.body, Body::Recovered(it) if it.trimmed_sha256 == digest);
            assert!(events.iter().any(records_it), "a trim is not on record");
        }
    }
}
