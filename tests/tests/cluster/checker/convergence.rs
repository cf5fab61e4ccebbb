//! All nodes end with the same controls, and every blob opens on every node.

use std::collections::HashSet;

use super::controls::{Imposed, imposed};
use super::{Checker, Promise};
use crate::history::Order;
use crate::rig::NODES;

/// The only reasons for which a fault or an operator may keep a valid request from its key.
const EXPECTED_CAUSES: [&str; 6] =
    ["blocked", "lockdown", "controls_stale", "relay_behind", "journal_unavailable", "key_set_unavailable"];

impl Checker<'_> {
    pub(super) fn check_converged(&mut self) {
        self.check_final_controls();
        self.check_blobs();
    }

    fn check_final_controls(&mut self) {
        let (history, held, settled) = (self.history, &self.evidence.controls, self.evidence.settled);
        if held.iter().any(|ids| *ids != held[0]) {
            self.violate(Promise::Converged, format!("the nodes end with different controls: {held:?}"));
        }
        // They must also agree with what the operators were told.
        for Imposed { order, id, until, .. } in imposed(history) {
            if order.lasts.is_some() || order.time.end > settled {
                continue;
            }
            let cancels = |lift: &Order| {
                (lift.is_lift && lift.id.is_some() && lift.scope == order.scope)
                    && (order.time.end <= lift.time.start && lift.time.end <= settled)
            };
            if held[0].contains(id) && history.orders.iter().any(cancels) {
                self.violate(Promise::Converged, format!("{order:?} was lifted, and is still in force"));
            } else if !held[0].contains(id) && until >= settled {
                self.violate(Promise::Converged, format!("{order:?} was never lifted, and is gone"));
            }
        }
    }

    fn check_blobs(&mut self) {
        let history = self.history;
        let mut opened = HashSet::new();
        for call in &history.calls {
            if let Some(cause) = self.cause(&call.request_id).filter(|it| !EXPECTED_CAUSES.contains(it)) {
                self.violate(Promise::Converged, format!("{call:?} was refused with {cause}"));
            }
            let Some((blob, key)) = call.blob.zip(call.key.as_ref()) else { continue };
            if *key != history.blobs[blob].dek {
                self.violate(Promise::Converged, format!("{call:?} gave another key than was wrapped"));
            } else if call.time.start >= self.evidence.settled {
                opened.insert((blob, call.node));
            }
        }
        self.tally.blobs = history.blobs.len();
        for node in 0..NODES {
            if let Some(blob) = (0..history.blobs.len()).find(|&blob| !opened.contains(&(blob, node))) {
                self.violate(Promise::Converged, format!("in the end, node {node} did not open blob {blob}"));
            }
        }
    }
}
