//! What "In force" means with several nodes, through real Kafka.

use keytrail_testbed::Kafka;
use keytrail_tests::*;
use serde_json::{Value, json};

use crate::support::*;

fn ready_nodes(sections: &str) -> [Node; 2] {
    let setup = Setup { sections, ..Setup::default() };
    let first = Node::start(setup);
    let mut second = first.replica(setup);
    second.launch();
    let token = mint(&first, "auditor", BOB);
    for node in [&first, &second] {
        await_ready(node);
        eventually("the nodes to know each other", || (known_nodes(node, &token).len() == 2).then_some(()));
    }
    [first, second]
}

fn known_nodes(node: &Node, token: &str) -> Vec<Value> {
    let listing: Value = serde_json::from_str(&as_operator(node, token, "controls --json").ok()).unwrap();
    check_reply("get /admin/v1/controls", 200, &listing);
    listing["nodes"].as_array().unwrap().clone()
}

fn log_of(node: &Node) -> String {
    node.events()[0]["log"].as_str().unwrap().to_owned()
}

#[test]
fn an_order_names_the_node_that_lacks_it_until_that_is_back_or_forgotten() {
    let kafka = Kafka::shared();
    let [mut first, mut second] = ready_nodes(&kafka_section(&kafka.fresh_topic(), kafka.brokers()));
    let (token, lagging) = (mint(&first, "admin", BOB), format!("NOT CONFIRMED  {}", log_of(&second)));
    let order = as_operator(&first, &token, &format!("block --user {ANN} --wait 2m"));
    assert!(order.stderr.contains("Confirmed by 2 of 2 known nodes"), "{order:?}");
    second.refused(&second.wrap(ANN, FILE), 403, "blocked");

    // Neither silence nor a restart of the node that is asked takes a node off the list.
    second.kill();
    first.restart();
    await_ready(&first);
    as_operator(&first, &token, "lockdown --wait 1s").fails_with(&lagging);
    let order = as_operator(&first, &token, "block --user kim@example.com");
    assert!(order.code == Some(0) && order.stderr.starts_with("In force on 1 of 2"), "{order:?}");
    assert!(as_operator(&first, &token, "controls").stderr.contains("has NOT CONFIRMED 2 of them"));

    // The very first request that it gets is already held to the lockdown.
    second.launch();
    second.refused(&second.wrap(BOB, FILE), 403, "lockdown");
    eventually("the confirmation", || {
        known_nodes(&first, &token).iter().all(|node| node["unconfirmed"] == json!([])).then_some(())
    });

    second.kill();
    as_operator(&first, &token, &format!("forget-node {} --wait 2m", log_of(&second))).ok();
    as_operator(&first, &token, "lockdown --lift --wait 2m").ok();
    assert!(as_operator(&first, &token, "forget-node example.com/none").stderr.contains("no known node"));
    second.launch();
    eventually("the node to be known again", || (known_nodes(&first, &token).len() == 2).then_some(()));
}

#[test]
fn a_lone_node_that_has_just_lost_kafka_does_not_claim_that_it_is_the_only_one() {
    let mut kafka = Kafka::start(1);
    let sections = kafka_section(&kafka.fresh_topic(), kafka.brokers());
    let node = Node::start(Setup { sections: &sections, ..Setup::default() });
    await_ready(&node);
    let token = mint(&node, "responder", BOB);
    as_operator(&node, &token, "block --user kim@example.com --wait 2m").ok();
    kafka.kill(0);
    as_operator(&node, &token, "block --user lee@example.com --wait 1s").fails_with("on this node only");
}

#[test]
fn without_kafka_a_node_keeps_what_it_confirmed_and_fails_closed_only_if_told_to() {
    let mut kafka = Kafka::start(1);
    let section = kafka_section(&kafka.fresh_topic(), kafka.brokers());
    let [mut open, mut closed] = ready_nodes(&section);
    open.configure(Setup { sections: &format!("{section}[controls]\ncatch_up = '1s'"), ..Setup::default() });
    closed.configure(Setup {
        sections: &format!("{section}[controls]\ncatch_up = '1s'\nmax_age = '5s'"),
        ..Setup::default()
    });
    closed.restart();
    let token = mint(&open, "admin", BOB);
    as_operator(&closed, &token, &format!("block --user {ANN} --wait 2m")).ok();
    await_status(200, || closed.wrap(BOB, FILE));

    open.kill();
    kafka.kill(0);
    open.launch();
    open.refused(&open.wrap(ANN, FILE), 403, "blocked");
    open.wrap(BOB, FILE).field("wrapped_key");
    as_operator(&open, &token, "block --user kim@example.com --wait 1s")
        .fails_with("out of touch with Kafka");

    closed.refused(&await_status(503, || closed.wrap(BOB, FILE)), 503, "controls_stale");
    assert_eq!(closed.admin("/readyz").status, 503);
    closed.restart();
    closed.refused(&closed.wrap(BOB, FILE), 503, "controls_stale");
    as_operator(&closed, &token, "block --user lee@example.com").ok();

    kafka.start_all();
    await_status(200, || closed.wrap(BOB, FILE));
    await_status(403, || closed.wrap("kim@example.com", FILE));
}
