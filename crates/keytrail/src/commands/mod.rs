//! One module a command. Each has its `Args` and a `run`.

mod auditor;
mod controls;
mod demo;
mod doctor;
mod gmail;
mod init;
mod keys;
mod log;
mod manual;
mod policy;
mod report;
mod search;
mod serve;
mod token;

use std::process::ExitCode;

use crate::config::ConfigFile;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Run the whole system on loopback, with a company's working day played through it
    Demo(demo::Args),
    /// Make a configuration and new keys
    Init(init::Args),
    /// Run the key service
    Serve(serve::Args),
    /// Check a set-up, and say how to mend it
    Doctor(doctor::Args),
    /// Export, verify and prove the audit trail
    Log(log::Args),
    /// Run the auditor, and work with its findings and its store
    Auditor(auditor::Args),
    /// Write a compliance report from the auditor's store
    Report(report::Args),
    /// Find who opened a file, what a person opened, or what happened to a message
    Search(search::Args),
    /// List, rotate, back up and retire keys
    #[command(subcommand)]
    Keys(keys::Command),
    /// Mint, narrow, inspect and revoke operators' tokens
    #[command(subcommand)]
    Token(token::Command),
    #[command(flatten)]
    Control(controls::Command),
    /// Check a perimeter policy, and try it on past decisions
    #[command(subcommand)]
    Policy(policy::Command),
    /// Prepare users' S/MIME keys for Gmail
    #[command(subcommand)]
    Gmail(gmail::Command),
    #[command(flatten)]
    Manual(manual::Command),
}

impl Command {
    pub(crate) fn run(self, config: &ConfigFile) -> anyhow::Result<ExitCode> {
        match self {
            Self::Init(args) => init::run(&args),
            Self::Keys(command) => keys::run(command, config),
            Self::Token(command) => token::run(command, config),
            Self::Control(command) => controls::run(command, config),
            Self::Policy(command) => policy::run(command, config),
            Self::Gmail(command) => gmail::run(command, config),
            Self::Demo(args) => demo::run(&args),
            Self::Serve(args) => serve::run(&args, config),
            Self::Doctor(args) => doctor::run(&args, config),
            Self::Manual(command) => manual::run(command),
            Self::Log(args) => log::run(args, config),
            Self::Auditor(args) => auditor::run(args, config),
            Self::Report(args) => report::run(args, config),
            Self::Search(args) => search::run(args, config),
        }
    }
}
