//! No integrity finding is false: each needs a fault in the history that can make it true.

use std::collections::HashSet;
use std::time::Duration;

use super::{Checker, Promise, overlap};
use crate::history::{Finding, Loss};
use crate::rig::SILENCE;
use crate::schedule::{Kind, Subject};

/// The other rules judge what people do, and not the trail.
const INTEGRITY_RULES: [&str; 7] =
    ["tampering", "fork", "foreign_log", "state_rebuilt", "gap", "silence", "unsigned_tail"];
/// The relay gives up a producer that has waited for this long.
const MAX_TRANSIT: Duration = Duration::from_secs(20);

impl Checker<'_> {
    pub(super) fn check_truthful(&mut self) {
        let evidence = self.evidence;
        for finding in evidence.findings.iter().filter(|it| INTEGRITY_RULES.contains(&it.rule.as_str())) {
            if self.explains_finding(finding) {
                self.tally.true_findings += 1;
            } else {
                let Finding { title, time, summary, .. } = finding;
                self.violate(Promise::Truthful, format!("nothing explains {title:?} at {time:?}: {summary}"));
            }
        }
        // One finding stands for an hour of losses, so each loss is judged too.
        for loss in &evidence.losses {
            if self.explains_loss(loss) {
                self.tally.true_losses += 1;
            } else {
                self.violate(Promise::Truthful, format!("nothing explains {loss:?}"));
            }
        }
        let verified: HashSet<_> = evidence.audit.verified.iter().map(|it| (it.node, it.seq)).collect();
        for (node, seqs) in &evidence.audit.gaps {
            let is_held = seqs.clone().any(|seq| verified.contains(&(*node, seq)));
            if is_held || self.losses_of(Subject::EventsTopic).next().is_none() {
                self.violate(Promise::Truthful, format!("node {node} has no gap at {seqs:?}"));
            }
        }
    }

    fn explains_finding(&self, finding: &Finding) -> bool {
        let mut earlier = self.losses_of(Subject::EventsTopic).filter(|it| it.possibly.start <= finding.time);
        match (finding.rule.as_str(), finding.title.as_str()) {
            ("gap", "The topic was replaced") => earlier.any(|fault| fault.kind == Kind::RecreateTopic),
            ("gap", "Records expired before they were read" | "The start of the topic is missing") => {
                earlier.any(|fault| fault.kind == Kind::ExpireRecords)
            }
            ("gap", "Events are missing") => earlier.next().is_some(),
            ("gap", "A node's events have not arrived") | ("silence" | "unsigned_tail", _) => {
                self.may_have_been_silent(finding.time)
            }
            // Nobody tampers with anything, and the auditor has the start of each log before the first fault.
            _ => false,
        }
    }

    fn explains_loss(&self, loss: &Loss) -> bool {
        let kind = if loss.kind == "replaced" { Kind::RecreateTopic } else { Kind::ExpireRecords };
        let mut faults = self.losses_of(Subject::EventsTopic).filter(|fault| fault.kind == kind);
        // An expiry's loss ends when the first record that is left was made, which may have reached Kafka later.
        let in_transit = if kind == Kind::ExpireRecords { MAX_TRANSIT } else { Duration::ZERO };
        faults.any(|fault| overlap(&fault.possibly, &(loss.time.start..loss.time.end + in_transit)))
    }

    /// Whether [`SILENCE`] can have passed by `time` since the auditor last verified an event of every node.
    fn may_have_been_silent(&self, time: Duration) -> bool {
        let last = self.history.recoveries.iter().rfind(|recovery| recovery.end <= time);
        time - last.map_or(Duration::ZERO, |recovery| recovery.start) >= SILENCE
    }
}
