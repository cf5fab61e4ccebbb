//! An order hits whom and what it was meant to, however that was typed.

use std::fs;

use keytrail_tests::*;
use serde_json::{Value, json};

use crate::support::*;

const RESPONDER: &str = "soc@example.com";

/// The command, with `last` as one word.
fn order(node: &Node, token: &str, args: &str, last: &str) -> Output {
    Output::of(node.command(args.split(' ')).arg(last).env("KEYTRAIL_TOKEN", token))
}

fn post_order(node: &Node, token: &str, order: Value) -> u16 {
    let url = format!("http://{}/admin/v1/controls", node.admin_port);
    node.http.post(url).bearer_auth(token).json(&order).send().unwrap().status().as_u16()
}

#[test]
fn what_a_search_finds_a_block_stops_by_command_and_by_api() {
    let node = plain();
    let token = mint(&node, "responder", RESPONDER);
    node.wrap(ANN, FILE).field("wrapped_key");
    node.await_event("log.checkpoint");
    let id = FILE.rsplit('/').next().unwrap();
    let people =
        ["ann@example[.]com", "Ann <ann@example.com>", "'ann@example.com'.", "ann@\u{200b}example.com"];
    let files = [id.to_owned(), format!("{FILE}/"), format!("https://docs.google.com/document/d/{id}/edit")];
    let typed =
        people.iter().map(|text| ("user", *text)).chain(files.iter().map(|text| ("resource", &**text)));
    for (kind, text) in typed {
        assert!(order(&node, "", &format!("search --{kind}"), text).ok().contains(ANN), "{text}");

        let said = order(&node, &token, &format!("block --{kind}"), text).stderr;
        assert!(said.starts_with("In force") && !said.contains("warning"), "{text}: {said}");
        node.refused(&node.wrap(ANN, FILE), 403, "blocked");
        let lift = json!({"action": format!("unblock_{kind}"), "target": text});
        assert_eq!(post_order(&node, &token, lift), 200);
        node.wrap(ANN, FILE).field("wrapped_key");

        assert_eq!(
            post_order(&node, &token, json!({"action": format!("block_{kind}"), "target": text})),
            200
        );
        node.refused(&node.wrap(ANN, FILE), 403, "blocked");
        order(&node, &token, &format!("unblock --{kind}"), text).ok();
    }
}

#[test]
fn a_target_that_cannot_match_is_refused_and_one_never_seen_gets_a_warning() {
    let node = plain();
    let token = mint(&node, "responder", RESPONDER);
    for (kind, text, words) in [
        ("user", "ann", "must be an email address"),
        ("user", "a@example.com,b@example.com", "only one"),
        ("user", "*@example.com", "a pattern matches nobody"),
        ("resource", "https://drive.google.com/drive/folders/1Bx", "names no file"),
        ("resource", "Budget 2026", "one Drive link"),
        ("resource", "drive.google.com/file/d/1Bx/view drive.google.com/file/d/1By/view", "one Drive link"),
    ] {
        order(&node, &token, &format!("block --{kind}"), text).fails_with(words);
        assert_eq!(
            post_order(&node, &token, json!({"action": format!("block_{kind}"), "target": text})),
            400
        );
    }
    // A part of a name that has been seen has not been seen itself.
    node.wrap(ANN, FILE).field("wrapped_key");
    let (partial, unused) = (format!("block --resource {}", &FILE[FILE.len() - 4..]), "0".repeat(32));
    let said = as_operator(&node, &mint(&node, "admin", BOB), &format!("token revoke {unused}")).stderr;
    assert!(said.contains("has seen no call"), "{said}");
    for args in
        ["block --user nn@example.com", "block --resource 1Typo", &partial, "token revoke --operator nobody"]
    {
        let said = as_operator(&node, &mint(&node, "admin", BOB), args).stderr;
        assert!(said.contains("check the spelling"), "{args}: {said}");
    }
}

#[test]
fn a_policy_rule_that_can_match_no_request_fails_the_check_and_still_loads() {
    let mut node = Node::prepare(Setup { top: "policy = 'policy.datalog'", ..Setup::default() });
    for (rule, words) in [
        ("reject if resource(\"1AbC\");", "write \"//googleapis.com/drive/files/1AbC\""),
        ("reject if email(\"*@example.com\");", "a pattern matches nobody"),
        ("left(\"ann@example[.]com\");\nreject if email($e), left($e);", "write \"ann@example.com\""),
    ] {
        fs::write(node.path("policy.datalog"), format!("{rule}\nallow if true;")).unwrap();
        run(&node, "policy check policy.datalog").fails_with(words);
    }
    assert!(run(&node, "doctor --offline").stdout.contains("no request has the email"));
    node.launch();
    node.wrap(ANN, FILE).field("wrapped_key");
    assert!(node.log().contains("no request has the email"));
}

#[test]
fn a_thief_who_narrows_a_token_for_each_use_is_stopped_by_what_its_events_say() {
    let node = plain();
    let admin = mint(&node, "admin", BOB);
    let use_copy = |stolen: &str| {
        let copy = as_operator(&node, stolen, "token attenuate --for 1h").ok();
        as_operator(&node, &copy, "controls")
    };
    let stolen = mint(&node, "responder", RESPONDER);
    use_copy(&stolen).ok();
    let call = node.await_event("admin.call");
    let (copy_id, root_id) = (call["token_id"].as_str().unwrap(), call["root_token_id"].as_str().unwrap());
    let said = as_operator(&node, &admin, &format!("token revoke {copy_id}")).stderr;
    assert!(said.contains(&format!("revoke {root_id}")), "{said}");
    use_copy(&stolen).ok();
    as_operator(&node, &admin, &format!("token revoke {root_id}")).ok();
    use_copy(&stolen).fails_with("revoked");

    let stolen = [(); 2].map(|()| mint(&node, "responder", "SOC@example.com"));
    as_operator(&node, &admin, &format!("token revoke --operator {RESPONDER}")).ok();
    stolen.iter().for_each(|token| use_copy(token).fails_with("revoked"));
    use_copy(&mint(&node, "responder", RESPONDER)).ok();
}
