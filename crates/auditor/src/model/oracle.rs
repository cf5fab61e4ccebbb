//! Holds the verifiers' answers to what really happened.

use std::collections::{BTreeMap, BTreeSet};

use keytrail_event::{Body, Event};
use keytrail_journal::Prover;
use keytrail_journal::verify::{Fault, LogReport, Problem, Report};

use super::Seen;
use super::adversary::envelope;
use super::verifiers::Audited;
use super::world::{Trail, World, trusted};

/// One log's different records, by number.
type Records<'a> = BTreeMap<u64, BTreeSet<&'a String>>;

pub(super) fn judge(world: &mut World, trail: &Trail, report: &Report, audited: &Audited, seen: &mut Seen) {
    let mut logs: BTreeMap<String, Records<'_>> = BTreeMap::new();
    for line in &trail.lines {
        let event = envelope(line);
        logs.entry(event.log.into_owned()).or_default().entry(event.seq).or_default().insert(line);
    }
    for line in &audited.verified {
        assert!(world.is_true(line), "the auditor verified a forgery: {line}");
    }
    let has_proof = check_a_proof(world, trail);
    for log in &report.logs {
        let records = logs.remove(&log.log).unwrap_or_default();
        check_verified(world, log, &records);
        if log.problems.is_empty() {
            check_pass(world, trail, log, &records);
        }
        check_agreement(world, log, audited);
        if trail.is_honest {
            check_honest(trail, log, &records);
        }
    }
    assert!(logs.is_empty() && report.unreadable_count == 0, "{report:?}");
    if trail.is_honest {
        check_honest_findings(report, audited);
    }

    let happened = [
        ("trail", true),
        ("honest trail", trail.is_honest),
        ("tampered trail that passes", !trail.is_honest && report.is_whole()),
        ("pass against a kept checkpoint", !trail.kept.is_empty() && report.is_whole()),
        ("proof that holds", has_proof),
    ];
    let faults: BTreeSet<_> =
        report.logs.iter().flat_map(|log| &log.problems).map(|it| it.fault.term()).collect();
    for what in happened.into_iter().filter_map(|(what, did)| did.then_some(what)).chain(faults) {
        *seen.entry(what.into()).or_default() += 1;
    }
}

/// Even in a trail that fails, a verified place has its true event, and any other record there is named.
fn check_verified(world: &World, log: &LogReport, records: &Records<'_>) {
    for seq in log.verified.iter().cloned().flatten() {
        assert!(
            records[&seq].iter().any(|line| world.is_true(line)),
            "log verify verified a forgery at {seq}"
        );
        let names_it =
            |it: &Problem| it.fault == Fault::Fork || (it.range.first..=it.range.last).contains(&seq);
        assert!(
            records[&seq].len() == 1 || log.problems.iter().any(names_it),
            "a rival at {seq} is not named"
        );
    }
}

fn check_pass(world: &World, trail: &Trail, log: &LogReport, records: &Records<'_>) {
    let Some(events) = log.events else { return };
    assert!(records.keys().copied().eq(events.first..=events.last), "it passes with a gap");
    assert!(records.values().all(|rivals| rivals.len() == 1), "it passes with an insertion");
    let line = |seq: u64| *records[&seq].first().unwrap();
    for seq in events.first..log.signed_size {
        assert!(world.is_true(line(seq)), "it passes with a forgery: {}", line(seq));
    }

    let tail = log.signed_size + 1..=events.last;
    assert_eq!(log.uncovered.map(|it| it.first..=it.last), Some(tail.clone()).filter(|it| !it.is_empty()));
    let times: BTreeSet<_> = tail.map(|seq| envelope(line(seq)).timestamp().unwrap()).collect();
    let span = times.first().zip(times.last()).map(|(first, last)| last.duration_since(*first).as_secs());
    assert!(span.unwrap_or(0) <= 5, "it passes with an unsigned tail of {span:?} seconds");

    for (kept, kept_line) in trail.kept.iter().filter(|(kept, _)| kept.log == log.log) {
        assert!(events.last + 1 >= kept.size, "it passes without the end of a kept checkpoint");
        for covered in world.history_of(kept_line) {
            let seq = envelope(covered).seq;
            assert!(
                seq < events.first || line(seq) == covered,
                "event {seq} changed under a kept checkpoint"
            );
        }
    }
    if events.first > 0 && log.has_its_start() {
        let explains = |seq| {
            let body = Event::parse(line(seq).as_bytes()).unwrap().body;
            matches!(body, Body::Pruned(pruned) if pruned.before >= events.first)
        };
        let anchored = log.unanchored.map_or(events.first, |it| it.last + 1);
        assert!((anchored..log.signed_size).any(explains), "no signed pruning explains the missing start");
    }
}

fn check_a_proof(world: &mut World, trail: &Trail) -> bool {
    let Some(wanted) = world.random.choice(&trail.lines).map(|line| envelope(line)) else { return false };
    let mut prover = Prover::new(wanted.seq);
    let of_log = trail.lines.iter().filter(|line| envelope(line).log == wanted.log);
    let proof = of_log.map_while(|line| prover.push(line.as_bytes()).ok()).flatten().next();
    let Some(Ok((event, _))) = proof.as_ref().map(|proof| proof.check(&trusted())) else { return false };
    assert!(world.is_true(str::from_utf8(event).unwrap()), "a forgery has a proof");
    true
}

/// The verifiers must verify the same events and give the same terms, apart from what only one of them is asked:
/// `log verify` also judges the order of its input, kept checkpoints, and events before the first checkpoint.
fn check_agreement(world: &World, log: &LogReport, audited: &Audited) {
    let first_checkpoint = log.unanchored.map_or(0, |it| it.last + 1);
    let term = |problem: &Problem| match problem.fault {
        Fault::CutTail | Fault::Rewrite | Fault::KeptTooOld | Fault::Unanchored => None,
        Fault::Insertion if problem.detail.is_some() || problem.range.last < first_checkpoint => None,
        // Anywhere else it comes with the fault that it causes.
        Fault::BadCheckpoint => (problem.range.last >= log.signed_size).then_some(Fault::Unsigned.term()),
        fault => Some(fault.term()),
    };
    let mut terms: BTreeSet<_> = log.problems.iter().filter_map(term).collect();
    if log.checkpoints > 0 && log.events.is_some_and(|events| events.first > 0) {
        terms.insert(Fault::Unanchored.term());
    }
    let soon = audited.soon.get(&log.log).cloned().unwrap_or_default();
    let in_the_end = audited.in_the_end.get(&log.log).cloned().unwrap_or_default();
    if world.has_forked(&log.log) {
        // Which branch a record is a fault of depends on which came first. Whether there is a fault does not.
        let is_faulty = |terms: &BTreeSet<_>| terms.iter().any(|term| *term != Fault::Unanchored.term());
        assert!(is_faulty(&terms) == is_faulty(&soon) || log.checkpoints == 0, "{log:?}\n{:?}", audited.soon);
        return;
    }
    assert!(!terms.contains(Fault::Fork.term()), "the key's holder is blamed for a forgery: {log:?}");
    assert!(terms == soon || log.checkpoints == 0, "{log:?}\n{:?}", audited.soon);
    terms.extend(log.uncovered.map(|_| Fault::Unsigned.term()));
    assert!(terms == in_the_end, "{log:?}\n{:?}", audited.in_the_end);

    let of_log = audited.verified.iter().map(|line| envelope(line)).filter(|event| event.log == log.log);
    let by_auditor: BTreeSet<_> = of_log.map(|event| event.seq).collect();
    assert_eq!(log.verified.iter().cloned().flatten().collect::<BTreeSet<_>>(), by_auditor, "{log:?}");
}

/// An honest trail may lack something, and then exactly that is said.
fn check_honest(trail: &Trail, log: &LogReport, records: &Records<'_>) {
    let is_checkpoint = |rivals: &BTreeSet<&String>| rivals.iter().any(|line| envelope(line).is_checkpoint());
    let checkpoints: Vec<_> =
        records.iter().filter(|(_, rivals)| is_checkpoint(rivals)).map(|(seq, _)| *seq).collect();
    let first = records.keys().next().copied().unwrap_or(u64::MAX);
    let kept = || trail.kept.iter().filter(|(kept, _)| kept.log == log.log).map(|(kept, _)| kept.size);
    for problem in &log.problems {
        let is_so = match problem.fault {
            Fault::Unsigned => checkpoints.is_empty(),
            Fault::Unanchored => {
                first > 0 && (checkpoints.len() == 1 || kept().any(|size| size == checkpoints[0]))
            }
            Fault::KeptTooOld => kept().any(|size| size < first),
            Fault::CutTail => records.is_empty(),
            _ => false,
        };
        assert!(is_so, "an honest trail is said to have this: {problem}");
    }
    assert_eq!(log.quarantines, 0);
}

fn check_honest_findings(report: &Report, audited: &Audited) {
    let any = |is_so: fn(&LogReport) -> bool| report.logs.iter().any(is_so);
    for title in &audited.findings {
        let is_so = match &**title {
            // By the end, every log that did not stop is silent.
            "A log went quiet" => true,
            // A resend may bring the start later.
            "The start of a log is missing" => true,
            "A log's last events were never signed" => any(|log| log.uncovered.is_some()),
            "A log ended before its first checkpoint" => any(|log| log.checkpoints == 0),
            _ => false,
        };
        assert!(is_so, "an honest trail raises {title:?}");
    }
}
