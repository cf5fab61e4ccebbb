//! Certificates and configuration change, and the service stops, without a dropped request.

use std::fs;
use std::time::Duration;

use keytrail_standin::{Page, Site};
use keytrail_tests::*;
use rustix::process::Signal;
use serde_json::json;

use crate::support::*;

#[test]
fn a_new_certificate_is_served_and_a_broken_one_is_not() {
    let node = Node::start(Setup { tls: true, ..Setup::default() });
    node.wrap(ANN, FILE).field("wrapped_key");
    write_certificate(node.dir());
    let connects = || node.client().build().unwrap().get(node.method_url("status")).send().ok();
    eventually("the new certificate", connects);
    // This client trusts the old one only, so it is still on its first connection.
    node.wrap(ANN, FILE).field("wrapped_key");

    fs::write(node.path("tls.key"), rcgen::KeyPair::generate().unwrap().serialize_pem()).unwrap();
    assert!(node.await_event("config.rejected")["detail"].to_string().contains("does not belong"));
    assert!(connects().is_some());

    // Sound files that would lock every client out.
    let client = node.client().pool_max_idle_per_host(0).build().unwrap();
    for (name, year, words) in
        [("127.0.0.1", 2021, "has expired"), ("other.example.com", 2999, "does not name")]
    {
        let (mut params, key) =
            (rcgen::CertificateParams::new([name.into()]).unwrap(), rcgen::KeyPair::generate().unwrap());
        params.not_after = rcgen::date_time_ymd(year, 1, 1);
        fs::write(node.path("tls.key"), key.serialize_pem()).unwrap();
        fs::write(node.path("tls.crt"), params.self_signed(&key).unwrap().pem()).unwrap();
        eventually(words, || {
            node.await_event("config.rejected")["detail"].to_string().contains(words).then_some(())
        });
        client.get(node.method_url("status")).send().unwrap();
    }
    node.configure(Setup { top: "two_person_rule = true", ..Setup::default() });
    node.signal(Signal::HUP);
    assert_eq!(node.await_event("config.changed")["added"], json!(["two_person_rule: true"]));
}

#[test]
fn a_reload_changes_who_is_believed_under_load_and_a_bad_one_changes_nothing() {
    let (node, partner) = (plain(), second_idp());
    let as_partner = || wrap_sending(&node, json!({"authentication": partner.sign_in(ANN)}));
    assert_eq!(as_partner().status, 401);
    let reload = |top, sections: &str| {
        node.configure(Setup { top, sections, ..Setup::default() });
        node.signal(Signal::HUP);
    };
    std::thread::scope(|scope| {
        let operator = scope.spawn(|| {
            reload("", &partner.config());
            await_status(200, as_partner);
            for (count, (top, sections)) in
                [("nme = 'x'", ""), ("", "[journal]\ndir = 'other'"), ("policy = 'none'", "")]
                    .into_iter()
                    .enumerate()
            {
                reload(top, sections);
                let rejections =
                    || node.metric(r#"keytrail_reloads_total{file="configuration",result="error"}"#);
                eventually("the rejection", || (rejections() > count as f64).then_some(()));
                assert_eq!(as_partner().status, 200);
            }
            reload("", "");
            await_status(401, as_partner);
        });
        while !operator.is_finished() {
            node.wrap(BOB, FILE).field("wrapped_key");
        }
    });
    assert_eq!(node.events_of("config.rejected").len(), 3);
    let changes = node.events_of("config.changed");
    assert_eq!((changes.len(), &changes[1]["config"]), (2, &node.await_event("service.started")["config"]));
}

#[test]
fn sigterm_answers_what_is_under_way_and_signs_the_end() {
    let (old, mut slow) = (Site::start().unwrap(), Page::new(200, json!({"key": DEK})));
    slow.delay = Duration::from_secs(2);
    old.put("/privilegedunwrap", slow);
    let mut node = with_sections(&format!("[migration]\nfrom = ['{}']", old.url()));
    let body = json!({"authorization": migration_token(&node, "migrator", FILE), "original_kacls_url": old.url(), "wrapped_key": "x"});
    std::thread::scope(|scope| {
        scope.spawn(|| node.post("rewrap", &body).field("wrapped_key"));
        eventually("the request to be under way", || (old.hits("/privilegedunwrap") == 1).then_some(()));
        node.signal(Signal::TERM);
    });
    node.stop();
    let kinds: Vec<_> =
        node.events().iter().map(|event| event["type"].as_str().unwrap().to_owned()).collect();
    assert!(
        kinds.contains(&"decision".into())
            && kinds.ends_with(&["service.stopped".into(), "log.checkpoint".into()]),
        "{kinds:?}"
    );
}

#[test]
fn a_change_while_the_node_was_down_is_recorded_with_its_values() {
    let mut node = plain();
    node.restart();
    node.stop();
    fs::write(node.path("policy.datalog"), "allow if true;").unwrap();
    let jwks = format!("{}/keys", node.origin());
    let idp = &format!("admins = ['{BOB}']\njwks = '{jwks}?secret=swordfish'");
    node.configure(Setup { top: "policy = 'policy.datalog'", idp, ..Setup::default() });
    node.launch();
    assert_eq!(node.await_event("policy.changed")["previous"], "none");
    let changes = node.events_of("config.changed");
    let values = |list: &str| {
        changes[0][list]
            .as_array()
            .unwrap()
            .iter()
            .map(|it| it.as_str().unwrap().split(" (of ").next())
            .collect::<Option<Vec<_>>>()
    };
    assert_eq!(
        values("added").unwrap(),
        [&*format!("idp.admins: {BOB}"), &format!("idp.jwks: {jwks}"), "policy: policy.datalog"]
    );
    assert_eq!((values("removed").unwrap(), changes.len()), (vec![&*format!("idp.admins: {ADMIN}")], 1));
}
