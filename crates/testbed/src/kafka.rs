//! Apache Kafka in KRaft mode.

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::{Mutex, OnceLock};
use std::time::Duration;
use std::{env, fs};

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use rdkafka::ClientConfig;
use rdkafka::consumer::{BaseConsumer, Consumer};

use crate::kafka_admin::{self, AclOperation, AclResource};
use crate::process::{Port, Scratch, Service, eventually};
use crate::topic::Topic;

const CLUSTER_ID: &str = "S2V5dHJhaWxUZXN0YmVkMQ";
const USER: &str = "keytrail";
const PASSWORD: &str = "only-for-tests";
const HOW_TO_GET_IT: &str = "the Kafka tests need Java 17 and Kafka's jars; `scripts/test` fetches them";

/// A cluster. Its brokers are numbered from 0.
pub struct Kafka {
    brokers: String,
    nodes: Vec<Node>,
    /// The address of the listener with TLS and SASL.
    secure: Option<Port>,
    /// More listeners with SASL, each with the address of the proxy that clients are sent to.
    proxied: Vec<(Port, String)>,
    /// That of [`USER`].
    password: Mutex<String>,
    scratch: Scratch,
}

struct Node {
    process: Option<Service>,
    dir: PathBuf,
    port: Port,
    controller: Port,
}

impl Kafka {
    /// One broker for all the tests of this process that do not disturb it, or the one that
    /// `KEYTRAIL_TEST_KAFKA` names.
    pub fn shared() -> &'static Self {
        static SHARED: OnceLock<Kafka> = OnceLock::new();
        SHARED.get_or_init(|| match env::var("KEYTRAIL_TEST_KAFKA") {
            Ok(brokers) if !brokers.is_empty() => Self {
                brokers,
                nodes: Vec::new(),
                secure: None,
                proxied: Vec::new(),
                password: Mutex::default(),
                scratch: Scratch::create(),
            },
            _ => Self::start(1),
        })
    }

    /// A running cluster of this test's own.
    pub fn start(brokers: usize) -> Self {
        let mut kafka = Self::stopped(brokers);
        kafka.start_all();
        kafka
    }

    /// A cluster that has its addresses and waits for [`Self::start_all`].
    pub fn stopped(brokers: usize) -> Self {
        Self::format(brokers, None, &[])
    }

    /// One running broker with a second listener that demands TLS and SASL: SCRAM-SHA-512, PLAIN or OAUTHBEARER.
    /// The user of [`Self::secure_access`] and plain-text clients may do anything. Others need [`Self::allow`].
    pub fn start_secure() -> Self {
        let mut kafka = Self::format(1, Some(Port::reserve()), &[]);
        kafka.start_all();
        kafka
    }

    /// Like [`Self::start_secure`], and refuses `retention.ms=-1` for topics with `capped` in their names.
    pub fn start_with_topic_policy() -> Self {
        let mut kafka = Self::format(1, Some(Port::reserve()), &[]);
        let dir = &kafka.nodes[0].dir;
        let source = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../tests/kafka/RetentionPolicy.java");
        let mut javac = Command::new("javac");
        javac.args(["-proc:none", "-cp"]).arg(jars()).arg("-d").arg(dir).arg(source);
        assert!(javac.status().expect("this test needs a JDK's javac").success());
        let settings = dir.join("server.properties");
        let policy = "\ncreate.topic.policy.class.name=RetentionPolicy";
        fs::write(&settings, fs::read_to_string(&settings).unwrap() + policy).unwrap();
        kafka.start_all();
        kafka
    }

    /// Like [`Self::start_secure`], with one more listener for each of `proxies`: SCRAM without TLS. It advertises
    /// the proxy's address, as clients would otherwise leave the proxy after their first request.
    pub fn start_behind(proxies: &[String]) -> Self {
        let mut kafka = Self::format(1, Some(Port::reserve()), proxies);
        kafka.start_all();
        kafka
    }

    /// Where the proxy with this index in [`Self::start_behind`] must forward to.
    pub fn upstream(&self, proxy: usize) -> String {
        self.proxied[proxy].0.to_string()
    }

    /// The plain-text bootstrap addresses.
    pub fn brokers(&self) -> &str {
        &self.brokers
    }

    /// The address of the secure listener, and the librdkafka properties that it takes.
    pub fn secure_access(&self) -> (String, Vec<(&'static str, String)>) {
        let properties = vec![
            ("security.protocol", "sasl_ssl".into()),
            ("ssl.ca.location", self.scratch.path().join("ca.pem").display().to_string()),
            ("sasl.mechanism", "SCRAM-SHA-512".into()),
            ("sasl.username", USER.into()),
            ("sasl.password", self.password.lock().unwrap().clone()),
        ];
        (self.secure.as_ref().expect("use `Kafka::start_secure`").to_string(), properties)
    }

    /// Gives the user of [`Self::secure_access`] a new SCRAM password, and returns it. The broker must be
    /// running. Connections that have signed in stay open until it restarts.
    pub fn rotate_password(&self) -> String {
        let password = format!("rotated-{:016x}", fastrand::u64(..));
        self.set_password(USER, &password);
        self.password.lock().unwrap().clone_from(&password);
        password
    }

    /// Adds a SCRAM user, or changes its password. The broker applies it a moment later.
    pub fn set_password(&self, user: &str, password: &str) {
        kafka_admin::set_password(&self.nodes[0].port.to_string(), user, password);
    }

    /// Adds ACLs. The broker applies them a moment later.
    pub fn allow(&self, user: &str, resource: AclResource<'_>, operations: &[AclOperation]) {
        for &operation in operations {
            kafka_admin::allow(&self.nodes[0].port.to_string(), user, resource, operation);
        }
    }

    /// A JWT that signs `user` in by OAUTHBEARER for `seconds`. The broker checks its claims, and wants no signature.
    pub fn bearer_token(user: &str, seconds: i64) -> String {
        let expiry = jiff::Timestamp::now().as_second() + seconds;
        let claims = format!(r#"{{"sub":"{user}","exp":{expiry}}}"#);
        let encode = |part: &str| BASE64_URL_SAFE_NO_PAD.encode(part);
        format!("{}.{}.", encode(r#"{"alg":"none"}"#), encode(&claims))
    }

    /// A topic with a name that nobody has used. It does not exist yet.
    pub fn fresh_topic(&self) -> Topic {
        Topic::fresh(&self.brokers)
    }

    /// Starts every broker that is not running, and waits until the cluster lists them all.
    pub fn start_all(&mut self) {
        for node in self.nodes.iter_mut().filter(|node| node.process.is_none()) {
            let mut command = java("kafka.Kafka", &node.dir);
            command.arg(node.dir.join("server.properties"));
            node.process = Some(Service::start(&command, &node.dir.join("output")));
        }
        let client: BaseConsumer = ClientConfig::new()
            .set("bootstrap.servers", &self.brokers)
            .set("reconnect.backoff.max.ms", "200")
            .create()
            .unwrap();
        eventually("Kafka to start", || {
            for process in self.nodes.iter_mut().filter_map(|node| node.process.as_mut()) {
                assert!(!process.has_ended(), "Kafka did not start:\n{}", process.output());
            }
            let metadata = client.fetch_metadata(None, Duration::from_secs(1)).ok()?;
            (metadata.brokers().len() == self.nodes.len()).then_some(())
        });
    }

    /// `kill -9`.
    pub fn kill(&mut self, broker: usize) {
        self.nodes[broker].process = None;
    }

    /// An orderly shutdown.
    pub fn stop(&mut self, broker: usize) {
        let mut process = self.nodes[broker].process.take().expect("the broker is not running");
        process.signal("TERM");
        eventually("Kafka to stop", || process.has_ended().then_some(()));
    }

    /// A frozen broker takes connections and requests, and answers only once it is thawed.
    pub fn set_frozen(&mut self, broker: usize, frozen: bool) {
        let process = self.nodes[broker].process.as_mut().expect("the broker is not running");
        process.signal(if frozen { "STOP" } else { "CONT" });
    }

    fn format(brokers: usize, secure: Option<Port>, proxies: &[String]) -> Self {
        let scratch = Scratch::create();
        let new_node = |id| Node {
            process: None,
            dir: scratch.path().join(format!("broker-{id}")),
            port: Port::reserve(),
            controller: Port::reserve(),
        };
        let nodes: Vec<_> = (0..brokers).map(new_node).collect();
        let brokers = nodes.iter().map(|node| node.port.to_string()).collect::<Vec<_>>().join(",");
        let proxied = proxies.iter().map(|proxy| (Port::reserve(), proxy.clone())).collect();
        let kafka = Self { brokers, nodes, secure, proxied, password: Mutex::new(PASSWORD.into()), scratch };

        let start_formatting = |(id, node): (usize, &Node)| {
            let settings = node.dir.join("server.properties");
            fs::create_dir(&node.dir).unwrap();
            fs::write(&settings, kafka.settings(id)).unwrap();
            let mut tool = java("kafka.tools.StorageTool", &node.dir);
            tool.args(["format", "--cluster-id", CLUSTER_ID, "--config"]).arg(settings);
            if kafka.secure.is_some() {
                tool.args(["--add-scram", &format!("SCRAM-SHA-512=[name={USER},password={PASSWORD}]")]);
            }
            tool.stdout(Stdio::null()).stderr(Stdio::piped()).spawn().expect(HOW_TO_GET_IT)
        };
        for tool in kafka.nodes.iter().enumerate().map(start_formatting).collect::<Vec<_>>() {
            let output = tool.wait_with_output().unwrap();
            assert!(output.status.success(), "{HOW_TO_GET_IT}\n{}", String::from_utf8_lossy(&output.stderr));
        }
        kafka
    }

    fn settings(&self, id: usize) -> String {
        let Node { dir, port, controller, .. } = &self.nodes[id];
        let voters = self.nodes.iter().enumerate().map(|(id, node)| format!("{id}@{}", node.controller));
        let (voters, replicas) = (voters.collect::<Vec<_>>().join(","), self.nodes.len());
        let (mut listeners, mut security) = match &self.secure {
            Some(secure) => {
                (format!("PLAINTEXT://{port},SASL_SSL://{secure}"), security(self.scratch.path()))
            }
            None => (format!("PLAINTEXT://{port}"), String::new()),
        };
        let mut advertised = listeners.clone();
        let mut protocols = String::from("PLAINTEXT:PLAINTEXT,CONTROLLER:PLAINTEXT,SASL_SSL:SASL_SSL");
        for (index, (port, proxy)) in self.proxied.iter().enumerate() {
            listeners += &format!(",PROXIED{index}://{port}");
            advertised += &format!(",PROXIED{index}://{proxy}");
            protocols += &format!(",PROXIED{index}:SASL_PLAINTEXT");
            security += &format!(
                "
                listener.name.proxied{index}.sasl.enabled.mechanisms=SCRAM-SHA-512
                listener.name.proxied{index}.scram-sha-512.sasl.jaas.config=\
                org.apache.kafka.common.security.scram.ScramLoginModule required;"
            );
        }
        // The short sessions let a killed broker come back, or be replaced as leader, within seconds.
        format!(
            "node.id={id}
            process.roles=broker,controller
            controller.quorum.voters={voters}
            controller.listener.names=CONTROLLER
            listeners={listeners},CONTROLLER://{controller}
            advertised.listeners={advertised}
            listener.security.protocol.map={protocols}
            log.dirs={data}
            auto.create.topics.enable=false
            offsets.topic.num.partitions=1
            offsets.topic.replication.factor={replicas}
            transaction.state.log.num.partitions=1
            transaction.state.log.replication.factor=1
            transaction.state.log.min.isr=1
            group.initial.rebalance.delay.ms=0
            broker.heartbeat.interval.ms=500
            broker.session.timeout.ms=4000
            initial.broker.registration.timeout.ms=180000
            log.cleaner.dedupe.buffer.size=2097152
            log.index.size.max.bytes=65536
            num.network.threads=1
            num.io.threads=2
            background.threads=2
            {security}",
            data = dir.join("data").display(),
        )
    }
}

/// Writes a certificate into `dir`, and gives the broker's settings for TLS and SASL.
fn security(dir: &Path) -> String {
    let identity = rcgen::generate_simple_self_signed(["127.0.0.1".into(), "localhost".into()]).unwrap();
    let keystore = dir.join("keystore.pem");
    fs::write(dir.join("ca.pem"), identity.cert.pem()).unwrap();
    fs::write(&keystore, identity.signing_key.serialize_pem() + &identity.cert.pem()).unwrap();
    format!(
        "ssl.keystore.type=PEM
        ssl.keystore.location={}
        authorizer.class.name=org.apache.kafka.metadata.authorizer.StandardAuthorizer
        super.users=User:ANONYMOUS;User:{USER}
        sasl.enabled.mechanisms=SCRAM-SHA-512,PLAIN,OAUTHBEARER
        listener.name.sasl_ssl.plain.sasl.jaas.config=\
        org.apache.kafka.common.security.plain.PlainLoginModule required user_{USER}=\"{PASSWORD}\";
        listener.name.sasl_ssl.oauthbearer.sasl.jaas.config=\
        org.apache.kafka.common.security.oauthbearer.OAuthBearerLoginModule required \
        unsecuredLoginStringClaim_sub=\"broker\";
        listener.name.sasl_ssl.scram-sha-512.sasl.jaas.config=\
        org.apache.kafka.common.security.scram.ScramLoginModule required;",
        keystore.display()
    )
}

/// The class path of Kafka's jars.
fn jars() -> PathBuf {
    let jars = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../target/test-tools/kafka");
    assert!(jars.is_dir(), "{HOW_TO_GET_IT}");
    jars.join("*")
}

/// A JVM that is tuned to start quickly and stay small. It also finds classes in `plugins`.
fn java(class: &str, plugins: &Path) -> Command {
    let mut java = Command::new("java");
    java.args(["-Xmx384m", "-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1", "-XX:-UsePerfData"]);
    java.args(["-Dorg.slf4j.simpleLogger.defaultLogLevel=warn"]);
    java.arg("-cp").arg(env::join_paths([&jars(), plugins]).unwrap()).arg(class);
    java
}
