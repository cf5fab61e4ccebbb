//! `keytrail keys change-root`.

use std::os::unix::fs::{MetadataExt, chown};
use std::path::Path;
use std::process::ExitCode;

use anyhow::{Context, anyhow};
use keytrail_keys::Root;
use serde::Deserialize;

use super::{announce, name_rescued, operator};
use crate::config::{Config, mistakes};
use crate::terminal::tell;

#[derive(clap::Args)]
#[group(required = true, multiple = false)]
#[command(
    after_help = r#"ROOT is written as `root` is under [keys], with paths relative to the configuration:
  '{ file = "keys/root-2.key" }'        made if it is missing
  '{ env = "KEYTRAIL_ROOT_KEY" }'
  '{ passphrase = { file = "/run/secrets/passphrase" } }'
  '{ pkcs11 = { module = "…", token = "…", key = "…", pin = { env = "PIN" } } }'    made if it is missing"#
)]
pub(crate) struct Args {
    /// Step 1: let this root open the keyring too
    #[arg(long, value_name = "ROOT")]
    to: Option<String>,
    /// Step 2, once every node is configured with the new root: drop the old one
    #[arg(long)]
    finish: bool,
}

pub(super) fn run(args: Args, config: &Config) -> anyhow::Result<ExitCode> {
    let Some(written) = args.to else {
        let ring = config.keys.drop_other_roots(&operator())?;
        tell(
            "Only the new root key opens the keyring now. Back the keyring up, and copy it to any other nodes.",
        );
        tell("Earlier backups still need the old root key.");
        name_rescued(config);
        return announce(&ring, config);
    };
    let root = parse(&written, &config.dir)?;
    // Before anything is made, so that a mistake leaves no stray key.
    config.keys.load()?;
    match &root {
        Root::File(path) if !path.exists() => {
            Root::generate_file(path).with_context(|| format!("cannot write {}", path.display()))?;
            // Made by root, it would be out of the service's reach.
            let (keyring, made) = (config.keys.keyring.metadata()?, path.metadata()?);
            if made.uid() != keyring.uid() {
                chown(path, Some(keyring.uid()), Some(keyring.gid()))
                    .with_context(|| format!("cannot give {} to the keyring's owner", path.display()))?;
            }
            tell(format!("Made a new root key in {}. Back it up now.", path.display()));
        }
        Root::Pkcs11(hsm) if hsm.generate_if_missing()? => {
            tell("Made a key in the HSM. It cannot be exported, so back it up by the HSM's own means now.");
        }
        _ => {}
    }
    let ring = config.keys.add_root(&root, &operator())?;
    tell(
        "Both root keys open the keyring now. On every node, copy the keyring, set `root` under [keys] to the new \
         one, and restart or send SIGHUP. Then run `keytrail keys change-root --finish`.",
    );
    announce(&ring, config)
}

/// A root as the configuration has it, or a key file's path.
pub(super) fn parse(written: &str, config_dir: &Path) -> anyhow::Result<Root> {
    if !written.trim_start().starts_with('{') {
        return Ok(Root::File(written.into()));
    }
    let read = || Root::deserialize(toml::de::ValueDeserializer::parse(written.trim())?);
    let mut root =
        read().map_err(|error| anyhow!("this is not a root: {}; see --help", mistakes::cause(&error)))?;
    root.rebase(config_dir);
    Ok(root)
}
