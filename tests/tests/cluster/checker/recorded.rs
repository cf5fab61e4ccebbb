//! Every key that a client received has exactly one verified event, or the report names the gap.

use std::collections::HashMap;

use super::{Checker, Promise, encloses};
use crate::history::{Audit, Call, Decision};

impl Checker<'_> {
    pub(super) fn check_recorded(&mut self) {
        let (history, evidence) = (self.history, self.evidence);
        self.tally.calls = history.calls.len();
        for call in history.calls.iter().filter(|call| call.key.is_some()) {
            self.tally.keys_by_node[call.node] += 1;
            let is_during_fault = history.faults.iter().any(|fault| encloses(&fault.certainly, &call.time));
            self.tally.keys_during_faults += usize::from(is_during_fault);
        }
        self.tally.keys_in_named_gaps = self.check_audit(&evidence.audit);

        // A gap is excused because the node's journal can still fill it.
        self.check_audit(&evidence.audit_after_import);
        for gap in &evidence.audit_after_import.gaps {
            self.violate(Promise::Recorded, format!("an import left the gap {gap:?}"));
        }
    }

    /// Returns how many keys lie in gaps that the report names.
    fn check_audit(&mut self, audit: &Audit) -> usize {
        let mut verified: HashMap<_, Vec<_>> = HashMap::new();
        for event in &audit.verified {
            verified.entry(event.request_id.as_str()).or_default().push(event);
            if self.journaled.get(event.request_id.as_str()) != Some(&event) {
                self.violate(Promise::Recorded, format!("no journal has the verified {event:?}"));
            }
        }
        let is_named = |event: &Decision| {
            audit.gaps.iter().any(|(node, seqs)| *node == event.node && seqs.contains(&event.seq))
        };
        let mut in_gaps = 0;
        for call in self.history.calls.iter().filter(|call| call.key.is_some()) {
            let id = call.request_id.as_str();
            let journaled = self.journaled.get(id).filter(|event| records(event, call));
            match (journaled, verified.get(id).map_or(0, Vec::len)) {
                (None, _) => self.violate(Promise::Recorded, format!("no journal records {call:?}")),
                (Some(_), 1) => {}
                (Some(event), 0) if is_named(event) => in_gaps += 1,
                (Some(event), count) => {
                    self.violate(Promise::Recorded, format!("the auditor has {count} of {event:?}"));
                }
            }
        }
        in_gaps
    }
}

/// Whether `event` says that the key of `call` was released.
fn records(event: &Decision, call: &Call) -> bool {
    let operation = if call.blob.is_some() { "unwrap" } else { "wrap" };
    event.cause.is_none()
        && event.operation == operation
        && (event.node, &event.user, &event.resource) == (call.node, &call.user, &call.resource)
}
