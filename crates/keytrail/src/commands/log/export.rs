//! `keytrail log export`.

use std::path::PathBuf;
use std::process::ExitCode;
use std::thread;
use std::time::Duration;

use anyhow::{bail, ensure};
use keytrail_journal::Reader;

use super::trail::{self, Item};
use crate::config::ConfigFile;
use crate::terminal::{Output, tell};

const FOLLOW_EVERY: Duration = Duration::from_millis(100);

#[derive(clap::Args)]
pub(super) struct Args {
    /// A journal folder [default: the configured one]
    dir: Option<PathBuf>,
    /// Begin at this event
    #[arg(long, value_name = "SEQ", default_value_t = 0)]
    from: u64,
    /// Keep printing events as they become durable
    #[arg(long)]
    follow: bool,
}

pub(super) fn run(Args { dir, from, follow }: Args, config: &ConfigFile) -> anyhow::Result<ExitCode> {
    let dir = match dir {
        Some(dir) if !dir.is_dir() => bail!("{} is not a journal folder", dir.display()),
        Some(dir) => dir,
        None => config.load()?.journal.dir,
    };
    let mut reader = if follow { Reader::new(&dir, from) } else { Reader::new(&dir, from).until_now()? };
    let (mut output, mut is_damaged, mut is_empty) = (Output::new(), false, true);
    loop {
        trail::drain(&mut reader, &dir, |item| {
            match item {
                Item::Record { bytes, .. } => output.line(bytes)?,
                Item::Damage(what) => {
                    tell(format!("warning: {what}"));
                    is_damaged = true;
                }
            }
            is_empty = false;
            Ok(())
        })?;
        output.flush()?;
        if !follow {
            break;
        }
        thread::sleep(FOLLOW_EVERY);
    }
    if is_empty {
        tell(format!("note: {} holds no events from {from} on", dir.display()));
    }
    ensure!(!is_damaged, "the journal is damaged and was exported as found; `keytrail log verify` says more");
    Ok(ExitCode::SUCCESS)
}
