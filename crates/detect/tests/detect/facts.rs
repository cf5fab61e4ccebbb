use keytrail_detect::Severity::{High, Low, Medium};
use serde_json::{Value, json};

use crate::story::{ANN, DAY, Story, denied, time};

const PEER: &str = "https://other.example.com/v1";

fn started(log: &str, key_id: &str, policy: &str) -> Value {
    json!({ "type": "service.started", "log": log, "config": "c1", "key_id": key_id, "policy": policy })
}

fn keys(log: &str, generation: u64, action: &str, key_id: &str) -> Value {
    json!({
        "type": "keys.changed", "log": log, "generation": generation, "at": time(0), "action": action,
        "purpose": "wrapping", "key_id": key_id, "operator": "root",
    })
}

#[test]
fn one_event_is_enough_and_nine_are_still_one_finding() {
    let refused =
        json!({ "email": ANN, "operation": "privilegedunwrap", "outcome": "denied", "denial": "not_admin" });
    let cases = [
        (json!({ "email": ANN, "operation": "privilegedunwrap" }), "privileged_export", High),
        (json!({ "email": ANN, "operation": "privilegedprivatekeydecrypt" }), "privileged_export", High),
        (json!({ "email": ANN, "operation": "privilegedwrap" }), "privileged_import", Low),
        (refused, "privileged_refused", Medium),
        (json!({ "peer": PEER, "operation": "privilegedunwrap" }), "migration_out", High),
        (json!({ "peer": PEER, "operation": "rewrap" }), "migration_in", Medium),
        (denied(ANN, "wrong_kacls_url"), "wrong_kacls_url", High),
        (json!({ "outcome": "denied", "denial": "bad_signature" }), "token_forgery", Medium),
        (denied(ANN, "bad_signature"), "token_forgery", High),
        (json!({ "type": "policy.changed", "policy": "p2", "previous": "p1" }), "policy_changed", Medium),
        (json!({ "type": "policy.rejected", "policy": "p1", "detail": "line 3" }), "policy_rejected", Low),
        (json!({ "type": "config.changed", "config": "c2", "previous": "c1" }), "config_changed", Medium),
        (
            json!({ "type": "config.rejected", "file": "keyring", "detail": "damaged" }),
            "config_rejected",
            Low,
        ),
    ];
    for (event, rule, severity) in cases {
        for count in [1, 9] {
            let finding = Story::default().run(count, 0..60, event.clone()).finding();
            assert_eq!((&*finding.rule, finding.severity, finding.count), (rule, severity, count as u64));
            assert_eq!(finding.evidence.len(), count as usize, "{rule}");
        }
    }
}

#[test]
fn exports_on_different_days_or_by_different_people_are_different_findings() {
    let mut story = Story::default();
    for (at, email) in [(0, ANN), (1, "bob@example.com"), (DAY, ANN)] {
        story.event(at, json!({ "email": email, "operation": "privilegedunwrap" }));
    }
    assert_eq!(story.findings().len(), 3);
}

#[test]
fn a_relay_in_front_of_everybody_is_one_finding_about_nobody() {
    let mut story = Story::default();
    for user in 0..20 {
        story.run(15, user..user + 1, denied(&format!("u{user}@example.com"), "wrong_kacls_url"));
    }
    assert_eq!((story.finding().count, story.finding().email), (300, None));
}

#[test]
fn a_change_made_while_nodes_were_down_is_one_finding() {
    let mut story = Story::default();
    story.event(0, started("a", "k1", "p1")).event(1, started("b", "k1", "p1"));
    story.event(2, json!({ "type": "service.started", "log": "auditor" })).event(3, started("a", "k1", "p1"));
    assert_eq!(story.findings(), []);
    for log in ["a", "b", "new"] {
        story.event(DAY, started(log, "k1", "p2"));
    }
    assert_eq!(story.finding().summary, "Perimeter policy changed from p1 to p2, last on b.");
}

#[test]
fn a_rotation_is_told_once_whatever_restarts_and_new_nodes_follow() {
    let mut story = Story::default();
    story.event(0, started("a", "k1", "p1"));
    story.event(DAY, keys("a", 1, "staged", "k2")).event(DAY + 600, keys("a", 2, "activated", "k2"));
    story.event(5 * DAY, started("a", "k2", "p1")).event(6 * DAY, started("b", "k2", "p1"));
    story.event(6 * DAY, keys("b", 1, "staged", "k2")).event(6 * DAY, keys("b", 2, "activated", "k2"));
    assert_eq!(story.finding().summary, "root activated the wrapping key k2.");
    assert_eq!(story.event(9 * DAY, keys("b", 3, "destroyed", "k1")).findings()[1].severity, High);
}

#[test]
fn only_digests_that_cover_the_same_settings_are_compared() {
    let start = |log, config| json!({ "type": "service.started", "log": log, "config": config });
    let mut story = Story::default();
    // A rolling upgrade, and then a new node with addresses of its own.
    for (log, config) in
        [("a", "old"), ("b", "old"), ("a", "s1-a"), ("c", "old"), ("b", "s1-b"), ("d", "s1-d")]
    {
        story.event(0, start(log, config));
    }
    assert_eq!(story.findings(), []);
    for (log, config) in [("a", "s1-moved"), ("a", "s2-a"), ("e", "s2-e")] {
        assert_eq!(story.clone().event(DAY, start(log, config)).rules(), ["config_changed"], "{config}");
    }
    let secret = json!({ "type": "config.changed", "config": "s1-a", "previous": "s1-a", "added": ["x"] });
    assert_eq!(
        story.event(DAY, secret).finding().summary,
        "Access settings changed, last on a; this added x."
    );
}

#[test]
fn copies_to_and_from_a_backup_key_service_are_no_finding() {
    for operation in ["privilegedunwrap", "rewrap"] {
        let copy = json!({ "peer": PEER, "operation": operation, "backup": true });
        assert_eq!(Story::default().run(500, 0..60, copy).findings(), []);
    }
}

#[test]
fn guests_with_a_google_account_count_as_guests() {
    let mut story = Story::default();
    for guest in 0..60 {
        let email = format!("g{guest}@other.example.com");
        story.run(1, guest..guest + 1, json!({ "email": email, "email_type": "google", "guest": true }));
    }
    assert_eq!(story.rules(), ["guest_spike"]);
}
