//! Transport: versions, routes, CORS and limits.

use std::io::{Read, Write};
use std::net::TcpStream;

use keytrail_tests::*;
use reqwest::{Method, Version, tls};
use serde_json::json;

use crate::support::*;

const GOOGLE: &str = "https://client-side-encryption.google.com";

fn connect(node: &Node, sent: &str) -> TcpStream {
    let mut socket = TcpStream::connect(node.port.to_string()).unwrap();
    socket.set_read_timeout(Some(std::time::Duration::from_secs(60))).unwrap();
    socket.write_all(sent.as_bytes()).unwrap();
    socket
}

/// All that the service says until it closes the connection, which it must.
fn hear_out(mut socket: TcpStream) -> String {
    let mut said = Vec::new();
    let ended = socket.read_to_end(&mut said);
    assert!(ended.is_ok() || ended.is_err_and(|error| error.kind() == std::io::ErrorKind::ConnectionReset));
    String::from_utf8_lossy(&said).into_owned()
}

#[test]
fn both_http_versions_work_over_both_tls_versions() {
    let node = Node::start(Setup { tls: true, ..Setup::default() });
    let body = wrap_body(&node, json!({}), json!({}));
    for tls in [tls::Version::TLS_1_2, tls::Version::TLS_1_3] {
        let client = || node.client().tls_version_min(tls).tls_version_max(tls);
        for (client, version) in [(client(), Version::HTTP_2), (client().http1_only(), Version::HTTP_11)] {
            let response = client.build().unwrap().post(node.method_url("wrap")).json(&body).send().unwrap();
            assert_eq!((response.status().as_u16(), response.version()), (200, version));
        }
    }
    assert!(node.http.get(format!("http://{}/v1/status", node.port)).send().is_err());
    assert_eq!(node.http.get(format!("https://{}/healthz", node.admin_port)).send().unwrap().status(), 200);
}

#[test]
fn status_lists_what_is_enabled_and_is_counted() {
    let mut node = Node::start(Setup { top: "name = 'prod-eu'", idp: "admins = []", ..Setup::default() });
    let everyday =
        ["wrap", "unwrap", "digest", "delegate", "privatekeydecrypt", "privatekeysign", "certs", "status"];
    assert_has(&node.get("status").body, json!({"name": "prod-eu", "operations_supported": everyday}));
    node.configure(Setup { sections: "[migration]\nfrom = ['https://old.example.com']", ..Setup::default() });
    node.restart();
    assert_eq!(node.get("status").body["operations_supported"].as_array().unwrap().len(), 13);
    assert_has(&node.await_event("requests.summarised")["counts"][0], json!({"cause": "status", "count": 1}));
}

#[test]
fn browsers_from_listed_origins_can_read_every_reply() {
    let node = plain();
    let call = |method, name, origin| {
        Reply::to(node.http.request(method, node.method_url(name)).header("origin", origin)).unwrap()
    };
    let preflight = call(Method::OPTIONS, "unwrap", GOOGLE);
    assert_eq!(
        (preflight.status, preflight.header("access-control-allow-methods")),
        (204, Some("GET, POST"))
    );
    assert_eq!(preflight.header("access-control-allow-headers"), Some("Content-Type"));
    for (method, name, status) in [
        (Method::OPTIONS, "none", 204),
        (Method::POST, "wrap", 400),
        (Method::GET, "wrap", 405),
        (Method::POST, "none", 404),
    ] {
        let reply = call(method.clone(), name, GOOGLE);
        assert_eq!(
            (reply.status, reply.header("access-control-allow-origin"), reply.header("vary")),
            (status, Some(GOOGLE), Some("Origin"))
        );
        assert!(status == 204 || reply.body["code"] == status);
        assert_eq!(
            call(method, name, "https://client-side-encryption.google.com.example.com")
                .header("access-control-allow-origin"),
            None
        );
    }
    assert_eq!(
        call(Method::GET, "status", "https://example.com").header("access-control-allow-origin"),
        Some("*")
    );
}

#[test]
fn methods_are_under_the_configured_path_only() {
    let node = plain();
    for (path, status) in [
        ("/v1//status", 200),
        ("/v1/status?x=1", 200),
        ("/status", 404),
        ("/v1status", 404),
        ("/metrics", 404),
    ] {
        assert_eq!(
            node.http.get(format!("{}{path}", node.origin())).send().unwrap().status(),
            status,
            "{path}"
        );
    }
}

#[test]
fn bodies_that_are_not_requests_are_refused_and_recorded() {
    let node = plain();
    let post = |body: String| Reply::to(node.http.post(node.method_url("unwrap")).body(body)).unwrap();
    for body in ["", "{", "[]", "null", &format!("{{\"key\":{}", "[".repeat(60_000))] {
        node.refused(&post(body.into()), 400, "malformed_request");
    }
    let announced = "POST /v1/wrap HTTP/1.1\r\nhost: x\r\ncontent-length: 65537\r\n\r\n";
    let chunked = format!(
        "POST /v1/wrap HTTP/1.1\r\nhost: x\r\nconnection: close\r\ntransfer-encoding: chunked\r\n\r\n10001\r\n{}",
        " ".repeat(65_537)
    );
    for request in [announced, &chunked] {
        assert!(hear_out(connect(&node, request)).starts_with("HTTP/1.1 413"));
    }
    assert_eq!(
        node.events_of("decision").iter().filter(|event| event["denial"] == "request_too_large").count(),
        2
    );
    let padded = format!("GET /v1/status HTTP/1.1\r\nhost: x\r\nx: {}", "x".repeat(33_000));
    assert!(hear_out(connect(&node, &padded)).starts_with("HTTP/1.1 431"));
}

#[test]
fn slow_and_silent_clients_are_cut_off_while_others_are_served() {
    let node = plain();
    let sent = [
        "",
        "POST /v1/wrap HTTP/1.1\r\nho",
        "POST /v1/wrap HTTP/1.1\r\nhost: x\r\ncontent-length: 9\r\n\r\n{",
    ];
    let sockets = sent.map(|sent| connect(&node, sent));
    node.wrap(ANN, FILE).field("wrapped_key");
    let [silent, slow_head, slow_body] = sockets.map(hear_out);
    assert!(silent.is_empty() && slow_head.is_empty() && slow_body.starts_with("HTTP/1.1 408"));
    assert_eq!(node.await_event("decision")["denial"], "request_timeout");
}

#[test]
fn connections_past_the_limit_are_turned_away_and_idle_ones_make_room() {
    let node = with_sections("[limits]\nconnections = 8");
    let idle: Vec<_> = (0..8).map(|_| connect(&node, "")).collect();
    assert!(hear_out(connect(&node, "")).starts_with("HTTP/1.1 503"));
    eventually("room", || {
        node.http.get(node.method_url("status")).send().ok().filter(|reply| reply.status() == 200)
    });
    drop(idle);
}

#[test]
fn an_http2_client_is_told_how_many_streams_it_may_open() {
    let node = plain();
    let mut socket = connect(&node, "PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n");
    let mut head = [0; 9];
    socket.read_exact(&mut head).unwrap();
    let mut settings = vec![0; head[2].into()];
    socket.read_exact(&mut settings).unwrap();
    let max_concurrent_streams_100 = [0, 3, 0, 0, 0, 100];
    assert!(settings.chunks(6).any(|setting| setting == max_concurrent_streams_100));
}
