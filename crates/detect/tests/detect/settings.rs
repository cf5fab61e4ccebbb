use keytrail_detect::Settings;
use keytrail_detect::rules::{BEHAVIOUR, FACTS};
use serde_json::json;

use crate::story::{ANN, Story};

const MANUAL: &str = include_str!("../../../../docs/detection.md");

#[test]
fn thresholds_and_exemptions_decide_what_is_raised() {
    let story = Story::default().opens(ANN, 60, 0..60).clone();
    let cases = [
        ("", true),
        ("burst.min = 61", false),
        ("burst.window = '30s'", false),
        ("disabled = ['burst']", false),
        ("exempt = [{ email = 'Ann@Example.com', reason = 'backups' }]", false),
        ("exempt = [{ email = '*@example.com' }]", false),
        ("exempt = [{ email = '*@ample.com' }]", true),
        ("exempt = [{ email = 'nn@example.com' }]", true),
        ("exempt = [{ networks = ['192.0.2.7'] }]", false),
        ("exempt = [{ email = 'ann@example.com', networks = ['198.51.100.0/24'] }]", true),
        ("exempt = [{ email = 'ann@example.com', rules = ['denials'] }]", true),
        ("exempt = [{ email = 'ann@example.com', until = 2026-01-05 }]", false),
        ("exempt = [{ email = 'ann@example.com', until = '2026-01-04' }]", true),
    ];
    for (settings, is_raised) in cases {
        assert_eq!(story.findings_with(settings).len(), usize::from(is_raised), "{settings}");
    }
}

#[test]
fn an_exemption_covers_a_fact_only_if_it_names_it() {
    let story = Story::default().event(0, json!({ "email": ANN, "operation": "privilegedunwrap" })).clone();
    assert_eq!(story.findings_with("exempt = [{ email = 'ann@example.com' }]").len(), 1);
    assert_eq!(
        story.findings_with("exempt = [{ email = 'ann@example.com', rules = ['privileged_export'] }]"),
        []
    );
}

#[test]
fn mistakes_are_refused_by_name() {
    let cases = [
        ("burst.minimum = 5", "unknown field `minimum`"),
        ("burst.min = 0", "from 1 to 32768"),
        ("burst.factor = nan", "from 1 to 1000"),
        ("burst.window = '0s'", "from 1s"),
        ("disabled = ['bursts']", "there is no rule \"bursts\""),
        ("exempt = [{ rules = ['burst'] }]", "needs `email` or `networks`"),
        ("exempt = [{ email = 'svc-*@example.com' }]", "neither an address nor a domain"),
        ("exempt = [{ networks = ['office'] }]", "not a network"),
        ("exempt = [{ email = 'a@example.com', until = 'soon' }]", "a date such as"),
    ];
    for (settings, expected) in cases {
        let error = toml::from_str::<Settings>(settings).unwrap_err();
        assert!(error.message().contains(expected), "{settings}: {error}");
    }
}

#[test]
fn the_manual_has_every_rule_and_the_true_defaults() {
    for rule in BEHAVIOUR.iter().chain(FACTS) {
        let row = format!("| `{}` | {} | {} |", rule.name, rule.severity, rule.attack.unwrap());
        assert!(MANUAL.contains(&row), "{row}");
    }
    let mut examples = MANUAL.split("```toml\n").skip(1).map(|rest| rest.split("```").next().unwrap());
    let mut next = || {
        let example = examples.next().unwrap().replace("[auditor.detect]", "").replace("auditor.detect.", "");
        toml::from_str::<Settings>(&example).unwrap()
    };
    assert_eq!(next(), Settings::default());
    assert_ne!(next(), Settings::default());
}
