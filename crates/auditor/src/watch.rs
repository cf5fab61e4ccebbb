//! The two looks at the store that no person takes, and that are therefore not recorded.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use keytrail_detect::Severity;
use keytrail_event::{Body, Control, Event};

use crate::actions::is_auditors_log;
use crate::error::{Error, Result};
use crate::ingest::Log;
use crate::store::{State, Store, values};
use crate::{Auditor, CaseFilter, Doubt, NodeCoverage, Origin, Period, TriageState, WitnessCoverage, clock};

const WAIT_FOR_FIRST_READ: Duration = Duration::from_secs(3);
const CONTROLS_PER_PAGE: usize = 1000;

/// Follows the orders that the key services put in force.
pub struct ControlFeed {
    auditor: Auditor,
    store: Option<Store>,
    /// The id of the last event that was looked at.
    after: i64,
    logs: Vec<NodeLog>,
}

/// How a node's log stands.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct NodeLog {
    pub name: String,
    /// It ends with a clean stop.
    pub stopped: bool,
    pub last_event: jiff::Timestamp,
}

/// Counts for monitoring. They name nobody.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Gauges {
    pub verified: u64,
    pub unverified: BTreeMap<Doubt, u64>,
    pub findings: Vec<(TriageState, Severity, u64)>,
    pub nodes: Vec<NodeCoverage>,
    pub witnesses: Vec<WitnessCoverage>,
}

impl Auditor {
    /// It begins at the start of the trail.
    pub fn control_feed(&self) -> ControlFeed {
        ControlFeed { auditor: self.clone(), store: None, after: 0, logs: Vec::new() }
    }

    pub fn gauges(&self) -> Result<Gauges> {
        let reading = self.unrecorded_reading()?;
        Ok(Gauges {
            verified: reading.store.get(State::LastEventId)? as u64,
            unverified: reading.count_suspects(&Period::default())?,
            findings: reading.count_cases(&CaseFilter::default())?,
            nodes: reading.node_coverage(&Period::default().micros())?,
            witnesses: reading.witness_coverage(&Period::default().micros())?,
        })
    }
}

impl ControlFeed {
    /// Gives `visit` the orders that were verified since the last call. Only a node's key can speak for one.
    pub fn advance(&mut self, mut visit: impl FnMut(Control)) -> Result<()> {
        self.advance_by_log(|_, control| visit(control))
    }

    /// The same, with the log of the node that applied each.
    pub fn advance_by_log(&mut self, mut visit: impl FnMut(&str, Control)) -> Result<()> {
        // A connection that has lain idle may be dead, which is no reason to fail.
        if self.store.take().is_some_and(|store| self.advance_on(store, &mut visit).is_ok()) {
            return Ok(());
        }
        self.advance_on(self.auditor.connect()?, &mut visit)
    }

    fn advance_on(&mut self, store: Store, visit: &mut dyn FnMut(&str, Control)) -> Result<()> {
        store.refuse_if_rebuilding()?;
        // A new store knows of no revocation until it has read its source once.
        let deadline = Instant::now() + WAIT_FOR_FIRST_READ;
        while self.after == 0 && store.get(State::ReadUpTo)? == 0 {
            if Instant::now() > deadline {
                return Err(Error::Unread);
            }
            std::thread::sleep(Duration::from_millis(20));
        }
        let sql = format!(
            "SELECT id, line FROM events {} WHERE type = 'control.applied' AND type <> 'decision' \
             AND type <> 'log.checkpoint' AND id + 0 > ?1 ORDER BY id + 0 LIMIT {CONTROLS_PER_PAGE}",
            store.using("events_by_type")
        );
        let newest = store.get(State::LastEventId)?;
        while self.after < newest {
            let page =
                store.rows(&sql, &values![self.after], |row| Ok((row.get(0)?, row.get::<Vec<u8>>(1)?)))?;
            for (id, line) in &page {
                self.after = *id;
                if let Ok(Event { log, body: Body::Control(control), .. }) = Event::parse(line)
                    && !is_auditors_log(&log)
                {
                    visit(&log, control);
                }
            }
            if page.len() < CONTROLS_PER_PAGE {
                self.after = self.after.max(newest);
            }
        }
        let mut logs = Log::all(&store)?;
        logs.retain(|log| !log.is_auditors());
        if matches!(self.auditor.0.origin, Origin::Journal(_)) {
            // One folder holds one node, whose earlier logs have ended.
            logs = logs.into_iter().max_by_key(|log| log.last_time).into_iter().collect();
        }
        let describe = |log: Log| NodeLog {
            name: log.name,
            stopped: log.stopped,
            last_event: clock::timestamp(log.last_time),
        };
        self.logs = logs.into_iter().map(describe).collect();
        self.store = Some(store);
        Ok(())
    }

    /// The nodes' logs, as of the last call.
    pub fn logs(&self) -> &[NodeLog] {
        &self.logs
    }
}
