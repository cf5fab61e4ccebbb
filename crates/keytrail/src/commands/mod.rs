//! One module a command. Each has its `Args` and a `run`.

mod auditor;
mod init;
mod log;
mod serve;
mod report;
mod search;

use std::process::ExitCode;

use crate::config::ConfigFile;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Make a configuration and new keys
    Init(init::Args),
    /// Run the key service
    Serve,
    /// Export, verify and prove the audit trail
    Log(log::Args),
    /// Run the auditor, and work with its findings and its store
    Auditor(auditor::Args),
    /// Write a compliance report from the auditor's store
    Report(report::Args),
    /// Find who opened a file, what a person opened, or what happened to a message
    Search(search::Args),
}

impl Command {
    pub(crate) fn run(self, config: &ConfigFile) -> anyhow::Result<ExitCode> {
        match self {
            Self::Init(args) => init::run(&args),
            Self::Serve => serve::run(config),
            Self::Log(args) => log::run(args, config),
            Self::Auditor(args) => auditor::run(args, config),
            Self::Report(args) => report::run(args, config),
            Self::Search(args) => search::run(args, config),
        }
    }
}
