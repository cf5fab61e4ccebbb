//! One module a command. Each has its `Args` and a `run`.

use std::process::ExitCode;

use crate::config::ConfigFile;

#[derive(clap::Subcommand)]
pub(crate) enum Command {}

impl Command {
    pub(crate) fn run(self, config: &ConfigFile) -> anyhow::Result<ExitCode> {
        match self {}
    }
}
