//! `keytrail auditor import` and `rebuild`.

use std::fs::File;
use std::io;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Context;
use keytrail_auditor::Counts;

use super::shared::{self, Progress};
use crate::config::ConfigFile;
use crate::logging;
use crate::terminal::tell;

#[derive(clap::Args)]
pub(super) struct ImportArgs {
    /// What `keytrail log export` printed, a journal folder, or - for standard input
    path: PathBuf,
}

pub(super) fn import(ImportArgs { path }: ImportArgs, config: &ConfigFile) -> anyhow::Result<ExitCode> {
    logging::start(tracing::Level::WARN);
    let (auditor, operator, mut progress) =
        (config.load()?.open_auditor()?, shared::operator(), Progress::new());
    let in_words = |it: Counts| {
        format!(
            "{} events newly verified, {} already held, {} not verified",
            it.verified, it.repeated, it.doubtful
        )
    };
    let progress = |counts| progress.tell(|| in_words(counts));
    let counts = if path.is_dir() {
        auditor.import_journal(&operator, &path, progress)?
    } else if path.as_os_str() == "-" {
        auditor.import(&operator, "standard input", io::stdin().lock(), progress)?
    } else {
        let file = File::open(&path).with_context(|| format!("cannot read {}", path.display()))?;
        auditor.import(&operator, &path.to_string_lossy(), file, progress)?
    };
    tell(in_words(counts));
    if counts.doubtful > 0 {
        anyhow::bail!("some records did not verify; `keytrail log verify` on the export says why");
    }
    Ok(ExitCode::SUCCESS)
}

pub(super) fn rebuild(config: &ConfigFile) -> anyhow::Result<ExitCode> {
    logging::start(tracing::Level::WARN);
    let (auditor, mut progress) = (config.load()?.open_auditor()?, Progress::new());
    let rebuilt = auditor.rebuild(&shared::operator(), |done, of| {
        progress.tell(|| format!("verified {done} of {of} events"))
    })?;
    tell(format!("rebuilt from {} verified events", rebuilt.verified));
    if rebuilt.lost > 0 {
        anyhow::bail!(
            "{} events no longer verify: the store was changed, or a key was taken off the list; \
             `keytrail report` shows where, and `keytrail auditor import` mends it",
            rebuilt.lost
        );
    }
    Ok(ExitCode::SUCCESS)
}
