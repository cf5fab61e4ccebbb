use std::collections::BTreeMap;

use keytrail_detect::{Change, Detector, Finding, RestoreError};
use serde_json::json;

use crate::story::{ANN, DAY, HOUR, Story, denied, detector, latest};

const GOLDEN_STATE: &str = include_str!("../golden/state-v1.jsonl");
const GOLDEN_FINDING: &str = include_str!("../golden/finding-v1.json");

#[derive(Debug, Default, PartialEq)]
struct Store(BTreeMap<String, String>);

impl Store {
    fn save(&mut self, detector: &mut Detector) {
        for Change { key, record } in detector.take_changes() {
            match record {
                Some(record) => self.0.insert(key, String::from_utf8(record).unwrap()),
                None => self.0.remove(&key),
            };
        }
    }

    fn restore(&self, settings: &str) -> Detector {
        let mut detector = detector(settings);
        self.0.values().for_each(|record| detector.restore(record.as_bytes()).unwrap());
        detector
    }
}

/// Runs of every kind, from three nodes, some of them late, and now and then a crowd that overfills the memory.
fn random_story(random: &mut fastrand::Rng) -> Story {
    let (mut story, mut now) = (Story::default(), 0);
    for run in 0..150 {
        now += random.i64(0..6 * HOUR) + if run == 100 { 50 * DAY } else { 0 };
        let email = format!("u{}@example.com", random.u8(0..4));
        let mut fields = match random.u8(0..10) {
            0 => denied(&email, "policy_refused"),
            1 => {
                json!({ "outcome": "denied", "denial": random.choice(["bad_signature", "token_malformed"]) })
            }
            2 => {
                json!({ "email": email, "operation": random.choice(["privatekeysign", "privilegedunwrap"]) })
            }
            3 => json!({ "email": email, "email_type": "google-visitor" }),
            4 => json!({ "type": "service.started", "policy": format!("p{}", random.u8(0..3)) }),
            _ => json!({ "email": email, "client_ip": format!("2001:db8:{}::1", random.u8(0..9)) }),
        };
        fields["log"] = random.choice(["a", "b", "c"]).into();
        let start = now - random.choice([0, 0, 60, 5 * HOUR, 3 * DAY]).unwrap();
        story.run(random.i64(1..70), start..start + random.choice([30, HOUR]).unwrap(), fields);
        for visitor in 0..if run == 140 { 1000 } else { 0 } {
            story.event(now, json!({ "email": format!("v{visitor}@example.com") }));
        }
    }
    story
}

#[test]
fn batches_restarts_and_replays_change_nothing() {
    const SETTINGS: &str = "max_memory_mb = 1\nlearning_days = 2\nmail_signing.min = 20";
    for seed in 0..4 {
        let mut random = fastrand::Rng::with_seed(seed);
        let events = random_story(&mut random).0;
        let play = |detector: &mut Detector, from: usize, to: usize| {
            events[from..to].iter().for_each(|event| detector.observe(event, event.seq % 97 != 0));
            detector.take_findings()
        };
        let (mut unbroken, mut expected_store) = (detector(SETTINGS), Store::default());
        let expected = latest(play(&mut unbroken, 0, events.len()));
        expected_store.save(&mut unbroken);
        assert!(expected.len() > 20, "seed {seed}: the story is too dull");

        let (mut running, mut store, mut findings) = (detector(SETTINGS), Store::default(), Vec::new());
        let (mut position, mut saved_position) = (0, 0);
        while saved_position < events.len() {
            let end = events.len().min(position + random.usize(1..300));
            findings.extend(play(&mut running, position, end));
            position = end;
            if random.u8(0..3) > 0 {
                store.save(&mut running);
                saved_position = position;
            }
            if random.u8(0..3) == 0 {
                (running, position) = (store.restore(SETTINGS), saved_position);
            }
        }
        assert_eq!(latest(findings), expected, "seed {seed}");
        assert!(store == expected_store, "seed {seed}");
    }
}

#[test]
fn a_crowd_pushes_out_the_longest_unseen_and_not_the_attacker() {
    let mut story = Story::default();
    for visitor in 0..3000 {
        story.opens(&format!("v{visitor}@example.com"), 1, visitor / 10..visitor / 10 + 1);
        if visitor % 50 == 0 {
            story.opens(ANN, 1, visitor / 10..visitor / 10 + 1);
        }
    }
    let (mut detector, mut store) = (detector("max_memory_mb = 1"), Store::default());
    for batch in story.0.chunks(100) {
        batch.iter().for_each(|event| detector.observe(event, true));
        store.save(&mut detector);
    }
    assert!((500..1024).contains(&store.0.len()), "{}", store.0.len());
    assert_eq!(latest(detector.take_findings())[0].email.as_deref(), Some(ANN));
}

#[test]
fn only_those_who_were_active_are_saved() {
    let mut detector = detector("");
    let story = Story::default().opens(ANN, 1, 0..1).opens("bob@example.com", 1, 1..2).clone();
    for (event, key) in story.0.iter().zip(["person/ann@example.com", "person/bob@example.com"]) {
        detector.observe(event, true);
        assert_eq!(detector.take_changes().into_iter().map(|change| change.key).collect::<Vec<_>>(), [key]);
    }
}

#[test]
fn version_1_is_written_and_read_as_in_the_golden_files() {
    const SETTINGS: &str = "burst.min = 4\nlearning_days = 2";
    let mut story = Story::default();
    story.event(0, json!({ "type": "service.started", "config": "c1", "key_id": "k1" })).works(ANN, 1, 0..2);
    story.event(2 * DAY, denied(ANN, "token_expired")).opens(ANN, 5, 2 * DAY..2 * DAY + 50);
    let (last, earlier) = story.0.split_last().unwrap();

    let (mut writer, mut store) = (detector(SETTINGS), Store::default());
    earlier.iter().for_each(|event| writer.observe(event, true));
    store.save(&mut writer);
    let written: String = store.0.values().map(|record| format!("{record}\n")).collect();
    assert_eq!(written, GOLDEN_STATE);

    let mut reader = detector(SETTINGS);
    GOLDEN_STATE.lines().for_each(|record| reader.restore(record.as_bytes()).unwrap());
    reader.observe(last, true);
    let findings = reader.take_findings();
    assert_eq!(findings, [serde_json::from_str::<Finding>(GOLDEN_FINDING).unwrap()]);
    assert_eq!(serde_json::to_string_pretty(&findings[0]).unwrap(), GOLDEN_FINDING.trim_end());
}

#[test]
fn a_later_or_damaged_record_is_refused() {
    assert!(matches!(detector("").restore(br#"{"v":2,"person":7}"#), Err(RestoreError::Version(2))));
    assert!(matches!(detector("").restore(br#"{"v":1,"person":["#), Err(RestoreError::Damaged(_))));
}
