//! `keytrail keys backup` and `check-backup`.

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, ensure};
use keytrail_files::printable;
use keytrail_keys::{BlobError, Keyring, Purpose, State};

use crate::config::{Config, ConfigFile};
use crate::terminal::{say, tell};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// A file that does not exist yet
    file: PathBuf,
}

#[derive(clap::Args)]
pub(crate) struct CheckArgs {
    /// The backup
    file: PathBuf,
    /// The backed-up root key's file, or a root as `change-root` takes it [default: the configured one]
    #[arg(long, value_name = "ROOT")]
    root: Option<String>,
    /// Open this real wrapped key, in base64, instead of comparing with the keyring in use
    #[arg(long, value_name = "BLOB")]
    wrapped_key: Option<String>,
}

pub(super) fn write(args: &Args, config: &Config) -> anyhow::Result<ExitCode> {
    let ring = config.keys.back_up(&args.file)?;
    tell(format!(
        "Wrote generation {} to {}. It opens only with the root key, so keep a copy of that too, somewhere else.",
        ring.generation(),
        args.file.display()
    ));
    Ok(ExitCode::SUCCESS)
}

pub(super) fn check(args: CheckArgs, file: &ConfigFile) -> anyhow::Result<ExitCode> {
    // A recovery host has no configuration yet.
    let stands_alone = args.root.is_some() && args.wrapped_key.is_some() && !file.path.exists();
    let (in_use, dir) =
        if stands_alone { Default::default() } else { file.load().map(|it| (it.keys, it.dir))? };
    let mut settings = in_use.clone();
    settings.keyring = args.file;
    if let Some(root) = &args.root {
        settings.root = super::root::parse(root, &dir)?;
    }
    let backup = settings.load()?;
    match args.wrapped_key {
        Some(blob) => open_real(&backup, &blob)?,
        None => compare(
            &in_use.load().context("without the keyring in use, the check needs a --wrapped-key")?,
            &backup,
        )?,
    }
    Ok(ExitCode::SUCCESS)
}

/// Shows what the blob was wrapped for, and never its key.
fn open_real(backup: &Keyring, blob: &str) -> anyhow::Result<()> {
    let blob = keytrail_access::decode_base64(blob.trim()).context("the wrapped key is not base64")?;
    let opened = match backup.unwrap(&blob) {
        Err(BlobError::Foreign) => {
            backup.unwrap_private_key(&blob).map(|it| (it.key_id, "a Gmail user".into()))
        }
        other => other.map(|it| (it.key_id, it.resource_name)),
    };
    let (key_id, owner) = opened.context("the backup does not open the wrapped key")?;
    say(format!("key {key_id} opens the wrapped key of {}", printable(&owner)))?;
    Ok(())
}

fn compare(live: &Keyring, backup: &Keyring) -> anyhow::Result<()> {
    let mut is_whole = true;
    for key in live.keys().filter(|key| key.state != State::Destroyed) {
        let is_there = match key.purpose {
            Purpose::Wrapping => live.try_on(backup, &key.id).is_ok(),
            _ => backup
                .keys()
                .any(|copy| copy.fingerprint == key.fingerprint && copy.state != State::Destroyed),
        };
        let verdict = match (is_there, key.purpose) {
            (true, Purpose::Wrapping) => "opens a blob that the keyring in use wrapped",
            (true, _) => "is the same",
            (false, _) => "is MISSING",
        };
        say(format!("{} key {} {verdict}", key.purpose, key.id))?;
        is_whole &= is_there;
    }
    ensure!(is_whole, "the backup lacks keys that are in use; make a new one with `keytrail keys backup`");
    if backup.generation() < live.generation() {
        tell("It has every key, but not their latest states.");
    }
    Ok(())
}
