//! Draws the faults and their timing from a seed. It does no I/O, so a seed always gives the same schedule.

use std::time::Duration;

use fastrand::Rng;

use crate::rig::{AUDITOR, NODES};

/// Kinds are dealt from shuffled decks, so that even one deck has them all. Slow ones have few cards.
const DECK: [(Kind, usize); 13] = [
    (Kind::KillNode, 12),
    (Kind::StopNode, 4),
    (Kind::KillAuditor, 7),
    (Kind::KillBroker, 1),
    (Kind::FreezeBroker, 4),
    (Kind::CutLink, 9),
    (Kind::StallLink, 9),
    (Kind::RotatePassword, 4),
    (Kind::RecreateTopic, 5),
    (Kind::AddPartition, 4),
    (Kind::ExpireRecords, 6),
    (Kind::RotateKey, 5),
    (Kind::FillDisk, 10),
];
pub(crate) const DECK_SIZE: usize = 80;
const FAULTS_PER_ROUND: usize = 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Kind {
    KillNode,
    StopNode,
    KillAuditor,
    KillBroker,
    FreezeBroker,
    CutLink,
    StallLink,
    RotatePassword,
    RecreateTopic,
    AddPartition,
    ExpireRecords,
    RotateKey,
    FillDisk,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Subject {
    /// A node's index, or [`AUDITOR`].
    Host(usize),
    Broker,
    EventsTopic,
    ControlsTopic,
    /// The key of this purpose.
    Key(&'static str),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Fault {
    pub(crate) kind: Kind,
    pub(crate) subject: Subject,
    /// Picks among the ways in which the fault can happen.
    pub(crate) variant: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Step {
    Begin(Fault),
    End(Fault),
    Wait(Duration),
}

pub(crate) fn kinds() -> impl Iterator<Item = Kind> {
    DECK.into_iter().map(|(kind, _)| kind)
}

/// Rounds of overlapping faults. Every fault has ended by the end of its round.
pub(crate) fn draw(random: &mut Rng, count: usize) -> Vec<Vec<Step>> {
    let mut faults = Vec::new();
    while faults.len() < count {
        let mut deck: Vec<_> = DECK.into_iter().flat_map(|(kind, cards)| [kind].repeat(cards)).collect();
        random.shuffle(&mut deck);
        for kind in deck {
            // One real loss excuses later findings of a gap, so the first third of a run has none.
            let subject = draw_subject(random, kind, faults.len() >= count / 3);
            faults.push(Fault { kind, subject, variant: random.u32(..1000) });
        }
    }
    faults[..count].chunks(FAULTS_PER_ROUND).map(|faults| arrange(random, faults)).collect()
}

fn draw_subject(random: &mut Rng, kind: Kind, may_lose_events: bool) -> Subject {
    use Kind::*;
    match kind {
        KillNode | StopNode => Subject::Host(random.usize(..NODES)),
        KillAuditor => Subject::Host(AUDITOR),
        CutLink | StallLink | FillDisk => Subject::Host(random.usize(..=AUDITOR)),
        KillBroker | FreezeBroker | RotatePassword => Subject::Broker,
        RecreateTopic | ExpireRecords if !may_lose_events => Subject::ControlsTopic,
        RecreateTopic | ExpireRecords | AddPartition if random.u8(..3) == 0 => Subject::ControlsTopic,
        RecreateTopic | ExpireRecords | AddPartition => Subject::EventsTopic,
        RotateKey => Subject::Key(["wrapping", "wrapping", "checkpoint", "control"][random.usize(..4)]),
    }
}

fn draw_duration(random: &mut Rng, kind: Kind) -> Duration {
    use Kind::*;
    Duration::from_millis(match kind {
        RecreateTopic | AddPartition | ExpireRecords => 0,
        // Long enough to pass the staleness bounds.
        CutLink | StallLink | FreezeBroker if random.u8(..3) == 0 => random.u64(8_000..12_000),
        KillAuditor => random.u64(500..8_000),
        _ => random.u64(200..3_000),
    })
}

fn arrange(random: &mut Rng, faults: &[Fault]) -> Vec<Step> {
    let mut round = Round::default();
    for &fault in faults {
        round.end_all(|active| fault.must_follow(active));
        round.steps.push(Step::Begin(fault));
        round.active.push((round.now + draw_duration(random, fault.kind), fault));
        round.advance_to(round.now + Duration::from_millis(random.u64(..1_000)));
    }
    round.advance_to(round.active.iter().map(|&(end, _)| end).max().unwrap_or(round.now));
    round.steps
}

#[derive(Default)]
struct Round {
    steps: Vec<Step>,
    now: Duration,
    /// With the time at which each is to end.
    active: Vec<(Duration, Fault)>,
}

impl Round {
    fn advance_to(&mut self, time: Duration) {
        while let Some(&(end, fault)) = self.active.iter().filter(|it| it.0 <= time).min_by_key(|it| it.0) {
            self.wait_until(end);
            self.end_all(|active| active == fault);
        }
        self.wait_until(time);
    }

    fn wait_until(&mut self, time: Duration) {
        self.steps.push(Step::Wait(time - self.now));
        self.now = time;
    }

    fn end_all(&mut self, is_over: impl Fn(Fault) -> bool) {
        // A key is activated once every node has it, and a node takes no keyring that it cannot record.
        let activates = self.active.iter().any(|&(_, it)| it.kind == Kind::RotateKey && is_over(it));
        let ends = |it: &mut (Duration, Fault)| is_over(it.1) || (activates && it.1.kind == Kind::FillDisk);
        let mut ended: Vec<_> = self.active.extract_if(.., ends).map(|(_, fault)| fault).collect();
        ended.sort_by_key(|fault| fault.kind == Kind::RotateKey);
        self.steps.extend(ended.into_iter().map(Step::End));
    }
}

impl Fault {
    /// Whether this fault cannot be injected while `active` lasts.
    fn must_follow(self, active: Self) -> bool {
        use Kind::*;
        let is_same_subject = self.subject == active.subject;
        match (self.kind, active.kind) {
            (KillNode | StopNode | KillAuditor | FillDisk, KillNode | StopNode | KillAuditor)
            | (CutLink | StallLink, CutLink | StallLink)
            | (FillDisk, FillDisk)
            | (RotateKey, RotateKey)
            | (RotatePassword, RotatePassword) => is_same_subject,
            (
                KillBroker | FreezeBroker | RotatePassword | RecreateTopic | AddPartition | ExpireRecords,
                KillBroker | FreezeBroker,
            ) => true,
            _ => false,
        }
    }
}

#[test]
fn a_seed_gives_one_schedule_whose_faults_overlap_and_all_end() {
    assert_eq!(DECK.iter().map(|(_, cards)| cards).sum::<usize>(), DECK_SIZE);
    let rounds = |seed| draw(&mut Rng::with_seed(seed), 400);
    assert!(rounds(7) == rounds(7) && rounds(7) != rounds(8));
    for round in rounds(7) {
        let (mut active, mut most) = (Vec::new(), 0);
        for step in round {
            match step {
                Step::Begin(fault) => {
                    assert!(!active.iter().any(|&other| fault.must_follow(other)));
                    active.push(fault);
                }
                Step::End(fault) => {
                    active.remove(active.iter().position(|&other| other == fault).unwrap());
                }
                Step::Wait(_) => most = most.max(active.len()),
            }
        }
        assert!(active.is_empty() && most > 1);
    }
}
