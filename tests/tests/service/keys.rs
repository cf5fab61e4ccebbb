//! The keyring's life, with the service running.

use std::fs;
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering};

use keytrail_tests::*;
use rustix::process::Signal;
use serde_json::{Value, json};

use crate::support::*;

fn actions(node: &Node) -> Vec<Value> {
    node.events_of("keys.changed").iter().map(|event| event["action"].clone()).collect()
}

fn copy_keyring(from: &Node, to: &Node) {
    fs::copy(from.path("keys/keyring.json"), to.path("keys/keyring.json")).unwrap();
    let generation = from.metric("keytrail_keyring_generation");
    eventually("the keyring", || (to.metric("keytrail_keyring_generation") == generation).then_some(()));
}

fn with_root(node: &Node, root: &str) {
    node.configure(Setup { sections: &format!("[keys]\nroot = {root}"), ..Setup::default() });
}

#[test]
fn a_wrap_straight_after_a_rotation_is_under_the_new_key() {
    let node = plain();
    let (old_blob, old_key) = (node.wrap(ANN, FILE).field("wrapped_key"), active_key(&node, "wrapping"));
    run(&node, "keys rotate --now").ok();
    let wrapped = node.wrap(ANN, FILE);
    assert!(
        node.decision(&wrapped)["key_id"] == *active_key(&node, "wrapping")
            && active_key(&node, "wrapping") != old_key
    );
    assert_eq!(node.unwrap(ANN, FILE, &old_blob).field("key"), DEK);
    assert_eq!(actions(&node), ["staged", "activated"]);
}

#[test]
fn a_staged_rotation_fails_no_request_on_replicas_that_lag() {
    let first = plain();
    let mut second = first.replica(Setup::default());
    second.launch();
    let (second, done) = (&second, AtomicBool::new(false));
    let cross = || {
        for (wrapper, opener) in [(&first, second), (second, &first)] {
            assert_eq!(
                opener.unwrap(ANN, FILE, &wrapper.wrap(ANN, FILE).field("wrapped_key")).field("key"),
                DEK
            );
        }
    };
    std::thread::scope(|scope| {
        let rotation = scope.spawn(|| {
            for step in ["keys rotate", "keys activate"] {
                run(&first, step).ok();
                cross();
                copy_keyring(&first, second);
            }
        });
        while !done.swap(rotation.is_finished(), Ordering::Relaxed) {
            cross();
        }
    });
    assert_eq!(second.decision(&second.wrap(ANN, FILE))["key_id"], *active_key(&first, "wrapping"));
    assert_eq!(actions(second), ["staged", "activated"]);
}

#[test]
fn a_key_is_destroyed_only_when_disabled_waited_for_and_named_twice() {
    let mut node = plain();
    let (blob, id) = (node.wrap(ANN, FILE).field("wrapped_key"), active_key(&node, "wrapping"));
    let destroy = &format!("keys destroy {id} --confirm {id}");
    run(&node, &format!("keys disable {id}")).fails_with("is active");
    run(&node, "keys rotate --now").ok();
    run(&node, destroy).fails_with("only a disabled key");
    run(&node, &format!("keys disable {id}")).ok();
    node.refused(&node.unwrap(ANN, FILE, &blob), 403, "key_disabled");
    run(&node, destroy).fails_with("can be destroyed from");
    run(&node, &format!("keys enable {id}")).ok();
    assert_eq!(node.unwrap(ANN, FILE, &blob).field("key"), DEK);

    // What is done while the service is down is recorded when it starts, and once.
    node.stop();
    node.configure(Setup { sections: "[keys]\ndestroy_after = '0s'", ..Setup::default() });
    run(&node, &format!("keys disable {id}")).ok();
    run(&node, &format!("keys destroy {id}")).fails_with("nothing was destroyed");
    run(&node, destroy).ok();
    run(&node, &format!("keys enable {id}")).fails_with("is destroyed");
    node.launch();
    node.kill();
    node.launch();
    node.refused(&node.unwrap(ANN, FILE, &blob), 403, "key_disabled");
    assert_eq!(actions(&node), ["staged", "activated", "disabled", "enabled", "disabled", "destroyed"]);
}

#[test]
fn a_running_service_keeps_its_keys_when_the_file_is_rolled_back_or_ruined() {
    let mut node = plain();
    let before = fs::read(node.path("keys/keyring.json")).unwrap();
    run(&node, "keys rotate --now").ok();
    let blob = node.wrap(ANN, FILE).field("wrapped_key");
    for (count, (content, words)) in
        [(&before[..], "older than"), (&before[..99], "damaged")].into_iter().enumerate()
    {
        fs::write(node.path("keys/keyring.json"), content).unwrap();
        let rejected = eventually("the rejection", || node.events_of("config.rejected").get(count).cloned());
        assert!(rejected["detail"].to_string().contains(words), "{rejected}");
        assert_eq!(node.unwrap(ANN, FILE, &blob).field("key"), DEK);
    }

    // A copy that was rotated elsewhere is as far on, and still lacks this node's key.
    node.kill();
    fs::write(node.path("keys/keyring.json"), before).unwrap();
    run(&node, "keys rotate --now").ok();
    run(&node, "serve").fails_with("--accept-lost-keys");
    let mut files = fs::read_dir(node.path("keys")).unwrap().map(|entry| entry.unwrap().path());
    fs::rename(
        files.find(|path| path.to_string_lossy().contains("rescued")).unwrap(),
        node.path("keys/keyring.json"),
    )
    .unwrap();
    node.launch();
    assert_eq!(node.unwrap(ANN, FILE, &blob).field("key"), DEK);
}

#[test]
fn the_keyring_in_use_is_saved_even_if_its_folder_is_gone() {
    let mut node = plain();
    let blob = node.wrap(ANN, FILE).field("wrapped_key");
    let root = fs::read(node.path("keys/root.key")).unwrap();
    fs::remove_file(node.path("keys/root.key")).unwrap();
    assert!(node.await_event("config.rejected")["detail"].to_string().contains("root.key"));
    fs::remove_dir_all(node.path("keys")).unwrap();
    let is_rescue =
        |entry: &fs::DirEntry| entry.path().to_string_lossy().contains("journal/keyring.rescued-");
    let rescued =
        eventually("the rescue", || fs::read_dir(node.path("journal")).unwrap().flatten().find(is_rescue));
    node.stop();

    // On a host with no configuration.
    fs::write(node.path("safe.key"), root).unwrap();
    let drill = format!("keys check-backup {} --root safe.key --config none", rescued.path().display());
    assert!(run(&node, &format!("{drill} --wrapped-key {blob}")).ok().contains(FILE));
}

#[test]
fn an_old_backup_does_not_quietly_bring_back_a_key_that_was_disabled() {
    let mut node = plain();
    let (stolen, token) = (active_key(&node, "operator"), mint(&node, "admin", BOB));
    let advice = run(&node, "keys rotate --now --purpose operator").stderr;
    assert!(advice.contains(&format!("keytrail keys disable {stolen}")), "{advice}");
    run(&node, "keys backup old.json").ok();
    run(&node, &format!("keys disable {stolen}")).ok();
    node.stop();

    // Also if it is too old to open the journal.
    let other = &mut node.replica(Setup::default());
    run(other, "keys rotate --now").ok();
    run(other, "keys rotate --now --purpose checkpoint").ok();
    other.launch();
    other.stop();
    fs::copy(node.path("old.json"), other.path("keys/keyring.json")).unwrap();
    run(other, "serve").fails_with(&format!("would not open. It also accepts the keys {stolen}"));

    fs::copy(node.path("old.json"), node.path("keys/keyring.json")).unwrap();
    run(&node, "serve").fails_with(&format!("accepts the keys {stolen}"));
    run(&node, &format!("keys disable {stolen}")).ok();
    node.launch();
    as_operator(&node, &token, "controls").fails_with("signing key is disabled");
    node.stop();
    run(&node, &format!("keys enable {stolen}")).ok();
    node.launch();
    as_operator(&node, &token, "controls").ok();
}

#[test]
fn a_backup_is_checked_by_opening_blobs_and_restores_a_lost_keyring() {
    let mut node = plain();
    run(&node, "keys backup old.json").ok();
    run(&node, "keys backup old.json").fails_with("exists");
    assert!(run(&node, "keys check-backup old.json").ok().contains("opens a blob"));
    run(&node, "keys rotate --now").ok();
    let blob = node.wrap(ANN, FILE).field("wrapped_key");
    run(&node, "keys check-backup old.json").fails_with("is MISSING");
    run(&node, "keys backup new.json").ok();

    node.stop();
    fs::remove_file(node.path("keys/keyring.json")).unwrap();
    run(&node, "serve").fails_with("restore it from a backup");
    run(&node, &format!("keys check-backup old.json --wrapped-key {blob}")).fails_with("does not open");
    let drill =
        run(&node, &format!("keys check-backup new.json --root keys/root.key --wrapped-key {blob}")).ok();
    assert!(drill.contains(FILE) && !drill.contains(DEK));
    fs::copy(node.path("new.json"), node.path("keys/keyring.json")).unwrap();
    node.launch();
    assert_eq!(node.unwrap(ANN, FILE, &blob).field("key"), DEK);
}

#[test]
fn the_root_key_moves_through_every_provider_and_the_wrong_one_stops_the_start() {
    let mut node = Node::prepare(Setup::default());
    fs::create_dir(node.path("tokens")).unwrap();
    fs::write(
        node.path("softhsm.conf"),
        format!("directories.tokendir = {}\n", node.path("tokens").display()),
    )
    .unwrap();
    fs::write(node.path("passphrase"), "correct horse battery staple\n").unwrap();
    let softhsm = node.path("softhsm.conf").display().to_string();
    node.env = [("SOFTHSM2_CONF", softhsm), ("ROOT", b64([9; 32])), ("PIN", "123456".into())]
        .map(|(name, value)| (name.into(), value))
        .into();
    let hsm_tool = |program, args: &str| {
        Output::of(Command::new(program).args(args.split(' ')).envs(node.env.clone()).current_dir(node.dir()))
    };
    hsm_tool("softhsm2-util", "--init-token --free --label keytrail --pin 123456 --so-pin 654321").ok();
    let module = "/usr/lib/softhsm/libsofthsm2.so";
    let in_hsm = format!(
        "{{ pkcs11 = {{ module = '{module}', token = 'keytrail', key = 'root', pin = {{ env = 'PIN' }} }} }}"
    );
    node.launch();
    let blob = node.wrap(ANN, FILE).field("wrapped_key");

    let mut previous = "{ file = 'keys/root.key' }";
    for root in [
        "{ file = 'keys/root-2.key' }",
        "{ env = 'ROOT' }",
        "{ passphrase = { file = 'passphrase' } }",
        &in_hsm,
    ] {
        node.run(&["keys", "change-root", "--to", root]).ok();
        run(&node, "keys change-root --finish").fails_with("does not name the new root key yet");
        with_root(&node, root);
        node.signal(Signal::HUP);
        assert!(run(&node, "keys change-root --finish").stderr.contains("The running service has recorded"));
        node.stop();
        with_root(&node, previous);
        run(&node, "serve").fails_with("wrong root key");
        with_root(&node, root);
        node.launch();
        assert_eq!(node.unwrap(ANN, FILE, &blob).field("key"), DEK);
        previous = root;
    }
    assert_eq!(actions(&node), ["root_added", "root_replaced"].repeat(4));
    run(&node, "keys rotate --now").ok();

    let mut listing = Command::new("pkcs11-tool");
    listing
        .args(["--module", module, "--token-label", "keytrail", "--pin", "123456", "--list-objects"])
        .envs(node.env.clone());
    assert!(Output::of(&mut listing).ok().contains("always sensitive, never extractable"));
    node.env[2].1 = "000000".into();
    run(&node, "keys list").fails_with("the PIN is wrong");
}

#[test]
fn signing_keys_are_replaced_and_what_they_signed_still_counts_until_they_are_disabled() {
    let mut node = plain();
    let old = ["checkpoint", "token", "operator"].map(|purpose| active_key(&node, purpose));
    let (operator, body) =
        (mint(&node, "admin", BOB), wrap_body(&node, json!({}), json!({"delegated_to": BOB})));
    let delegated = changed(
        body.clone(),
        &json!({"authentication": node.post("delegate", &body).field("delegated_authentication")}),
    );
    node.await_event("log.checkpoint");
    for purpose in ["checkpoint", "token", "operator", "control"] {
        run(&node, &format!("keys rotate --now --purpose {purpose}")).ok();
    }
    assert_eq!(
        (node.post("wrap", &delegated).status, node.get("certs").body["keys"].as_array().unwrap().len()),
        (200, 2)
    );
    as_operator(&node, &operator, "controls").ok();

    old.iter().for_each(|id| drop(run(&node, &format!("keys disable {id}")).ok()));
    node.refused(&node.post("wrap", &delegated), 401, "unknown_signing_key");
    as_operator(&node, &operator, "controls").fails_with("signing key is disabled");
    as_operator(&node, &mint(&node, "admin", BOB), "controls").ok();

    // The checkpoint key changes once more while the service is down, so the start meets the old one's signature.
    node.stop();
    run(&node, "keys rotate --now --purpose checkpoint").ok();
    node.launch();
    node.stop();
    run(&node, "log verify --key log.pub journal").ok();
    let keys = run(&node, "log key").ok();
    for needed in keys.lines() {
        fs::write(node.path("others.pub"), keys.replace(needed, "")).unwrap();
        run(&node, "log verify --key others.pub journal").fails_with("another key");
    }
    assert_eq!(keys.lines().count(), 3);

    // A disabled key that is taken out by hand stays out.
    let (stolen, rest) = keys.split_once('\n').unwrap();
    fs::write(node.path("log.pub"), rest).unwrap();
    run(&node, "keys rotate").ok();
    assert!(!run(&node, "log key").ok().contains(stolen));
}

#[test]
fn a_change_to_an_older_keyring_is_not_called_recorded() {
    let node = plain();
    let first_key = active_key(&node, "wrapping");
    assert!(run(&node, "keys rotate --now").stderr.contains("has recorded the change"));
    let older = fs::read(node.path("keys/keyring.json")).unwrap();
    run(&node, "keys rotate --now").ok();
    fs::write(node.path("keys/keyring.json"), older).unwrap();
    let said = run(&node, &format!("keys disable {first_key}")).stderr;
    assert!(said.contains("not in force") && !said.contains("has recorded"), "{said}");
}
