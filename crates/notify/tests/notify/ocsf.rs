//! The OCSF views, judged by the public validator and by Sigma rules that pySigma compiled.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Output};

use keytrail_detect::rules::{BEHAVIOUR, BURST, DENIALS, FACTS};
use keytrail_detect::{Finding, Rule, Severity};
use keytrail_event::{Body, Cause, Event, Operation};
use keytrail_notify::{Feed, Item};
use serde_json::{Value, json};

use crate::support::{Memory, decision, file_sink, finding, json_lines, start};

const EVENTS: &str = include_str!("../events.jsonl");
const GOLDEN: &str = include_str!("../golden/ocsf-1.8.0.jsonl");

fn samples() -> impl Iterator<Item = Event> {
    EVENTS.lines().map(|line| Event::parse(line.as_bytes()).unwrap())
}

/// What the file sink writes.
fn views(items: impl IntoIterator<Item = impl Into<Item>>) -> Vec<Value> {
    let (dir, outbox) = (tempfile::tempdir().unwrap(), Memory::holding(items));
    let path = dir.path().join("new/ocsf.jsonl");
    let _delivery =
        start(&format!("console_url = 'https://audit.example.com'\n{}", file_sink(&path)), &outbox);
    outbox.await_delivery("file", Feed::Findings);
    outbox.await_delivery("file", Feed::Events);
    json_lines(&fs::read(path).unwrap())
}

fn in_workspace(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../..").join(path)
}

fn tool(name: &str) -> PathBuf {
    let path = in_workspace("target/test-tools/soc").join(name);
    assert!(path.exists(), "this test needs the OCSF validator and pySigma: run scripts/setup.d/notify.sh");
    path
}

fn validate(class: &str, records: &[Value]) -> Output {
    let (dir, mut validator) = (tempfile::tempdir().unwrap(), Command::new(tool("bin/python")));
    validator.args(["-W", "ignore", "-m", "jsonschema", "--validator", "Draft202012Validator"]);
    for (index, record) in records.iter().enumerate() {
        let path = dir.path().join(index.to_string());
        fs::write(&path, record.to_string()).unwrap();
        validator.arg("--instance").arg(path);
    }
    validator.arg(tool(&format!("{class}.schema.json"))).output().unwrap()
}

#[track_caller]
fn assert_valid(class: &str, records: &[Value]) {
    let verdict = validate(class, records);
    assert!(verdict.status.success(), "{}", String::from_utf8_lossy(&verdict.stderr));
    // The validator does not check these.
    for record in records {
        let number = |name: &str| record[name].as_u64().unwrap();
        assert_eq!(number("type_uid"), 100 * number("class_uid") + number("activity_id"));
        assert_eq!((number("time").ilog10(), &record["metadata"]["version"]), (12, &json!("1.8.0")));
    }
}

#[test]
fn every_kind_of_event_is_a_valid_api_activity() {
    let mut events: Vec<_> = samples().collect();
    for kind in Body::KINDS {
        assert!(events.iter().any(|event| event.body.kind() == *kind), "add a {kind} to tests/events.jsonl");
    }
    let operations = Operation::ALL.iter().map(|operation| json!({ "operation": operation }));
    let causes = Cause::ALL.iter().map(|cause| json!({ "outcome": cause.outcome(), "denial": cause }));
    let odd = [
        json!({ "operation": "later", "outcome": "later", "email": null, "resource_name": null }),
        json!({ "email": "o'brien+x@a-b.example.com", "client_ip": "ffff:ffff:ffff:ffff:ffff:ffff:ffff:ffff" }),
        json!({ "email": "\"a b\"@[192.0.2.1]", "resource_name": "", "app": "\u{0}", "idp": "not a url" }),
    ];
    events.extend(operations.chain(causes).chain(odd).map(|fields| decision(0, fields)));
    let mut records = views(events);
    assert_valid("api_activity", &records);

    records[0]["actor"]["user"]["email_addr"] = "zoë@example.com".into();
    assert!(!validate("api_activity", &records[..1]).status.success(), "the validator accepts anything");
}

#[test]
fn every_kind_of_finding_is_a_valid_detection_finding() {
    let mut findings: Vec<_> = BEHAVIOUR.iter().chain(FACTS).map(finding).collect();
    let integrity =
        Rule { name: "gap", title: "Events are missing", severity: Severity::Critical, attack: None };
    let mut bare = Finding::new(&integrity, "log 7", findings[0].time, "Events 7 to 9 are missing.".into());
    bare.revision = 2;
    findings.push(bare);
    assert_valid("detection_finding", &views(findings));
}

#[test]
fn the_views_match_the_golden_file() {
    let mut records = views([finding(&BURST)]);
    records.extend(views(samples().take(5)));
    records.iter_mut().for_each(|record| record["metadata"]["product"]["version"] = "any".into());
    assert_eq!(records, json_lines(GOLDEN.as_bytes()));
}

#[test]
fn each_sigma_rule_loads_and_matches_its_own_case_only() {
    let refusal = |cause| json!({ "outcome": "denied", "denial": cause, "operation": "privilegedunwrap" });
    let cases =
        [json!({ "operation": "privilegedunwrap" }), refusal("wrong_kacls_url"), refusal("bad_signature")];
    let mut events: Vec<_> = (0..50).map(|seq| decision(seq, json!({}))).collect();
    events.extend((0..49).map(|seq| decision(seq, json!({ "email": "bob@example.com" }))));
    events.extend(cases.map(|fields| decision(0, fields)));
    let database = flat_table(views(events).iter().chain(&views([finding(&BURST), finding(&DENIALS)])));

    let rules: Vec<_> =
        in_workspace("deploy/sigma").read_dir().unwrap().map(|entry| entry.unwrap().path()).collect();
    let compiled = Command::new(tool("bin/sigma"))
        .args(["convert", "--target", "sqlite"])
        .args(&rules)
        .output()
        .unwrap();
    assert!(compiled.status.success(), "{}", String::from_utf8_lossy(&compiled.stderr));
    let queries: Vec<_> = str::from_utf8(&compiled.stdout).unwrap().trim().split("\n\n").collect();
    assert_eq!(queries.len(), rules.len());
    for query in queries {
        let matches = database.prepare(query).unwrap().query_map([], |_| Ok(())).unwrap().count();
        assert_eq!(matches, 1, "{query}");
    }
}

/// The records as a SIEM has them, with a column for each dotted path.
fn flat_table<'a>(records: impl Iterator<Item = &'a Value>) -> rusqlite::Connection {
    fn flatten(path: &str, value: &Value, row: &mut BTreeMap<String, Value>) {
        match value {
            Value::Object(fields) => {
                fields.iter().for_each(|(name, it)| flatten(&format!("{path}.{name}"), it, row))
            }
            Value::Array(items) => items.iter().for_each(|item| flatten(path, item, row)),
            _ => drop(row.insert(path[1..].into(), value.clone())),
        }
    }
    let (database, mut all_columns) = (rusqlite::Connection::open_in_memory().unwrap(), BTreeMap::new());
    let rows = records.map(|record| {
        let mut row = BTreeMap::new();
        flatten("", record, &mut row);
        all_columns.extend(row.clone());
        row
    });
    let rows = json!(rows.collect::<Vec<_>>()).to_string();
    let columns: String =
        all_columns.keys().map(|name| format!(", value ->> '$.\"{name}\"' AS `{name}`")).collect();
    let timestamp = "datetime((value ->> 'time') / 1000, 'unixepoch') AS timestamp";
    database
        .execute(&format!("CREATE TABLE logs AS SELECT {timestamp}{columns} FROM json_each(?)"), [rows])
        .unwrap();
    database
}
