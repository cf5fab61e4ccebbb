//! The `keytrail` command. Data goes to standard output, messages to standard error.
//! Exit 0 is success, 1 failure or a failed verification, 2 misuse.

// See `terminal`.
#![warn(clippy::print_stdout, clippy::print_stderr)]

mod admin;
mod commands;
mod config;
mod logging;
mod node;
mod process;
mod public_keys;
mod terminal;

use std::io;
use std::process::ExitCode;

use clap::Parser;

/// A key service for Google Workspace client-side encryption, with an audit trail that anyone can verify.
#[derive(Parser)]
#[command(name = "keytrail", version)]
struct Cli {
    #[command(flatten)]
    config: config::ConfigFile,
    #[command(subcommand)]
    command: commands::Command,
}

fn main() -> ExitCode {
    let Cli { config, command } = Cli::parse();
    process::forbid_core_dumps();
    let code = command.run(&config).unwrap_or_else(|error| {
        // `keytrail log export | head` is not a failure.
        let is_closed_pipe = |cause: &io::Error| cause.kind() == io::ErrorKind::BrokenPipe;
        if error.downcast_ref().is_some_and(is_closed_pipe) {
            return ExitCode::SUCCESS;
        }
        for (index, line) in keytrail_event::redact(&format!("{error:#}")).lines().enumerate() {
            terminal::tell(format!("{}{line}", if index == 0 { "error: " } else { "" }));
        }
        ExitCode::FAILURE
    });
    logging::flush();
    code
}
