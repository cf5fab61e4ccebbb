//! Judges a history against the cluster's four promises. It does no I/O, and shares no code with the product.

mod controls;
mod convergence;
mod findings;
mod recorded;
mod tests;

use std::collections::HashMap;
use std::ops::Range;
use std::time::Duration;

use crate::history::{Decision, Evidence, History, Injected};
use crate::rig::NODES;
use crate::schedule::{Kind, Subject};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Promise {
    /// Every key that a client received has exactly one verified event, or the report names the gap.
    Recorded,
    /// No node released a key against a control that it had confirmed, or past its staleness bound.
    Enforced,
    /// All nodes end with the same controls, and every blob opens on every node.
    Converged,
    /// No integrity finding is false.
    Truthful,
}

/// A broken promise, and how it was broken.
pub(crate) type Violation = (Promise, String);

/// How much a run put to the test.
#[derive(Debug, Default)]
pub(crate) struct Tally {
    pub(crate) calls: usize,
    pub(crate) keys_by_node: [usize; NODES],
    pub(crate) keys_during_faults: usize,
    /// Keys whose events Kafka lost, and the report named as missing.
    pub(crate) keys_in_named_gaps: usize,
    pub(crate) blobs: usize,
    pub(crate) orders_with_receipt: usize,
    /// Refusals under a control that the node had confirmed.
    pub(crate) refused_by_confirmed_control: usize,
    /// Those under a control that was given to another node.
    pub(crate) refused_by_spread_control: usize,
    /// Refusals as stale, by a node that had been cut off for longer than its bound.
    pub(crate) refused_past_bound: usize,
    pub(crate) true_findings: usize,
    pub(crate) true_losses: usize,
}

pub(crate) fn check(history: &History, evidence: &Evidence) -> (Vec<Violation>, Tally) {
    let journaled = evidence.journaled.iter().map(|event| (event.request_id.as_str(), event)).collect();
    let mut checker =
        Checker { history, evidence, journaled, violations: Vec::new(), tally: Tally::default() };
    checker.check_recorded();
    checker.check_enforced();
    checker.check_converged();
    checker.check_truthful();
    (checker.violations, checker.tally)
}

struct Checker<'a> {
    history: &'a History,
    evidence: &'a Evidence,
    /// By request id.
    journaled: HashMap<&'a str, &'a Decision>,
    violations: Vec<Violation>,
    tally: Tally,
}

impl<'a> Checker<'a> {
    fn violate(&mut self, promise: Promise, how: String) {
        self.violations.push((promise, how));
    }

    /// Why a request was refused, by its node's journal.
    fn cause(&self, request_id: &str) -> Option<&'a str> {
        self.journaled.get(request_id)?.cause.as_deref()
    }

    /// The faults that took records from `topic`.
    fn losses_of(&self, topic: Subject) -> impl Iterator<Item = &'a Injected> + use<'a> {
        let is_loss = |kind| matches!(kind, Kind::RecreateTopic | Kind::ExpireRecords);
        self.history.faults.iter().filter(move |fault| fault.subject == topic && is_loss(fault.kind))
    }
}

fn overlap(one: &Range<Duration>, other: &Range<Duration>) -> bool {
    one.start <= other.end && other.start <= one.end
}

fn encloses(outer: &Range<Duration>, inner: &Range<Duration>) -> bool {
    outer.start <= inner.start && inner.end <= outer.end
}
