//! What the tests of tampering, upgrades and witnesses share.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use keytrail_event::{Decision, Draft, Event, Operation, Outcome, Stamp};
use keytrail_journal::{Link, leaf_hash};
use keytrail_testbed::Service;
use keytrail_tests::{ANN, FILE, Node, Output, Setup, keytrail, repository};
use serde_json::Value;

pub(crate) const VICTIM: &str = "victim@example.com";

pub(crate) fn sections(sections: &str) -> Setup<'_> {
    Setup { sections, ..Setup::default() }
}

pub(crate) fn run(node: &Node, args: &str) -> Output {
    node.run(&args.split(' ').collect::<Vec<_>>())
}

/// Keeps what a command prints, as `args > file` would.
pub(crate) fn save(node: &Node, args: &str, file: &str) {
    fs::write(node.path(file), run(node, args).ok()).unwrap();
}

pub(crate) fn decide(node: &Node, times: usize) {
    crate::await_service(node);
    (1..times).for_each(|_| drop(node.wrap(ANN, FILE).field("wrapped_key")));
}

pub(crate) fn block(node: &Node, email: &str) {
    let token = run(node, "token mint --role responder --subject soc@example.com").ok();
    Output::of(node.command(["block", "--user", email]).env("KEYTRAIL_TOKEN", token.trim())).ok();
}

/// A report on all that there is.
pub(crate) fn report(node: &Node) -> Value {
    serde_json::from_str(&run(node, "report --format json --from 2020-01-01").ok()).unwrap()
}

/// The findings about the trail's integrity, as `severity: title`, sorted.
pub(crate) fn alarms(node: &Node) -> Vec<String> {
    let rules = ["tampering", "gap", "fork", "foreign_log", "unsigned_tail", "state_rebuilt"];
    let is_alarm = |finding: &&Value| rules.iter().any(|rule| finding["rule"] == *rule);
    let describe =
        |it: &Value| format!("{}: {}", it["severity"].as_str().unwrap(), it["title"].as_str().unwrap());
    let mut alarms: Vec<_> = findings(node).iter().filter(is_alarm).map(describe).collect();
    alarms.sort();
    alarms
}

pub(crate) fn findings(node: &Node) -> Vec<Value> {
    let lines = run(node, "auditor findings --format jsonl").ok();
    lines.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

pub(crate) fn start_auditor(node: &Node) -> Service {
    let mut command = keytrail();
    command.args(["auditor", "run", "--config"]).arg(node.path("keytrail.toml"));
    Service::start(&command, &node.path("auditor.log"))
}

/// Copies what is in `from` into `to`.
pub(crate) fn copy(from: &Path, to: &Path) {
    Output::of(Command::new("cp").arg("-R").arg(from.join(".")).arg(to)).ok();
}

/// Puts the directory `backup` in the place of `name`.
pub(crate) fn roll_back(node: &Node, name: &str, backup: &Path) {
    fs::remove_dir_all(node.path(name)).unwrap();
    copy(backup, &node.path(name));
}

pub(crate) fn golden(name: &str) -> PathBuf {
    repository().join("tests/golden").join(name)
}

pub(crate) fn newest_segment(node: &Node) -> PathBuf {
    let paths = fs::read_dir(node.path("journal")).unwrap().map(|entry| entry.unwrap().path());
    paths.filter(|path| path.extension().is_some_and(|it| it == "log")).max().unwrap()
}

/// Adds one write of `count` unwraps by [`VICTIM`], well linked and with the right checksum.
pub(crate) fn forge_write(node: &Node, count: u64) {
    let mut last = run(node, "log export").ok().lines().last().unwrap().as_bytes().to_vec();
    let Event { log, seq, time, .. } = Event::parse(&last).unwrap();
    let mut write = Vec::new();
    for number in 1..=count {
        let mut decision = Decision::new(Operation::Unwrap);
        decision.outcome = Outcome::Allowed;
        decision.email = Some(VICTIM.into());
        decision.resource_name = Some(format!("{FILE}{number}"));
        let prev = Link::to(&leaf_hash(&std::mem::take(&mut last)));
        let stamp = Stamp { log: &log, seq: seq + number, time, prev: Some(prev.as_str()) };
        Draft::new(decision.into()).unwrap().stamp(stamp, &mut last);
        write.extend([&last[..], b"\n"].concat());
    }
    write.extend(format!("#commit {} {count} {} ", seq + 1, write.len()).bytes());
    write.extend(format!("{:08x}\n", crc32fast::hash(&write)).bytes());
    let path = newest_segment(node);
    fs::write(&path, [fs::read(&path).unwrap(), write].concat()).unwrap();
}
