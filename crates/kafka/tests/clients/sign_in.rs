//! The ways to sign in, and secrets that change under a running client.

use std::fs;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpListener;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Instant;

use keytrail_kafka::{Consumer, ControlExchange, Settings};
use keytrail_testbed::{Kafka, Topic, eventually};
use serde_json::json;

use crate::support::*;

/// The clients of two nodes and an auditor.
struct Deployment {
    topic: Topic,
    trail: Trail,
    nodes: [(Controls, ControlExchange); 2],
    auditor: Consumer,
}

impl Deployment {
    fn start(kafka: &Kafka, changes: serde_json::Value) -> Self {
        let topic = kafka.fresh_topic();
        topic.create(1, &[]);
        controls_of(kafka, &topic).create(1, &[]);
        let settings: Settings = settings(kafka, &topic, changes);
        Self {
            trail: Trail::start(&settings, 0),
            nodes: [Controls::start(&settings), Controls::start(&settings)],
            auditor: Consumer::new(&settings, Some(topic.name())).unwrap(),
            topic,
        }
    }

    fn works(&mut self, round: &str) {
        self.nodes[0].0.give(round);
        await_record(&mut self.auditor, &self.topic, round);
        self.trail.relays();
        self.nodes[1].0.await_control(round);
        self.nodes[1].0.await_caught_up(Instant::now());
    }
}

/// Gives tokens that last eight seconds to the client `id` with the secret `right`, and counts them.
fn token_endpoint() -> (String, Arc<AtomicUsize>) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}/token", listener.local_addr().unwrap());
    let issued = Arc::new(AtomicUsize::new(0));
    let counter = Arc::clone(&issued);
    std::thread::spawn(move || {
        const FORM: &[u8] = b"grant_type=client_credentials&scope=kafka+write";
        for mut stream in listener.incoming().flatten() {
            let mut reader = BufReader::new(&stream);
            let head: Vec<_> =
                reader.by_ref().lines().map(Result::unwrap).take_while(|line| !line.is_empty()).collect();
            let mut form = [0; FORM.len()];
            reader.read_exact(&mut form).unwrap();
            let is_right = form == FORM && head.contains(&"authorization: Basic aWQ6cmlnaHQ=".into());
            let reply = if is_right {
                counter.fetch_add(1, SeqCst);
                format!("200 OK\r\n\r\n{}", json!({"access_token": Kafka::bearer_token("keytrail", 8)}))
            } else {
                "401 Unauthorized\r\n\r\n".into()
            };
            write!(stream, "HTTP/1.0 {reply}").unwrap();
        }
    });
    (url, issued)
}

#[test]
fn every_client_takes_a_rotated_password_after_the_broker_restarts() {
    let mut kafka = KAFKA.write();
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, kafka.rotate_password()).unwrap();
    let mut deployment = Deployment::start(&kafka, json!({"sasl.password": {"file": file.path()}}));
    deployment.works("before");

    let password = kafka.rotate_password();
    kafka.stop(0);
    let stopped = Instant::now();
    kafka.start_all();
    assert!(!await_fault(&mut deployment.auditor, "sign in").contains("rotated-"));
    assert!(deployment.nodes[1].0.0.lock().caught_up.iter().all(|(time, _)| *time < stopped));
    fs::write(&file, password).unwrap();
    deployment.works("after");
}

#[test]
fn plain_works() {
    let changes = json!({"sasl.mechanism": "PLAIN", "sasl.password": "only-for-tests"});
    Deployment::start(&KAFKA.read(), changes).works("plain");
}

#[test]
fn a_token_file_is_read_again_when_its_token_has_expired() {
    let kafka = KAFKA.read();
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, Kafka::bearer_token("keytrail", -5)).unwrap();
    let changes = json!({"sasl.mechanism": "OAUTHBEARER", "sasl.oauthbearer.token": {"file": file.path()}});
    let mut deployment = Deployment::start(&kafka, changes);
    await_fault(&mut deployment.auditor, "the token has expired");
    fs::write(&file, Kafka::bearer_token("keytrail", 600) + "\r\n").unwrap();
    deployment.works("renewed");
}

#[test]
fn client_credentials_get_tokens_that_are_shared_and_renewed() {
    let kafka = KAFKA.read();
    let (url, issued) = token_endpoint();
    let secret = tempfile::NamedTempFile::new().unwrap();
    fs::write(&secret, "swordfish").unwrap();
    let changes = json!({
        "sasl.mechanism": "OAUTHBEARER",
        "sasl.oauthbearer.method": "oidc",
        "sasl.oauthbearer.token.endpoint.url": url,
        "sasl.oauthbearer.client.id": "id",
        "sasl.oauthbearer.client.secret": {"file": secret.path()},
        "sasl.oauthbearer.scope": "kafka write",
    });
    let mut deployment = Deployment::start(&kafka, changes);
    let why = eventually("a failure", || deployment.trail.failure());
    assert!(why.contains("answers 401") && !why.contains("swordfish"), "{why}");

    let since = Instant::now();
    fs::write(&secret, "right").unwrap();
    deployment.works("first");
    eventually("renewals", || (issued.load(SeqCst) >= 3).then_some(()));
    deployment.works("later");
    assert!(issued.load(SeqCst) as u64 <= 1 + since.elapsed().as_secs() / 3);
}
