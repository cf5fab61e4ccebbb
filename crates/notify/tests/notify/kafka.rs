//! Against a real broker.

use std::sync::Arc;

use keytrail_detect::rules::BURST;
use keytrail_notify::{Delivery, Feed, Sinks};
use keytrail_testbed::{Kafka, Port, eventually};
use serde_json::json;

use crate::support::{Memory, await_error, decision, finding, json_lines};

fn start(brokers: &str, settings: &str, outbox: &Arc<Memory>) -> Delivery {
    let cluster = toml::from_str(&format!("brokers = '{brokers}'")).unwrap();
    let sinks = Sinks::open(&toml::from_str(settings).unwrap(), Some(&cluster), &Default::default()).unwrap();
    Delivery::start(sinks, outbox.clone()).unwrap()
}

#[test]
fn what_waited_out_an_outage_reaches_new_topics_in_order() {
    let kafka = Kafka::shared();
    let (ocsf, alerts, burst) = (kafka.fresh_topic(), kafka.fresh_topic(), finding(&BURST));
    let settings = format!(
        "kafka = [{{ topic = '{}' }}, {{ name = 'alerts', topic = '{}', format = 'keytrail' }}]",
        ocsf.name(),
        alerts.name()
    );
    let outbox = Memory::holding((0..2500).map(|seq| decision(seq, json!({}))));
    outbox.push(burst.clone());
    let closed = Port::reserve();
    assert!(await_error(&start(&closed.to_string(), &settings, &outbox), 0).contains("no broker answers"));

    let _delivery = start(kafka.brokers(), &settings, &outbox);
    outbox.await_delivery("kafka", Feed::Events);
    outbox.await_delivery("alerts", Feed::Findings);
    let (findings, events): (Vec<_>, Vec<_>) =
        ocsf.records().into_iter().partition(|record| record.key == burst.id);
    assert_eq!(json_lines(&findings[0].value)[0]["finding_info"]["uid"], burst.id);
    let seqs: Vec<_> =
        events.iter().map(|record| json_lines(&record.value)[0]["metadata"]["sequence"].clone()).collect();
    assert_eq!(seqs, (0..2500).collect::<Vec<_>>());
    assert_eq!(events[7].headers["ce_id"], "kacls.example.com/1#7");

    let records = alerts.records();
    assert_eq!((records.len(), &*records[0].headers["ce_type"]), (1, "keytrail.finding"));
    assert_eq!(json_lines(&records[0].value), [json!(burst)]);
}

#[test]
fn a_record_that_the_topic_can_never_take_holds_up_no_other() {
    let (kafka, mut random) = (Kafka::shared(), fastrand::Rng::with_seed(1));
    let topic = kafka.fresh_topic();
    topic.create(1, &[("max.message.bytes", "3000")]);
    let incompressible: String = (0..10_000).map(|_| random.alphanumeric()).collect();
    let outbox = Memory::holding([decision(0, json!({ "reason": incompressible })), decision(1, json!({}))]);
    let delivery = start(kafka.brokers(), &format!("[[kafka]]\ntopic = '{}'", topic.name()), &outbox);
    let status = eventually("the count", || delivery.status().pop().filter(|status| status.delivered > 0));
    assert_eq!((status.delivered, status.rejected), (1, 1));
    assert_eq!(topic.records().last().unwrap().headers["ce_id"], "kacls.example.com/1#1");
}
