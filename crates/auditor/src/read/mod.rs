//! Looking at the trail. Every look is first put on record.

mod check;
mod coverage;
mod dossier;
mod outside;
mod pasted;
mod proof;
mod search;
mod suspects;

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::ops::Range;

pub use coverage::{Coverage, Hole, LogCoverage, Pause, Verdict};
use jiff::Timestamp;
use keytrail_event::{AdminCall, TrailRead, clip};
use keytrail_journal::witness::WitnessKey;
pub use outside::{NodeCoverage, WitnessCoverage};
pub(crate) use proof::{checkpoint_at_or_before, walk_log};
pub use search::{Cursor, Filter, OutcomeFilter, Page, Stored};
pub(crate) use search::{hash, message_hash, resource_hash};
pub use suspects::Suspect;

use crate::error::Result;
use crate::store::Store;
use crate::tally::{self, Dimension, Edges, Tally};
use crate::{Auditor, Period};

/// The most rows that one call gives.
pub const MAX_PAGE: usize = 5000;

/// The store as it stood at one moment. Having one proves that the look is in the auditor's own journal.
///
/// It holds a connection and a transaction, so drop it soon. All of it blocks.
pub struct Reading {
    pub(crate) store: Store,
    pub(crate) silence: i64,
    /// The rules that the configuration switches off.
    pub(crate) disabled_rules: Vec<&'static str>,
    nodes: Vec<String>,
    witnesses: Vec<WitnessKey>,
    scope: Period,
    edges: RefCell<Edges>,
}

impl Auditor {
    /// Records that `operator` looks at the trail: `action` is a word such as `search`, `query` what was asked.
    pub fn read(&self, operator: &str, action: &str, query: &str) -> Result<Reading> {
        let reading = self.unrecorded_reading()?;
        self.record_use(operator, action, query)?;
        Ok(reading)
    }

    /// Records that the holder of a genuine token was turned away.
    pub fn record_refusal(&self, refusal: AdminCall) -> Result<()> {
        self.record_refusal_of(refusal, None)
    }

    /// The same, with the id whose revocation ends every copy of that token.
    pub fn record_refusal_of(&self, refusal: AdminCall, root_token_id: Option<String>) -> Result<()> {
        self.record(refusal.with_root_token(root_token_id))
    }

    pub(crate) fn unrecorded_reading(&self) -> Result<Reading> {
        let store = self.connect()?;
        store.freeze()?;
        store.refuse_if_rebuilding()?;
        let disabled_rules = self.0.settings.detect.disabled_rules();
        Ok(Reading {
            store,
            silence: self.silence(),
            disabled_rules,
            nodes: self.0.settings.node_urls()?.into_iter().map(Into::into).collect(),
            witnesses: self.0.settings.witness.witnesses()?.into_iter().map(|witness| witness.key).collect(),
            scope: Period::default(),
            edges: RefCell::default(),
        })
    }

    pub(crate) fn record_use(&self, operator: &str, action: &str, query: &str) -> Result<()> {
        self.record(TrailRead {
            operator: clip(operator, 320),
            action: clip(action, 64),
            query: clip(query, 4096),
        })
    }
}

impl Reading {
    /// Hides everything outside `period` from all later calls. It can only narrow.
    #[must_use]
    pub fn within(mut self, period: Period) -> Self {
        self.scope = self.narrowed(&period);
        self
    }

    /// Counts by the keys of `dimension`.
    pub fn totals(&self, dimension: Dimension, period: &Period) -> Result<BTreeMap<String, Tally>> {
        let mut sums = self.sum(&[dimension], None, self.times(period))?;
        Ok(sums.remove(&dimension).unwrap_or_default())
    }

    /// One key's count between each two of `bounds`. It is quickest with bounds on whole hours.
    pub fn series(&self, dimension: Dimension, key: &str, bounds: &[Timestamp]) -> Result<Vec<Tally>> {
        let between = |pair: &[Timestamp]| {
            let times = self.times(&Period { start: pair[0], end: pair[1] });
            let sums = self.sum(&[dimension], Some(key), times)?;
            Ok(sums.into_values().flat_map(BTreeMap::into_values).next().unwrap_or_default())
        };
        bounds.windows(2).take(MAX_PAGE).map(between).collect()
    }

    pub(crate) fn sum(
        &self,
        dimensions: &[Dimension],
        key: Option<&str>,
        times: Range<i64>,
    ) -> Result<BTreeMap<Dimension, BTreeMap<String, Tally>>> {
        tally::sum(&self.store, &mut self.edges.borrow_mut(), dimensions, key, times)
    }

    pub(crate) fn hides_the_past(&self) -> bool {
        self.scope.start > Timestamp::MIN
    }

    /// Even an empty result lies inside the scope, as whatever spans that moment is found by it.
    pub(crate) fn narrowed(&self, period: &Period) -> Period {
        let start = period.start.max(self.scope.start).min(self.scope.end);
        Period { start, end: period.end.min(self.scope.end).max(start) }
    }

    pub(crate) fn times(&self, period: &Period) -> Range<i64> {
        self.narrowed(period).micros()
    }
}
