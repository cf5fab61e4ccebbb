//! Moving in from another key service, and out again.

use std::time::Duration;

use keytrail_standin::{Page, Site};
use keytrail_testbed::Port;
use keytrail_tests::*;
use serde_json::json;

use crate::support::*;

fn rewrap(new: &Node, old_url: &str, resource_name: &str, wrapped_key: &str) -> Reply {
    let authorization = migration_token(new, "migrator", resource_name);
    new.post(
        "rewrap",
        &json!({"authorization": authorization, "original_kacls_url": old_url, "wrapped_key": wrapped_key}),
    )
}

fn digest(node: &Node, resource_name: &str, wrapped_key: &str) -> Reply {
    node.post("digest", &json!({"authorization": migration_token(node, "verifier", resource_name), "wrapped_key": wrapped_key}))
}

fn import(node: &Node, key: &str, resource_name: &str, perimeter_id: &str) -> String {
    let body = json!({"authentication": node.sign_in(ADMIN), "key": key, "resource_name": resource_name, "perimeter_id": perimeter_id});
    node.post("privilegedwrap", &body).field("wrapped_key")
}

#[test]
fn digest_gives_the_published_vectors() {
    let node = plain();
    for (key, resource_name, perimeter_id, hash) in [
        ("f00d", "my_resource", "my_perimeter", "EfRLb/AKdtsPSfX+vZ/Pi8h6bmKhBTu4egOABRnEdCg="),
        (
            "646174612d656e6372797074696f6e2d6b6579",
            "resource-name",
            "",
            "BzUyXkZ0424Ve8NtOB1CWgg5hVx60OAPf9SNbVPdtUo=",
        ),
        (
            "6a68079290123ed8f23c845cc8bda91cd961c0246b79446662919e336920cbef",
            "//googleapis.com/testcase/hJB0PzRI7nl79LC18qaV8WMDCBALBSs9BREcq79MfVw",
            "",
            "TZqv6wbNDoEtDzwQ8YVzpa7kyGMAoQT62bJY8Lcb2BM=",
        ),
        (
            "05b62b91cb66f19e27789fb69eb680fac113a70a120178d6cfa6b1b4cb11bb95",
            "//googleapis.com/testcase/od8yfZiS5ZF2RN27X4ClalsV6LobL2FwKRk4qOJxWdE",
            "perimeter1",
            "G2IxoXG8EO+Z3TsI8HQmIIEaWRkVcChNMrZ0xTHMLaU=",
        ),
    ] {
        let blob = import(&node, &b64(aws_lc_rs::test::from_hex(key).unwrap()), resource_name, perimeter_id);
        assert_eq!(digest(&node, resource_name, &blob).field("resource_key_hash"), hash);
        node.refused(&digest(&node, "another", &blob), 403, "resource_mismatch");
        // Rewrapped at home, a key keeps its perimeter, and so its hash.
        assert_eq!(rewrap(&node, &node.url, resource_name, &blob).field("resource_key_hash"), hash);
    }
}

#[test]
fn a_thousand_keys_go_to_another_keyring_and_come_back() {
    let mut nodes = [Node::prepare(Setup::default()), Node::prepare(Setup::default())];
    for (this, other) in [(0, 1), (1, 0)] {
        let sections = &format!("[migration]\nfrom = ['{0}']\nto = ['{0}/']", nodes[other].url);
        nodes[this].configure(Setup { sections, ..Setup::default() });
        nodes[this].launch();
    }
    let [old, new] = &nodes;
    let travel = |number: u32| {
        let (key, name) =
            (b64(number.to_be_bytes().repeat(8)), format!("//googleapis.com/drive/files/{number}"));
        let at_home = import(old, &key, &name, "");
        let moved = rewrap(new, &old.url, &name, &at_home);
        assert_eq!(moved.field("resource_key_hash"), digest(old, &name, &at_home).field("resource_key_hash"));
        let back = rewrap(old, &new.url, &name, &moved.field("wrapped_key")).field("wrapped_key");
        assert_eq!(old.unwrap(ANN, &name, &back).field("key"), key);
    };
    std::thread::scope(|scope| {
        (0..8).for_each(|part| drop(scope.spawn(move || (part..1000).step_by(8).for_each(travel))))
    });

    for (this, other) in [(old, new), (new, old)] {
        let decisions = this.events_of("decision");
        for operation in ["rewrap", "privilegedunwrap"] {
            let is_it =
                |event: &&serde_json::Value| event["operation"] == operation && event["peer"] == *other.url;
            assert_eq!(decisions.iter().filter(is_it).count(), 1000);
        }
    }
    let blob = import(old, DEK, FILE, "");
    new.refused(&new.unwrap(ANN, FILE, &blob), 400, "blob_invalid");
    new.refused(&rewrap(new, &old.url, "another", &blob), 502, "peer_failed");
    assert_eq!(old.await_event("decision")["denial"], "resource_mismatch");
}

#[test]
fn an_old_service_that_misbehaves_is_a_502_and_one_that_is_not_listed_is_never_called() {
    let (old, elsewhere, down) = (Site::start().unwrap(), Site::start().unwrap(), Port::reserve());
    let node = with_sections(&format!("[migration]\nfrom = ['{}', 'http://{down}']", old.url()));
    let (path, good) = ("/privilegedunwrap", Page::new(200, json!({"key": DEK})));
    elsewhere.put(path, good.clone());
    let (mut redirect, mut slow) = (Page::new(307, ""), good.clone());
    redirect.headers.push(("location", format!("{}{path}", elsewhere.url())));
    slow.delay = Duration::from_secs(30);
    let nonsense = [
        json!("text"),
        json!({"key": ""}),
        json!({"key": b64([0; 129])}),
        json!({"key": DEK, "pad": " ".repeat(9000)}),
    ];

    for page in
        nonsense.map(|body| Page::new(200, body)).into_iter().chain([Page::new(403, "no"), redirect, slow])
    {
        old.put(path, page);
        node.refused(&rewrap(&node, old.url(), FILE, "any:vendor's/format"), 502, "peer_failed");
    }
    node.refused(&rewrap(&node, &format!("http://{down}"), FILE, "blob"), 502, "peer_failed");
    node.refused(&rewrap(&node, elsewhere.url(), FILE, "blob"), 403, "peer_not_permitted");
    assert_eq!(elsewhere.hits(path), 0);

    old.put(path, good);
    let blob = rewrap(&node, old.url(), FILE, "any:vendor's/format").field("wrapped_key");
    assert_eq!(node.unwrap(ANN, FILE, &blob).field("key"), DEK);
}

#[test]
fn a_new_service_gets_a_key_only_with_a_token_for_exactly_that() {
    let (listed, unlisted, key) = (Site::start().unwrap(), Site::start().unwrap(), spare_key(2));
    [&listed, &unlisted]
        .iter()
        .for_each(|site| site.put("/certs", Page::new(200, json!({"keys": [key.jwk()]}))));
    let node = with_sections(&format!("[migration]\nto = ['{}']", listed.url()));
    let blob = import(&node, DEK, FILE, "");
    let claims = json!({"iss": listed.url(), "aud": "kacls-migration", "kacls_url": node.url, "resource_name": FILE, "exp": now() + 60});
    let ask = |change| export(&node, &key.sign(&changed(claims.clone(), &change)), &blob);

    let granted = ask(json!({}));
    assert_eq!(granted.field("key"), DEK);
    assert_has(&node.decision(&granted), json!({"peer": listed.url(), "resource_name": FILE, "email": null}));
    node.refused(&ask(json!({"resource_name": "another"})), 403, "resource_mismatch");
    node.refused(&ask(json!({"kacls_url": "https://other.example.com"})), 403, "wrong_kacls_url");
    node.refused(&ask(json!({"aud": "cse-authorization"})), 401, "wrong_audience");
    node.refused(&ask(json!({"exp": now() - 600})), 401, "token_expired");
    let event = node.refused(&ask(json!({"iss": unlisted.url()})), 401, "untrusted_issuer");
    assert_eq!((&event["resource_name"], &event["claimed"]["resource_name"]), (&json!(null), &json!(FILE)));
    assert_eq!(unlisted.hits("/certs"), 0);
}

#[test]
fn the_token_for_the_old_service_is_on_record_before_it_leaves() {
    let old = Site::start().unwrap();
    let mut slow = Page::new(200, json!({"key": DEK}));
    slow.delay = Duration::from_secs(60);
    old.put("/privilegedunwrap", slow);
    let mut node = with_sections(&format!("[migration]\nfrom = ['{}']", old.url()));
    let token = migration_token(&node, "migrator", FILE);
    let body = json!({"authorization": token, "original_kacls_url": old.url(), "wrapped_key": "x"});
    std::thread::scope(|scope| {
        scope.spawn(|| node.try_post("rewrap", &body).unwrap_err());
        eventually("the token to arrive", || (old.hits("/privilegedunwrap") == 1).then_some(()));
        node.signal(rustix::process::Signal::KILL);
    });
    node.kill();
    let events = node.events_of("migration.requested");
    assert_eq!(events.len(), 1);
    assert_has(&events[0], json!({"peer": old.url(), "resource_name": FILE}));
}

#[test]
fn a_block_stops_a_request_that_was_already_waiting() {
    let old = Site::start().unwrap();
    let mut slow = Page::new(200, json!({"key": DEK}));
    slow.delay = Duration::from_secs(6);
    old.put("/privilegedunwrap", slow);
    let node = with_sections(&format!("[migration]\nfrom = ['{}']", old.url()));
    let responder = mint(&node, "responder", BOB);
    let reply = std::thread::scope(|scope| {
        let waiting = scope.spawn(|| rewrap(&node, old.url(), FILE, "x"));
        eventually("the call to arrive", || (old.hits("/privilegedunwrap") == 1).then_some(()));
        as_operator(&node, &responder, &format!("block --resource {FILE}")).ok();
        waiting.join().unwrap()
    });
    node.refused(&reply, 403, "blocked");
}

#[test]
fn a_backup_service_takes_and_gives_keys_and_a_one_way_peer_is_told_why_not() {
    let mut nodes = [Node::prepare(Setup::default()), Node::prepare(Setup::default())];
    let list = |key: &str, other: &Node| format!("[migration]\n{key} = ['{}']", other.url);
    nodes[0].configure(Setup { sections: &list("backup", &nodes[1]), ..Setup::default() });
    nodes[1].configure(Setup { sections: &list("from", &nodes[0]), ..Setup::default() });
    nodes.iter_mut().for_each(Node::launch);
    let [old, new] = &mut nodes;
    let moved = rewrap(new, &old.url, FILE, &import(old, DEK, FILE, ""));
    assert_eq!(new.decision(&moved)["backup"], json!(null));
    assert_has(&old.await_event("decision"), json!({"operation": "privilegedunwrap", "backup": true}));

    let moved = moved.field("wrapped_key");
    old.refused(&rewrap(old, &new.url, FILE, &moved), 502, "peer_failed");
    assert_detail(&new.await_event("decision"), "lists under `from` only");
    new.configure(Setup { sections: &list("backup", old), ..Setup::default() });
    new.restart();
    assert_has(
        &old.decision(&rewrap(old, &new.url, FILE, &moved)),
        json!({"outcome": "allowed", "backup": true}),
    );
}

#[test]
fn the_old_service_is_named_as_it_is_configured() {
    let old = Site::start().unwrap();
    old.put("/privilegedunwrap", Page::new(200, json!({"key": DEK})));
    let written = old.url().replace("http", "HTTP");
    let node = with_sections(&format!("[migration]\nfrom = ['{written}/']"));
    for slash in ["", "/"] {
        rewrap(&node, &format!("{}{slash}", old.url()), FILE, "blob").field("wrapped_key");
        let question: serde_json::Value = serde_json::from_slice(&old.last_body()).unwrap();
        let claims = question["authentication"].as_str().unwrap().split('.').nth(1).unwrap();
        let claims = serde_json::from_slice(&keytrail_access::decode_base64(claims).unwrap()).unwrap();
        assert_has(&claims, json!({"iss": node.url, "kacls_url": format!("{written}{slash}")}));
    }
}
