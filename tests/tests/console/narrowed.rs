//! A token for November 2024, and a trail that goes on before and after it.

use keytrail_event::{Cause, Decision, Operation, Outcome};
use keytrail_testbed::SignedLog;
use keytrail_tests::eventually;
use serde_json::{Value, json};

use crate::rig::{Rig, TRUSTED, place, text};

/// In the name of everything that November's token must not see.
const HIDDEN: &str = "elsewhen";
const USER: &str = "regular@example.com";

fn open(log: &mut SignedLog, email: &str, operation: Operation, is_denied: bool) {
    let is_inside = log.now.to_string().starts_with("2024-11");
    let mut it = Decision::new(operation);
    (it.outcome, it.email, it.app) = (Outcome::Allowed, Some(email.into()), Some("drive".into()));
    it.resource_name = Some(format!(
        "//googleapis.com/drive/files/{}-{}",
        if is_inside { "seen" } else { HIDDEN },
        log.size()
    ));
    if is_denied {
        it.refuse(if is_inside { Cause::TokenExpired } else { Cause::Other(HIDDEN.into()) }, 403);
    }
    log.add(it).wait(1);
}

/// In November: 1 privileged call, 1 denial, and the first 60 of 90 opens in a burst.
fn history() -> Vec<String> {
    let mut log = SignedLog::new("5f2c9a1e", TRUSTED, "2024-10-31T12:00:00Z".parse().unwrap());
    let mut forged = Vec::new();
    for (day, admin) in
        [("2024-10-31", HIDDEN), ("2024-11-15", "admin"), ("2024-11-30", ""), ("2024-12-02", "elsewhen2")]
    {
        if admin.is_empty() {
            log.now = format!("{day}T23:59:00Z").parse().unwrap();
            (0..90).for_each(|_| open(&mut log, USER, Operation::Unwrap, false));
        } else {
            log.now = format!("{day}T12:00:00Z").parse().unwrap();
            open(&mut log, &format!("{admin}@example.com"), Operation::PrivilegedUnwrap, false);
            open(&mut log, USER, Operation::Unwrap, true);
            forged.push(log.lines.last().unwrap().replace("unwrap", "wrap"));
        }
        log.stop();
    }
    [log.lines, forged].concat()
}

fn start() -> (Rig, String, Vec<Value>) {
    let rig = Rig::with("", &history());
    let findings = || rig.ask("/findings?to=2024")["findings"].as_array().cloned();
    let findings =
        eventually("the findings", || findings().filter(|it| it.len() == 4 && it[1]["count"] == 90));
    let token = rig.narrow(&rig.token, &["--period", "2024-11"]);
    (rig, token, findings)
}

#[test]
fn no_page_total_or_export_tells_of_another_time() {
    let (rig, token, findings) = start();
    let [after, burst, inside, before] =
        [0, 1, 2, 3].map(|it| format!("/findings/{}", findings[it]["id"].as_str().unwrap()));
    let (session, whole) = (rig.session(&token), rig.session(&rig.token));
    let (person, wide) = (format!("/person?user={USER}"), "from=2024-01-01&to=2025-01-01");
    let pages = format!(
        "/findings?{wide} {person} /search?{wide} /search?privileged=true /search?unverified=true /search.csv?{wide} \
         /search.csv?unverified=true /report?{wide} /report?format=csv&{wide} /report?format=json&{wide} {burst}"
    );
    for path in pages.split_whitespace() {
        let (narrow, all) = (session.get(path), whole.get(path));
        assert!(narrow.status == 200 && !text(&narrow).contains(HIDDEN), "{path}: {}", narrow.body);
        assert!(text(&all).contains(HIDDEN), "{path} would show nothing anyway");
    }
    let ask = |path: &str| {
        let reply = rig.call(&token, path, None);
        assert!(reply.status == 200 && !text(&reply).contains(HIDDEN), "{path}: {}", reply.body);
        reply.body
    };
    assert_eq!(ask("/events?limit=1000")["events"].as_array().unwrap().len(), 62);
    assert_eq!(ask("/unverified")["unverified"].as_array().unwrap().len(), 1);
    assert_eq!(ask("/events.csv").as_str().unwrap().lines().count(), 63);
    assert_eq!(ask("/findings")["total"], 2);
    assert_eq!(ask("/report")["period"]["start"], "2024-11-01T00:00:00Z");
    let overview = ask("/overview");
    assert_eq!(json!([overview["privileged_calls"], overview["open_findings"]["high"]]), json!([1, 2]));
    let allowed = |path: &str| -> u64 {
        ask(path)["activity"].as_array().unwrap().iter().map(|it| it["allowed"].as_u64().unwrap()).sum()
    };
    assert_eq!(["/overview", "/activity?to=2024-12-05", "/activity?to=2024-11-05"].map(allowed), [61, 61, 0]);

    rig.call(&rig.token, &format!("{burst}/triage"), Some(json!({"state": "resolved", "note": HIDDEN})));
    let cut = ask(&burst)["finding"].take();
    assert_eq!(cut["state"], "resolved");
    assert!(!cut["summary"].as_str().unwrap().contains("90") && cut["count"].as_u64() <= Some(60));
    assert!(cut["last_seen"].as_str().unwrap().starts_with("2024-11-30"));
    assert_eq!(ask(&inside)["finding"], findings[2]);
    ask(&format!("{}/proof", place(&findings[2]["evidence"][0])));

    let events = [0, 3].map(|it| place(&findings[it]["evidence"][0]));
    let proofs = events.iter().map(|event| format!("{event}/proof"));
    for path in proofs.chain(events.clone()).chain([before, after]) {
        assert_eq!([rig.call(&token, &path, None).status, session.get(&path).status], [404, 404], "{path}");
        assert_eq!(whole.get(&path).status, 200);
    }
    assert_eq!(rig.call(&token, "/report?period=2024-12", None).status, 400);
    assert_eq!(rig.call(&token, "/controls", None).status, 403);
    assert_eq!(rig.call(&token, &format!("{inside}/triage"), Some(json!({"state": "resolved"}))).status, 403);
}

#[test]
fn asking_about_a_later_moment_finds_nothing_that_spans_it() {
    let (rig, _, _) = start();
    let (october, during_burst) =
        (rig.narrow(&rig.token, &["--period", "2024-10"]), "from=2024-12-01T00:00:10Z");
    assert_eq!(rig.ask(&format!("/findings?{during_burst}&to=2024-12-01T00:00:20Z"))["total"], 1);
    assert_eq!(rig.call(&october, &format!("/findings?{during_burst}"), None).body["total"], 0);
    let moved = rig.narrow(&october, &["--period", "2024-12"]);
    assert_eq!(rig.call(&moved, "/overview", None).status, 403);
}

#[test]
fn in_a_browser_the_console_opens_on_the_tokens_period() {
    let (rig, token, _) = start();
    let mut browser = rig.browse(&token, "/");
    assert!(browser.text(".scope").contains("1 Nov 2024, 00:00 to 1 Dec 2024, 00:00"));
    assert_eq!(browser.text(".figures b"), "61");
    assert!(!browser.text("main").contains(HIDDEN));
    browser.follow(".cases a");
    assert!(browser.text(".lead").contains("withheld") && !browser.text("main").contains(HIDDEN));
    assert_eq!(browser.count("#triage button, #containment"), 0);
    browser.follow("#evidence .time a");
    assert!(browser.text("#proof").contains("Verified"));
}
