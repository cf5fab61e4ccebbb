//! Ports, folders and processes that are given back even if the test process is killed.
//!
//! Each clean-up is done by a shell that reads a pipe from this process, and acts when the pipe closes.

use std::fs::File;
use std::io::Write;
use std::net::{Ipv4Addr, TcpListener, UdpSocket};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};
use std::{fmt, fs, thread};

/// Long, because it only passes in full when a test fails.
const PATIENCE: Duration = Duration::from_secs(180);

/// Polls until `attempt` gives a value. Panics, naming `what` was awaited, if it never does.
#[track_caller]
pub fn eventually<T>(what: &str, mut attempt: impl FnMut() -> Option<T>) -> T {
    let (deadline, mut pause) = (Instant::now() + PATIENCE, Duration::from_millis(5));
    loop {
        if let Some(value) = attempt() {
            return value;
        }
        assert!(Instant::now() < deadline, "gave up waiting for {what}");
        thread::sleep(pause);
        pause = (pause * 2).min(Duration::from_millis(200));
    }
}

/// A loopback TCP port that stays ours while its server is down.
pub struct Port(UdpSocket);

impl Port {
    /// The system never hands out ports this low, and other tests leave alone one whose UDP twin is held.
    pub fn reserve() -> Self {
        eventually("a free port", || {
            let address = (Ipv4Addr::LOCALHOST, fastrand::u16(15_000..32_000));
            let twin = UdpSocket::bind(address).ok()?;
            TcpListener::bind(address).ok().map(|_| Self(twin))
        })
    }

    pub fn number(&self) -> u16 {
        self.0.local_addr().unwrap().port()
    }
}

impl fmt::Display for Port {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "127.0.0.1:{}", self.number())
    }
}

/// A temporary folder that is removed even if it is never dropped, as in a `static`.
pub struct Scratch {
    path: PathBuf,
    janitor: Child,
}

impl Scratch {
    pub fn create() -> Self {
        let path = tempfile::Builder::new().prefix("keytrail-test-").tempdir().unwrap().keep();
        // A server that is being killed can add a file during the first try.
        let script = r#"read -r _; rm -rf "$1" || { sleep 1; rm -rf "$1"; }"#;
        let janitor = shell(script).arg(&path).stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
        Self { path, janitor }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        // Waiting closes the pipe first.
        let _ = self.janitor.wait();
    }
}

/// A server process. It is killed when this is dropped or the test process ends.
pub struct Service {
    keeper: Child,
    log: PathBuf,
}

impl Service {
    /// Runs the program and arguments of `command`, with its output added to `log`.
    pub fn start(command: &Command, log: &Path) -> Self {
        let script = r#"
            exec 3<&0
            "$@" 3<&- & server=$!
            (while read -r signal <&3; do kill -s "$signal" $server; done; kill -s KILL $server) & watcher=$!
            wait $server
            kill $watcher 2>/dev/null"#;
        let output = File::options().create(true).append(true).open(log).unwrap();
        let mut keeper = shell(script);
        keeper.arg(command.get_program()).args(command.get_args());
        keeper.stdout(output.try_clone().unwrap()).stderr(output);
        Self { keeper: keeper.spawn().unwrap(), log: log.to_owned() }
    }

    /// Sends a signal such as `TERM` or `STOP`.
    pub fn signal(&mut self, name: &str) {
        writeln!(self.keeper.stdin.as_ref().unwrap(), "{name}").unwrap();
    }

    pub fn has_ended(&mut self) -> bool {
        self.keeper.try_wait().unwrap().is_some()
    }

    pub fn output(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.log).unwrap()).into_owned()
    }
}

impl Drop for Service {
    fn drop(&mut self) {
        let _ = self.keeper.wait();
    }
}

/// In a process group of its own, so that the Ctrl-C that ends the tests does not end their clean-up.
fn shell(script: &str) -> Command {
    let mut shell = Command::new("sh");
    shell.args(["-c", script, "sh"]).stdin(Stdio::piped()).process_group(0);
    shell
}
