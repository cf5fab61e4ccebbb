//! Crashes, and disks that fill or change under the service.

use std::fs;
use std::time::Duration;

use keytrail_tests::{ANN, FILE, Node, Setup, eventually};

use crate::load::Load;
use crate::{assert_recorded, await_service};

const FIRST_SEGMENT: &str = "journal/00000000000000000000.log";

#[test]
fn killed_again_and_again_under_load_it_has_a_record_of_every_key() {
    const KILLS: usize = 20;
    let (mut node, mut random) = (Node::start(Setup::default()), fastrand::Rng::with_seed(1));
    let load = Load::start(&node, Duration::ZERO);
    for _ in 0..KILLS {
        load.await_more_keys(random.usize(10..60));
        node.kill();
        node.launch();
    }
    let (released, _) = load.finish();
    node.stop();
    assert_recorded(&node, &released);
    assert_eq!(node.events_of("log.recovered").len(), KILLS);
}

/// A limit on the size of its files tears a write, as a full disk does.
#[cfg(target_os = "linux")]
#[test]
fn a_full_disk_gives_503s_and_service_returns_with_room() {
    use rustix::process::{Resource, Rlimit, prlimit};

    let mut node = Node::start(Setup::default());
    let load = Load::start(&node, Duration::ZERO);
    let pid = node.pid();
    let limit_to = |current| prlimit(Some(pid), Resource::Fsize, Rlimit { current, maximum: None }).unwrap();
    limit_to(Some(node.path(FIRST_SEGMENT).metadata().unwrap().len() + 5000));

    eventually("the journal to fail", || (node.metric("keytrail_journal_writable") == 0.0).then_some(()));
    let (refusal, readiness) = (node.wrap(ANN, FILE), node.admin("/readyz"));
    assert!(refusal.status == 503 && refusal.body["wrapped_key"].is_null());
    assert!(readiness.status == 503 && readiness.body.to_string().contains("journal cannot be written"));

    // Not even the reserve can be written, and a block still holds.
    node.act_as_responder();
    node.run(&["block", "--user", "eve@example.com"]).fails_with("the order is in force");

    limit_to(None);
    load.await_more_keys(20);
    assert!(node.await_event("log.resumed")["refused"].as_u64().unwrap() > 0);
    assert_eq!(node.admin("/readyz").status, 200);
    node.refused(&node.wrap("eve@example.com", FILE), 403, "blocked");
    let (released, _) = load.finish();
    node.stop();
    assert_recorded(&node, &released);
}

#[test]
fn no_key_is_released_against_a_file_that_was_deleted_or_replaced() {
    let mishaps: [fn(&Node); 3] = [
        |node| fs::remove_file(node.path(FIRST_SEGMENT)).unwrap(),
        |node| {
            fs::copy(node.path(FIRST_SEGMENT), node.path("copy")).unwrap();
            fs::rename(node.path("copy"), node.path(FIRST_SEGMENT)).unwrap();
        },
        |node| fs::rename(node.path("journal"), node.path("moved")).unwrap(),
    ];
    let mut node = Node::start(Setup::default());
    let load = Load::start(&node, Duration::from_millis(2));
    for (earlier, mishap) in mishaps.into_iter().enumerate() {
        load.await_more_keys(10);
        mishap(&node);
        eventually("the outage's record", || (node.events_of("log.resumed").len() > earlier).then_some(()));
    }
    load.await_more_keys(10);
    let (released, _) = load.finish();
    node.stop();
    assert_recorded(&node, &released);
}

#[test]
fn a_second_process_on_one_journal_refuses_to_start() {
    let node = Node::start(Setup::default());
    let journal = format!("[journal]\ndir = {:?}", node.path("journal"));
    let second = node.replica(Setup { sections: &journal, ..Setup::default() });
    second.run(&["serve"]).fails_with("another process is writing to it");
    await_service(&node);
    assert_eq!(node.events_of("service.started").len(), 1);
}

#[test]
fn a_journal_that_lost_acknowledged_events_does_not_pass_for_a_crash() {
    let mut node = Node::start(Setup::default());
    let early = fs::read(node.path(FIRST_SEGMENT)).unwrap();
    await_service(&node);
    node.stop();
    let length = node.path(FIRST_SEGMENT).metadata().unwrap().len() as usize;
    for zeros in [0, length - early.len()] {
        fs::write(node.path(FIRST_SEGMENT), [&early[..], &vec![0; zeros]].concat()).unwrap();
        node.run(&["serve"]).fails_with("were already acknowledged");
    }
}

#[test]
fn an_edited_journal_stops_the_start_and_fails_export_and_verify() {
    let mut node = Node::start(Setup::default());
    await_service(&node);
    node.stop();
    let edited = fs::read_to_string(node.path(FIRST_SEGMENT)).unwrap().replace(ANN, "bob@example.com");
    fs::write(node.path(FIRST_SEGMENT), &edited).unwrap();

    node.run(&["serve"]).fails_with("it is damaged");
    node.run(&["log", "export"]).fails_with("bob@example.com");
    node.run(&["log", "verify", "--key", "log.pub", "journal"]).fails_with("PROBLEM edit");
    assert_eq!(fs::read_to_string(node.path(FIRST_SEGMENT)).unwrap(), edited);
}
