//! Perimeters: the shipped examples, reloading, and trying a policy on the past.

use std::fs;

use keytrail_tests::*;
use serde_json::{Value, json};

use crate::support::*;

const NETWORKS: &str = "[networks]\noffice = ['192.0.2.0/24']\nvpn = ['2001:db8::/32', '198.51.100.7']\n";

fn with_policy(source: &str, top: &str, sections: &str) -> Node {
    let (top, sections) = (&format!("policy = 'policy.datalog'\n{top}"), &format!("{NETWORKS}{sections}"));
    let mut node =
        Node::prepare(Setup { top, idp: "claims = ['groups', 'amr', 'realm.roles']", sections, tls: false });
    fs::write(node.path("policy.datalog"), source).unwrap();
    node.launch();
    node
}

fn example(name: &str) -> String {
    fs::read_to_string(repository().join(format!("deploy/policies/{name}.datalog"))).unwrap()
}

#[test]
fn the_eu_perimeter_follows_the_key_and_the_token() {
    let node = with_policy(&example("eu-only"), "", "");
    let member = json!({"groups": ["staff", "eu-staff"]});
    let (inside, outside) =
        (wrap_with(&node, member.clone(), json!({"perimeter_id": "eu"})), node.wrap(ANN, FILE));
    let unwrap = |blob: &Reply, sign_in, perimeter: &str| {
        let body = wrap_body(&node, sign_in, json!({"perimeter_id": perimeter}));
        node.post("unwrap", &changed(body, &json!({"wrapped_key": blob.field("wrapped_key")})))
    };
    unwrap(&inside, member, "").field("key");
    unwrap(&outside, json!({}), "us").field("key");
    node.refused(&unwrap(&outside, json!({}), "eu"), 403, "policy_refused");

    wrap_with(&node, json!({}), json!({"perimeter_id": "eu", "role": "upgrader"})).field("wrapped_key");

    let injected = json!({"groups": ["x\"); claim(\"groups\", \"eu-staff"], "secret": "not listed"});
    let refused = unwrap(&inside, injected.clone(), "us");
    let event = node.refused(&refused, 403, "policy_refused");
    assert_has(
        &event,
        json!({"rule": "line 11: deny if perimeter(\"eu\")", "claims": {"groups": injected["groups"]}}),
    );
    assert_eq!(event["policy"], node.await_event("service.started")["policy"]);
    assert!(!refused.body.to_string().contains("perimeter("));
}

#[test]
fn administrators_need_a_second_factor() {
    let node = with_policy(&example("mfa-for-admins"), "", "");
    let (idp, blob) = (&node.issuers.idp, node.wrap(ANN, FILE).field("wrapped_key"));
    let with = |amr| export(&node, &idp.key.sign(&changed(idp.claims(ADMIN), &json!({"amr": amr}))), &blob);
    with(json!(["pwd", "hwk"])).field("key");
    node.refused(&with(json!(["pwd"])), 403, "policy_refused");
    node.refused(&with(json!(null)), 403, "policy_refused");
}

#[test]
fn guests_only_read() {
    let guests = second_idp();
    let node = with_policy(&example("read-only-guests"), "", &format!("{}guests = true", guests.config()));
    let fields = json!({"authentication": guests.sign_in(BOB), "wrapped_key": node.wrap(ANN, FILE).field("wrapped_key")});
    let body =
        changed(wrap_body(&node, json!({}), json!({"email": BOB, "email_type": "customer-idp"})), &fields);
    node.post("unwrap", &body).field("key");
    node.refused(&node.post("wrap", &body), 403, "policy_refused");
}

#[test]
fn the_office_is_where_a_declared_proxy_says_and_nobody_else() {
    let from = |node: &Node, address: &str| {
        let request = node.http.post(node.method_url("wrap")).header("x-forwarded-for", address);
        Reply::to(request.json(&wrap_body(node, json!({}), json!({})))).unwrap()
    };
    let node = with_policy(&example("office-networks"), "proxies = ['127.0.0.1']", "");
    assert_has(
        &node.decision(&from(&node, "192.0.2.7")),
        json!({"outcome": "allowed", "client_ip": "192.0.2.7", "networks": ["office"]}),
    );
    from(&node, "2001:db8::1").field("wrapped_key");
    node.refused(&from(&node, "192.0.2.7, 203.0.113.9"), 403, "policy_refused");

    let direct = with_policy(&example("office-networks"), "", "");
    assert_eq!(direct.refused(&from(&direct, "192.0.2.7"), 403, "policy_refused")["client_ip"], "127.0.0.1");
}

#[test]
fn a_policy_reloads_and_a_broken_one_leaves_the_old_in_force() {
    let node = with_policy("allow if true;", "", "");
    node.wrap(ANN, FILE).field("wrapped_key");
    fs::write(node.path("policy.datalog"), "check if claim(\"realm.roles\", \"staff\");").unwrap();
    let policy = &node.await_event("policy.changed")["policy"];
    assert_eq!(
        &node.refused(&await_status(403, || node.wrap(ANN, FILE)), 403, "policy_refused")["policy"],
        policy
    );

    for (count, (broken, words)) in
        [("allow if true;\n\ndeny iff x;", "line 3"), ("", "there is no rule")].into_iter().enumerate()
    {
        fs::write(node.path("policy.datalog"), broken).unwrap();
        let rejected = eventually("the rejection", || node.events_of("policy.rejected").get(count).cloned());
        assert!(
            rejected["detail"].to_string().contains(words) && &rejected["policy"] == policy,
            "{rejected}"
        );
        assert_eq!(node.wrap(ANN, FILE).status, 403);
        wrap_with(&node, json!({"realm": {"roles": ["staff"]}}), json!({})).field("wrapped_key");
    }
}

#[test]
fn a_policy_that_cannot_be_evaluated_releases_nothing() {
    let node = with_policy("reject if resource($name), 1 / ($name.length() - 62) == 7;", "", "");
    node.refused(&node.wrap(ANN, FILE), 500, "policy_failed");
}

#[test]
fn a_replay_shows_who_would_have_been_refused_and_who_let_in() {
    let node = with_policy("reject if email(\"kim@example.com\");", "", "");
    wrap_with(&node, json!({"groups": "staff"}), json!({})).field("wrapped_key");
    (0..3).for_each(|_| drop(node.wrap(BOB, FILE)));
    wrap_with(
        &node,
        json!({"email": "kim@example.com", "groups": "staff"}),
        json!({"email": "kim@example.com"}),
    );
    wrap_with(&node, json!({}), json!({"role": "reader"}));
    fs::write(
        node.path("new.datalog"),
        "// Staff only\ncheck if claim(\"groups\", \"staff\") or claim(\"amr\", \"hwk\");",
    )
    .unwrap();
    let export = run(&node, "log export").ok();
    fs::write(
        node.path("twice.jsonl"),
        export.lines().rev().map(|line| format!("{line}\n")).collect::<String>().repeat(2),
    )
    .unwrap();

    for command in ["policy check new.datalog --json", "policy check new.datalog --json --replay twice.jsonl"]
    {
        let output = run(&node, command);
        assert!(
            output.stderr.contains("Of 5 past decisions, 3 would now be refused and 1 now allowed"),
            "{}",
            output.stderr
        );
        assert!(output.stderr.contains("none of them has the claim amr"));
        let groups: Vec<Value> =
            output.ok().lines().map(|line| serde_json::from_str(line).unwrap()).collect();
        assert_has(&groups[0], json!({"who": BOB, "would_be": "refused", "count": 3}));
        assert_has(&groups[1], json!({"who": "kim@example.com", "would_be": "allowed"}));
    }
    assert!(run(&node, "policy check").stderr.contains("0 would now be refused and 0 now allowed"));
    fs::write(node.path("new.datalog"), "\nreject if network(\"ofice\");").unwrap();
    run(&node, "policy check new.datalog")
        .fails_with("new.datalog, line 2: \"ofice\" is not under [networks]");
}
