use std::fs;

use keytrail_notify::{Feed, Settings, Sinks};

const MANUAL: &str = include_str!("../../../../docs/delivery.md");

fn cluster() -> keytrail_kafka::Settings {
    toml::from_str("brokers = ''").unwrap()
}

#[test]
fn mistakes_are_found_before_anything_is_sent_and_show_no_secret() {
    let cases = [
        ("chat = [{ url = 'http://chat.example.com/hush' }]", "must begin with https://"),
        ("chat = [{ url = 'http://localhost.example.com/hush' }]", "must begin with https://"),
        ("chat = [{ url = 'ftp://127.0.0.1/hush' }]", "must begin with https://"),
        ("chat = [{ url = 'hush' }]", "not a URL"),
        ("chat = [{ url = { env = 'KEYTRAIL_NO_SUCH_VARIABLE' } }]", "is not set"),
        ("chat = [{ url = 'http://[::1]/hush' }, { url = 'http://[::1]/hush' }]", "its own `name`"),
        ("chat = [{ url = 'http://[::1]/hush', name = 'a b' }]", "1 to 64 letters"),
        ("webhook = [{ url = 'http://[::1]', secret = 'hush' }]", "shorter than 16 bytes"),
        (r#"splunk = [{ url = 'http://[::1]', token = "hush\nx: y" }]"#, "one line"),
        ("alertmanager = [{ url = 'http://[::1]', firing_for = '1s' }]", "from 1m"),
        ("kafka = [{ topic = 'keytrail.events' }]", "holds the trail"),
        ("kafka = [{ topic = 'a b' }]", "not a topic's name"),
        ("file = [{ path = 'x', format = 'keytrail', events = true }]", "only as OCSF"),
        ("file = [{ path = 'x' }, { path = 'x', name = 'again' }]", "another sink writes"),
        ("file = [{ path = '.' }]", "not a regular file"),
        ("console_url = 'javascript:hush'", "an address such as"),
    ];
    for (text, expected) in cases {
        let settings: Settings = toml::from_str(text).unwrap();
        let error = Sinks::open(&settings, Some(&cluster()), &Default::default()).unwrap_err().to_string();
        assert!(error.contains(expected) && !error.contains("hush"), "{text}: {error}");
    }
    let without_brokers =
        Sinks::open(&toml::from_str("kafka = [{ topic = 'a' }]").unwrap(), None, &Default::default());
    assert!(without_brokers.unwrap_err().to_string().contains("[kafka]"));
    assert!(toml::from_str::<Settings>("chat = [{ url = 'x', events = true }]").is_err());
}

#[test]
fn the_manuals_example_opens_with_its_secrets_beside_it() {
    let example = MANUAL.split("```toml\n").nth(1).unwrap().split("```").next().unwrap();
    let example = example.replace("[auditor.notify]", "").replace("auditor.notify.", "");
    let dir = tempfile::tempdir().unwrap();
    for name in ["webhook.secret", "slack.url", "splunk.token"] {
        fs::write(dir.path().join(name), "https://hooks.example.com/hush\n").unwrap();
    }
    let mut settings: Settings = toml::from_str(&example).unwrap();
    settings.rebase(dir.path());
    let sinks = Sinks::open(&settings, Some(&cluster()), &Default::default()).unwrap();

    let readers =
        |of| sinks.subscriptions().filter(|&(_, feed)| feed == of).map(|(name, _)| name).collect::<Vec<_>>();
    assert_eq!(
        readers(Feed::Findings),
        ["webhook", "chat", "alertmanager", "splunk", "findings", "ocsf", "file"]
    );
    assert_eq!(readers(Feed::Events), ["splunk", "ocsf", "file"]);
    assert!(!format!("{settings:?} {sinks:?}").contains("hush"));
}
