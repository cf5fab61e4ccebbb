//! The credentials in a configured URL reach no event, reply, log, metric or message.

use keytrail_testbed::Port;
use keytrail_tests::*;
use rustix::process::Signal;
use serde_json::json;

use crate::support::*;

/// In every password and query below.
const SECRET: &str = "swordfish";

#[track_caller]
fn assert_kept(node: &Node, more: &str) {
    let doctor = run(node, "doctor");
    let metrics = node.admin("/metrics").body.to_string();
    let ready = node.admin("/readyz").body.to_string();
    for text in
        [&run(node, "log export").ok(), &node.log(), &doctor.stdout, &doctor.stderr, &metrics, &ready, more]
    {
        assert_eq!(text.lines().find(|line| line.contains(SECRET)), None);
    }
}

#[test]
fn an_issuer_or_a_broker_that_is_down_is_named_without_its_credentials() {
    let down = Port::reserve();
    let idp = &format!("jwks = 'http://user:{SECRET} 1@{down}/keys?api_key={SECRET}#{SECRET}'");
    let sections = &format!(
        "[[idp]]\nissuer = 'http://user:{SECRET}@{down}/realm'\naudiences = ['web']\n\
         [[idp]]\nissuer = 'b'\naudiences = ['web']\njwks = 'user:{SECRET}@{down}/keys?api_key={SECRET}'\n\
         [outbound]\nproxy = 'http://user:{SECRET}@{down}'"
    );
    let node = Node::start(Setup { idp, sections, ..Setup::default() });
    let reply = node.wrap(ANN, FILE);
    let detail = node.refused(&reply, 503, "key_set_unavailable")["detail"].to_string();
    assert!(detail.contains(&format!("http://{down}/keys")), "{detail}");
    node.refused(&wrap_with(&node, json!({"iss": "other"}), json!({})), 401, "untrusted_issuer");
    eventually("three failures", || (node.events_of("dependency.failed").len() == 3).then_some(()));
    assert_kept(&node, &reply.body.to_string());

    let node = with_sections(&format!("[kafka]\nbrokers = 'plaintext://user:{SECRET}@{down}'"));
    node.await_event("dependency.failed");
    assert_kept(&node, "");
}

#[test]
fn a_refused_url_is_not_repeated() {
    let node = plain();
    let mistakes = [
        (format!("jwks = 'ftp://user:{SECRET}@127.0.0.1/keys?key={SECRET}'"), String::new()),
        (format!("jwks = 'https://user:a/b {SECRET}@127.0.0.1/keys'"), String::new()),
        (String::new(), format!("[migration]\nfrom = ['https://user:{SECRET}@127.0.0.1/v1']")),
        (String::new(), format!("[outbound]\nproxy = 'http://user:a/{SECRET}@127.0.0.1:port'")),
    ];
    for (count, (idp, sections)) in mistakes.iter().enumerate() {
        node.configure(Setup { idp, sections, ..Setup::default() });
        node.signal(Signal::HUP);
        let rejections = || node.metric(r#"keytrail_reloads_total{file="configuration",result="error"}"#);
        eventually("the rejection", || (rejections() > count as f64).then_some(()));
        let start = run(&node, "serve");
        assert_eq!(start.code, Some(1));
        let said = start.stderr + &run(&node, "doctor --offline").stdout;
        node.configure(Setup::default());
        assert_kept(&node, &said);
    }
}
