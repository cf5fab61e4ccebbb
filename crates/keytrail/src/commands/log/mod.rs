//! `keytrail log`: reading the trail, and proving things about it. None of these needs a secret.

mod checkpoint;
mod export;
mod keys;
mod proof;
pub(super) mod trail;
mod verdict;
mod verify;
mod witnesses;

use std::process::ExitCode;

use crate::config::ConfigFile;

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Print every event as JSON Lines, also while the service runs
    Export(export::Args),
    /// Print the public key that verifies the trail
    Key,
    /// Check that a journal folder, an export or a topic dump is whole
    Verify(verify::Args),
    /// Print the newest signed checkpoint, to keep somewhere else
    Checkpoint(checkpoint::Args),
    /// Print a self-contained proof that one event is in the log
    Prove(proof::ProveArgs),
    /// Check such a proof offline, and print its event
    CheckProof(proof::CheckArgs),
}

pub(crate) fn run(args: Args, config: &ConfigFile) -> anyhow::Result<ExitCode> {
    match args.command {
        Command::Export(args) => export::run(args, config),
        Command::Key => keys::print(config),
        Command::Verify(args) => verify::run(args),
        Command::Checkpoint(args) => checkpoint::run(args, config),
        Command::Prove(args) => proof::prove(args, config),
        Command::CheckProof(args) => proof::check(args),
    }
}
