//! What concerns the whole process: its limits, its log and its signals.

use std::io::{self, IsTerminal, Write};

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::signal::unix::{SignalKind, signal};
use tracing::Level;

/// A core dump would hold the keys.
pub(crate) fn forbid_core_dumps() {
    // Lowering a limit cannot fail.
    let _ = setrlimit(Resource::Core, Rlimit { current: Some(0), maximum: Some(0) });
    // A dump that is piped to a program ignores the limit.
    #[cfg(target_os = "linux")]
    let _ = rustix::process::set_dumpable_behavior(rustix::process::DumpableBehavior::NotDumpable);
}

/// Raises the limit on open files as far as allowed, and returns it.
pub(crate) fn raise_file_limit() -> u64 {
    let limit = getrlimit(Resource::Nofile);
    let _ = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit });
    getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX)
}

/// Logs to standard error: text on a terminal, JSON elsewhere. `KEYTRAIL_LOG` overrides the level.
pub(crate) fn start_logging(level: Level) {
    let level = std::env::var("KEYTRAIL_LOG").ok().and_then(|level| level.parse().ok()).unwrap_or(level);
    let log = tracing_subscriber::fmt()
        .with_max_level(level)
        .with_target(false)
        .with_writer(|| Redacted(io::stderr()));
    // A log on a full disk must not take the service with it.
    let log = log.log_internal_errors(false);
    let _ =
        if io::stderr().is_terminal() { log.try_init() } else { log.json().flatten_event(true).try_init() };
}

/// Keeps the credentials of URLs out of the log, whichever crate or library quotes one. Each write is one line.
struct Redacted<W>(W);

impl<W: Write> Write for Redacted<W> {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        self.0.write_all(keytrail_event::redact(&String::from_utf8_lossy(line)).as_bytes())?;
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}

/// Takes over SIGTERM and SIGINT at once, and gives a future that ends on either. Needs a tokio runtime.
pub(crate) fn stop_signal() -> io::Result<impl Future<Output = ()>> {
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    // Unhandled, a limit on file size kills the process; handled, it is a write error like a full disk.
    drop(signal(SignalKind::from_raw(rustix::process::Signal::XFSZ.as_raw()))?);
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}
