//! Against the real Alertmanager, over TLS.

use std::fs;
use std::process::Command;

use jiff::{SignedDuration, Timestamp};
use keytrail_detect::Severity;
use keytrail_detect::rules::{BURST, SLOW_DRAIN};
use keytrail_notify::Feed;
use keytrail_testbed::{Port, Scratch, Service, eventually};
use serde_json::{Value, json};

use crate::receiver::Receiver;
use crate::support::{Memory, await_error, finding, start, start_with_outbound};

const PROGRAM: &str = "prometheus-alertmanager";

struct Alertmanager {
    port: Port,
    scratch: Scratch,
    certificate: String,
}

impl Alertmanager {
    fn prepare() -> Self {
        let is_installed = Command::new(PROGRAM).arg("--version").output().is_ok();
        assert!(is_installed, "this test needs Alertmanager: apt-get install {PROGRAM}");
        let identity = rcgen::generate_simple_self_signed(["127.0.0.1".into()]).unwrap();
        let (scratch, certificate) = (Scratch::create(), identity.cert.pem());
        let files = [
            ("tls.crt", &*certificate),
            ("tls.key", &identity.signing_key.serialize_pem()),
            ("web.yml", "tls_server_config: { cert_file: tls.crt, key_file: tls.key }"),
            ("routes.yml", "route: { receiver: nobody }\nreceivers: [{ name: nobody }]"),
        ];
        files.iter().for_each(|(name, text)| fs::write(scratch.path().join(name), text).unwrap());
        Self { port: Port::reserve(), scratch, certificate }
    }

    fn run(&self) -> Service {
        let dir = self.scratch.path().display();
        let mut command = Command::new(PROGRAM);
        command.args([
            format!("--config.file={dir}/routes.yml"),
            format!("--web.config.file={dir}/web.yml"),
            format!("--storage.path={dir}/data"),
            format!("--web.listen-address={}", self.port),
            "--cluster.listen-address=".into(),
        ]);
        Service::start(&command, &self.scratch.path().join("output"))
    }

    fn client(&self) -> reqwest::blocking::Client {
        let root = reqwest::Certificate::from_pem(self.certificate.as_bytes()).unwrap();
        reqwest::blocking::Client::builder().no_proxy().tls_certs_only([root]).build().unwrap()
    }

    fn url(&self) -> String {
        format!("https://{}/api/v2/alerts", self.port)
    }

    fn firing(&self) -> Vec<Value> {
        eventually("Alertmanager to answer", || self.client().get(self.url()).send().ok()?.json().ok())
    }
}

#[test]
fn a_finding_waits_for_alertmanager_and_stays_one_alert_as_it_gets_worse() {
    let alertmanager = Alertmanager::prepare();
    let sink = format!("[[alertmanager]]\nurl = 'https://{}'", alertmanager.port);
    let ca = alertmanager.scratch.path().join("tls.crt");
    let mut drain = finding(&SLOW_DRAIN);
    let outbox = Memory::holding([drain.clone()]);
    let delivery = start_with_outbound(
        &format!("console_url = 'https://audit.example.com'\n{sink}"),
        &format!("ca = {ca:?}"),
        &outbox,
    );
    assert!(await_error(&delivery, 0).contains("no answer"));

    let _running = alertmanager.run();
    outbox.await_delivery("alertmanager", Feed::Findings);
    let firing = alertmanager.firing();
    let mut labels = json!({
        "alertname": "keytrail_slow_drain", "service": "keytrail", "severity": "medium", "finding": drain.id,
        "email": "ann@example.com",
    });
    assert_eq!((firing.len(), &firing[0]["labels"]), (1, &labels));
    assert_eq!(firing[0]["annotations"]["description"], drain.summary);
    assert_eq!(firing[0]["generatorURL"], format!("https://audit.example.com/findings/{}", drain.id));

    (drain.revision, drain.rule, drain.severity) = (2, BURST.name.into(), Severity::High);
    outbox.push(drain.clone());
    delivery.wake();
    outbox.await_delivery("alertmanager", Feed::Findings);
    (labels["alertname"], labels["severity"]) = ("keytrail_burst".into(), "high".into());
    assert_eq!(alertmanager.firing().iter().map(|alert| &alert["labels"]).collect::<Vec<_>>(), [&labels]);

    // Closing it ends the alert, and a sink that is behind does not raise it again.
    outbox.closed.lock().push(drain.id.clone());
    eventually("the alert to end", || alertmanager.firing().is_empty().then_some(()));
    outbox.push(drain.clone());
    outbox.await_delivery("alertmanager", Feed::Findings);
    assert!(alertmanager.firing().is_empty());
    outbox.closed.lock().clear();

    let distrustful = start(&sink, &Memory::holding([drain]));
    assert!(await_error(&distrustful, 0).contains("certificate"));
}

#[test]
fn a_closed_finding_ends_its_alert_though_our_clock_is_ahead() {
    let alertmanager = Alertmanager::prepare();
    let _running = alertmanager.run();
    let receiver = Receiver::accepting();
    let drain = finding(&SLOW_DRAIN);
    let outbox = Memory::holding([drain.clone()]);
    let _delivery = start(&format!("[[alertmanager]]\nurl = '{}'", receiver.url), &outbox);
    // Passes a request on with the times that a clock an hour ahead would have written.
    let forward = |number: usize| {
        let mut alerts = receiver.await_requests(number + 1)[number].json();
        for field in ["startsAt", "endsAt"] {
            let time: Timestamp = alerts[0][field].as_str().unwrap().parse().unwrap();
            alerts[0][field] = json!(time + SignedDuration::from_hours(1));
        }
        let post = || alertmanager.client().post(alertmanager.url()).json(&alerts).send().ok();
        eventually("Alertmanager to answer", post).error_for_status().unwrap();
    };
    forward(0);
    assert_eq!(alertmanager.firing().len(), 1);
    outbox.closed.lock().push(drain.id);
    forward(1);
    assert!(alertmanager.firing().is_empty());
}
