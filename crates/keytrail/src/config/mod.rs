//! `keytrail.toml`. Each crate defines its own sections; this module reads the file and resolves its paths.

mod audited;
mod lenient;
pub(crate) mod mistakes;
mod service;
mod warnings;

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use anyhow::{anyhow, bail};
use keytrail_access::{Google, Idp, KaclsUrl, Migration};
use keytrail_files::{ReadError, Span};
use keytrail_http::{ForwardedHeader, Outbound, Tls};
use keytrail_server::{KeySets, Limits};
use serde::Deserialize;

use self::audited::Audited;
use self::service::Network;
use crate::terminal::tell;

const MAX_CONFIG_BYTES: usize = 1 << 20;

#[derive(Clone, clap::Args)]
pub(crate) struct ConfigFile {
    /// The configuration file
    #[arg(long = "config", global = true, env = "KEYTRAIL_CONFIG", default_value = "keytrail.toml")]
    #[arg(id = "config", value_name = "FILE")]
    pub(crate) path: PathBuf,
}

/// The whole file, with every path resolved.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Config {
    /// The folder of the file.
    #[serde(skip)]
    pub(crate) dir: PathBuf,
    /// From the command line only, so that it cannot be left on.
    #[serde(skip)]
    pub(crate) accept_lost_keys: bool,
    #[serde(skip)]
    pub(crate) accept_format_1: bool,
    #[serde(skip)]
    audited: Audited,
    /// An auditor's host needs none.
    url: Option<KaclsUrl>,
    name: Option<String>,
    listen: Option<SocketAddr>,
    admin_listen: Option<SocketAddr>,
    #[serde(default)]
    owner_domains: Vec<String>,
    cors_origins: Option<Vec<String>>,
    #[serde(default)]
    proxies: Vec<Network>,
    #[serde(default)]
    forwarded_header: ForwardedHeader,
    proxy_protocol: Option<bool>,
    policy: Option<PathBuf>,
    #[serde(default)]
    two_person_rule: bool,
    tls: Option<Tls>,
    #[serde(default)]
    google: Google,
    #[serde(default)]
    idp: Vec<Idp>,
    #[serde(default)]
    migration: Migration,
    #[serde(default)]
    networks: BTreeMap<String, Vec<Network>>,
    #[serde(default)]
    key_sets: KeySets,
    #[serde(default)]
    limits: Limits,
    #[serde(default)]
    controls: keytrail_server::ControlSettings,
    #[serde(default)]
    pub(crate) outbound: Outbound,
    #[serde(default)]
    pub(crate) keys: keytrail_keys::Settings,
    /// The public keys that check operators' tokens, one a line.
    #[serde(default = "default_operator_keys")]
    pub(crate) operator_keys: PathBuf,
    #[serde(default)]
    pub(crate) journal: JournalSettings,
    pub(crate) kafka: Option<keytrail_kafka::Settings>,
    #[serde(default)]
    pub(crate) auditor: keytrail_auditor::Settings,
}

fn default_operator_keys() -> PathBuf {
    "operators.pub".into()
}

#[derive(Clone, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct JournalSettings {
    pub(crate) dir: PathBuf,
    /// The public keys that check its checkpoints, one a line.
    pub(crate) verifier_keys: PathBuf,
    pub(crate) retention: Option<Span>,
}

impl Default for JournalSettings {
    fn default() -> Self {
        Self { dir: "journal".into(), verifier_keys: "log.pub".into(), retention: None }
    }
}

impl ConfigFile {
    /// Reads the file, and warns of what is probably a mistake.
    pub(crate) fn load(&self) -> anyhow::Result<Config> {
        let config = self.load_quietly()?;
        for warning in config.warnings() {
            if tracing::dispatcher::has_been_set() {
                tracing::warn!("{warning}");
            } else {
                tell(format!("warning: {warning}"));
            }
        }
        Ok(config)
    }

    /// For a caller that shows [`Config::warnings`] itself.
    pub(crate) fn load_quietly(&self) -> anyhow::Result<Config> {
        let (mut config, understood) = self.parse_text::<Config>(&self.read()?)?;
        let text = zeroize::Zeroizing::new(toml::to_string(&understood)?);
        config.rebase(self.path.parent().unwrap_or(Path::new("")));
        config.audited = Audited::of(&text, config.outbound.ca.as_deref());
        Ok(config)
    }

    /// The file as any type, with its paths as they are written.
    pub(crate) fn parse<T: serde::de::DeserializeOwned>(&self) -> anyhow::Result<T> {
        Ok(self.parse_text(&self.read()?)?.0)
    }

    fn read(&self) -> anyhow::Result<zeroize::Zeroizing<String>> {
        match keytrail_files::read_text(&self.path, MAX_CONFIG_BYTES) {
            Err(ReadError::Io { error, .. }) if error.kind() == ErrorKind::NotFound => bail!(
                "there is no {}; name the file with --config, or make one with `keytrail init`",
                self.path.display()
            ),
            result => Ok(result?),
        }
    }

    fn parse_text<T: serde::de::DeserializeOwned>(&self, text: &str) -> anyhow::Result<(T, toml::Table)> {
        lenient::parse(text)
            .map_err(|error| anyhow!("{}{}", self.path.display(), mistakes::explain(text, &error)))
    }
}

impl Config {
    fn rebase(&mut self, dir: &Path) {
        self.dir = dir.to_owned();
        let paths = [&mut self.journal.dir, &mut self.journal.verifier_keys, &mut self.operator_keys];
        for path in paths.into_iter().chain(&mut self.policy) {
            *path = dir.join(&path);
        }
        self.tls.iter_mut().for_each(|tls| tls.rebase(dir));
        self.idp.iter_mut().for_each(|idp| idp.rebase(dir));
        self.google.rebase(dir);
        self.outbound.rebase(dir);
        self.keys.rebase(dir);
        self.auditor.rebase(dir);
        self.auditor.outbound.clone_from(&self.outbound);
        if let Some(kafka) = &mut self.kafka {
            kafka.rebase(dir);
            kafka.set_outbound(&self.outbound);
        }
    }
}
