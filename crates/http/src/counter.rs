//! Counts what anybody on the network can cause, without letting them fill the log.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

const LOG_EVERY: Duration = Duration::from_secs(60);

/// Lines that this process could not log. The binary counts them, and the listeners' metrics show them.
#[doc(hidden)]
pub static DROPPED_LOG_LINES: AtomicU64 = AtomicU64::new(0);

/// A counter that says when an occurrence is worth a log line: the first, and then one a minute.
#[derive(Debug, Default)]
#[doc(hidden)]
pub struct LoggedCounter {
    total: AtomicU64,
    logged_at: Mutex<Option<Instant>>,
}

impl LoggedCounter {
    /// Counts one, and says whether to log it.
    #[must_use]
    pub fn count(&self) -> bool {
        self.total.fetch_add(1, Relaxed);
        let mut logged_at = self.logged_at.lock();
        let is_due = logged_at.is_none_or(|at| at.elapsed() >= LOG_EVERY);
        if is_due {
            *logged_at = Some(Instant::now());
        }
        is_due
    }

    /// How many there have been.
    pub fn total(&self) -> u64 {
        self.total.load(Relaxed)
    }
}
