//! `keytrail serve`.

use std::pin::pin;
use std::process::ExitCode;
use std::time::Duration;

use tokio::signal::unix::{SignalKind, signal};
use tracing::Level;

use crate::config::ConfigFile;
use crate::node::Node;
use crate::{logging, process};

/// Past this, something such as a hung disk is holding up the stop.
const STOP_WITHIN: Duration = Duration::from_secs(60);

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Start with an old keyring. What its missing keys wrapped does not open, and keys disabled since count again
    #[arg(long)]
    accept_lost_keys: bool,
    /// Trust unsigned events and a state.json of format 1, which has no MACs. Only for the start that upgrades a node
    #[arg(long)]
    accept_format_1: bool,
}

pub(crate) fn run(args: &Args, file: &ConfigFile) -> anyhow::Result<ExitCode> {
    logging::start_queued(Level::INFO)?;
    let mut config = file.load()?;
    config.accept_lost_keys = args.accept_lost_keys;
    config.accept_format_1 = args.accept_format_1;
    // A burst of requests overflows into the global queue, and must leave it soon to take its turns by source.
    let runtime =
        tokio::runtime::Builder::new_multi_thread().global_queue_interval(2).enable_all().build()?;
    let (stop, mut reload) =
        runtime.block_on(async { anyhow::Ok((process::stop_signal()?, signal(SignalKind::hangup())?)) })?;

    let node = Node::start(runtime.handle(), &config)?;
    let service = &node.service;
    tracing::info!(listen = %service.address(), admin = %service.admin_address(), log = service.journal().name(), "serving");
    runtime.block_on(async {
        let mut stop = pin!(stop);
        loop {
            tokio::select! {
                () = &mut stop => return,
                _ = reload.recv() => node.reconfigure(file.load()),
            }
        }
    });
    tracing::info!("stopping");
    runtime.spawn(async {
        tokio::time::sleep(STOP_WITHIN).await;
        tracing::error!("the stop did not finish; the next start recovers the journal");
        logging::flush();
        std::process::exit(1);
    });
    let stopped = node.stop();
    // A name lookup that hangs must not hold up the exit.
    runtime.shutdown_background();
    stopped.map(|()| ExitCode::SUCCESS)
}
