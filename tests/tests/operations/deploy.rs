//! The files in deploy/. They name Google's real key sets, so they are loaded and never served.

use std::fs;
use std::path::Path;

use keytrail_testbed::Scratch;
use keytrail_tests::*;

use crate::support::*;

/// Loads a shipped configuration with `root` in place of `/`, where it would be installed.
fn examine(root: &Path, shipped_as: &str, installed_as: &str) -> Diagnosis {
    let moved =
        |text: String, top| text.replace(&format!("\"/{top}/"), &format!("\"{}/{top}/", root.display()));
    let path = root.join(installed_as);
    fs::create_dir_all(path.parent().unwrap()).unwrap();
    fs::write(&path, ["etc", "var"].into_iter().fold(shipped(shipped_as), moved)).unwrap();
    Diagnosis::of(keytrail().args(["doctor", "--offline", "--config"]).arg(path))
}

/// What `deploy/compose/prepare` makes, in `state`, and a Kafka password among its secrets.
fn prepared() -> Scratch {
    let root = Scratch::create();
    let state = root.path().join("state").display().to_string();
    shell(&format!("deploy/compose/prepare {state}; umask 077; echo x >{state}/secrets/kafka.password")).ok();
    shell(&format!("deploy/compose/prepare {state}")).fails_with("only copy");
    root
}

/// Fills the folders under /etc/keytrail that `manifest` mounts, and no others.
fn mount(root: &Path, manifest: &str, tls: &str) {
    let mut script = format!("cd {}; rm -rf etc; mkdir -p etc/keytrail", root.display());
    for (from, to) in
        [("keys", "keys"), ("keys", "root"), ("public", "public"), (tls, "tls"), ("secrets", "secrets")]
    {
        if manifest.contains(&format!("/etc/keytrail/{to}")) {
            script += &format!("; cp -a state/{from} etc/keytrail/{to}");
        }
    }
    shell(&script).ok();
}

#[test]
fn the_containers_configurations_load_from_what_is_mounted() {
    let (root, compose) = (prepared(), shipped("deploy/compose/compose.yaml"));
    let (nodes, auditor) = compose.split_once("\n  auditor:\n").unwrap();
    let pods = ["node", "auditor"].map(|role| shipped(&format!("deploy/kubernetes/{role}/statefulset.yaml")));
    for (folder, manifest, tls, words) in [
        ("compose/node", nodes, "node-tls", "a node of"),
        ("compose/auditor", auditor, "auditor-tls", "auditor's host"),
        ("kubernetes/node", &pods[0], "node-tls", "a node of"),
        ("kubernetes/auditor", &pods[1], "auditor-tls", "auditor's host"),
    ] {
        mount(root.path(), manifest, tls);
        examine(root.path(), &format!("deploy/{folder}/keytrail.toml"), "etc/keytrail/config/keytrail.toml")
            .passes()
            .says("ok configuration", words)
            .says("ok certificate", "valid until")
            .says("skip kafka", "settings load");
    }
}

#[test]
fn the_units_configurations_load() {
    let root = prepared();
    let copy = "mkdir etc; cp -a state/secrets etc/keytrail; cp -a state/secrets etc/keytrail-auditor
        cp -a state/keys state/public/* state/node-tls/* etc/keytrail; cp state/public/* etc/keytrail-auditor";
    shell(&format!("cd {}; {copy}", root.path().display())).ok();
    examine(root.path(), "deploy/systemd/node.toml", "etc/keytrail/keytrail.toml").passes();
    examine(root.path(), "deploy/systemd/auditor.toml", "etc/keytrail-auditor/keytrail.toml").passes();
}

#[test]
fn systemd_accepts_the_units_and_finds_them_confined() {
    let scratch = Scratch::create();
    for name in ["keytrail.service", "keytrail-auditor.service"] {
        let (path, unit) = (scratch.path().join(name), shipped(&format!("deploy/systemd/{name}")));
        fs::write(&path, unit.replace("/usr/bin/keytrail", binary().to_str().unwrap())).unwrap();
        // A misspelt key is only a warning to it.
        let said = shell(&format!("systemd-analyze verify --man=no {} 2>&1", path.display())).ok();
        assert!(!said.contains(name), "{said}");
        shell(&format!("systemd-analyze security --offline=true --threshold=20 {}", path.display())).ok();
    }
}

#[test]
fn the_container_files_fit_their_schemas() {
    shell("hadolint deploy/docker/Dockerfile").ok();
    shell("check-jsonschema --builtin-schema vendor.compose-spec deploy/compose/compose.yaml").ok();
    let said =
        shell("kubernetes-validate --strict deploy/kubernetes/*/{namespace,network,statefulset}.yaml").ok();
    assert!(said.lines().count() >= 9 && said.lines().all(|line| line.contains("passed")), "{said}");
    for file in [
        "compose/compose.yaml",
        "kubernetes/node/kustomization.yaml",
        "kubernetes/auditor/kustomization.yaml",
    ] {
        assert!(
            shipped(&format!("deploy/{file}")).contains(env!("CARGO_PKG_VERSION")),
            "{file} has an old tag"
        );
    }
}
