//! One module a command. Each has its `Args` and a `run`.

mod log;

use std::process::ExitCode;

use crate::config::ConfigFile;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Export, verify and prove the audit trail
    Log(log::Args),
}

impl Command {
    pub(crate) fn run(self, config: &ConfigFile) -> anyhow::Result<ExitCode> {
        match self {
            Self::Log(args) => log::run(args, config),
        }
    }
}
