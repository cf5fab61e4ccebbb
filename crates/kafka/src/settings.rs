//! The `[kafka]` section of the configuration.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::Read;
use std::ops::Deref;
use std::path::{Path, PathBuf};

use keytrail_files::{Secret, SecretError, Span};
use keytrail_http::Outbound;
use rdkafka::ClientConfig;
use serde::Deserialize;

use crate::oauth::{self, TokenCache};

const MAX_PEM_BYTES: usize = 1 << 20;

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
    #[serde(skip)]
    pub(crate) tokens: TokenCache,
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

    /// Makes calls to an OAuth token endpoint follow the `[outbound]` section.
    pub fn set_outbound(&mut self, outbound: &Outbound) {
        self.tokens.outbound.clone_from(outbound);
    }

    /// The same cluster and credentials, for another topic.
    pub(crate) fn for_topic(&self, topic: &str) -> Self {
        Self { topic: topic.into(), ..self.clone() }
    }

    pub(crate) fn for_controls(&self) -> Self {
        self.for_topic(&format!("{}.controls", self.topic))
    }

    /// What every client needs to reach the brokers.
    pub(crate) fn client_config(&self) -> Result<ClientConfig, SecretError> {
        let mut config = ClientConfig::new();
        // librdkafka would take `user:password@` for part of a host name, and send it to DNS.
        let brokers: Vec<_> = self.brokers.split(',').map(keytrail_event::redact).collect();
        config.set("bootstrap.servers", brokers.join(",")).set("client.id", "keytrail");
        let for_librdkafka = |(name, _): &(&String, _)| !oauth::PROPERTIES.contains(&name.as_str());
        for (name, value) in self.properties.iter().filter(for_librdkafka) {
            let value = value.reveal()?;
            if name.ends_with(".location") && *value != "probe" {
                let path = self.dir.join(&*value);
                match name.strip_suffix(".location").zip(utf16_pem(&path)) {
                    Some((stem, pem)) => config.set(format!("{stem}.pem"), &**pem),
                    None => config.set(name, path.to_string_lossy()),
                };
            } else {
                config.set(name, &**value);
            }
        }
        Ok(config)
    }
}

/// OpenSSL cannot read such a file, and would not say why.
fn utf16_pem(path: &Path) -> Option<impl Deref<Target = String>> {
    let mut start = [0; 4];
    File::open(path).ok()?.read_exact(&mut start).ok().filter(|()| start.contains(&0))?;
    keytrail_files::read_text(path, MAX_PEM_BYTES).ok().filter(|text| text.contains("-----BEGIN "))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_authority_that_was_saved_as_utf16_is_passed_as_text() {
        let (dir, pem) = (tempfile::tempdir().unwrap(), "-----BEGIN CERTIFICATE-----\n");
        let section = serde_json::json!({"brokers": "", "properties": {"ssl.ca.location": "ca.pem"}});
        let mut settings: Settings = serde_json::from_value(section).unwrap();
        settings.rebase(dir.path());
        let utf16: Vec<_> = format!("\u{feff}{pem}").encode_utf16().flat_map(u16::to_le_bytes).collect();
        for (bytes, as_text) in [(&utf16[..], Some(pem)), (pem.as_bytes(), None)] {
            std::fs::write(dir.path().join("ca.pem"), bytes).unwrap();
            let config = settings.client_config().unwrap();
            assert_eq!(
                (config.get("ssl.ca.pem"), config.get("ssl.ca.location").is_some()),
                (as_text, as_text.is_none())
            );
        }
    }
}
