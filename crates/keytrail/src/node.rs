//! One running node: the service, its journal, and its two links to Kafka.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, anyhow};
use keytrail_journal::{Journal, Legacy, OpenError, Options, UpgradeMarker};
use keytrail_kafka::{ControlExchange, Relay, Replica};
use keytrail_keys::Keyring;
use keytrail_server::{ControlLink, Service, Settings};
use tokio::runtime::Handle;

use crate::config::{Config, JournalSettings};
use crate::process;

const FLUSH_RELAY_FOR: Duration = Duration::from_secs(5);
/// For the journal, Kafka, key sets and the admin listener.
const RESERVED_FILES: u64 = 512;

pub(crate) struct Node {
    pub(crate) service: Service,
    relay: Option<Relay>,
    controls: Option<ControlExchange>,
    /// What only a restart can change.
    fixed: (JournalSettings, Option<keytrail_kafka::Settings>),
}

impl Node {
    pub(crate) fn start(runtime: &Handle, config: &Config) -> anyhow::Result<Self> {
        let (settings, ring) = (settings(config)?, config.keys.load()?);
        let open = |ring: &Keyring| open_journal(config, ring).map_err(|error| format!("{error:#}"));
        let service = Service::start(runtime, settings, ring, open)?;
        let mut node = Self {
            service,
            relay: None,
            controls: None,
            fixed: (config.journal.clone(), config.kafka.clone()),
        };
        let marked = UpgradeMarker::beside(&config.keys.keyring).set();
        match marked
            .context("cannot record the journal's format beside the keyring")
            .and_then(|()| node.join(config))
        {
            Ok(()) => Ok(node),
            Err(error) => node.stop().and(Err(error)),
        }
    }

    pub(crate) fn reconfigure(&self, config: anyhow::Result<Config>) {
        let settings = config.and_then(|config| {
            let is_same = (&config.journal, &config.kafka) == (&self.fixed.0, &self.fixed.1);
            anyhow::ensure!(is_same, "a change under [journal] or [kafka] needs a restart");
            settings(&config)
        });
        self.service.reconfigure(settings.map_err(|error| format!("{error:#}")));
    }

    /// Drains, signs the journal's end, and gives Kafka a moment to take the rest.
    pub(crate) fn stop(self) -> anyhow::Result<()> {
        let journal = Arc::clone(self.service.journal());
        let link = self.service.control_link();
        self.service.stop();
        link.announce_stop();
        drop(self.controls);
        let closed = journal.close();
        if let Some(left @ 1..) = self.relay.map(|relay| relay.stop(FLUSH_RELAY_FOR)) {
            tracing::warn!(left, "Kafka has not taken every event; the next start sends the rest");
        }
        closed.context("the journal's last checkpoint was not written")
    }

    fn join(&mut self, config: &Config) -> anyhow::Result<()> {
        let Some(kafka) = &config.kafka else { return Ok(()) };
        self.relay = Some(Relay::start(Arc::clone(self.service.journal()), kafka)?);
        self.controls = Some(ControlExchange::start(kafka, Link(self.service.control_link()))?);
        Ok(())
    }
}

/// Joins two crates that must not depend on each other: one holds keys, the other a Kafka client.
struct Link(ControlLink);

impl Replica for Link {
    fn receive(&self, record: &[u8]) -> Option<String> {
        self.0.receive(record)
    }

    fn missing_from(&self, carried: &HashSet<String>) -> Vec<(String, Vec<u8>)> {
        self.0.missing_from(carried)
    }

    fn version(&self) -> u64 {
        self.0.version()
    }

    fn keys_version(&self) -> u64 {
        self.0.keys_generation()
    }

    fn caught_up(&self) {
        self.0.caught_up();
    }

    fn caught_up_as_of(&self, moment: std::time::Instant) {
        self.0.caught_up_as_of(moment);
    }
}

/// Connections must not be able to use up the descriptors that the journal needs.
fn settings(config: &Config) -> anyhow::Result<Settings> {
    let (mut settings, files) = (config.service()?, process::raise_file_limit());
    let room = u32::try_from(files.saturating_sub(RESERVED_FILES).max(files / 2)).unwrap_or(u32::MAX);
    if room < settings.limits.connections {
        tracing::warn!(
            connections = room,
            "the limit on open files allows fewer connections than configured"
        );
        settings.limits.connections = room;
    }
    Ok(settings)
}

fn open_journal(config: &Config, ring: &Keyring) -> anyhow::Result<Arc<Journal>> {
    let dir = &config.journal.dir;
    let mut options = Options::default();
    options.former_keys = ring.checkpoint_verifiers();
    options.former_signers = ring.checkpoint_signers().into_iter().map(Arc::new).collect();
    options.legacy = if config.accept_format_1 {
        Legacy::Accept
    } else {
        UpgradeMarker::beside(&config.keys.keyring).legacy()
    };
    options.await_confirmation = true;
    options.retention = config.journal.retention.map(|span| span.0);
    options.reached = Some(keytrail_server::check_snapshot(dir, ring, config.accept_lost_keys)?);
    if let Some(kafka) = &config.kafka {
        options.relayed = keytrail_kafka::relayed_position(dir, kafka)?;
    }
    let signer = ring.checkpoint_signer().context("the keyring's checkpoint key is unusable")?;
    let journal = Journal::open(dir, Arc::new(signer), options).map_err(|error| match error {
        OpenError::Damaged(_) => anyhow!("{error}. Copy state.json into the new folder, to keep the blocks"),
        OpenError::Unauthenticated(_) => anyhow!(
            "{error}. If the earlier release last ran here and was killed, start once with --accept-format-1. \
             If this node was upgraded before, somebody has rewritten its journal: move that aside as evidence"
        ),
        other => other.into(),
    });
    Ok(Arc::new(journal.with_context(|| format!("the journal {}", dir.display()))?))
}
