//! A file system that really fills: a small tmpfs, in a mount namespace of the test's own.

use std::fs;
use std::io::{BufRead, BufReader};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};

use keytrail_testbed::Scratch;
use keytrail_tests::*;
use serde_json::json;

use crate::support::*;

const EVE: &str = "eve@example.com";

struct SmallDisk {
    /// The namespace lasts until its standard input closes.
    holder: Child,
    root: PathBuf,
    _mount_point: Scratch,
}

impl SmallDisk {
    fn mount() -> Self {
        let (mount_point, mut unshare) = (Scratch::create(), Command::new("unshare"));
        let script = r#"mount -t tmpfs -o size=4m none "$0" && echo mounted && read -r _"#;
        unshare.args(["--map-root-user", "--mount", "sh", "-c", script]).arg(mount_point.path());
        let mut holder = unshare.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let said = BufReader::new(holder.stdout.take().unwrap()).lines().next();
        assert!(said.is_some(), "this test needs unprivileged user namespaces");
        let root = format!("/proc/{}/root{}", holder.id(), mount_point.path().display()).into();
        Self { holder, root, _mount_point: mount_point }
    }

    /// Another program takes all that is free.
    fn fill(&self, name: &str) {
        let error = fs::write(self.root.join(name), vec![1; 4 << 20]).unwrap_err();
        assert_eq!(error.kind(), std::io::ErrorKind::StorageFull);
    }
}

impl Drop for SmallDisk {
    fn drop(&mut self) {
        let _ = self.holder.wait();
    }
}

#[test]
fn on_a_full_disk_requests_stop_and_orders_are_recorded() {
    let disk = SmallDisk::mount();
    let mut node = Node::start(sections(&format!("[journal]\ndir = {:?}", disk.root.join("journal"))));
    await_ready(&node);
    node.act_as_responder();
    disk.fill("first");
    let body = node.body(ANN, "writer", FILE, &json!({"key": DEK, "reason": "x".repeat(1024)}));
    let mut statuses = (0..500).map(|_| node.try_post("wrap", &body).unwrap().status);
    assert_eq!(statuses.find(|&status| status != 200), Some(503));
    let readiness = node.admin("/readyz");
    assert!(readiness.status == 503 && readiness.body.to_string().contains("is full"), "{readiness:?}");

    disk.fill("second");
    node.run(&["block", "--user", EVE]).ok();
    // One kind of order, however often it is given, leaves room for the others.
    let token = node.run(&["token", "attenuate", "--only", "block"]).ok();
    let (url, order) = (
        format!("http://{}/admin/v1/controls", node.admin_port),
        json!({"action": "block_user", "target": EVE}),
    );
    let block = || node.http.post(&url).bearer_auth(token.trim()).json(&order).send().unwrap().status();
    assert_eq!((0..1000).map(|_| block()).find(|&status| status != 200).unwrap(), 429);
    node.run(&["lockdown"]).ok();
    node.kill();
    node.launch();
    assert!(node.run(&["controls"]).ok().contains("lockdown"));
    assert!(node.run(&["lockdown", "--lift"]).stderr.contains("403"), "a responder may not lift it");
    let admin = node.run(&["token", "mint", "--role", "admin", "--subject", "ada"]).ok();
    Output::of(node.command(["lockdown", "--lift"]).env("KEYTRAIL_TOKEN", admin.trim())).ok();
    assert_eq!(node.wrap(ANN, FILE).status, 503);

    fs::remove_file(disk.root.join("first")).unwrap();
    await_ready(&node);
    node.wrap(ANN, FILE).field("wrapped_key");
    node.refused(&node.wrap(EVE, FILE), 403, "blocked");
    assert!(node.await_event("log.resumed")["refused"].as_u64() > Some(0));
    node.stop();
    Output::of(node.command(["log", "verify", "--key", "log.pub"]).arg(disk.root.join("journal"))).ok();
}
