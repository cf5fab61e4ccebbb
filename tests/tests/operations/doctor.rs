//! `keytrail doctor` on files, certificates, issuers and the way to a node.

use std::fs;
use std::net::TcpListener;

use jiff::fmt::rfc2822::DateTimePrinter;
use jiff::{SignedDuration, Timestamp};
use keytrail_standin::{App, IdentityProvider, Page, Site};
use keytrail_testbed::{Port, Postgres, Scratch};
use keytrail_tests::*;
use serde_json::{Value, json};

use crate::support::*;

const GOOGLE: &str = "https://client-side-encryption.google.com";
const DISCOVERY: &str = "/.well-known/openid-configuration";

fn prepared() -> Node {
    Node::prepare(Setup::default())
}

fn page(status: u16, body: impl ToString, headers: &[(&'static str, &str)]) -> Page {
    let mut page = Page::new(status, body);
    page.headers = headers.iter().map(|&(name, value)| (name, value.into())).collect();
    page
}

#[test]
fn before_the_first_start_it_passes_and_changes_nothing() {
    let node = prepared();
    let listing = || shell(&format!("find {} -printf '%p %C@\n' | sort", node.dir().display())).ok();
    let before = listing();
    doctor(&node, "")
        .passes()
        .says("ok configuration", &node.url)
        .says("ok keyring", "generation")
        .says("ok public keys", "operators.pub")
        .says("ok journal", "MiB free")
        .says("ok node", "not running")
        .says("warn url", "once a node is up")
        .says("warn configuration", "can speak for Google")
        .says("ok key set", App::Gmail.issuer())
        .says("ok key set", node.issuers.idp.site.url())
        .says("ok clock", "agrees")
        .says("ok permissions", "");
    assert_eq!(listing(), before);
}

#[test]
fn a_running_node_is_reached_and_records_nothing_of_it() {
    let mut node = Node::start(Setup::default());
    await_ready(&node);
    doctor(&node, "").passes().says("ok node", "ready").says("ok url", &node.url).says("ok cors", GOOGLE);
    node.stop();
    assert_eq!((node.events_of("decision"), node.events_of("requests.summarised")), (vec![], vec![]));
}

#[test]
fn offline_it_asks_nobody_and_json_says_the_same() {
    let node = prepared();
    let text = doctor(&node, "--offline");
    text.passes().says("skip url", "connection").says("skip key set", "6").says("skip clock", "");
    assert_eq!(
        node.issuers.idp.site.hits(DISCOVERY) + node.issuers.google.site.hits(&App::Drive.key_set_path()),
        0
    );
    let json = node.run(&["doctor", "--offline", "--json"]).ok();
    let lines: Vec<Value> = json.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert_eq!(lines.len(), text.0.stdout.lines().count());
    assert!(lines.iter().all(|line| line["mend"].is_string() == (line["result"] == "warn")), "{json}");
}

#[test]
fn mistakes_in_the_configuration_and_the_policy_are_named() {
    let node = prepared();
    fs::write(node.path("good"), "allow if true;").unwrap();
    fs::write(node.path("bad"), "allow if").unwrap();
    for (setup, head, words) in [
        (top("polisy = 'good'"), "FAIL configuration", "did you mean `policy`"),
        (sections("[limits]\nconnections = 0"), "FAIL configuration", "limit of 0"),
        (top("policy =\u{a0}'good'"), "FAIL configuration", "no-break"),
        (top("policy = “good”"), "FAIL configuration", "curly quotes"),
        (top("policy = 'good'"), "ok policy", "good loads"),
        (top("policy = 'bad'"), "FAIL policy", "policy check"),
        (top("policy = \"\\u001b[2J\""), "FAIL policy", "\\u{1b}[2J"),
        (top("cors_origins = ['https://example.com']"), "FAIL cors", GOOGLE),
        (sections("[outbound]\nca = 'good'"), "FAIL outbound", "holds no certificate"),
    ] {
        node.configure(setup);
        doctor(&node, "--offline").says(head, words);
    }
    fs::write(node.path("keytrail.toml"), "listen = '127.0.0.1:1'").unwrap();
    doctor(&node, "--offline").says("FAIL configuration", "no `url`");
    fs::write(node.path("keytrail.toml"), "url = 'https://example.com'\nadmin_listen = '0.0.0.0:1'").unwrap();
    doctor(&node, "--offline").passes().says("warn listeners", "takes no token");
}

#[test]
fn keys_that_are_wrong_stale_or_exposed_are_found() {
    let (node, other) = (prepared(), prepared());
    for (name, loose, sound, head, words) in [
        ("keys/root.key", 0o644, 0o600, "FAIL permissions", "chmod o-rwx keys/root.key"),
        ("keys/keyring.json", 0o644, 0o600, "warn permissions", "can read keys/keyring.json"),
        ("keytrail.toml", 0o666, 0o644, "FAIL permissions", "can change keytrail.toml"),
        ("keys", 0o777, 0o700, "FAIL permissions", "replace the files in keys"),
    ] {
        chmod(node.path(name), loose);
        doctor(&node, "--offline").says(head, words);
        chmod(node.path(name), sound);
    }
    for (name, head, words) in [
        ("log.pub", "warn public keys", "lacks a key"),
        ("operators.pub", "warn public keys", "does not list"),
        ("keys/root.key", "FAIL keyring", "wrong root key"),
    ] {
        fs::copy(other.path(name), node.path(name)).unwrap();
        doctor(&node, "--offline").says(head, words);
    }
}

#[test]
fn a_journal_needs_a_folder_with_room() {
    let node = prepared();
    doctor(&node, "--offline --min-free 999999999999").says("FAIL journal", "Make room");
    node.configure(sections("[journal]\ndir = '/dev/shm/keytrail-never-made'"));
    doctor(&node, "--offline --min-free 0").passes().says("warn journal", "tmpfs");
    node.configure(sections("[journal]\ndir = 'log.pub/journal'"));
    doctor(&node, "--offline").says("FAIL journal", "log.pub is not a folder");
}

#[test]
fn a_certificate_is_checked_for_its_dates_name_key_and_issuer() {
    let mut node = Node::prepare(Setup { tls: true, ..Setup::default() });
    for (name, days, head, words) in [
        ("127.0.0.1", [-90, -2], "FAIL certificate", "expired at"),
        ("127.0.0.1", [2, 90], "FAIL certificate", "not valid until"),
        ("127.0.0.1", [-80, 10], "warn certificate", "expires soon"),
        ("127.0.0.1", [-1, 6], "ok certificate", "valid until"),
        ("other.example.com", [-1, 90], "FAIL certificate", "does not name 127.0.0.1"),
        ("127.0.0.1", [-1, 20_000], "warn certificate", "do not vouch"),
    ] {
        certify(node.dir(), name, days);
        doctor(&node, "--offline").says(head, words);
    }
    node.env.push(("SSL_CERT_FILE".into(), "tls.crt".into()));
    doctor(&node, "--offline")
        .passes()
        .says("ok certificate", "names 127.0.0.1")
        .says("ok certificate", "root");

    let key = fs::read(node.path("tls.key")).unwrap();
    certify(node.dir(), "127.0.0.1", [-1, 90]);
    fs::write(node.path("tls.key"), key).unwrap();
    doctor(&node, "--offline").says("FAIL certificate", "does not belong");
}

#[test]
fn a_taken_port_and_a_node_that_is_not_ready_are_found() {
    let mut node = prepared();
    let squatter = TcpListener::bind(node.port.to_string()).unwrap();
    // A silent listener under `url` would only make the doctor wait.
    let url = std::mem::replace(&mut node.url, format!("http://{}/v1", node.admin_port));
    node.configure(Setup::default());
    doctor(&node, "").says("FAIL node", "change `listen`");
    drop(squatter);

    node.url = url;
    node.configure(Setup { idp: "jwks = 'missing.json'", ..Setup::default() });
    node.launch();
    doctor(&node, "").says("FAIL node", "no IdP's key set").says("FAIL key set", "missing.json");
}

#[test]
fn a_url_that_does_not_lead_to_the_node_is_explained() {
    let (mut node, front, closed) = (Node::start(Setup::default()), Site::start().unwrap(), Port::reserve());
    front.put("/moved/unwrap", Page::new(301, ""));
    // As a proxy that passes requests on, and answers preflights itself.
    front.put("/v1/unwrap", page(405, json!({"code": 405}), &[("x-request-id", "1")]));
    for (url, head, words) in [
        (format!("{}/v2", node.origin()), "FAIL url", "another path"),
        (format!("http://{closed}/v1"), "FAIL url", "cannot be reached"),
        (format!("{}/moved", front.url()), "FAIL url", "no redirect"),
        (format!("{}/shop", front.url()), "FAIL url", "Something else"),
        (format!("{}/v1", front.url()), "FAIL cors", "preflight"),
    ] {
        node.url = url;
        node.configure(Setup::default());
        doctor(&node, "").says(head, words);
    }
}

#[test]
fn each_key_set_and_discovery_document_is_judged_by_itself() {
    let node = prepared();
    let (google, idp) = (&node.issuers.google.site, &node.issuers.idp.site);
    google.put(&App::Meet.key_set_path(), Page::new(403, ""));
    google.put(&App::Gmail.key_set_path(), Page::new(200, json!({"keys": []})));
    idp.put(DISCOVERY, Page::new(200, json!({"issuer": "https://other.example.com", "jwks_uri": idp.url()})));
    doctor(&node, "")
        .says("ok key set", App::Drive.issuer())
        .says("FAIL key set", "meet@system.gserviceaccount.com: it answered 403")
        .says("FAIL key set", "no key that can check")
        .says("FAIL key set", "other.example.com");

    let private = secure_site(node.dir(), "127.0.0.1");
    node.configure(Setup { idp: &format!("jwks = '{}/keys'", private.url()), ..Setup::default() });
    doctor(&node, "").says("FAIL key set", "set `ca` under [outbound]");
}

#[test]
fn a_wrong_clock_is_found_and_an_old_cached_answer_is_not_one() {
    let node = prepared();
    let set = json!({"keys": [node.issuers.google.key.jwk()]});
    for (hours, age, head, words) in [
        (1, "0", "FAIL clock", "behind"),
        (-1, "0", "FAIL clock", "ahead of"),
        (-1, "7200", "ok clock", "with"),
    ] {
        let date = Timestamp::now() + SignedDuration::from_hours(hours);
        let date = DateTimePrinter::new().timestamp_to_rfc9110_string(&date).unwrap();
        let site = &node.issuers.google.site;
        site.put(&App::Drive.key_set_path(), page(200, &set, &[("date", &date), ("age", age)]));
        doctor(&node, "").says(head, &format!("{words} {}", site.url()));
    }
}

#[test]
fn the_cse_configuration_must_agree_with_the_idps() {
    let (node, site, stranger) =
        (prepared(), Site::start().unwrap(), IdentityProvider::start(spare_key(1)).unwrap());
    let (own, cors) =
        (format!("{}{DISCOVERY}", node.issuers.idp.site.url()), [("access-control-allow-origin", "*")]);
    let good = json!({"name": "Example", "client_id": IdentityProvider::AUDIENCE, "discovery_uri": own});
    let with = |changes| page(200, changed(good.clone(), &changes), &cors);
    for (page, result, words) in [
        (with(json!({})), "ok", "accepted"),
        (with(json!({"discovery_uri": format!("{own}?appid=1")})), "ok", "accepted"),
        (Page::new(200, &good), "FAIL", "Access-Control-Allow-Origin"),
        (Page::new(404, ""), "FAIL", "answered 404"),
        (with(json!({"client_id": null})), "FAIL", "not such a file"),
        (with(json!({"client_id": "new"})), "FAIL", "the web apps the client id \"new\""),
        (with(json!({"applications": {"drivefs": {"client_id": "desktop"}}})), "FAIL", "gives drivefs"),
        (with(json!({"discovery_uri": site.url()})), "FAIL", "named no issuer"),
        (
            with(json!({"discovery_uri": format!("{}{DISCOVERY}", stranger.site.url())})),
            "FAIL",
            "not trusted",
        ),
    ] {
        site.put("/cse", page);
        doctor(&node, &format!("--cse-configuration {}/cse", site.url()))
            .says(&format!("{result} cse-configuration"), words);
    }
    fs::write(node.path("cse.json"), format!("\u{feff}{good}\r\n")).unwrap();
    doctor(&node, "--offline --cse-configuration cse.json").says("ok cse-configuration", "cse.json");
}

#[test]
fn an_auditors_host_needs_no_url_and_no_keyring() {
    let (node, host, database) = (prepared(), Scratch::create(), Port::reserve());
    let examine = |text: &str| {
        fs::write(host.path().join("keytrail.toml"), text).unwrap();
        Diagnosis::of(keytrail().arg("doctor").current_dir(host.path()))
    };
    examine("[auditor]\nlisten = '0.0.0.0:8080'\ndatabase = { env = 'KEYTRAIL_UNSET' }")
        .says("FAIL public keys", "keytrail log key")
        .says("FAIL auditor", "no trail to read")
        .says("FAIL auditor", "in the clear")
        .says("FAIL database", "KEYTRAIL_UNSET");

    for name in ["log.pub", "operators.pub"] {
        fs::copy(node.path(name), host.path().join(name)).unwrap();
    }
    fs::create_dir(host.path().join("journal")).unwrap();
    let text = format!("[auditor]\ndatabase = 'postgres://audit:swordfish@{database}/trail'");
    examine(&text).says("FAIL database", "Connection refused").keeps_secret("swordfish");
    let url = Postgres::shared().fresh_database();
    examine(&format!("[auditor]\ndatabase = '{url}'"))
        .passes()
        .says("ok configuration", "auditor's host")
        .says("ok database", "takes connections");
    assert!(!host.path().join("auditor").exists());
    assert_eq!(Postgres::shared().run(&url, "SELECT COUNT(*) FROM pg_stat_user_tables"), "0");
}

#[test]
fn what_would_stop_the_start_in_the_journals_folder_is_found() {
    const SEGMENT: &str = "journal/00000000000000000000.log";
    let mut node = Node::start(Setup::default());
    let early = [SEGMENT, "keys/keyring.json"].map(|name| fs::read(node.path(name)).unwrap());
    node.run(&["keys", "rotate", "--now"]).ok();
    node.stop();
    let edited = fs::read_to_string(node.path(SEGMENT)).unwrap().replace("staged", "stager");
    for (name, bytes, words) in [
        ("keys/keyring.json", &early[1][..], "lacks the wrapping keys"),
        ("journal/state.json", b"junk", "is damaged"),
        (SEGMENT, edited.as_bytes(), "not as they were written"),
        (SEGMENT, &early[0], "are gone"),
    ] {
        doctor(&node, "--offline").passes();
        let sound = fs::read(node.path(name)).unwrap();
        fs::write(node.path(name), bytes).unwrap();
        doctor(&node, "--offline").says("FAIL journal", words);
        fs::write(node.path(name), sound).unwrap();
    }
}
