//! `keytrail log`, mostly on the golden journal, whose checkpoints are events 9, 16, 22 and 24.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;

use keytrail_testbed::Scratch;
use keytrail_tests::{Node, Output, Setup, keytrail, repository};

use crate::load::Load;

fn golden() -> PathBuf {
    repository().join("crates/journal/tests/golden")
}

fn export() -> Vec<String> {
    fs::read_to_string(golden().join("export.jsonl"))
        .unwrap()
        .lines()
        .map(|line| format!("{line}\n"))
        .collect()
}

/// Runs `keytrail log` among the golden files, where there is no configuration.
fn log(args: &str, input: impl AsRef<[u8]>) -> Output {
    let stdin = tempfile::NamedTempFile::new().unwrap();
    fs::write(&stdin, input).unwrap();
    let mut command = keytrail();
    Output::of(
        command.arg("log").args(args.split(' ')).current_dir(golden()).stdin(File::open(&stdin).unwrap()),
    )
}

fn as_windows_saves_it(text: &str) -> Vec<u8> {
    format!("\u{feff}{}", text.replace('\n', " \r\n")).encode_utf16().flat_map(u16::to_le_bytes).collect()
}

#[test]
fn a_folder_a_file_and_standard_input_verify_alike() {
    let export = export().concat();
    assert_eq!(log("export journal", "").ok(), export);
    assert_eq!(log("export journal --from 24", "").ok().lines().count(), 1);

    let verdict = log("verify --key log.pub journal", "").ok();
    assert!(verdict.ends_with("OK: 24 events in 1 log, as signed\n") && verdict.contains("a clean stop"));
    let key = fs::read_to_string(golden().join("log.pub")).unwrap();
    assert_eq!(log(&format!("verify --key {} export.jsonl", key.trim()), "").ok(), verdict);
    assert_eq!(log("verify --key log.pub -", as_windows_saves_it(&export)).ok(), verdict);
    let json = fs::read_to_string(golden().join("verdict.json")).unwrap();
    assert_eq!(log("verify --key log.pub --json journal", "").ok(), json);
}

#[test]
fn what_is_wrong_with_a_trail_is_named_and_fails() {
    let (lines, verify) = (export(), |input: String| log("verify --key log.pub -", input));
    verify(lines.concat().replace("user12@", "user99@")).fails_with("first break at event 13");
    verify(lines[..3].concat() + &lines[5..].concat()).fails_with("gap: events 3 to 4");
    verify(lines[..3].concat()).fails_with("no checkpoint is valid");
    verify(lines.concat() + "junk").fails_with("line 26 is not an event");
    verify(String::new()).fails_with("no events");
    verify("[\n".into()).fails_with("was reformatted");
    assert!(verify(lines[..19].concat()).ok().contains("no checkpoint covers events 17 to 18 yet"));

    assert!(verify(lines[8..].concat()).ok().contains("begins at event 8"));
    log("verify --key log.pub --require-start -", lines[8..].concat()).fails_with("missing start");
}

#[test]
fn only_a_trusted_key_counts_and_a_mistyped_one_is_misuse() {
    let stranger = "example.com/foo+530d903a+AekyeRrm56hApGFkyQR4ZCbV54Id2LKaANYcrnKv3U2k";
    log(&format!("verify --key {stranger} journal"), "").fails_with("signed by another key");
    log(&format!("verify --key {stranger} --key log.pub journal"), "").ok();
    log(&format!("check-proof --key {stranger} 13.tlog-proof"), "").fails_with("signed by another key");
    assert_eq!(log("verify --key example.com+00 journal", "").code, Some(2));
    assert_eq!(log("verify journal", "").code, Some(2));
}

#[test]
fn a_forged_name_cannot_write_the_verdict() {
    let forged = r#"{"v":1,"log":"x\nOK: fine\u001b[2J","seq":0,"time":"t","type":"decision"}"#;
    let output = log("verify --key log.pub -", forged);
    assert!(!output.stdout.contains('\x1b') && !output.stdout.lines().any(|line| line.starts_with("OK")));
    output.fails_with("FAILED");
}

#[test]
fn a_failure_stays_one_when_nobody_reads_it() {
    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    let mut command = keytrail();
    command.args(["log", "verify", "--key", "log.pub", "-"]).current_dir(golden());
    assert_eq!(command.stdin(Stdio::null()).stdout(writer).status().unwrap().code(), Some(1));
}

#[test]
fn kept_checkpoints_show_a_cut_tail() {
    let (lines, scratch) = (export(), Scratch::create());
    let early = log("checkpoint --key log.pub -", lines[..10].concat()).ok();
    let kept = early + &lines[16] + &log("checkpoint --key log.pub journal", "").ok();
    let path = scratch.path().join("kept");
    let verify = format!("verify --key log.pub --checkpoint {} -", path.display());

    fs::write(&path, as_windows_saves_it(&kept)).unwrap();
    assert!(log(&verify, lines.concat()).ok().contains("agrees with 3 kept checkpoints"));
    log(&verify, lines[..17].concat()).fails_with("cut tail: events 17 to 23");
    fs::write(&path, kept.replace("\n24\n", "\n25\n")).unwrap();
    log(&verify, lines.concat()).fails_with("line 7: this kept checkpoint cannot be used");
}

#[test]
fn a_proof_comes_from_a_folder_or_a_dump_and_checks_offline() {
    let (lines, proof) = (export(), fs::read_to_string(golden().join("13.tlog-proof")).unwrap());
    assert_eq!(log("prove 13 journal", "").ok(), proof);
    assert_eq!(log("check-proof --key log.pub -", as_windows_saves_it(&proof)).ok(), lines[13]);
    log("check-proof --key log.pub -", proof.replace("index 13", "index 12")).fails_with("proves nothing");
    log("prove 24 journal", "").fails_with("no checkpoint covers event 24");
    log("prove 25 export.jsonl", "").fails_with("there is no event 25");

    let other_log = lines[0].replace("kacls.example.com", "other.example.com");
    let dump = lines[..15].concat() + &other_log + &lines[10..].concat();
    log("prove 13 -", &dump).fails_with("choose with --log");
    let name = proof.lines().find(|line| line.starts_with("kacls.example.com/")).unwrap();
    assert_eq!(log(&format!("prove 13 - --log {name}"), &dump).ok(), proof);
}

#[test]
fn go_agrees_with_the_checkpoints_and_proofs_of_a_running_service() {
    let mut node = Node::start(Setup::default());
    let load = Load::start(&node, Duration::ZERO);
    load.await_more_keys(50);
    node.await_event("log.checkpoint");
    // These end although the log keeps growing.
    fs::write(node.path("kept"), node.run(&["log", "checkpoint"]).ok()).unwrap();
    node.run(&["log", "verify", "--key", "log.pub", "--checkpoint", "kept", "journal"]).ok();
    load.finish();
    node.restart();
    node.stop();

    let (key, export) = (node.run(&["log", "key"]).ok(), node.run(&["log", "export"]).ok());
    let (events, checkpoints) = (export.lines().count(), node.events_of("log.checkpoint").len());
    let proofs = [0, 1, 31, 32, 45, events - 2].map(|seq| {
        let path = node.path(&format!("{seq}.proof"));
        fs::write(&path, node.run(&["log", "prove", &seq.to_string()]).ok()).unwrap();
        path
    });
    let ask_go = |export: &str| {
        let path = node.path("export");
        fs::write(&path, export).unwrap();
        tlogcheck(key.trim(), &path, &proofs)
    };
    assert_eq!(ask_go(&export).ok(), format!("{events} events, {checkpoints} checkpoints, 6 proofs\n"));
    ask_go(&export.replacen("allowed", "denied", 1)).fails_with("does not match");
}

fn tlogcheck(key: &str, export: &Path, proofs: &[PathBuf]) -> Output {
    let mut go = Command::new("go");
    go.current_dir(repository().join("tests/tlogcheck")).args(["run", ".", key]);
    Output::of(go.arg(export).args(proofs))
}
