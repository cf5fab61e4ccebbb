//! An analyst at work, in Chromium.

use std::fs;

use keytrail_testbed::{Scratch, Service};
use keytrail_tests::{ANN, DEK, FILE, eventually, keytrail};
use serde_json::json;

use crate::browser::Browser;
use crate::rig::{ANALYST, Rig, import, place};

#[test]
fn an_alert_leads_to_its_proof_in_three_clicks_and_to_a_block() {
    let rig = Rig::start();
    let finding = rig.drain(ANN, 0..55);
    let path = format!("/findings/{}", finding["id"].as_str().unwrap());
    let mut browser = rig.browse(&rig.token, &path);
    assert_eq!(browser.text(".lead"), finding["summary"].as_str().unwrap());
    assert!(browser.count(".chart rect.allowed") >= 2);
    browser.follow("#evidence .time a");
    let (bytes, proof) = (browser.text("#bytes"), browser.download("#proof .button", ".tlog-proof"));
    assert_eq!(
        rig.node.run(&["log", "check-proof", "--key", "log.pub", proof.to_str().unwrap()]).ok().trim(),
        bytes
    );

    browser.visit(&format!("{}{path}", rig.url));
    browser.follow("[value=acknowledged]");
    browser.fill("[name=reason]", "a stolen laptop");
    browser.follow("[value=block_user]");
    assert!(browser.text("#containment").contains("a stolen laptop"));
    rig.node.refused(&rig.node.wrap(ANN, FILE), 403, "blocked");
    assert_eq!(rig.node.await_event("control.applied")["operator"], ANALYST);
    browser.follow("[value=unblock_user]");
    rig.node.wrap(ANN, FILE).field("wrapped_key");
    browser.fill("[name=note]", "The laptop was found.");
    browser.follow("[value=resolved]");
    assert!(
        browser.text("h1").contains("Resolved")
            && browser.text("#triage li").contains("The laptop was found.")
    );
    assert_eq!(rig.ask(&path)["verdicts"][1]["state"], "acknowledged");

    browser.follow("nav [href='/search']");
    browser.fill("[name=user]", ANN);
    browser.enter();
    browser.follow("[rel=next]");
    assert_eq!(browser.count("#results tbody tr"), 50);
    let export = browser.download("[href^='/search.csv']", ".csv");
    assert!(fs::read_to_string(export).unwrap().lines().count() > 110);
    browser.follow("nav [href='/reports']");
    browser.follow("form .primary");
    assert!(browser.text("main").contains("The laptop was found."));

    let history = browser.call("Page.getNavigationHistory", json!({})).to_string();
    assert!(history.contains(&path) && !history.contains(&rig.token[..40]));
    assert_eq!(browser.evaluate("document.cookie"), "");
    assert!(browser.complaints().is_empty(), "{:?}", browser.complaints());
}

#[test]
fn hostile_text_stays_text_on_every_page() {
    const MARKUP: &str = r#""'></title></pre></textarea><img id=planted src=x onerror=alert(1)>"#;
    let rig = Rig::start();
    let (user, file) = (format!("{MARKUP}@example.com"), format!("=1+1{MARKUP}"));
    let reason = format!("<script>alert(1)</script>\u{202e}{MARKUP}");
    rig.node
        .post("wrap", &rig.node.body(&user, "writer", &file, &json!({"key": DEK, "reason": reason})))
        .field("wrapped_key");
    let event = rig.await_events("", 1).remove(0);
    let forged =
        json!({"v": 1, "log": MARKUP, "seq": 0, "time": event["time"], "type": MARKUP, "note": MARKUP});
    import(&rig.node, &[forged.to_string()]);
    let finding = format!("/findings/{}", rig.drain(&user, 0..52)["id"].as_str().unwrap());
    let block = json!({"action": "block_user", "target": user, "reason": MARKUP});
    assert_eq!(rig.call(&rig.token, "/controls", Some(block)).status, 200);

    let mut browser = rig.browse(&rig.token, &finding);
    browser.fill("[name=note]", MARKUP);
    browser.follow("[value=acknowledged]");
    let check = |browser: &mut Browser| {
        let (url, text) = (browser.evaluate("location.href"), browser.text("main"));
        assert_eq!(browser.count("#planted, script, [onerror]"), 0, "{url}");
        assert!(text.contains("<img id=planted") && !text.contains('\u{202e}'), "{url}: {text}");
        assert!(fits_a_phone(browser), "{url} is wider than the screen");
    };
    check(&mut browser);
    let query = |name: &str, value: &str| reqwest::Url::parse_with_params(&rig.url, [(name, value)]).unwrap();
    let searches = [query("user", &user), query("resource", &file), query("period", MARKUP)];
    let [by_user, by_file, by_period] = searches.each_ref().map(|url| url.query().unwrap());
    let paths = format!(
        "/ /findings?state=all /search?{by_user} /search?{by_period} /person?{by_user} /resource?{by_file} \
         /report?{by_period} /report {} /search?unverified=true",
        place(&event)
    );
    for path in paths.split_whitespace() {
        browser.visit(&format!("{}{path}", rig.url));
        check(&mut browser);
    }
    browser.follow("#results .time a");
    check(&mut browser);
    assert!(browser.complaints().iter().all(|it| it["source"] == "network"), "{:?}", browser.complaints());
    assert!(rig.ask(&format!("/events.csv?{by_file}")).as_str().unwrap().contains("\"'=1+1"));
}

#[test]
fn a_block_names_the_real_address_although_the_page_spells_it_out() {
    let rig = Rig::start();
    let mut browser = rig.browse(&rig.token, "/person?user=a%E2%80%8E%2541@example.com");
    browser.follow("[value=block_user]");
    assert_eq!(rig.ask("/controls")["controls"][0]["target"], "a\u{200e}%41@example.com");
}

fn fits_a_phone(browser: &mut Browser) -> bool {
    let phone = json!({"width": 360, "height": 740, "deviceScaleFactor": 1, "mobile": false});
    browser.call("Emulation.setDeviceMetricsOverride", phone);
    browser.evaluate("document.documentElement.scrollWidth <= innerWidth") == true
}

#[test]
fn the_demos_link_signs_in_to_weeks_of_history_and_the_keyboard_is_enough() {
    let scratch = Scratch::create();
    let mut demo = Service::start(
        keytrail().args(["demo", "--dir"]).arg(scratch.path().join("demo")),
        &scratch.path().join("log"),
    );
    let link = eventually("the demo's link", || {
        assert!(!demo.has_ended(), "{}", demo.output());
        demo.output()
            .split_once("Ctrl-C")?
            .0
            .split_whitespace()
            .find(|word| word.contains("/sign-in/"))
            .map(str::to_owned)
    });
    let token = fs::read_to_string(scratch.path().join("demo/analyst.token")).unwrap();
    assert!(!demo.output().contains(&token[..40]));

    let mut browser = Browser::start();
    browser.visit(&link);
    assert_eq!(browser.evaluate("location.pathname + document.referrer"), "/");
    assert!(
        browser.text(".ribbon").contains("generated-history")
            && browser.text("#logs").contains("generated-history")
    );
    assert_eq!(browser.text(".verdict h2"), "The trail is whole");
    assert!(browser.count(".chart rect.allowed") >= 20);

    let mut tab_to = |words: &str| {
        let is_there = |_: &u8| {
            browser.press("Tab", 9, "");
            browser.evaluate("document.activeElement.innerText") == words
        };
        assert!((0..40).find(is_there).is_some(), "Tab never reached {words}");
        browser.enter();
    };
    tab_to("Findings");
    tab_to("Burst of file opens");
    tab_to("Acknowledge");
    assert!(browser.text("h1").contains("Acknowledged"));
    assert_eq!(browser.count(".chart line.usual"), 1);
    assert!(browser.complaints().is_empty(), "{:?}", browser.complaints());

    demo.signal("TERM");
    eventually("the demo to end", || demo.has_ended().then_some(()));
}
