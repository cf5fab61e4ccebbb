//! What the verifier makes of trails that were tampered with, also by the holder of the key.

use fastrand::Rng;
use jiff::Timestamp;
use keytrail_event::{Body, Draft, Pruned, Stamp};
use keytrail_journal::verify::Fault::{self, *};
use keytrail_journal::{Link, SignedCheckpoint, Tree, leaf_hash};
use keytrail_testbed::SignedLog;

use crate::{decision, parse, signer, verify};

const LOG: &str = "kacls.example.com/a";

/// Writes a log with the real key. In `script`, `.` is a decision, `x` another, `C` a checkpoint, and `P` a
/// pruning of the events before 5.
fn write(log: &str, script: &str) -> Vec<String> {
    let (signer, mut tree, mut link) = (signer(), Tree::default(), None);
    let line = |step| {
        let body = match step {
            'C' => signer.checkpoint(log, &tree).into(),
            'P' => Pruned { before: 5 }.into(),
            'x' => decision(666),
            _ => decision(tree.size() as usize),
        };
        let (mut line, prev) = (Vec::new(), link.as_ref().map(Link::as_str));
        let stamp = Stamp { log, seq: tree.size(), time: Timestamp::UNIX_EPOCH, prev };
        Draft::new(body).unwrap().stamp(stamp, &mut line);
        tree.push(leaf_hash(&line));
        link = Some(Link::to(&leaf_hash(&line)));
        String::from_utf8(line).unwrap()
    };
    script.chars().map(line).collect()
}

/// Checkpoints are at 5, 11 and 17.
fn honest() -> Vec<String> {
    write(LOG, ".....C.....C.....C")
}

fn kept(line: &str) -> [SignedCheckpoint; 1] {
    [SignedCheckpoint::open_event(&parse(line), &[signer().verifier().clone()]).unwrap().0]
}

fn faults(lines: &[String], kept: &[SignedCheckpoint]) -> Vec<(Fault, u64, u64)> {
    let problems = verify(lines, kept).logs.into_iter().flat_map(|log| log.problems);
    problems.map(|problem| (problem.fault, problem.range.first, problem.range.last)).collect()
}

fn faults_after(change: impl FnOnce(&mut Vec<String>)) -> Vec<(Fault, u64, u64)> {
    let mut lines = honest();
    change(&mut lines);
    faults(&lines, &[])
}

#[test]
fn a_topic_dump_with_two_logs_and_repeats_is_whole() {
    let (long, short) =
        (write(LOG, &format!("{}C..", ".".repeat(1500))), write("kacls.example.com/b", "..C"));
    let dump = [&long[..700], &short[..2], &long[3..], &short[..], &long[..2]].concat();
    let report = verify(&dump, &[]);
    assert!(report.is_whole());
    assert_eq!((report.logs[0].repeats, report.logs[1].repeats), (699, 2));
    assert_eq!(report.logs[0].uncovered.map(|it| (it.first, it.last)), Some((1501, 1502)));
}

#[test]
fn each_kind_of_tampering_is_named_with_its_range() {
    let forged = |seq: usize| honest()[seq].replace("user", "usar");
    assert_eq!(faults_after(|lines| lines[8] = forged(8)), [(Edit, 5, 10)]);
    assert_eq!(faults_after(|lines| drop(lines.remove(8))), [(Gap, 8, 8)]);
    assert_eq!(faults_after(|lines| drop(lines.drain(3..13))), [(Gap, 3, 12)]);
    assert_eq!(faults_after(|lines| lines.insert(9, forged(8))), [(Insertion, 8, 8)]);
    assert_eq!(faults_after(|lines| lines.insert(2, forged(14))), [(Insertion, 14, 14)]);
    assert_eq!(faults_after(|lines| lines.swap(7, 8))[0], (Insertion, 8, 8));
    assert_eq!(faults_after(|lines| lines.truncate(5)), [(Unsigned, 0, 4)]);
    assert_eq!(
        faults_after(|lines| lines[17] = lines[17].replace("\\n17", "\\n16")),
        [(BadCheckpoint, 17, 17)]
    );
}

#[test]
fn an_edit_is_narrowed_to_its_event() {
    let mut lines = honest();
    lines[8] = lines[8].replace("user", "usar");
    assert!(verify(&lines, &[]).logs[0].problems[0].to_string().contains("first break at event 8"));
}

#[test]
fn two_signed_histories_are_a_fork_and_a_forged_record_is_not() {
    assert_eq!(faults_after(|lines| lines.extend(write(LOG, ".....C..x..C"))), [(Fork, 8, 11)]);
    assert_eq!(faults_after(|lines| lines.extend(write(LOG, ".....C..xC"))), [(Fork, 8, 9)]);

    let in_a_checkpoints_place = write(LOG, ".....C.....x").remove(11);
    let found = faults_after(|lines| lines.insert(11, in_a_checkpoints_place));
    assert!(!found.is_empty() && found.iter().all(|(fault, ..)| *fault != Fork), "{found:?}");
}

#[test]
fn a_kept_checkpoint_shows_a_cut_tail_and_a_rewrite() {
    let (lines, rewritten) = (honest(), write(LOG, "..x..C.....C.....C"));
    assert_eq!(verify(&lines, &kept(&lines[11])).logs[0].kept_confirmed, [11]);
    assert_eq!(faults(&lines[..12], &[]), []);
    assert_eq!(faults(&lines[..12], &kept(&lines[17])), [(CutTail, 12, 16)]);
    assert_eq!(faults(&rewritten, &[]), []);
    assert_eq!(faults(&rewritten, &kept(&lines[11])), [(Rewrite, 0, 10)]);
    assert_eq!(faults(&write("kacls.example.com/b", ".C"), &kept(&lines[5])), [(CutTail, 0, 4)]);
    assert_eq!(faults(&lines[11..], &kept(&lines[5])), [(KeptTooOld, 4, 4)]);
}

#[test]
fn a_trail_that_begins_in_the_middle_needs_signed_links_back_to_its_start() {
    let lines = honest();
    assert_eq!(faults(&lines[8..], &[]), []);
    // The checkpoint's frontier has the leaf of event 10, and that links back to the others.
    assert_eq!(faults(&lines[8..12], &[]), []);
    let even = write(LOG, "........C");
    assert_eq!(faults(&even[6..], &[]), [(Unanchored, 6, 7)]);

    // Forged events with links of their own, before the true note of the last checkpoint.
    let mut forged = write(LOG, &"x".repeat(18)).split_off(1);
    let link = parse(&forged.pop().unwrap()).prev;
    forged.push(lines[17].replace(&parse(&lines[17]).prev, &link));
    assert_eq!(faults(&forged, &[]), [(Unanchored, 1, 16)]);
}

#[test]
fn a_start_that_expired_and_was_sent_again_counts_if_it_gives_the_signed_root() {
    let lines = honest();
    for from in [3, 5, 8, 13] {
        let report = verify(&[&lines[from..], &lines[..2], &lines].concat(), &kept(&lines[5]));
        assert!(report.is_whole() && report.logs[0].has_its_start(), "{report:?}");
        assert_eq!(report.logs[0].kept_confirmed, [5]);
    }
    // After retention on the node, and before the topic had a checkpoint.
    assert_eq!(faults(&[&lines[8..], &lines[5..]].concat(), &[]), []);
    assert_eq!(faults(&[&lines[8..10], &lines[7..]].concat(), &[]), []);
    assert_eq!(
        faults(&[&lines[8..10], &write(LOG, ".....C.x")[7..], &lines[8..]].concat(), &[]),
        [(Unanchored, 7, 10)]
    );
    assert_eq!(faults(&[&lines[2..4], &lines].concat(), &[]), []);
    assert_eq!(faults(&[&lines[5..], &lines[..3]].concat(), &[]), [(Gap, 3, 4)]);
}

#[test]
fn the_keys_holder_cannot_hang_another_start_on_a_kept_checkpoint() {
    let (truth, forged) = (honest(), write(LOG, "x....C"));
    let relinked = truth[5].replace(&parse(&truth[5]).prev, &parse(&forged[5]).prev);
    let mut tree = Tree::default();
    truth[..5].iter().chain([&relinked]).for_each(|line| tree.push(leaf_hash(line.as_bytes())));
    let (mut closing, link) = (Vec::new(), Link::to(&leaf_hash(relinked.as_bytes())));
    let stamp = Stamp { log: LOG, seq: 6, time: Timestamp::UNIX_EPOCH, prev: Some(link.as_str()) };
    Draft::new(signer().checkpoint(LOG, &tree).into()).unwrap().stamp(stamp, &mut closing);
    let end = [relinked, String::from_utf8(closing).unwrap()];
    let found = |parts: [&[String]; 2]| faults(&parts.concat(), &kept(&truth[5]));
    assert!(found([&end, &forged[..5]]).contains(&(Edit, 0, 4)));
    assert!(found([&end, &forged[1..5]]).contains(&(Unanchored, 1, 4)));
    assert_eq!(found([&forged[1..5], &end]), [(Unanchored, 1, 4)]);

    // A later checkpoint of theirs in the kept file does not excuse the earlier one.
    let both = [kept(&truth[5]), kept(&end[1])].concat();
    assert_eq!(faults(&[&forged[1..5], &end].concat(), &both), [(Unanchored, 1, 4)]);
}

#[test]
fn only_a_signed_pruning_explains_a_missing_start() {
    let has_start =
        |script: &str, from: usize| verify(&write(LOG, script)[from..], &[]).logs[0].has_its_start();
    assert!(has_start(".....C..C", 0) && has_start(".....C.PC", 5));
    assert!(!has_start(".....C..C", 5) && !has_start(".....C..CP", 5) && !has_start(".....C..CPC", 8));
    assert!(!has_start(".P...C..C", 1), "a pruning before the first checkpoint is believed");
}

#[test]
fn a_gap_that_a_resend_has_filled_is_no_fault() {
    let lines = honest();
    assert_eq!(faults(&[&lines[..3], &lines[13..], &lines].concat(), &[]), []);
}

#[test]
fn only_a_tail_that_a_node_can_leave_passes_as_not_covered_yet() {
    let with_tail = |first_wait: i64, wait: i64, stops: bool| {
        let mut log = SignedLog::new("a", 1, Timestamp::UNIX_EPOCH);
        log.add(decision(0));
        if stops { log.stop() } else { log.sign() }.wait(first_wait);
        (0..3).for_each(|number| _ = log.add(decision(number)).wait(wait));
        verify(&log.lines, &[]).logs.remove(0)
    };
    let live = with_tail(59, 0, false);
    assert!(live.problems.is_empty() && live.uncovered.is_some_and(|it| (it.first, it.last) == (2, 4)));
    for forged in [
        with_tail(0, 86_400, false),
        with_tail(86_400, 0, false),
        with_tail(-60, 0, false),
        with_tail(0, 0, true),
    ] {
        assert_eq!(forged.problems.iter().map(|it| it.fault).collect::<Vec<_>>(), [Unsigned]);
    }
}

#[test]
fn a_key_signs_only_its_own_deployments_logs() {
    for log in ["b.example.com/1", "kacls.example.com.evil.example/1", "kacls.example.com/tenant/1"] {
        let report = verify(&write(log, ".C"), &[]);
        assert!(!report.is_whole() && report.logs[0].problems[0].to_string().contains("another deployment"));
    }
}

#[test]
fn nothing_and_noise_are_not_whole() {
    assert!(!verify(&[], &[]).is_whole());
    let report = verify(&[honest(), vec!["[1]".into()]].concat(), &[]);
    assert!(!report.is_whole() && report.unreadable[0].starts_with("line 19 "));
}

#[test]
fn whatever_is_done_to_a_trail_what_passes_as_covered_is_true() {
    let (truth, mut passed) = (write(LOG, "..C...C..C."), 0);
    let forgeries = write(LOG, "xxxxxxxxxxx");
    for seed in 0..4000 {
        let (mut random, mut lines) = (Rng::with_seed(seed), truth.clone());
        for _ in 0..random.usize(1..=3) {
            let (a, b) = (random.usize(..lines.len()), random.usize(..lines.len()));
            match random.u8(..9) {
                0 => lines[a] = lines[a].replace("allowed", "denied"),
                1 => lines[a] = lines[a].replace("\"prev\"", "\"gone\""),
                2 => lines.insert(a, random.choice(&forgeries).unwrap().clone()),
                3 => lines.insert(a, lines[b].clone()),
                4 => lines.swap(a, b),
                5 => lines.swap(a, a.saturating_sub(1)),
                6 => drop(lines.drain(..a)),
                7 => lines.rotate_left(a),
                _ => drop(lines.drain(a.min(b)..a.max(b))),
            }
        }
        let report = verify(&lines, &[]);
        if report.is_whole() {
            passed += 1;
            let covered = report.logs[0].events.unwrap().first..report.logs[0].signed_size;
            lines.retain(|line| parse(line).seq < covered.end);
            lines.sort_by_key(|line| parse(line).seq);
            lines.dedup();
            assert_eq!(lines, truth[covered.start as usize..covered.end as usize], "seed {seed}");
        }
    }
    assert!(passed > 100, "only {passed} trails put the claim to the test");
}

#[test]
fn a_stop_counts_once_it_is_signed() {
    let mut lines = honest();
    lines.push(write(LOG, ".....C.....C.....C.").remove(18).replace("decision", "service.stopped"));
    assert!(matches!(parse(&lines[18]).body, Body::Stopped(_)));
    assert!(!verify(&lines, &[]).logs[0].stopped);
}
