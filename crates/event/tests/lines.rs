#![allow(clippy::unwrap_used)]

use keytrail_event::{
    Body, Cause, Claimed, Decision, Draft, Event, MAX_EVENT_BYTES, Operation, Outcome, Stamp,
};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

fn line(log: &str, seq: u64, body: impl Into<Body>) -> Vec<u8> {
    let time = "2026-12-21T09:30:00.1Z".parse().unwrap();
    let mut out = Vec::new();
    let stamp = Stamp { log, seq, time, prev: Some("AAAAAAAAAAAAAAAAAAAAAA") };
    Draft::new(body.into()).unwrap().stamp(stamp, &mut out);
    out
}

fn read_decision(line: &[u8]) -> Decision {
    match Event::parse(line).unwrap().body {
        Body::Decision(decision) => *decision,
        other => unreachable!("{other:?} is not a decision"),
    }
}

fn decision_full_of(text: &str) -> Decision {
    let mut d = Decision::new(Operation::PrivilegedPrivateKeyDecrypt);
    d.refuse(Cause::DelegationNotPermitted, 403);
    let mut claimed = Claimed::default();
    #[rustfmt::skip]
    let fields = [
        &mut d.request_id, &mut d.detail, &mut d.rule, &mut d.app, &mut d.email, &mut d.authorized_email,
        &mut d.resource_name, &mut d.message_id, &mut d.role, &mut d.email_type, &mut d.perimeter_id,
        &mut d.sealed_perimeter_id, &mut d.delegated_to, &mut d.idp, &mut d.peer, &mut d.algorithm,
        &mut d.spki_hash, &mut d.reason, &mut d.key_id, &mut d.policy,
        &mut d.sub, &mut d.authentication_kid, &mut d.authorization_kid,
        &mut claimed.issuer, &mut claimed.email, &mut claimed.resource_name, &mut claimed.role,
    ];
    for field in fields {
        *field = Some(text.to_owned());
    }
    let short: String = text.chars().take(9).collect();
    d.claimed = Some(claimed);
    d.delegated = true;
    d.guest = true;
    d.backup = true;
    d.unreadable_claims = vec![short.clone(); 3];
    d.client_ip = Some("ffff:ffff:ffff:ffff:ffff:ffff:ffff:ffff".parse().unwrap());
    d.idp_emails = vec![short.clone(); 100];
    d.networks = vec![short.clone(); 500];
    d.claims = (0..40).map(|n| (format!("{short}{n}"), vec![short.clone(); 100])).collect();
    d
}

#[test]
fn a_decision_is_one_flat_line_without_absent_fields() {
    let mut decision = Decision::new(Operation::Unwrap);
    decision.email = Some("ann@example.com".into());
    decision.refuse(Cause::RoleNotPermitted, 403);
    let line = line("kacls.example.com/01", 41, decision.clone());
    assert_eq!(
        str::from_utf8(&line).unwrap(),
        r#"{"v":1,"log":"kacls.example.com/01","seq":41,"time":"2026-12-21T09:30:00.100000Z","#.to_owned()
            + r#""prev":"AAAAAAAAAAAAAAAAAAAAAA","type":"decision","operation":"unwrap","outcome":"denied","#
            + r#""status":403,"denial":"role_not_permitted","email":"ann@example.com"}"#
    );
    assert_eq!(read_decision(&line), decision);
}

#[test]
fn a_reader_keeps_what_later_releases_add() {
    let start = r#"{"v":1,"log":"l","seq":0,"time":"2026-01-01T00:00:00Z","#;
    let event = Event::parse(format!(r#"{start}"type":"moon.landed","crew":2}}"#).as_bytes()).unwrap();
    assert_eq!(event.body.kind(), "moon.landed");
    let line = format!(r#"{start}"type":"decision","operation":"teleport","outcome":"allowed","new":[1]}}"#);
    let decision = read_decision(line.as_bytes());
    assert_eq!((decision.operation.as_str(), decision.outcome), ("teleport", Outcome::Allowed));
}

#[test]
fn the_largest_decision_fits_whatever_it_is_filled_with() {
    for filler in ["a", "\"", "\u{1}", "😀"] {
        let line = line(&"h".repeat(300), i64::MAX as u64 - 1, decision_full_of(&filler.repeat(70_000)));
        assert!(line.len() <= MAX_EVENT_BYTES, "{filler:?} gave {} bytes", line.len());
        assert!(read_decision(&line).truncated);
    }
}

#[test]
fn a_padded_reason_is_cut_and_nothing_else_is() {
    let mut decision = Decision::new(Operation::Unwrap);
    decision.resource_name = Some("r".repeat(512));
    decision.reason = Some("é".repeat(5000));
    let read = read_decision(&line("l", 0, decision));
    assert_eq!((read.reason.unwrap().len(), read.resource_name.unwrap().len()), (1024, 512));
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 64, rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

    #[test]
    fn any_text_stays_on_one_line_and_reads_back(text in prop::collection::vec(any::<char>(), 0..1500)) {
        let text: String = text.into_iter().collect();
        let line = line("l", 0, decision_full_of(&text));
        prop_assert!(line.len() <= MAX_EVENT_BYTES && !line.contains(&b'\n'));
        prop_assert!(text.starts_with(&read_decision(&line).reason.unwrap()));
    }
}
