//! Verifier keys: the deployment's own, and those on the command line.

use std::io::{self, Write};
use std::path::Path;
use std::process::ExitCode;

use anyhow::Context;
use keytrail_files::printable;
use keytrail_journal::Verifier;

use crate::config::ConfigFile;

const MAX_FILE_BYTES: usize = 1 << 20;

/// What one `--key` gives.
#[derive(Clone)]
pub(super) struct Keys(Vec<Verifier>);

#[derive(clap::Args)]
pub(super) struct Trusted {
    /// A verifier key as `keytrail log key` prints it, or a file of such keys; may be repeated
    #[arg(long = "key", value_name = "VKEY", required = true, value_parser = parse)]
    keys: Vec<Keys>,
}

impl Trusted {
    pub(super) fn into_list(self) -> Vec<Verifier> {
        self.keys.into_iter().flat_map(|Keys(keys)| keys).collect()
    }

    /// For commands that make `--key` optional.
    pub(super) fn or_configured(self, config: &ConfigFile) -> anyhow::Result<Vec<Verifier>> {
        if self.keys.is_empty() { configured(config) } else { Ok(self.into_list()) }
    }
}

pub(super) fn print(config: &ConfigFile) -> anyhow::Result<ExitCode> {
    configured(config)?.iter().try_for_each(|key| writeln!(io::stdout(), "{key}"))?;
    Ok(ExitCode::SUCCESS)
}

fn configured(config: &ConfigFile) -> anyhow::Result<Vec<Verifier>> {
    read(&config.load()?.journal.verifier_keys)
}

fn parse(value: &str) -> Result<Keys, String> {
    let keys = match Verifier::parse_list(value) {
        Ok(keys) => Ok(keys),
        Err(_) if Path::new(value).exists() => read(Path::new(value)),
        Err(error) => return Err(format!("there is no such file, and {error}")),
    };
    keys.map(Keys).map_err(|error| printable(&format!("{error:#}")).into_owned())
}

fn read(path: &Path) -> anyhow::Result<Vec<Verifier>> {
    let text = keytrail_files::read_text(path, MAX_FILE_BYTES)?;
    Verifier::parse_list(&text).with_context(|| format!("in {}", path.display()))
}
