//! The checker must be able to fail. Each case doctors a sound history in one way.

use std::ops::Range;
use std::time::Duration;

use super::{Promise, check};
use crate::history::*;
use crate::rig::NODES;
use crate::schedule::{Kind, Subject};

const ANN: &str = "ann@example.com";
const BOB: &str = "bob@example.com";
/// Its bound is 6 s.
const FAILS_CLOSED: usize = 0;
const FAILS_OPEN: usize = 2;

struct Run {
    history: History,
    evidence: Evidence,
}

fn seconds(range: Range<u64>) -> Range<Duration> {
    Duration::from_secs(range.start)..Duration::from_secs(range.end)
}

impl Run {
    /// Ann wraps a key. Bob is blocked through node 1 at 10 s, which only that node and the last confirm.
    fn sound() -> Self {
        let mut run = Self { history: History::default(), evidence: Evidence::default() };
        run.history.blobs.push(Blob {
            resource: "file".into(),
            dek: "dek".into(),
            wrapped_key: "blob".into(),
        });
        run.history.recoveries.push(seconds(0..1));
        run.call(0, ANN, None, 1..2, None);
        run.order(false, 10..11, Some("block"));
        for node in [1, FAILS_OPEN] {
            run.history.confirmations.insert(("block".into(), node), Duration::from_secs(11));
        }
        run.evidence.controls.fill(["block".into()].into());
        run.evidence.settled = Duration::from_secs(100);
        (0..NODES).for_each(|node| run.call(node, ANN, Some(0), 101..102, None));
        run
    }

    /// A call whose event is journaled and verified.
    fn call(&mut self, node: usize, user: &str, blob: Option<usize>, time: Range<u64>, cause: Option<&str>) {
        let seq = self.history.calls.len() as u64;
        let event = Decision {
            node,
            seq,
            request_id: format!("request {seq}"),
            operation: if blob.is_some() { "unwrap" } else { "wrap" }.into(),
            user: user.into(),
            resource: "file".into(),
            cause: cause.map(Into::into),
        };
        let Decision { user, resource, request_id, .. } = event.clone();
        let key = cause.is_none().then(|| "dek".into());
        self.history.calls.push(Call { node, user, resource, blob, time: seconds(time), request_id, key });
        self.evidence.audit.verified.push(event.clone());
        self.evidence.audit_after_import.verified.push(event.clone());
        self.evidence.journaled.push(event);
    }

    fn release(&mut self, node: usize, user: &str, time: Range<u64>) {
        self.call(node, user, Some(0), time, None);
    }

    /// An order about Bob.
    fn order(&mut self, is_lift: bool, time: Range<u64>, id: Option<&str>) {
        let (scope, time, id) = (Scope::User(BOB.into()), seconds(time), id.map(Into::into));
        self.history.orders.push(Order { node: 1, scope, is_lift, lasts: None, time, id });
    }

    fn fault(&mut self, kind: Kind, subject: Subject, time: Range<u64>) {
        let time = seconds(time);
        self.history.faults.push(Injected { kind, subject, certainly: time.clone(), possibly: time });
    }

    fn finding(&mut self, rule: &str, title: &str, time: u64) {
        let time = Duration::from_secs(time);
        self.evidence.findings.push(Finding {
            rule: rule.into(),
            title: title.into(),
            summary: "".into(),
            time,
        });
    }

    /// Kafka loses the wrap's event, and the report names `gap`.
    fn lose_first_event(&mut self, gap: (usize, Range<u64>)) {
        self.fault(Kind::ExpireRecords, Subject::EventsTopic, 2..3);
        self.evidence.audit.verified.remove(0);
        self.evidence.audit.gaps.push(gap);
    }
}

fn broken_promises(doctor: impl FnOnce(&mut Run)) -> Vec<Promise> {
    let mut run = Run::sound();
    doctor(&mut run);
    let mut promises: Vec<_> = check(&run.history, &run.evidence).0.into_iter().map(|it| it.0).collect();
    promises.dedup();
    promises
}

#[track_caller]
fn passes(doctor: impl FnOnce(&mut Run)) {
    assert_eq!(broken_promises(doctor), []);
}

#[track_caller]
fn breaks(promise: Promise, doctor: impl FnOnce(&mut Run)) {
    assert_eq!(broken_promises(doctor), [promise]);
}

#[test]
fn a_key_needs_exactly_one_true_event_or_a_named_gap() {
    let breaks = |doctor: fn(&mut Run)| breaks(Promise::Recorded, doctor);
    passes(|_| {});
    passes(|run| run.lose_first_event((0, 0..1)));
    breaks(|run| run.lose_first_event((1, 0..1)));
    breaks(|run| run.lose_first_event((0, 7..9)));
    breaks(|run| drop(run.evidence.audit.verified.remove(0)));
    breaks(|run| run.evidence.audit.verified.push(run.evidence.journaled[0].clone()));
    breaks(|run| run.evidence.audit.verified[0].user = BOB.into());
    breaks(|run| run.history.calls[0].resource = "another".into());
    breaks(|run| run.history.calls[0].request_id = "unknown".into());
    breaks(|run| drop(run.evidence.audit_after_import.verified.remove(0)));
    breaks(|run| run.evidence.audit_after_import.gaps.push((0, 7..9)));
    breaks(|run| {
        run.call(0, ANN, Some(0), 3..4, Some("relay_behind"));
        run.history.calls.last_mut().unwrap().key = Some("dek".into());
    });
}

#[test]
fn a_confirmed_control_binds_until_it_may_have_ended() {
    let lift_and_release = |lift: Range<u64>| {
        move |run: &mut Run| {
            run.order(true, lift, None);
            run.release(FAILS_OPEN, BOB, 20..22);
        }
    };
    breaks(Promise::Enforced, |run| run.release(FAILS_OPEN, BOB, 12..13));
    passes(|run| run.release(FAILS_OPEN, BOB, 10..13));
    passes(|run| run.release(FAILS_OPEN, ANN, 12..13));
    breaks(Promise::Enforced, lift_and_release(5..6));
    breaks(Promise::Enforced, lift_and_release(23..24));
    passes(lift_and_release(21..24));
    passes(lift_and_release(5..11));
    for scope in [Scope::Resource("file".into()), Scope::Everything] {
        let release_at = |time: u64| {
            let scope = scope.clone();
            move |run: &mut Run| {
                run.history.orders[0].scope = scope;
                run.history.orders[0].lasts = Some(Duration::from_secs(5));
                run.release(FAILS_OPEN, ANN, time..time + 1);
            }
        };
        breaks(Promise::Enforced, release_at(13));
        passes(release_at(14));
    }
}

#[test]
fn a_node_that_fails_closed_is_held_to_its_bound() {
    let cut_and_release = |node, time: Range<u64>| {
        move |run: &mut Run| {
            run.fault(Kind::StallLink, Subject::Host(node), 30..50);
            run.release(node, ANN, time);
        }
    };
    breaks(Promise::Enforced, cut_and_release(FAILS_CLOSED, 36..37));
    passes(cut_and_release(FAILS_CLOSED, 35..40));
    passes(cut_and_release(FAILS_CLOSED, 49..51));
    passes(cut_and_release(FAILS_OPEN, 40..41));

    // It never confirmed Bob's block, which Kafka held by 11 s.
    passes(|run| run.release(FAILS_CLOSED, BOB, 16..18));
    breaks(Promise::Enforced, |run| run.release(FAILS_CLOSED, BOB, 17..18));
    passes(|run| {
        run.fault(Kind::RecreateTopic, Subject::ControlsTopic, 12..13);
        run.release(FAILS_CLOSED, BOB, 17..18);
    });
}

#[test]
fn only_refusals_that_a_rule_demanded_are_counted() {
    let mut run = Run::sound();
    run.fault(Kind::CutLink, Subject::Host(FAILS_CLOSED), 30..50);
    for (node, time) in [(FAILS_OPEN, 10..12), (FAILS_OPEN, 12..13), (1, 12..13)] {
        run.call(node, BOB, Some(0), time, Some("blocked"));
    }
    for time in [34..35, 40..41] {
        run.call(FAILS_CLOSED, ANN, Some(0), time, Some("controls_stale"));
    }
    let (violations, tally) = check(&run.history, &run.evidence);
    assert_eq!(violations, []);
    let counts =
        (tally.refused_by_confirmed_control, tally.refused_by_spread_control, tally.refused_past_bound);
    assert_eq!(counts, (2, 1, 1));
}

#[test]
fn nodes_end_with_the_controls_that_were_ordered_and_open_every_blob() {
    let breaks = |doctor: fn(&mut Run)| breaks(Promise::Converged, doctor);
    breaks(|run| run.evidence.controls[1].clear());
    breaks(|run| run.evidence.controls = Default::default());
    breaks(|run| run.order(true, 20..21, Some("lift")));
    passes(|run| run.order(true, 20..21, None));
    passes(|run| run.order(true, 110..111, Some("lift")));
    breaks(|run| run.history.calls[2].key = None);
    breaks(|run| run.history.calls[2].time = seconds(3..4));
    breaks(|run| run.history.blobs[0].dek = "another".into());
    breaks(|run| run.call(1, ANN, Some(0), 3..4, Some("blob_invalid")));
}

#[test]
fn an_integrity_finding_needs_a_fault_that_explains_it() {
    const REPLACED: &str = "The topic was replaced";
    let after_recreation = |topic, doctor: fn(&mut Run)| {
        move |run: &mut Run| {
            run.fault(Kind::RecreateTopic, topic, 20..21);
            doctor(run);
        }
    };
    let false_alarms: [fn(&mut Run); 9] = [
        |run| run.finding("tampering", "Forged records", 30),
        |run| run.finding("fork", "A log has two histories", 30),
        |run| run.finding("gap", REPLACED, 19),
        |run| run.finding("gap", "Events are missing", 19),
        |run| run.finding("gap", "Records expired before they were read", 30),
        |run| run.finding("silence", "A log went quiet", 59),
        |run| run.evidence.losses.push(Loss { kind: "replaced".into(), time: seconds(40..50) }),
        |run| run.evidence.losses.push(Loss { kind: "expired".into(), time: seconds(19..30) }),
        |run| run.evidence.audit.gaps.push((0, 0..1)),
    ];
    for doctor in false_alarms {
        breaks(Promise::Truthful, after_recreation(Subject::EventsTopic, doctor));
    }
    let true_alarms: [fn(&mut Run); 4] = [
        |run| run.finding("gap", REPLACED, 30),
        |run| run.finding("gap", "Events are missing", 30),
        |run| run.evidence.losses.push(Loss { kind: "replaced".into(), time: seconds(19..30) }),
        |run| run.evidence.audit.gaps.push((0, 7..9)),
    ];
    for doctor in true_alarms {
        passes(after_recreation(Subject::EventsTopic, doctor));
        breaks(Promise::Truthful, after_recreation(Subject::ControlsTopic, doctor));
    }
    passes(|run| run.finding("silence", "A log went quiet", 60));
    passes(|run| run.finding("burst", "Many keys at once", 30));
}
