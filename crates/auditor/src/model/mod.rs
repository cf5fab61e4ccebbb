//! A seeded model test of the claim that "verified" means verified.
//!
//! Real journals live through starts, crashes, key rotation, retention and an upgrade, while an adversary without
//! the signing key edits their files between runs. Each such world gives several trails, which the adversary may
//! edit again. Both verifiers judge every trail, and an oracle that knows what the nodes wrote judges them.
//!
//! `KEYTRAIL_MODEL_CASES` sets the number of trails, and `KEYTRAIL_MODEL_SEED` the first world. A failure prints
//! its world's seed and every step.

mod adversary;
mod disk;
mod oracle;
mod verifiers;
mod world;

use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::thread;

use self::verifiers::Verifiers;
use self::world::World;

const TRAILS_PER_WORLD: u64 = 10;
const MAX_FAILURES_SHOWN: usize = 10;

/// How often each thing happened that the test exists to try.
type Seen = BTreeMap<String, u64>;

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |value| value.parse().unwrap())
}

#[test]
fn what_is_called_verified_is_true_and_an_honest_trail_raises_no_alarm() {
    let first = setting("KEYTRAIL_MODEL_SEED", 0);
    let worlds = setting("KEYTRAIL_MODEL_CASES", 20_000).div_ceil(TRAILS_PER_WORLD);
    let workers = thread::available_parallelism().map_or(1, usize::from);
    let mut seen = Seen::new();
    thread::scope(|scope| {
        let spawn = |worker| scope.spawn(move || play((first..first + worlds).skip(worker).step_by(workers)));
        for worker in (0..workers).map(spawn).collect::<Vec<_>>() {
            for (what, count) in worker.join().unwrap() {
                *seen.entry(what).or_default() += count;
            }
        }
    });
    println!("{seen:#?}");
    let hoped_for = [
        "honest trail",
        "tampered trail that passes",
        "pass against a kept checkpoint",
        "proof that holds",
        "refused start",
        "log.quarantined",
        "log.pruned",
        "log.recovered",
        "log.upgraded",
        "edit",
        "gap",
        "insertion",
        "fork",
        "unsigned",
        "cut tail",
        "rewrite",
        "missing start",
    ];
    for what in hoped_for {
        assert!(
            seen.get(what).copied().unwrap_or(0) >= worlds / 200,
            "too little of {what:?} to put it to the test"
        );
    }
}

fn play(seeds: impl Iterator<Item = u64>) -> Seen {
    let verifiers = Verifiers::new();
    let mut seen = Seen::new();
    let mut failed = Vec::new();
    for seed in seeds {
        let mut world = World::new(seed);
        let outcome = catch_unwind(AssertUnwindSafe(|| {
            world.live(&mut seen);
            for _ in 0..TRAILS_PER_WORLD {
                let trail = world.next_trail();
                let verified = verifiers.verify(&trail);
                let audited = verifiers.audit(&trail.lines, &mut world.random);
                oracle::judge(&mut world, &trail, &verified, &audited, &mut seen);
            }
        }));
        if outcome.is_err() {
            eprintln!("KEYTRAIL_MODEL_SEED={seed}\n{}", world.story());
            failed.push(seed);
        }
        if failed.len() == MAX_FAILURES_SHOWN {
            break;
        }
    }
    assert!(failed.is_empty(), "the worlds {failed:?} fail");
    seen
}
