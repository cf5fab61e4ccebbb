//! The deployment: three nodes and an auditor, each with its own link to one broker.

use std::fs;
use std::path::Path;
use std::process::Command;
use std::sync::Arc;
use std::time::Duration;

use keytrail_admin::AdminClient;
use keytrail_http::Outbound;
use keytrail_testbed::{Kafka, Port, Service, Topic};
use keytrail_tests::{Issuers, Node, Setup, binary, eventually};
use reqwest::blocking::Client;
use rustix::process::Pid;

use crate::history::Recorder;
use crate::link::Link;

pub(crate) const NODES: usize = 3;
/// The index of the auditor's host, which follows the nodes'.
pub(crate) const AUDITOR: usize = NODES;
/// The last node serves from its last state for as long as it is cut off.
pub(crate) const MAX_AGE: [Option<Duration>; NODES] =
    [Some(Duration::from_secs(6)), Some(Duration::from_secs(5)), None];
/// The auditor's `silence`, which is also how long it waits for events that a node has announced.
pub(crate) const SILENCE: Duration = Duration::from_secs(60);
const NODE_WITH_WAIT_FOR_ACK: usize = 1;
const TOPIC: &str = "keytrail.events";
const PASSWORD_FILE: &str = "kafka.password";

pub(crate) struct Rig {
    /// `None` while it is down. It comes before `hosts`, so that it ends before its directory is removed.
    pub(crate) auditor: Option<Service>,
    /// The nodes, and then the auditor's directory.
    pub(crate) hosts: Vec<Node>,
    /// Holds the copy of the keyring that is changed. It never serves.
    pub(crate) custodian: Node,
    /// How often the custodian's keyring has changed.
    pub(crate) keyring_generation: u64,
    pub(crate) links: Vec<Link>,
    pub(crate) kafka: Kafka,
    pub(crate) events_topic: Topic,
    pub(crate) controls_topic: Topic,
    console: Port,
    target: Arc<Target>,
    seed: u64,
}

/// What clients and operators know of the deployment. None of it changes during a run.
pub(crate) struct Target {
    pub(crate) recorder: Recorder,
    pub(crate) url: String,
    pub(crate) issuers: Arc<Issuers>,
    pub(crate) http: Client,
    pub(crate) origins: Vec<String>,
    pub(crate) admins: Vec<AdminClient>,
    pub(crate) logs: Vec<String>,
    pub(crate) operator_token: String,
}

impl Rig {
    pub(crate) fn start(seed: u64) -> Self {
        let ports: Vec<_> = (0..=AUDITOR).map(|_| Port::reserve()).collect();
        let kafka = Kafka::start_behind(&ports.iter().map(Port::to_string).collect::<Vec<_>>());
        let start_link = |(host, port)| Link::start(port, kafka.upstream(host));
        let links: Vec<_> = ports.into_iter().enumerate().map(start_link).collect();

        let custodian = Node::prepare(Setup::default());
        let mut hosts: Vec<_> = (0..=AUDITOR).map(|_| custodian.replica(Setup::default())).collect();
        let console = Port::reserve();
        for (index, host) in hosts.iter().enumerate() {
            let own = if index == AUDITOR { auditor_section(&hosts, &console) } else { node_section(index) };
            let sections = kafka_section(&kafka, &links[index], index) + &own;
            host.configure(Setup { sections: &sections, ..Setup::default() });
            write_password(&kafka, host);
        }
        fs::remove_dir_all(hosts[AUDITOR].path("keys")).unwrap();
        hosts[..NODES].iter_mut().for_each(Node::launch);

        let mut rig = Self {
            auditor: None,
            target: Arc::new(Target::of(&custodian, &hosts[..NODES])),
            hosts,
            custodian,
            keyring_generation: 0,
            links,
            events_topic: Topic::named(kafka.brokers(), TOPIC),
            controls_topic: Topic::named(kafka.brokers(), &format!("{TOPIC}.controls")),
            kafka,
            console,
            seed,
        };
        rig.start_auditor();
        rig
    }

    pub(crate) fn target(&self) -> Arc<Target> {
        Arc::clone(&self.target)
    }

    pub(crate) fn start_auditor(&mut self) {
        let host = &self.hosts[AUDITOR];
        let mut command = Command::new("sh");
        command.args(["-c", r#"echo $$ > "$0" && exec "$@""#]).arg(host.path("auditor.pid"));
        command.arg(binary()).args(["auditor", "run", "--config"]).arg(host.path("keytrail.toml"));
        let auditor = self.auditor.insert(Service::start(&command, &host.path("serve.log")));
        eventually("the auditor to listen", || {
            assert!(!auditor.has_ended(), "the auditor did not start");
            host.http.get(format!("http://{}/healthz", self.console)).send().ok()
        });
    }

    /// The process of a host that is running.
    pub(crate) fn pid(&self, host: usize) -> Pid {
        if host != AUDITOR {
            return self.hosts[host].pid();
        }
        let text = fs::read_to_string(self.hosts[AUDITOR].path("auditor.pid")).unwrap();
        Pid::from_raw(text.trim().parse().unwrap()).unwrap()
    }

    pub(crate) fn distribute_password(&self) {
        self.hosts.iter().for_each(|host| write_password(&self.kafka, host));
    }

    /// Copies one of the custodian's files to a host.
    pub(crate) fn distribute(&self, name: &str, host: usize) {
        replace(&self.hosts[host].path(name), &fs::read(self.custodian.path(name)).unwrap());
    }
}

impl Drop for Rig {
    /// Timing is not seeded, so a failure may not come again. Its journals, logs and store are kept.
    fn drop(&mut self) {
        if !std::thread::panicking() {
            return;
        }
        let kept = Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("cluster-{}", self.seed));
        let _ = fs::remove_dir_all(&kept);
        let _ = fs::create_dir_all(&kept);
        for (index, host) in self.hosts.iter().enumerate() {
            let _ = Command::new("cp").arg("-R").arg(host.dir()).arg(kept.join(index.to_string())).status();
        }
        eprintln!("the hosts' directories are in {}", kept.display());
    }
}

impl Target {
    fn of(custodian: &Node, nodes: &[Node]) -> Self {
        let admin = |node: &Node| {
            AdminClient::new(&format!("http://{}", node.admin_port).parse().unwrap(), &Outbound::default())
        };
        let mint = ["token", "mint", "--role", "admin", "--subject", "soc@example.com", "--for", "30d"];
        Self {
            recorder: Recorder::start(),
            url: custodian.url.clone(),
            issuers: Arc::clone(&custodian.issuers),
            http: custodian.http.clone(),
            origins: nodes.iter().map(Node::origin).collect(),
            admins: nodes.iter().map(|node| admin(node).unwrap()).collect(),
            logs: nodes.iter().map(|node| node.events()[0]["log"].as_str().unwrap().to_owned()).collect(),
            operator_token: custodian.run(&mint).ok(),
        }
    }
}

fn kafka_section(kafka: &Kafka, link: &Link, host: usize) -> String {
    let wait_for_ack = if host == NODE_WITH_WAIT_FOR_ACK { "wait_for_ack = '2s'" } else { "" };
    format!(
        "[kafka]
        brokers = '{}'
        topic = '{TOPIC}'
        {wait_for_ack}
        [kafka.properties]
        'security.protocol' = 'sasl_plaintext'
        'sasl.mechanism' = 'SCRAM-SHA-512'
        'sasl.username' = '{}'
        'sasl.password' = {{ file = '{PASSWORD_FILE}' }}
        ",
        link.address(),
        property(kafka, "sasl.username"),
    )
}

/// With a short `catch_up`, a node that restarts while it is cut off soon serves from its disk alone.
fn node_section(node: usize) -> String {
    let max_age = MAX_AGE[node].map(|age| format!("max_age = '{}s'", age.as_secs()));
    format!("[controls]\ncatch_up = '1s'\n{}", max_age.unwrap_or_default())
}

fn auditor_section(hosts: &[Node], console: &Port) -> String {
    let nodes: Vec<_> = hosts[..NODES].iter().map(|node| format!("http://{}", node.admin_port)).collect();
    format!("[auditor]\nlisten = '{console}'\nsilence = '{}s'\nnodes = {nodes:?}", SILENCE.as_secs())
}

fn property(kafka: &Kafka, name: &str) -> String {
    kafka.secure_access().1.into_iter().find(|(key, _)| *key == name).unwrap().1
}

fn write_password(kafka: &Kafka, host: &Node) {
    replace(&host.path(PASSWORD_FILE), property(kafka, "sasl.password").as_bytes());
}

/// A reader sees the old content or the new.
fn replace(path: &Path, content: &[u8]) {
    let mut file = tempfile::NamedTempFile::new_in(path.parent().unwrap()).unwrap();
    std::io::Write::write_all(&mut file, content).unwrap();
    file.persist(path).unwrap();
}
