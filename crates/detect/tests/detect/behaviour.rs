use keytrail_detect::{Baseline, Finding, Severity};
use serde_json::json;

use crate::story::{ANN, DAY, HOUR, Story, denied, detector, latest, time};

const NONE: [&str; 0] = [];

#[test]
fn a_newcomer_who_drains_files_in_seconds_is_one_finding() {
    let finding = Story::default().opens(ANN, 300, 0..6).finding();
    assert_eq!((&*finding.rule, finding.severity, finding.count), ("burst", Severity::High, 300));
    assert_eq!(finding.summary, "ann@example.com opened 300 files in 5 seconds, with no history to compare.");
    assert_eq!((finding.email.as_deref(), finding.time), (Some(ANN), time(0)));
    assert_eq!(finding.evidence.len(), Finding::MAX_EVIDENCE);
    for seq in [49, 299] {
        assert!(finding.evidence.iter().any(|event| event.seq == seq), "{seq}");
    }
}

#[test]
fn a_growing_incident_is_delivered_a_few_times_and_escalates_once() {
    let revisions = Story::default().opens(ANN, 1000, 0..100).revisions("");
    let told: Vec<_> = revisions.iter().map(|it| (it.revision, it.count, it.escalated)).collect();
    assert_eq!(
        told,
        [(1, 50, false), (2, 100, false), (3, 200, false), (4, 400, false), (5, 500, true), (6, 1000, false)]
    );
    assert!(revisions.iter().all(|it| it.id == revisions[0].id));
    assert_eq!(revisions[5].severity, Severity::Critical);
}

#[test]
fn reopening_a_file_saving_and_our_own_failures_are_not_a_burst() {
    let mut story = Story::default();
    story.run(300, 0..60, json!({ "email": ANN, "resource_name": "one" }));
    story.run(300, 60..120, json!({ "email": ANN, "operation": "wrap" }));
    story.run(300, 120..180, json!({ "email": ANN, "outcome": "failed", "failure": "overloaded" }));
    assert_eq!(story.rules(), NONE);
}

#[test]
fn a_burst_spread_over_nodes_is_found_though_one_log_is_hours_late() {
    let mut story = Story::default();
    story.run(30, 0..240, json!({ "email": ANN, "log": "a" })).opens(ANN, 5, HOUR..6 * HOUR);
    assert_eq!(story.rules(), NONE);
    let finding = story.run(30, 4..244, json!({ "email": ANN, "log": "b" })).finding();
    assert_eq!((&*finding.rule, finding.count), ("burst", 60));
}

#[test]
fn a_log_that_is_weeks_late_is_still_judged() {
    let mut story = Story::default();
    story.works(ANN, 10, 20..25).run(200, 0..300, json!({ "email": ANN, "log": "b" }));
    assert_eq!(story.rules(), ["burst"]);
}

#[test]
fn a_wrong_clock_neither_panics_nor_blinds_the_rules() {
    let mut story = Story::default();
    for extreme in ["-009999-01-03T00:00:00Z", "9999-12-29T00:00:00Z"] {
        story.event(0, json!({ "email": ANN, "client_ip": "192.0.2.7", "time": extreme }));
    }
    assert_eq!(story.opens(ANN, 200, 0..300).rules(), ["burst", "dormant_account"]);
}

#[test]
fn a_slow_drain_is_held_against_the_persons_own_days() {
    let drain = |usual| Story::default().works(ANN, usual, 0..10).works(ANN, 200, 10..11).findings();
    assert_eq!(drain(60), []);
    let found = drain(12);
    assert_eq!((found.len(), &*found[0].rule, found[0].severity), (1, "slow_drain", Severity::Medium));
    assert_eq!(
        found[0].summary,
        "ann@example.com opened 200 files in 8 hours, against their usual 12 a day."
    );
}

#[test]
fn a_newcomer_is_held_against_the_organisation() {
    let newcomer_among = |usual| {
        let mut story = Story::default();
        for colleague in 0..10 {
            story.works(&format!("c{colleague}@example.com"), usual, 0..4);
        }
        story.works(ANN, 120, 4..5).in_time_order().findings()
    };
    assert_eq!(newcomer_among(60), []);
    let usual = newcomer_among(8)[0].usual.unwrap();
    assert_eq!((usual.count, usual.baseline), (8, Baseline::Organisation));
}

#[test]
fn one_attack_does_not_excuse_the_next() {
    let mut story = Story::default();
    story.works(ANN, 10, 0..10).works(ANN, 300, 10..11).works(ANN, 10, 11..14).works(ANN, 150, 14..15);
    assert_eq!(story.rules(), ["slow_drain", "slow_drain"]);
}

#[test]
fn a_drain_that_speeds_up_becomes_a_burst_under_the_same_id() {
    let mut story = Story::default();
    story.works(ANN, 10, 0..10).opens(ANN, 100, 10 * DAY..10 * DAY + 4 * HOUR);
    let drain = story.finding();
    let burst = story.opens(ANN, 80, 10 * DAY + 5 * HOUR..10 * DAY + 5 * HOUR + 60).finding();
    assert_eq!((&*drain.rule, &*burst.rule, &burst.id), ("slow_drain", "burst", &drain.id));
    assert!(burst.summary.contains("180 files in 6 hours, 80 of them within 5 minutes"), "{}", burst.summary);
}

#[test]
fn a_nightly_job_is_one_finding_then_a_habit_and_excuses_only_its_own_hours() {
    let mut story = Story::default();
    for day in 0..12 {
        story.opens(ANN, 300, day * DAY - 7 * HOUR..day * DAY - 7 * HOUR + 120);
    }
    assert!(story.finding().last_seen < time(2 * DAY));
    assert_eq!(
        story.opens(ANN, 100, 11 * DAY + 6 * HOUR..11 * DAY + 6 * HOUR + 60).rules(),
        ["burst", "burst"]
    );
}

#[test]
fn a_run_of_denials_is_found_and_scattered_ones_are_not() {
    let mut refusal = denied(ANN, "role_not_permitted");
    refusal["resource_name"] = "one".into();
    assert_eq!(Story::default().run(30, 0..DAY, refusal.clone()).rules(), NONE);
    let finding = Story::default().run(30, 0..60, refusal).finding();
    assert_eq!(
        finding.summary,
        "ann@example.com was refused 30 times in 58 seconds, last for role_not_permitted."
    );
    assert_eq!((&*finding.rule, finding.severity), ("denials", Severity::Medium));
}

#[test]
fn denials_on_many_resources_are_probing_at_any_pace() {
    for seconds in [60, 10 * HOUR] {
        let finding = Story::default().run(40, 0..seconds, denied(ANN, "resource_mismatch")).finding();
        assert_eq!((&*finding.rule, finding.count), ("probing", 40));
    }
}

#[test]
fn filling_the_log_with_one_file_is_found_and_heavy_work_is_not() {
    let opens = |times: i64, reason: &str| {
        let mut story = Story::default();
        for index in 0..times {
            story.event(index / 10, json!({ "email": ANN, "resource_name": "file", "reason": reason }));
        }
        story
    };
    let finding = opens(8000, &"x".repeat(1024)).finding();
    assert_eq!((&*finding.rule, finding.email.as_deref()), ("journal_volume", Some(ANN)));
    assert!((90..160).contains(&finding.count), "{}", finding.summary);
    assert_eq!(opens(8000, "read").findings(), []);
}

#[test]
fn summarised_floods_count_in_full() {
    let counts = json!([
        { "email": ANN, "cause": "rate_limited", "count": 5000 },
        { "cause": "status", "count": 9000 },
        { "cause": "overloaded", "count": 9000 },
    ]);
    let flood = json!({ "type": "requests.summarised", "since": time(0), "total": 23_000, "counts": counts });
    let finding = Story::default().event(10, flood).finding();
    assert_eq!((&*finding.rule, finding.count, finding.email.as_deref()), ("denials", 5000, Some(ANN)));
}

#[test]
fn what_a_token_merely_claims_frames_nobody() {
    let mut story = Story::default();
    for (index, cause) in (0..).zip(["bad_signature", "untrusted_issuer"]) {
        for host in 0..100 {
            let (claimed, ip) =
                (json!({ "email": ANN, "resource_name": ANN }), format!("2001:db8:{host}::1"));
            story.event(
                100 * index + host,
                json!({ "outcome": "denied", "denial": cause, "claimed": claimed, "client_ip": ip }),
            );
        }
    }
    assert_eq!(story.rules(), ["token_forgery", "anonymous_denials"]);
    assert!(!serde_json::to_string(&story.findings()).unwrap().contains(ANN));
}

#[test]
fn a_dormant_account_is_noted_and_becomes_an_alert_with_volume() {
    let back_with = |files| Story::default().works(ANN, 5, 0..10).works(ANN, files, 100..101).finding();
    assert_eq!((&*back_with(3).rule, back_with(3).severity), ("dormant_account", Severity::Low));
    let hungry = back_with(60);
    assert_eq!((hungry.severity, hungry.count), (Severity::Medium, 60));
    assert!(
        hungry
            .summary
            .ends_with("after 91 days and opened 60 files in 8 hours, against their usual 5 a day.")
    );
}

#[test]
fn a_new_network_needs_unusual_volume_too() {
    let from = |ip: &str, files| {
        let today = 10 * DAY..10 * DAY + HOUR;
        Story::default()
            .works(ANN, 10, 0..10)
            .run(files, today, json!({ "email": ANN, "client_ip": ip }))
            .rules()
    };
    assert_eq!(from("198.51.100.9", 40), ["new_network"]);
    assert_eq!(from("198.51.100.9", 12), NONE);
    assert_eq!(from("192.0.2.200", 40), NONE);
    assert_eq!(from("::ffff:192.0.2.7", 40), NONE);
}

#[test]
fn many_guests_together_are_a_spike_that_blames_none_of_them() {
    let spike_after = |usual| {
        let mut story = Story::default();
        for (day, guests) in [(0, usual), (1, usual), (2, 100)] {
            for guest in 0..guests {
                let email = format!("g{guest}@example.org");
                story
                    .event(day * DAY + 60 * guest, json!({ "email": email, "email_type": "google-visitor" }));
            }
        }
        story.findings()
    };
    assert_eq!(spike_after(40), []);
    let found = spike_after(4);
    assert_eq!((found.len(), &*found[0].rule, &found[0].email), (1, "guest_spike", &None));
}

#[test]
fn mail_that_is_read_counts_by_message_and_every_signature_counts() {
    for (operation, rule) in [("privatekeydecrypt", "mail_decryption"), ("privatekeysign", "mail_signing")] {
        let mut mail = json!({ "email": ANN, "operation": operation, "resource_name": "key" });
        assert_eq!(Story::default().run(400, 0..HOUR, mail.clone()).rules(), [rule]);
        mail["message_id"] = "<one@example.com>".into();
        assert_eq!(Story::default().run(400, 0..HOUR, mail).rules().is_empty(), rule == "mail_decryption");
    }
}

#[test]
fn one_unverified_event_marks_the_finding() {
    let story = Story::default().opens(ANN, 100, 0..60).clone();
    for (unverified, expected) in [(None, true), (Some(3), false), (Some(90), false)] {
        let mut detector = detector("");
        story.0.iter().for_each(|event| detector.observe(event, Some(event.seq) != unverified));
        assert_eq!(latest(detector.take_findings())[0].verified, expected, "{unverified:?}");
    }
}

#[test]
fn a_summary_is_one_printable_line() {
    let finding = Story::default().opens("eve\n\u{1b}[2J@example.com", 60, 0..1).finding();
    assert!(finding.summary.starts_with(r"eve\n\u{1b}[2J@example.com opened"), "{}", finding.summary);
}

#[test]
fn a_drain_that_goes_on_does_not_become_its_own_baseline() {
    let mut story = Story::default();
    story.works(ANN, 10, 0..20).works(ANN, 200, 20..30);
    let last = story.findings().pop().unwrap();
    assert_eq!((story.findings().len(), last.count), (2, 1800));
    assert!(last.last_seen > time(29 * DAY));
    assert_eq!(story.revisions("").iter().filter(|it| it.resumed).count(), 8);
}

#[test]
fn a_burst_that_comes_again_is_counted_in_full() {
    let mut story = Story::default();
    story.works(ANN, 10, 0..10).opens(ANN, 200, 10 * DAY..10 * DAY + 60).opens(
        ANN,
        200,
        11 * DAY..11 * DAY + 60,
    );
    assert_eq!(story.finding().count, 400);
}

#[test]
fn what_refuses_everybody_is_held_against_nobody() {
    let mut story = Story::default();
    for (user, cause) in (0..30).zip(["lockdown", "key_disabled"].iter().cycle()) {
        story.run(12, 0..60, denied(&format!("user{user}@example.com"), cause));
    }
    let finding = story.finding();
    assert_eq!((&*finding.rule, finding.email, finding.count), ("disabled_key", None, 180));
}
