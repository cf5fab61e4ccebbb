//! Injects the faults of one round, and records when each was certainly and possibly in effect.

use std::os::unix::process::ExitStatusExt;
use std::time::Duration;
use std::{fs, thread};

use keytrail_testbed::Topic;
use keytrail_tests::eventually;
use rustix::process::{Resource, Rlimit, Signal, prlimit};

use crate::history::Injected;
use crate::link::Mode;
use crate::rig::{AUDITOR, NODES, Rig};
use crate::schedule::{Fault, Kind, Step, Subject};

const KEYRING: &str = "keys/keyring.json";

pub(crate) struct Injector<'a> {
    rig: &'a mut Rig,
    /// With the times before and after each was injected.
    active: Vec<(Fault, Duration, Duration)>,
}

impl<'a> Injector<'a> {
    pub(crate) fn new(rig: &'a mut Rig) -> Self {
        Self { rig, active: Vec::new() }
    }

    pub(crate) fn run(mut self, round: &[Step]) {
        let recorder = &self.rig.target().recorder;
        for &step in round {
            let before = recorder.now();
            match step {
                Step::Wait(time) => thread::sleep(time),
                Step::Begin(fault) => {
                    recorder.narrate(format_args!("begin {:?} {:?}", fault.kind, fault.subject));
                    self.begin(fault);
                    self.active.push((fault, before, recorder.now()));
                }
                Step::End(fault) => {
                    let index = self.active.iter().position(|it| it.0 == fault).unwrap();
                    let (Fault { kind, subject, .. }, began, in_effect) = self.active.remove(index);
                    recorder.narrate(format_args!("end   {kind:?} {subject:?}"));
                    self.end(fault);
                    let (certainly, possibly) = (in_effect..before, began..recorder.now());
                    recorder.history().faults.push(Injected { kind, subject, certainly, possibly });
                }
            }
        }
    }

    fn begin(&mut self, Fault { kind, subject, variant }: Fault) {
        let rig = &mut *self.rig;
        match (kind, subject) {
            (Kind::KillNode, Subject::Host(node)) => {
                let status = rig.hosts[node].end(Signal::KILL);
                assert_eq!(status.signal(), Some(Signal::KILL.as_raw()), "node {node} had ended by itself");
            }
            (Kind::StopNode, Subject::Host(node)) => rig.hosts[node].signal(Signal::TERM),
            (Kind::KillAuditor, _) => {
                assert!(!rig.auditor.take().unwrap().has_ended(), "the auditor had ended by itself");
            }
            (Kind::KillBroker, _) => rig.kafka.kill(0),
            (Kind::FreezeBroker, _) => rig.kafka.set_frozen(0, true),
            (Kind::CutLink, Subject::Host(host)) => rig.links[host].set(Mode::Cut),
            (Kind::StallLink, Subject::Host(host)) => rig.links[host].set(Mode::Stalled),
            (Kind::RotatePassword, _) => {
                rig.kafka.rotate_password();
                // The broker would leave them signed in.
                rig.links.iter().for_each(|link| link.close_connections());
            }
            (Kind::RecreateTopic, _) => self.topic(subject).recreate(1 + variant as i32 % 3),
            (Kind::AddPartition, _) => self.topic(subject).add_partition(),
            (Kind::ExpireRecords, _) => self.topic(subject).expire(),
            (Kind::RotateKey, Subject::Key(purpose)) => self.change_keyring("rotate", purpose),
            (Kind::FillDisk, Subject::Host(host)) => {
                // Either every write fails, or one to the journal is torn and smaller files can still be saved.
                let is_torn = host != AUDITOR && variant % 2 == 0;
                let room = if is_torn { self.segment_length(host) + u64::from(variant) } else { 0 };
                self.limit_file_size(host, Some(room));
            }
            _ => panic!("{kind:?} cannot happen to {subject:?}"),
        }
    }

    fn end(&mut self, Fault { kind, subject, .. }: Fault) {
        let rig = &mut *self.rig;
        match (kind, subject) {
            (Kind::KillNode, Subject::Host(node)) => rig.hosts[node].launch(),
            (Kind::StopNode, Subject::Host(node)) => {
                // It exits with 1 if a full disk kept it from signing the end of its log.
                let status = rig.hosts[node].end(Signal::TERM);
                assert!(matches!(status.code(), Some(0 | 1)), "node {node} ended with {status}");
                rig.hosts[node].launch();
            }
            (Kind::KillAuditor, _) => rig.start_auditor(),
            (Kind::KillBroker, _) => rig.kafka.start_all(),
            (Kind::FreezeBroker, _) => rig.kafka.set_frozen(0, false),
            (Kind::CutLink | Kind::StallLink, Subject::Host(host)) => rig.links[host].set(Mode::Open),
            (Kind::RotatePassword, _) => rig.distribute_password(),
            (Kind::RotateKey, Subject::Key(purpose)) => {
                self.await_keyring();
                self.change_keyring("activate", purpose);
            }
            (Kind::FillDisk, Subject::Host(host)) if self.is_running(host) => {
                self.limit_file_size(host, None);
            }
            _ => {}
        }
    }

    fn is_running(&self, host: usize) -> bool {
        !self.active.iter().any(|(fault, ..)| {
            matches!(fault.kind, Kind::KillNode | Kind::StopNode | Kind::KillAuditor)
                && fault.subject == Subject::Host(host)
        })
    }

    fn topic(&self, subject: Subject) -> &Topic {
        if subject == Subject::EventsTopic { &self.rig.events_topic } else { &self.rig.controls_topic }
    }

    fn change_keyring(&mut self, command: &str, purpose: &str) {
        self.rig.custodian.run(&["keys", command, "--purpose", purpose]).ok();
        self.rig.keyring_generation += 1;
        self.rig.distribute("log.pub", AUDITOR);
        (0..NODES).for_each(|node| self.rig.distribute(KEYRING, node));
    }

    /// What the manual has an operator wait for. A node that is down reads the file when it starts.
    fn await_keyring(&self) {
        for node in (0..NODES).filter(|&node| self.is_running(node)) {
            let generation = || self.rig.hosts[node].metric("keytrail_keyring_generation") as u64;
            eventually("the staged key", || (generation() == self.rig.keyring_generation).then_some(()));
        }
    }

    /// The length of the segment that a node writes to.
    fn segment_length(&self, node: usize) -> u64 {
        let paths = fs::read_dir(self.rig.hosts[node].path("journal")).unwrap().map(|it| it.unwrap().path());
        let newest = paths.filter(|path| path.extension().is_some_and(|it| it == "log")).max();
        newest.and_then(|path| path.metadata().ok()).map_or(0, |file| file.len())
    }

    /// A write past this limit fails as on a full disk, and setting it takes no privileges.
    fn limit_file_size(&self, host: usize, current: Option<u64>) {
        prlimit(Some(self.rig.pid(host)), Resource::Fsize, Rlimit { current, maximum: None }).unwrap();
    }
}
