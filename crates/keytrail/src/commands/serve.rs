//! `keytrail serve`.

use std::pin::pin;
use std::process::ExitCode;

use tokio::signal::unix::{SignalKind, signal};
use tracing::Level;

use crate::config::ConfigFile;
use crate::node::Node;
use crate::process;

pub(crate) fn run(file: &ConfigFile) -> anyhow::Result<ExitCode> {
    process::start_logging(Level::INFO);
    let config = file.load()?;
    let runtime = tokio::runtime::Runtime::new()?;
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
    let stopped = node.stop();
    // A name lookup that hangs must not hold up the exit.
    runtime.shutdown_background();
    stopped.map(|()| ExitCode::SUCCESS)
}
