//! `keytrail doctor --token`.

use std::fs::{self, File};

use keytrail_tests::*;
use serde_json::{Value, json};

use crate::support::*;

/// Saves Ann's two tokens as `idp` and `google`, with changes to their claims. Returns their signatures.
fn save(node: &Node, sign_in: &Value, authorization: &Value) -> [String; 2] {
    let idp = &node.issuers.idp;
    let tokens = [
        ("idp", idp.key.sign(&changed(idp.claims(ANN), sign_in))),
        ("google", node.authorize(&changed(node.claims(ANN, "reader", FILE), authorization))),
    ];
    tokens.map(|(name, token)| {
        fs::write(node.path(name), format!("\u{feff}{token}\r\n")).unwrap();
        token.rsplit('.').next().unwrap().to_owned()
    })
}

#[test]
fn it_names_the_cause_that_the_service_records() {
    let node = Node::start(Setup::default());
    let wrapped = node.wrap(ANN, FILE).field("wrapped_key");
    for (sign_in, authorization) in [
        (json!({"iss": "https://other.example.com"}), json!({})),
        (json!({"aud": "drive-ios"}), json!({})),
        (json!({"exp": 1}), json!({})),
        (json!({"email": "bob@example.com"}), json!({})),
        (json!({}), json!({"aud": "other"})),
        (json!({}), json!({"kacls_url": "https://relay.example.com"})),
        (json!({}), json!({"role": "upgrader"})),
        (json!({}), json!({"email_type": "customer-idp"})),
    ] {
        let [first, second] = save(&node, &sign_in, &authorization);
        let read =
            |name| fs::read_to_string(node.path(name)).unwrap().replace('\u{feff}', "").trim().to_owned();
        let body =
            json!({"authentication": read("idp"), "authorization": read("google"), "wrapped_key": wrapped});
        let event = node.decision(&node.post("unwrap", &body));
        doctor(&node, "--token google --token idp --operation unwrap")
            .says("FAIL token", &format!("refused as {}", event["denial"].as_str().unwrap()))
            .keeps_secret(&first)
            .keeps_secret(&second);
    }
}

#[test]
fn one_token_is_checked_as_far_as_it_goes() {
    let node = Node::prepare(Setup::default());
    save(&node, &json!({}), &json!({}));
    doctor(&node, "--token idp").passes().says("ok token", "signs in ann@example.com");
    doctor(&node, "--token google").passes().says("ok token", "lets ann@example.com unwrap");
    doctor(&node, "--token idp --operation privilegedunwrap").says("FAIL token", "`admins`");
    doctor(&node, "--token idp --token idp").says("FAIL token", "same kind");
    Diagnosis::of(node.command(["doctor", "--token", "-"]).stdin(File::open(node.path("idp")).unwrap()))
        .says("ok token", "signs in");

    save(&node, &json!({"aud": "drive-ios"}), &json!({"kacls_url": "https://relay.example.com"}));
    doctor(&node, "--token idp").says("FAIL token", "drive-ios");
    doctor(&node, "--token google").says("FAIL token", "relay.example.com");
}

#[test]
fn the_policy_has_its_say() {
    let networks = "[networks]\noffice = ['192.0.2.0/24']";
    let node = Node::prepare(Setup { top: "policy = 'policy'", sections: networks, ..Setup::default() });
    fs::write(node.path("policy"), "check if network(\"office\");\nallow if true;").unwrap();
    save(&node, &json!({}), &json!({}));
    doctor(&node, "--token idp --token google").says("FAIL token", "network(\"office\")");
    doctor(&node, "--token idp --token google --client-ip 192.0.2.7").says("ok token", "may unwrap");
}

#[test]
fn what_is_no_token_file_is_not_repeated() {
    let node = Node::prepare(Setup::default());
    let token = node.sign_in(ANN);
    doctor(&node, &format!("--offline --token {token}"))
        .says("FAIL token", "names no file")
        .keeps_secret(&token);
    let root = fs::read_to_string(node.path("keys/root.key")).unwrap();
    doctor(&node, "--offline --token keys/root.key")
        .says("FAIL token", "malformed")
        .keeps_secret(root.trim());
}

#[test]
fn a_containment_token_that_could_block_nobody_is_found_beforehand() {
    let node = Node::prepare(Setup::default());
    let token =
        node.run(&["token", "mint", "--role", "responder", "--subject", "containment", "--for", "3d"]).ok();
    let narrowed =
        Output::of(node.command(["token", "attenuate", "--longest", "1h"]).env("KEYTRAIL_TOKEN", token)).ok();
    for (duration, head, words) in
        [("2h", "FAIL containment", "7200 s"), ("1h", "warn containment", "ends soon")]
    {
        node.configure(sections(&format!(
            "[[auditor.notify.block]]\nadmin = ['http://{}']\ntoken = '{}'\nrules = ['burst']\nduration = '{duration}'",
            node.admin_port,
            narrowed.trim()
        )));
        doctor(&node, "--offline").says(head, words).keeps_secret(narrowed.trim());
    }
}
