//! What the auditor makes of repeats, forgeries, gaps, forks and silence.

use jiff::Timestamp;
use keytrail_auditor::{Dimension, Doubt, Fault, Filter, Period, TriageState, Verdict};
use keytrail_event::FindingTriaged;
use keytrail_testbed::SignedLog;

use crate::rig::{Kind, Rig, TRUSTED, new_log, opens, short_log, time};

on_both_stores!(
    redelivery_counts_nothing_twice,
    forgeries_frame_nobody_and_displace_nothing,
    a_gap_is_named_and_an_import_mends_it,
    an_edit_leaves_only_its_stretch_unverified,
    a_second_history_is_a_fork,
    a_foreign_log_verifies_once_its_key_is_trusted,
    a_log_may_be_first_seen_in_its_middle,
    only_a_stop_event_excuses_silence,
    a_forgery_cannot_hide_behind_the_time_that_it_claims,
    a_nodes_key_cannot_give_a_verdict,
    every_verified_event_has_a_proof,
    any_order_of_arrival_ends_in_the_same_trail,
);

fn framing(line: &str) -> String {
    line.replace("ann@", "victim@")
}

fn people(rig: &Rig) -> Vec<(String, u64)> {
    let people = rig.look().totals(Dimension::Person, &Period::default()).unwrap();
    people.into_iter().map(|(email, tally)| (email, tally.total)).collect()
}

fn holes(rig: &Rig) -> Vec<(Fault, u64, u64)> {
    rig.coverage().holes.iter().map(|hole| (hole.fault, hole.first, hole.last)).collect()
}

fn redelivery_counts_nothing_twice(kind: Kind) {
    let (rig, lines) = (Rig::new(kind), short_log().lines);
    let parts = [&lines[..3], &lines[..8], &lines[2..13], &lines[..], &lines[..]];
    assert_eq!(parts.map(|part| rig.give(part).verified), [0, 5, 5, 7, 0]);
    assert_eq!(people(&rig), [("ann@example.com".into(), 12)]);
    assert_eq!(rig.coverage().verdict, Verdict::Whole);
    assert_eq!(rig.rules(), [""; 0]);
}

fn forgeries_frame_nobody_and_displace_nothing(kind: Kind) {
    let (rig, lines) = (Rig::new(kind), short_log().lines);
    let forged =
        |range: std::ops::Range<usize>| lines[range].iter().map(|line| framing(line)).collect::<Vec<_>>();
    // Ahead of the true events, among them, and after them.
    rig.give(&forged(1..5));
    rig.give(&[&lines[..6], &forged(6..10), &lines[6..]].concat());
    rig.give(&forged(11..15));
    // A true signature in a false wrapping is no fork.
    rig.give(&[lines[10].replace("T09:00", "T10:00")]);

    let stored: Vec<_> = rig.decisions(&Filter::default()).into_iter().map(|event| event.line).collect();
    let written: Vec<_> =
        lines.iter().filter(|line| line.contains("ann@")).map(|line| line.as_bytes()).collect();
    assert_eq!(stored, written);
    assert_eq!(people(&rig), [("ann@example.com".into(), 12)]);
    let (coverage, cases) = (rig.coverage(), rig.cases());
    assert_eq!((coverage.verdict, coverage.unverified), (Verdict::Questioned, [(Doubt::Forged, 13)].into()));
    let found: Vec<_> =
        cases.iter().map(|it| (&*it.finding.rule, it.finding.count, &it.finding.email)).collect();
    assert_eq!(found, [("tampering", 13, &None)]);
    assert!(!rig.report(&crate::rig::march()).contains("victim"));
    let kept = rig.look().suspects_at("kacls.example.com/a", 2).unwrap();
    assert_eq!(kept[0].claim.line, framing(&lines[2]).as_bytes());
}

fn a_gap_is_named_and_an_import_mends_it(kind: Kind) {
    let (rig, lines) = (Rig::new(kind), short_log().lines);
    rig.give(&[&lines[..7], &lines[12..]].concat());
    assert_eq!((holes(&rig), rig.coverage().verdict), (vec![(Fault::Gap, 5, 14)], Verdict::Damaged));
    let gap = rig.cases().remove(0).finding;
    assert_eq!((&*gap.rule, gap.count, gap.evidence[0].seq), ("gap", 5, 7));
    let later = Period { start: time("2024-03-05T00:00Z"), ..Period::default() };
    assert!(rig.look().coverage(&later).unwrap().holes.is_empty());

    rig.give(&lines[..11]);
    assert_eq!(holes(&rig), [(Fault::Gap, 10, 14)]);
    assert_eq!(rig.give(&lines).doubtful, 0);
    assert_eq!(rig.coverage().verdict, Verdict::Whole);
    assert_eq!(people(&rig), [("ann@example.com".into(), 12)]);
    assert_eq!(rig.rules(), ["gap"]);
}

fn an_edit_leaves_only_its_stretch_unverified(kind: Kind) {
    let (rig, lines) = (Rig::new(kind), short_log().lines);
    let mut edited = lines.clone();
    edited[7] = framing(&lines[7]);
    rig.give(&edited);
    assert_eq!(holes(&rig), [(Fault::Altered, 5, 9)]);
    assert_eq!((people(&rig), rig.rules()), (vec![("ann@example.com".into(), 8)], vec!["tampering".into()]));

    rig.give(&lines[7..8]);
    assert_eq!((holes(&rig), rig.coverage().unverified), (vec![], [(Doubt::Forged, 1)].into()));
    assert_eq!(people(&rig), [("ann@example.com".into(), 12)]);
}

fn a_second_history_is_a_fork(kind: Kind) {
    let mut first = new_log("a");
    first.add(opens("ann", 1)).sign();
    let base = first.clone();
    first.add(opens("ann", 2)).add(opens("ann", 3)).add(opens("ann", 4)).stop();
    // The other branch signs before the first one's end, at it, and beyond it.
    for events in [1, 4, 9] {
        let (rig, mut second) = (Rig::new(kind), base.clone());
        (0..events).for_each(|file| _ = second.add(opens("victim", file)));
        rig.give(&first.lines);
        rig.give(&second.sign().lines);
        assert_eq!(rig.coverage().verdict, Verdict::Damaged, "{events}");
        assert!(rig.rules().contains(&"fork".into()), "{events}: {:?}", rig.rules());
        assert_eq!(people(&rig), [("ann@example.com".into(), 4)]);
    }
}

fn a_foreign_log_verifies_once_its_key_is_trusted(kind: Kind) {
    let rig = Rig::new(kind);
    for name in 0..20 {
        rig.give(
            &SignedLog::new(&format!("x{name}"), 2, time("2024-03-04T09:00Z"))
                .add(opens("bob", 1))
                .stop()
                .lines,
        );
    }
    assert_eq!((people(&rig), rig.rules()), (vec![], vec!["foreign_log".into()]));

    let keys = [TRUSTED, 2].map(|seed| SignedLog::signer(seed).verifier().to_string());
    std::fs::write(rig.path("log.pub"), keys.join("\r\n")).unwrap();
    assert_eq!(rig.coverage().verdict, Verdict::Whole);
    assert_eq!(people(&rig), [("bob@example.com".into(), 20)]);
}

fn a_log_may_be_first_seen_in_its_middle(kind: Kind) {
    let rig = Rig::new(kind);
    rig.give(&short_log().lines[8..]);
    assert_eq!((holes(&rig), rig.coverage().verdict), (vec![(Fault::Start, 0, 9)], Verdict::Questioned));
    assert_eq!(people(&rig), [("ann@example.com".into(), 4)]);
}

fn only_a_stop_event_excuses_silence(kind: Kind) {
    let (rig, mut log) = (Rig::new(kind), short_log());
    rig.give(&log.wait(3600).add(crate::rig::started()).sign().wait(60).sign().stop().lines);
    assert_eq!(
        (rig.coverage().verdict, rig.coverage().pauses.len(), rig.rules().len()),
        (Verdict::Whole, 1, 0)
    );

    rig.give(&log.add(crate::rig::started()).sign().wait(900).sign().stop().lines);
    assert_eq!((rig.coverage().verdict, rig.coverage().silences()), (Verdict::Questioned, 1));
    assert!(rig.cases()[0].finding.summary.contains("quiet for at least 15 minutes"));

    rig.give(&new_log("b").add(opens("bob", 1)).sign().lines);
    assert_eq!((rig.coverage().silences(), rig.rules()), (2, vec!["silence".to_owned(); 2]));
    let cases = rig.cases();
    rig.auditor.rebuild("ann", |_, _| {}).unwrap();
    assert_eq!((rig.coverage().silences(), rig.cases()), (2, cases.clone()));

    // A log that stays cut off keeps later periods in doubt, until somebody accounts for it.
    let last_hour =
        Period { start: Timestamp::now() - std::time::Duration::from_secs(3600), end: Timestamp::now() };
    assert_eq!(rig.catch_up().coverage(&last_hour).unwrap().silences(), 1);
    for case in &cases {
        rig.auditor.triage("ann", &case.finding.id, TriageState::Resolved, None).unwrap();
    }
    assert_eq!(rig.catch_up().coverage(&last_hour).unwrap().silences(), 0);
}

fn a_forgery_cannot_hide_behind_the_time_that_it_claims(kind: Kind) {
    let (rig, log) = (Rig::new(kind), short_log());
    let mut forged: serde_json::Value = serde_json::from_str(&log.lines[2]).unwrap();
    forged["time"] = Timestamp::MAX.to_string().into();
    rig.give(&[&log.lines[..], &[forged.to_string()]].concat());
    assert_eq!((rig.coverage().verdict, rig.coverage().doubtful()), (Verdict::Questioned, 1));
    assert_eq!(rig.look().suspects_at(&log.name, 2).unwrap().len(), 1);
}

fn a_nodes_key_cannot_give_a_verdict(kind: Kind) {
    let rig = Rig::new(kind);
    rig.give(&short_log().lines[8..]);
    let finding = rig.cases().remove(0).finding.id;
    let verdict = FindingTriaged {
        operator: "mallory".into(),
        finding,
        state: "resolved".into(),
        note: None,
        revision: None,
    };
    rig.give(&new_log("b").add(verdict.clone()).stop().lines);
    let mut posing = new_log("c");
    posing.name = "keytrail-auditor/c".into();
    rig.give(&posing.add(verdict).stop().lines[1..]);
    assert_eq!(rig.rules(), ["foreign_log", "gap"]);
    assert!(rig.cases().iter().all(|case| case.state == TriageState::Open));
}

fn every_verified_event_has_a_proof(kind: Kind) {
    let (rig, log) = (Rig::new(kind), short_log());
    rig.give(&[&log.lines[..7], &log.lines[8..]].concat());
    let (reading, key) = (rig.look(), [SignedLog::signer(TRUSTED).verifier().clone()]);
    for (seq, line) in (0..).zip(&log.lines) {
        let proof = reading.proof(&log.name, seq).unwrap();
        let proved = proof.as_ref().map(|proof| proof.check(&key).unwrap().0);
        assert_eq!(proved, (!(5..10).contains(&seq) && seq < 17).then_some(line.as_bytes()), "{seq}");
    }
}

fn any_order_of_arrival_ends_in_the_same_trail(kind: Kind) {
    for seed in 0..if kind == Kind::Sqlite { 25 } else { 4 } {
        let (rig, mut random, lines) = (Rig::new(kind), fastrand::Rng::with_seed(seed), short_log().lines);
        let mut arriving =
            [&lines[..], &lines[..], &lines.iter().map(|line| framing(line)).collect::<Vec<_>>()].concat();
        random.shuffle(&mut arriving);
        while !arriving.is_empty() {
            rig.give(&arriving.split_off(arriving.len().saturating_sub(random.usize(1..12))));
        }
        assert_eq!(people(&rig), [("ann@example.com".into(), 12)], "seed {seed}");
        assert_eq!(
            (holes(&rig), rig.coverage().unverified),
            (vec![], [(Doubt::Forged, 12)].into()),
            "seed {seed}"
        );
    }
}

#[test]
fn more_forgeries_than_can_be_weighed_at_once_still_displace_nothing() {
    let (rig, lines) = (Rig::new(Kind::Sqlite), short_log().lines);
    rig.give(&lines[..8]);
    rig.tamper(
        "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 250000) \
         INSERT INTO unverified (log, seq, link, leaf, status, received, line) \
         SELECT 'kacls.example.com/a', 5, printf('%022d', i), randomblob(32), 'forged', 0, x'' FROM n",
    );
    assert_eq!(rig.give(&lines[8..]).verified, 12);
}
