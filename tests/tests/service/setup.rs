//! `init`, and what a wrong configuration is told.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use keytrail_testbed::Scratch;
use keytrail_tests::*;

use crate::support::*;

#[test]
fn init_makes_private_keys_says_what_to_back_up_and_never_overwrites() {
    let scratch = Scratch::create();
    let command = |args: &str| Output::of(keytrail().args(args.split(' ')).current_dir(scratch.path()));
    let said = command("init new/place --url https://kacls.example.com/v1/").stderr;
    assert!(said.lines().any(|line| line == "  new/place/keys/root.key"), "{said}");
    for (name, mode) in [("keys", 0o700), ("keys/root.key", 0o600), ("keys/keyring.json", 0o600)] {
        assert_eq!(
            scratch.path().join("new/place").join(name).metadata().unwrap().permissions().mode() & 0o777,
            mode
        );
        assert!(said.contains(name));
    }
    let keys = || command("keys list --config new/place/keytrail.toml").ok();
    let before = keys();
    command("init new/place --url https://kacls.example.com/v1").fails_with("never overwrites");
    assert_eq!(keys(), before);
    assert_eq!(command("init other --url http://kacls.example.com").code, Some(2));

    // Every example in the file is a setting that exists.
    let file = scratch.path().join("new/place/keytrail.toml");
    let text = fs::read_to_string(&file).unwrap();
    let lines =
        text.lines().map(|line| line.strip_prefix('#').filter(|rest| !rest.starts_with(' ')).unwrap_or(line));
    fs::write(&file, lines.collect::<Vec<_>>().join("\n")).unwrap();
    assert_eq!(keys(), before);
}

#[test]
fn a_mistake_stops_the_start_and_is_named() {
    let node = Node::prepare(Setup::default());
    let good = fs::read_to_string(node.path("keytrail.toml")).unwrap();
    let exposed = good
        .replace(&format!("listen = \"{}", node.port), &format!("listen = \"0.0.0.0:{}", node.port.number()));
    for (text, words) in [
        (good.replace("audiences", "audience"), "unknown key `audience`; did you mean `audiences`?"),
        (format!("polcy = 'x'\n{good}"), "line 1: unknown key `polcy`; did you mean `policy`?"),
        (exposed, "keys would cross the network in the clear"),
        (format!("{good}jwks = 'http://login.example.com/keys'"), "must be https"),
        (format!("{good}guests = true"), "cannot have `admins`"),
        (format!("{good}[journal]\nretention = '30d'"), "needs [kafka]"),
        (format!("{good}[tls]\ncert = 'log.pub'\nkey = 'log.pub'"), "log.pub holds no private key"),
    ] {
        fs::write(node.path("keytrail.toml"), text).unwrap();
        run(&node, "serve").fails_with(words);
    }
    for misplaced in
        ["[keys]\nroot = 'hush-hush'", "[limits]\nconnections = 'hush-hush'", "[keys]\nroot = hush-hush"]
    {
        fs::write(node.path("keytrail.toml"), format!("{good}{misplaced}")).unwrap();
        let said = run(&node, "serve").stderr;
        assert!(said.contains(", line ") && !said.contains("hush"), "{said}");
    }
    assert!(!node.path("journal").exists());
}

#[test]
fn a_root_key_of_another_deployment_stops_the_start() {
    let (node, other) = (Node::prepare(Setup::default()), Node::prepare(Setup::default()));
    fs::copy(other.path("keys/root.key"), node.path("keys/root.key")).unwrap();
    run(&node, "serve").fails_with("this is the wrong root key");
}

#[test]
fn files_that_windows_saved_again_still_serve() {
    let mut node = Node::prepare(Setup { tls: true, top: "policy = 'policy.datalog'", ..Setup::default() });
    fs::write(node.path("policy.datalog"), "// Zoë's rule\nallow if true;\n").unwrap();
    for name in
        ["keytrail.toml", "policy.datalog", "tls.crt", "tls.key", "keys/root.key", "keys/keyring.json"]
    {
        let text =
            format!("\u{feff}\n{}\n\n", fs::read_to_string(node.path(name)).unwrap()).replace('\n', "\r\n");
        fs::write(node.path(name), text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>())
            .unwrap();
    }
    node.launch();
    node.wrap(ANN, FILE).field("wrapped_key");
}
