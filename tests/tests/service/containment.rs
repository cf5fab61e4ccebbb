//! Controls across nodes, through real Kafka.

use std::fs;

use keytrail_testbed::{Kafka, Port, Topic};
use keytrail_tests::*;
use serde_json::json;

use crate::support::*;

fn two_nodes(sections: &str) -> [Node; 2] {
    let setup = Setup { sections, ..Setup::default() };
    let first = Node::start(setup);
    let mut second = first.replica(setup);
    second.launch();
    [first, second]
}

fn await_blocked(node: &Node, email: &str) {
    node.refused(&await_status(403, || node.wrap(email, FILE)), 403, "blocked");
}

#[test]
fn a_drain_through_two_nodes_is_stopped_on_both_with_no_human_step() {
    let kafka = Kafka::shared();
    let section = kafka_section(&kafka.fresh_topic(), kafka.brokers());
    let mut nodes = two_nodes(&section);
    let token = as_operator(
        &nodes[0],
        &mint(&nodes[0], "responder", "containment"),
        "token attenuate --only block --longest 1h --per-hour 3",
    );
    fs::write(nodes[0].path("containment.token"), token.ok()).unwrap();
    let (down, admin) = (Port::reserve(), &nodes[0].admin_port);
    let block = format!(
        "[[auditor.notify.block]]\nadmin = ['http://{down}', 'http://{admin}']\ntoken = {{ file = 'containment.token' }}\nrules = ['burst']"
    );
    nodes[0].configure(Setup { sections: &format!("{section}{block}"), ..Setup::default() });
    let _auditor = start_auditor(&nodes[0]);
    nodes.iter().for_each(await_ready);

    // Neither node alone sees enough for a finding.
    for number in 0..80 {
        let (node, file) = (&nodes[number % 2], format!("{FILE}{number}"));
        node.unwrap(ANN, &file, &node.wrap(BOB, &file).field("wrapped_key"));
    }
    for node in &mut nodes {
        node.await_event("control.applied");
        await_blocked(node, ANN);
        node.restart();
        node.refused(&node.wrap(ANN, FILE), 403, "blocked");
        node.wrap(BOB, FILE).field("wrapped_key");
        assert_eq!(node.events_of("control.applied").len(), 1);
        node.stop();
    }

    let control = nodes[1].await_event("control.applied");
    let finding = control["reason"].as_str().unwrap().split(' ').nth(1).unwrap();
    let table = |name: &str| run(&nodes[0], &format!("report --format csv --table {name}")).ok();
    assert!(table("findings").lines().any(|row| row.contains(finding) && row.contains(ANN)));
    assert!(
        table("changes")
            .lines()
            .any(|row| row.contains("containment") && row.contains(ANN) && row.contains(finding))
    );
    assert!(table("refusals").contains("blocked"));
}

#[test]
fn write_access_to_kafka_can_neither_forge_a_control_nor_replay_an_old_one() {
    let kafka = Kafka::shared();
    let trail = kafka.fresh_topic();
    let (section, controls) = (
        kafka_section(&trail, kafka.brokers()),
        Topic::named(kafka.brokers(), &format!("{}.controls", trail.name())),
    );
    let [first, second] = two_nodes(&section);
    let token = mint(&first, "admin", BOB);
    as_operator(&first, &token, &format!("block --user {ANN}")).ok();
    await_blocked(&second, ANN);
    let mut records = controls.records().into_iter().map(|record| String::from_utf8(record.value).unwrap());
    let genuine = records.find(|record| record.contains(ANN)).unwrap();
    as_operator(&second, &token, &format!("unblock --user {ANN}")).ok();
    await_status(200, || first.wrap(ANN, FILE));

    for record in [&*genuine, &genuine.replace(ANN, BOB), "", "1 00 {}", &"x".repeat(100_000)] {
        controls.append("any", record.as_bytes());
    }
    as_operator(&first, &token, "block --user kim@example.com").ok();
    await_blocked(&second, "kim@example.com");
    assert!(as_operator(&second, &token, "controls").stderr.contains("ignored"));
    assert!(second.metric("keytrail_controls_ignored") >= 4.0);
    let mut newcomer = first.replica(Setup { sections: &section, ..Setup::default() });
    newcomer.launch();
    await_ready(&newcomer);
    for node in [&newcomer, &first, &second] {
        assert_eq!([ANN, BOB, "kim@example.com"].map(|email| node.wrap(email, FILE).status), [200, 200, 403]);
    }
}

#[test]
fn through_an_outage_a_known_node_serves_a_new_one_is_not_ready_and_all_converge_after() {
    let mut kafka = Kafka::start(1);
    let section = kafka_section(&kafka.fresh_topic(), kafka.brokers());
    let [mut known, other] = two_nodes(&section);
    let token = mint(&known, "admin", BOB);
    as_operator(&other, &token, &format!("block --user {ANN}")).ok();
    await_blocked(&known, ANN);
    await_ready(&known);

    kafka.kill(0);
    known.kill();
    known.launch();
    await_ready(&known);
    known.refused(&known.wrap(ANN, FILE), 403, "blocked");
    eventually("staleness to show", || (known.metric("keytrail_controls_age_seconds") >= 2.0).then_some(()));
    let mut newcomer = known.replica(Setup { sections: &section, ..Setup::default() });
    newcomer.launch();
    newcomer.wrap(BOB, FILE).field("wrapped_key");
    assert_has(&newcomer.admin("/readyz").body, json!({"ready": false}));
    as_operator(&known, &token, &format!("block --user {BOB}")).ok();
    as_operator(&other, &token, &format!("unblock --user {ANN}")).ok();

    kafka.start_all();
    await_ready(&newcomer);
    for node in [&known, &other, &newcomer] {
        await_blocked(node, BOB);
        await_status(200, || node.wrap(ANN, FILE));
    }
}
