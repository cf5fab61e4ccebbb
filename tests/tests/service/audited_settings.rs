//! Every change to a node's settings or to an issuer's keys is an event, and nothing else is.

use std::fs;

use keytrail_standin::{IdentityProvider, Page};
use keytrail_testbed::Port;
use keytrail_tests::*;
use serde_json::{Value, json};

use crate::support::*;

/// Restarts the node with these sections, and gives the `config.changed` events that this caused.
fn restart_with(node: &mut Node, sections: &str) -> Vec<Value> {
    let before = node.events_of("config.changed").len();
    node.kill();
    node.configure(Setup { sections, ..Setup::default() });
    node.launch();
    // A decision is synced, and so is everything before it.
    node.wrap(ANN, FILE).field("wrapped_key");
    node.events_of("config.changed").split_off(before)
}

#[test]
fn any_setting_is_audited_and_no_secret_is_shown() {
    let mut node = plain();
    write_certificate(node.dir());
    let down = Port::reserve();
    let proxy = |password| format!("[outbound]\nproxy = 'http://user:{password}@{down}'");
    let kafka = |property| format!("[kafka]\nbrokers = '{down}'\n[kafka.properties]\n{property}");
    for (sections, added) in [
        ("[keys]\ndestroy_after = '1d'".into(), "keys.destroy_after: 1d".into()),
        ("[journal]\nverifier_keys = 'other.pub'".into(), "journal.verifier_keys: other.pub".into()),
        (proxy("swordfish1"), format!("outbound.proxy: http://{down}")),
        (proxy("swordfish2"), "outbound.proxy: (secret changed)".into()),
        (kafka("'security.protocol' = 'plaintext'"), "kafka.properties.security.protocol: plaintext".into()),
        (kafka("'sasl.password' = 'swordfish3'"), "kafka.properties.sasl.password: (hidden)".into()),
        (kafka("'sasl.password' = 4815162342"), "kafka.properties.sasl.password: (secret changed)".into()),
        ("[outbound]\nca = 'tls.crt'".into(), String::from("outbound.ca: tls.crt")),
    ] {
        let changes = restart_with(&mut node, &sections);
        assert_eq!(changes.len(), 1, "{sections}");
        assert!(changes[0]["added"].as_array().unwrap().contains(&json!(added)), "{}", changes[0]);
    }
    write_certificate(node.dir());
    let changes = restart_with(&mut node, "[outbound]\nca = 'tls.crt'");
    assert!(changes[0]["added"][0].as_str().unwrap().starts_with("outbound.ca_sha256: "));

    let same =
        "# A comment\n[outbound]\nca = \"tls.crt\"\n[auditor]\ndatabase = 'postgres://u:swordfish4@db'";
    assert_eq!(restart_with(&mut node, same), [] as [Value; 0]);
    let state = fs::read(node.path("journal/state.json")).unwrap();
    let written = run(&node, "log export").ok() + &String::from_utf8_lossy(&state) + &node.log();
    assert!(!written.contains("swordfish") && !written.contains("4815162342"));
}

#[test]
fn an_unchanged_secret_is_no_change_even_after_the_control_key_rotates() {
    let sections = &format!("[outbound]\nproxy = 'http://user:swordfish@{}'", Port::reserve());
    let mut node = with_sections(sections);
    run(&node, "keys rotate --purpose control --now").ok();
    assert_eq!(restart_with(&mut node, sections), [] as [Value; 0]);
}

#[test]
fn an_upgrade_is_no_change_but_hides_none() {
    for (admin, expected) in [(ADMIN, 0), (BOB, 1)] {
        let mut node = Node::prepare(Setup { sections: "[keys]\ndestroy_after = '9d'", ..Setup::default() });
        let mut copy = std::process::Command::new("cp");
        Output::of(copy.arg("-R").arg(repository().join("tests/golden/v1/.")).arg(node.dir())).ok();
        // What release 0.1.0 remembers of this configuration.
        let issuer = node.issuers.idp.site.url().to_owned();
        let values = [
            format!("url: {}", node.url),
            format!("google.jwks_base: {}/jwk/", node.issuers.google.site.url()),
            format!("idp.issuer: {issuer}"),
            format!("idp.audiences: {} (of {issuer})", IdentityProvider::AUDIENCE),
            format!("idp.admins: {admin} (of {issuer})"),
        ];
        let path = node.path("journal/state.json");
        let mut state: Value = serde_json::from_slice(&fs::read(&path).unwrap()).unwrap();
        state["rules"] = json!({"config": "0123456789abcdef", "values": values, "policy": "none"});
        fs::write(path, state.to_string()).unwrap();

        node.launch();
        node.stop();
        let changes = node.events_of("config.changed");
        assert_eq!(changes.len(), expected, "{changes:?}");
        for change in changes {
            assert_eq!(change["added"], json!([format!("idp.admins: {ADMIN} (of {issuer})")]));
        }
    }
}

#[test]
fn a_change_to_an_issuers_keys_is_recorded_before_it_is_used_and_across_a_restart() {
    let mut node = plain();
    let issuers = node.issuers.clone();
    let idp = &issuers.idp;
    let publish = |keys| idp.site.put(IdentityProvider::KEY_SET_PATH, Page::new(200, json!({"keys": keys})));
    let added = spare_key(2);
    node.wrap(ANN, FILE).field("wrapped_key");
    publish(json!([idp.key.jwk(), added.jwk()]));
    let decision =
        node.decision(&wrap_sending(&node, json!({"authentication": added.sign(&idp.claims(ANN))})));
    let change = node.events_of("key_set.changed").remove(0);
    assert_has(&change, json!({"issuer": idp.site.url(), "removed": null}));
    assert_eq!(change["added"][0]["kid"], decision["authentication_kid"]);
    assert!(change["seq"].as_u64() < decision["seq"].as_u64());

    node.stop();
    publish(json!([idp.key.jwk(), changed(spare_key(3).jwk(), &json!({"kid": added.id()}))]));
    node.launch();
    node.wrap(ANN, FILE).field("wrapped_key");
    let changes = node.events_of("key_set.changed");
    assert_eq!((changes.len(), &changes[1]["removed"]), (2, &change["added"]));
    assert_eq!(changes[1]["added"][0]["kid"], added.id());
}
