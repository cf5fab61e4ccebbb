//! A deployment that the first release left behind. These files are never made again.

use std::fs;
use std::process::Command;

use keytrail_access::operator::{Action, OperatorKeys, Request, Role};
use keytrail_testbed::{Kafka, Topic};
use keytrail_tests::*;
use serde_json::json;

use crate::support::*;

const BLOCKED: &str = "blocked@example.com";

fn golden(name: &str) -> String {
    fs::read_to_string(repository().join("tests/golden/v1").join(name)).unwrap().trim().to_owned()
}

fn restored(sections: &str) -> Node {
    let node = Node::prepare(Setup { sections, ..Setup::default() });
    Output::of(Command::new("cp").arg("-R").arg(repository().join("tests/golden/v1/.")).arg(node.dir())).ok();
    node
}

#[test]
fn its_keyring_blobs_journal_and_blocks_open_under_either_root() {
    for root in ["{ file = 'keys/root.key' }", "{ passphrase = 'correct horse battery staple' }"] {
        let mut node = restored(&format!("[keys]\nroot = {root}"));
        node.launch();
        let opened = node.unwrap(ANN, FILE, &golden("wrapped_key"));
        assert_eq!(
            (opened.field("key"), &node.decision(&opened)["sealed_perimeter_id"]),
            (DEK.into(), &json!("eu"))
        );

        let spki_hash = node.events_of("decision")[1]["spki_hash"].as_str().unwrap().to_owned();
        let mailbox = Mailbox { wrapped: golden("wrapped_private_key"), spki_hash };
        let fields = json!({"algorithm": "RSA/ECB/PKCS1Padding", "encrypted_data_encryption_key": encrypt_to_ann(&node, b"key", "")});
        let decrypted = mailbox.call(&node, "privatekeydecrypt", &mailbox.claims(&node, "decrypter"), fields);
        assert_eq!(decrypted.field("data_encryption_key"), b64("key"));

        // The snapshot is past the block's event, so only it can hold the block.
        node.refused(&node.wrap(BLOCKED, FILE), 403, "blocked");
        node.stop();
        assert_eq!(node.events_of("keys.changed").len(), 3);
        run(&node, "log verify --key log.pub journal").ok();
        run(&node, "log check-proof --key log.pub event.proof").ok();
    }
}

#[test]
fn its_control_record_blocks_on_a_new_node() {
    let kafka = Kafka::shared();
    let trail = kafka.fresh_topic();
    let controls = Topic::named(kafka.brokers(), &format!("{}.controls", trail.name()));
    controls.create(1, &[]);
    controls.append("any", golden("control.record").as_bytes());
    let mut node = restored(&kafka_section(&trail, kafka.brokers()));
    fs::remove_dir_all(node.path("journal")).unwrap();
    node.launch();
    await_ready(&node);
    node.refused(&node.wrap(BLOCKED, FILE), 403, "blocked");
}

#[test]
fn its_operator_token_means_what_it_meant() {
    let holder =
        golden("operators.pub").parse::<OperatorKeys>().unwrap().identify(&golden("operator.token")).unwrap();
    assert_eq!((&*holder.name, holder.role), ("soc@example.com", Role::Responder));
    let may = |action, seconds, users| {
        let mut request = Request::from(action);
        (request.lasts, request.blocked_this_hour) =
            (Some(std::time::Duration::from_secs(seconds)), Some(users));
        holder.may(&request, |_| false, "2026-12-21T13:00:00Z".parse().unwrap()).is_ok()
    };
    assert!(may(Action::Block, 3600, 3));
    assert!(!may(Action::Block, 3601, 3) && !may(Action::Block, 3600, 4) && !may(Action::Lockdown, 3600, 3));
}
