//! The main job, end to end.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;
use std::process::{Command, Stdio};
use std::time::Duration;

use keytrail_standin::{App, Page};
use keytrail_testbed::{Kafka, Scratch};
use keytrail_tests::*;
use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};

use crate::support::*;

#[test]
fn three_decisions_over_tls_are_the_same_in_the_journal_on_the_topic_and_in_the_report() {
    let (kafka, other_file) = (Kafka::shared(), "//googleapis.com/drive/files/other");
    let topic = kafka.fresh_topic();
    let mut node = Node::start(Setup {
        tls: true,
        sections: &kafka_section(&topic, kafka.brokers()),
        ..Setup::default()
    });
    let _auditor = start_auditor(&node);

    let wrapped = node.wrap(ANN, FILE);
    let blob = wrapped.field("wrapped_key");
    let (opened, refused) = (node.unwrap(BOB, FILE, &blob), node.unwrap(BOB, other_file, &blob));
    assert_eq!(opened.field("key"), DEK);
    assert_has(
        &node.decision(&wrapped),
        json!({"operation": "wrap", "outcome": "allowed", "email": ANN, "role": "writer"}),
    );
    assert_has(
        &node.decision(&opened),
        json!({"operation": "unwrap", "email": BOB, "resource_name": FILE, "app": "drive"}),
    );
    node.refused(&refused, 403, "resource_mismatch");
    eventually("the relay", || (node.metric("keytrail_relay_lag_events") == 0.0).then_some(()));
    node.stop();

    let export = node.run(&["log", "export"]).ok();
    let on_topic: Vec<_> =
        topic.records().into_iter().map(|record| String::from_utf8(record.value).unwrap()).collect();
    assert_eq!(on_topic, export.lines().collect::<Vec<_>>());
    assert_eq!(node.events_of("decision").len(), 3);
    node.events().iter().for_each(check_event);
    run(&node, "log verify --key log.pub journal").ok();

    let report: Value = serde_json::from_str(&run(&node, "report --format json").ok()).unwrap();
    let csv = run(&node, "report --format csv").ok();
    let rows = ["accesses", "refusals"]
        .map(|table| report["tables"][table]["rows"].as_array().unwrap().clone())
        .concat();
    assert_eq!(rows.len(), 3, "{report}");
    for event in node.events_of("decision") {
        let row = rows.iter().find(|row| row["log"] == event["log"] && row["seq"] == event["seq"]).unwrap();
        let fields = ["email", "operation", "outcome", "resource_name", "role"];
        assert_eq!(fields.map(|field| &row[field]), fields.map(|field| &event[field]));
        assert!(
            csv.lines().any(|line| fields.iter().all(|field| line.contains(event[field].as_str().unwrap()))),
            "{csv}"
        );
    }
    let html = run(&node, "report --format html").ok();
    assert!([ANN, BOB, FILE, other_file].iter().all(|text| html.contains(text)));

    let secrets = [DEK.trim_end_matches('='), &blob[20..], "eyJ"];
    for text in [export, node.log(), csv] {
        assert!(!secrets.iter().any(|secret| text.contains(secret)));
    }
}

#[test]
fn a_client_that_hangs_up_still_leaves_its_event() {
    let mut node = Node::prepare(Setup::default());
    // The request has to wait for this key set, so the client is long gone when it is decided.
    let mut slow = Page::new(200, json!({"keys": [node.issuers.google.key.jwk()]}));
    slow.delay = Duration::from_secs(1);
    node.issuers.google.site.put(&App::Drive.key_set_path(), slow);
    let body = wrap_body(&node, json!({}), json!({})).to_string();
    node.launch();

    let request =
        format!("POST /v1/wrap HTTP/1.1\r\nhost: x\r\ncontent-length: {}\r\n\r\n{body}", body.len());
    let send_and_leave =
        || TcpStream::connect(node.port.to_string()).unwrap().write_all(request.as_bytes()).unwrap();
    send_and_leave();
    assert_has(&node.await_event("decision"), json!({"email": ANN, "outcome": "allowed"}));

    // These are gone before the service has seen them at all.
    node.signal(Signal::STOP);
    (0..5).for_each(|_| send_and_leave());
    node.signal(Signal::CONT);
    eventually("their events", || (node.events_of("decision").len() == 6).then_some(()));
}

#[test]
fn the_demo_finds_the_drain_and_its_curl_line_works() {
    let scratch = Scratch::create();
    let demo = || {
        let mut command = keytrail();
        command.args(["demo", "--dir", "a demo"]).current_dir(scratch.path());
        command
    };
    let printed = Output::of(demo().arg("--once")).ok();
    assert!(printed.contains("Burst of file opens") && printed.contains("token_expired"), "{printed}");
    assert!(
        std::fs::read_to_string(scratch.path().join("a demo/report.html"))
            .unwrap()
            .contains("contractor@example.com")
    );

    let mut running = demo().stdout(Stdio::piped()).spawn().unwrap();
    let mut lines = BufReader::new(running.stdout.take().unwrap()).lines().map(Result::unwrap);
    let outputs = [" log verify ", "curl "].map(|command| {
        let line = lines.find(|line| line.contains(command)).unwrap_or_default();
        Output::of(Command::new("sh").args(["-c", &line]).env("no_proxy", "127.0.0.1"))
    });
    kill_process(Pid::from_child(&running), Signal::INT).unwrap();
    lines.for_each(drop);
    assert!(running.wait().unwrap().success());
    let [verdict, key] = outputs.map(Output::ok);
    assert!(!verdict.is_empty() && key.starts_with(r#"{"key":"#), "{key}");
}
