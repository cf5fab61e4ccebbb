//! The log on standard error: text on a terminal, JSON elsewhere.
//!
//! A service writes it through a bounded queue and a thread of its own, as a pipe that nobody reads would
//! otherwise stop every thread that has something to say.

use std::collections::VecDeque;
use std::io::{self, IsTerminal, Write};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use keytrail_http::DROPPED_LOG_LINES;
use parking_lot::{Condvar, Mutex};
use tracing::{Level, Metadata};
use tracing_subscriber::fmt::MakeWriter;

const MAX_QUEUED_BYTES: usize = 2 << 20;
/// Callers can cause lines below `warn`, so those get only part of the queue.
const MAX_ROUTINE_BYTES: usize = MAX_QUEUED_BYTES / 2;
const FLUSH_FOR: Duration = Duration::from_secs(1);

static IS_QUEUED: AtomicBool = AtomicBool::new(false);
static QUEUE: Mutex<Queue> = Mutex::new(Queue { lines: VecDeque::new(), bytes: 0, dropped: 0 });
static HAS_LINES: Condvar = Condvar::new();
static IS_EMPTY: Condvar = Condvar::new();

struct Queue {
    lines: VecDeque<String>,
    /// Of `lines`, and of the one that is being written.
    bytes: usize,
    /// Since the log last said so.
    dropped: u64,
}

/// For a command that ends by itself. `KEYTRAIL_LOG` overrides the level.
pub(crate) fn start(level: Level) {
    let level = std::env::var("KEYTRAIL_LOG").ok().and_then(|level| level.parse().ok()).unwrap_or(level);
    let log = tracing_subscriber::fmt().with_max_level(level).with_target(false).with_writer(Line::URGENT);
    // A log on a full disk must not take the service with it.
    let log = log.log_internal_errors(false);
    let _ =
        if io::stderr().is_terminal() { log.try_init() } else { log.json().flatten_event(true).try_init() };
}

/// For a service: from here on, nothing waits for standard error.
pub(crate) fn start_queued(level: Level) -> io::Result<()> {
    std::thread::Builder::new().name("log".into()).spawn(drain)?;
    IS_QUEUED.store(true, Relaxed);
    std::panic::set_hook(Box::new(|panic| write(format!("{panic}\n"))));
    start(level);
    Ok(())
}

/// Writes to standard error, in order with the log.
pub(crate) fn write(line: String) {
    Line::URGENT.send(line);
}

/// Gives the queue a moment to empty, before the process exits.
pub(crate) fn flush() {
    IS_EMPTY.wait_while_for(&mut QUEUE.lock(), |queue| queue.bytes > 0, FLUSH_FOR);
}

fn drain() {
    loop {
        let mut queue = QUEUE.lock();
        HAS_LINES.wait_while(&mut queue, |queue| queue.lines.is_empty());
        let line = queue.lines.pop_front().unwrap_or_default();
        drop(queue);
        if io::stderr().write_all(line.as_bytes()).is_err() {
            DROPPED_LOG_LINES.fetch_add(1, Relaxed);
        }
        let mut queue = QUEUE.lock();
        queue.bytes -= line.len();
        if queue.bytes == 0 {
            let dropped = std::mem::take(&mut queue.dropped);
            drop(queue);
            if dropped > 0 {
                tracing::warn!(dropped, "log lines were dropped, as standard error was not read in time");
            }
            IS_EMPTY.notify_all();
        }
    }
}

/// Takes one line in each write.
struct Line {
    max_queued_bytes: usize,
}

impl Line {
    const URGENT: Self = Self { max_queued_bytes: MAX_QUEUED_BYTES };

    fn send(&self, line: String) {
        if !IS_QUEUED.load(Relaxed) {
            let _ = io::stderr().write_all(line.as_bytes());
            return;
        }
        let mut queue = QUEUE.lock();
        if queue.bytes + line.len() > self.max_queued_bytes {
            queue.dropped += 1;
            DROPPED_LOG_LINES.fetch_add(1, Relaxed);
            return;
        }
        queue.bytes += line.len();
        queue.lines.push_back(line);
        HAS_LINES.notify_one();
    }
}

impl MakeWriter<'_> for Line {
    type Writer = Self;

    fn make_writer(&self) -> Self {
        Self::URGENT
    }

    fn make_writer_for(&self, event: &Metadata<'_>) -> Self {
        if *event.level() <= Level::WARN {
            Self::URGENT
        } else {
            Self { max_queued_bytes: MAX_ROUTINE_BYTES }
        }
    }
}

impl Write for Line {
    /// Keeps the credentials of URLs out of the log, whichever crate or library quotes one.
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        self.send(keytrail_event::redact(&String::from_utf8_lossy(line)).into_owned());
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
