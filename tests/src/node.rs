//! A folder that `keytrail init` made, and the service that runs in it.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use keytrail_standin::{IdentityProvider, SigningKey, Workspace};
use keytrail_testbed::{Port, Scratch, eventually};
use reqwest::blocking::{Client, ClientBuilder};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

use crate::calls::ADMIN;
use crate::command::{Output, keytrail};

/// One of a few keys that the tests of a process share, as RSA keys are slow to make. 0 and 1 are the issuers'.
pub fn spare_key(index: usize) -> Arc<SigningKey> {
    static KEYS: [OnceLock<Arc<SigningKey>>; 4] = [const { OnceLock::new() }; 4];
    Arc::clone(KEYS[index].get_or_init(|| Arc::new(SigningKey::generate().unwrap())))
}

pub struct Issuers {
    pub google: Workspace,
    pub idp: IdentityProvider,
}

/// Lines to add to the configuration.
#[derive(Clone, Copy, Default)]
pub struct Setup<'a> {
    /// Top-level keys.
    pub top: &'a str,
    /// Keys of the one `[[idp]]`, which lists [`ADMIN`] unless these say otherwise.
    pub idp: &'a str,
    /// Whole sections.
    pub sections: &'a str,
    pub tls: bool,
}

pub struct Node {
    /// The configured `url`, which tokens name.
    pub url: String,
    pub issuers: Arc<Issuers>,
    pub http: Client,
    /// For every command that is run for this node.
    pub env: Vec<(String, String)>,
    pub port: Port,
    pub admin_port: Port,
    tls: bool,
    running: Option<Running>,
    scratch: Scratch,
}

struct Running {
    child: Child,
    /// Kills the child if the test process dies.
    watchdog: Child,
}

impl Node {
    /// A running node.
    pub fn start(setup: Setup<'_>) -> Self {
        let mut node = Self::prepare(setup);
        node.launch();
        node
    }

    /// A node with keys and issuers of its own, not started yet.
    pub fn prepare(setup: Setup<'_>) -> Self {
        let (google, idp) =
            (Workspace::start(spare_key(0)).unwrap(), IdentityProvider::start(spare_key(1)).unwrap());
        let mut node = Self::empty(Arc::new(Issuers { google, idp }), setup.tls);
        node.url = format!("{}/v1", node.origin());
        Output::of(keytrail().arg("init").arg(node.dir()).args(["--url", &node.url])).ok();
        node.configure(setup);
        node
    }

    /// Another node of the same deployment, with a copy of the keys and a journal of its own. Not started yet.
    pub fn replica(&self, setup: Setup<'_>) -> Self {
        let mut node = Self::empty(Arc::clone(&self.issuers), setup.tls);
        node.url.clone_from(&self.url);
        fs::create_dir(node.path("keys")).unwrap();
        for name in ["keys/root.key", "keys/keyring.json", "log.pub", "operators.pub"] {
            fs::copy(self.path(name), node.path(name)).unwrap();
        }
        node.configure(setup);
        node
    }

    /// Rewrites `keytrail.toml`.
    pub fn configure(&self, Setup { top, idp, sections, .. }: Setup<'_>) {
        let Self { url, port, admin_port, issuers, .. } = self;
        let admins = if idp.contains("admins") { String::new() } else { format!("admins = [\"{ADMIN}\"]") };
        let tls = if self.tls { "[tls]\ncert = \"tls.crt\"\nkey = \"tls.key\"" } else { "" };
        let (google, provider) = (issuers.google.config(), issuers.idp.config());
        let head = format!("url = \"{url}\"\nlisten = \"{port}\"\nadmin_listen = \"{admin_port}\"\n{top}");
        let text = format!("{head}\n{tls}\n{google}\n{provider}{admins}\n{idp}\n{sections}\n");
        fs::write(self.path("keytrail.toml"), text).unwrap();
    }

    pub fn dir(&self) -> &Path {
        self.scratch.path()
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.dir().join(name)
    }

    /// Scheme, host and port of this very node.
    pub fn origin(&self) -> String {
        format!("{}://{}", if self.tls { "https" } else { "http" }, self.port)
    }

    /// A client that trusts the node's certificate and nothing else.
    pub fn client(&self) -> ClientBuilder {
        let pem = fs::read(self.path("tls.crt")).ok();
        let roots = pem.map(|pem| reqwest::Certificate::from_pem(&pem).unwrap());
        Client::builder().no_proxy().tls_certs_only(roots).timeout(Duration::from_secs(60))
    }

    /// The binary, set to this node's configuration.
    pub fn command(&self, args: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Command {
        let mut command = keytrail();
        command.args(args).current_dir(self.dir()).envs(self.env.clone());
        command
    }

    pub fn run(&self, args: &[&str]) -> Output {
        Output::of(&mut self.command(args))
    }

    /// Gives later commands a responder's token.
    pub fn act_as_responder(&mut self) {
        let token = self.run(&["token", "mint", "--role", "responder", "--subject", "rita"]).ok();
        self.env.push(("KEYTRAIL_TOKEN".into(), token.trim().into()));
    }

    /// Starts `keytrail serve`, and waits until it listens.
    pub fn launch(&mut self) {
        self.launch_with(&[]);
    }

    pub fn launch_with(&mut self, flags: &[&str]) {
        let log = File::options().create(true).append(true).open(self.path("serve.log")).unwrap();
        self.launch_logging_to(log.into(), flags);
    }

    pub fn launch_logging_to(&mut self, log: Stdio, flags: &[&str]) {
        assert!(self.running.is_none(), "it is running already");
        let child = self.command(["serve"]).args(flags).stdin(Stdio::null()).stderr(log).spawn().unwrap();
        let mut watchdog = Command::new("sh");
        watchdog.args(["-c", &format!("read -r _; kill -9 {}", child.id())]).stdin(Stdio::piped());
        self.running = Some(Running { child, watchdog: watchdog.spawn().unwrap() });
        eventually("the service to listen", || {
            let ended = self.running.as_mut().unwrap().child.try_wait().unwrap();
            assert!(ended.is_none(), "the service ended: {}", self.log());
            self.http.get(format!("http://{}/healthz", self.admin_port)).send().ok()
        });
    }

    pub fn pid(&self) -> Pid {
        Pid::from_child(&self.running.as_ref().unwrap().child)
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(self.pid(), signal).unwrap();
    }

    /// SIGTERM, which must end it cleanly.
    pub fn stop(&mut self) {
        let status = self.end(Signal::TERM);
        assert!(status.success(), "{status}: {}", self.log());
    }

    /// `kill -9`.
    pub fn kill(&mut self) {
        self.end(Signal::KILL);
    }

    pub fn restart(&mut self) {
        self.stop();
        self.launch();
    }

    /// Sends `signal`, and waits for the end.
    pub fn end(&mut self, signal: Signal) -> ExitStatus {
        // It may have ended by itself.
        let _ = kill_process(self.pid(), signal);
        let Running { mut child, mut watchdog } = self.running.take().unwrap();
        let status = eventually("the service to end", || child.try_wait().unwrap());
        watchdog.kill().and_then(|()| watchdog.wait()).unwrap();
        status
    }

    /// All that the service has written to standard error.
    pub fn log(&self) -> String {
        fs::read_to_string(self.path("serve.log")).unwrap_or_default()
    }

    /// What `keytrail log export` prints.
    pub fn events(&self) -> Vec<Value> {
        self.run(&["log", "export"]).ok().lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }

    pub fn events_of(&self, kind: &str) -> Vec<Value> {
        let found: Vec<_> = self.events().into_iter().filter(|event| event["type"] == kind).collect();
        found.last().into_iter().for_each(crate::check_event);
        found
    }

    /// Waits for an event of this type.
    #[track_caller]
    pub fn await_event(&self, kind: &str) -> Value {
        eventually(kind, || self.events_of(kind).pop())
    }

    fn empty(issuers: Arc<Issuers>, tls: bool) -> Self {
        let (scratch, port, admin_port) = (Scratch::create(), Port::reserve(), Port::reserve());
        if tls {
            crate::write_certificate(scratch.path());
        }
        let http = Client::builder().tls_certs_only([]).build().unwrap();
        let mut node = Self {
            url: String::new(),
            issuers,
            http,
            env: Vec::new(),
            port,
            admin_port,
            tls,
            running: None,
            scratch,
        };
        node.http = node.client().build().unwrap();
        node
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        if self.running.is_some() {
            self.kill();
        }
        if std::thread::panicking() {
            let log = self.log();
            log.lines().skip(log.lines().count().saturating_sub(15)).for_each(|line| eprintln!("{line}"));
        }
    }
}
