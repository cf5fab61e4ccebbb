//! What the webhook, chat and Splunk sinks put on the wire.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use keytrail_detect::Severity;
use keytrail_detect::rules::{BURST, DORMANT_ACCOUNT};
use keytrail_notify::Feed;
use ring::hmac;
use serde_json::json;

use crate::receiver::Receiver;
use crate::support::{Memory, SECRET, await_error, decision, finding, json_lines, start};

#[test]
fn a_webhook_is_signed_and_links_to_the_console() {
    let (receiver, burst) = (Receiver::accepting(), finding(&BURST));
    let settings = format!(
        "console_url = 'https://audit.example.com/kt/'\n[[webhook]]\nurl = '{}/in'\nsecret = '{SECRET}'",
        receiver.url
    );
    let _delivery = start(&settings, &Memory::holding([burst.clone()]));
    let request = receiver.await_requests(1).remove(0);

    let prefix = format!("{}.{}.", request.headers["webhook-id"], request.headers["webhook-timestamp"]);
    let signature =
        STANDARD.decode(request.headers["webhook-signature"].strip_prefix("v1,").unwrap()).unwrap();
    let key = hmac::Key::new(hmac::HMAC_SHA256, SECRET.as_bytes());
    hmac::verify(&key, &[prefix.as_bytes(), &request.body].concat(), &signature).unwrap();
    let mut expected = json!(burst);
    expected["url"] = format!("https://audit.example.com/kt/findings/{}", burst.id).into();
    assert_eq!((request.json(), &*request.path), (expected, "/in"));
}

#[test]
fn chat_hears_when_a_finding_opens_or_gets_worse_and_callers_text_is_inert() {
    let mut opened = finding(&BURST);
    opened.summary = "```\n<!channel> <https://example.org|click> &".into();
    let mut grown = opened.clone();
    grown.revision = 2;
    let mut worse = opened.clone();
    (worse.revision, worse.escalated, worse.severity, worse.verified) = (3, true, Severity::Critical, false);
    let outbox = Memory::holding([finding(&DORMANT_ACCOUNT), opened.clone(), grown, worse]);
    let receiver = Receiver::accepting();
    let _delivery = start(&format!("[[chat]]\nurl = '{}'", receiver.url), &outbox);
    outbox.await_delivery("chat", Feed::Findings);

    let texts: Vec<String> =
        receiver.requests().iter().map(|it| it.json()["text"].as_str().unwrap().into()).collect();
    let expected = [
        "*HIGH: Burst of file opens*",
        "```",
        r"'''\n&lt;!channel&gt; &lt;https://example.org|click&gt; &amp;",
        "```",
        &format!(
            "2026-01-05 09:30:00 UTC · <https://attack.mitre.org/techniques/T1530/|ATT&amp;CK T1530> · finding {}",
            opened.id
        ),
    ];
    assert_eq!((texts.len(), &texts[0]), (2, &expected.join("\n")));
    assert!(
        texts[1].starts_with("*Now CRITICAL") && texts[1].contains("evidence not verified"),
        "{}",
        texts[1]
    );
}

#[test]
fn splunk_gets_findings_first_then_events_in_envelopes() {
    let (receiver, outbox) =
        (Receiver::accepting(), Memory::holding((0..3).map(|seq| decision(seq, json!({})))));
    outbox.push(finding(&BURST));
    let _delivery =
        start(&format!("[[splunk]]\nurl = '{}'\ntoken = 'abc'\nindex = 'keys'", receiver.url), &outbox);
    let requests = receiver.await_requests(2);
    assert_eq!(
        (&*requests[0].path, &*requests[0].headers["authorization"]),
        ("/services/collector/event", "Splunk abc")
    );
    assert_eq!(requests[0].json()["event"]["class_uid"], 2004);
    let mut envelopes = json_lines(&requests[1].body);
    assert_eq!((envelopes.len(), &envelopes[0]["event"].take()["class_uid"]), (3, &json!(6003)));
    let expected = json!({
        "time": 1_767_605_400.5, "source": "keytrail", "sourcetype": "ocsf:api_activity", "index": "keys", "event": null,
    });
    assert_eq!(envelopes[0], expected);
}

#[test]
fn splunk_refusals_say_what_to_mend_and_keep_the_events() {
    let cases = [
        ("400 Bad", r#"{"text":"Incorrect index","code":7}"#, "this `index`"),
        ("403 No", r#"{"text":"Invalid token hush-hush","code":4}"#, "credentials"),
        ("200 OK", "<html>Sign in</html>", "not an event collector's"),
    ];
    for (status, body, advice) in cases {
        let receiver = Receiver::answering(move |_, _| (status.into(), body));
        let outbox = Memory::holding([decision(0, json!({}))]);
        let error = await_error(
            &start(&format!("[[splunk]]\nurl = '{}'\ntoken = 'hush-hush'", receiver.url), &outbox),
            0,
        );
        assert!(error.contains(advice) && !error.contains("hush-hush"), "{error}");
        assert!(outbox.is_pending("splunk", Feed::Events));
    }
}
