//! Whoever takes the most of a budget is the one who loses it, and the admin listener shares none.

use std::io::{self, Read, Write};
use std::net::{IpAddr, TcpStream};
use std::{fs, thread};

use keytrail_tests::*;
use serde_json::json;

use crate::support::*;

const OVERLOADED: &str = r#"keytrail_decisions_total{operation="wrap",outcome="failed",cause="overloaded"}"#;

/// Sends `bytes` from 127.0.0.`host`.
fn send_from(node: &Node, host: u8, bytes: &[u8]) -> TcpStream {
    send([127, 0, 0, host], node.port.number(), bytes)
}

fn send(source: [u8; 4], port: u16, bytes: &[u8]) -> TcpStream {
    let connect = async {
        let socket = tokio::net::TcpSocket::new_v4()?;
        socket.bind((source, 0).into())?;
        socket.connect(([127, 0, 0, 1], port).into()).await?.into_std()
    };
    let runtime = tokio::runtime::Builder::new_current_thread().enable_io().build().unwrap();
    let mut socket = runtime.block_on(connect).unwrap();
    socket.set_nonblocking(false).unwrap();
    socket.write_all(bytes).unwrap();
    socket
}

fn call_from(node: &mut Node, host: u8) {
    node.http = node.client().local_address(IpAddr::from([127, 0, 0, host])).build().unwrap();
}

/// The start of an HTTP/2 connection that gives no reply a window, with a hundred requests of these HPACK headers.
fn hundred_streams(headers: &[u8], has_body: bool) -> Vec<u8> {
    let mut bytes = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\x06\x04\0\0\0\0\0\0\x04\0\0\0\0".to_vec();
    let flags = if has_body { 4 } else { 5 };
    for stream in (1..200).step_by(2) {
        bytes.extend([0, 0, headers.len() as u8, 1, flags, 0, 0, 0, stream].iter().chain(headers));
    }
    bytes
}

fn bodiless_posts() -> Vec<u8> {
    hundred_streams(b"\x83\x86\x04\x08/v1/wrap\x01\x01x", true)
}

#[test]
fn replies_that_nobody_reads_cost_their_source_its_connections() {
    let mut node = Node::start(Setup::default());
    await_ready(&node);
    let unread = hundred_streams(b"\x82\x86\x04\x09/v1/certs\x01\x01x", false);
    let modest = send_from(&node, 2, &unread);
    let flood: Vec<_> = (0..400).map(|_| send_from(&node, 1, &unread)).collect();
    let is_open = |mut socket: &TcpStream| {
        socket.set_nonblocking(true).unwrap();
        socket.read_to_end(&mut Vec::new()).is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock)
    };
    // The budget holds some 16,000 streams.
    eventually("evictions", || (flood.iter().filter(|socket| is_open(socket)).count() < 170).then_some(()));
    assert!(is_open(&modest));
    // The flood's own address shares its turns, so it is served once that backlog is through.
    call_from(&mut node, 1);
    let body = node.body(ANN, "writer", FILE, &json!({"key": DEK}));
    eventually("a turn", || node.try_post("wrap", &body).ok().filter(|reply| reply.status == 200));
}

#[test]
fn new_connections_from_hundreds_of_addresses_do_not_keep_an_order_out() {
    let mut node = Node::start(Setup::default());
    node.act_as_responder();
    let connect = |number: u16| {
        let [high, low] = number.to_be_bytes();
        send([127, 1, high, low], node.admin_port.number(), b"")
    };
    let _flood: Vec<_> = (1..=300).map(connect).collect();
    node.run(&["lockdown"]).ok();
    assert_eq!(node.admin("/healthz").status, 200);
}

#[test]
fn bodies_that_never_come_stop_no_user_and_no_order() {
    let mut node = Node::start(Setup::default());
    await_ready(&node);
    let hosts = [1; 130].into_iter().chain((10..26).flat_map(|host| [host; 3]));
    let _flood: Vec<_> = hosts.map(|host| send_from(&node, host, &bodiless_posts())).collect();
    // The first to end is evicted from the full budget or, on a very slow machine, times out.
    eventually("a refusal", || (node.metric("keytrail_decisions_total") > 0.0).then_some(()));
    for host in [1, 10, 200] {
        call_from(&mut node, host);
        node.wrap(ANN, FILE).field("wrapped_key");
    }
    node.act_as_responder();
    node.run(&["block", "--user", ANN]).ok();
    node.run(&["lockdown"]).ok();
    assert_eq!((node.wrap(ANN, FILE).status, node.admin("/readyz").status), (403, 200));
}

#[test]
fn busy_connections_make_room_for_another_source_and_in_time_for_their_own() {
    let mut node = Node::start(sections("[limits]\nconnections = 16"));
    await_ready(&node);
    let unfinished = b"POST /v1/wrap HTTP/1.1\r\nhost: x\r\ncontent-length: 9\r\n\r\n";
    let mut flood: Vec<_> =
        [1; 12].into_iter().chain(10..14).map(|host| send_from(&node, host, unfinished)).collect();
    call_from(&mut node, 200);
    node.wrap(ANN, FILE).field("wrapped_key");
    // The oldest was closed without the 408 that its body would have earned.
    let mut said = String::new();
    let _ = flood[0].read_to_string(&mut said);
    assert!(!said.contains("408"), "{said}");

    flood.push(send_from(&node, 1, unfinished));
    call_from(&mut node, 1);
    let body = node.body(ANN, "writer", FILE, &json!({"key": DEK}));
    eventually("a turn", || node.try_post("wrap", &body).ok().filter(|reply| reply.status == 200));
}

#[test]
fn a_log_that_nobody_reads_is_dropped_and_stops_nothing() {
    let mut node = Node::prepare(sections("[limits]\nstranger_burst = 100000"));
    let (_unread, log) = io::pipe().unwrap();
    node.launch_logging_to(log.into(), &[]);
    await_ready(&node);
    let refuse = || (0..200).for_each(|_| assert_eq!(node.try_post("wrap", &json!({})).unwrap().status, 400));
    while node.metric("keytrail_log_lines_dropped_total") == 0.0 {
        thread::scope(|scope| (0..8).for_each(|_| _ = scope.spawn(refuse)));
        assert!(node.metric("keytrail_decisions_total") < 50_000.0, "the queue has no bound");
    }
    node.wrap(ANN, FILE).field("wrapped_key");
    assert_eq!(node.admin("/healthz").status, 200);
    node.stop();
}

#[test]
fn one_users_backlog_of_slow_work_is_turned_away_and_anothers_request_is_not() {
    let mut node = Node::prepare(top("policy = 'policy.datalog'"));
    // A join that no index helps. A refusal is never remembered, so each of Eve's runs it.
    let numbers: String = (0..40).map(|number| format!("n({number});")).collect();
    let slow =
        format!("{numbers} reject if n($a), n($b), $a + $b < 0; reject if email(\"eve@example.com\");");
    fs::write(node.path("policy.datalog"), slow).unwrap();
    let said = node.run(&["policy", "check"]).stderr;
    assert!(said.contains("µs a decision") && said.contains("users take turns"), "{said}");
    node.launch();
    await_ready(&node);

    let body = node.body("eve@example.com", "writer", FILE, &json!({"key": DEK})).to_string();
    let request =
        format!("POST /v1/wrap HTTP/1.1\r\nhost: x\r\ncontent-length: {}\r\n\r\n{body}", body.len());
    let mut backlog = Vec::new();
    while node.metric(OVERLOADED) == 0.0 {
        assert!(backlog.len() < 900, "nothing was turned away");
        backlog.extend((0..50).map(|_| send_from(&node, 1, request.as_bytes())));
        let waiting = backlog.len() as f64 - node.metric("keytrail_decisions_total");
        thread::sleep(std::time::Duration::from_millis(if waiting > 400.0 { 500 } else { 0 }));
    }
    let reply = node.wrap(ANN, FILE);
    reply.field("wrapped_key");
    // In the order of arrival, Ann would have come last.
    let seq = node.decision(&reply)["seq"].as_u64();
    eventually("one of Eve's after Ann's", || {
        node.events_of("decision").pop().filter(|event| event["seq"].as_u64() > seq)
    });
}

#[test]
fn a_user_past_their_share_of_the_journal_gets_429_and_others_do_not() {
    let mut node = Node::start(sections("[limits]\nuser_journal_mb = 1"));
    await_ready(&node);
    let body = node.body(ANN, "writer", FILE, &json!({"key": DEK, "reason": "x\"".repeat(512)}));
    let served = (0..2000).take_while(|_| node.try_post("wrap", &body).unwrap().status == 200).count();
    node.wrap("bob@example.com", FILE).field("wrapped_key");
    node.stop();
    let written: usize = node.events_of("decision").iter().map(|event| event.to_string().len()).sum();
    assert!((800_000..1_200_000).contains(&written), "{served} requests wrote {written} bytes");
    let counted = &node.await_event("requests.summarised")["counts"][0];
    assert_eq!((&counted["email"], &counted["cause"]), (&json!(ANN), &json!("rate_limited")));
}
