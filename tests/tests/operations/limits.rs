//! The table of limits in docs/operations.md, against a node that dies if it takes much memory or time.

use std::io::{Read, Write};
use std::net::{IpAddr, TcpStream};
use std::sync::mpsc;
use std::time::Duration;
use std::{fs, thread};

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use keytrail_standin::{App, Page};
use keytrail_testbed::Port;
use keytrail_tests::*;
use rustix::process::{Resource, Rlimit, getrlimit, prlimit, setrlimit};
use serde_json::json;

use crate::support::*;

const SPARE_MEMORY: u64 = 384 << 20;
const CPU_SECONDS: u64 = 120;
/// Their bodies come to more than one source may have waiting.
const CROWD: usize = 2000;

/// The cap is on top of what it has at rest, which grows with the number of cores.
fn capped(mut node: Node) -> Node {
    node.launch();
    await_ready(&node);
    let status = fs::read_to_string(format!("/proc/{}/status", node.pid().as_raw_pid())).unwrap();
    let kib = status.split("VmData:").nth(1).unwrap().split_whitespace().next().unwrap();
    let memory = kib.parse::<u64>().unwrap() * 1024 + SPARE_MEMORY;
    for (resource, cap) in [(Resource::Data, memory), (Resource::Cpu, CPU_SECONDS)] {
        prlimit(Some(node.pid()), resource, Rlimit { current: Some(cap), maximum: Some(cap) }).unwrap();
    }
    // Ann has an address of her own.
    node.http = node.client().local_address(IpAddr::from([127, 0, 0, 2])).build().unwrap();
    node
}

fn capped_node() -> Node {
    capped(Node::prepare(Setup::default()))
}

/// The node may hang up before it has heard everything.
fn send(node: &Node, bytes: &[u8]) -> TcpStream {
    let mut socket = TcpStream::connect(node.port.to_string()).unwrap();
    socket.set_read_timeout(Some(Duration::from_secs(120))).unwrap();
    socket.set_write_timeout(Some(Duration::from_secs(120))).unwrap();
    let _ = socket.write_all(bytes);
    socket
}

#[track_caller]
fn still_serves_and_stops_cleanly(mut node: Node) {
    node.wrap(ANN, FILE).field("wrapped_key");
    node.stop();
}

#[test]
fn a_crowd_of_unfinished_requests_is_dropped_while_others_are_served() {
    let files = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: files.maximum, ..files }).unwrap();
    let node = capped_node();
    let head = "POST /v1/wrap HTTP/1.1\r\nhost: x\r\ncontent-length: 65536\r\n";
    let halves = [format!("{head}\r\n{}", " ".repeat(65_000)), format!("{head}x: {}", "x".repeat(30_000))];
    let crowd: Vec<_> =
        halves.iter().flat_map(|half| (0..CROWD).map(|_| send(&node, half.as_bytes()))).collect();
    node.wrap(ANN, FILE).field("wrapped_key");
    for mut socket in crowd {
        let mut said = String::new();
        let ended = socket.read_to_string(&mut said).map_err(|error| error.kind());
        assert!(matches!(ended, Ok(_) | Err(std::io::ErrorKind::ConnectionReset)), "{ended:?}");
        assert!(matches!(said.split(' ').nth(1), None | Some("408" | "503")), "{said}");
    }
    still_serves_and_stops_cleanly(node);
}

#[test]
fn a_body_or_a_header_without_end_is_cut_off() {
    let node = capped_node();
    let megabyte = vec![b'x'; 1 << 20];
    for head in
        ["transfer-encoding: chunked\r\n\r\n40000000\r\n", "content-length: 1073741824\r\n\r\n", "x: "]
    {
        let mut socket = send(&node, format!("POST /v1/wrap HTTP/1.1\r\nhost: x\r\n{head}").as_bytes());
        let taken = (0..1024).take_while(|_| socket.write_all(&megabyte).is_ok()).count();
        assert!(taken < 100, "{taken} MiB were taken after {head:?}");
    }
    eventually("both bodies to be on record", || {
        let events = node.events_of("decision");
        (events.iter().filter(|event| event["denial"] == "request_too_large").count() == 2).then_some(())
    });
    still_serves_and_stops_cleanly(node);
}

#[test]
fn long_and_deep_tokens_are_refused_and_deep_fields_do_no_harm() {
    let node = capped_node();
    let (idp, nested) = (&node.issuers.idp, |depth| "[".repeat(depth) + &"]".repeat(depth));
    let wrap_as = |token: String| {
        node.post("wrap", &node.body(ANN, "writer", FILE, &json!({"key": DEK, "authentication": token})))
    };
    let padded = |bytes| idp.key.sign(&changed(idp.claims(ANN), &json!({"groups": "g".repeat(bytes)})));
    wrap_as(padded(11_000)).field("wrapped_key");
    node.refused(&wrap_as(padded(12_500)), 401, "token_malformed");
    let [header, claims] = [r#"{"alg":"RS256"}"#.into(), format!("{{\"a\":{}}}", nested(5000))]
        .map(|it| URL_SAFE_NO_PAD.encode(it));
    node.refused(&wrap_as(format!("{header}.{claims}.AA")), 401, "token_malformed");

    let body = node.body(ANN, "writer", FILE, &json!({"key": DEK})).to_string();
    let deep = format!("{{\"unknown\":{},{}", nested(30_000), &body[1..]);
    Reply::to(node.http.post(node.method_url("wrap")).body(deep)).unwrap().field("wrapped_key");
    still_serves_and_stops_cleanly(node);
}

#[test]
fn an_oversized_key_set_fails_its_own_issuer_only() {
    let node = Node::prepare(Setup::default());
    let google = &node.issuers.google;
    google.site.put(&App::Meet.key_set_path(), Page::new(200, " ".repeat((1 << 20) + 1)));
    google.site.put(&App::Gmail.key_set_path(), Page::new(200, json!({"keys": vec![google.key.jwk(); 257]})));
    google.site.put(&App::Calendar.key_set_path(), Page::new(200, "[".repeat(1 << 20)));
    let node = capped(node);
    for words in ["larger than 1048576 bytes", "more than 256 keys", "not a JSON Web Key Set"] {
        eventually(words, || json!(node.events_of("dependency.failed")).to_string().find(words));
    }
    still_serves_and_stops_cleanly(node);
}

#[test]
fn the_hundred_and_first_http2_stream_is_refused() {
    const HEADERS: u8 = 1;
    const RST_STREAM: u8 = 3;
    const SETTINGS: u8 = 4;
    const END_HEADERS: u8 = 4;
    const REFUSED_STREAM: [u8; 4] = [0, 0, 0, 7];
    let frame = |kind, flags, stream: u32, payload: &[u8]| {
        [&[0, 0, payload.len() as u8, kind, flags][..], &stream.to_be_bytes(), payload].concat()
    };
    // POST http://x/v1/wrap, in HPACK.
    let request =
        |index: u32| frame(HEADERS, END_HEADERS, 2 * index + 1, b"\x83\x86\x04\x08/v1/wrap\x01\x01x");
    let mut sent = [&b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"[..], &frame(SETTINGS, 0, 0, b"")].concat();
    sent.extend((0..101).flat_map(request));

    let node = capped_node();
    let mut socket = send(&node, &sent);
    let reset = loop {
        let mut head = [0; 9];
        socket.read_exact(&mut head).unwrap();
        let mut payload = vec![0; u16::from_be_bytes([head[1], head[2]]).into()];
        socket.read_exact(&mut payload).unwrap();
        if head[3] == RST_STREAM {
            break (head[8], payload);
        }
    };
    assert_eq!(reset, (201, REFUSED_STREAM.to_vec()));
    drop(socket);
    still_serves_and_stops_cleanly(node);
}

#[test]
fn a_request_past_those_in_flight_is_soon_refused() {
    // With no broker to acknowledge it, the request that gets in keeps its place.
    let no_broker = Port::reserve();
    let text = format!("[limits]\nin_flight = 1\n[kafka]\nbrokers = '{no_broker}'\nwait_for_ack = '50s'");
    let node = Node::start(sections(&text));
    eventually("the key sets", || (node.metric("keytrail_key_set_fetches_total") >= 6.0).then_some(()));
    let (replies, received) = mpsc::channel();
    for replies in [replies.clone(), replies] {
        let body = node.body(ANN, "writer", FILE, &json!({"key": DEK}));
        let request = node.http.post(node.method_url("wrap")).json(&body);
        thread::spawn(move || Reply::to(request).map(|reply| replies.send(reply)));
    }
    assert_eq!(received.recv().unwrap().status, 503);
    assert_eq!(
        node.metric(r#"keytrail_decisions_total{operation="wrap",outcome="failed",cause="overloaded"}"#),
        1.0
    );
    eventually("readiness to fail", || {
        node.admin("/readyz").body.to_string().find("those in flight do not finish")
    });
}
