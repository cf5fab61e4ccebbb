//! The auditor at work on a real journal and a real topic.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use jiff::{Timestamp, ToSpan};
use keytrail_auditor::{CaseFilter, Doubt, Filter, Freshness, Origin, Report, Verdict};
use keytrail_event::{Body, Cause};
use keytrail_testbed::{Kafka, Port, Postgres, eventually};

use crate::rig::{Kind, NEVER_SILENT, Rig, is_refused, march, new_log, opens, short_log};

on_both_stores!(
    junk_on_the_topic_is_kept_and_stops_nothing,
    a_journal_that_is_rolled_back_is_a_finding,
    a_live_log_that_falls_silent_is_one_finding,
    a_record_out_of_turn_is_reported_once_it_is_overdue,
    reports_are_written_on_schedule_and_missed_ones_made_up,
    a_report_shows_a_decision_of_a_moment_ago,
    the_topic_is_read_with_or_without_a_running_auditor
);

fn a_report_shows_a_decision_of_a_moment_ago(kind: Kind) {
    let rig = Rig::new(kind);
    let (journal, mut running) = (rig.journal(), None);
    for (count, user) in (1..).zip(["ann", "bob", "eve"]) {
        let _ = journal.commit_blocking(Body::from(is_refused(user, 1, Cause::RoleNotPermitted))).unwrap();
        rig.catch_up();
        let report = rig.json(&Report::default());
        assert_eq!(report["trail"]["verdict"], "whole");
        assert_eq!(report["tables"]["refusals"]["total"], count);
        assert_eq!(report["tables"]["refusals"]["rows"][0]["email"], format!("{user}@example.com"));
        running.get_or_insert_with(|| rig.auditor.start().unwrap());
    }
}

fn a_journal_that_is_rolled_back_is_a_finding(kind: Kind) {
    let (rig, segment) = (Rig::new(kind), "journal/00000000000000000000.log");
    let work = |user: &str, files: u32| {
        let journal = rig.journal();
        (0..files).for_each(|file| drop(journal.commit_blocking(Body::from(opens(user, file))).unwrap()));
    };
    work("ann", 1);
    let early = std::fs::read(rig.path(segment)).unwrap();
    work("ann", 20);
    assert!(rig.rules().is_empty() && rig.look().damage(&Default::default()).unwrap() == 0);

    let running = rig.auditor.start().unwrap();
    std::fs::write(rig.path(segment), early).unwrap();
    let case = eventually("the finding", || rig.look().cases(&CaseFilter::default(), 0, 9).unwrap().pop());
    assert_eq!(case.finding.title, "A journal was rolled back");
    drop(running);

    // The second history stays shorter than the first.
    work("bob", 2);
    assert_eq!(rig.coverage().verdict, Verdict::Damaged);
    assert!(rig.rules().contains(&"fork".into()) && rig.look().damage(&Default::default()).unwrap() > 0);
}

fn on_topic(topic: &str, properties: &str) -> Option<Origin> {
    let section = format!(
        "brokers = {:?}\ntopic = {topic:?}\nproperties = {{ {properties} }}",
        Kafka::shared().brokers()
    );
    Some(Origin::Kafka(toml::from_str(&section).unwrap()))
}

fn the_topic_is_read_with_or_without_a_running_auditor(kind: Kind) {
    let topic = Kafka::shared().fresh_topic();
    topic.create(3, &[]);
    let rig = Rig::with(kind, NEVER_SILENT, on_topic(topic.name(), ""));
    let send = |suffix: &str| {
        let mut log = new_log(suffix);
        // A send that timed out and was written all the same comes twice.
        for line in log.add(opens(suffix, 1)).stop().lines.iter().flat_map(|line| [line, line]) {
            topic.append(suffix, line.as_bytes());
        }
    };
    send("ann");
    assert_eq!(rig.json(&march())["tables"]["accesses"]["total"], 1);
    let _running = rig.auditor.start().unwrap();
    send("bob");
    eventually("the second log", || (rig.decisions(&Filter::default()).len() == 2).then_some(()));
    assert_eq!(rig.coverage().verdict, Verdict::Whole);
}

fn junk_on_the_topic_is_kept_and_stops_nothing(kind: Kind) {
    let (topic, lines) = (Kafka::shared().fresh_topic(), short_log().lines);
    let rig = Rig::with(kind, NEVER_SILENT, on_topic(topic.name(), ""));
    // It waits for a topic that is not there yet.
    let running = rig.auditor.start().unwrap();
    topic.create(1, &[]);
    let junk = [
        Vec::new(),
        b"\xff\0[]".to_vec(),
        vec![b'{'; 500_000],
        lines[1].replace("kacls.example.com/a", "a\\u0000").into(),
        lines[1].replace("kacls.example.com/a", &"long".repeat(3000)).into(),
        lines[1].replace("\"seq\":1", "\"seq\":18446744073709551615").into(),
    ];
    junk.iter()
        .map(Vec::as_slice)
        .chain(lines.iter().map(String::as_bytes))
        .for_each(|value| topic.append("a", value));
    eventually("the true events", || (rig.decisions(&Filter::default()).len() == 12).then_some(()));
    assert_eq!(rig.coverage().unverified, [(Doubt::Unreadable, 6)].into());
    assert_eq!((rig.rules(), running.health().faults.len()), (vec!["tampering".into()], 0));
}

fn a_live_log_that_falls_silent_is_one_finding(kind: Kind) {
    let rig = Rig::with(kind, "silence = '1s'", None);
    let mut log = keytrail_testbed::SignedLog::new("a", crate::rig::TRUSTED, Timestamp::now());
    let _running = rig.auditor.start().unwrap();
    rig.give(&log.add(opens("ann", 1)).sign().lines);
    eventually("the silence to be noticed", || rig.cases().pop());

    log.now = Timestamp::now();
    rig.give(&log.stop().lines);
    let found: Vec<_> = rig.cases().into_iter().map(|case| (case.finding.rule, case.finding.count)).collect();
    assert_eq!((found, rig.coverage().silences()), (vec![("silence".into(), 1)], 1));
}

fn a_record_out_of_turn_is_reported_once_it_is_overdue(kind: Kind) {
    let (rig, lines) = (Rig::with(kind, NEVER_SILENT, None), short_log().lines);
    let elsewhere = lines[1].replace("kacls.example.com/a", "other.example.com/made-up");
    rig.give(&[&lines[..8], &[lines[1].replace("\"seq\":1", "\"seq\":9000"), elsewhere]].concat());
    rig.tamper("UPDATE unverified SET received = received - 60000000");
    // The two that follow the checkpoint may be true, with their own checkpoint held up.
    assert_eq!(
        rig.coverage().unverified,
        [(Doubt::Waiting, 2), (Doubt::Unsigned, 1), (Doubt::Foreign, 1)].into()
    );
    assert_eq!(rig.rules(), ["foreign_log", "tampering"]);
}

fn reports_are_written_on_schedule_and_missed_ones_made_up(kind: Kind) {
    // A zone in which it is about noon, so that no day ends during the test.
    let zone = format!("{:+03}:00", 12 - Timestamp::now().as_second() / 3600 % 24);
    let tables = format!(
        "[[schedule]]\nevery = 'day'\nzone = '{zone}'\nformats = ['html', 'csv']\nframework = 'SOC 2'"
    );
    let (rig, today) = (
        Rig::with(kind, &tables, None),
        zone.parse::<keytrail_auditor::Zone>().unwrap().at(Timestamp::now()).date(),
    );
    let run_until = |count: usize| {
        let _running = rig.auditor.start().unwrap();
        eventually("the reports", || {
            let files = std::fs::read_dir(rig.path("auditor/reports")).ok()?;
            let mut names: Vec<_> =
                files.map(|file| file.unwrap().file_name().into_string().unwrap()).collect();
            names.retain(|name| name.contains("-daily-soc2"));
            names.sort();
            (names.len() == count).then_some(names)
        })
    };
    assert!(run_until(2)[0].starts_with(&(today - 1.day()).to_string()));
    rig.tamper("UPDATE state SET value = value - 3 * 86400000000 WHERE name LIKE 'reported/%'");
    assert!(run_until(6)[0].starts_with(&(today - 3.days()).to_string()));
}

#[test]
fn a_broker_that_is_down_leaves_a_report_that_says_so() {
    let section = format!("brokers = '{}'", Port::reserve());
    let rig = Rig::with(Kind::Sqlite, "", Some(Origin::Kafka(toml::from_str(&section).unwrap())));
    assert!(!rig.auditor.catch_up(Freshness::Findings, Duration::from_millis(100), |_| {}).unwrap());
    let coverage = rig.look().coverage(&march().period).unwrap();
    assert_eq!((coverage.behind, coverage.verdict), (true, Verdict::Questioned));
}

#[test]
fn a_failed_sign_in_to_kafka_is_a_fault_until_the_password_file_is_corrected() {
    let kafka = Kafka::start_secure();
    let topic = kafka.fresh_topic();
    topic.create(1, &[]);
    topic.append_all("log", short_log().lines.iter().map(String::as_bytes));
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, "outdated").unwrap();
    let (brokers, properties) = kafka.secure_access();
    let properties: std::collections::BTreeMap<_, _> = properties.into_iter().collect();
    let mut section =
        serde_json::json!({"brokers": brokers, "topic": topic.name(), "properties": properties});
    section["properties"]["sasl.password"] = serde_json::json!({"file": file.path()});
    let origin = Origin::Kafka(serde_json::from_value(section).unwrap());
    let rig = Rig::with(Kind::Postgres, NEVER_SILENT, Some(origin));

    let running = rig.auditor.start().unwrap();
    assert!(eventually("a fault", || running.health().faults.remove("kafka")).contains("sign in"));
    std::fs::write(&file, kafka.rotate_password()).unwrap();
    eventually("the topic's end", || running.health().read_up_to);
    assert!(running.health().faults.is_empty());
    assert!(!rig.decisions(&Default::default()).is_empty());
}

#[test]
fn a_consumer_that_stalls_past_its_poll_interval_rejoins_and_loses_nothing() {
    let (topic, lines) = (Kafka::shared().fresh_topic(), short_log().lines);
    topic.create(1, &[]);
    let limits = "'session.timeout.ms' = 6000, 'max.poll.interval.ms' = 6000";
    let rig = Rig::with(Kind::Postgres, NEVER_SILENT, on_topic(topic.name(), limits));
    let _running = rig.auditor.start().unwrap();
    let stored =
        |count| eventually("events", || (rig.decisions(&Filter::default()).len() == count).then_some(()));
    lines[..6].iter().for_each(|line| topic.append("a", line.as_bytes()));
    stored(4);
    std::thread::scope(|scope| {
        scope.spawn(|| rig.tamper("BEGIN; LOCK TABLE positions; SELECT pg_sleep(8); COMMIT"));
        lines[6..11].iter().for_each(|line| topic.append("a", line.as_bytes()));
    });
    lines[11..].iter().for_each(|line| topic.append("a", line.as_bytes()));
    stored(12);
    assert_eq!(rig.coverage().unverified, [].into());
}

#[test]
fn lost_connections_to_postgres_are_made_again() {
    let rig = Rig::new(Kind::Postgres);
    let (journal, running) = (rig.journal(), rig.auditor.start().unwrap());
    eventually("the lead", || running.health().leads.then_some(()));
    let cut = "SELECT pg_terminate_backend(pid) FROM pg_stat_activity \
        WHERE application_name = 'keytrail' AND datname = current_database()";
    Postgres::shared().run(rig.url.as_ref().unwrap(), cut);
    (0..60).for_each(|file| journal.note(opens("mallory", file)));
    eventually("the burst", || rig.look().cases(&CaseFilter::default(), 0, 1).unwrap().pop());
    assert_eq!(rig.decisions(&Filter::default()).len(), 60);
}

/// Within this, the trail has been read to its end again.
fn catches_up(rig: &Rig, seconds: u64) -> bool {
    rig.auditor.catch_up(Freshness::Findings, Duration::from_secs(seconds), |_| {}).unwrap()
}

#[test]
fn a_broker_that_goes_down_is_not_taken_for_a_quiet_one() {
    let mut kafka = Kafka::start(1);
    let topic = kafka.fresh_topic();
    topic.create(1, &[]);
    let section = format!("brokers = {:?}\ntopic = {:?}", kafka.brokers(), topic.name());
    let rig = Rig::with(Kind::Sqlite, "", Some(Origin::Kafka(toml::from_str(&section).unwrap())));
    let _running = rig.auditor.start().unwrap();
    assert!(catches_up(&rig, 120));
    kafka.kill(0);
    assert!(!catches_up(&rig, 3));
}

#[test]
fn the_end_is_reached_in_a_steady_trickle_and_after_partitions_are_lost() {
    let topic = Kafka::shared().fresh_topic();
    topic.create(3, &[]);
    let rig = Rig::with(Kind::Sqlite, "", on_topic(topic.name(), ""));
    assert!(catches_up(&rig, 120));
    topic.delete();
    topic.create(1, &[]);
    let is_done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        scope.spawn(|| topic.trickle(b"junk", || !is_done.load(Ordering::Relaxed)));
        let has_caught_up = catches_up(&rig, 60);
        is_done.store(true, Ordering::Relaxed);
        assert!(has_caught_up);
    });
}
