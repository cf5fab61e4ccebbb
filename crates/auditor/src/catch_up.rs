//! Brings the store up to the present for a command, whether or not an auditor is running.

use std::time::{Duration, Instant};

use crate::clock::{self, SECOND};
use crate::consume::Consumption;
use crate::detection::Detection;
use crate::error::Result;
use crate::nodes::awaits_announced;
use crate::store::{State, Store, values};
use crate::{Auditor, Origin};

const POLL: Duration = Duration::from_millis(20);
/// A decision that was answered a moment ago may still be on its way to the topic.
const RELAY_DELAY: i64 = SECOND / 2;
const WAIT_FOR_CHECKPOINT: Duration = Duration::from_secs(2);

/// What has to be up to date.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Freshness {
    Events,
    /// The events, the findings that they raise, and what the nodes say when asked directly.
    /// With several nodes this can take two seconds longer.
    Findings,
}

impl Auditor {
    /// Returns once all that happened before the call is in the store. It does the work itself unless a running
    /// auditor does. `progress` hears the number of stored events. Returns false if it ran out of `patience`,
    /// which its own progress renews.
    pub fn catch_up(
        &self,
        need: Freshness,
        patience: Duration,
        mut progress: impl FnMut(u64),
    ) -> Result<bool> {
        let (store, began) = (self.connect()?, clock::now());
        store.refuse_if_rebuilding()?;
        self.take_in_actions(&store)?;
        if need == Freshness::Findings {
            self.ask_nodes(&store, &|| false)?;
        }
        let asked = clock::now();
        let is_local = matches!(self.0.origin, Origin::Journal(_));
        let (mut consumption, mut detection) = (None, None);
        let (mut deadline, mut read_at) = (Instant::now() + patience, None);
        let is_caught_up = loop {
            let leads = store.try_lead()?;
            let is_current = began - store.get(State::ReadUpTo)? < SECOND;
            // Reading the end of a journal is quicker than waiting for another process to do it.
            let mut is_busy = if leads || (is_local && is_current) {
                let wait = if is_local && read_at.is_none() { Duration::ZERO } else { POLL };
                let consumption = match &mut consumption {
                    Some(open) => open,
                    none => none.insert(Consumption::open(self, None)?),
                };
                consumption.step(&store, wait)?
            } else {
                false
            };
            if leads && need == Freshness::Findings {
                let detection = match &mut detection {
                    Some(resumed) => resumed,
                    none => none.insert(Detection::resume(self, &store)?),
                };
                while detection.step(&store)? {
                    is_busy = true;
                }
            }
            let target = match (is_local, leads, need) {
                (true, ..) => began,
                (false, false, Freshness::Events) => began - SECOND,
                _ => began + RELAY_DELAY,
            };
            if store.get(State::ReadUpTo)? >= target {
                let gave_up = read_at.get_or_insert_with(Instant::now).elapsed() > WAIT_FOR_CHECKPOINT;
                let is_verified = gave_up || !awaits_checkpoint(&store, began)?;
                let awaits_more = || {
                    Ok::<_, crate::Error>(
                        awaits_detection(&store, began)? || awaits_announced(&store, asked)?,
                    )
                };
                if is_verified && (need == Freshness::Events || !awaits_more()?) {
                    break true;
                }
            }
            if is_busy && leads {
                deadline = Instant::now() + patience;
                progress(store.get(State::LastEventId)? as u64);
            } else if Instant::now() >= deadline {
                break false;
            } else {
                std::thread::sleep(POLL / 4);
            }
        };
        detection.map_or(Ok(()), |mut detection| detection.remember(&store)).map(|()| is_caught_up)
    }
}

fn awaits_checkpoint(store: &Store, began: i64) -> Result<bool> {
    let sql = "SELECT seq FROM unverified WHERE status = 'waiting' AND time > ?1 AND time <= ?2 LIMIT 1";
    Ok(store.value::<i64>(sql, &values![began - 10 * SECOND, began])?.is_some())
}

fn awaits_detection(store: &Store, began: i64) -> Result<bool> {
    let sql = format!(
        "SELECT id FROM events {} WHERE turn IS NOT NULL AND turn > ?1 AND time <= ?2 ORDER BY turn LIMIT 1",
        store.using("events_by_turn")
    );
    Ok(store.value::<i64>(&sql, &values![store.get(State::Detected)?, began])?.is_some())
}
