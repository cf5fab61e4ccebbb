//! Rations the records of refusals, so that a leaked token that no longer works cannot fill the disk.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

const WINDOW: Duration = Duration::from_secs(3600);
const RECORDS_PER_WINDOW: u32 = 20;
const MAX_TOKENS: usize = 1024;

#[derive(Default)]
pub(crate) struct Refusals(Mutex<HashMap<String, Ration>>);

struct Ration {
    since: Instant,
    recorded: u32,
    passed_over: u64,
}

impl Refusals {
    /// If this refusal is to be recorded, gives the number of those before it that were not.
    /// `token` must be the id of the first block, as a holder can make any number of later ones.
    pub(crate) fn admit(&self, token: &str, now: Instant) -> Option<u64> {
        let mut rations = self.0.lock();
        if rations.len() >= MAX_TOKENS && !rations.contains_key(token) {
            rations.retain(|_, ration| now - ration.since < WINDOW);
            if rations.len() >= MAX_TOKENS {
                return None;
            }
        }
        let ration =
            rations.entry(token.into()).or_insert(Ration { since: now, recorded: 0, passed_over: 0 });
        if now - ration.since >= WINDOW {
            (ration.since, ration.recorded) = (now, 0);
        }
        if ration.recorded == RECORDS_PER_WINDOW {
            ration.passed_over += 1;
            return None;
        }
        ration.recorded += 1;
        Some(std::mem::take(&mut ration.passed_over))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_was_passed_over_is_told_in_the_next_window() {
        let (refusals, now) = (Refusals::default(), Instant::now());
        assert_eq!((0..50).filter_map(|_| refusals.admit("a", now)).count(), 20);
        assert_eq!(refusals.admit("b", now), Some(0));
        assert_eq!(refusals.admit("a", now + WINDOW), Some(30));
        assert_eq!(refusals.admit("a", now + WINDOW), Some(0));
    }

    #[test]
    fn the_table_of_tokens_is_bounded() {
        let (refusals, now) = (Refusals::default(), Instant::now());
        assert_eq!((0..2000).filter_map(|id| refusals.admit(&id.to_string(), now)).count(), MAX_TOKENS);
        assert_eq!(refusals.admit("new", now + WINDOW), Some(0));
    }
}
