//! Events told in a few words, and the findings that they end in.

use std::collections::BTreeMap;
use std::ops::Range;

use jiff::Timestamp;
use keytrail_detect::{Detector, Finding};
use keytrail_event::Event;
use serde_json::{Value, json};

pub(crate) const ANN: &str = "ann@example.com";
pub(crate) const HOUR: i64 = 3600;
pub(crate) const DAY: i64 = 24 * HOUR;
/// Monday, 5 January 2026, 09:00 UTC. A story's times are seconds from then.
const START: i64 = 1_767_603_600;

#[derive(Clone, Default)]
pub(crate) struct Story(pub(crate) Vec<Event>);

pub(crate) fn time(at: i64) -> Timestamp {
    Timestamp::from_second(START + at).unwrap()
}

impl Story {
    /// An allowed unwrap on node `a`, as far as `fields` do not say otherwise.
    pub(crate) fn event(&mut self, at: i64, fields: Value) -> &mut Self {
        let mut event = json!({
            "v": 1, "log": "a", "seq": self.0.len(), "time": time(at),
            "type": "decision", "operation": "unwrap", "outcome": "allowed",
        });
        event.as_object_mut().unwrap().extend(fields.as_object().unwrap().clone());
        self.0.push(Event::parse(event.to_string().as_bytes()).unwrap());
        self
    }

    /// `count` events spread over `times`, each with a resource and a message of its own.
    pub(crate) fn run(&mut self, count: i64, times: Range<i64>, fields: Value) -> &mut Self {
        for step in 0..count {
            let name = format!("r{}", self.0.len());
            let mut all = json!({ "resource_name": name, "message_id": name });
            all.as_object_mut().unwrap().extend(fields.as_object().unwrap().clone());
            self.event(times.start + step * (times.end - times.start) / count, all);
        }
        self
    }

    pub(crate) fn opens(&mut self, email: &str, count: i64, times: Range<i64>) -> &mut Self {
        self.run(count, times, json!({ "email": email, "client_ip": "192.0.2.7" }))
    }

    pub(crate) fn works(&mut self, email: &str, files_a_day: i64, days: Range<i64>) -> &mut Self {
        days.fold(self, |story, day| story.opens(email, files_a_day, day * DAY..day * DAY + 8 * HOUR))
    }

    pub(crate) fn in_time_order(&mut self) -> &mut Self {
        self.0.sort_by_key(|event| event.time);
        self
    }

    /// Every revision, as it would be delivered if each event were a batch.
    pub(crate) fn revisions(&self, settings: &str) -> Vec<Finding> {
        let (mut detector, mut revisions) = (detector(settings), Vec::<Finding>::new());
        for event in &self.0 {
            detector.observe(event, true);
            for finding in detector.take_findings() {
                if !revisions
                    .iter()
                    .any(|known| (&known.id, known.revision) == (&finding.id, finding.revision))
                {
                    revisions.push(finding);
                }
            }
        }
        revisions
    }

    pub(crate) fn findings_with(&self, settings: &str) -> Vec<Finding> {
        let mut detector = detector(settings);
        self.0.iter().for_each(|event| detector.observe(event, true));
        latest(detector.take_findings())
    }

    pub(crate) fn findings(&self) -> Vec<Finding> {
        self.findings_with("")
    }

    pub(crate) fn rules(&self) -> Vec<String> {
        self.findings().into_iter().map(|finding| finding.rule).collect()
    }

    #[track_caller]
    pub(crate) fn finding(&self) -> Finding {
        let mut findings = self.findings();
        assert_eq!(findings.len(), 1, "{findings:#?}");
        findings.remove(0)
    }
}

pub(crate) fn detector(settings: &str) -> Detector {
    Detector::new(toml::from_str(settings).unwrap())
}

/// What a store would hold.
pub(crate) fn latest(revisions: Vec<Finding>) -> Vec<Finding> {
    let by_id: BTreeMap<_, _> = revisions.into_iter().map(|it| ((it.time, it.id.clone()), it)).collect();
    by_id.into_values().collect()
}

pub(crate) fn denied(email: &str, cause: &str) -> Value {
    json!({ "email": email, "outcome": "denied", "denial": cause })
}
