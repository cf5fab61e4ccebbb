//! Checkpoints that are kept outside the log: printing them, and reading them back.

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{anyhow, ensure};
use keytrail_event::{Envelope, Event};
use keytrail_journal::{SignedCheckpoint, Verifier};

use super::keys::Trusted;
use super::trail::{self, Item};
use crate::config::ConfigFile;

const MAX_FILE_BYTES: usize = 64 << 20;

#[derive(clap::Args)]
#[command(mut_arg("keys", |key| key.required(false)))]
pub(super) struct Args {
    /// A journal folder, an export, a topic dump, or - for standard input [default: the configured journal]
    path: Option<PathBuf>,
    #[command(flatten)]
    trusted: Trusted,
}

pub(super) fn run(args: Args, config: &ConfigFile) -> anyhow::Result<ExitCode> {
    let (path, trusted) = (trail::or_configured(args.path, config)?, args.trusted.or_configured(config)?);
    let mut newest = BTreeMap::<String, SignedCheckpoint>::new();
    // Every segment but the first begins with a checkpoint, so the last is enough.
    trail::read(&path, u64::MAX, |item| {
        if let Item::Record { bytes, .. } = item
            && Envelope::parse(bytes).is_ok_and(|envelope| envelope.is_checkpoint())
            && let Ok(event) = Event::parse(bytes)
            && let Ok((checkpoint, _)) = SignedCheckpoint::open_event(&event, &trusted)
            && newest.get(&checkpoint.log).is_none_or(|known| known.size < checkpoint.size)
        {
            newest.insert(checkpoint.log.clone(), checkpoint);
        }
        Ok(())
    })?;
    ensure!(!newest.is_empty(), "{} holds no checkpoint that this key signed", path.display());
    newest.values().try_for_each(|checkpoint| write!(io::stdout(), "{}", checkpoint.note))?;
    Ok(ExitCode::SUCCESS)
}

pub(super) fn read_kept(path: &Path, trusted: &[Verifier]) -> anyhow::Result<Vec<SignedCheckpoint>> {
    let text = keytrail_files::read_text(path, MAX_FILE_BYTES)?;
    let kept = SignedCheckpoint::open_list(&text, trusted).map_err(|(line, error)| {
        anyhow!("{}, line {line}: this kept checkpoint cannot be used: {error}", path.display())
    })?;
    ensure!(!kept.is_empty(), "{} holds no checkpoint; `keytrail log checkpoint` prints one", path.display());
    Ok(kept)
}
