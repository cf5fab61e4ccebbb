//! `keytrail.toml`. Each crate defines its own sections; this module reads the file and resolves its paths.

mod mistakes;

use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use anyhow::{anyhow, bail};
use keytrail_files::{ReadError, Span};
use serde::Deserialize;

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
    #[serde(default)]
    pub(crate) journal: JournalSettings,
    pub(crate) kafka: Option<keytrail_kafka::Settings>,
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
    pub(crate) fn load(&self) -> anyhow::Result<Config> {
        let text = match keytrail_files::read_text(&self.path, MAX_CONFIG_BYTES) {
            Err(ReadError::Io { error, .. }) if error.kind() == ErrorKind::NotFound => bail!(
                "there is no {}; name the file with --config, or make one with `keytrail init`",
                self.path.display()
            ),
            result => result?,
        };
        let mut config: Config = toml::from_str(&text)
            .map_err(|error| anyhow!("{}{}", self.path.display(), mistakes::explain(&text, &error)))?;
        config.rebase(self.path.parent().unwrap_or(Path::new("")));
        Ok(config)
    }
}

impl Config {
    fn rebase(&mut self, dir: &Path) {
        self.dir = dir.to_owned();
        for path in [&mut self.journal.dir, &mut self.journal.verifier_keys] {
            *path = dir.join(&path);
        }
        if let Some(kafka) = &mut self.kafka {
            kafka.rebase(dir);
        }
    }
}
