//! One deployment, of which each measurement gets a fresh node, and the check of that node's trail.

use std::fs;
use std::rc::Rc;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use aws_lc_rs::signature::ParsedPublicKey;
use keytrail_event::{Body, Envelope, Event};
use keytrail_journal::Reader;
use keytrail_testbed::{Kafka, Topic};
use keytrail_tests::{Node, Setup, eventually};

use crate::floor;
use crate::load::{Outcome, Plan, Script};
use crate::usage::{self, Process};
use crate::wire::Target;
use crate::workload::{Documents, USERS};

pub(crate) struct Rig {
    /// It has the keys and the issuers, and is not measured.
    pub(crate) first: Node,
    pub(crate) documents: Documents,
    /// The headline workload.
    pub(crate) unwraps: Rc<Script>,
    pub(crate) lasts: Duration,
    google_key: ParsedPublicKey,
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Features<'a> {
    pub(crate) tls: bool,
    pub(crate) policy: Option<&'a str>,
    pub(crate) relay_to: Option<&'a Topic>,
    /// More of the configuration.
    pub(crate) sections: &'a str,
}

/// A node under test.
pub(crate) struct Subject {
    pub(crate) node: Node,
    pub(crate) target: Target,
    served: usize,
    shed: usize,
}

impl Rig {
    pub(crate) fn new(lasts: Duration, pool: usize) -> Result<Self> {
        eprintln!("signing {pool} tokens");
        let first = Node::start(Setup::default());
        await_ready(&first);
        let documents = Documents::create(&first, (0..pool).map(|file| file % USERS).collect())?;
        let google_key = floor::parse_key(&first.issuers.google.key.jwk())?;
        Ok(Self { first, unwraps: documents.unwraps(), documents, lasts, google_key })
    }

    /// The unit of cost: one RSA-2048 verification with a parsed key.
    pub(crate) fn verification_micros(&self) -> Result<f64> {
        let (message, signature) = floor::split_token(&self.documents.authorizations[0])?;
        usage::micros_of(|| self.google_key.verify_sig(message, &signature).is_ok())
    }

    pub(crate) fn start(&self, features: Features<'_>) -> Result<Subject> {
        let (mut setup, mut sections) = (Setup::default(), features.sections.to_owned());
        if features.policy.is_some() {
            (setup.top, setup.idp) = ("policy = 'policy.datalog'", "claims = ['groups', 'amr']");
            sections += "\n[networks]\noffice = ['127.0.0.0/8']\nvpn = ['10.0.0.0/8']";
        }
        if let Some(topic) = features.relay_to {
            sections +=
                &format!("\n[kafka]\nbrokers = '{}'\ntopic = '{}'", Kafka::shared().brokers(), topic.name());
        }
        let mut node = self.first.replica(Setup { tls: features.tls, sections: &sections, ..setup });
        fs::write(node.path("policy.datalog"), features.policy.unwrap_or_default())?;
        node.launch();
        await_ready(&node);
        await_relay(&node);
        let port = node.port.number();
        let target =
            if features.tls { Target::secure(port, &node.path("tls.crt"))? } else { Target::plain(port) };
        Ok(Subject { node, target, served: 0, shed: 0 })
    }
}

impl Subject {
    pub(crate) fn process(&self) -> Process {
        Process(self.node.pid().as_raw_pid().cast_unsigned())
    }

    /// Returns once the relay has caught up, so that its work is counted too.
    pub(crate) fn load(&mut self, plan: Plan, script: &Rc<Script>) -> Result<Outcome> {
        let outcome = plan.run(&self.target, script)?;
        self.served += outcome.served.count();
        self.shed += outcome.shed.count();
        await_relay(&self.node);
        Ok(outcome)
    }

    /// Stops the node, and demands a trail that verifies and accounts for every reply.
    /// Gives the events a second of `keytrail log verify`.
    pub(crate) fn finish(mut self) -> Result<f64> {
        self.node.stop();
        let (mut reader, mut events) = (Reader::new(&self.node.path("journal"), 0), 0u32);
        let (mut decisions, mut counted) = (0, 0);
        while let Some(batch) = reader.next_batch()? {
            for line in batch.events() {
                events += 1;
                if Envelope::parse(line)?.kind == "decision" {
                    decisions += 1;
                } else if let Body::Summarised(summary) = Event::parse(line)?.body {
                    counted += summary.total as usize;
                }
            }
        }
        ensure!(decisions == self.served, "{decisions} decisions are on record for {} replies", self.served);
        ensure!(counted == self.shed, "{counted} refusals are on record for {} replies", self.shed);
        let (key, started) = (self.node.run(&["log", "key"]).ok(), Instant::now());
        self.node.run(&["log", "verify", "--require-start", "--key", key.trim(), "journal"]).ok();
        Ok(f64::from(events) / started.elapsed().as_secs_f64())
    }
}

fn await_ready(node: &Node) {
    eventually("readiness", || (node.admin("/readyz").status == 200).then_some(()));
}

fn await_relay(node: &Node) {
    eventually("the relay", || (node.metric("keytrail_relay_lag_events") == 0.0).then_some(()));
}
