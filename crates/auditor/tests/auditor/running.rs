//! The auditor at work on a real journal and a real topic.

use keytrail_auditor::{Filter, Origin, Report, Verdict};
use keytrail_event::{Body, Cause};
use keytrail_testbed::Kafka;

use crate::rig::{Kind, Rig, is_refused, march, new_log, opens};

on_both_stores!(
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
    let rig = Rig::with(kind, "", on_topic(topic.name(), ""));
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
    keytrail_testbed::eventually("the second log", || {
        (rig.decisions(&Filter::default()).len() == 2).then_some(())
    });
    assert_eq!(rig.coverage().verdict, Verdict::Whole);
}
