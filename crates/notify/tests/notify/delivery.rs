//! The promises that hold for every sink.

use std::fs;
use std::net::TcpListener;
use std::sync::atomic::Ordering;

use keytrail_detect::rules::{BURST, DENIALS, DORMANT_ACCOUNT};
use keytrail_notify::Feed;
use keytrail_testbed::{Port, eventually};
use serde_json::json;

use crate::receiver::Receiver;
use crate::support::{Memory, SECRET, await_error, decision, file_sink, finding, json_lines, start};

fn webhook(name: &str, url: &str) -> String {
    format!("[[webhook]]\nname = '{name}'\nurl = '{url}'\nsecret = '{SECRET}'\n")
}

#[test]
fn a_failure_is_retried_in_order_until_it_is_taken() {
    let receiver = Receiver::answering(|number, _| {
        (["500 Oops", "429 Slow\r\nretry-after: 1", "200 OK"][number.min(2)].into(), "")
    });
    let outbox = Memory::holding([finding(&BURST), finding(&DENIALS)]);
    let delivery = start(&webhook("soc", &receiver.url), &outbox);
    let rules: Vec<_> =
        receiver.await_requests(4).iter().map(|request| request.json()["rule"].clone()).collect();
    assert_eq!(rules, ["burst", "burst", "burst", "denials"]);
    let status = eventually("the count", || delivery.status().pop().filter(|status| status.delivered == 2));
    assert_eq!((status.error, status.failing_since), (None, None));
}

#[test]
fn a_lost_acknowledgement_repeats_the_item_under_the_same_id() {
    let (receiver, outbox) = (Receiver::accepting(), Memory::holding([finding(&BURST)]));
    outbox.lost_acknowledgements.store(1, Ordering::SeqCst);
    let _delivery = start(&webhook("soc", &receiver.url), &outbox);
    let requests = receiver.await_requests(2);
    assert_eq!(requests[0].headers["webhook-id"], requests[1].headers["webhook-id"]);
}

#[test]
fn dead_and_silent_receivers_hold_up_no_other_and_lose_nothing() {
    let (closed, silent, alive) =
        (Port::reserve(), TcpListener::bind("127.0.0.1:0").unwrap(), Receiver::accepting());
    let settings = webhook("closed", &format!("http://{closed}/hook/hush-hush"))
        + &webhook("silent", &format!("http://{}", silent.local_addr().unwrap()))
        + &webhook("alive", &alive.url);
    let outbox = Memory::holding([finding(&BURST), finding(&DENIALS)]);
    let delivery = start(&settings, &outbox);
    outbox.await_delivery("alive", Feed::Findings);
    let error = await_error(&delivery, 0);
    assert!(error.contains("refused") && !error.contains("hush-hush"), "{error}");
    assert!(outbox.is_pending("silent", Feed::Findings));
    drop((silent, delivery));

    let mended = Receiver::accepting();
    let _delivery = start(&webhook("closed", &mended.url), &outbox);
    assert_eq!(mended.await_requests(2).len(), 2);
}

#[test]
fn a_redirect_is_not_followed() {
    let elsewhere = Receiver::accepting();
    let location = elsewhere.url.clone();
    let receiver = Receiver::answering(move |_, _| (format!("307 Go\r\nlocation: {location}"), ""));
    let delivery = start(&webhook("soc", &receiver.url), &Memory::holding([finding(&BURST)]));
    assert!(await_error(&delivery, 0).contains("redirects are not followed"));
    assert!(elsewhere.requests().is_empty());
}

#[test]
fn what_is_too_large_is_split_and_only_the_impossible_is_passed_over() {
    const LIMIT: usize = 4000;
    let receiver = Receiver::answering(|_, request| {
        (if request.body.len() > LIMIT { "413 Too Large" } else { "200 OK" }.into(), r#"{"code":0}"#)
    });
    let reason = |seq| json!({ "reason": "x".repeat(if seq == 5 { LIMIT } else { 1 }) });
    let outbox = Memory::holding((0..20).map(|seq| decision(seq, reason(seq))));
    let delivery = start(&format!("[[splunk]]\nurl = '{}'\ntoken = 't'", receiver.url), &outbox);
    let status = eventually("the count", || delivery.status().pop().filter(|status| status.delivered > 0));
    assert_eq!((status.delivered, status.rejected), (19, 1));
    let taken = receiver.requests().into_iter().filter(|request| request.body.len() <= LIMIT);
    let taken = taken.flat_map(|request| json_lines(&request.body));
    let seqs: Vec<_> = taken.map(|envelope| envelope["event"]["metadata"]["sequence"].clone()).collect();
    assert_eq!(seqs, (0..20).filter(|&seq| seq != 5).collect::<Vec<_>>());
}

#[test]
fn a_file_survives_a_torn_line_and_rotation_and_takes_only_what_was_asked_for() {
    let dir = tempfile::tempdir().unwrap();
    let (path, rotated) = (dir.path().join("findings.jsonl"), dir.path().join("findings.1"));
    fs::write(&path, "{\"torn").unwrap();
    let outbox = Memory::holding([finding(&DORMANT_ACCOUNT), finding(&BURST)]);
    outbox.push(decision(0, json!({})));
    let delivery = start(&(file_sink(&path) + "format = 'keytrail'\nmin_severity = 'medium'"), &outbox);
    outbox.await_delivery("file", Feed::Findings);
    fs::rename(&path, &rotated).unwrap();
    outbox.push(finding(&DENIALS));
    delivery.wake();
    outbox.await_delivery("file", Feed::Findings);

    let rotated = fs::read(&rotated).unwrap();
    assert_eq!(json_lines(rotated.strip_prefix(b"{\"torn\n").unwrap()), [json!(finding(&BURST))]);
    assert_eq!(json_lines(&fs::read(&path).unwrap()), [json!(finding(&DENIALS))]);
}
