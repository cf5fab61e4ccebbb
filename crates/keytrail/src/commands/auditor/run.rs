//! `keytrail auditor run`.

use std::process::ExitCode;

use super::shared;
use crate::config::ConfigFile;
use crate::process;

pub(super) fn run(config: &ConfigFile) -> anyhow::Result<ExitCode> {
    process::start_logging(tracing::Level::INFO);
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let stop = {
        let _inside = runtime.enter();
        process::stop_signal()?
    };
    let config = config.load()?;
    let running = config.open_auditor()?.start()?;
    tracing::info!(source = shared::source(&config), "the auditor is running");
    runtime.block_on(stop);
    drop(running);
    tracing::info!("the auditor has stopped");
    Ok(ExitCode::SUCCESS)
}
