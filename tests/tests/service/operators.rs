//! Operators' tokens and the controls of one node.

use std::fs;

use keytrail_tests::*;
use serde_json::{Value, json};

use crate::support::*;

const RESPONDER: &str = "soc@example.com";

fn in_force(node: &Node, token: &str) -> Vec<Value> {
    let listing: Value = serde_json::from_str(&as_operator(node, token, "controls --json").ok()).unwrap();
    check_reply("get /admin/v1/controls", 200, &listing);
    listing["controls"].as_array().unwrap().clone()
}

#[test]
fn a_block_holds_against_valid_tokens_their_delegates_and_a_crash() {
    let mut node = plain();
    let (token, body) =
        (mint(&node, "responder", RESPONDER), wrap_body(&node, json!({}), json!({"delegated_to": BOB})));
    let delegated = changed(
        body.clone(),
        &json!({"authentication": node.post("delegate", &body).field("delegated_authentication")}),
    );
    as_operator(&node, &token, "block --user Ann@Example.com --reason stolen-laptop").ok();
    // A shorter block does not shorten it.
    as_operator(&node, &token, &format!("block --user {ANN} --for 1s")).ok();
    eventually("the short block to end", || (in_force(&node, &token).len() == 1).then_some(()));
    assert_has(
        &node.events_of("control.applied")[0],
        json!({"action": "block_user", "target": ANN, "operator": RESPONDER, "reason": "stolen-laptop"}),
    );

    for lose_snapshot in [false, true] {
        node.kill();
        if lose_snapshot {
            fs::remove_file(node.path("journal/state.json")).unwrap();
        }
        node.launch();
        node.refused(&node.wrap(ANN, FILE), 403, "blocked");
        node.refused(&node.post("wrap", &delegated), 403, "blocked");
        node.wrap(BOB, FILE).field("wrapped_key");
    }
    as_operator(&node, &token, &format!("unblock --user {ANN}")).ok();
    node.restart();
    node.post("wrap", &delegated).field("wrapped_key");
    as_operator(&node, &token, &format!("block --user {BOB}")).ok();
    node.refused(&node.post("wrap", &delegated), 403, "blocked");
}

#[test]
fn a_blocked_resource_and_a_lockdown_stop_administrators_too() {
    let node = plain();
    let (responder, admin) = (mint(&node, "responder", RESPONDER), mint(&node, "admin", BOB));
    let blob = node.wrap(ANN, FILE).field("wrapped_key");
    as_operator(&node, &responder, &format!("block --resource {FILE}")).ok();
    node.refused(&node.unwrap(ANN, FILE, &blob), 403, "blocked");
    node.refused(&export(&node, &node.sign_in(ADMIN), &blob), 403, "blocked");
    node.wrap(ANN, "another").field("wrapped_key");
    as_operator(&node, &responder, &format!("unblock --resource {FILE}")).ok();

    as_operator(&node, &responder, "lockdown").ok();
    node.refused(&export(&node, &node.sign_in(ADMIN), &blob), 403, "lockdown");
    as_operator(&node, &responder, "lockdown --lift").fails_with("the role responder may not lift-lockdown");
    node.refused(&node.unwrap(ANN, FILE, &blob), 403, "lockdown");
    as_operator(&node, &admin, "lockdown --lift").ok();
    node.unwrap(ANN, FILE, &blob).field("key");
}

#[test]
fn an_order_that_would_only_look_like_one_says_so() {
    let node = plain();
    let token = mint(&node, "responder", RESPONDER);
    as_operator(&node, &token, &format!("block --user {ANN}")).ok();
    assert!(as_operator(&node, &token, "controls").ok().contains("no end"));
    let said = |args: &str| as_operator(&node, &token, args).stderr;
    assert!(said("unblock --user anne@example.com").contains("lifted nothing"));
    assert!(said(&format!("unblock --user {ANN}")).starts_with("Done"));
    assert!(said("token attenuate --for 2d").contains("mint a longer one"));
    assert!(said("token attenuate --only approve").contains("may not approve"));
    assert!(!said("token attenuate --for 1h --only block").contains("warning"));
}

#[test]
fn every_admin_call_is_an_event_that_names_its_operator() {
    let node = plain();
    let block = &format!("block --user {ANN}");
    as_operator(&node, &mint(&node, "auditor", BOB), block).fails_with("the role auditor may not block");
    assert_has(
        &node.await_event("admin.call"),
        json!({"operator": BOB, "action": "block_user", "target": ANN, "outcome": "denied", "status": 403}),
    );
    as_operator(&node, &mint(&Node::prepare(Setup::default()), "admin", BOB), block)
        .fails_with("not made by this deployment");
    assert_has(&node.await_event("admin.call"), json!({"operator": null, "status": 401}));
    assert_eq!(node.admin("/admin/v1/controls").status, 401);

    let brief = run(&node, "token mint --role admin --subject brief --for 1s").ok();
    eventually("expiry", || as_operator(&node, &brief, "controls").stderr.contains("expired").then_some(()));
    assert_has(
        &node.await_event("admin.call"),
        json!({"operator": "brief", "action": "list", "status": 401}),
    );
    node.wrap(ANN, FILE).field("wrapped_key");
    assert!(!run(&node, "log export").ok().contains(&brief.trim()[..40]));
}

#[test]
fn a_narrowed_token_does_less_and_ends_with_its_parent() {
    let node = plain();
    let (parent, other) = (mint(&node, "admin", RESPONDER), mint(&node, "admin", BOB));
    let narrow = |token: &str, how: &str| {
        as_operator(&node, token, &format!("token attenuate {how} --config none")).ok()
    };
    let child = narrow(&parent, "--only block --longest 1h --per-hour 2");
    let widened = narrow(&child, "--only block,unblock,list --longest 9h --per-hour 9 --for 300d");
    for token in [&child, &widened] {
        as_operator(&node, token, "block --user a@example.com --for 1h").ok();
        as_operator(&node, token, "block --user b@example.com --for 1s").ok();
        as_operator(&node, &other, "unblock --user b@example.com").ok();
        for refused in [
            "controls",
            "block --user a@example.com",
            "block --user a@example.com --for 2h",
            "block --user c@example.com --for 1h",
        ] {
            as_operator(&node, token, refused).fails_with("was narrowed");
        }
    }
    assert_eq!(node.await_event("admin.call")["operator"], RESPONDER);
    let capped = narrow(&other, "--per-hour 2");
    let blocked = std::thread::scope(|scope| {
        let (node, capped) = (&node, &capped);
        let calls: Vec<_> = (0..12)
            .map(|n| scope.spawn(move || as_operator(node, capped, &format!("block --user {n}@example.com"))))
            .collect();
        calls.into_iter().filter_map(|call| call.join().ok()).filter(|output| output.code == Some(0)).count()
    });
    assert_eq!(blocked, 2);

    let id = |token: &str| {
        as_operator(&node, token, "token inspect")
            .ok()
            .lines()
            .filter_map(|line| line.strip_prefix("id "))
            .next_back()
            .unwrap()
            .to_owned()
    };
    as_operator(&node, &other, &format!("token revoke {}", id(&child))).ok();
    as_operator(&node, &widened, "block --user a@example.com --for 1h").fails_with("revoked");
    as_operator(&node, &parent, "controls").ok();
}

#[test]
fn an_export_needs_two_other_people_and_their_window() {
    let node = Node::start(Setup { top: "two_person_rule = true", ..Setup::default() });
    let blob = node.wrap(ANN, FILE).field("wrapped_key");
    let try_export = || export(&node, &node.sign_in(ADMIN), &blob);
    let approve = |who: &str, how: &str| {
        as_operator(&node, &mint(&node, "admin", who), &format!("approve --user {how}")).ok()
    };
    for (who, whom) in [(RESPONDER, ADMIN), ("SOC@example.com", ADMIN), (ADMIN, ADMIN), (BOB, ANN)] {
        approve(who, whom);
        node.refused(&try_export(), 403, "approval_required");
    }
    approve(BOB, ADMIN);
    assert_eq!(try_export().field("key"), DEK);
    approve(BOB, &format!("{ADMIN} --close"));
    assert_eq!(try_export().status, 403);

    approve(RESPONDER, ADMIN);
    let stolen = run(&node, "token mint --role admin --subject kim@example.com");
    let narrowed = as_operator(&node, &stolen.stdout, "token attenuate --for 1h").ok();
    as_operator(&node, &narrowed, &format!("approve --user {ADMIN}")).ok();
    assert_eq!(try_export().status, 200);
    let id = stolen.stderr.trim().trim_end_matches('.').rsplit(' ').next().unwrap();
    as_operator(&node, &mint(&node, "admin", BOB), &format!("token revoke {id}")).ok();
    assert_eq!(try_export().status, 403);

    approve(BOB, &format!("{ADMIN} --for 1s"));
    node.refused(&await_status(403, try_export), 403, "approval_required");
    node.unwrap(ANN, FILE, &blob).field("key");
}

#[test]
fn an_export_names_its_approvals_and_they_end_with_their_key_or_their_operator() {
    let mut node = Node::start(Setup { top: "two_person_rule = true", ..Setup::default() });
    let blob = node.wrap(ANN, FILE).field("wrapped_key");
    let approve_twice = |node: &Node| {
        for who in [RESPONDER, BOB] {
            as_operator(node, &mint(node, "admin", who), &format!("approve --user {ADMIN}")).ok();
        }
    };
    let try_export = |node: &Node| export(node, &node.sign_in(ADMIN), &blob);
    approve_twice(&node);
    assert_eq!(try_export(&node).field("key"), DEK);
    let approvals: Vec<_> = node.events_of("control.applied").iter().map(|it| it["id"].clone()).collect();
    assert_eq!(node.await_event("decision")["approvals"], json!([approvals[1], approvals[0]]));

    let old_key = active_key(&node, "operator");
    run(&node, "keys rotate --purpose operator --now").ok();
    assert_eq!(try_export(&node).status, 200);
    run(&node, &format!("keys disable {old_key}")).ok();
    node.refused(&try_export(&node), 403, "approval_required");
    node.restart();
    node.refused(&try_export(&node), 403, "approval_required");
    run(&node, &format!("keys enable {old_key}")).ok();
    node.refused(&try_export(&node), 403, "approval_required");

    approve_twice(&node);
    assert_eq!(try_export(&node).status, 200);
    as_operator(&node, &mint(&node, "admin", ANN), &format!("token revoke --operator {BOB}")).ok();
    node.refused(&try_export(&node), 403, "approval_required");
}
