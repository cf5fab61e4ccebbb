//! The alert rules, the dashboard and the manual, against the metrics that the real processes expose.

use std::collections::BTreeSet;
use std::fs;

use keytrail_testbed::{Kafka, Port, Scratch, Service};
use keytrail_tests::*;
use rustix::process::Signal;
use serde_json::{Value, json};

use crate::support::*;

/// A histogram's three series count as one.
fn metrics_in(text: &str) -> BTreeSet<&str> {
    let words = text.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
    let family = |name| ["_bucket", "_sum", "_count"].into_iter().fold(name, str::trim_end_matches);
    words.filter(|word| word.starts_with("keytrail_")).map(family).collect()
}

#[test]
fn every_metric_that_is_named_is_exposed_and_every_one_is_documented() {
    let (kafka, console) = (Kafka::shared(), Port::reserve());
    let topic = kafka.fresh_topic();
    let (mut node, witness) = (Node::prepare(Setup::default()), Witness::start("w.example.com"));
    node.configure(sections(&format!(
        "[kafka]\nbrokers = '{}'\ntopic = '{}'\n[auditor]\nlisten = '{console}'\nnodes = ['http://{}']\n\
         [auditor.witness]\nservers = [{}]\n\
         [[auditor.notify.file]]\npath = 'findings.jsonl'\n[outbound]\nca = 'tls.crt'",
        kafka.brokers(),
        topic.name(),
        node.admin_port,
        witness.config()
    )));
    write_certificate(node.dir());
    node.launch();
    await_ready(&node);
    node.wrap(ANN, FILE).field("wrapped_key");
    node.signal(Signal::HUP);
    eventually("the topic", || topic.leaders().pop());
    topic.append("stranger", b"not an event");
    let mut auditor = keytrail();
    auditor.args(["auditor", "run", "--config"]).arg(node.path("keytrail.toml"));
    let _auditor = Service::start(&auditor, &node.path("auditor.log"));

    let manual = shipped("docs/operations.md");
    let documented: BTreeSet<_> =
        metrics_in(&manual).into_iter().filter(|name| !name.ends_with('_')).collect();
    let users =
        ["prometheus/alerts.yml", "grafana/dashboard.json"].map(|file| shipped(&format!("deploy/{file}")));
    assert_eq!(&metrics_in(&users.join(" ")) - &documented, BTreeSet::new());

    let mut last_missing = String::new();
    let samples = eventually("every metric of the manual", || {
        let scrape = |port| node.http.get(format!("http://{port}/metrics")).send().ok()?.text().ok();
        let pages = scrape(&node.admin_port)? + &scrape(&console)?;
        let samples = pages.lines().filter(|line| !line.starts_with('#')).collect::<Vec<_>>().join("\n");
        let missing = format!("{:?}", &documented - &metrics_in(&samples));
        if std::mem::replace(&mut last_missing, missing) != last_missing {
            eprintln!("not exposed yet: {last_missing}");
        }
        (last_missing == "{}").then_some(samples)
    });
    assert_eq!(metrics_in(&samples), documented);
    assert!(!samples.contains(ANN) && !samples.contains(FILE));
    assert!(samples.contains(r#"keytrail_key_age_seconds{purpose="wrapping"}"#));
}

#[test]
fn the_alerts_fire_when_they_should_and_only_then() {
    shell("cd deploy/prometheus; promtool check config prometheus.yml; promtool test rules alerts.test.yml")
        .ok();
}

#[test]
fn the_dashboards_queries_parse() {
    let dashboard: Value = serde_json::from_str(&shipped("deploy/grafana/dashboard.json")).unwrap();
    let targets =
        dashboard["panels"].as_array().unwrap().iter().filter_map(|it| it["targets"].as_array()).flatten();
    let rule = |it: &Value| json!({"record": "query", "expr": it["expr"].as_str().unwrap().replace("$__rate_interval", "5m")});
    let (rules, scratch): (Vec<_>, _) = (targets.map(rule).collect(), Scratch::create());
    let path = scratch.path().join("rules.yml");
    fs::write(&path, json!({"groups": [{"name": "dashboard", "rules": rules}]}).to_string()).unwrap();
    let said = shell(&format!("promtool check rules --lint=none {}", path.display())).ok();
    assert!(!rules.is_empty() && said.contains(&format!("{} rules found", rules.len())), "{said}");
}
