//! `keytrail auditor run`.

use std::process::ExitCode;
use std::sync::Arc;

use keytrail_console::Console;

use super::shared;
use crate::config::ConfigFile;
use crate::{logging, process, public_keys};

pub(super) fn run(config: &ConfigFile) -> anyhow::Result<ExitCode> {
    logging::start_queued(tracing::Level::INFO)?;
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let stop = {
        let _inside = runtime.enter();
        process::stop_signal()?
    };
    let config = config.load()?;
    let auditor = config.open_auditor()?;
    // Detection matters more than containment, so a bad token does not stop the start.
    let tokens = public_keys::operators(&config).map(|keys| config.auditor.notify.try_block_tokens(&keys));
    for why in tokens.into_iter().flatten().filter_map(Result::err) {
        tracing::error!(why, "automatic containment will block nobody with this token");
    }
    let running = Arc::new(auditor.start()?);
    let console = Console::start(auditor, Arc::clone(&running), &config.auditor, config.console_options())?;
    tracing::info!(source = shared::source(&config), console = console.url(), "the auditor is running");
    runtime.block_on(stop);
    drop((console, running));
    tracing::info!("the auditor has stopped");
    Ok(ExitCode::SUCCESS)
}
