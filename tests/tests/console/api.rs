//! The JSON API. The rig holds every reply to the OpenAPI file.

use std::collections::BTreeSet;

use keytrail_testbed::SignedLog;
use keytrail_tests::{ANN, FILE, Reply, eventually};
use serde_json::{Value, json};

use crate::rig::{ANALYST, DESCRIPTION, Rig, TRUSTED, import, mint, place, text};

#[test]
fn searches_page_through_the_signed_bytes_and_lead_to_a_proof() {
    let rig = Rig::start();
    let wrapped_key = rig.node.wrap(ANN, FILE).field("wrapped_key");
    (0..6).for_each(|_| drop(rig.node.unwrap(ANN, FILE, &wrapped_key).field("key")));
    assert_eq!(
        rig.node.unwrap("bob@example.com", "//googleapis.com/drive/files/other", &wrapped_key).status,
        403
    );
    let all = rig.await_events("", 8);

    let link = "https://docs.google.com/document/d/1BxiMVs0XRA5nFMdKvBdBZjgmUUqptlbs/edit";
    let searches =
        ["user=ANN@example.com", &format!("resource={link}"), "role=writer", "outcome=denied", "to=2020"];
    let found =
        searches.map(|query| rig.ask(&format!("/events?{query}"))["events"].as_array().unwrap().len());
    assert_eq!(found, [7, 7, 1, 1, 0]);

    let (mut paged, mut cursor) = (Vec::new(), Some(String::new()));
    while let Some(from) = cursor {
        let page = rig.ask(&format!("/events?limit=3&cursor={from}"));
        paged.extend(page["events"].as_array().unwrap().clone());
        cursor = page["next"].as_str().map(Into::into);
    }
    assert_eq!(paged, all);
    let raw = rig.get("/api/v1/events").bearer_auth(&rig.token).send().unwrap().text().unwrap();
    let export = rig.node.run(&["log", "export"]).ok();
    assert_eq!(export.lines().filter(|line| raw.contains(line)).count(), 8);
    assert_eq!(
        text(&Reply::to(rig.get("/api/v1/events.csv").bearer_auth(&rig.token)).unwrap()).lines().count(),
        9
    );

    let denial = rig.ask(&place(&all[0]));
    assert_eq!(denial["event"]["denial"], "resource_mismatch");
    assert!(denial["checkpoint"]["size"].as_u64() > all[0]["seq"].as_u64());
    std::fs::write(rig.node.path("proof"), rig.ask(&format!("{}/proof", place(&all[0]))).as_str().unwrap())
        .unwrap();
    let proved = rig.node.run(&["log", "check-proof", "--key", "log.pub", "proof"]).ok();
    assert_eq!(serde_json::from_str::<Value>(&proved).unwrap(), all[0]);

    let overview = rig.ask("/overview?range=24h");
    let sum = |name: &str| {
        overview["activity"].as_array().unwrap().iter().map(|it| it[name].as_u64().unwrap()).sum()
    };
    assert_eq!((sum("allowed"), sum("denied")), (7_u64, 1_u64));
    assert_eq!(overview["refusals"], json!([{"cause": "resource_mismatch", "count": 1}]));

    let reads = eventually("the reads to be on record", || {
        let reads = rig.await_events("type=trail.read", 1);
        reads.iter().any(|it| it["action"] == "overview").then_some(reads)
    });
    let actions: BTreeSet<_> = reads.iter().map(|it| it["action"].as_str().unwrap()).collect();
    assert_eq!(Vec::from_iter(actions), ["event", "export", "overview", "proof", "search"]);
    assert!(reads.iter().all(|it| it["operator"] == ANALYST && !it.to_string().contains(&rig.token)));
}

#[test]
fn a_verdict_holds_until_the_incident_grows() {
    let rig = Rig::start();
    let finding = rig.drain(ANN, 0..52);
    let path = format!("/findings/{}", finding["id"].as_str().unwrap());
    let judge = |verdict| rig.call(&rig.token, &format!("{path}/triage"), Some(verdict));
    let verdict = json!({"state": "resolved", "note": "a planned move", "revision": finding["revision"]});
    let judged = judge(verdict.clone()).body;
    assert_eq!(
        json!([judged["finding"]["state"], judged["verdicts"][0]["operator"]]),
        json!(["resolved", ANALYST])
    );
    assert_eq!(rig.ask("/findings?state=open")["total"], 0);

    assert_eq!(rig.drain(ANN, 52..110)["state"], "open");
    assert!(text(&rig.session(&rig.token).get(&path)).contains("open again"));
    assert_eq!(judge(verdict).status, 409);
    let judged = judge(json!({"state": "false_positive"})).body;
    assert_eq!(judged["finding"]["state"], "false_positive");
    assert_eq!(judged["verdicts"][1]["note"], "a planned move");
    assert_eq!(judge(json!({"state": "resolved", "note": "x".repeat(2001)})).status, 400);
}

#[test]
fn orders_go_to_the_node_with_the_callers_token() {
    let mut rig = Rig::start();
    let order = |rig: &Rig, order| rig.call(&rig.token, "/controls", Some(order));
    let block = json!({"action": "block_user", "target": ANN, "duration": "1h"});
    assert_eq!(order(&rig, block.clone()).body["control"]["operator"], ANALYST);
    rig.node.refused(&rig.node.wrap(ANN, FILE), 403, "blocked");
    assert_eq!(rig.ask("/controls")["controls"][0]["target"], ANN);
    assert_eq!(order(&rig, json!({"action": "lockdown", "target": ""})).status, 400);
    assert_eq!(order(&rig, json!({"action": "block_user", "target": "nobody"})).status, 400);

    let capped = rig.narrow(&rig.token, &["--per-hour", "5"]);
    assert_eq!(rig.call(&capped, "/controls", Some(block.clone())).status, 200);

    rig.node.stop();
    let unheard = order(&rig, block);
    assert!(unheard.status == 502 && text(&unheard).contains("did not confirm"), "{unheard:?}");
    assert_eq!(rig.ask("/controls")["controls"][0]["target"], ANN);
}

#[test]
fn every_described_path_answers_and_mistakes_are_named() {
    let rig = Rig::start();
    assert_eq!(Reply::to(rig.get("/api/v1/openapi.json")).unwrap().body, *DESCRIPTION);
    for (path, verbs) in
        DESCRIPTION["paths"].as_object().unwrap().iter().filter(|(path, _)| !path.contains('{'))
    {
        let parameters = verbs["get"]["parameters"].as_array().into_iter().flatten();
        let names: Vec<_> =
            parameters.map(|it| it["$ref"].as_str().unwrap().rsplit('/').next().unwrap()).collect();
        rig.ask(path);
        if !names.is_empty() {
            let known = text(&rig.call(&rig.token, &format!("{path}?usr=ann"), None));
            assert!(
                known.contains("usr") && names.iter().all(|name| known.contains(name)),
                "{path}: {known}"
            );
        }
    }
    for format in ["html", "csv"] {
        assert!(
            rig.ask(&format!("/report?format={format}&framework=soc2")).as_str().unwrap().contains("CC7")
        );
    }
    let most = u64::MAX;
    for (path, status) in [
        ("/events?period=whenever", 400),
        ("/events?from=2026&to=2025", 400),
        ("/events?limit=0", 400),
        ("/events?user=a@example.com&user=b@example.com", 400),
        ("/controls?user=a@example.com", 400),
        (&format!("/events.csv?type={}&type=trail.read", "x".repeat(400)), 400),
        ("/events?cursor=x", 400),
        (&format!("/events?cursor={0}.{0}", i64::MIN), 200),
        ("/events?user=%00%ff'%22;--&type=%00", 400),
        ("/events?user=%00%ff'%22--@example.com&message_id=%00", 200),
        ("/activity?to=0001-01-01", 200),
        (&format!("/findings?offset={most}"), 200),
        ("/findings/%00", 404),
        (&format!("/events/a/b/{most}"), 404),
        ("/events/%ff/1/proof", 404),
        ("/report?zone=Mars", 400),
        ("/report?table=none", 400),
        ("/nothing", 404),
    ] {
        assert_eq!(rig.call(&rig.token, path, None).status, status, "{path}");
    }
}

#[test]
fn a_search_over_a_trail_with_a_gap_says_that_it_may_lack_events() {
    let rig = Rig::start();
    assert_eq!(rig.ask("/events")["gaps"], 0);
    let mut log = SignedLog::new("cut", TRUSTED, jiff::Timestamp::now());
    (0..3).for_each(|_| _ = log.add(keytrail_event::Pruned { before: 0 }).sign());
    log.lines.remove(2);
    import(&rig.node, &log.stop().lines);
    assert_eq!(rig.ask("/events")["gaps"], 1);
    assert!(rig.node.run(&["search", "--user", ANN]).stderr.contains("not whole in 1 place"));
    for path in ["/search", "/resource?resource=1"] {
        assert!(
            text(&rig.session(&mint(&rig.node, "auditor", ANALYST)).get(path))
                .contains("not whole in 1 place"),
            "{path}"
        );
    }
}
