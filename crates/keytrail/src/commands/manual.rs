//! `keytrail completions` and `keytrail man`, both made from the definition of the command line.

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Context;
use clap::CommandFactory;

use crate::Cli;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Print a script that completes commands in your shell
    Completions { shell: clap_complete::Shell },
    /// Print the manual page
    Man {
        /// Write a page for every command into this folder instead
        #[arg(long)]
        dir: Option<PathBuf>,
    },
}

pub(crate) fn run(command: Command) -> anyhow::Result<ExitCode> {
    // Through a buffer, as the generator of completions panics on a closed pipe.
    let (mut cli, mut text) = (Cli::command(), Vec::new());
    match command {
        Command::Completions { shell } => clap_complete::generate(shell, &mut cli, "keytrail", &mut text),
        Command::Man { dir: None } => clap_mangen::Man::new(cli).render(&mut text)?,
        Command::Man { dir: Some(dir) } => std::fs::create_dir_all(&dir)
            .and_then(|()| clap_mangen::generate_to(cli, &dir))
            .with_context(|| format!("cannot write in {}", dir.display()))?,
    }
    io::stdout().write_all(&text)?;
    Ok(ExitCode::SUCCESS)
}
