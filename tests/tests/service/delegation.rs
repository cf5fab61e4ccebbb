//! A delegated token is for one delegate and one resource.

use keytrail_tests::*;
use serde_json::{Value, json};

use crate::support::*;

const ROOM: &str = "room@example.com";

#[test]
fn a_delegate_can_use_that_resource_and_nothing_else() {
    let mut node = Node::start(Setup { idp: "claims = ['groups']", ..Setup::default() });
    let blob = node.wrap(ANN, FILE).field("wrapped_key");
    let delegate = |claims| node.post("delegate", &wrap_body(&node, json!({"groups": ["staff"]}), claims));
    node.refused(&delegate(json!({})), 403, "delegation_not_permitted");
    node.refused(&delegate(json!({"delegated_to": ""})), 403, "delegation_not_permitted");
    // Google names no role for this method.
    let token = delegate(json!({"delegated_to": ROOM, "role": null})).field("delegated_authentication");

    let unwrap = |node: &Node, claims: Value| {
        let body = wrap_body(node, json!({}), changed(json!({"delegated_to": "Room@example.com"}), &claims));
        node.post("unwrap", &changed(body, &json!({"authentication": token, "wrapped_key": blob})))
    };
    let opened = unwrap(&node, json!({}));
    assert_eq!(opened.field("key"), DEK);
    let recorded = json!({"email": ANN, "delegated": true, "idp": node.issuers.idp.site.url(), "claims": {"groups": ["staff"]}});
    assert_has(&node.decision(&opened), recorded);
    for change in
        [json!({"delegated_to": BOB}), json!({"delegated_to": null}), json!({"resource_name": "another"})]
    {
        node.refused(&unwrap(&node, change), 403, "delegation_not_permitted");
    }
    node.refused(&unwrap(&node, json!({"role": ""})), 403, "role_not_permitted");
    node.refused(&unwrap(&node, json!({"email": BOB})), 403, "user_mismatch");

    // Every replica takes it, for as long as it takes the user's IdP.
    let mut replica = node.replica(Setup::default());
    replica.launch();
    assert_eq!(
        (unwrap(&replica, json!({})).field("key"), replica.get("certs").body),
        (DEK.into(), node.get("certs").body)
    );
    let config = std::fs::read_to_string(node.path("keytrail.toml")).unwrap();
    std::fs::write(node.path("keytrail.toml"), config.replace("workspace-web", "another-client")).unwrap();
    node.restart();
    node.refused(&unwrap(&node, json!({})), 401, "untrusted_issuer");
}

#[test]
fn an_idp_may_issue_the_delegated_token_under_the_same_rules() {
    let node = plain();
    let wrap = |sign_in| wrap_with(&node, sign_in, json!({"delegated_to": ROOM}));
    wrap(json!({"delegated_to": ROOM, "resource_name": FILE})).field("wrapped_key");
    node.refused(&wrap(json!({"delegated_to": ROOM})), 403, "delegation_not_permitted");
    node.refused(
        &wrap(json!({"delegated_to": [ROOM], "resource_name": FILE})),
        403,
        "delegation_not_permitted",
    );
}
