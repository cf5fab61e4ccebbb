//! A seeded fault test of the real binaries: three nodes, Kafka and an auditor, under clients and operators
//! that record every reply. `docs/fault-testing.md` has the method.

#![cfg(target_os = "linux")]
#![allow(clippy::unwrap_used, clippy::panic, reason = "helpers fail their test by panicking")]

mod checker;
mod clients;
mod evidence;
mod faults;
mod history;
mod link;
mod operators;
mod rig;
mod schedule;
mod workers;

use std::collections::BTreeSet;
use std::env;

use crate::faults::Injector;
use crate::rig::Rig;
use crate::workers::Workers;

/// The seed and the number of faults, from `KEYTRAIL_FAULTS=SEED:COUNT`.
fn parameters() -> (u64, usize) {
    let Ok(text) = env::var("KEYTRAIL_FAULTS") else { return (1, schedule::DECK_SIZE) };
    let parse = |(seed, count): (&str, &str)| seed.parse().ok().zip(count.parse().ok());
    let parsed = text.split_once(':').and_then(parse).filter(|&(_, count)| count >= schedule::DECK_SIZE);
    parsed.unwrap_or_else(|| {
        panic!("KEYTRAIL_FAULTS must be SEED:COUNT, with a count of at least {}", schedule::DECK_SIZE)
    })
}

#[test]
fn the_cluster_keeps_its_promises_under_overlapping_faults() {
    let (seed, count) = parameters();
    eprintln!("KEYTRAIL_FAULTS={seed}:{count}");
    let mut rig = Rig::start(seed);
    let target = rig.target();
    evidence::await_recovery(&rig);

    let mut random = fastrand::Rng::with_seed(seed);
    let rounds = schedule::draw(&mut random, count);
    let mut workers = Workers::default();
    clients::start(&mut workers, &target, &mut random);
    operators::start(&mut workers, &target, &mut random);
    for round in rounds {
        Injector::new(&mut rig).run(&round);
        evidence::await_recovery(&rig);
    }
    workers.finish();

    let evidence = evidence::collect(&mut rig);
    let history = target.recorder.take();
    let (violations, tally) = checker::check(&history, &evidence);
    let kinds = history.faults_by_kind();
    eprintln!("seed {seed}, {:.0?}: {kinds:?}\n{tally:#?}", target.recorder.now());
    let listed: Vec<_> = violations.iter().take(30).map(|violation| format!("{violation:?}")).collect();
    assert!(violations.is_empty(), "{} violations:\n{}", violations.len(), listed.join("\n"));

    // A run in which nothing happened would pass too.
    assert_eq!(kinds.keys().copied().collect::<BTreeSet<_>>(), schedule::kinds().collect());
    assert_eq!(history.faults.len(), count);
    assert!(tally.keys_by_node.iter().all(|&keys| keys > 0), "a node released no key");
    assert!(tally.blobs > 0 && tally.keys_during_faults > 0, "no key was released during a fault");
    assert!(tally.refused_by_spread_control > 0, "no control was put to the test on another node");
    assert!(tally.refused_past_bound > 0, "the staleness bound was never put to the test");
    assert!(tally.true_findings > 0, "the auditor reported no loss of the topic");
}
