//! Who gets in, and what is recorded of those who do not.

use std::fs;

use jiff::Timestamp;
use keytrail_event::{Control, ControlAction};
use keytrail_testbed::{Postgres, SignedLog};
use keytrail_tests::{ANN, Node, Output, Reply, Setup, eventually};
use serde_json::json;

use crate::rig::{ANALYST, Rig, TRUSTED, import, mint, text};

#[test]
fn only_a_verified_order_revokes_a_token() {
    revocation(&Rig::start());
}

#[test]
fn only_a_verified_order_revokes_a_token_in_postgres() {
    revocation(&Rig::with(&format!("database = '{}'", Postgres::shared().fresh_database()), &[]));
}

fn revocation(rig: &Rig) {
    let doomed = mint(&rig.node, "auditor", "leaver@example.com");
    let (copy, session) = (rig.narrow(&doomed, &["--for", "1h"]), rig.session(&doomed));
    let id = rig.call(&doomed, "/me", None).field("token_id");
    let order = Control {
        id: "1".into(),
        issued: Timestamp::now(),
        action: ControlAction::RevokeToken,
        target: id.clone(),
        until: None,
        operator: "nobody".into(),
        reason: String::new(),
        token_ids: Vec::new(),
    };
    let mut foreign = SignedLog::new("foreign", TRUSTED + 1, Timestamp::now());
    let mut unsigned = SignedLog::new("unsigned", TRUSTED, Timestamp::now());
    import(&rig.node, &foreign.add(order.clone()).sign().lines);
    import(&rig.node, &unsigned.stop().add(order).lines);
    assert!(rig.ask("/unverified")["unverified"].as_array().unwrap().len() >= 2);
    assert_eq!(rig.call(&copy, "/events", None).status, 200);

    let admin = mint(&rig.node, "admin", "admin@example.com");
    Output::of(rig.node.command(["token", "revoke", &id]).env("KEYTRAIL_TOKEN", admin)).ok();
    rig.await_events("type=control.applied", 1);
    for path in ["/me", "/events", "/events.csv", "/findings", "/overview", "/report", "/controls"] {
        assert_eq!([&doomed, &copy].map(|token| rig.call(token, path, None).status), [401, 401], "{path}");
    }
    let page = session.get("/search");
    assert!(page.status == 401 && text(&page).contains("The token was revoked"));
    assert_eq!(session.get("/search").status, 303);
}

#[test]
fn refusals_of_genuine_tokens_are_recorded_and_nobody_can_fill_the_disk() {
    let rig = Rig::start();
    let journal_bytes = || -> u64 {
        let files = fs::read_dir(rig.node.path("auditor/journal")).unwrap();
        files.map(|file| file.unwrap().metadata().unwrap().len()).sum()
    };
    let auditor = mint(&rig.node, "auditor", "assessor@example.com");
    let block = json!({"action": "block_user", "target": ANN});
    let refuse = || assert_eq!(rig.call(&auditor, "/controls", Some(block.clone())).status, 403);
    (0..20).for_each(|_| refuse());

    let (before, foreign) = (journal_bytes(), mint(&Node::prepare(Setup::default()), "admin", ANALYST));
    refuse();
    let fresh_copy = rig.narrow(&auditor, &["--only", "list"]);
    assert_eq!(rig.call(&fresh_copy, "/events", None).status, 403);
    for token in ["x", &foreign, &rig.token[..rig.token.len() - 8]] {
        assert_eq!(rig.call(token, "/events", None).status, 401);
        assert_eq!(Reply::to(rig.post_form("/sign-in", &[("token", token)])).unwrap().status, 401);
    }
    for (path, status) in
        [("/api/v1/events", 401), ("/search", 303), ("/sign-in/guess", 401), ("/metrics", 200)]
    {
        assert_eq!(Reply::to(rig.get(path)).unwrap().status, status, "{path}");
    }
    assert_eq!(journal_bytes(), before);

    let refusal = &rig.await_events("type=admin.call", 20)[0];
    keytrail_tests::check_event(refusal);
    let said = json!([refusal["operator"], refusal["action"], refusal["outcome"], refusal["client_ip"]]);
    assert_eq!(said, json!(["assessor@example.com", "console.block", "denied", "127.0.0.1"]));
    assert!(rig.node.events_of("admin.call").is_empty());
    assert!(!rig.auditor.output().contains(&auditor));
}

#[test]
fn a_token_does_only_what_is_left_of_it_and_ends_with_its_time_or_its_key() {
    let rig = Rig::start();
    let reader = rig.narrow(&rig.token, &["--only", "read"]);
    assert_eq!(rig.call(&reader, "/me", None).body["actions"], json!(["read"]));
    for path in ["/events.csv", "/report", "/events/a/b/0/proof", "/controls"] {
        assert_eq!(rig.call(&reader, path, None).status, 403, "{path}");
    }
    assert_eq!(rig.call(&reader, "/findings/a/triage", Some(json!({"state": "resolved"}))).status, 403);
    let session = rig.session(&reader);
    let statuses = ["/report", "/report?format=html", "/search.csv"].map(|path| session.get(path).status);
    assert_eq!(statuses, [200, 403, 403]);
    assert!(!text(&session.get("/search")).contains("Export CSV"));

    let brief = rig.narrow(&rig.token, &["--for", "1s"]);
    let refusal = eventually("the token to expire", || {
        Some(rig.call(&brief, "/me", None)).filter(|it| it.status == 401)
    });
    assert!(text(&refusal).contains("expired"));

    let other = Node::prepare(Setup::default());
    fs::copy(other.path("operators.pub"), rig.node.path("operators.pub")).unwrap();
    assert_eq!((rig.call(&rig.token, "/me", None).status, session.get("/").status), (401, 401));
    assert_eq!(rig.call(&mint(&other, "auditor", ANALYST), "/me", None).status, 200);
    fs::remove_file(rig.node.path("operators.pub")).unwrap();
    let keyless = rig.call(&rig.token, "/me", None);
    assert!(keyless.status == 503 && text(&keyless).contains("operators.pub"));
}
