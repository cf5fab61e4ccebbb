//! The listener: TLS, cookies, requests from other sites, probes, and what pages say when things are wrong.

use jiff::{SignedDuration, Timestamp};
use keytrail_event::{Decision, Operation};
use keytrail_testbed::{Port, Postgres, SignedLog};
use keytrail_tests::{ANN, FILE, Node, Reply, Setup, eventually, write_certificate};

use crate::rig::{Rig, TRUSTED, place, text};

#[test]
fn other_sites_can_neither_send_a_form_nor_start_an_export() {
    let rig = Rig::start();
    let session = rig.session(&rig.token);
    assert!(
        session.set_cookie.contains("; HttpOnly; SameSite=Lax")
            && !session.set_cookie.contains(&rig.token[..40])
    );
    let (key, others_key) = (session.form_key(), rig.session(&rig.token).form_key());
    let block =
        |key: &str| rig.post_form("/controls", &[("action", "block_user"), ("user", ANN), ("form_key", key)]);
    for request in [
        block(""),
        block(&others_key),
        block(&key).header("sec-fetch-site", "same-site"),
        block(&key).header("origin", "https://example.com"),
        block(&key).header("origin", "null"),
        rig.post_form("/sign-in", &[("token", &rig.token)]).header("sec-fetch-site", "cross-site"),
        rig.get("/search.csv").header("sec-fetch-site", "cross-site"),
    ] {
        assert_eq!(session.send(request).status, 403);
    }
    assert_eq!(session.get("/api/v1/events").status, 401);
    rig.node.wrap(ANN, FILE).field("wrapped_key");
    assert_eq!(session.send(block(&key).header("origin", &rig.url)).status, 303);
    let too_large = session.send(rig.post_form("/controls", &[("reason", &"x".repeat(33_000))]));
    assert_eq!((too_large.status, too_large.header("connection")), (413, Some("close")));

    let page = session.send(rig.get("/").header("sec-fetch-site", "cross-site"));
    assert!(
        page.header("content-security-policy").unwrap().starts_with("default-src 'none'; style-src 'self';")
    );
    let headers = ["cache-control", "referrer-policy", "refresh"].map(|name| page.header(name).unwrap());
    assert_eq!((page.status, headers), (200, ["no-store", "same-origin", "30"]));
    assert_eq!(session.get("/?refresh=off").header("refresh"), None);

    session.send(rig.post_form("/sign-out", &[("form_key", &key)]));
    assert_eq!(session.get("/findings").header("location"), Some("/sign-in?next=%2Ffindings"));
    let oldest = rig.session(&rig.token);
    let newer: Vec<_> = (0..16).map(|_| rig.session(&rig.token)).collect();
    assert_eq!([oldest.get("/reports").status, newer[0].get("/reports").status], [303, 200]);
}

#[test]
fn tls_takes_a_renewed_certificate_and_makes_the_cookie_secure() {
    let rig = Rig::with("tls = { cert = 'tls.crt', key = 'tls.key' }", &[]);
    let cookie = rig.session(&rig.token).set_cookie;
    assert!(cookie.starts_with("__Host-") && cookie.ends_with("; Secure"), "{cookie}");
    assert!(rig.http.get(rig.url.replace("https", "http")).send().is_err());
    write_certificate(rig.node.dir());
    let client = rig.node.client().build().unwrap();
    eventually("the new certificate", || client.get(format!("{}/healthz", rig.url)).send().ok());
}

#[test]
fn settings_that_would_expose_tokens_do_not_start() {
    let (node, port) = (Node::prepare(Setup::default()), Port::reserve());
    let taken = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    for (settings, words) in [
        (format!("listen = '0.0.0.0:{}'", port.number()), "add [auditor.tls]"),
        (format!("listen = '{port}'\nadmin_url = 'http://node1.example.com:9443'"), "must be https"),
        (format!("listen = '{port}'\nproxies = ['the balancer']"), "auditor.proxies"),
        (format!("listen = '{}'", taken.local_addr().unwrap()), "change auditor.listen"),
    ] {
        node.configure(Setup { sections: &format!("[auditor]\n{settings}"), ..Setup::default() });
        node.run(&["auditor", "run"]).fails_with(words);
    }
    let proxied = Rig::with("proxies = ['127.0.0.1']", &[]);
    assert!(proxied.session(&proxied.token).set_cookie.ends_with("; Secure"));
}

#[test]
fn a_gap_shows_on_the_overview_and_in_metrics_that_name_nobody() {
    let mut log = SignedLog::new("5f2c9a1e", TRUSTED, Timestamp::now() - SignedDuration::from_mins(2));
    let mut decision = Decision::new(Operation::Unwrap);
    decision.email = Some(ANN.into());
    log.add(decision.clone()).sign().add(decision.clone()).sign().add(decision).stop().lines.remove(2);
    let rig = Rig::with("", &log.lines);
    let session = rig.session(&rig.token);
    let overview = text(&session.get("/"));
    assert!(overview.contains("The trail is damaged") && overview.contains("are missing"), "{overview}");
    let finding = rig.ask("/findings")["findings"][0].take();
    assert_eq!(session.get(&format!("/findings/{}", finding["id"].as_str().unwrap())).status, 200);

    let metrics = text(&Reply::to(rig.get("/metrics")).unwrap());
    for sample in
        ["open_findings{severity=\"high\"} 1", "store_up 1", "lag_seconds ", "console_replies_total{"]
    {
        assert!(metrics.contains(&format!("\nkeytrail_auditor_{sample}")), "{sample}: {metrics}");
    }
    assert!(!metrics.contains("example.com"));
}

#[test]
fn an_event_that_was_changed_in_the_store_is_not_called_verified() {
    let (server, database) = (Postgres::shared(), Postgres::shared().fresh_database());
    let rig = Rig::with(&format!("database = '{database}'"), &[]);
    rig.node.wrap(ANN, FILE).field("wrapped_key");
    let (path, session) = (place(&rig.await_events("", 1)[0]), rig.session(&rig.token));
    for page in ["/", "/findings", "/search", "/person?user=ann@example.com", &path] {
        assert_eq!(session.get(page).status, 200, "{page}");
    }
    server.run(&database, "UPDATE events SET line = replace(encode(line, 'escape'), 'ann@', 'bob@')::bytea WHERE type = 'decision'");
    let page = text(&session.get(&path));
    assert!(page.contains("cannot be proved now") && !page.contains("Download the proof"));
    assert!(rig.ask(&path)["checkpoint"].is_null());
    assert_eq!(rig.call(&rig.token, &format!("{path}/proof"), None).status, 503);
}
