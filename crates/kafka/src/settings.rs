//! The `[kafka]` section of the configuration.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use keytrail_files::{Secret, SecretError, Span};
use rdkafka::ClientConfig;
use serde::Deserialize;

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Settings {
    pub brokers: String,
    #[serde(default = "default_topic")]
    pub topic: String,
    /// Passed to librdkafka.
    #[serde(default)]
    pub properties: BTreeMap<String, Secret>,
    /// If set, a key is released only once Kafka has acknowledged its event, which may take this long.
    pub wait_for_ack: Option<Span>,
    /// If set, no key is released while more events than this are not relayed.
    pub max_backlog: Option<u64>,
    #[serde(skip)]
    dir: PathBuf,
}

fn default_topic() -> String {
    "keytrail.events".into()
}

impl Settings {
    /// Makes paths relative to `dir`, the folder of the configuration file.
    pub fn rebase(&mut self, dir: &Path) {
        self.dir = dir.to_owned();
        self.properties.values_mut().for_each(|value| value.rebase(dir));
    }

    /// What every client needs to reach the brokers.
    pub(crate) fn client_config(&self) -> Result<ClientConfig, SecretError> {
        let mut config = ClientConfig::new();
        config.set("bootstrap.servers", &self.brokers).set("client.id", "keytrail");
        for (name, value) in &self.properties {
            let value = value.reveal()?;
            if name.ends_with(".location") && *value != "probe" {
                config.set(name, self.dir.join(&*value).to_string_lossy());
            } else {
                config.set(name, &**value);
            }
        }
        Ok(config)
    }
}
