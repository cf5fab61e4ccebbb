//! `keytrail doctor`. It writes no file, creates no topic, and makes no request that a node would record.

mod auditor;
mod certificate;
mod discovery_file;
mod gmail;
mod issuers;
mod kafka;
mod keys;
mod migration;
mod network;
mod proxies;
mod reach;
mod report;
mod storage;
mod tokens;

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use keytrail_access::{Google, Policy};
use keytrail_server::Settings;

use self::network::Network;
use self::report::Report;
use crate::config::{Config, ConfigFile};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Open no connection, and skip the checks that need one
    #[arg(long)]
    offline: bool,
    /// Check this in place of each https://cse.DOMAIN/.well-known/cse-configuration
    #[arg(long, value_name = "URL|FILE")]
    cse_configuration: Option<String>,
    /// Fail if the journal's disk has less room than this, and warn below four times as much
    #[arg(long, value_name = "MIB", default_value_t = 256)]
    min_free: u64,
    /// Check the certificates in this output directory of `gmail wrap-keys`
    #[arg(long, value_name = "DIR")]
    gmail: Option<PathBuf>,
    /// Print the lines as JSON Lines
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    request: tokens::Args,
}

pub(crate) fn run(args: &Args, file: &ConfigFile) -> anyhow::Result<ExitCode> {
    let mut report = Report::new(args.json);
    match file.load_quietly() {
        Ok(config) => examine(&mut report, args, &config, &file.path)?,
        Err(error) => {
            report.fail("configuration", format!("{error:#}"), "Nothing else is checked until it loads")
        }
    }
    Ok(report.finish())
}

fn examine(report: &mut Report, args: &Args, config: &Config, path: &Path) -> anyhow::Result<()> {
    let network = Network::new(report, &config.outbound, args.offline)?;
    for warning in config.warnings() {
        report.warn("configuration", warning, "");
    }
    certificate::check_authorities(report, config);
    if config.describes_a_node() {
        match config.service() {
            Ok(settings) => examine_node(report, args, config, &settings, &network),
            Err(error) => {
                report.fail("configuration", format!("{error:#}"), "The node does not start with it")
            }
        }
    } else {
        report.ok("configuration", "it has no `url`, so this is checked as an auditor's host");
        args.request.refuse_without_a_node(report);
        if args.gmail.is_some() {
            report.fail("gmail", "--gmail needs a node's configuration", "Name one with --config");
        }
    }
    let group = auditor::check(report, config, &network, args.min_free);
    keys::check_permissions(report, config, path);
    kafka::check(report, config, group.as_deref(), args.offline);
    Ok(())
}

fn examine_node(report: &mut Report, args: &Args, config: &Config, settings: &Settings, network: &Network) {
    let trust = settings.check(None);
    match &trust {
        Ok(_) => report.ok("configuration", format!("it describes a node of {}", settings.access.url)),
        Err(mistake) => report.fail("configuration", mistake, "The node does not start with it"),
    }
    for warning in settings.access.warnings() {
        report.warn("configuration", warning, "See [[idp]] in the file");
    }
    if settings.access.google.jwks_base != Google::default().jwks_base {
        report.warn(
            "configuration",
            format!("whoever controls {} can speak for Google", settings.access.google.jwks_base),
            "Remove `jwks_base` under [google], unless that is your mirror",
        );
    }
    let policy = check_policy(report, settings);
    let ring = keys::check_keyring(report, config);
    storage::check(report, "journal", &config.journal.dir, args.min_free);
    storage::check_journal(report, &config.journal.dir, ring.as_ref());
    certificate::check_node(report, settings);
    proxies::check_settings(report, settings);
    proxies::check_address(report, settings, network);
    reach::check(report, config, settings, network);
    args.gmail.iter().for_each(|out| gmail::check(report, out, settings));
    let Ok(trust) = trust else { return };
    issuers::check(report, &trust, network);
    issuers::check_claims(report, &settings.access.idps, policy.as_ref());
    migration::check(report, &trust.settings().migration, network);
    discovery_file::check(report, &settings.access, args.cse_configuration.as_deref(), network);
    args.request.explain(report, settings, &trust, policy.as_ref(), ring.as_ref());
}

fn check_policy(report: &mut Report, settings: &Settings) -> Option<Policy> {
    let path = settings.policy.as_ref()?;
    let loaded = keytrail_server::load_policy(path, &settings.vocabulary());
    match &loaded {
        Ok(policy) => report.ok("policy", format!("{} loads, as {}", path.display(), policy.digest())),
        Err(mistake) => report.fail("policy", mistake, "Mend it, and try it with `keytrail policy check`"),
    }
    loaded.ok()
}
