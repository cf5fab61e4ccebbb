//! Calls out through a corporate proxy. The names end in `.invalid`, so only the proxy can lead anywhere.

use std::io::{self, BufRead, BufReader, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::{fs, thread};

use keytrail_standin::{Page, Site};
use keytrail_testbed::Service;
use keytrail_tests::*;
use serde_json::json;

use crate::support::*;

const IDP: &str = "jwks = 'https://login.keytrail.invalid/keys'";
/// `staff:swordfish`
const CREDENTIALS: &str = "c3RhZmY6c3dvcmRmaXNo";

/// Demands a password, and joins every tunnel to one site on loopback.
struct Proxy {
    address: SocketAddr,
    requests: Arc<Mutex<Vec<String>>>,
    site: Site,
}

impl Proxy {
    /// The site has the IdP's keys, and a certificate that is left in the node's folder.
    fn start(node: &Node) -> Self {
        let site = secure_site(node.dir(), "login.keytrail.invalid");
        site.put("/keys", Page::new(200, json!({"keys": [node.issuers.idp.key.jwk()]})));
        let target: SocketAddr = site.url().trim_start_matches("https://").parse().unwrap();
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let proxy = Self { address: listener.local_addr().unwrap(), requests: Arc::default(), site };
        let requests = Arc::clone(&proxy.requests);
        thread::spawn(move || {
            for client in listener.incoming().flatten() {
                let requests = Arc::clone(&requests);
                thread::spawn(move || tunnel(client, target, &requests));
            }
        });
        proxy
    }

    fn url(&self, password: &str) -> String {
        format!("http://staff:{password}@{}", self.address)
    }

    fn was_asked_for(&self, host: &str) -> bool {
        self.requests.lock().unwrap().contains(&format!("CONNECT {host}:443 HTTP/1.1"))
    }
}

fn tunnel(mut client: TcpStream, target: SocketAddr, requests: &Mutex<Vec<String>>) -> io::Result<u64> {
    let mut from_client = BufReader::new(client.try_clone()?);
    let head: Vec<_> =
        (&mut from_client).lines().map_while(Result::ok).take_while(|it| !it.is_empty()).collect();
    requests.lock().unwrap().extend(head.first().cloned());
    if !head.iter().any(|line| line.ends_with(CREDENTIALS)) {
        return client.write_all(b"HTTP/1.1 407 Proxy Authentication Required\r\n\r\n").map(|()| 0);
    }
    let mut site = TcpStream::connect(target)?;
    let mut to_site = site.try_clone()?;
    client.write_all(b"HTTP/1.1 200 OK\r\n\r\n")?;
    thread::spawn(move || io::copy(&mut from_client, &mut to_site));
    io::copy(&mut site, &mut client)
}

fn behind_a_proxy() -> (Node, Proxy) {
    let mut node = Node::prepare(Setup::default());
    let proxy = Proxy::start(&node);
    node.env = vec![("HTTPS_PROXY".into(), proxy.url("swordfish")), ("NO_PROXY".into(), String::new())];
    (node, proxy)
}

#[test]
fn key_sets_come_through_the_environments_proxy_under_a_private_authority() {
    let (mut node, proxy) = behind_a_proxy();
    node.configure(Setup { idp: IDP, sections: "[outbound]\nca = 'tls.crt'", ..Setup::default() });
    node.launch();
    await_ready(&node);
    node.wrap(ANN, FILE).field("wrapped_key");
    assert!(proxy.was_asked_for("login.keytrail.invalid"));
    doctor(&node, "").passes().says("ok outbound", "loads");
}

#[test]
fn the_configured_proxy_wins_and_its_password_stays_out_of_every_message() {
    let (mut node, proxy) = behind_a_proxy();
    let sections = "[outbound]\nca = 'tls.crt'\nproxy = { file = 'proxy.url' }";
    node.configure(Setup { idp: IDP, sections, ..Setup::default() });
    fs::write(node.path("proxy.url"), proxy.url("marlin")).unwrap();
    node.launch();
    let event = node.await_event("dependency.failed").to_string();
    assert!(
        event.contains("proxy") && !event.contains("marlin") && !node.log().contains("marlin"),
        "{event}"
    );
    doctor(&node, "").says("FAIL key set", "proxy authorization").keeps_secret("marlin");
}

#[test]
fn alerts_leave_by_the_configured_proxy_too() {
    let mut node = Node::prepare(Setup::default());
    let proxy = Proxy::start(&node);
    proxy.site.put("/chat", Page::new(200, "ok"));
    node.configure(sections(&format!(
        "[outbound]\nca = 'tls.crt'\nproxy = '{}'\n[auditor]\nlisten = '127.0.0.1:0'\n\
         notify.chat = [{{ url = 'https://login.keytrail.invalid/chat', min_severity = 'low' }}]",
        proxy.url("swordfish")
    )));
    node.launch();
    await_ready(&node);
    node.run(&["keys", "rotate", "--now"]).ok();
    let mut auditor = keytrail();
    auditor.args(["auditor", "run", "--config"]).arg(node.path("keytrail.toml"));
    let _auditor = Service::start(&auditor, &node.path("auditor.log"));
    eventually("the alert", || (proxy.site.hits("/chat") > 0).then_some(()));
}

#[test]
fn the_doctor_looks_for_each_domains_file_by_the_same_way() {
    let (node, proxy) = behind_a_proxy();
    node.configure(top("owner_domains = ['keytrail.invalid']"));
    doctor(&node, "")
        .passes()
        .says("warn cse-configuration", "cse.keytrail.invalid/.well-known/cse-configuration");
    assert!(proxy.was_asked_for("cse.keytrail.invalid"));
}
