//! The client's address behind HAProxy, and what is counted when a connection comes to nothing.

use std::fs;
use std::io::{Read, Write};
use std::net::{IpAddr, Ipv4Addr, TcpStream};
use std::process::Command;
use std::time::Duration;

use keytrail_testbed::{Port, Service};
use keytrail_tests::*;
use rustix::process::Signal;
use serde_json::{Value, json};

use crate::support::*;

const CLIENT: &str = "127.0.0.7";
const OFFICE: &str = "[networks]\noffice = ['192.0.2.0/24']";

/// HAProxy on 127.0.0.1. `options` are lines of its one `listen` section, and `server` words of its server's.
fn haproxy(node: &Node, options: &str, server: &str) -> (Service, Port) {
    let port = Port::reserve();
    let config = format!(
        "global\nmaxconn 20\nlisten front\nbind {port}\ntimeout connect 60s\ntimeout client 60s\n\
         timeout server 60s\n{options}\nserver node {} {server}\n",
        node.port
    );
    fs::write(node.path("haproxy.cfg"), config).unwrap();
    let mut command = Command::new("/usr/sbin/haproxy");
    command.args(["-db", "-f"]).arg(node.path("haproxy.cfg"));
    let mut service = Service::start(&command, &node.path("haproxy.log"));
    eventually("HAProxy", || {
        assert!(!service.has_ended(), "{}; scripts/test installs HAProxy", service.output());
        TcpStream::connect(port.to_string()).ok()
    });
    (service, port)
}

/// The event of a `wrap` from [`CLIENT`], which claims in both headers to be in the office.
fn wrap_through(node: &Node, port: &Port) -> Value {
    let client = node.client().local_address(CLIENT.parse::<IpAddr>().unwrap()).build().unwrap();
    let url = node.method_url("wrap").replace(&node.port.to_string(), &port.to_string());
    let request =
        client.post(url).header("x-forwarded-for", "192.0.2.1").header("forwarded", "for=192.0.2.1");
    let reply = Reply::to(request.json(&node.body(ANN, "writer", FILE, &json!({"key": DEK})))).unwrap();
    reply.field("wrapped_key");
    node.decision(&reply)
}

/// Sends each part in a packet of its own, and gives all of the answer.
fn send(node: &Node, parts: &[&[u8]]) -> String {
    let mut stream = TcpStream::connect((Ipv4Addr::LOCALHOST, node.port.number())).unwrap();
    stream.set_nodelay(true).unwrap();
    for part in parts {
        let _ = stream.write_all(part);
        std::thread::sleep(Duration::from_millis(20));
    }
    let mut answer = Vec::new();
    let _ = stream.read_to_end(&mut answer);
    String::from_utf8_lossy(&answer).into_owned()
}

#[track_caller]
fn await_count(node: &Node, series: &str, cause: &str) {
    let series = format!("keytrail_{series}_failures_total{{cause=\"{cause}\"}}");
    eventually(&series, || (node.metric(&series) > 0.0).then_some(()));
}

#[test]
fn haproxy_names_the_client_in_each_of_its_ways_and_the_client_cannot() {
    let forwarded = "mode http\nhttp-request add-header Forwarded 'for=\"%[src]:%[src_port]\";proto=https'";
    let with_fields = "send-proxy-v2 proxy-v2-options crc32c,unique-id check";
    for (tls, settings, ways) in [
        (false, "", &[("mode http\noption forwardfor", ""), ("mode tcp", "send-proxy")][..]),
        (false, "forwarded_header = 'Forwarded'", &[(forwarded, "")]),
        (true, "proxy_protocol = true", &[("mode tcp", "send-proxy"), ("mode tcp", with_fields)]),
    ] {
        let top = &format!("proxies = ['127.0.0.1']\n{settings}");
        let node = Node::start(Setup { top, sections: OFFICE, tls, ..Setup::default() });
        for (options, server) in ways {
            let (_haproxy, port) = haproxy(&node, options, server);
            let event = wrap_through(&node, &port);
            assert_eq!(event["client_ip"], CLIENT, "{options} {server}");
            assert!(!event.to_string().contains("office"), "{event}");
        }
    }
}

#[test]
fn a_proxy_header_is_taken_only_as_declared() {
    const REQUEST: &[u8] = b"POST /v1/wrap HTTP/1.1\r\nhost: a\r\nx-forwarded-for: 192.0.2.1\r\n\
        connection: close\r\ncontent-length: 2\r\n\r\n{}";
    const HEADER: &[u8] = b"PROXY TCP6 2001:db8::7 2001:db8::1 50000 443\r\n";
    let node = Node::start(Setup::default());
    let reload = |settings: &str| {
        let changes = node.events_of("config.changed").len();
        node.configure(top(&format!("proxies = ['127.0.0.1']\n{settings}")));
        node.signal(Signal::HUP);
        eventually("the reload", || (node.log().matches("was read again").count() > changes).then_some(()));
    };
    let address_after = |parts: &[&[u8]]| {
        assert!(send(&node, parts).starts_with("HTTP/1.1 4"));
        node.events_of("decision").pop().unwrap()["client_ip"].take()
    };
    assert_eq!(send(&node, &[HEADER, REQUEST]), "");
    await_count(&node, "handshake", "proxy_undeclared");
    assert!(node.log().contains("not in `proxies`"));
    doctor(&node, "").says("warn proxies", "PROXY protocol headers from an address that is not declared");

    reload("proxy_protocol = true");
    assert_eq!(
        address_after(&[&HEADER[..2], &HEADER[2..20], &[&HEADER[20..], REQUEST].concat()]),
        "2001:db8::7"
    );
    // The proxy does not know the client, whose own header must not count.
    assert_eq!(address_after(&[b"PROXY UNKNOWN\r\n", REQUEST]), "127.0.0.1");
    assert_eq!(address_after(&[b"\r\n\r\n\0\r\nQUIT\n\x20\0\0\0", REQUEST]), "127.0.0.1");
    for (start, cause) in
        [(&b""[..], "proxy_header_missing"), (b"PROXY TCP4 a b 1 2\r\n", "proxy_header_invalid")]
    {
        assert_eq!(send(&node, &[start, REQUEST]), "");
        await_count(&node, "handshake", cause);
    }
    reload("proxy_protocol = false");
    assert_eq!(send(&node, &[HEADER, REQUEST]), "");
    await_count(&node, "handshake", "proxy_header_unexpected");
}

#[test]
fn what_fails_before_a_decision_is_counted_and_logged_once() {
    let node = Node::start(Setup {
        top: "proxies = ['127.0.0.1']",
        sections: OFFICE,
        tls: true,
        ..Setup::default()
    });
    send(&node, &[b"GET / HTTP/1.1\r\n\r\n"]);
    await_count(&node, "handshake", "not_tls");
    for (flags, cause) in
        [("-verify_return_error", "certificate_rejected"), ("-tls1_2 -cipher AES128-SHA", "incompatible")]
    {
        shell(&format!("openssl s_client -connect {} {flags} </dev/null", node.port));
        await_count(&node, "handshake", cause);
    }

    for _ in 0..3 {
        let preflight = node.http.request(reqwest::Method::OPTIONS, node.method_url("wrap"));
        preflight.header("origin", "https://other.example.com").send().unwrap();
    }
    assert_eq!(node.metric("keytrail_cors_refusals_total"), 3.0);
    assert_eq!(node.log().matches("https://other.example.com").count(), 1);

    let request = node.http.post(node.method_url("wrap")).header("x-forwarded-for", "192.0.2.1, unknown");
    let event = node.decision(&Reply::to(request.json(&json!({}))).unwrap());
    assert!(event["client_ip"] == "127.0.0.1" && !event.to_string().contains("office"), "{event}");
    await_count(&node, "forwarding", "unreadable");
    assert!(node.log().contains("a forwarded address cannot be read"));
}

#[test]
fn the_doctor_finds_what_hides_clients_or_keeps_browsers_out() {
    let mut node = Node::prepare(Setup::default());
    node.url = "https://10.1.2.3/v1".into();
    node.configure(Setup::default());
    doctor(&node, "--offline").says("warn url", "Local Network Access").says("warn proxies", "every event");
    node.configure(Setup { top: "proxies = ['0.0.0.0/0']", sections: OFFICE, ..Setup::default() });
    doctor(&node, "--offline").says("warn proxies", "choose its own").says("warn proxies", "`office`");
    node.configure(top("proxy_protocol = true"));
    doctor(&node, "--offline").says("FAIL configuration", "need the proxies' addresses");
}
