//! `keytrail demo`: the real service and the real auditor, with stand-ins for Google and the IdP.

mod company;
mod day;
mod history;
mod summary;

use std::net::{Ipv4Addr, TcpListener};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;

use anyhow::{Context, ensure};
use jiff::{SignedDuration, Timestamp};
use keytrail_access::KaclsUrl;
use keytrail_access::operator::{self, Role};
use keytrail_auditor::{Auditor, Running};
use keytrail_console::{Console, Options};
use keytrail_files::Visibility;
use tracing::Level;

use self::company::Company;
use super::init;
use crate::config::{Config, ConfigFile};
use crate::node::Node;
use crate::process;
use crate::terminal::tell;

const OPERATOR: &str = "demo";
const TOKEN_LIFE: SignedDuration = SignedDuration::from_hours(7 * 24);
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
    crate::logging::start_queued(Level::WARN)?;
    let runtime = tokio::runtime::Runtime::new()?;
    let dir = match &args.dir {
        Some(dir) => std::path::absolute(dir)?,
        None => tempfile::Builder::new().prefix("keytrail-demo-").tempdir()?.keep(),
    };
    tell(format!(
        "Starting the key service, the auditor, and stand-ins for Google and an IdP, in {}",
        dir.display()
    ));
    let [listen, admin_listen, console_listen] = free_addresses()?;
    let company = Company::start(format!("http://{listen}/v1").parse().map_err(anyhow::Error::msg)?)?;
    let top = format!(
        "{MARK}\nurl = \"{}\"\nlisten = \"{listen}\"\nadmin_listen = \"{admin_listen}\"\n",
        company.url
    );
    let auditor = format!("[auditor]\nlisten = \"{console_listen}\"\n{}\n", history::SETTINGS);
    let config = configure(&dir, &company.url, &format!("{top}\n{auditor}\n{}", company.config()))?;

    let node = Node::start(runtime.handle(), &config)?;
    let show = || {
        let auditor = config.open_auditor()?;
        tell(format!("Generating {} days of history, so that it knows what is usual…", history::DAYS));
        history::supply(&config, &auditor)?;
        let (running, began) = (Arc::new(auditor.start()?), Timestamp::now());
        tell("Playing a small company's working day over HTTP, with real RS256 tokens…");
        let example = day::play(&company)?;
        summary::print(&config, &auditor, began)?;
        if !args.once {
            let stop = runtime.block_on(async { process::stop_signal() })?;
            let (_console, link) = open_console(&config, auditor, Arc::clone(&running))?;
            summary::invite(&company, &example, &config, &link)?;
            runtime.block_on(stop);
        }
        anyhow::Ok(ExitCode::SUCCESS)
    };
    let shown = show();
    node.stop().and(shown)
}

/// Also gives a link that signs a responder in, and leaves their token in the folder.
fn open_console(
    config: &Config,
    auditor: Auditor,
    running: Arc<Running>,
) -> anyhow::Result<(Console, String)> {
    let notice = format!(
        "This is a demo. The log named {} is made up; the other events are real requests from stand-in clients.",
        history::LABEL
    );
    let options = Options { notice: Some(notice), ..config.console_options() };
    let console = Console::start(auditor, running, &config.auditor, options)?;
    let seed = config.keys.load()?.expose_operator_seed();
    let token = operator::mint(&seed, "analyst@example.com", Role::Responder, Timestamp::now() + TOKEN_LIFE)?;
    keytrail_files::replace(&config.dir.join(summary::TOKEN_FILE), token.as_bytes(), Visibility::Owner)?;
    let link = console.sign_in_link(&token)?;
    Ok((console, link))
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
