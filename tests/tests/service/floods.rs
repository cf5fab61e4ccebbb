//! Nobody can fill the disk, and every request is still accounted for.

use std::time::Instant;

use keytrail_tests::*;
use serde_json::{Value, json};

use crate::support::*;

/// How many requests with this cause have an event each, and how many were counted.
fn account(node: &Node, cause: &str) -> (u64, u64) {
    let own = node.events_of("decision").iter().filter(|event| event["denial"] == cause).count();
    let summaries = node.events_of("requests.summarised");
    let counts = summaries.iter().flat_map(|summary| summary["counts"].as_array().unwrap());
    (
        own as u64,
        counts.filter(|count| count["cause"] == cause).map(|count| count["count"].as_u64().unwrap()).sum(),
    )
}

fn flood(node: &Node, body: &Value, requests: usize) -> Vec<u16> {
    (0..requests).map(|_| node.post("wrap", body).status).collect()
}

#[test]
fn strangers_past_the_budget_are_counted_and_users_are_served_throughout() {
    let mut node =
        with_sections("[limits]\nstranger_rate = 1\nstranger_burst = 20\nuser_rate = 1\nuser_burst = 50");
    let started = Instant::now();
    let (anonymous, expired) = (
        json!({"authentication": "x", "authorization": "y"}),
        wrap_body(&node, json!({"exp": 1}), json!({})),
    );
    std::thread::scope(|scope| {
        for body in [&anonymous, &expired] {
            scope.spawn(|| assert_eq!(flood(&node, body, 300), [401; 300]));
        }
        // Replays of Ann's old token use none of her allowance.
        (0..30).for_each(|_| drop(node.wrap(ANN, FILE).field("wrapped_key")));
    });
    node.stop();
    for cause in ["token_malformed", "token_expired"] {
        let (own, counted) = account(&node, cause);
        assert_eq!(own + counted, 300);
        assert!((20..=21 + started.elapsed().as_secs()).contains(&own), "{own}");
    }
    assert!(node.events_of("requests.summarised").len() as u64 <= 1 + started.elapsed().as_secs());
}

#[test]
fn a_user_past_the_limit_gets_429_and_others_do_not() {
    let mut node = with_sections("[limits]\nuser_rate = 1\nuser_burst = 10");
    let statuses = flood(&node, &wrap_body(&node, json!({}), json!({})), 100);
    let limited = statuses.iter().filter(|&&status| status == 429).count() as u64;
    assert!(statuses[..10] == [200; 10] && limited > 0);
    node.wrap(BOB, FILE).field("wrapped_key");
    node.stop();
    assert_eq!(account(&node, "rate_limited"), (0, limited));
    assert_eq!(node.events_of("decision").len() as u64, 101 - limited);
    assert_has(
        &node.await_event("requests.summarised")["counts"][0],
        json!({"email": ANN, "client_ip": "127.0.0.1"}),
    );
}
