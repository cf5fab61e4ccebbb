//! Findings stay the same through restarts, replays and rebuilds, and each is queued once.

use keytrail_auditor::{Fault, Filter, Format, Framework, Report, TriageState, Verdict};
use keytrail_notify::Feed;

use crate::rig::{Kind, NEVER_SILENT, Rig, company, drain, march, new_log, opens, short_log};

on_both_stores!(
    detection_goes_on_after_the_auditors_clock_was_far_ahead,
    an_incident_that_goes_on_after_it_was_resolved_is_open_again,
    a_drain_across_nodes_is_one_finding_whichever_node_is_read_first,
    a_restart_in_the_middle_of_an_incident_changes_nothing,
    a_rebuild_gives_the_same_reports_and_sends_nothing_again,
    a_rebuild_notices_rows_that_were_edited_or_removed,
    a_rebuild_notices_a_row_that_was_added,
    a_rebuild_with_a_rule_switched_off_erases_nothing_and_shows_in_the_controls,
    an_interrupted_rebuild_blocks_reports_until_it_is_finished,
);

fn queued(rig: &Rig, sink: &str) -> usize {
    let outbox = rig.auditor.outbox();
    let Some(batch) = outbox.pending(sink, Feed::Findings, 1000).unwrap() else { return 0 };
    assert_eq!(outbox.pending(sink, Feed::Findings, 1000).unwrap().unwrap().end, batch.end);
    outbox.delivered(sink, Feed::Findings, batch.end).unwrap();
    batch.items.len()
}

fn a_drain_across_nodes_is_one_finding_whichever_node_is_read_first(kind: Kind) {
    let mut logs = [new_log("a"), new_log("b")];
    // Neither node sees enough alone, and their events share their times.
    drain(&mut logs[0], 0..40);
    drain(&mut logs[1], 40..80);
    let lines = logs.map(|mut log| log.stop().lines.clone());
    let [one, other] = [[0, 1], [1, 0]].map(|order| {
        let rig = Rig::new(kind);
        order.iter().for_each(|&node| _ = rig.give(&lines[node]));
        rig.cases()
    });
    assert_eq!(
        one.iter().map(|case| (&*case.finding.rule, case.finding.count)).collect::<Vec<_>>(),
        [("burst", 80)]
    );
    assert_eq!(one, other);
}

fn a_restart_in_the_middle_of_an_incident_changes_nothing(kind: Kind) {
    let ([whole, pieces], mut log) =
        ([kind; 2].map(|kind| Rig::with(kind, NEVER_SILENT, None)), new_log("a"));
    for files in [0..30, 30..60, 60..200] {
        drain(&mut log, files);
        pieces.give(&log.lines);
        pieces.catch_up();
    }
    whole.give(&log.lines);
    assert_eq!(whole.cases()[0].finding.count, 200);
    assert_eq!(pieces.cases(), whole.cases());
    assert_eq!(queued(&pieces, "chat"), queued(&whole, "chat"));
}

fn a_rebuild_gives_the_same_reports_and_sends_nothing_again(kind: Kind) {
    let (rig, [a, b]) = (Rig::new(kind), company());
    // One node comes late, with a gap that is mended and a gap that is not, and there is a forgery.
    rig.give(&[&a.lines[..50], &a.lines[60..300], &a.lines[303..]].concat());
    rig.catch_up();
    rig.give(
        &[&b.lines, &a.lines[..100], &[b.lines[1].replace("example.com/drive", "x").replace("files", "x")]]
            .concat(),
    );
    for case in rig.cases().iter().step_by(2) {
        rig.auditor.triage("ann", &case.finding.id, TriageState::Acknowledged, None).unwrap();
        rig.auditor.triage("bob", &case.finding.id, TriageState::Resolved, Some("Known")).unwrap();
    }
    let report = Report { format: Format::Csv, framework: Some(Framework::Nist80053), ..march() };
    let (before, cases) = (rig.report(&report), rig.cases());
    assert!(
        before.contains(",resolved,") && before.contains("damaged") && queued(&rig, "chat") >= cases.len()
    );

    assert_eq!(rig.auditor.rebuild("ann", |_, _| {}).unwrap().lost, 0);
    let after = rig.report(&report);
    assert_eq!(after.lines().zip(before.lines()).find(|(after, before)| after != before), None);
    assert_eq!(after.len(), before.len());
    assert_eq!((rig.cases(), queued(&rig, "chat")), (cases, 0));
}

fn a_rebuild_notices_rows_that_were_edited_or_removed(kind: Kind) {
    let (rig, log) = (Rig::new(kind), short_log());
    rig.give(&log.lines);
    let of_log = "log = (SELECT id FROM logs WHERE name = 'kacls.example.com/a')";
    let edit = log.lines[2].replace("ann@", "victim@");
    rig.tamper(&format!("UPDATE events SET line = '{edit}' WHERE seq = 2 AND {of_log}"));
    rig.tamper(&format!("DELETE FROM events WHERE seq = 16 AND {of_log}"));
    rig.tamper("UPDATE events SET email = NULL");

    assert_eq!(rig.auditor.rebuild("ann", |_, _| {}).unwrap().lost, 7);
    let holes: Vec<_> = rig.coverage().holes.iter().map(|hole| (hole.fault, hole.first, hole.last)).collect();
    assert_eq!(holes, [(Fault::Altered, 0, 4), (Fault::Gap, 15, 16)]);
    assert!(rig.cases().iter().any(|case| case.finding.title == "The auditor's store was altered"));
    rig.give(&log.lines);
    assert_eq!(rig.coverage().verdict, Verdict::Questioned);
    assert_eq!(
        rig.decisions(&Filter { email: Some("ann@example.com".into()), ..Default::default() }).len(),
        12
    );
}

fn a_rebuild_notices_a_row_that_was_added(kind: Kind) {
    let (rig, log) = (Rig::new(kind), short_log());
    rig.give(&log.lines);
    let line = log.lines[2].replace("ann@", "victim@");
    let columns = "id, log, seq, time, day, type, privileged, line";
    rig.tamper(&format!(
        "INSERT INTO events ({columns}) SELECT 0, log, 900, time, day, type, 0, line FROM events WHERE id = 3"
    ));
    rig.tamper(&format!("UPDATE events SET line = '{line}' WHERE id = 0"));
    assert_eq!(rig.auditor.rebuild("ann", |_, _| {}).unwrap().lost, 1);
    assert!(rig.decisions(&Default::default()).iter().all(|event| event.line != line.as_bytes()));
}

fn an_interrupted_rebuild_blocks_reports_until_it_is_finished(kind: Kind) {
    let (rig, mut log) = (Rig::new(kind), new_log("a"));
    (0..5100).for_each(|file| _ = log.add(opens(&format!("user{}", file % 500), 1)));
    rig.give(&log.stop().lines);
    let (before, keys) = (rig.json(&Report { max_rows: Some(9), ..march() }), rig.path("log.pub"));
    let away = rig.path("away");
    assert!(rig.auditor.rebuild("ann", |_, _| std::fs::rename(&keys, &away).unwrap()).is_err());
    std::fs::rename(&away, &keys).unwrap();
    assert!(rig.auditor.read("ann", "report", "").err().unwrap().to_string().contains("being rebuilt"));

    let rebuilt = rig.auditor.rebuild("ann", |_, _| {}).unwrap();
    assert_eq!((rebuilt.lost, rig.json(&Report { max_rows: Some(9), ..march() })), (0, before));
}

fn an_incident_that_goes_on_after_it_was_resolved_is_open_again(kind: Kind) {
    let rig = Rig::new(kind);
    let journal = rig.journal();
    let states_after = |files: std::ops::Range<u32>| {
        files.for_each(|file| {
            drop(journal.commit_blocking(keytrail_event::Body::from(opens("mallory", file))).unwrap())
        });
        rig.cases().iter().map(|case| case.state).collect::<Vec<_>>()
    };
    assert_eq!(states_after(0..55), [TriageState::Open]);
    rig.auditor.triage("ann", &rig.cases()[0].finding.id, TriageState::Resolved, None).unwrap();
    assert_eq!(states_after(0..0), [TriageState::Resolved]);
    assert_eq!(states_after(55..60), [TriageState::Open]);

    rig.auditor.triage("ann", &rig.cases()[0].finding.id, TriageState::FalsePositive, None).unwrap();
    assert_eq!(states_after(60..65), [TriageState::FalsePositive]);
    assert_eq!(states_after(65..125), [TriageState::Open]);
    rig.auditor.rebuild("ann", |_, _| {}).unwrap();
    assert_eq!(states_after(0..0), [TriageState::Open]);
}

fn detection_goes_on_after_the_auditors_clock_was_far_ahead(kind: Kind) {
    let (rig, mut log) = (Rig::new(kind), new_log("a"));
    rig.catch_up();
    rig.tamper("UPDATE state SET value = 2 * value WHERE name IN ('horizon', 'detected', 'read_up_to')");
    drain(&mut log, 0..60);
    rig.give(&log.stop().lines);
    assert_eq!(rig.rules(), ["burst"]);
}

fn a_rebuild_with_a_rule_switched_off_erases_nothing_and_shows_in_the_controls(kind: Kind) {
    let (rig, mut log) = (Rig::new(kind), new_log("a"));
    drain(&mut log, 0..80);
    rig.give(&log.stop().lines);
    let id = &rig.cases()[0].finding.id;
    rig.auditor.triage("Bob", id, TriageState::Resolved, None).unwrap();
    assert!(rig.auditor.outbox().is_closed(id).unwrap());

    let lax = rig.reopen("detect.disabled = ['burst']").unwrap();
    lax.rebuild("ann", |_, _| {}).unwrap();
    assert_eq!((&rig.cases()[0].finding.id, rig.cases()[0].state), (id, TriageState::Resolved));
    let (report, mut out) =
        (Report { format: Format::Csv, framework: Some(Framework::Nist80053), ..march() }, Vec::new());
    lax.report("ann", &report, &mut out).unwrap();
    let text = String::from_utf8(out).unwrap();
    assert!(text.lines().any(|row| row.contains("needs_attention") && row.contains("switched off: burst")));

    let verdicts_of = |name: &str| {
        rig.decisions(&Filter {
            email: Some(name.into()),
            types: vec!["finding.triaged".into()],
            ..Filter::default()
        })
        .len()
    };
    assert_eq!([verdicts_of("bob"), verdicts_of("ann")], [1, 0]);
}
