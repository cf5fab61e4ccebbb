//! `keytrail demo`: the real service and the real auditor, with stand-ins for Google and the IdP.

mod company;
mod day;
mod summary;

use std::net::{Ipv4Addr, TcpListener};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, ensure};
use keytrail_access::KaclsUrl;
use keytrail_files::Visibility;
use tracing::Level;

use self::company::Company;
use super::init;
use crate::config::{Config, ConfigFile};
use crate::node::Node;
use crate::process;

const MARK: &str =
    "# Made by `keytrail demo`. It trusts stand-in issuers on loopback, so it is of no use for real work.";

#[derive(clap::Args)]
pub(crate) struct Args {
    /// End after the summary
    #[arg(long)]
    once: bool,
    /// Keep its files here [default: a new temporary folder]
    #[arg(long)]
    dir: Option<PathBuf>,
}

pub(crate) fn run(args: &Args) -> anyhow::Result<ExitCode> {
    process::start_logging(Level::WARN);
    let runtime = tokio::runtime::Runtime::new()?;
    let dir = match &args.dir {
        Some(dir) => std::path::absolute(dir)?,
        None => tempfile::Builder::new().prefix("keytrail-demo-").tempdir()?.keep(),
    };
    eprintln!(
        "Starting the key service, the auditor, and stand-ins for Google and an IdP, in {}",
        dir.display()
    );
    let [listen, admin_listen] = free_addresses()?;
    let company = Company::start(format!("http://{listen}/v1").parse().map_err(anyhow::Error::msg)?)?;
    let top = format!(
        "{MARK}\nurl = \"{}\"\nlisten = \"{listen}\"\nadmin_listen = \"{admin_listen}\"\n",
        company.url
    );
    let config = configure(&dir, &company.url, &format!("{top}\n{}", company.config()))?;

    let node = Node::start(runtime.handle(), &config)?;
    let show = || {
        let auditor = config.open_auditor()?;
        let _running = auditor.start()?;
        eprintln!("Playing a small company's working day over HTTP, with real RS256 tokens…");
        let example = day::play(&company)?;
        summary::print(&config, &auditor)?;
        if !args.once {
            let stop = runtime.block_on(async { process::stop_signal() })?;
            summary::invite(&company, &example, &config);
            runtime.block_on(stop);
        }
        anyhow::Ok(ExitCode::SUCCESS)
    };
    let shown = show();
    node.stop().and(shown)
}

/// A folder of an earlier demo keeps its keys and its trail.
fn configure(dir: &Path, url: &KaclsUrl, text: &str) -> anyhow::Result<Config> {
    let file = ConfigFile { path: dir.join("keytrail.toml") };
    if file.path.exists() {
        let is_demo = keytrail_files::read_text(&file.path, 1 << 20)?.starts_with(MARK);
        ensure!(
            is_demo,
            "{} is not a demo's, and would be overwritten; choose another --dir",
            file.path.display()
        );
    } else {
        init::create(dir, url)?;
    }
    keytrail_files::replace(&file.path, text.as_bytes(), Visibility::Group)?;
    file.load()
}

/// The configuration must name the ports before anything listens on them.
fn free_addresses<const N: usize>() -> anyhow::Result<[String; N]> {
    let held: Vec<_> =
        (0..N).map(|_| TcpListener::bind((Ipv4Addr::LOCALHOST, 0))).collect::<Result<_, _>>()?;
    let addresses: Vec<_> =
        held.iter().map(|it| it.local_addr().map(|it| it.to_string())).collect::<Result<_, _>>()?;
    addresses.try_into().ok().context("no free port")
}
