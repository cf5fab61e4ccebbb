//! A real outside witness: litewitness, with its key in an SSH agent.

use std::process::Command;

use keytrail_testbed::{Port, Scratch, Service, eventually};

use crate::command::{Output, tool};

pub struct Witness {
    /// Its verifier key.
    pub key: String,
    name: String,
    port: Port,
    server: Option<Service>,
    _agent: Service,
    scratch: Scratch,
}

impl Witness {
    /// A running witness that knows no log.
    pub fn start(name: &str) -> Self {
        let scratch = Scratch::create();
        let path = |name: &str| scratch.path().join(name);
        Output::of(Command::new("ssh-keygen").args(["-q", "-t", "ed25519", "-N", "", "-f"]).arg(path("key")))
            .ok();
        let agent = Service::start(
            Command::new("ssh-agent").args(["-D", "-a"]).arg(path("agent")),
            &path("agent.log"),
        );
        eventually("the SSH agent", || {
            let added =
                Output::of(Command::new("ssh-add").env("SSH_AUTH_SOCK", path("agent")).arg(path("key")));
            (added.code == Some(0)).then_some(())
        });
        let port = Port::reserve();
        let mut witness =
            Self { key: String::new(), name: name.into(), port, server: None, _agent: agent, scratch };
        witness.launch();
        let log = witness.server.as_ref().unwrap().output();
        let key = log.split_once("vkey=").unwrap().1.split_whitespace().next().unwrap();
        witness.key = key.trim_matches('"').to_owned();
        witness
    }

    pub fn launch(&mut self) {
        let path = |name: &str| self.scratch.path().join(name);
        let listed = Output::of(Command::new("ssh-keygen").arg("-lf").arg(path("key.pub"))).ok();
        let mut command = Command::new(tool("witness/litewitness"));
        command.args([
            "-name",
            &self.name,
            "-listen",
            &self.port.to_string(),
            "-key",
            listed.split(' ').nth(1).unwrap(),
        ]);
        command.arg("-db").arg(path("witness.db")).arg("-ssh-agent").arg(path("agent"));
        self.server = Some(Service::start(&command, &path("witness.log")));
        eventually("the witness to listen", || std::net::TcpStream::connect(self.port.to_string()).ok());
    }

    pub fn stop(&mut self) {
        self.server = None;
    }

    /// Sends a signal such as `STOP`.
    pub fn signal(&mut self, name: &str) {
        self.server.as_mut().unwrap().signal(name);
    }

    /// As its operator would, with what `keytrail auditor witness register` printed.
    pub fn register(&self, list: &str) {
        let path = self.scratch.path().join("logs");
        std::fs::write(&path, list).unwrap();
        let mut command = Command::new(tool("witness/witnessctl"));
        command
            .arg("pull-logs")
            .arg("-db")
            .arg(self.scratch.path().join("witness.db"))
            .arg("-source")
            .arg(path);
        Output::of(&mut command).ok();
    }

    /// Its entry in `servers`.
    pub fn config(&self) -> String {
        format!("{{ url = 'http://{}', key = '{}' }}", self.port, self.key)
    }
}
