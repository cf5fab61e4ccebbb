//! Committing, signing, recovering and archiving.

use std::os::unix::fs::FileExt;
use std::time::Duration;
use std::{fs, thread};

use keytrail_event::Body;
use keytrail_journal::stepped::SteppedJournal;
use keytrail_journal::{CommitError, Journal, OpenError, Position, Signer};
use keytrail_testbed::eventually;

use crate::{Folder, decide, decision, mend_checksums, parse, signer};

fn refusal(folder: &Folder) -> String {
    folder.try_open().err().expect("the journal opened").to_string()
}

#[test]
fn each_receipt_names_its_own_event_among_many_callers() {
    let folder = Folder::new();
    let journal = folder.open();
    let commit_from = |first: usize| {
        let commit = |number| (journal.commit_blocking(decision(number)).unwrap().seq(), number);
        (first..first + 25).map(commit).collect::<Vec<_>>()
    };
    let receipts: Vec<_> = thread::scope(|scope| {
        let callers: Vec<_> = (0..8).map(|caller| scope.spawn(move || commit_from(100 * caller))).collect();
        callers.into_iter().flat_map(|caller| caller.join().unwrap()).collect()
    });
    journal.close().unwrap();

    let bodies = folder.bodies();
    assert!(receipts.iter().all(|&(seq, number)| bodies[seq as usize] == decision(number)));
    let report = folder.verify();
    assert!(report.is_whole() && report.logs[0].stopped && report.logs[0].uncovered.is_none());
    assert_eq!(journal.commit_blocking(decision(0)).unwrap_err(), CommitError::Closed);
}

#[test]
fn a_caller_that_gives_up_does_not_take_its_event_back() {
    let folder = Folder::new();
    drop(folder.open().commit(decision(7)));
    assert_eq!(folder.bodies()[0], decision(7));
}

#[test]
fn a_checkpoint_follows_activity_and_an_idle_log_keeps_signing() {
    let mut folder = Folder::with_one_segment();
    folder.options.heartbeat = Duration::from_secs(86_400);
    let journal = folder.open();
    decide(&journal, 1);
    eventually("a checkpoint", || matches!(folder.bodies()[..], [_, Body::Checkpoint(_)]).then_some(()));
    drop(journal);

    folder.options.heartbeat = Duration::from_millis(10);
    let _journal = folder.open();
    eventually("heartbeats", || (folder.verify().logs[0].checkpoints > 5).then_some(()));
}

#[test]
fn a_second_writer_is_refused_until_the_first_has_closed() {
    let folder = Folder::new();
    let first = folder.open();
    assert!(matches!(folder.try_open(), Err(OpenError::Locked)));
    first.close().unwrap();
    assert_eq!(folder.open().name(), first.name());
    assert!(!folder.bodies().iter().any(|body| matches!(body, Body::Recovered(_))));
}

#[test]
fn an_unfinished_write_is_trimmed_kept_and_recorded() {
    let running = Folder::with_one_segment();
    let journal = running.open();
    decide(&journal, 3);
    for tail in ["{\"v\":1,\"log\":\"kac", "{\"v\":1,\0\0\0\0}\n#commit 3 1 13 00000000\n", "\0\0\0\0"] {
        let crashed = Folder::copy_of(&running.path);
        let before = crashed.lines();
        crashed.edit(|text| text + tail);
        assert_eq!(crashed.lines(), before);

        drop(crashed.open());
        let Body::Recovered(recovered) = &crashed.bodies()[before.len()] else { panic!("no record") };
        assert_eq!(recovered.trimmed_bytes, tail.len() as u64);
        assert_eq!(fs::read_to_string(&crashed.files(".trimmed")[0]).unwrap(), tail);
        assert!(crashed.verify().is_whole());
    }
}

#[test]
fn damage_to_acknowledged_events_stops_the_start_and_is_left_as_it_is() {
    let original = Folder::with_one_segment().fill(3);
    let damages: [fn(String) -> String; 5] = [
        |text| text.replace("user1@", "user9@"),
        |text| text.replace("user1@", "\0\0\0\0\0\0"),
        |text| text.replace("#commit 1 1", "#commit 7 1"),
        |text| text.replace("log.checkpoint", "log.checkpoinT"),
        |text| text.replace('\n', "\r\n"),
    ];
    for damage in damages {
        let folder = Folder::copy_of(&original.path);
        folder.edit(damage);
        let before = fs::read(&folder.files(".log")[0]).unwrap();
        assert!(refusal(&folder).contains("damaged"));
        assert_eq!(fs::read(&folder.files(".log")[0]).unwrap(), before);
    }
}

#[test]
fn an_edit_with_mended_checksums_is_not_signed() {
    let folder = Folder::with_one_segment().fill(3);
    folder.edit(|text| mend_checksums(&text.replace("user1@", "user9@")));
    assert!(refusal(&folder).contains("not the ones that were signed"));
}

#[test]
fn another_key_a_later_format_and_a_rollback_each_stop_the_start() {
    let mut folder = Folder::with_one_segment().fill(3);
    let stranger = Signer::from_seed("kacls.example.com", &[2; 32]).unwrap();
    let error = Journal::open(&folder.path, stranger.into(), folder.options.clone()).err().unwrap();
    assert!(error.to_string().contains("does not fit this keyring"));

    folder.options.relayed = Some(Position { log: parse(&folder.lines()[0]).log, next: 100 });
    assert!(refusal(&folder).contains("100 were already relayed"));

    folder.edit(|text| text.replace("#keytrail-journal 2", "#keytrail-journal 3"));
    assert!(matches!(folder.try_open(), Err(OpenError::TooNew(3))));
}

#[test]
fn a_clock_that_steps_back_is_recorded_and_the_log_goes_on() {
    let folder = Folder::with_one_segment();
    let next_century = "2126-01-01T00:00:00Z".parse().unwrap();
    let mut ahead = SteppedJournal::open(&folder.path, signer(), &folder.options, next_century).unwrap();
    ahead.append(vec![decision(0)], next_century).unwrap();
    drop(ahead);

    let events: Vec<_> = folder.fill(2).lines().iter().map(|line| parse(line)).collect();
    assert!(matches!(&events[1].body, Body::ClockStepped(step) if step.from == events[0].time));
    assert!(events[1].time < events[0].time && events[1..].is_sorted_by_key(|event| event.time));
}

#[test]
fn a_deleted_or_replaced_file_or_folder_is_noticed_and_put_back() {
    let mishaps: [fn(&Folder); 3] = [
        |folder| fs::remove_file(&folder.files(".log")[0]).unwrap(),
        |folder| {
            fs::write(folder.path.join("new"), "").unwrap();
            fs::rename(folder.path.join("new"), &folder.files(".log")[0]).unwrap();
        },
        |folder| fs::remove_dir_all(&folder.path).unwrap(),
    ];
    for mishap in mishaps {
        let folder = Folder::with_one_segment();
        let journal = folder.open();
        decide(&journal, 2);
        mishap(&folder);
        let mut refused = 0;
        let receipt = eventually("the journal to come back", || {
            journal.commit_blocking(decision(9)).inspect_err(|_| refused += 1).ok()
        });
        journal.close().unwrap();

        let bodies = folder.bodies();
        assert_eq!((&bodies[0], &bodies[receipt.seq() as usize]), (&decision(0), &decision(9)));
        let outage =
            bodies.iter().find_map(|body| if let Body::Resumed(it) = body { Some(it) } else { None });
        let unreleased =
            outage.unwrap().unreleased.map_or(0..0, |it| it.first as usize..it.last as usize + 1);
        let late = bodies[unreleased].iter().filter(|body| **body == decision(9)).count() as u64;
        assert_eq!(outage.unwrap().refused + late, refused);
        assert!(folder.verify().is_whole());
    }
}

#[test]
fn a_file_that_was_cut_short_is_never_written_past() {
    let folder = Folder::with_one_segment();
    let journal = folder.open();
    decide(&journal, 2);
    folder.edit(|_| String::new());
    assert!(journal.commit_blocking(decision(2)).unwrap_err().to_string().contains("cut short"));
    assert!(journal.status().fault.is_some() && journal.close().is_err());
}

#[test]
fn a_file_that_was_overwritten_in_place_takes_no_more_events() {
    let folder = Folder::with_one_segment();
    let journal = folder.open();
    decide(&journal, 2);
    let file = fs::File::options().write(true).open(&folder.files(".log")[0]).unwrap();
    file.write_all_at(&[0; 1 << 16], 0).unwrap();
    assert!(journal.commit_blocking(decision(2)).unwrap_err().to_string().contains("overwritten"));
}

#[test]
fn sealed_events_that_went_with_the_folder_are_named() {
    let folder = Folder::new().fill(30);
    let journal = folder.open();
    eventually("compression", || (folder.files(".log").len() == 1).then_some(()));
    fs::rename(&folder.path, folder.path.with_extension("gone")).unwrap();
    let find = |body| if let Body::Resumed(it) = body { Some(it) } else { None };
    let outage = eventually("the outage's record", || folder.bodies().into_iter().find_map(find));
    assert_eq!(outage.lost.map(|it| (it.first, it.last + 1)), Some((0, parse(&folder.lines()[0]).seq)));
    drop(journal);
}

/// Opening a FIFO hangs until somebody reads it, so one in the next segment's place is a disk that hangs.
#[cfg(target_os = "linux")]
#[test]
fn a_disk_that_hangs_refuses_callers_until_it_answers() {
    let mut folder = Folder::new();
    folder.options.segment_bytes = 200;
    let (journal, fifo) = (folder.open(), folder.path.join("00000000000000000001.log.staging"));
    rustix::fs::mkfifoat(rustix::fs::CWD, &fifo, rustix::fs::Mode::RWXU).unwrap();
    decide(&journal, 1);
    eventually("the hang to be noticed", || journal.status().fault);
    let refusal = journal.commit_blocking(decision(1));

    fs::read(&fifo).unwrap();
    assert!(refusal.unwrap_err().to_string().contains("has not answered"));
    eventually("the journal to come back", || journal.commit_blocking(decision(2)).ok().map(drop));
    journal.close().unwrap();
    assert!(folder.verify().is_whole());
}

#[test]
fn retention_removes_only_what_is_old_and_relayed_and_says_so() {
    let mut folder = Folder::new().fill(60);
    let all = folder.lines();
    let (log, relayed) = (parse(&all[0]).log, 30);
    folder.options.relayed = Some(Position { log, next: relayed });
    folder.options.retention = Some(Duration::from_secs(86_400));
    let journal = folder.open();
    // Another segment is compressed only after the archiver has considered retention once.
    for _ in 0..2 {
        decide(&journal, 20);
        eventually("compression", || (folder.files(".log").len() == 1).then_some(()));
    }
    drop(journal);
    assert_eq!(folder.lines()[..all.len()], all);

    folder.options.retention = Some(Duration::ZERO);
    let journal = folder.open();
    eventually("a pruning", || (parse(&folder.lines()[0]).seq > 0).then_some(()));
    drop(journal);

    let report = folder.verify();
    let start = report.logs[0].events.unwrap().first;
    assert!(report.is_whole() && report.logs[0].has_its_start());
    assert_eq!(report.logs[0].pruned_before, Some(start));
    assert!((relayed - 12..=relayed).contains(&start), "{start}");
}
