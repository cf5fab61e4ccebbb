//! `keytrail auditor`: the consumer and its upkeep. None of these needs the keyring.

mod backtest;
mod findings;
mod run;
pub(super) mod shared;
mod upkeep;
mod witness;

use std::process::ExitCode;

use crate::config::ConfigFile;

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Verify and store the trail as it grows, raise and deliver findings, and serve the console
    Run,
    /// List findings, newest first
    Findings(findings::ListArgs),
    /// Acknowledge, resolve or dismiss findings
    Triage(findings::TriageArgs),
    /// Take in a node's export, to mend a gap
    Import(upkeep::ImportArgs),
    /// Verify every stored event again, and recompute all that is derived from them
    Rebuild,
    /// Run the behaviour rules over an export, and print their findings
    Backtest(backtest::Args),
    /// Put the trail before outside witnesses, and export the evidence
    #[command(subcommand)]
    Witness(witness::Command),
}

pub(crate) fn run(args: Args, config: &ConfigFile) -> anyhow::Result<ExitCode> {
    let result = match args.command {
        Command::Run => run::run(config),
        Command::Findings(args) => findings::list(args, config),
        Command::Triage(args) => findings::triage(args, config),
        Command::Import(args) => upkeep::import(args, config),
        Command::Rebuild => upkeep::rebuild(config),
        Command::Backtest(args) => backtest::run(args, config),
        Command::Witness(command) => witness::run(command, config),
    };
    shared::finish(result)
}
